"""Seeded walks give what the plain model gives: every row, tie and cursor, whatever the caches hold."""

import asyncio
from contextlib import ExitStack
from random import Random

import pytest

import tao
from tao.messages import public as m
from tao.net.addresses import parse_address
from tao.wire.codec.protocols import COMPACT
from tao.wire.framing import Transport
from tests.follower.server.serving import RawClient
from tests.model.walks import HopSpec, WalkSpec, random_walk
from tests.walks.graphs import I64_MAX, I64_MIN, MirroredGraph, random_edges

OWN_IDS = list(range(77_000_000, 77_000_025))  # Other tests share a node, and have no objects among these.
IDS = [I64_MIN, I64_MAX, -1, 0, 1, *OWN_IDS]
# Few, so that most rows tie.
TIMES = [I64_MIN, I64_MAX, -1, *range(10), 2**40]


@pytest.fixture(params=["one shard", "a tiny cache", "three shards"])
def clients(request):
    """One for each node. The first writes."""
    if request.param == "three shards":
        nodes = request.getfixturevalue("three_shards").nodes
    else:
        nodes = [request.getfixturevalue("server" if request.param == "one shard" else "tiny_node")]
    with ExitStack() as stack:
        yield [stack.enter_context(tao.Client(node.address, discover=False)) for node in nodes]


@pytest.fixture
def mirror(clients):
    return MirroredGraph(clients[0])


def check_pages(client, mirror, spec, ids, most_pages, **options):
    """Returns the number of rows."""
    walk, cursor, rows = spec.built_on(tao.walk(*ids)), None, []
    for _ in range(most_pages):
        page = client.query(walk, cursor, **options)
        assert page.items == mirror.model.page(spec, ids, rows[-1] if rows else None), walk
        rows, cursor = rows + page.items, page.cursor
        is_full = spec.hops and spec.order == "newest" and len(page.items) == spec.limit > 0
        assert (cursor is not None) == bool(is_full), walk
        if cursor is None:
            break
    return len(rows)


def test_random_walks(clients, mirror, assoc_type):
    rng, types, rows = Random(1), [assoc_type, assoc_type + 1, assoc_type + 2], 0
    edges = random_edges(rng, types, IDS, TIMES, [0, 1, 3, 5, 12, 28])
    mirror.put(edges)
    mirror.add_objects(OWN_IDS[::2], assoc_type)
    for id_ in IDS:
        mirror.objects[id_] = clients[0].get_object(id_)
    for number in range(250):
        if number % 20 == 19:
            mirror.take_away(rng.sample(edges, 10), rng.choice([tao.EdgeAction.REMOVE, tao.EdgeAction.HIDE]))
            mirror.put([(*edge[:3], rng.choice(TIMES)) for edge in rng.sample(edges, 10)])
        spec, ids = random_walk(rng, types, IDS, TIMES), rng.choices(IDS, k=rng.choice([1, 1, 1, 2, 20]))
        options = {"strong": True} if rng.random() < 0.1 else {"ticket": clients[0].ticket()}
        rows += check_pages(rng.choice(clients), mirror, spec, ids, 3, **options)
    assert rows > 500


def test_paging_under_writes_neither_skips_nor_repeats_a_row_that_did_not_change(clients, mirror, assoc_type):
    rng, follows, posted, users = Random(2), assoc_type, assoc_type + 1, list(range(1, 25))

    def some_posts(count):
        """Several users share most posts, so an id has edges on both sides of a cursor."""
        return [(posted, rng.choice(users), rng.randrange(100, 220), rng.randrange(40)) for _ in range(count)]

    mirror.put([(follows, 0, user, 0) for user in users] + (posts := some_posts(250)))
    spec = WalkSpec([HopSpec(follows), HopSpec(posted)], limit=7)
    walk, cursor, seen, changed = spec.built_on(tao.walk(0)), None, [], set()
    before = mirror.model.all_rows(spec, [0])
    while not seen or cursor is not None:
        page = rng.choice(clients).query(walk, cursor, ticket=clients[0].ticket())
        assert page.items == mirror.model.page(spec, [0], seen[-1] if seen else None)
        seen, cursor = seen + page.items, page.cursor
        added, removed = some_posts(3), rng.sample(posts, 2)
        mirror.put(added)
        mirror.take_away(removed)
        changed |= {edge[2] for edge in added + removed}
    unchanged = [row for row in before if row.id not in changed]
    assert [row for row in seen if row.id not in changed] == unchanged and len(unchanged) > 30


def test_shortest_paths(clients, mirror, assoc_type):
    rng, ids, lengths = Random(3), list(range(-5, 60)), set()
    mirror.put(random_edges(rng, [assoc_type], ids, TIMES, [0, 1, 2, 2, 3, 3]))
    for _ in range(60):
        arguments = assoc_type, rng.choice(ids), rng.choice(ids), rng.choice([0, 1, 2, 6, 6, 32])
        path = rng.choice(clients).shortest_path(*arguments, ticket=clients[0].ticket())
        mirror.model.check_path(path, *arguments)
        lengths.add(len(path or ()))
    assert len(lengths) > 5


def test_a_batch_of_walks_and_other_queries_in_the_compact_protocol(three_shards, assoc_type):
    rng, types = Random(4), [assoc_type, assoc_type + 1]
    mirror = MirroredGraph(three_shards.client())
    mirror.put(random_edges(rng, types, IDS, TIMES, [1, 5, 20]))
    mirror.add_objects(IDS, assoc_type)
    specs = [random_walk(rng, types, IDS, TIMES) for _ in range(len(IDS))]
    queries = []
    for spec, id_ in zip(specs, IDS, strict=True):
        queries += [m.Query(walk=spec.built_on(tao.walk(id_)).as_query(explain=True))]
        queries += [
            m.Query(count=m.CountQuery(assoc_type, id_)),
            m.Query(path=m.PathQuery(assoc_type, 1, id_)),
        ]

    async def call():
        client = RawClient(
            *await asyncio.open_connection(*parse_address(three_shards.nodes[1].address)),
            Transport(COMPACT, True),
        )
        reply = await client.call("readBatch", m.ReadRequest(queries, want_sequences=True))
        client.writer.close()
        return reply.results

    results = asyncio.run(call())
    for number, (spec, id_) in enumerate(zip(specs, IDS, strict=True)):
        walked, counted, path = results[3 * number : 3 * number + 3]
        assert tao.WalkRow.from_wire(walked) == mirror.model.page(spec, [id_])
        assert counted.count == len(mirror.edges_of(assoc_type, id_))
        mirror.model.check_path(path.to_ids or None, assoc_type, 1, id_, 6)
