"""A table's rows as edges: which column is which, and what each value means."""

import time
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from decimal import Decimal
from itertools import product
from typing import Any, NamedTuple

from sqlalchemy import types

from tao.bulk.edgelist.errors import Refused, shown
from tao.bulk.edgelist.names import roles_of_names
from tao.bulk.edgelist.options import ReadOptions
from tao.bulk.edgelist.roles import Role, marks_deletion, role_named
from tao.bulk.edgelist.table.columns import given_columns
from tao.bulk.edgelist.table.sample import Sample, SampleRow
from tao.bulk.edgelist.values.times import CLOCK_SLACK_S, TimeParser
from tao.bulk.live.table import Key, SourceTable
from tao.model.errors import SetupError

Pair = tuple[int, int]

_ROLES = (Role.FROM, Role.TO, Role.TIME, Role.RANK, Role.HIDDEN, Role.DATA, Role.TYPE)
_SAMPLE_ROWS = 200
_ROWS_PER_RANGE = 20_000
_ROWS_WITH_DATA_PER_RANGE = 1000
_RANGES_PER_S = 4  # With a rate, so that the load is even.


class TableEdge(NamedTuple):
    """None is a NULL, or a column that the table lacks."""

    from_id: int
    to_id: int
    time: int | None
    rank: int | None
    hidden: bool | None
    data: bytes | None
    key: Key


class KeyRange(NamedTuple):
    after: Key | None
    last: Key
    edges: list[TableEdge]
    rows: Sequence[Any]


