"""A caller's own request id gives every later call the first result."""

import asyncio

import pytest

from tao import EdgeAction, EdgeWrite, InvalidArgument, ObjectAction, ObjectWrite, to_values
from tao.messages.public import AuthenticateRequest, ClearRequest, PopRequest, PurgeRequest, WriteRequest
from tao.model.resending import MAX_REQUEST_ID_BYTES
from tests.follower.access.examples import code_of
from tests.follower.server.serving import pipelined
from tests.support.commands import Commands

INCREMENT = ObjectWrite(ObjectAction.INCREMENT, 7, fields=to_values({"n": 1}))
NEW_OBJECT = ObjectWrite(ObjectAction.ADD, None, 1)


def put(to_id, assoc_type=1, **options):
    return EdgeWrite(EdgeAction.PUT, assoc_type, 7, to_id, **options)


async def add_object(node, request_id="job"):
    return (await node.client.write_batch([], [NEW_OBJECT], request_id=request_id)).objects[0].id


async def test_any_node_gives_the_first_result_even_once_the_log_has_lost_it(lab):
    leader, follower = await lab.nodes(2)
    await leader.client.write_batch([], [ObjectWrite(ObjectAction.PUT, 7, 1)])

    async def results(node):
        edges = [put(1, if_version=0), put(2, if_version=99)]
        reply = await node.client.write_batch(edges, [INCREMENT, NEW_OBJECT], request_id="job")
        return reply.edges + reply.objects

    first, *racing = await asyncio.gather(*(results(node) for node in (leader, follower) * 3))
    assert racing == [first] * 5 and [each.applied for each in first] == [True, False, True, True]
    assert (await leader.client.get_object(7, strong=True)).fields == {"n": 1}
    await leader.client.delete_assoc(1, 7, 1)
    rows = lab.graph_rows()
    lab.rows("DELETE FROM tao_write_log")
    await lab.fail_over(leader, follower)
    assert await results(follower) == first and lab.graph_rows() == rows


async def test_an_id_is_refused_for_other_writes_but_not_for_fields_in_another_order(lab):
    client = (await lab.node()).client

    def write(fields, edges=(), **options):
        added = ObjectWrite(ObjectAction.ADD, None, 1, to_values(fields))
        return client.write_batch(edges, [added], request_id="job", **options)

    first = await write({"a": 1, "b": 2})
    rows = lab.graph_rows()
    assert (await write({"b": 2, "a": 1})).objects == first.objects
    for other in (
        lambda: write({"a": 2, "b": 1}),
        lambda: write({"a": 1, "b": 2}, [put(1)]),
        lambda: write({"a": 1, "b": 2}, atomic=True),
        lambda: client.pop_assocs(1, 7, request_id="job"),
        lambda: client.purge(first.objects[0].id, request_id="job"),
    ):
        with pytest.raises(InvalidArgument, match="used for other writes"):
            await other()
    assert lab.graph_rows() == rows


async def test_each_namespace_has_its_own_ids(lab):
    admin, tokens = Commands("--db", lab.url), {}
    for name, types in (("red", "100-199"), ("blue", "200-299")):
        await asyncio.to_thread(admin, f"namespace set {name} --types {types}")
    for token, name in (("red", "red"), ("also-red", "red"), ("blue", "blue")):
        tokens[token] = await asyncio.to_thread(admin, f"token create {token} --namespace {name}")
    node = await lab.node(allow_anonymous=True)

    async def codes(token, assoc_type):
        calls = [
            ("authenticate", AuthenticateRequest(tokens[token])),
            ("writeBatch", WriteRequest([put(1, assoc_type)], request_id=b"write")),
            ("clearAssocs", ClearRequest(assoc_type, 8, request_id=b"clear")),
        ]
        return set(map(code_of, (await pipelined(node, calls))[1:]))

    assert await codes("red", 100) == await codes("blue", 200) == await codes("also-red", 100) == {None}
    assert await codes("also-red", 101) == {"INVALID_ARGUMENT"}


