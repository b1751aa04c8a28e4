"""Deleting, measuring and copying the feed's rows. Each function handles one bounded chunk."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, delete, func, select, update

from tao.messages.peer import FeedWitness
from tao.storage.feed.entries import EMPTIED, read_offset
from tao.storage.rows.expired import CHUNK_BYTES
from tao.storage.statements.steps import perform
from tao.storage.statements.tables import feed, feed_stream

_CHUNK_ROWS = 1000

_entry, _stream = feed.c, feed_stream.c


class StreamRow(NamedTuple):
    stream: int
    trimmed_number: int
    trimmed_offset: int
    emptied_bytes: int


class LogSize(NamedTuple):
    data_bytes: int
    oldest_ms: dict[int, int]  # For each space that has changes, by the database's clock.


def read_streams(connection: Connection) -> list[StreamRow]:
    return [StreamRow(*row) for row in connection.execute(select(feed_stream).order_by(_stream.stream))]


def delete_oldest(connection: Connection, stream: int, before_ms: int) -> bool:
    """Deletes a chunk of the stream's first entries, if older than `before_ms`. False if there are none."""
    mine = _stream.stream == stream
    after = connection.execute(select(_stream.trimmed_number).where(mine)).scalar()
    if after is None:
        return False
    later = (_entry.stream == stream, _entry.number > after)
    oldest = select(_entry.data_size, _entry.number, _entry.space, _entry.time_ms).where(*later)
    # One row tells whether there is anything to do.
    first = connection.execute(oldest.order_by(_entry.number).limit(1)).first()
    if first is None or first.time_ms >= before_ms:
        return False
    rows = _within_chunk(connection.execute(oldest.order_by(_entry.number).limit(_CHUNK_ROWS)).all())
    rows = rows[: next((index for index, row in enumerate(rows) if row.time_ms >= before_ms), len(rows))]
    if not rows:
        return False
    emptied = sum(row.data_size for row in rows if row.space > EMPTIED // 2)
    advance = update(feed_stream).values(
        trimmed_number=rows[-1].number,
        trimmed_offset=_stream.trimmed_offset + sum(row.data_size for row in rows),
        emptied_bytes=_stream.emptied_bytes - emptied,
    )
    # A former leader may be trimming too.
    if connection.execute(advance.where(mine, _stream.trimmed_number == after)).rowcount:
        connection.execute(delete(feed).where(*later, _entry.number <= rows[-1].number))
    return True


def empty_oldest(connection: Connection, space: int, before_ms: int) -> bool:
    """Empties a chunk of this type's entries that are older than `before_ms`. False if there are none.

    The rows stay, so that a reader of other types can pass them, and a reader of this type finds its gap.
    """
    due = select(_entry.data_size, _entry.stream, _entry.number).where(
        _entry.space == space, _entry.time_ms < before_ms
    )
    rows = _within_chunk(connection.execute(due.order_by(_entry.time_ms).limit(_CHUNK_ROWS)).all())
    sizes: Counter[int] = Counter()
    for row in rows:
        sizes[row.stream] += row.data_size
    for stream, size in sorted(sizes.items()):
        numbers = [row.number for row in rows if row.stream == stream]
        # The stream's row is locked first, as in `delete_oldest`, and so the two cannot deadlock.
        mine = update(feed_stream).where(_stream.stream == stream)
        connection.execute(mine.values(emptied_bytes=_stream.emptied_bytes + size))
        # A former leader may be emptying the same rows. The sum keeps the planner on the primary key.
        full = update(feed).where(
            _entry.stream == stream, _entry.number.in_(numbers), _entry.space + 0 == space
        )
        if not connection.execute(full.values(space=space + EMPTIED, data=b"")).rowcount:
            connection.execute(mine.values(emptied_bytes=_stream.emptied_bytes - size))
    return bool(rows)


def delete_streams(connection: Connection, streams: Collection[int]) -> None:
    """Readers then treat the streams as absent from this database."""
    if streams:
        connection.execute(delete(feed_stream).where(_stream.stream.in_(streams)))


def delete_any_entries(connection: Connection) -> bool:
    """Deletes a chunk of entries from a database that leaves its cluster. False once there are none."""
    keys = select(_entry.data_size, _entry.stream, _entry.number).order_by(_entry.stream, _entry.number)
    if rows := _within_chunk(connection.execute(keys.limit(_CHUNK_ROWS)).all()):
        last = max(row.number for row in rows if row.stream == rows[0].stream)
        connection.execute(delete(feed).where(_entry.stream == rows[0].stream, _entry.number <= last))
    return bool(rows)


def read_chunk(connection: Connection, stream: int, after: int) -> list[Any]:
    """The stream's next whole rows."""
    later = (_entry.stream == stream, _entry.number > after)
    keys = select(_entry.data_size, _entry.number).where(*later).order_by(_entry.number).limit(_CHUNK_ROWS)
    if not (found := _within_chunk(connection.execute(keys).all())):
        return []
    rows = select(feed).where(*later, _entry.number <= found[-1].number).order_by(_entry.number)
    return list(connection.execute(rows))


def last_number(connection: Connection, stream: int) -> int | None:
    return connection.execute(select(func.max(_entry.number)).where(_entry.stream == stream)).scalar()


def read_end(connection: Connection, stream: StreamRow) -> FeedWitness:
    """Needs a transaction. The witness of the stream's last entry."""
    trimmed = FeedWitness(stream.trimmed_number, stream.trimmed_offset)
    last = max(trimmed.number, last_number(connection, stream.stream) or 0)
    return FeedWitness(last, perform(connection, read_offset(stream.stream, last, trimmed)) or 0)


def measure(connection: Connection, spaces: Iterable[int]) -> LogSize:
    """Needs a transaction. It reads a few rows for each stream and type, however long the log is."""
    size = sum(
        max(0, read_end(connection, each).offset - each.trimmed_offset - each.emptied_bytes)
        for each in read_streams(connection)
    )
    oldest = {
        space: connection.execute(select(func.min(_entry.time_ms)).where(_entry.space == space)).scalar()
        for space in spaces
    }
    return LogSize(size, {space: time for space, time in oldest.items() if time is not None})


def _within_chunk(rows: Sequence[Any]) -> list[Any]:
    """The first rows whose data fits in a chunk, and always at least one row."""
    size = 0
    for index, row in enumerate(rows):
        if (size := size + row.data_size) > CHUNK_BYTES and index:
            return list(rows[:index])
    return list(rows)
