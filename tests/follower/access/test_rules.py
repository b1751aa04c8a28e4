"""Who may make which call, over real sockets."""

import pytest

from follower.access.rates import Bucket
from follower.access.tokens import Access
from follower.server.admission import MAX_UNAUTHENTICATED_MESSAGE
from tao.catalog.tokens import REVOKED
from tao.messages import peer
from tao.messages import public as m
from tao.model.errors import SetupError
from tao.net.addresses import is_loopback
from tao.wire.framing import TRANSPORTS
from tests.follower.access.examples import PEER, PUBLIC, WRITES, arguments, code_of
from tests.follower.access.ports import REACHED, guarded, holder_of, token
from tests.follower.server.serving import connect, on_both_loops, request

every_transport = pytest.mark.parametrize("transport", TRANSPORTS, ids=str)


async def denied(client, names=PUBLIC + PEER, assoc_type=1):
    """Each call is made twice, so that a refusal cannot change what comes after it."""
    refused = set()
    for name in names:
        codes = {code_of(await client.call(name, *arguments(name, assoc_type))) for _ in range(2)}
        assert codes in ({"DENIED"}, {REACHED}, {None}), (name, codes)
        refused |= {name} if "DENIED" in codes else set()
    return refused


@every_transport
@on_both_loops
async def test_every_call_is_refused_without_a_good_token(transport):
    async with guarded(Access([token("app")])) as listener:
        client = await connect(listener, transport)
        assert await denied(client) == {*PUBLIC, *PEER}
        assert listener.cache.entries.hits == 0
        assert (await client.call("authenticate", m.AuthenticateRequest("app"))).name == "app"
        assert await denied(client) == set(PEER)
        assert listener.cache.entries.hits > 0
        for wrong in ("", "App", token("app").digest):
            assert code_of(await client.call("authenticate", m.AuthenticateRequest(wrong))) == "DENIED"
            assert await denied(client) == {*PUBLIC, *PEER}


@every_transport
@on_both_loops
async def test_a_read_only_token_is_refused_exactly_the_writes(transport):
    async with guarded(Access([token("app", read_only=True)])) as listener:
        assert await denied(await holder_of("app", listener, transport)) == WRITES | set(PEER)


@every_transport
@on_both_loops
async def test_a_token_keeps_to_its_types_on_hits_too(transport):
    # The others' encodings start or end as 2's does.
    types = frozenset({1, 2 + 64, 2 + 256, 2 << 24, -2, -(2**31)})
    async with guarded(Access([token("app", types=types)])) as listener:
        client = await holder_of("app", listener, transport)
        assert await denied(client, PUBLIC, 2) == set(PUBLIC) - {"getClusterMap", "getNodeStats", "getTop"}
        client.writer.write(request(transport, "listAssoc", 2, 1, 0, 5) * 3)
        assert [code_of((await client.receive())[1]) for _ in range(3)] == ["DENIED"] * 3
        assert listener.cache.entries.hits == 0
        about_edges = [name for name in PUBLIC if arguments(name, 1) != arguments(name, 2)]
        assert await denied(client, about_edges, 1) == {"scanObjects", "findObject"}
        assert await client.call("listAssoc", 1, 1, 0, 5) == [7]


@on_both_loops
async def test_one_forbidden_part_refuses_a_whole_batch():
    put = m.EdgeWrite(m.EdgeAction.PUT, 1, 1, 1)
    queries = {
        "count": [m.CountQuery(2, 1)],
        "lookup": [m.LookupQuery(2, 1, [1])],
        "page": [m.PageQuery(2, 1, 5)],
        "graph_object": [m.ObjectQuery(1)],
        "intersect": [m.IntersectQuery(1, 1, 2, 1, 5), m.IntersectQuery(2, 1, 1, 1, 5)],
        "combine": [
            m.CombineQuery(*([m.ListId(2 if group == forbidden else 1, 1)] for group in range(3)), 5)
            for forbidden in range(3)
        ],
    }
    # Walks are checked as they are planned, which takes a whole node: see tests/namespaces/test_walks.py.
    assert {*queries, "walk", "path"} == set(m.Query.__struct_fields__)
    async with guarded(Access([token("app", types=frozenset({1}))])) as listener:
        client = await holder_of("app", listener)
        allowed = m.Query(intersect=m.IntersectQuery(1, 1, 1, 2, 5))
        assert code_of(await client.call("readBatch", m.ReadRequest([allowed]))) == REACHED
        for kind, examples in queries.items():
            for query in examples:
                batch = m.ReadRequest([allowed, m.Query(**{kind: query})])
                assert code_of(await client.call("readBatch", batch)) == "DENIED"
        for batch in (
            m.WriteRequest([put, m.EdgeWrite(m.EdgeAction.REMOVE, 2, 1, 1)]),
            m.WriteRequest([put, m.EdgeWrite(m.EdgeAction.CHANGE_TYPE, 1, 1, 1, new_type=2)]),
            m.WriteRequest([put], [m.ObjectWrite(m.ObjectAction.PUT, 1, 1)]),
        ):
            assert code_of(await client.call("writeBatch", batch)) == "DENIED"


