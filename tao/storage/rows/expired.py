"""Deleting old rows of the write log, and expired request ids and removals.

Rows are found with reads that lock nothing, and are deleted by primary key. Each function reads one page or
deletes one chunk, so its cost does not depend on the size of the table.
"""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, Table, delete, func, literal_column, select

from tao.storage.statements import sql
from tao.storage.statements.lookups import for_keys
from tao.storage.statements.sql import NowMs
from tao.storage.statements.tables import removal, request, write_log

Key = tuple[int, ...]

EXPIRING = (request, removal)
PAGE_ROWS = 256
CHUNK_BYTES = 4 * 1024 * 1024  # The binary log gets a copy of each deleted row.

_log = write_log.c
_LAST_ROW = select(_log.term, _log.number).order_by(_log.term.desc(), _log.number.desc()).limit(1)
_SELECT_EXPIRED = {
    table: select(*table.primary_key, func.length(table.c.data) if "data" in table.c else literal_column("0"))
    .where(table.c.expires_ms < NowMs())
    .order_by(table.c.expires_ms)
    .limit(PAGE_ROWS)
    for table in EXPIRING
}
_DELETE = {table: delete(table) for table in EXPIRING}
_NOW_MS = NowMs()


def read_highest_numbers(connection: Connection) -> dict[int, int]:
    """Each term's highest number. It takes one index lookup for a term, where a GROUP BY might scan."""
    highest: dict[int, int] = {}
    statement = _LAST_ROW
    while (row := connection.execute(statement).first()) is not None:
        highest[row.term] = row.number
        statement = _LAST_ROW.where(_log.term < row.term)
    return highest


def find_log_rows(connection: Connection, term: int, after: int | None, up_to: int) -> list[list[Key]]:
    """The next page of a term's keys, in chunks. `after` skips rows that are deleted but not yet purged."""
    statement = select(_log.term, _log.number, func.length(_log.data)).where(
        _log.term == term, _log.number <= up_to, *([] if after is None else [_log.number > after])
    )
    return _in_chunks(connection.execute(statement.order_by(_log.number).limit(PAGE_ROWS)).all())


def delete_log_rows(connection: Connection, chunk: Sequence[Key]) -> None:
    (term, first), (_, last) = chunk[0], chunk[-1]
    connection.execute(delete(write_log).where(_log.term == term, _log.number.between(first, last)))


def find_expired(connection: Connection, table: Table) -> list[list[Key]]:
    """A page of the keys that expired first, in chunks."""
    return _in_chunks(connection.execute(_SELECT_EXPIRED[table]).all())


def delete_expired(connection: Connection, table: Table, chunk: Sequence[Key]) -> None:
    """The DELETE checks the expiry again, because a writer may have replaced a row since it was found."""
    dialect, columns = connection.dialect, table.primary_key.columns.keys()
    # `expires_ms+0` keeps the planner off the expiry's index, which would take locks in the opposite order to
    # a writer's.
    is_expired = f" AND expires_ms+0<{sql.compiled(_NOW_MS, dialect)}"
    statements = for_keys(dialect, _DELETE[table], columns, sorted(chunk))
    sql.run(connection, [statement + is_expired for statement in statements])


def is_read_only(connection: Connection) -> bool:
    """An account with enough privileges could delete on a read-only server, and break its replication."""
    is_mysql = connection.dialect.name == "mysql"
    return is_mysql and bool(connection.exec_driver_sql(f"SELECT {sql.IS_READ_ONLY}").scalar())


def _in_chunks(rows: Sequence[Sequence[Any]]) -> list[list[Key]]:
    """Each row is a key and then a size. A chunk has CHUNK_BYTES at most, or else a single row."""
    chunks: list[list[Key]] = []
    room = 0
    for *key, size in rows:
        if not chunks or size > room:
            chunks.append([])
            room = CHUNK_BYTES
        chunks[-1].append(tuple(key))
        room -= size
    return chunks
