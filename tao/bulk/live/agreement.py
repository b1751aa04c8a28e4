"""Whether a row and an edge agree, and making them agree while the application writes both.

A copy alone is not enough:

1. The copy reads the row "1 follows 2".
2. The application deletes the row, and then the edge, which is not there yet.
3. The copy writes the edge.

So whatever writes here reads the table again afterwards. A commit that this second read misses is followed by
the application's own write to tao, which then comes after ours.
"""

from collections.abc import Iterable, Sequence
from enum import StrEnum
from functools import partial
from typing import NamedTuple

from tao.bulk.live.edges import Pair, TableEdge, TableEdges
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
        self._time_slack_ms = time_slack_ms
        inverses = {each.assoc_type: each.inverse for each in client.cluster_map().types}
        self.is_symmetric = inverses.get(assoc_type) == assoc_type

    def pair_of(self, edge: TableEdge | Edge) -> Pair:
        """In a symmetric type, a row in either direction stands for both."""
        pair = edge.from_id, edge.to_id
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

    def look(self, pairs: Sequence[Pair]) -> list[BothSides]:
        """Of up to PAIRS_PER_CALL."""
        queries = [LookupQuery(self.assoc_type, one, [other], include_hidden=True) for one, other in pairs]
        reply = RetryBudget(self.retry_for_s).run(partial(self.client.read_batch, queries, strong=True))
        # Side by side, so that one statement reads both directions, and so gives them in the table's order.
        asked = [each for pair in pairs for each in (pair, pair[::-1])] if self.is_symmetric else pairs
        rows: dict[Pair, TableEdge] = {}
        for row in sorted(self.source.edges_of(asked), key=precedence):
            rows[self.pair_of(row)] = row
        return [
            BothSides(pair, rows.get(pair), result.edges[0] if result.edges else None)
            for pair, result in zip(pairs, reply.results, strict=True)
        ]

    def settle(self, pairs: Iterable[Pair]) -> int:
        """Writes until each pair is seen to agree. Returns how many kept changing instead."""
        waiting, unsettled = list(pairs), 0
        for start in range(0, len(waiting), PAIRS_PER_CALL):
            left, retries = waiting[start : start + PAIRS_PER_CALL], RetryBudget(self.retry_for_s)
            for _ in range(_ROUNDS):
                wrong = [each for each in self.look(left) if self.judge(each.row, each.edge)]
                if not (left := [each.pair for each in wrong]):
                    break
                retries.run(partial(self._write, list(map(self._correction, wrong))))
            unsettled += len(left)
        return unsettled

    def _correction(self, seen: BothSides) -> EdgeWrite:
        """It is conditional, so that it cannot undo what the application has written since."""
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
            write.time = edge.time if row.time is None and edge else row.time
        return write

    def _write(self, writes: list[EdgeWrite]) -> None:
        for write, result in zip(writes, self.client.write_batch(writes).edges, strict=True):
            if result.error is not None and result.error.code != ErrorCode.CONFLICT:
                which = "" if result.error.code in TRANSIENT else f"{write.from_id} to {write.to_id}: "
                raise error_for(result.error.code, which + result.error.message)


def precedence(row: TableEdge) -> int:
    """Of several rows for one pair, the latest counts. Among equals, the last in the table does."""
    return -(2**63) if row.time is None else row.time
