"""Choosing the types that the change feed keeps, and looking after its log."""

import asyncio
from collections.abc import Sequence
from functools import partial

from sqlalchemy import Connection, delete

from tao.admin.declarations.indexes import require_not_reserved
from tao.admin.declarations.phases import exclude_old_nodes, raise_generations
from tao.admin.session import AdminSession
from tao.catalog.changes import commit_change, lock_layout
from tao.catalog.types import save_kept_type
from tao.model.errors import SetupError
from tao.model.feed.kept_types import KeptType, describe_space, is_of_objects
from tao.storage.connections.database import Database
from tao.storage.feed import upkeep
from tao.storage.statements import sql, tables


async def enable_feed(session: AdminSession, spaces: Sequence[int], keep_ms: int) -> None:
    """For a type that is enabled already, it only sets how long changes are kept."""
    require_not_reserved(session.layout, [space for space in spaces if not is_of_objects(space)])
    await exclude_old_nodes(session)  # They would write without adding to the log.
    await asyncio.to_thread(
        commit_change, session.databases.catalog, partial(keep_types, spaces=spaces, keep_ms=keep_ms)
    )


def keep_types(connection: Connection, spaces: Sequence[int], keep_ms: int) -> None:
    """A `keep_ms` of 0 disables them.

    New generations make every leader raise its fences again. A watch begins only at a leader that has done
    so, and so no write that was planned without the type can come after its beginning.
    """
    layout = lock_layout(connection)
    for space in spaces:
        old = layout.feed.by_space.get(space)
        if old is None and not keep_ms:
            raise SetupError(f"the change feed does not keep {describe_space(space)}: see `tao feed list`")
        since = old.since_version if old is not None and old.keep_ms else layout.version
        save_kept_type(connection, KeptType(space, keep_ms, since))
    if any((space in layout.feed.spaces) != bool(keep_ms) for space in spaces):
        raise_generations(connection)


def copy_streams(source: Database, target: Database, streams: Sequence[upkeep.StreamRow]) -> None:
    """Copies streams out of a database with no slots, so that cursors outlive its removal. Safe to repeat."""
    for stream in streams:
        after = stream.trimmed_number
        while rows := source.read(partial(upkeep.read_chunk, stream=stream.stream, after=after)):
            target.write(partial(sql.upsert, table=tables.feed, rows=rows))
            after = rows[-1].number
        # The stream's row comes last. Until then nobody reads or trims the copy, and by then the source may
        # have been trimmed further.
        latest = [each for each in source.read(upkeep.read_streams) if each.stream == stream.stream]
        target.write(partial(_adopt, streams=latest))


def delete_feed(database: Database) -> None:
    """Deletes the feed of a database that has left its cluster.

    The streams' rows go first, so that no reader sees only a part of a stream.
    """

    def forget_streams(connection: Connection) -> None:
        connection.execute(delete(tables.feed_stream))
        connection.execute(delete(tables.feed_claim))

    database.write(forget_streams)
    while database.write(upkeep.delete_any_entries):
        pass


def _adopt(connection: Connection, streams: Sequence[upkeep.StreamRow]) -> None:
    entry = tables.feed.c
    for each in streams:
        connection.execute(
            delete(tables.feed).where(entry.stream == each.stream, entry.number <= each.trimmed_number)
        )
    sql.upsert(connection, tables.feed_stream, streams)
