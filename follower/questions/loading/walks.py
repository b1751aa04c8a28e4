"""Loads a walk or a path into a plan, and checks it against the limits and the caller's token.

The numbers that are passed to the parser are the IDL's field ids.
"""

from typing import Any

from follower.access.grants import Grant
from follower.questions.cursors import WALK_CURSOR, foreign_cursor
from tao.cache.format.constants import HIGHEST, LOWEST
from tao.model.errors import InvalidArgument
from tao.model.limits import (
    MAX_FILTER_LISTS,
    MAX_HOPS,
    MAX_NESTED_WALKS,
    MAX_PATH_HOPS,
    MAX_WALK_WIDTH,
    Limits,
)
from tao.native import memory
from tao.wire.codec.parser import Parser

_MAX_NAME_BYTES = 64
_MAX_ADDITIONS = 32
_MAX_DEPTH = 2**40  # Of a cursor. No walk gets that far, and sums with it cannot overflow.
_NOTHING: list[Any] = []  # Shared by all empty lists of a plan, and never changed.


class ListFilter:
    def __init__(self, space: int, id_: int, keeps: bool) -> None:
        self.space, self.id = space, id_
        self.keeps = keeps  # The ids that are in the list, and not those that are missing from it.


class HopPlan:
    space: int
    limit: int  # For each list.
    high: int
    low: int
    filters: list[ListFilter]
    without: list[int]


class LevelPlan:
    """The main walk, or a nested one."""

    name: str | None
    parent: int  # Its place among the levels, of which the main walk is the first.
    hops: list[HopPlan]
    by_paths: bool
    limit: int  # Of rows, for each row of the parent.
    most_rows: int  # For all rows of the parent together.
    with_object: bool
    counts: list[int]
    edge_types: list[int]
    edge_targets: list[int]


class WalkPlan:
    from_ids: list[int]
    levels: list[LevelPlan]
    explains: bool
    # From the cursor: how many rows the earlier pages had, and the last of them. 0 without a cursor.
    depth: int
    after_time: int
    after_id: int


class PathPlan:
    space: int
    from_id: int
    to_id: int
    max_hops: int
    explains: bool