@every_transport
@on_both_loops
async def test_the_first_token_and_a_revocation_reach_open_connections(transport):
    access, app, other = Access(), token("app"), token("other")
    async with guarded(access) as listener:
        anonymous, node = await connect(listener, transport), await connect(listener, transport)
        await node.call("peerHello", peer.Hello(""))
        assert await denied(anonymous) == set(PEER)
        access.update([app, other])
        assert await denied(anonymous, ["listAssoc", *PUBLIC]) == set(PUBLIC)

        client, bystander = await holder_of("app", listener, transport), await holder_of("other", listener)
        assert not await denied(client, ["listAssoc"])
        access.update([app._replace(digest=REVOKED), other])
        assert await denied(client, ["listAssoc", *PUBLIC]) == set(PUBLIC)
        assert not await denied(bystander, PUBLIC)

        access.update([])  # As after a restore from an old backup.
        assert await denied(anonymous, PUBLIC) == await denied(bystander, PUBLIC) == set(PUBLIC)
        assert not await denied(node)


@on_both_loops
async def test_a_stranger_cannot_make_the_node_hold_a_large_message():
    data = bytes(2 * MAX_UNAUTHENTICATED_MESSAGE)
    async with guarded(Access([token("app")])) as listener:
        stranger, client = await connect(listener), await holder_of("app", listener)
        assert code_of(await stranger.call("addAssoc", 1, 1, 1, data)) == "DENIED"
        assert await stranger.receive() is None
        assert code_of(await client.call("addAssoc", 1, 1, 1, data)) == REACHED


def test_when_a_token_is_required():
    revoked = [token("app")._replace(digest=REVOKED)]
    assert not Access().required
    assert Access(revoked).required and Access(revoked, exposed=True).required
    assert not Access([token("app")], exposed=True, allow_anonymous=True).required
    assert not Access(exposed=True, allow_anonymous=True).required
    with pytest.raises(SetupError, match="--allow-anonymous"):
        Access(exposed=True)


def test_which_hosts_are_loopback():
    assert all(map(is_loopback, ["127.0.0.1", "127.9.9.9", "::1", "localhost"]))
    assert not any(map(is_loopback, ["0.0.0.0", "::", "0", "192.0.2.1", "a..b"]))


def still_clock():
    return 0.0


@every_transport
@on_both_loops
async def test_a_token_over_its_rate_does_not_use_up_the_nodes(transport):
    tokens = [token("greedy", rate_per_s=5), token("modest")]
    access = Access(tokens, rate_per_s=20, clock=still_clock)
    async with guarded(access) as listener:
        greedy = [await holder_of("greedy", listener, transport) for _ in range(2)]
        answers = [await client.call("listAssoc", 1, 1, 0, 5) for client in greedy * 20]
        assert (
            answers == [[7]] * 5 + ["OVERLOADED: token greedy is over its rate of 5 operations a second"] * 35
        )
        access.update([*tokens, token("new")])
        assert code_of(await greedy[0].call("listAssoc", 1, 1, 0, 5)) == "OVERLOADED"
        assert code_of(await greedy[0].call("getClusterMap", m.ClusterMapRequest())) == REACHED

        modest, node = await holder_of("modest", listener, transport), await connect(listener)
        assert len(await modest.call("multiGetCount", 1, [1] * 4)) == 4
        for name, batch in (
            ("readBatch", m.ReadRequest([m.Query(count=m.CountQuery(1, 2))] * 4)),
            ("writeBatch", m.WriteRequest([m.EdgeWrite(m.EdgeAction.PUT, 1, 1, 1)] * 4)),
        ):
            assert code_of(await modest.call(name, batch)) == REACHED
        answers = [await modest.call("getAssocCount", 1, 1) for _ in range(4)]
        assert answers == [1, 1, 1, "OVERLOADED: this node is over its rate of 20 operations a second"]
        await node.call("peerHello", peer.Hello(""))
        assert not await denied(node)


@pytest.mark.parametrize("from_id", [1, 2], ids=["hits", "misses"])
@on_both_loops
async def test_a_large_or_refused_call_takes_no_more_of_the_nodes_rate_than_its_token_has(from_id):
    tokens = [token("slow", rate_per_s=10), token("narrow", types=frozenset({2})), token("other")]
    access = Access(tokens, rate_per_s=30, clock=still_clock)
    async with guarded(access) as listener:
        slow, narrow, other = [await holder_of(each.name, listener) for each in tokens]
        put = m.EdgeWrite(m.EdgeAction.PUT, 1, 1, 1)
        assert code_of(await narrow.call("multiGetCount", 1, [1] * 1000)) == "DENIED"
        assert code_of(await narrow.call("writeBatch", m.WriteRequest([put] * 1000))) == "DENIED"
        assert code_of(await other.call("multiGetCount", 1, [1] * 10_001)) == "INVALID_ARGUMENT"
        assert code_of(await other.call("writeBatch", m.WriteRequest([put] * 10_001))) == "INVALID_ARGUMENT"
        assert code_of(await slow.call("multiGetCount", 1, [from_id] * 1000)) in (None, REACHED)
        assert code_of(await slow.call("getAssocCount", 1, 1)) == "OVERLOADED"
        answers = [code_of(await other.call("getAssocCount", 1, 1)) for _ in range(21)]
        assert answers == [None] * 20 + ["OVERLOADED"]


def test_a_bucket_saves_one_second_and_pays_off_a_large_batch():
    now = 0.0
    bucket = Bucket("test", 10, lambda: now)
    now = 100.0
    assert bucket.has_room() and bucket.left == 10
    bucket.left -= 30
    now = 102.0
    assert not bucket.has_room()
    now = 102.125
    assert bucket.has_room()
