"""Atomic batches, on real nodes."""

import asyncio
from contextlib import suppress

import pytest

import tao
from tao import EdgeAction, EdgeWrite, ObjectAction, ObjectWrite, to_values
from tao.admin.types import set_type
from tao.catalog.records import read_layout
from tao.catalog.upgrade import excludes_old_nodes
from tao.model.slots import slot_of
from tests.support import raw
from tests.support.lab import until
from tests.support.layouts import declare


def put(assoc_type, to_id, from_id=1, **options):
    return EdgeWrite(EdgeAction.PUT, assoc_type, from_id, to_id, **options)


@pytest.fixture
def client(server):
    with tao.Client(server.address) as opened:
        yield opened


def test_a_failed_condition_fails_the_whole_and_is_named(client, assoc_type):
    version = client.put_assoc(assoc_type, 1, 1).version
    writes = [EdgeWrite(EdgeAction.REMOVE, assoc_type, 1, 1), put(assoc_type, 2, if_version=99)]
    with pytest.raises(tao.Conflict, match=r"edges\[1\]: the edge is at version 0, not 99") as failure:
        client.write_batch(writes, atomic=True)
    assert failure.value.write_index == 1
    assert client.get_edge(assoc_type, 1, 1, strong=True).version == version
    writes[1].if_version = 0
    assert [result.created for result in client.write_batch(writes, atomic=True).edges] == [False, True]
    assert client.list_assoc(assoc_type, 1, 0, 9) == [2]


def test_a_conflict_with_an_earlier_write_of_the_batch_gives_the_stored_version(server, client, assoc_type):
    version, types = client.put_assoc(assoc_type, 1, 1).version, raw.idl()
    writes = [types.EdgeWrite(1, assoc_type, 1, 1, ifVersion=version)] * 2
    with server.thrift() as stock:
        assert stock.writeAtomic(types.WriteRequest(writes)).edges[1].version == version


async def test_a_condition_can_be_met_while_an_inverse_is_being_filled_in(lab):
    node = await lab.node()
    await node.client.write_batch([put(1, 2), put(2, 1, from_id=2)])
    node.databases.catalog.write(lambda db: set_type(db, 1, None, 2, None))
    await node.watcher.refresh(30)
    for _ in range(2):
        version = (await node.client.get_edge(1, 1, 2, strong=True)).version
        with suppress(tao.Conflict):
            await node.client.write_batch(
                [put(1, 2, data=b"new", if_version=version), put(1, 3)], atomic=True
            )
    assert await node.client.get_assoc_data(1, 1, 2) == b"new"


def test_an_object_that_cannot_be_changed_fails_the_edges_too(client, assoc_type):
    id_ = client.add_object(1, {"n": 1, "text": "x"})
    steps = [ObjectWrite(ObjectAction.INCREMENT, id_, fields=to_values({name: 1})) for name in ("n", "text")]
    with pytest.raises(tao.InvalidArgument, match=r"objects\[1\]: field 'text'") as failure:
        client.write_batch([put(assoc_type, 1, id_)], steps, atomic=True)
    assert failure.value.write_index == 2 and client.get_assoc_count(assoc_type, id_, strong=True) == 0
    assert client.get_object(id_, strong=True).fields["n"] == 1


@pytest.mark.parametrize("edges", [0, 1])
def test_new_objects_are_made_in_the_batchs_slot(client, assoc_type, edges):
    reply = client.write_batch(
        [put(assoc_type, 1)] * edges, [ObjectWrite(ObjectAction.ADD, None, 1)] * 3, atomic=True
    )
    assert len({slot_of(result.id) for result in reply.objects} | set([slot_of(1)] * edges)) == 1


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        ((EdgeAction.RECOUNT, 1, 1), "RECOUNT"),
        ((EdgeAction.SET_DATA, 1, 1), "SET_DATA needs data"),
    ],
)
def test_what_cannot_be_atomic_is_refused_whole(client, assoc_type, other, reason):
    with pytest.raises(tao.InvalidArgument, match=rf"edges\[1\].*{reason}"):
        client.write_batch([put(assoc_type, 5), EdgeWrite(other[0], assoc_type, *other[1:])], atomic=True)
    assert client.get_assoc_count(assoc_type, 1, strong=True) == 0


async def test_inverses_follow_a_batch_in_one_slot_and_older_nodes_may_still_join(lab):
    declare(lab.url, inverses=[(1, 2)])
    node = await lab.node()
    await node.client.write_batch([put(1, 2), put(1, 3)], atomic=True)
    assert [await node.client.list_assoc(2, id_, 0, 9) for id_ in (2, 3)] == [[1], [1]]
    assert not excludes_old_nodes(node.databases.catalog.read(read_layout))


def test_a_stock_client_gets_the_error_in_every_result(server, assoc_type):
    types = raw.idl()
    writes = [types.EdgeWrite(1, assoc_type, 1, 1), types.EdgeWrite(1, assoc_type, 1, 1, ifVersion=0)]
    with server.thrift() as stock:
        reply = stock.writeAtomic(types.WriteRequest(writes))
    assert reply.failedWrite == 1
    assert {(each.applied, each.version, each.error.code) for each in reply.edges} == {(False, 0, 5)}


def test_a_large_batch_is_one_transaction(client, server, assoc_type):
    writes = [put(assoc_type, to_id) for to_id in range(3000)]
    with pytest.raises(tao.Conflict):
        client.write_batch([*writes, put(assoc_type, 7, if_version=0)], atomic=True)
    assert client.get_assoc_count(assoc_type, 1, strong=True) == 0
    client.write_batch(writes, atomic=True)
    assert client.get_assoc_count(assoc_type, 1) == 3000


async def test_splitting_a_bad_group_commit_splits_no_atomic_batch(lab):
    leader = await lab.node()
    lab.rows(
        "CREATE TRIGGER t BEFORE INSERT ON tao_edge WHEN NEW.to_id = 13 BEGIN SELECT RAISE(ABORT, 'no'); END"
    )
    batches = [[10, 11], [12, 13, 14], [15, 16], [17, 10]]
    with leader.writes_held():
        first = asyncio.create_task(leader.client.add_assoc(1, 1, 0))
        await until(lambda: leader.counter("calls") > 1)
        calls = [
            asyncio.create_task(
                leader.client.write_batch([put(1, n, if_version=0) for n in each], atomic=True)
            )
            for each in batches
        ]
        await until(lambda: leader.counter("queued_writes") >= 9, "the batches to be queued together")
    await first
    outcomes = await asyncio.gather(*calls, return_exceptions=True)
    assert list(map(type, outcomes)) == [tao.WriteReply, tao.InvalidArgument, tao.WriteReply, tao.Conflict]
    assert await leader.client.list_assoc(1, 1, 0, 9, strong=True) == [16, 15, 11, 10, 0]
