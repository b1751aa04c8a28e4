"""The description of a walk. Each step gives a new one, so a walk can be kept, shared and built upon.

Only the order of the steps is checked here. The codec names any wrong value, and the node any limit.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from tao.messages.json_forms import from_text
from tao.messages.public import EdgeTo, Hop, ListId, NestedWalk, WalkQuery, WalkSteps
from tao.model.errors import InvalidArgument
from tao.model.limits import MAX_HOPS


class _Hop(NamedTuple):
    assoc_type: int
    limit: int | None
    high: int | None
    low: int | None
    only_in: tuple[tuple[int, int], ...] = ()
    not_in: tuple[tuple[int, int], ...] = ()
    without: tuple[int, ...] = ()

    def to_wire(self) -> Hop:
        only_in, not_in = ([ListId(*each) for each in lists] or None for lists in (self.only_in, self.not_in))
        return Hop(*self[:4], only_in, not_in, list(self.without) or None)


@dataclass(frozen=True, slots=True, repr=False)
class Walk:
    """Start one with `walk` or `each`. Then come hops and their filters, one order, and `with_` steps."""

    _ids: tuple[int, ...] | None  # None: it starts from each row of another walk.
    _hops: tuple[_Hop, ...] = ()
    _newest: int | None = None
    _most_paths: int | None = None
    _with_object: bool = False
    _counts: tuple[int, ...] = ()
    _edges_to: tuple[tuple[int, int], ...] = ()
    _nested: tuple[tuple[str, "Walk"], ...] = ()

    def out(
        self, assoc_type: int, limit: int | None = None, high: int | None = None, low: int | None = None
    ) -> "Walk":
        """Follows each id's visible edges with low <= time <= high, or the newest `limit` of those."""
        self._check_not_ended("out")
        if len(self._hops) == MAX_HOPS:
            raise InvalidArgument(f"a walk has at most {MAX_HOPS} hops")
        return replace(self, _hops=(*self._hops, _Hop(assoc_type, limit, high, low)))

    def only_in(self, assoc_type: int, from_id: int) -> "Walk":
        """Of the ids that the last hop reaches, keeps those that this list has."""
        hop = self._last_hop("only_in")
        return self._with_last_hop(hop._replace(only_in=(*hop.only_in, (assoc_type, from_id))))

    def not_in(self, assoc_type: int, from_id: int) -> "Walk":
        """Of the ids that the last hop reaches, drops those that this list has."""
        hop = self._last_hop("not_in")
        return self._with_last_hop(hop._replace(not_in=(*hop.not_in, (assoc_type, from_id))))

    def without(self, *ids: int) -> "Walk":
        """Of the ids that the last hop reaches, drops these."""
        hop = self._last_hop("without")
        return self._with_last_hop(hop._replace(without=hop.without + ids))

    def newest(self, limit: int) -> "Walk":
        """Each id once, by the latest edge of the last hop that reaches it; ties by higher id."""
        self._last_hop("newest")
        return replace(self, _newest=_given("newest", limit))

    def most_paths(self, limit: int) -> "Walk":
        """Each id once, by how many edges of the last hop reach it; ties by lower id."""
        self._last_hop("most_paths")
        return replace(self, _most_paths=_given("most_paths", limit))

    def with_object(self) -> "Walk":
        """Gives each row its `object`, or None."""
        self._check_ended("with_object")
        return replace(self, _with_object=True)

    def with_count(self, assoc_type: int) -> "Walk":
        """Gives each row `counts[assoc_type]`: the length of that list from its id."""
        self._check_ended("with_count")
        return self if assoc_type in self._counts else replace(self, _counts=(*self._counts, assoc_type))

    def with_edge_to(self, assoc_type: int, to_id: int) -> "Walk":
        """Gives each row `edges_to[assoc_type]`: whether its id has such a visible edge to `to_id`."""
        self._check_ended("with_edge_to")
        if assoc_type in [each for each, _ in self._edges_to]:
            raise InvalidArgument(f"with_edge_to has type {assoc_type} twice, and edges_to has room for one")
        return replace(self, _edges_to=(*self._edges_to, (assoc_type, to_id)))

    def with_rows(self, name: str, nested: "Walk") -> "Walk":
        """Gives each row `rows[name]`: those of a walk from its id. Start that walk with `each()`."""
        self._check_ended("with_rows")
        if not isinstance(nested, Walk) or nested._ids is not None:
            raise InvalidArgument("with_rows takes a walk that starts with each()")
        nested._check_ended("with_rows")
        if name in [each for each, _ in self._nested]:
            raise InvalidArgument(f"with_rows has the name {name!r} twice")
        return replace(self, _nested=(*self._nested, (name, nested)))

    def as_query(self, cursor: bytes | str | None = None, *, explain: bool = False) -> WalkQuery:
        """As the IDL has it. `read_batch` takes this, or the walk itself."""
        if self._ids is None:
            raise InvalidArgument("each() is only for with_rows: start a query with walk(id)")
        self._check_ended("a query")
        nested: list[NestedWalk] = []
        self._add_nested(nested, None)
        return WalkQuery(list(self._ids), self._steps(), nested or None, from_text(cursor), explain or None)

    def __repr__(self) -> str:
        calls = ["each()" if self._ids is None else _call("walk", *self._ids)]
        for hop in self._hops:
            bounds = [
                f"{name}={value!r}" for name, value in list(hop._asdict().items())[1:4] if value is not None
            ]
            calls.append(f"out({', '.join([repr(hop.assoc_type), *bounds])})")
            calls += [_call("only_in", *each) for each in hop.only_in]
            calls += [_call("not_in", *each) for each in hop.not_in]
            calls += [_call("without", *hop.without)] * bool(hop.without)
        calls += [_call("newest", self._newest)] * (self._newest is not None)
        calls += [_call("most_paths", self._most_paths)] * (self._most_paths is not None)
        calls += ["with_object()"] * self._with_object + [_call("with_count", each) for each in self._counts]
        calls += [_call("with_edge_to", *each) for each in self._edges_to]
        return ".".join(calls + [_call("with_rows", *each) for each in self._nested])

    def _steps(self) -> WalkSteps:
        return WalkSteps(
            [hop.to_wire() for hop in self._hops],
            self._newest,
            self._most_paths,
            self._with_object or None,
            list(self._counts) or None,
            [EdgeTo(*each) for each in self._edges_to] or None,
        )

    def _add_nested(self, flat: list[NestedWalk], own_place: int | None) -> None:
        for name, nested in self._nested:
            flat.append(NestedWalk(name, nested._steps(), own_place))
            nested._add_nested(flat, len(flat) - 1)

    def _has_order(self) -> bool:
        return self._newest is not None or self._most_paths is not None

    def _check_not_ended(self, step: str) -> None:
        if self._has_order() or self._with_object or self._counts or self._edges_to or self._nested:
            raise InvalidArgument(
                f"{step} cannot follow newest, most_paths or a with_ step: to go on from rows, use with_rows"
            )

    def _check_ended(self, user: str) -> None:
        if self._hops and not self._has_order():
            raise InvalidArgument(f"{user} needs rows: end the hops with newest(n) or most_paths(n)")

    def _last_hop(self, step: str) -> _Hop:
        self._check_not_ended(step)
        if not self._hops:
            raise InvalidArgument(f"{step} must come after a hop, such as out(1)")
        return self._hops[-1]

    def _with_last_hop(self, hop: _Hop) -> "Walk":
        return replace(self, _hops=(*self._hops[:-1], hop))


def walk(*ids: int) -> Walk:
    """A walk that starts at these ids. `query` runs it."""
    return Walk(ids)


def each() -> Walk:
    """A walk that starts at the id of each row of another, for `with_rows`."""
    return Walk(None)


def _given(step: str, limit: int | None) -> int:
    if limit is None:
        raise InvalidArgument(f"{step} takes a number of rows, not None")
    return limit


def _call(name: str, *arguments: object) -> str:
    return f"{name}({', '.join(map(repr, arguments))})"
