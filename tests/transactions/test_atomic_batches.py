"""Atomic batches on two shards and two databases."""

import asyncio

import pytest

from tao import Client, Conflict, EdgeAction, EdgeWrite, InvalidArgument, ObjectAction, ObjectWrite
from tao.model.limits import MAX_TRANSACTION_BYTES, MAX_TRANSACTION_WRITES
from tao.model.slots import slot_of
from tests.support.layouts import ids_in_quarters
from tests.transactions.conftest import FOLLOWED_BY, FOLLOWS, FRIENDS, LIKES, POST
from tests.transactions.helping import counts, increment, likes, put, put_object, until_no_records

IDS = A, B, C, D = ids_in_quarters(1)


async def test_a_batch_is_applied_in_every_place_and_its_results_are_the_rows(two_by_two):
    grid = await two_by_two()
    assert await counts(grid.graph, IDS) == [0] * 4
    assert await grid.graph.get_objects(IDS) == [None] * 4
    objects = [put_object(id_, n=1) for id_ in IDS] + [
        increment(A),
        ObjectWrite(ObjectAction.ADD, None, POST),
    ]
    reply = await grid.graph.write_batch(likes(IDS), objects, atomic=True)
    edges = [await grid.graph.get_edge(LIKES, id_, 1) for id_ in IDS]
    assert [(each.id, each.version, True) for each in edges] == [
        (r.id, r.version, r.created) for r in reply.edges
    ]
    stored = await grid.graph.get_objects([result.id for result in reply.objects[1:]])
    assert [each.version for each in stored] == [result.version for result in reply.objects[1:]]
    assert stored[3].fields == {"n": 2} and reply.objects[4].fields["n"].integer == 2
    assert slot_of(stored[4].id) == slot_of(A)
    assert await counts(grid.followers[1].client, IDS, ticket=reply.ticket) == [1] * 4
    await until_no_records(grid)


@pytest.mark.parametrize("culprit", range(4))
async def test_a_failure_in_any_place_applies_nothing(two_by_two, culprit):
    grid, writes = await two_by_two(), likes(IDS)
    writes[culprit].if_exists = True
    with pytest.raises(Conflict, match=rf"edges\[{culprit}\]: there is no such edge") as raised:
        await grid.graph.write_batch(writes, [put_object(id_) for id_ in IDS], atomic=True)
    assert raised.value.write_index == culprit
    await until_no_records(grid)
    assert grid.rows("SELECT id FROM tao_edge") == grid.rows("SELECT id FROM tao_object") == []


async def test_inverses_are_part_of_the_whole_whichever_direction_is_named(two_by_two):
    grid = await two_by_two()
    large = bytes(range(256)) * 4
    writes = [put(FOLLOWS, A, D, data=large), put(FOLLOWED_BY, A, D), put(FRIENDS, B, C), put(FRIENDS, A, A)]
    reply = await grid.graph.write_batch(writes, atomic=True)
    for write, result in zip(writes, reply.edges, strict=True):
        edge = await grid.graph.get_edge(write.assoc_type, write.from_id, write.to_id)
        inverse_type = {FOLLOWS: FOLLOWED_BY, FOLLOWED_BY: FOLLOWS, FRIENDS: FRIENDS}[write.assoc_type]
        inverse = await grid.graph.get_edge(inverse_type, write.to_id, write.from_id)
        assert (edge.id, edge.version) == (result.id, result.version)
        assert (inverse.version, inverse.time, inverse.data) == (edge.version, edge.time, edge.data)
    changes = [
        EdgeWrite(EdgeAction.SET_RANK, FOLLOWS, A, D, rank=7),
        EdgeWrite(EdgeAction.REMOVE, FRIENDS, C, B),
    ]
    await grid.graph.write_batch(changes, atomic=True)
    inverse = await grid.graph.get_edge(FOLLOWED_BY, D, A)
    assert (inverse.rank, inverse.data) == (7, large)
    assert not await grid.graph.is_assoc(FRIENDS, B, C) and not await grid.graph.is_assoc(FRIENDS, C, B)
    assert grid.rows("SELECT * FROM tao_outbox") == []