@pytest.mark.parametrize("assoc_type", [1, 2, 3], ids=["plain", "primary", "inverse"])
async def test_a_pop_gives_the_same_edges_again(lab, assoc_type):
    await asyncio.to_thread(Commands("--db", lab.url), "type set 2 --inverse 3")
    leader, follower = await lab.nodes(2)
    assert await leader.client.pop_assocs(assoc_type, 7, request_id="early") == []
    await leader.client.write_batch(
        [put(to_id, assoc_type, data=b"x" * 300, time=to_id) for to_id in range(5)]
    )
    first = await leader.client.pop_assocs(assoc_type, 7, 2, request_id="job")
    assert [(edge.to_id, edge.data) for edge in first] == [(0, b"x" * 300), (1, b"x" * 300)]
    lab.rows("DELETE FROM tao_write_log")
    await lab.fail_over(leader, follower)
    assert await follower.client.pop_assocs(assoc_type, 7, 2, request_id="job") == first
    assert await follower.client.pop_assocs(assoc_type, 7, request_id="early") == []
    assert await follower.client.list_assoc(assoc_type, 7, 0, 9) == [4, 3, 2]


@pytest.mark.parametrize(("method", "named"), [("clear_assocs", (1, 7)), ("purge", (7,))])
async def test_a_removal_that_has_ended_gives_its_total_and_spares_later_edges(lab, method, named):
    leader, follower = await lab.nodes(2)
    await leader.client.write_batch(map(put, range(5)))
    assert await getattr(leader.client, method)(*named, request_id="job") == 5
    await leader.client.write_batch([put(9)])
    assert await getattr(follower.client, method)(*named, request_id="job") == 5
    assert await follower.client.list_assoc(1, 7, 0, 9, strong=True) == [9]


async def test_the_total_of_a_clear_counts_all_of_its_steps(lab):
    node = await lab.node()
    await node.client.write_batch(map(put, range(5)))
    steps = [
        ClearRequest(1, 7, 2, b"job"),
        ClearRequest(1, 7, None, b"job", 2),
        ClearRequest(1, 7, 2, b"job"),
    ]
    replies = await pipelined(node, [("clearAssocs", step) for step in steps])
    assert [(each.removed, each.done, each.total) for each in replies] == [
        (2, False, None),
        (3, True, 5),
        (0, True, 5),
    ]


async def test_an_id_that_has_expired_is_new_again(lab):
    node = await lab.node(request_id_ttl_s=100)
    first = await add_object(node)
    lab.rows("UPDATE tao_request SET expires_ms = expires_ms - 50000")
    assert await add_object(node) == first
    lab.rows("UPDATE tao_request SET expires_ms = expires_ms - 50000")
    second = await add_object(node)
    assert first != second == await add_object(node)


async def test_an_invalid_call_leaves_its_id_free(lab):
    node = await lab.node()
    bad = EdgeWrite(EdgeAction.SET_DATA, 1, 7, 1)
    single, *others = await pipelined(
        node,
        [
            ("writeBatch", WriteRequest([bad], request_id=b"job")),
            ("writeAtomic", WriteRequest([put(1), bad], request_id=b"job")),
            ("popAssocs", PopRequest(1, 7, -1, request_id=b"job")),
            ("clearAssocs", ClearRequest(1, 7, 0, b"job")),
        ],
    )
    assert single.edges[0].error and set(map(code_of, others)) == {"INVALID_ARGUMENT"}
    assert await add_object(node)


async def test_an_id_must_have_1_to_64_bytes(lab):
    node = await lab.node()
    for length in (0, 1, MAX_REQUEST_ID_BYTES, MAX_REQUEST_ID_BYTES + 1):
        calls = [
            ("writeBatch", WriteRequest([put(1)], request_id=b"w" * length)),
            ("writeAtomic", WriteRequest([put(1)], request_id=b"a" * length)),
            ("popAssocs", PopRequest(1, 7, request_id=b"p" * length)),
            ("clearAssocs", ClearRequest(1, 7, request_id=b"c" * length)),
            ("purge", PurgeRequest(7, request_id=b"u" * length)),
        ]
        expected = None if 1 <= length <= 64 else "INVALID_ARGUMENT"
        assert [code_of(reply) for reply in await pipelined(node, calls)] == [expected] * 5
