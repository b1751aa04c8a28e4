"""A table's rows as edges, and what reading them has found."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from itertools import islice, product
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import types

from tao.bulk.edgelist.errors import Refused
from tao.bulk.edgelist.findings import Findings
from tao.bulk.edgelist.options import ReadOptions
from tao.bulk.edgelist.roles import Role
from tao.bulk.edgelist.values.flags import parse_hidden
from tao.bulk.edgelist.values.numbers import id_misfit, rank_misfit
from tao.bulk.edgelist.values.times import CLOCK_SLACK_S, UNDATED_MS, TimeParser
from tao.bulk.live.columns import ENDS, ROLES, as_field, forms_of, roles_of, whole_number
from tao.bulk.live.table import Key, SourceTable
from tao.bulk.refusals import Refusals
from tao.model.errors import SetupError

Pair = tuple[int, int]

_SAMPLE_ROWS = 1000
_ROWS_PER_RANGE = 20_000
_ROWS_WITH_DATA_PER_RANGE = 1000
_RANGES_PER_S = 4  # With a rate, so that the load is even.
_REFUSED_BEFORE_GIVING_UP = 1000  # With no row accepted, the fault is in the options.


class TableEdge(NamedTuple):
    """None is a NULL, or a column that the table lacks."""

    from_id: int
    to_id: int
    time: int | None
    rank: int | None
    hidden: bool | None
    data: bytes | None
    key: Key


class RefusedRow(NamedTuple):
    pair: Pair | None  # None if an end is at fault.
    reason: str


class KeyRange(NamedTuple):
    after: Key | None
    last: Key
    edges: list[TableEdge]
    rows: Sequence[Any]


class Tally(msgspec.Struct):
    """What the rows so far add to the report, so that it is whole after an interruption."""

    refused: int = 0
    refusals: list[str] = []
    without_ends: int = 0
    without_time: int = 0
    future_rows: int = 0
    latest_future: int = 0
    deleted_rows: dict[str, int] = {}
    kinds: dict[str, list[str]] = {}


class TableEdges:
    """The counts and warnings are those of `ranges`, which is called once."""

    def __init__(self, table: SourceTable, options: ReadOptions) -> None:
        self.table = table
        self.unsigned_ids = options.unsigned_ids
        self.rows = 0
        self.refusals = Refusals()
        self.has_unreadable_ends = False
        roles, every = roles_of(table, options.columns), table.schema.columns
        self._columns = {role: every[at] for role, at in roles.items()}
        self._at = {role: at for at, role in enumerate(roles)}
        self._dated = dated = self._columns.get(Role.TIME)
        self.undated_time = None if dated is None else UNDATED_MS
        self._findings = Findings(origin="table", has_times=dated is not None)
        watched = dict(self._findings.watchers([each.name for each in every], roles))
        self._names = [every[at].name for at in (*roles.values(), *watched)]
        self._watchers = list(enumerate(watched.values(), len(roles)))
        self._key = table.schema.key or self._names[:2]
        self._only_type: tuple[object] | None = None
        self._without_ends = 0
        self._id_forms = list(product(*(forms_of(self._columns[end]) for end in ENDS)))
        self._options = replace(options, thousands="none")
        self._times, self._is_sampled = self._time_parser([]), False
        self._end = table.last_key(self._key)  # Later rows are the application's to write to tao.

    @property
    def has_hidden(self) -> bool:
        return Role.HIDDEN in self._columns

    def ranges(self, after: Key | None, rows_per_s: int | None) -> Iterator[KeyRange]:
        """From after this key, up to the row that was last when the table was opened."""
        size = _ROWS_WITH_DATA_PER_RANGE if Role.DATA in self._columns else _ROWS_PER_RANGE
        size = min(size, max(1, rows_per_s // _RANGES_PER_S)) if rows_per_s else size
        due = 0.0
        while self._end is not None and after != self._end:
            time.sleep(max(0, due - time.monotonic()))
            due = time.monotonic() + (size / rows_per_s if rows_per_s else 0)
            last = self.table.key_after(self._key, after, self._end, size) or self._end
            rows = self.table.rows_between(self._names, self._key, after, last)
            edges, refused = self._read(rows)
            self._count(rows, edges, refused)
            yield KeyRange(after, last, edges, rows)
            after = last

    def sample(self, after: Key | None, last: Key, rows: int) -> list[TableEdge]:
        """The edges among so many rows at the start of a range. They are not counted."""
        last = self.table.key_after(self._key, after, last, rows) or last
        return self._read(self.table.rows_between(self._names, self._key, after, last))[0]

    def tally(self) -> Tally:
        found = self._findings
        return Tally(
            self.refusals.count,
            list(self.refusals.examples),
            self._without_ends,
            found.rows_without_time,
            found.future_rows,
            found.latest_future,
            dict(found.deleted_rows),
            {name: sorted(values) for name, values in found.kinds.items()},
        )

    def count_from(self, rows: int, tally: Tally) -> None:
        found = self._findings
        self.rows, self._without_ends = rows, tally.without_ends
        self.refusals.count, self.refusals.examples = tally.refused, list(tally.refusals)
        found.rows_without_time, found.future_rows = tally.without_time, tally.future_rows
        found.latest_future = tally.latest_future
        found.deleted_rows.update(tally.deleted_rows)
        for name, values in found.kinds.items():
            values.update(tally.kinds.get(name, ()))

    def outdated(self, span: KeyRange) -> list[TableEdge]:
        """Reads the range again. Gives those of its edges whose rows have changed, or gone."""
        still = set(self.table.rows_between(self._names, self._key, span.after, span.last))
        return self._read([row for row in span.rows if row not in still])[0]

    def edges_of(self, pairs: Iterable[Pair]) -> tuple[list[TableEdge], list[RefusedRow]]:
        values = [(one(from_id), other(to_id)) for from_id, to_id in pairs for one, other in self._id_forms]
        return self._read(self.table.rows_of(self._names, self._key, values))

    def describe(self, is_symmetric: bool | None) -> dict[str, object]:
        """`is_symmetric` says whether the type is its own inverse, and is None in a dry run."""
        used, dated = [each.name for each in self._columns.values()], self._dated
        return {
            "table": self.table.name,
            "where": self.table.where,
            "key": self._key,
            "columns": ",".join(f"{role}={each.name}" for role, each in self._columns.items()),
            "ignored_columns": [each.name for each in self.table.schema.columns if each.name not in used],
            "times": "TIMESTAMPs" if dated and dated.is_timestamp else self._times.describe(),
            "rows_without_time": self._findings.rows_without_time,
            "warnings": [*self._findings.warnings(int(time.time() * 1000), is_symmetric), *self._warnings()],
        }

    def _warnings(self) -> Iterator[str]:
        schema, dated = self.table.schema, self._dated
        is_local = dated is not None and isinstance(dated.type, types.DateTime) and not dated.is_timestamp
        if dated and is_local and schema.utc_offset_s and self._options.timezone is None:
            yield (
                f"{dated.name} has no zone and is read as UTC, but the server's clock is "
                f"{schema.utc_offset_s / 3600:+g} hours from that: if NOW() fills it, give --timezone"
            )
        if self._without_ends:
            yield f"{self._without_ends:,} rows were left out, because their from or to is NULL"
        if not self.rows and not self.refusals.count:
            yield f"{self.table.name} gave no rows: check --from-db, --table and --where"
        if schema.indexed.isdisjoint(self._names[:2]):
            yield f"no index starts with {' or '.join(self._names[:2])}, so each lookup reads the table"

    def _count(self, rows: Sequence[Any], edges: list[TableEdge], refused: list[RefusedRow]) -> None:
        findings, soon_ms = self._findings, 1000 * (time.time() + CLOCK_SLACK_S)
        self.rows += len(edges)
        self._without_ends += len(rows) - len(edges) - len(refused)
        for each in refused:
            self.refusals.add(each.reason)
            self.has_unreadable_ends |= each.pair is None
        if not self.rows and self.refusals.count >= _REFUSED_BEFORE_GIVING_UP:
            count, first = self.refusals.count, self.refusals.examples[0]
            raise SetupError(f"the first {count:,} rows were all refused, such as {first}")
        findings.rows_without_time += sum(edge.time is None for edge in edges)
        future = [edge.time for edge in edges if edge.time is not None and edge.time > soon_ms]
        findings.future_rows += len(future)
        findings.latest_future = max([findings.latest_future, *future])
        if self._watchers:
            accepted = {edge.key for edge in edges}
            for row, (at, watch) in product(rows, self._watchers):
                if row[at] is not None and self._key_of(row) in accepted:
                    watch(as_field(row[at]))

    def _key_of(self, row: Sequence[Any]) -> Key:
        return tuple(row[len(self._names) :])

    def _place_of(self, row: Sequence[Any]) -> str:
        values = (repr(each) if isinstance(each, str | bytes) else str(each) for each in self._key_of(row))
        place = " and ".join(f"{name} = {value}" for name, value in zip(self._key, values, strict=True))
        return f"{self.table.name}, the row where {place}"

    def _read(self, rows: Sequence[Any]) -> tuple[list[TableEdge], list[RefusedRow]]:
        """A row with a NULL end is in neither list."""
        if self._dated and not self._is_sampled:
            self._sample_times(rows)
        edges, refused = [], []
        one, other = (self._columns[end] for end in ENDS)
        misfit = partial(id_misfit, is_unsigned=self.unsigned_ids)
        for row in rows:
            if row[0] is not None and row[1] is not None:
                pair = None
                try:
                    pair = (
                        whole_number(row[0], Role.FROM, one, misfit),
                        whole_number(row[1], Role.TO, other, misfit),
                    )
                    edges.append(self._edge(pair, row))
                except Refused as refusal:
                    refused.append(RefusedRow(pair, f"{self._place_of(row)}: {refusal.reason}"))
        return edges, refused

    def _edge(self, pair: Pair, row: Sequence[Any]) -> TableEdge:
        when, rank, hidden, data, kind = (
            row[self._at[role]] if role in self._at else None for role in ROLES[2:]
        )
        if (kind,) != self._only_type:
            self._require_one_type(kind, row)
        if data is not None:
            data, limit = data if isinstance(data, bytes) else str(data).encode(), self._options.max_edge_data
            if len(data) > limit:
                raise Refused(f"its data is {len(data):,} bytes, over {limit:,}: see --max-data")
        return TableEdge(
            *pair,
            None if when is None else self._times.parse(self._time_text(when)),
            None if rank is None else whole_number(rank, Role.RANK, self._columns[Role.RANK], rank_misfit),
            None if hidden is None else parse_hidden(as_field(hidden)),
            data,
            self._key_of(row),
        )

    def _require_one_type(self, kind: object, row: Sequence[Any]) -> None:
        """This stops the command, because neither of the two rows is the wrong one."""
        if self._only_type is not None:
            raise SetupError(
                f"{self._place_of(row)}: {self._columns[Role.TYPE].name} is {kind!r} here "
                f"and {self._only_type[0]!r} elsewhere: choose one with --where"
            )
        self._only_type = (kind,)
        self._findings.note_type(as_field(kind))

    def _sample_times(self, rows: Sequence[Any]) -> None:
        texts = [self._time_text(row[2]) for row in islice(rows, _SAMPLE_ROWS) if row[2]]
        if texts:
            self._times, self._is_sampled = self._time_parser(texts), True
            # The first number settles the unit. If that were an odd one, the rest would be refused.
            with suppress(Refused):
                self._times.parse(
                    sorted(texts, key=lambda text: len(text.partition(".")[0]))[len(texts) // 2]
                )

    def _time_parser(self, sample: list[str]) -> TimeParser:
        return TimeParser(self._options, self._dated.name if self._dated else "", sample)

    def _time_text(self, when: object) -> str:
        if isinstance(when, datetime):
            return when.isoformat() + ("Z" if self._dated and self._dated.is_timestamp else "")
        return as_field(when)