async def test_checks_hold_edges_lists_and_objects_to_their_versions(two_by_two):
    graph = (await two_by_two()).graph
    edge, found = await graph.put_assoc(FOLLOWS, B, C), await graph.put_object(C, POST, {})
    await graph.add_assoc(LIKES, A, 5)
    stock = await graph.write_batch([EdgeWrite(EdgeAction.CHECK_LIST, LIKES, A, 0, if_version=0)])
    assert "the list is at version" in stock.edges[0].error.message
    edge_checks = [
        EdgeWrite(EdgeAction.CHECK_LIST, LIKES, A, 0, if_version=stock.edges[0].version),
        EdgeWrite(EdgeAction.CHECK, FOLLOWED_BY, C, B, if_version=edge.version),
        EdgeWrite(EdgeAction.CHECK, FOLLOWS, A, B, if_version=0),
    ]
    object_check = ObjectWrite(ObjectAction.CHECK, C, if_version=found.version)
    reply = await graph.write_batch([*edge_checks, put(LIKES, D, 1)], [object_check], atomic=True)
    assert [result.applied for result in reply.edges + reply.objects] == [False, False, False, True, False]
    await graph.add_assoc(LIKES, A, 6)
    await graph.hide_assoc(FOLLOWS, B, C)
    await graph.add_assoc(FOLLOWS, A, B)
    await graph.delete_object(C)
    for edges, objects in [([check], []) for check in edge_checks] + [([], [object_check])]:
        with pytest.raises(Conflict):
            await graph.write_batch([*edges, put(LIKES, D, 2)], objects, atomic=True)
    assert await counts(graph, [D], strong=True) == [1]


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (EdgeWrite(EdgeAction.CHECK, 1, 1, 1), "CHECK needs ifVersion or ifExists"),
        (EdgeWrite(EdgeAction.CHECK, 1, 1, 1, b"x", if_version=0), "CHECK takes no data"),
        (EdgeWrite(EdgeAction.CHECK_LIST, 1, 1, 0), "CHECK_LIST needs ifVersion"),
        (EdgeWrite(EdgeAction.RECOUNT, 1, 1, 0, if_exists=True), "RECOUNT takes no ifExists"),
        (EdgeWrite(EdgeAction.REMOVE, 1, 1, 1, time=5), "REMOVE takes no time without keepNewer"),
        (EdgeWrite(EdgeAction.REMOVE, 1, 1, 1, keep_newer=True), "keepNewer is only for"),
        (ObjectWrite(ObjectAction.CHECK, 1), "CHECK needs ifVersion or ifExists"),
        (ObjectWrite(ObjectAction.CHECK, if_exists=True), "CHECK needs an id"),
        (ObjectWrite(ObjectAction.ADD, None, 1, if_exists=True), "ADD takes no ifExists"),
        (ObjectWrite(ObjectAction.CHECK_VALUE, None, 1, if_version=0), "CHECK_VALUE needs"),
        (ObjectWrite(ObjectAction.CHECK_VALUE, None, 1, {"a": 1}, if_version=0), "is not unique"),
    ],
)
def test_a_condition_that_makes_no_sense_is_refused(server, write, message):
    edges, objects = ([write], []) if isinstance(write, EdgeWrite) else ([], [write])
    with Client(server.address) as graph, pytest.raises(InvalidArgument, match=message):
        graph.write_batch(edges, objects, atomic=True)


async def test_a_batch_at_the_limits_commits_and_one_past_them_is_refused_at_once(two_by_two):
    grid = await two_by_two()
    with pytest.raises(InvalidArgument, match=f"writes, and may have {MAX_TRANSACTION_WRITES}"):
        await grid.graph.write_batch(likes(range(MAX_TRANSACTION_WRITES + 1)), atomic=True)
    large = [put_object(id_, data=bytes(MAX_TRANSACTION_BYTES // 5)) for id_ in range(5)]
    with pytest.raises(InvalidArgument, match=f"bytes of data, and may have {MAX_TRANSACTION_BYTES}"):
        await grid.graph.write_batch([], large, atomic=True)
    assert grid.total("commits") == 0
    await grid.graph.write_batch([], large[1:], atomic=True)
    await grid.graph.write_batch(likes(range(MAX_TRANSACTION_WRITES)), atomic=True)
    assert len(grid.rows("SELECT id FROM tao_edge")) == MAX_TRANSACTION_WRITES


async def test_transactions_that_name_their_keys_in_any_order_all_commit_beside_plain_writes(two_by_two):
    grid = await two_by_two()
    await grid.graph.write_batch([], [put_object(id_) for id_ in IDS])
    clients = [node.client for node in grid.leaders + grid.followers]
    calls = [
        clients[n % 4].write_batch([], [increment(id_) for id_ in (IDS * 2)[n % 4 :][:3]], atomic=True)
        for n in range(24)
    ]
    await asyncio.gather(*calls, *[clients[n % 3].increment(IDS[n % 4], "n") for n in range(24)])
    assert [each.fields for each in await grid.graph.get_objects(IDS, strong=True)] == [{"n": 24}] * 4
    assert grid.total("lock_waits") and grid.total("transactions") == 24


async def test_a_request_id_gives_the_first_result_of_a_commit_and_of_a_failure(two_by_two):
    grid = await two_by_two()
    await grid.graph.write_batch([], [put_object(id_) for id_ in IDS])
    writes = [put(FOLLOWED_BY, A, C)], [increment(id_) for id_ in IDS]
    failing = [put(LIKES, A, 1), put(LIKES, D, 1, if_exists=True)]
    first = await grid.graph.write_batch(*writes, atomic=True, request_id="paid")
    with pytest.raises(Conflict):
        await grid.graph.write_batch(failing, atomic=True, request_id="refused")
    await grid.graph.add_assoc(LIKES, D, 1)
    for forgets in (False, True):
        for store in [each for node in grid.leaders for each in node.term.stores.values()] * forgets:
            store.results.clear()
        again = await grid.followers[1].client.write_batch(*writes, atomic=True, request_id="paid")
        assert (again.edges, again.objects) == (first.edges, first.objects)
        with pytest.raises(Conflict, match=r"edges\[1\]"):
            await grid.followers[1].client.write_batch(failing, atomic=True, request_id="refused")
    assert [each.fields for each in await grid.graph.get_objects(IDS, strong=True)] == [{"n": 1}] * 4
