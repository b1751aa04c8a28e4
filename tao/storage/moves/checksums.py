"""Checksums of whole rows by key, to compare two MySQL servers without fetching their data."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from sqlalchemy import Connection, Select, Table, func

from tao.model.slots import SLOT_COUNT
from tao.storage.moves.slot_rows import Key, after_key
from tao.storage.statements import lookups, sql


def read_page(connection: Connection, table: Table, after: Key | None, limit: int) -> dict[Key, int]:
    within = after_key(connection, table, (0, SLOT_COUNT - 1), after)
    statement = _select(table).where(*within).order_by(*table.primary_key).limit(limit)
    return _by_key(connection.execute(statement))


def read_keys(connection: Connection, table: Table, keys: Iterable[Key]) -> dict[Key, int]:
    statements = lookups.for_keys(connection.dialect, _select(table), table.primary_key.columns.keys(), keys)
    return _by_key(sql.run(connection, statements))


def _by_key(rows: Iterable[Any]) -> dict[Key, int]:
    return {tuple(row[:-1]): row[-1] for row in rows}


@lru_cache
def _select(table: Table) -> Select[*tuple[Any, ...]]:
    values = [func.crc32(each) if each.name == "data" else each for each in table.c if not each.primary_key]
    return lookups.select_by_key(table, *table.primary_key, func.crc32(func.concat_ws(",", *values)))
