"""What a walk means, in the plainest Python, and seeded random walks to ask for."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise

import tao


@dataclass
class HopSpec:
    type: int
    limit: int | None = None
    high: int | None = None
    low: int | None = None
    only_in: list = field(default_factory=list)
    not_in: list = field(default_factory=list)
    without: list = field(default_factory=list)


@dataclass
class WalkSpec:
    hops: list
    order: str = "newest"
    limit: int = 0
    with_object: bool = False
    counts: list = field(default_factory=list)
    edges_to: dict = field(default_factory=dict)
    nested: dict = field(default_factory=dict)

    def built_on(self, walk):
        for hop in self.hops:
            walk = walk.out(hop.type, hop.limit, hop.high, hop.low)
            for key in hop.only_in:
                walk = walk.only_in(*key)
            for key in hop.not_in:
                walk = walk.not_in(*key)
            walk = walk.without(*hop.without)
        walk = getattr(walk, self.order)(self.limit) if self.hops else walk
        walk = walk.with_object() if self.with_object else walk
        for type_ in self.counts:
            walk = walk.with_count(type_)
        for edge in self.edges_to.items():
            walk = walk.with_edge_to(*edge)
        for name, spec in self.nested.items():
            walk = walk.with_rows(name, spec.built_on(tao.each()))
        return walk


class WalkModel:
    """`edges_of(type, id)` gives the visible (to_id, time) in list order, and `object_of(id)` an Object."""

    def __init__(self, edges_of, object_of):
        self._edges_of = edges_of
        self._object_of = object_of

    def page(self, spec, ids, after=None):
        """`after` is the last row of the page before."""
        rows = self.all_rows(spec, ids)
        if after is not None:
            rows = [row for row in rows if (row.time, row.id) < (after.time, after.id)]
        return [self._completed(spec, row) for row in (rows[: spec.limit] if spec.hops else rows)]

    def all_rows(self, spec, ids):
        reached = {id_: [] for id_ in ids}
        for hop in spec.hops:
            reached = self._hop(hop, reached)
        if not spec.hops:
            return [tao.WalkRow(id_) for id_ in reached]
        if spec.order == "newest":
            rows = [tao.WalkRow(id_, *max(edges)) for id_, edges in reached.items()]
            return sorted(rows, key=lambda row: (row.time, row.id), reverse=True)
        rows = [tao.WalkRow(id_, *max(edges), len(edges)) for id_, edges in reached.items()]
        return sorted(rows, key=lambda row: (-row.paths, row.id))

    def check_path(self, path, type_, from_id, to_id, max_hops):
        hops, frontier, seen = 0, {from_id}, {from_id}
        while to_id not in seen and frontier and hops < max_hops:
            hops, frontier = hops + 1, {each for id_ in frontier for each in self._ids(type_, id_)} - seen
            seen |= frontier
        if to_id not in seen:
            assert path is None
            return
        assert path is not None and (path[0], path[-1], len(path)) == (from_id, to_id, hops + 1), path
        assert all(later in self._ids(type_, earlier) for earlier, later in pairwise(path)), path

    def _ids(self, type_, id_):
        return {to_id for to_id, _ in self._edges_of(type_, id_)}

    def _hop(self, hop, ids):
        """The (time, via) of each edge to each id."""
        reached = defaultdict(list)
        for id_ in ids:
            edges = [
                (to_id, time)
                for to_id, time in self._edges_of(hop.type, id_)
                if (hop.high is None or time <= hop.high) and (hop.low is None or time >= hop.low)
            ]
            for to_id, time in edges[: hop.limit]:
                reached[to_id].append((time, id_))
        kept = set(reached).intersection(*(self._ids(*key) for key in hop.only_in))
        kept = kept.difference(hop.without, *(self._ids(*key) for key in hop.not_in))
        return {id_: reached[id_] for id_ in kept}

    def _completed(self, spec, row):
        row.object = self._object_of(row.id) if spec.with_object else None
        row.counts = {type_: len(self._ids(type_, row.id)) for type_ in spec.counts}
        row.edges_to = {type_: to_id in self._ids(type_, row.id) for type_, to_id in spec.edges_to.items()}
        row.rows = {name: self.page(nested, [row.id]) for name, nested in spec.nested.items()}
        return row


def random_walk(rng, types, ids, times, depth=0):
    def sometimes(chance, choices):
        return rng.choice(choices) if rng.random() < chance else None

    def lists(chance):
        return [(rng.choice(types), rng.choice(ids)) for _ in range(sometimes(chance, [1, 1, 2]) or 0)]

    hops = [
        HopSpec(
            rng.choice(types),
            sometimes(0.25, [0, 1, 1, 2, 3, 5, 9, 100]),
            sometimes(0.15, times),
            sometimes(0.15, times),
            lists(0.15 / (1 + depth)),
            lists(0.2 / (1 + depth)),
            rng.choices(ids, k=sometimes(0.2, [1, 3]) or 0),
        )
        for _ in range(rng.choice([0, 1, 1, 1, 2, 2, 2, 2, 3, 4][: 6 if depth else None]))
    ]
    names = ["a", "é"][: sometimes(0.3, [1, 1, 2]) or 0] if depth < 2 else []
    return WalkSpec(
        hops,
        rng.choice(["newest", "newest", "most_paths"]),
        rng.choice([0, 1, 1, 2, 2, 3, 3, 5, 8, 50][: 8 if depth else None]),
        rng.random() < 0.3,
        rng.sample(types, sometimes(0.3, [1, 2]) or 0),
        {type_: rng.choice(ids) for type_ in rng.sample(types, sometimes(0.3, [1, 2]) or 0)},
        {name: random_walk(rng, types, ids, times, depth + 1) for name in names},
    )
