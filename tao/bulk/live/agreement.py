"""Whether a row and an edge agree, and making them agree while the application writes both.

A copy alone is not enough:

1. The copy reads the row "1 follows 2".
2. The application deletes the row, and then the edge, which is not there yet.
3. The copy writes the edge.

So whatever writes here reads the table again afterwards. A commit that this second read misses is followed by
the application's own write to tao, which then comes after ours.
"""

from collections.abc import Callable, Iterable, Sequence
from enum import StrEnum
from functools import partial
from typing import NamedTuple

from tao.bulk.edgelist.values.times import UNDATED_MS
from tao.bulk.live.edges import Pair, TableEdge, TableEdges
from tao.bulk.refusals import Refusals
from tao.bulk.retry_budget import TRANSIENT, RetryBudget
from tao.client.blocking import Client
from tao.messages.public import Edge, EdgeAction, EdgeWrite, ErrorCode, LookupQuery
from tao.model.errors import error_for

PAIRS_PER_CALL = 200  # With the largest data, a reply still fits a message.

_ROUNDS = 50


class Difference(StrEnum):
    MISSING = "missing"
    EXTRA = "extra"
    DIFFERENT = "different"


class BothSides(NamedTuple):
    """One pair on both sides. The edge was read first."""

    pair: Pair
    row: TableEdge | None
    edge: Edge | None


class Agreement:
    def __init__(
        self, source: TableEdges, client: Client, assoc_type: int, retry_for_s: float, time_slack_ms: int = 0
    ) -> None:
        self.source = source
        self.client = client
        self.assoc_type = assoc_type
        self.retry_for_s = retry_for_s
        self.refusals = Refusals()  # Corrections that the cluster found invalid.
        self._time_slack_ms = time_slack_ms
        inverses = {each.assoc_type: each.inverse for each in client.cluster_map().types}
        self.is_symmetric = inverses.get(assoc_type) == assoc_type

    def pair_of(self, edge: TableEdge | Edge) -> Pair:
        return self.oriented((edge.from_id, edge.to_id))

    def oriented(self, pair: Pair) -> Pair:
        """In a symmetric type, a row in either direction stands for both."""
        return (min(pair), max(pair)) if self.is_symmetric else pair

    def differing_fields(self, row: TableEdge, edge: Edge) -> list[str]:
        """What is NULL is not compared. A time may be off by the rounding of its column."""
        slack_ms = max(self._time_slack_ms, 999 if (row.time or 0) % 1000 == 0 else 1)
        differs = {
            "time": row.time is not None and abs(row.time - edge.time) > slack_ms,
            "rank": row.rank not in (None, edge.rank),
            "hidden": bool(row.hidden) != edge.hidden,
            "data": row.data not in (None, edge.data),
        }
        return [name for name, is_different in differs.items() if is_different]

    def judge(self, row: TableEdge | None, edge: Edge | None) -> Difference | None:
        if row is None:
            # Unless the table can say "hidden" itself, hiding is one way to mirror a deleted row.
            return None if edge is None or (edge.hidden and not self.source.has_hidden) else Difference.EXTRA
        if edge is None:
            return Difference.MISSING
        return Difference.DIFFERENT if self.differing_fields(row, edge) else None

    def stored(self, pairs: Sequence[Pair]) -> dict[Pair, Edge]:
        """The edges that tao has, of up to PAIRS_PER_CALL pairs."""
        lists: dict[int, list[int]] = {}
        for one, other in pairs:
            lists.setdefault(one, []).append(other)
        queries = [LookupQuery(self.assoc_type, *each, include_hidden=True) for each in lists.items()]
        reply = RetryBudget(self.retry_for_s).run(partial(self.client.read_batch, queries, strong=True))
        return {(edge.from_id, edge.to_id): edge for result in reply.results for edge in result.edges or ()}

    def rows(self, pairs: Sequence[Pair]) -> tuple[dict[Pair, TableEdge], set[Pair]]:
        """The row that counts for each pair, and the pairs that have a refused row."""
        # Side by side, so that one statement reads both directions, and so gives them in the table's order.
        asked = [each for pair in pairs for each in (pair, pair[::-1])] if self.is_symmetric else pairs
        rows, refused = self.source.edges_of(asked)
        latest = {self.pair_of(row): row for row in sorted(rows, key=precedence)}
        return latest, {self.oriented(each.pair) for each in refused if each.pair}

    def look(self, pairs: Sequence[Pair]) -> list[BothSides]:
        """Of up to PAIRS_PER_CALL. An edge whose row is refused may be right, so both are left out."""
        edges = self.stored(pairs)
        rows, refused = self.rows(pairs)
        return [
            BothSides(pair, None, None)
            if pair in refused and pair in edges
            else BothSides(pair, rows.get(pair), edges.get(pair))
            for pair in pairs
        ]

    def settle(
        self,
        pairs: Sequence[Pair],
        *,
        may_remove: bool = True,
        before_writing: Callable[[], None] | None = None,
    ) -> int:
        """Writes until each pair is seen to agree. Returns how many do not.

        An edge that this call has added is taken back if its row goes, even without `may_remove`.
        """
        unsettled = 0
        for left in in_calls(pairs):
            retries, added = RetryBudget(self.retry_for_s), set()
            for _ in range(_ROUNDS):
                wrong = [each for each in self.look(left) if self.judge(each.row, each.edge)]
                if before_writing is not None:
                    before_writing()
                added |= {each.pair for each in wrong if each.edge is None}
                allowed = [each for each in wrong if each.row or may_remove or each.pair in added]
                left = (
                    retries.run(partial(self._write, list(map(self._correction, allowed)))) if allowed else []
                )
                unsettled += len(wrong) - len(left)
                if not left:
                    break
            unsettled += len(left)
        return unsettled

    def _correction(self, seen: BothSides) -> EdgeWrite:
        """The write is conditional, so that it cannot undo what the application has written since."""
        row, edge = seen.row, seen.edge
        write = EdgeWrite(
            EdgeAction.REMOVE, self.assoc_type, *seen.pair, if_version=edge.version if edge else 0
        )
        if row is not None:
            write.action, write.data, write.rank, write.hidden = (
                EdgeAction.PUT,
                row.data,
                row.rank,
                row.hidden,
            )
            undated = edge.time if edge else self.source.undated_time
            write.time = undated if row.time is None else row.time
        return write

    def _write(self, writes: list[EdgeWrite]) -> list[Pair]:
        """Returns the pairs of those that were not refused."""
        refused = {}
        for write, result in zip(writes, self.client.write_batch(writes).edges, strict=True):
            if (error := result.error) is not None and error.code != ErrorCode.CONFLICT:
                which = "" if error.code in TRANSIENT else f"the edge from {write.from_id} to {write.to_id}: "
                if error.code != ErrorCode.INVALID_ARGUMENT:
                    raise error_for(error.code, which + error.message)
                refused[write.from_id, write.to_id] = which + error.message
        for reason in refused.values():
            self.refusals.add(reason)
        return [pair for write in writes if (pair := (write.from_id, write.to_id)) not in refused]


def in_calls(pairs: Sequence[Pair]) -> Iterable[Sequence[Pair]]:
    return (pairs[start : start + PAIRS_PER_CALL] for start in range(0, len(pairs), PAIRS_PER_CALL))


def precedence(row: TableEdge) -> int:
    """Of several rows for one pair, the latest counts. Among equals, the last in the table does."""
    return UNDATED_MS if row.time is None else row.time
