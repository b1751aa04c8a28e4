"""Walks and paths, sound and damaged, on a cache whose misses are answered at once."""

import asyncio

import tao
from follower.access.grants import Grant
from follower.questions.arguments import ReadArguments
from follower.questions.loading.read_calls import READ_BATCH
from follower.reads.misses import Reads
from follower.walks.calls import Walks
from tao.cache.bounds import Bounds
from tao.cache.fill import Filled
from tao.cache.store import Cache
from tao.catalog.tokens import TokenRecord
from tao.concurrency.promises import Promise, resolved
from tao.messages.peer import Event
from tao.messages.public import METHODS, PathQuery, Query, ReadRequest
from tao.model.errors import InvalidArgument
from tao.model.limits import Limits
from tao.wire.codec.parser import Parser, plan_of
from tao.wire.codec.protocols import BINARY, COMPACT, UNLIMITED, Malformed
from tao.wire.codec.writer import Writer
from tests.model.walks import random_walk
from tests.native.scenarios.damage import damaged
from tests.native.scenarios.graph import Graph

_GRANT = Grant(TokenRecord("any", ""))
_METHOD = METHODS["readBatch"]


def run(rng):
    return asyncio.run(_outcomes(rng))


async def _outcomes(rng):
    graph, outcomes = Graph(rng, is_linked=True), []
    node = _Node(rng, graph)
    for _ in range(10):
        codec = rng.choice([BINARY, COMPACT])
        walk = random_walk(rng, graph.types, graph.ids, graph.times).built_on(
            tao.walk(*rng.choices(graph.ids, k=2))
        )
        path = Query(path=PathQuery(rng.choice(graph.types), rng.choice(graph.ids), rng.choice(graph.to_ids)))
        cursor = None
        for _ in range(2):
            sound = codec.encode(_METHOD.args(ReadRequest([Query(walk=walk.as_query(cursor)), path])))
            outcomes += [await node.answer(message, codec) for message in (damaged(rng, sound), sound)]
            cursor = outcomes[-1][1][0].cursor if outcomes[-1][0] == "answered" else None
            node.cache.apply(Event([graph.change()]))
    return outcomes


class _Node:
    """It is its own `Fills`."""

    def __init__(self, rng, graph):
        self._graph = graph
        self._limits = Limits(max_walk_edges=rng.choice([10**6, 10**6, 20]))
        # Nothing is evicted, since the builds reckon sizes differently.
        self.cache = Cache(2**22, rng.choice([Bounds(), Bounds(2, 8, 4, 600)]), clock=lambda: 0.0)
        self._walks = Walks(Reads(self.cache, self, 1, lambda: True, dict), self._limits, 2**30)

    def start(self, fetch):
        snapshot = self._graph.snapshot(fetch)
        return resolved(
            Filled(self.cache.finish_fill(self.cache.begin_fill(fetch), snapshot), fetch, snapshot, True)
        )

    def all_end_by(self, _deadline):
        return True

    async def answer(self, message, codec):
        read, out = (
            ReadArguments(Parser(32, UNLIMITED), self._limits, self.cache, 1),
            Writer(codec is COMPACT),
        )
        read.parser.reader.open(bytearray(message), 0, len(message), codec is COMPACT)
        try:
            read.open(READ_BATCH, read.parser.parse(plan_of(_METHOD.args)), _GRANT)
            if not read.walk_count == read.count > 0:
                return ("no walk",)
            call = self._walks.start(read, out, 2**24, float("inf"))
            while (waiting := call.advance()) is not None:
                if not isinstance(waiting, Promise):
                    await waiting
            results = codec.decode(_METHOD.result, out.to_bytes()).success.results
        except (
            Malformed,
            InvalidArgument,
        ) as error:  # Stored text is passed on unchecked, and may be damaged too.
            return "refused", str(error)
        except ValueError as error:
            assert self._graph.has_damage and "stored fields" in str(error), error
            return ("damaged object",)
        for result in results:
            result.costs = None  # They have times.
        return "answered", results
