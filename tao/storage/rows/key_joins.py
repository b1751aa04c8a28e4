"""Reading the rows of many keys with one prepared statement, which joins them to a table of the keys.

The keys travel as one JSON parameter, so the server parses the statement once for batches of any size.
"""

from collections.abc import Iterable
from functools import lru_cache

import msgspec
from msgspec.structs import astuple
from sqlalchemy import Dialect

from tao.model.packed import SMALL_DATA
from tao.storage.rows.objects import SMALL_FIELDS
from tao.storage.statements import sql
from tao.storage.statements.steps import Prepared
from tao.storage.statements.tables import EDGE_ORDER_INDEX

# Each column of the table of keys, and its name in the JSON, in the order of `Key`'s fields.
_FIELDS = {"slot": "s", "assoc_type": "t", "from_id": "f", "to_id": "e", "most": "m", "object_id": "o"}


class Key(msgspec.Struct, omit_defaults=True, frozen=True, gc=False, rename=_FIELDS):
    """One row of the table of keys. A field that is left out is null, and so joins no row."""

    slot: int
    assoc_type: int | None = None
    from_id: int | None = None
    to_id: int | None = None
    most: int | None = None
    object_id: int | None = None


FENCE = "tao_fence f{by_key} ON f.slot=k.slot"
LIST = "tao_list l{by_key} ON l.slot=f.slot AND l.assoc_type=k.assoc_type AND l.from_id=k.from_id"
EDGE = (
    "tao_edge e{by_key} ON e.slot=f.slot AND e.assoc_type=k.assoc_type AND e.from_id=k.from_id"
    " AND e.to_id=k.to_id"
)
# The visible edges of a list that counts no more than `most`. For any other, the null spares the search.
SHORT_LIST = (
    "tao_edge e{by_time} ON e.slot=l.slot AND e.assoc_type=l.assoc_type AND e.hidden=0"
    " AND e.from_id=CASE WHEN l.edge_count BETWEEN 1 AND k.most THEN l.from_id END"
)
# The newest few visible edges of a list of any length. The statement's last argument says how many.
NEWEST_EDGES = "{newest_edges}"
OBJECT = "tao_object o{by_key} ON o.slot=f.slot AND o.id=k.object_id"
OUTBOX = (
    "tao_outbox x{by_key} ON x.slot=f.slot AND x.assoc_type=k.assoc_type AND x.from_id=k.from_id"
    " AND x.to_id=k.to_id"
)

# In the order of `Row`'s fields.
EDGE_COLUMNS = (
    "e.to_id,e.time_ms,e.seq,e.id,e.version,e.edge_rank,e.hidden<>0,"
    f"CASE WHEN length(e.data)<={SMALL_DATA} THEN e.data END"
)
# In the order of `ObjectRow`'s, after the id.
OBJECT_COLUMNS = (
    "o.object_type,o.created_ms,o.version,o.expires_ms,"
    f"CASE WHEN length(o.data)<={SMALL_FIELDS} THEN o.data END"
)

_OF_LIST = "{0}.slot=l.slot AND {0}.assoc_type=l.assoc_type AND {0}.from_id=l.from_id"
# MySQL would sort each list unless the order named all of the index's columns.
_NEWEST = (
    f"FROM tao_edge h{{by_time}} WHERE {_OF_LIST.format('h')} AND h.hidden=0 ORDER BY"
    " h.slot DESC,h.assoc_type DESC,h.hidden DESC,h.from_id DESC,h.time_ms DESC,h.seq DESC,h.to_id DESC"
    " LIMIT ?"
)
_NEWEST_IN_MYSQL = (
    "LATERAL (SELECT h.to_id,h.time_ms,h.seq,h.id,h.version,h.edge_rank,h.hidden,"
    f"CASE WHEN length(h.data)<={SMALL_DATA} THEN h.data END data {_NEWEST}) e ON TRUE"
)
_NEWEST_IN_SQLITE = f"tao_edge e ON {_OF_LIST.format('e')} AND e.to_id IN (SELECT h.to_id {_NEWEST})"

_encode = msgspec.json.Encoder().encode


class KeyJoin:
    """Each row starts with its key's place, counted from 1. The rows come in no order.

    With `lock`, it fails at once if another transaction holds one of them. With `has_limit`, the
    most rows to return come after the keys.
    """

    def __init__(
        self, columns: str, joins: Iterable[str], *, lock: bool = False, has_limit: bool = False
    ) -> None:
        self.columns, self.joins, self.lock, self.has_limit = columns, tuple(joins), lock, has_limit

    def of(self, dialect: Dialect, keys: list[Key], *limit: int) -> Prepared:
        if len(keys) == 1:  # Reading the JSON would be a quarter of the server's work.
            return Prepared(_statement(self, dialect, True), astuple(keys[0]) + limit)
        return Prepared(_statement(self, dialect, False), (_encode(keys).decode(), *limit))


def can_join_newest_edges(dialect: Dialect) -> bool:
    """MariaDB has neither LATERAL, nor a LIMIT inside IN."""
    return not getattr(dialect, "is_mariadb", False)


def _table_of_keys(dialect: Dialect, joins: str, is_lone: bool) -> str:
    used = {name: field for name, field in _FIELDS.items() if f"k.{name}" in joins}
    if is_lone:
        return f"(SELECT 1 n,{','.join(f'CAST(? AS SIGNED) {name}' for name in _FIELDS)})"
    if dialect.name == "sqlite":
        fields = ",".join(f"json_extract(value,'$.{field}') {name}" for name, field in used.items())
        return f"(SELECT key+1 n,{fields} FROM json_each(?))"
    fields = ",".join(f"{name} BIGINT PATH '$.{field}'" for name, field in used.items())
    return f"JSON_TABLE(?,'$[*]' COLUMNS(n FOR ORDINALITY,{fields}))"


@lru_cache(maxsize=256)
def _statement(join: KeyJoin, dialect: Dialect, is_lone: bool) -> str:
    joins = "".join(f" LEFT JOIN {each}" for each in join.joins)
    joins = joins.replace(NEWEST_EDGES, _NEWEST_IN_SQLITE if dialect.name == "sqlite" else _NEWEST_IN_MYSQL)
    keys, now_us = _table_of_keys(dialect, joins, is_lone), sql.compiled(sql.NowUs(), dialect)
    if dialect.name == "sqlite":
        start = "SELECT"
        parts = {"by_key": "", "by_time": f" INDEXED BY {EDGE_ORDER_INDEX}", "read_only": "0"}
    else:
        # The fence must be locked before its slot's rows are read, and a scan would lock other slots' rows.
        start = "SELECT STRAIGHT_JOIN"
        parts = {
            "by_key": " FORCE INDEX (PRIMARY)",
            "by_time": f" FORCE INDEX ({EDGE_ORDER_INDEX})",
            "read_only": sql.IS_READ_ONLY,
        }
    statement = f"{start} k.n,{join.columns} FROM {keys} k{joins}".format(now_us=now_us, **parts)
    if join.has_limit:
        statement += " LIMIT ?"
    if join.lock and dialect.name != "sqlite":
        # MySQL refuses to lock the table of keys, and MariaDB has no OF.
        tables = ",".join(each.split()[1][0] for each in join.joins)
        statement += (
            " FOR UPDATE NOWAIT"
            if getattr(dialect, "is_mariadb", False)
            else f" FOR UPDATE OF {tables} NOWAIT"
        )
    return statement
