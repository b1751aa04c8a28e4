"""The work of `tao compare`.

Each side is read once, and the two are matched in a temporary SQLite file, so that memory stays flat and
the application's database sees no lookup for each edge. The sides were read at different times, so what
differs is only a suspect. It is reported once it has been seen to differ, with neither side changing, for a
grace period.
"""

import sqlite3
import time
from collections.abc import Iterator
from functools import partial
from hashlib import blake2b
from typing import Any

from msgspec.structs import replace

from tao.bulk.exporter import pages
from tao.bulk.live.agreement import PAIRS_PER_CALL, Agreement, BothSides, Difference, precedence
from tao.bulk.live.edges import Pair, TableEdge
from tao.bulk.progress import ShowProgress
from tao.messages.public import Edge
from tao.model.errors import SetupError, TaoError

EXAMPLES = 10  # Of each kind.

_LOOKS_PER_GRACE = 10
# A pair that differs at every look for this many grace periods is reported, though it keeps changing.
_MAX_GRACES = 6
# So many of the rows that were read are looked up again, to notice a table that has been emptied since.
_SAMPLED_PAIRS = 48
_FEW_EDGES = 10

_TABLES = """
PRAGMA journal_mode = OFF;
CREATE TABLE source (one, other, precedence, time, rank, hidden, data);
CREATE TABLE stored (one, other, time, rank, hidden, data);
CREATE TABLE suspect (one, other, seen, since, kind, PRIMARY KEY (one, other)) WITHOUT ROWID;
"""
_INDEXES = (
    "CREATE INDEX by_row ON source (one, other, precedence); CREATE INDEX by_edge ON stored (one, other)"
)
_ROWS_WITH_EDGES = """
SELECT r.one, r.other, r.time, r.rank, r.hidden, r.data, e.time, e.rank, e.hidden, e.data
FROM source r INDEXED BY by_row LEFT JOIN stored e ON e.one = r.one AND e.other = r.other
WHERE r.rowid = (
    SELECT rowid FROM source WHERE one = r.one AND other = r.other
    ORDER BY precedence DESC, rowid DESC LIMIT 1
)"""
_EDGES_WITHOUT_ROWS = """
SELECT one, other, time, rank, hidden, data FROM stored e INDEXED BY by_edge
WHERE NOT EXISTS (SELECT 1 FROM source WHERE one = e.one AND other = e.other)"""

_SAMPLE = f"SELECT one, other FROM source GROUP BY one, other ORDER BY random() LIMIT {_SAMPLED_PAIRS}"
_STORED_PAIRS = "SELECT count(*) FROM (SELECT DISTINCT one, other FROM stored WHERE ? OR NOT hidden)"