class TableEdges:
    def __init__(self, table: SourceTable, options: ReadOptions) -> None:
        self.table = table
        self._max_data = options.max_edge_data
        self._columns = {
            role: table.schema.columns[at] for role, at in _roles(table, options.columns).items()
        }
        self._names = [each.name for each in self._columns.values()]
        self._at = {role: at for at, role in enumerate(self._columns)}
        self._key = table.schema.key or self._names[:2]
        self._only_type: tuple[object] | None = None
        self._without_ends = self._in_future = 0
        self._has_zone_option = options.timezone is not None
        self._id_forms = list(product(*(_forms_of(self._columns[end].type) for end in _ROLES[:2])))
        dated = self._columns.get(Role.TIME)
        # The session is in UTC, so MySQL gives a TIMESTAMP in UTC, whatever zone it was written in.
        self._is_utc = dated is not None and isinstance(dated.type, types.TIMESTAMP) and not table.is_sqlite
        self._end = table.last_key(self._key)  # Later rows are the application's to write to tao.
        rows = self._rows(None, self._end, _SAMPLE_ROWS) if self._end else []
        times = [self._as_text(row[2]) for row in rows if dated and row[2] is not None]
        self._times = TimeParser(options, dated.name if dated else "", times)
        self.first_edges = self._edges(rows)

    @property
    def has_hidden(self) -> bool:
        return Role.HIDDEN in self._columns

    def ranges(self, after: Key | None, rows_per_s: int | None) -> Iterator[KeyRange]:
        """From after this key, up to the row that was last when the table was opened."""
        size = _ROWS_WITH_DATA_PER_RANGE if Role.DATA in self._columns else _ROWS_PER_RANGE
        size = min(size, max(1, rows_per_s // _RANGES_PER_S)) if rows_per_s else size
        self._without_ends = self._in_future = 0
        while self._end is not None:
            began = time.monotonic()
            if not (rows := self._rows(after, self._end, size)):
                return
            if (
                not self.table.schema.key
            ):  # The last pair may have more rows, which the next range would pass.
                rows = self._rows(after, self._key_of(rows[-1]), None) or rows
            edges, soon_ms = self._edges(rows), 1000 * (time.time() + CLOCK_SLACK_S)
            self._without_ends += sum(row[len(self._names)] for row in rows) - len(edges)
            self._in_future += sum(edge.time is not None and edge.time > soon_ms for edge in edges)
            yield KeyRange(after, after := self._key_of(rows[-1]), edges, rows)
            time.sleep(max(0, began + len(rows) / rows_per_s - time.monotonic()) if rows_per_s else 0)

    def outdated(self, span: KeyRange) -> list[TableEdge]:
        """Reads the range again. Gives those of its edges whose rows have changed, or gone."""
        still = set(self._rows(span.after, span.last, None))
        return self._edges(row for row in span.rows if row not in still)

    def edges_of(self, pairs: Iterable[Pair]) -> list[TableEdge]:
        values = [(one(from_id), other(to_id)) for from_id, to_id in pairs for one, other in self._id_forms]
        return self._edges(self.table.rows_of(self._names, self._key, values))

    def describe(self) -> dict[str, object]:
        return {
            "table": self.table.name,
            "where": self.table.where,
            "key": self._key,
            "columns": ",".join(f"{role}={each.name}" for role, each in self._columns.items()),
            "ignored_columns": [
                each.name for each in self.table.schema.columns if each.name not in self._names
            ],
            "times": "TIMESTAMPs" if self._is_utc else self._times.describe(),
            "warnings": list(self._warnings()),
        }

    def _warnings(self) -> Iterator[str]:
        schema, dated = self.table.schema, self._columns.get(Role.TIME)
        for each in schema.columns:
            if marks_deletion(each.name) and self.table.where is None and each.name not in self._names:
                yield f"every row counts, whatever its {each.name}: --where leaves out deleted ones"
        is_local = dated is not None and isinstance(dated.type, types.DateTime) and not self._is_utc
        if dated and is_local and schema.utc_offset_s and not self._has_zone_option:
            yield (
                f"{dated.name} has no zone and is read as UTC, but the server's clock is "
                f"{schema.utc_offset_s / 3600:+g} hours from that: if NOW() fills it, give --timezone"
            )
        if self._in_future:
            yield f"{self._in_future:,} rows have times in the future: check --timezone and --time-unit"
        if self._without_ends:
            yield f"{self._without_ends:,} rows were left out, because their from or to is NULL"
        if schema.indexed.isdisjoint(self._names[:2]):
            yield f"no index starts with {' or '.join(self._names[:2])}, so each lookup reads the table"

    def _rows(self, after: Key | None, last: Key, limit: int | None) -> Sequence[Any]:
        return self.table.rows_between(self._names, self._key, after, last, limit)

    def _key_of(self, row: Sequence[Any]) -> Key:
        return tuple(row[len(self._names) + 1 :])

    def _edges(self, rows: Iterable[Sequence[Any]]) -> list[TableEdge]:
        edges, wanted_at = [], len(self._names)
        for row in rows:
            if row[wanted_at] and row[0] is not None and row[1] is not None:
                try:
                    edges.append(self._edge(row))
                except Refused as refusal:
                    place = " and ".join(
                        f"{name} = {value!r}"
                        for name, value in zip(self._key, self._key_of(row), strict=True)
                    )
                    raise SetupError(f"{self.table.name}, the row where {place}: {refusal.reason}") from None
        return edges

    def _edge(self, row: Sequence[Any]) -> TableEdge:
        when, rank, hidden, data, kind = (
            row[self._at[role]] if role in self._at else None for role in _ROLES[2:]
        )
        if (kind,) != (first := self._only_type or (kind,)):
            name = self._columns[Role.TYPE].name
            raise Refused(f"{name} is {kind!r} here and {first[0]!r} elsewhere: choose one with --where")
        self._only_type = first
        if (
            data is not None
            and len(data := data if isinstance(data, bytes) else str(data).encode()) > self._max_data
        ):
            raise Refused(f"its data is {len(data):,} bytes, over {self._max_data:,}: see --max-data")
        return TableEdge(
            _whole(row[0], "from", 64),
            _whole(row[1], "to", 64),
            None if when is None else self._times.parse(self._as_text(when)),
            None if rank is None else _whole(rank, "rank", 32),
            None if hidden is None else _flag(hidden),
            data,
            self._key_of(row),
        )

    def _as_text(self, when: object) -> str:
        if isinstance(when, datetime):
            return when.isoformat() + ("Z" if self._is_utc else "")
        return str(when)


def _forms_of(column_type: object) -> list[type]:
    """How an id is given to SQL. A number that is compared with text would be rounded, and use no index."""
    if isinstance(column_type, types.NullType):  # In SQLite such a column may hold either.
        return [int, str]
    return [str if isinstance(column_type, types.String) else int]


def _roles(table: SourceTable, given: str | None) -> dict[Role, int]:
    """In the order of `_ROLES`."""
    columns = table.schema.columns
    names = [each.name for each in columns]
    if given is not None:
        found = given_columns(given, Sample(SampleRow(0, names), [SampleRow(0, names)], len(names)))
    else:
        found = _roles_by_name(table)
    if unknown := found.keys() - set(_ROLES):
        raise SetupError(
            f"a table's data is read as it is stored: --columns takes data, and not {min(unknown)}"
        )
    return {role: found[role] for role in _ROLES if role in found}


def _roles_by_name(table: SourceTable) -> dict[Role, int]:
    names = [each.name for each in table.schema.columns]
    is_integer = [isinstance(each.type, types.Integer | types.Numeric) for each in table.schema.columns]
    is_time = [
        isinstance(each.type, types.DateTime | types.Date) or role_named(each.name) is Role.TIME
        for each in table.schema.columns
    ]
    found = roles_of_names(names, is_integer, is_time)
    if not found:
        raise SetupError(
            f"the names of {table.name}'s columns ({', '.join(names)}) do not show which is which: "
            "give --columns from=NAME,to=NAME, and time=NAME if there is one"
        )
    times = [name for name, is_one in zip(names, is_time, strict=True) if is_one and not marks_deletion(name)]
    if times and Role.TIME not in found:  # Or every edge would get the present time, in silence.
        settled = ",".join(f"{role}={names[at]}" for role, at in found.items())
        raise SetupError(
            f"{' or '.join(times)} may be the edges' time: give --columns {settled},time=NAME, or no time"
        )
    return found


def _whole(value: object, name: str, bits: int) -> int:
    if (
        isinstance(value, str)
        and value.removeprefix("-").isdecimal()
        and len(value) < 30
        and str(int(value)) == value
    ):
        value = int(value)
    if not isinstance(value, int | Decimal) or value != int(value):
        raise Refused(f"{name} is {shown(str(value))}, which is not a whole number")
    if not -(2 ** (bits - 1)) <= value < 2 ** (bits - 1):
        raise Refused(f"{name} is {value}, which does not fit in a signed integer of {bits} bits")
    return int(value)


def _flag(value: object) -> bool:
    number = int.from_bytes(value) if isinstance(value, bytes) else value  # A BIT.
    if number not in (0, 1):
        raise Refused(f"hidden is {shown(str(value))}, and must be 1 or 0")
    return bool(number)