class PlanLoader:
    """It raises InvalidArgument or Denied."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._max_limit, self._max_batch = limits.max_limit, limits.max_batch

    def begin_call(self) -> None:
        """A call's plans are all loaded at one go, so its walks share a limit on the ids that they name."""
        self._named_ids = 0

    def load(self, parser: Parser, query: int, grant: Grant) -> WalkPlan | PathPlan:
        self._parser, self._grant = parser, grant
        self._filters = self._dropped = self._lookups = 0
        return self._walk(parser.get(query, 7)) if parser.has(query, 7) else self._path(parser.get(query, 8))

    def _path(self, block: int) -> PathPlan:
        parser, plan = self._parser, PathPlan()
        plan.space = self._allow(parser.get(block, 1))
        plan.from_id, plan.to_id = parser.get(block, 2), parser.get(block, 3)
        plan.max_hops, plan.explains = parser.get_or(block, 4, 6), parser.get_or(block, 5, 0) != 0
        if not 0 <= plan.max_hops <= MAX_PATH_HOPS:
            raise InvalidArgument(f"maxHops must be from 0 to {MAX_PATH_HOPS}, and is {plan.max_hops}")
        return plan

    def _walk(self, block: int) -> WalkPlan:
        parser, plan = self._parser, WalkPlan()
        if self._count(block, 1) > self._max_batch:
            self._limits.check_batch("ids to start from", self._count(block, 1))
        plan.from_ids, plan.explains = self._numbers(block, 1), parser.get_or(block, 5, 0) != 0
        main = self._level(parser.get(block, 2), None, len(plan.from_ids), 1)
        plan.levels = [main]
        if self._count(block, 3) > MAX_NESTED_WALKS:
            raise _too_many(self._count(block, 3), "nested walks", MAX_NESTED_WALKS)
        for index in range(self._count(block, 3)):
            plan.levels.append(self._nested(parser.element(parser.get(block, 3), index), plan.levels))
        if self._filters > MAX_FILTER_LISTS:
            raise _too_many(self._filters, "lists in onlyIn and notIn", MAX_FILTER_LISTS)
        if self._lookups > MAX_WALK_WIDTH:
            raise _too_many(self._lookups, "objects, counts and edges to add to its rows", MAX_WALK_WIDTH)
        self._named_ids += len(plan.from_ids) + self._dropped
        if self._named_ids > MAX_WALK_WIDTH:
            raise InvalidArgument(
                f"the call's walks have over {MAX_WALK_WIDTH} ids in fromIds and withoutIds: send fewer walks"
            )
        plan.depth, plan.after_time, plan.after_id = 0, HIGHEST, HIGHEST
        if parser.has(block, 4):
            if main.by_paths or not main.hops:
                raise InvalidArgument("only a walk that ends in newest has a cursor")
            self._cursor(parser.get(block, 4), plan)
        return plan

    def _cursor(self, cursor: int, plan: WalkPlan) -> None:
        buffer, at = self._parser.reader.buffer, self._parser.string_at(cursor)
        if self._parser.string_size(cursor) != 25 or memory.byte(buffer, at) != WALK_CURSOR:
            raise foreign_cursor()
        plan.depth = memory.load(buffer, at + 1, 8)
        plan.after_time, plan.after_id = memory.load(buffer, at + 9, 8), memory.load(buffer, at + 17, 8)
        if not 0 < plan.depth < _MAX_DEPTH:
            raise foreign_cursor()

    def _nested(self, block: int, earlier: list[LevelPlan]) -> LevelPlan:
        parser = self._parser
        if not 0 < parser.string_size(parser.get(block, 1)) <= _MAX_NAME_BYTES:
            raise InvalidArgument(f"a nested walk's name must have 1 to {_MAX_NAME_BYTES} bytes")
        name, place = parser.to_text(parser.get(block, 1)), parser.get_or(block, 3, -1) + 1
        if parser.has(block, 3) and not 0 < place < len(earlier):
            raise InvalidArgument(f"the parent of nested walk {name!r} must be an earlier nested walk")
        for level in earlier:
            if level.parent == place and level.name == name:
                raise InvalidArgument(f"two nested walks of one parent are named {name!r}")
        parent = earlier[place]
        level = self._level(parser.get(block, 2), name, 1, parent.most_rows)
        level.parent = place
        return level

    def _level(self, block: int, name: str | None, starts: int, parent_rows: int) -> LevelPlan:
        parser, level, hops = self._parser, LevelPlan(), self._count(block, 1)
        if hops > MAX_HOPS:
            raise _too_many(hops, "hops", MAX_HOPS)
        if hops and parser.has(block, 2) == parser.has(block, 3):
            raise InvalidArgument("a walk with a hop must end in exactly one of newest and mostPaths")
        if not hops and (parser.has(block, 2) or parser.has(block, 3)):
            raise InvalidArgument("newest and mostPaths order the edges of a hop, and the walk has no hop")
        level.name, level.parent, level.hops, level.by_paths = name, -1, [], parser.has(block, 3)
        for index in range(hops):
            level.hops.append(self._hop(parser.element(parser.get(block, 1), index)))
        level.limit = parser.get_or(block, 3 if level.by_paths else 2, starts)
        level.most_rows = level.limit * parent_rows
        if not 0 <= level.limit <= self._max_limit:
            self._limits.check_page(0, level.limit)
        if level.most_rows > self._max_limit:
            raise InvalidArgument(
                f"nested walk {name!r} may give {level.most_rows} rows in all,"
                f" over max_limit ({self._max_limit})"
            )
        self._additions(block, level)
        return level

    def _additions(self, block: int, level: LevelPlan) -> None:
        parser = self._parser
        level.with_object = parser.get_or(block, 4, 0) != 0
        if level.with_object and self._grant.limits_types:
            self._grant.check_objects()
        additions = level.with_object + self._count(block, 5) + self._count(block, 6)
        if additions > _MAX_ADDITIONS:
            raise _too_many(additions, "objects, counts and edges to add to each row", _MAX_ADDITIONS)
        self._lookups += additions * level.most_rows
        level.counts, level.edge_types, level.edge_targets = self._numbers(block, 5), _NOTHING, _NOTHING
        if self._count(block, 6):
            level.edge_types, level.edge_targets = [], []
        for index in range(self._count(block, 6)):
            edge = parser.element(parser.get(block, 6), index)
            level.edge_types.append(parser.get(edge, 1))
            level.edge_targets.append(parser.get(edge, 2))
        self._check_types(level.counts, "withCounts")
        self._check_types(level.edge_types, "withEdgesTo")

    def _check_types(self, types: list[int], field: str) -> None:
        if len(types) > 1 and len(set(types)) < len(types):
            raise InvalidArgument(f"{field} names a type twice, and a row has room for each type once")
        for space in types:
            self._allow(space)

    def _hop(self, block: int) -> HopPlan:
        parser, hop = self._parser, HopPlan()
        hop.space, hop.limit = self._allow(parser.get(block, 1)), parser.get_or(block, 2, HIGHEST)
        if hop.limit < 0:
            self._limits.check_page(0, hop.limit)
        hop.high, hop.low = parser.get_or(block, 3, HIGHEST), parser.get_or(block, 4, LOWEST)
        self._dropped += self._count(block, 7)
        if self._dropped > self._max_batch:
            self._limits.check_batch("withoutIds", self._dropped)
        hop.without, hop.filters = self._numbers(block, 7), _NOTHING
        filters = self._count(block, 5) + self._count(block, 6)
        self._filters += filters
        if 0 < filters <= MAX_FILTER_LISTS:
            hop.filters = []
            for field_id in range(5, 7):
                for index in range(self._count(block, field_id)):
                    named = parser.element(parser.get(block, field_id), index)
                    space = self._allow(parser.get(named, 1))
                    hop.filters.append(ListFilter(space, parser.get(named, 2), field_id == 5))
        return hop

    def _count(self, block: int, field_id: int) -> int:
        parser = self._parser
        return parser.count(parser.get(block, field_id)) if parser.has(block, field_id) else 0

    def _numbers(self, block: int, field_id: int) -> list[int]:
        parser, count = self._parser, self._count(block, field_id)
        if not count:
            return _NOTHING
        return [parser.element(parser.get(block, field_id), index) for index in range(count)]

    def _allow(self, space: int) -> int:
        if self._grant.limits_types:
            self._grant.check_type(space)
        return space


def _too_many(count: int, what: str, limit: int) -> InvalidArgument:
    return InvalidArgument(f"the walk has {count} {what}, over the limit of {limit}")