class Comparison:
    def __init__(self, agreement: Agreement, progress: ShowProgress) -> None:
        self.edges = 0
        self._sample: list[Pair] = []
        self._agreement = agreement
        self._progress = progress
        self._file = sqlite3.connect("")  # SQLite removes it, even after a crash.
        self._file.executescript(_TABLES)
        # SQLite's integers are signed, so unsigned ids are lowered by this much in the file.
        self._id_offset = 2**63 if agreement.source.unsigned_ids else 0
        self._blank = Edge(agreement.assoc_type, 0, 0, 0, 0, 0, 0, False, b"")
        self._examples: dict[Difference, list[dict[str, Any]]] = {kind: [] for kind in Difference}

    def close(self) -> None:
        self._file.close()

    def run(self, rows_per_s: int | None, grace_s: float) -> None:
        self._read_table(rows_per_s)
        self._read_type()
        self._file.executescript(_INDEXES)
        self._file.executemany("INSERT OR IGNORE INTO suspect (one, other) VALUES (?, ?)", self._suspects())
        self._sample = list(map(self._from_file, self._file.execute(_SAMPLE)))
        self._confirm(grace_s)
        self._require_same_table()

    def counts(self) -> dict[str, int]:
        found = dict(self._file.execute("SELECT kind, count(*) FROM suspect GROUP BY kind"))
        return {kind.value: found.get(kind.value, 0) for kind in Difference}

    def examples(self) -> list[dict[str, Any]]:
        return [each for some in self._examples.values() for each in some]

    def plan(self) -> dict[str, int]:
        """What a repair would do. Extra edges stay if a row's ids are refused, since one may be its edge."""
        return self.counts() | ({"extra": 0} if self._agreement.source.has_unreadable_ends else {})

    def is_large_loss(self) -> bool:
        """Whether a repair would remove or overwrite so much that the table is probably the wrong one."""
        plan, source = self.plan(), self._agreement.source
        [pairs] = self._file.execute(_STORED_PAIRS, (source.has_hidden,)).fetchone()
        return plan["extra"] + plan["different"] > max(_FEW_EDGES, pairs // 10) or 2 * plan["extra"] > pairs

    def repair(self) -> int:
        """Returns how many pairs now agree. It removes no edge that the plan did not."""
        done, plan = 0, self.plan()
        with self._progress("Repairing", "edges", sum(plan.values()), lambda: done):
            try:
                for kind in (each for each in Difference if plan[each]):
                    for batch in self._batches(f"kind = '{kind}'"):
                        done += len(batch) - self._agreement.settle(
                            batch,
                            may_remove=kind is Difference.EXTRA,
                            before_writing=self._require_same_table,
                        )
            except (TaoError, SetupError, KeyboardInterrupt) as error:
                cause = str(error) or "interrupted"
                raise SetupError(f"{cause}. The repair stopped, after at least {done:,} edges.") from None
        return done

    def _require_same_table(self) -> None:
        remaining, _ = self._agreement.rows(self._sample)
        if 4 * len(remaining) < len(self._sample):
            name = self._agreement.source.table.name
            raise SetupError(f"most rows of {name} have gone since they were read, as if it had been emptied")

    def _read_table(self, rows_per_s: int | None) -> None:
        source, pair_of = self._agreement.source, self._agreement.pair_of
        with self._progress("Reading the table", "rows", source.table.estimated_rows(), lambda: source.rows):
            for span in source.ranges(None, rows_per_s):
                rows = ((*self._to_file(pair_of(row)), precedence(row), *_values(row)) for row in span.edges)
                self._file.executemany("INSERT INTO source VALUES (?, ?, ?, ?, ?, ?, ?)", rows)

    def _read_type(self) -> None:
        agreement = self._agreement
        scan = partial(agreement.client.scan_assocs_page, agreement.assoc_type)
        with self._progress("Reading the type", "edges", None, lambda: self.edges):
            for edges in pages(scan, agreement.retry_for_s):
                rows = ((*self._to_file(agreement.pair_of(edge)), *_values(edge)) for edge in edges)
                self._file.executemany("INSERT INTO stored VALUES (?, ?, ?, ?, ?, ?)", rows)
                self.edges += len(edges)

    def _to_file(self, pair: Pair) -> Pair:
        return pair[0] - self._id_offset, pair[1] - self._id_offset

    def _from_file(self, pair: Pair) -> Pair:
        return pair[0] + self._id_offset, pair[1] + self._id_offset

    def _suspects(self) -> Iterator[Pair]:
        """As the file has them."""
        judge = self._agreement.judge
        for both in self._file.execute(_ROWS_WITH_EDGES):
            if judge(TableEdge._make((*both[:6], ())), None if both[6] is None else self._edge(*both[6:])):
                yield both[:2]
        for stored in self._file.execute(_EDGES_WITHOUT_ROWS):
            if judge(None, self._edge(*stored[2:])):
                yield stored[:2]

    def _edge(self, time_ms: int, rank: int, hidden: int, data: bytes) -> Edge:
        return replace(self._blank, time=time_ms, rank=rank, hidden=bool(hidden), data=data)

    def _confirm(self, grace_s: float) -> None:
        looks, looked, give_up_at = 0, 0, time.monotonic() + _MAX_GRACES * grace_s
        with self._progress("Checking differences", "looks", None, lambda: looked):
            while self._file.execute("SELECT 1 FROM suspect WHERE kind IS NULL LIMIT 1").fetchone():
                time.sleep(grace_s / _LOOKS_PER_GRACE if looks else 0)
                looks += 1
                is_last = looks > _LOOKS_PER_GRACE and time.monotonic() > give_up_at
                for batch in self._batches("kind IS NULL"):
                    began = time.monotonic()
                    for sides in self._agreement.look(batch):
                        self._note(sides, began - grace_s, is_last)
                    looked += len(batch)

    def _note(self, sides: BothSides, old_enough: float, is_last: bool) -> None:
        (pair, row, edge), where = sides, "WHERE one = ? AND other = ?"
        key = self._to_file(pair)
        if (kind := self._agreement.judge(row, edge)) is None:
            self._file.execute(f"DELETE FROM suspect {where}", key)
            return
        seen = _digest(ascii((row, edge and edge.version)).encode())
        before, since = self._file.execute(f"SELECT seen, since FROM suspect {where}", key).fetchone()
        if is_last or (seen == before and since <= old_enough):
            self._file.execute(f"UPDATE suspect SET kind = ? {where}", (kind.value, *key))
            if len(self._examples[kind]) < EXAMPLES:
                fields = self._agreement.differing_fields(row, edge) if row and edge else []
                values = {name: [_shown(getattr(side, name)) for side in (row, edge)] for name in fields}
                self._examples[kind].append(
                    {"kind": kind.value, "from": pair[0], "to": pair[1], "fields": values}
                )
        elif seen != before:
            self._file.execute(
                f"UPDATE suspect SET seen = ?, since = ? {where}", (seen, time.monotonic(), *key)
            )

    def _batches(self, condition: str) -> Iterator[list[Pair]]:
        """The suspects may change between batches."""
        query = f"SELECT one, other FROM suspect WHERE {condition} {{}} ORDER BY 1, 2 LIMIT {PAIRS_PER_CALL}"
        batch = self._file.execute(query.format("")).fetchall()
        while batch:
            yield list(map(self._from_file, batch))
            batch = self._file.execute(query.format("AND (one, other) > (?, ?)"), batch[-1]).fetchall()


def _values(edge: TableEdge | Edge) -> tuple[object, ...]:
    return edge.time, edge.rank, edge.hidden, edge.data and _digest(edge.data)


def _digest(data: bytes) -> bytes:
    return blake2b(data, digest_size=12).digest()


def _shown(value: object) -> object:
    return value[:80].decode(errors="backslashreplace") if isinstance(value, bytes) else value
