"""The rounds of a search for a shortest path: breadth first, and from both ends if the type has an inverse.

Each hop goes on from the end whose lists have fewer edges. So a celebrity at one end is never read, if the
other end can get there.
"""

from collections.abc import Iterator

from follower.questions.loading.walks import PathPlan
from follower.walks.rounds.constants import COUNT, EVERY_ID, ROW_ID, ROW_VALUE, ROW_VIA, WORK_OF_LIST
from follower.walks.rounds.reader import WalkReader
from follower.walks.rounds.steps import Scratch, Step
from follower.walks.rounds.tables import IdGroups, IdTable
from follower.walks.walking import check_width

_ROWS_AT_ONE_GO = 1024
# With more edges than this, a hop first looks for the other end's ids in its lists, if that is less work.
_MANY_EDGES = 10_000
_UNKNOWN = -1


class SearchEnd:
    def __init__(self, space: int, id_: int, reached: IdTable, frontier: IdGroups) -> None:
        self.space, self.id = space, id_
        self.reached = reached  # Each id's `via` leads back to this end.
        self.frontier = frontier
        self.edges = _UNKNOWN  # In the lists of the frontier.

    def cost(self) -> int:
        """Until they are counted, the lists are taken to have one edge each."""
        return self.frontier.length if self.edges == _UNKNOWN else self.edges

    def way_back(self, id_: int) -> list[int]:
        ids = [id_]
        while ids[-1] != self.id:
            ids.append(self.reached.via(self.reached.find(ids[-1])))
        return ids


class PathSearch:
    """After `rounds`, `path` has the ids, or none."""

    def __init__(self, reader: WalkReader, scratch: Scratch, plan: PathPlan, inverse: int | None) -> None:
        self._reader = reader
        self._scratch = scratch
        self._max_hops, self._is_two_way, self._hop = plan.max_hops, inverse is not None, 0
        self._start = self._new_end(plan.space, plan.from_id)
        self._goal = self._new_end(inverse or 0, plan.to_id)
        self.path = [plan.from_id] if plan.from_id == plan.to_id else []

    def rounds(self) -> Iterator[list[Step]]:
        while not self.path and self._hop < self._max_hops:
            self._hop += 1
            while self._choose_end():
                yield [self._new_step(COUNT)]
                self._take_counts()
            if not self._near.edges:
                return
            if self._may_look_up():
                yield [self._lookup_step()]
                while not self._take_some():
                    yield []
                if self.path or self._hop == self._max_hops:
                    return
            yield [self._new_step(EVERY_ID)]
            while not self._take_some():
                yield []
            self._near.frontier, self._near.edges = self._frontier, _UNKNOWN

    def _new_end(self, space: int, id_: int) -> SearchEnd:
        reached = self._scratch.table()
        reached.add_id(id_, id_)
        return SearchEnd(space, id_, reached, self._scratch.one_id(id_))

    def _choose_end(self) -> bool:
        """True if its edges are yet to be counted."""
        is_backward = self._is_two_way and self._goal.cost() < self._start.cost()
        self._near = self._goal if is_backward else self._start
        self._far = self._start if is_backward else self._goal
        return self._near.edges == _UNKNOWN

    def _new_step(self, kind: int) -> Step:
        self._step = step = self._scratch.step(kind, self._near.space, self._near.frontier, 1)
        step.hop, step.max_edges = self._hop, self._scratch.edges_left
        check_width(step, step.sources.length, "read", "lists: lower maxHops")
        self._frontier, self._taken = self._scratch.groups(), 0
        return step

    def _take_counts(self) -> None:
        found, self._near.edges = self._step.found, 0
        for row in range(found.length):
            self._near.edges += found.get(row, ROW_VALUE)

    def _may_look_up(self) -> bool:
        near, wanted = self._near, self._far.frontier.length
        if self._hop == self._max_hops:
            return wanted <= _MANY_EDGES
        return near.edges > _MANY_EDGES >= wanted and near.frontier.length * wanted < near.edges

    def _lookup_step(self) -> Step:
        step, wanted = self._new_step(EVERY_ID), self._far.frontier
        step.keep = self._scratch.table()
        for row in range(wanted.length):
            step.keep.add_id(wanted.get(row, ROW_ID), 0)
        return step

    def _take_some(self) -> bool:
        """Adds ids that the hop has reached to its end. True once there are no more, or the ends have met."""
        found, reached = self._step.found, self._near.reached
        stop = min(found.length, self._taken + _ROWS_AT_ONE_GO)
        self._reader.work += WORK_OF_LIST * _ROWS_AT_ONE_GO
        if not reached.make_room(stop - self._taken):
            return False
        for row in range(self._taken, stop):
            id_ = found.get(row, ROW_ID)
            if reached.find(id_) < 0:
                reached.add(id_, 0, found.get(row, ROW_VIA), 1)
                self._frontier.add_row_of(found, row)
                if self._far.reached.find(id_) >= 0:
                    self.path = self._start.way_back(id_)[::-1] + self._goal.way_back(id_)[1:]
                    return True
        self._taken = stop
        if stop == found.length:
            self._scratch.edges_left -= self._step.edges
        return stop == found.length
