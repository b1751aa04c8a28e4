"""What pops do. Like the other plans, it does no I/O.

A pop removes edges from an end of its list. If the type has an inverse, an edge's primary direction may be
held by another leader. The pop then only *offers* the edges. The node that sent the pop removes each edge
with an ordinary write, on condition that the edge's version is unchanged.
"""

from collections import OrderedDict
from operator import attrgetter

from leader.plans.edge_plan import EdgePlan
from tao.model.limits import MIB
from tao.model.packed import EDGE_WIRE_BYTES, Row
from tao.routing.actions import REFUSED
from tao.routing.operations import Operation
from tao.routing.outcomes import Outcome, pack_edges, undecided
from tao.storage.writes.stored import ListRow, SlotRow

# A pop ends early once its edges take this much, since they must fit in a row of the log.
MAX_POP_BYTES = MIB

_NO_DATA = undecided(REFUSED, "too many edges with large data are being popped at once")
_place = attrgetter("time", "seq", "to_id")


class Offers:
    """The edges that pops are about to remove. Other pops skip these edges, so that pops do not compete."""

    def __init__(self) -> None:
        # By list, the least recently offered first. Each edge has the time at which its pop gives up.
        self.by_list: OrderedDict[bytes, dict[int, float]] = OrderedDict()

    def of(self, key: bytes, now: float) -> set[int]:
        offered = {to_id: until for to_id, until in self.by_list.get(key, {}).items() if until > now}
        if key in self.by_list:
            self.by_list[key] = offered
        return set(offered)

    def add(self, key: bytes, to_ids: list[int], until: float, now: float) -> None:
        self.by_list.setdefault(key, {}).update(dict.fromkeys(to_ids, until))
        self.by_list.move_to_end(key)
        while self.by_list and max(next(iter(self.by_list.values())).values(), default=now) <= now:
            self.by_list.popitem(last=False)

    def end(self, key: bytes, to_id: int) -> None:
        if key in self.by_list:
            self.by_list[key].pop(to_id, None)


class PopPlan:
    """The stored rows must have enough edges of each list's end for the pops, despite other writes."""

    def __init__(self, edges: EdgePlan, passed_over: dict[bytes, set[int]], max_bytes: int) -> None:
        self.offered: list[tuple[Operation, list[Row]]] = []
        self._edges = edges
        self._passed_over = passed_over
        self._max_bytes = min(MAX_POP_BYTES, max_bytes)
        # For each end of a list: the list's version when it was sorted, and its edges, outermost last.
        self._ends: dict[tuple[bytes, bool], tuple[int, list[Row]]] = {}

    def apply(self, pop: Operation, rows: ListRow, fence: SlotRow, only_offers: bool) -> Outcome:
        end = pop.key(), pop.options.newest
        passed_over = self._passed_over.setdefault(pop.key(), set())
        version, left = self._ends.get(end, (-1, []))
        if version != rows.version:
            visible = [row for row in rows.edges.values() if row is not None and not row.hidden]
            left = sorted(visible, key=_place, reverse=not pop.options.newest)
        taken: list[Row] = []
        room = self._max_bytes
        while left and len(taken) < pop.options.limit and room > 0:
            if left[-1].to_id in passed_over:
                left.pop()
            elif (data := left[-1].data) is not None:
                room -= EDGE_WIRE_BYTES + len(data)
                taken.append(left.pop())
            elif taken:
                break
            else:
                return _NO_DATA
        for row in taken:
            if only_offers:
                passed_over.add(row.to_id)
            else:
                self._edges.store(rows, row.to_id, None, fence)
        self._ends[end] = rows.version, left
        if only_offers and taken:
            self.offered.append((pop, taken))
        is_applied = bool(taken) and not only_offers
        return Outcome(is_applied, 0, 0, fence.last_sequence, data=pack_edges(taken) if taken else None)
