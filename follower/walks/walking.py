"""The rounds of one walk: its filters' lists, each hop in turn, and then all that is added to its rows.

A filter's list is read whole, and goes with its hop to every shard, unless it is long. The ids that the hop
reaches are then looked up in it instead. If that leaves too few rows, the hop is run again for more.
"""

from collections.abc import Iterator

from follower.questions.loading.walks import HopPlan, LevelPlan, ListFilter, WalkPlan
from follower.walks.rounds.constants import (
    COUNT,
    EDGE,
    EVERY_ID,
    MOST_PATHS,
    NEWEST,
    OBJECT,
    ROW_GROUP,
    ROW_ID,
    WORK_OF_LIST,
)
from follower.walks.rounds.reader import WalkReader
from follower.walks.rounds.steps import Scratch, Step
from follower.walks.rounds.tables import IdGroups, IdTable
from tao.cache.format.constants import HIGHEST, LOWEST
from tao.model.errors import InvalidArgument
from tao.model.keys import OBJECTS
from tao.model.limits import MAX_WALK_WIDTH

_LONG_FILTER = 10_000
_IDS_PER_LOOKUP = 1000
_REJECTED = -1  # In place of a row's group.


class Walker:
    """After `rounds`, `rows` has each level's rows, and `additions` the steps that add to them, in order."""

    def __init__(self, reader: WalkReader, scratch: Scratch) -> None:
        self._reader = reader
        self._scratch = scratch

    def rounds(self, plan: WalkPlan) -> Iterator[list[Step]]:
        """An empty round is only a chance for other calls to have a turn."""
        self._begin(plan)
        for level in plan.levels:
            self._begin_level(level)
            for hop in level.hops:
                if self._unread and hop.filters:
                    yield self._with_unread_filters([])
                self._begin_hop(hop)
                while True:
                    yield self._with_unread_filters([self._hop_step()])
                    for long_filter in self._long_filters:
                        yield from self._look_up_in(long_filter)
                    if self._end_hop():
                        break
            self._end_level()
        yield self.additions

    def _begin(self, plan: WalkPlan) -> None:
        self._plan, self._filters_used = plan, 0
        self.rows: list[IdGroups] = []
        self.additions: list[Step] = []
        self._filters: list[Step] = []
        for level in plan.levels:
            for hop in level.hops:
                for each in hop.filters:
                    step = self._scratch.step(EVERY_ID, each.space, self._scratch.one_id(each.id), 1)
                    step.longest = _LONG_FILTER
                    self._filters.append(step)
        self._unread = len(self._filters) > 0

    def _with_unread_filters(self, steps: list[Step]) -> list[Step]:
        """The filters share the first hop's round, unless that hop needs them."""
        if not self._unread:
            return steps
        self._unread = False
        return steps + self._filters

    def _begin_level(self, level: LevelPlan) -> None:
        self._level, self._hop_number, self._is_each = level, 0, level.parent >= 0
        if self._is_each:
            self._ids = self.rows[level.parent]
            self._group_count = self._ids.length
            return
        self._ids, self._group_count, seen = self._scratch.groups(), 1, self._scratch.table()
        for id_ in self._plan.from_ids:
            if seen.add_id(id_, 0):
                self._ids.add(id_, 0, 0, 0, 0)

    def _begin_hop(self, hop: HopPlan) -> None:
        self._hop, self._hop_number = hop, self._hop_number + 1
        self._is_last = self._hop_number == len(self._level.hops)
        self._keep: IdTable | None = None
        self._drop: IdTable | None = self._scratch.table() if hop.without or hop.filters else None
        self._long_filters: list[ListFilter] = []
        for each in hop.filters:
            self._add_filter(each, self._filters[self._filters_used])
            self._filters_used += 1
        for id_ in hop.without:
            assert self._drop is not None
            self._drop.add_id(id_, 0)
        self._wanted = self._level.limit * (2 if self._long_filters else 1)

    def _add_filter(self, named: ListFilter, step: Step) -> None:
        found = step.found
        if found.floor(0) == HIGHEST:
            self._long_filters.append(named)
            return
        table = self._scratch.table() if named.keeps else self._drop
        assert table is not None
        while not table.make_room(found.length):
            pass
        for row in range(found.length):
            id_ = found.get(row, ROW_ID)
            if not named.keeps or self._keep is None or self._keep.find(id_) >= 0:
                table.add(id_, 0, 0, 0)
        if named.keeps:
            self._keep = table
        self._reader.work += 4 * found.length

    def _hop_step(self) -> Step:
        hop, plan, scratch = self._hop, self._plan, self._scratch
        kind = (MOST_PATHS if self._level.by_paths else NEWEST) if self._is_last else EVERY_ID
        finds_nothing = not (hop.limit and self._wanted) or (self._keep is not None and not self._keep.length)
        step = scratch.step(
            kind, hop.space, scratch.groups() if finds_nothing else self._ids, self._group_count
        )
        self._step, step.is_each, step.hop, step.of_walk = (
            step,
            self._is_each,
            self._hop_number,
            self._level.name,
        )
        step.limit, step.high, step.low = hop.limit, hop.high, hop.low
        step.keep, step.drop, step.max_edges = self._keep, self._drop, scratch.edges_left
        step.wanted = self._wanted if self._is_last else 0
        if kind == NEWEST and self._level.parent < 0:
            step.depth, step.after_time, step.after_id = plan.depth, plan.after_time, plan.after_id
            if (
                self._ids.length == 1 and hop.limit == HIGHEST
            ):  # One list has no id twice, so it can skip ahead.
                step.high = min(hop.high, plan.after_time)
        check_width(step, step.sources.length, "read", "lists: limit the hop before it")
        return step

    def _look_up_in(self, long_filter: ListFilter) -> Iterator[list[Step]]:
        """Marks the rows of the hop that the filter rejects."""
        count = self._step.found.length
        check_width(self._step, count, "look up", "ids in the long list of a filter: limit that hop")
        lookups = []
        for start in range(0, count, _IDS_PER_LOOKUP):
            lookups.append(self._lookup_step(long_filter, start))
            yield []
        yield lookups
        for number, lookup in enumerate(lookups):
            self._reject(long_filter, lookup, number * _IDS_PER_LOOKUP)
            yield []

    def _lookup_step(self, long_filter: ListFilter, start: int) -> Step:
        scratch, found = self._scratch, self._step.found
        step = scratch.step(EVERY_ID, long_filter.space, scratch.one_id(long_filter.id), 1)
        step.keep = scratch.table()
        for row in range(start, min(found.length, start + _IDS_PER_LOOKUP)):
            step.keep.add_id(found.get(row, ROW_ID), 0)
        self._reader.work += WORK_OF_LIST * step.keep.length
        return step

    def _reject(self, long_filter: ListFilter, lookup: Step, start: int) -> None:
        found, members = self._step.found, lookup.keep
        assert members is not None
        members.clear()
        for row in range(lookup.found.length):
            members.add_id(lookup.found.get(row, ROW_ID), 0)
        for row in range(start, min(found.length, start + _IDS_PER_LOOKUP)):
            if (members.find(found.get(row, ROW_ID)) >= 0) != long_filter.keeps:
                found.set(row, ROW_GROUP, _REJECTED)
            self._reader.work += WORK_OF_LIST

    def _end_hop(self) -> bool:
        """False if the hop is to be run again, since a group may have rows that it has not been given."""
        found, limit = self._step.found, self._level.limit if self._is_last else HIGHEST
        kept = self._scratch.groups() if self._is_last or self._long_filters else found
        for group in range(0 if kept is found else self._group_count):
            before = kept.length
            for row in range(found.start(group), found.start(group) + found.count(group)):
                if kept.length - before < limit and found.get(row, ROW_GROUP) != _REJECTED:
                    kept.add_row_of(found, row)
            is_cut = found.floor(group) != LOWEST or found.count(group) == self._wanted
            if self._is_last and is_cut and kept.length - before < limit:
                self._wanted *= 4
                return False
        self._reader.work += 2 * kept.length
        self._scratch.edges_left -= self._step.edges
        self._ids, self._is_each = kept, False
        return True

    def _end_level(self) -> None:
        level, scratch, rows = self._level, self._scratch, self._ids
        if self._is_each:  # It has no hop, so each row of its parent gives one of its own.
            rows = scratch.groups()
            for row in range(self._ids.length):
                rows.add(self._ids.get(row, ROW_ID), 0, 0, 0, row)
        self.rows.append(rows)
        if level.with_object:
            self.additions.append(scratch.step(OBJECT, OBJECTS, rows, 0))
        for space in level.counts:
            self.additions.append(scratch.step(COUNT, space, rows, 0))
        for index in range(len(level.edge_types)):
            step = scratch.step(EDGE, level.edge_types[index], rows, 0)
            step.to_id = level.edge_targets[index]
            self.additions.append(step)


def check_width(step: Step, count: int, verb: str, rest: str) -> None:
    if count > MAX_WALK_WIDTH:
        raise InvalidArgument(f"{step.describe()} would {verb} more than {MAX_WALK_WIDTH} {rest}")
