"""One slow write delays only itself, and what a batch costs follows its size."""

import asyncio
from unittest.mock import patch

import pytest

from leader.plans import object_plan
from tao import (
    AsyncClient,
    EdgeAction,
    EdgeWrite,
    ErrorCode,
    ObjectAction,
    ObjectWrite,
    OutcomeUnknown,
    Unavailable,
    to_values,
)
from tao.catalog.setup import init_cluster
from tao.model.slots import slot_of
from tao.model.values import pack_fields
from tao.routing.actions import LOCKED
from tests.support.commands import Commands
from tests.support.rows import connect


@pytest.fixture
def url(mysql_url):
    init_cluster(mysql_url)
    return mysql_url


@pytest.mark.parametrize("table", ["tao_edge", "tao_list", "tao_object"])
async def test_a_row_that_somebody_holds_fails_only_its_own_writes(lab, url, table):
    await lab.node(db=url)
    client = (await lab.node(db=url, request_timeout_s=2)).client

    async def errors_of_writing(ids):
        reply = await client.write_batch(
            [EdgeWrite(EdgeAction.PUT, 1, id_, 5) for id_ in ids],
            [ObjectWrite(ObjectAction.PUT, id_, 1) for id_ in ids],
        )
        return [edge.error or stored.error for edge, stored in zip(reply.edges, reply.objects, strict=True)]

    assert await errors_of_writing([7]) == [None]
    with connect(url) as other:
        other.query("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
        other.query(f"UPDATE {table} SET version = version")
        errors = await errors_of_writing(range(20))
        held = errors.pop(7)
        assert held.code == ErrorCode.UNAVAILABLE and "holds a lock" in held.message
        assert errors == [None] * 19
        if table != "tao_object":  # Another list of the same slot goes on, and the held one keeps its order.
            reply = await client.write_batch(
                EdgeWrite(EdgeAction.PUT, type_, 7, to_id) for type_, to_id in ((1, 5), (2, 5), (1, 6))
            )
            assert [result.applied for result in reply.edges] == [False, True, False]
    assert await errors_of_writing([7]) == [None]


async def test_many_changes_to_one_object_pack_it_once(lab):
    client = (await lab.node()).client
    fields = {f"f{number}": number for number in range(2000)}
    id_ = await client.add_object(1, fields)
    writes = [ObjectWrite(ObjectAction.INCREMENT, id_, fields=to_values({"f1": 100}))] * 300
    writes.insert(
        100, ObjectWrite(ObjectAction.PATCH, id_, fields=to_values({"f2": "x"}), remove_fields=["f3"])
    )
    with patch.object(object_plan, "pack_fields", wraps=pack_fields) as packing:
        reply = await client.write_batch((), writes)
    # The others are the increments' results, which have one field each.
    assert sum(len(call.args[0]) > 1 for call in packing.call_args_list) == 1
    assert reply.objects[-1].fields == to_values({"f1": 30_001})
    del fields["f3"]
    assert (await client.get_object(id_)).fields == fields | {"f1": 30_001, "f2": "x"}


@pytest.mark.parametrize("count", [15, 16])  # Either side of a longer header.
async def test_an_object_may_be_changed_to_exactly_its_limit(lab, count):
    fields = {chr(65 + number): 1 for number in range(count - 1)}
    client = (await lab.node(max_object_data=len(pack_fields(fields | {"z": 127})))).client
    id_ = await client.add_object(1, fields)
    add = [ObjectWrite(ObjectAction.INCREMENT, id_, fields=to_values({"z": by})) for by in (127, 1, -1)]
    reply = await client.write_batch((), add)
    assert [result.applied for result in reply.objects] == [True, False, True]
    assert (await client.get_object(id_)).fields == fields | {"z": 126}


async def test_edges_with_large_data_take_few_statements(lab, url):
    await asyncio.to_thread(Commands("--db", url), "type set 1 --inverse 2")
    node = await lab.node(db=url)
    before = node.counter("sql_statements")
    for action, type_, more in (
        (EdgeAction.PUT, 1, {"data": bytes(257)}),
        (EdgeAction.PUT, 3, {"data": bytes(257)}),
        (EdgeAction.CHANGE_TYPE, 3, {"new_type": 4}),
    ):
        reply = await node.client.write_batch(EdgeWrite(action, type_, n, -1, **more) for n in range(500))
        assert all(result.applied for result in reply.edges)
    assert node.counter("sql_statements") - before < 250
    assert (
        await node.client.get_assoc_data(2, -1, 9) == await node.client.get_assoc_data(4, 9, -1) == bytes(257)
    )


async def test_a_lock_on_a_range_holds_up_only_the_writes_into_it(lab, url):
    node = await lab.node(db=url, request_timeout_s=4)
    by_slot = sorted(range(40), key=slot_of)
    await node.client.write_batch(
        EdgeWrite(EdgeAction.PUT, 1, id_, to_id) for id_ in by_slot for to_id in (0, 100)
    )
    held, *others = by_slot[5:25]
    with connect(url) as other:
        of_list = f"slot = {slot_of(held)} AND assoc_type = 1 AND from_id = {held}"
        other.query(f"SELECT * FROM tao_edge WHERE {of_list} AND to_id = 5 FOR UPDATE")
        for to_id in (5, 6):  # The first time, it is found out. Then it goes apart from the start.
            stuck = asyncio.ensure_future(node.call_basic("addAssoc", 1, held, to_id, ""))
            if to_id == 5:
                # The lab's own client would go on sending the held write for 25 s.
                async with AsyncClient(node.address, discover=False, timeout_s=6) as client:
                    reply = await client.write_batch(
                        EdgeWrite(EdgeAction.PUT, 1, id_, 7) for id_ in (held, *others)
                    )
                assert [result.applied for result in reply.edges] == [False] + [True] * len(others)
            else:
                assert all(await asyncio.gather(*(node.client.add_assoc(1, id_, 8) for id_ in others)))
                assert not stuck.done()
            with pytest.raises((Unavailable, OutcomeUnknown)):
                await stuck
    assert await node.client.add_assoc(1, held, 9)


async def test_a_large_request_leaves_room_for_a_small_one(lab, url):
    node = await lab.node(db=url)
    small_id, *ids = sorted(range(10_000), key=slot_of, reverse=True)
    large = [EdgeWrite(EdgeAction.PUT, 1, id_, 1) for id_ in ids if slot_of(id_) != slot_of(small_id)]
    importing = node.submit(large)
    assert (await node.submit([EdgeWrite(EdgeAction.PUT, 1, small_id, 1)]))[0].applied
    assert node.store.writes.waiting() and all(outcome.applied for outcome in await importing)


@pytest.mark.parametrize("has_inverse", [False, True])
@pytest.mark.parametrize("lists", [1, 600], ids=["piled", "spread"])
async def test_no_kind_of_write_takes_statements_for_each_edge(lab, url, has_inverse, lists):
    if has_inverse:
        await asyncio.to_thread(Commands("--db", url), "type set 1 --inverse 2")
    node = await lab.node(db=url)
    kinds = [
        (EdgeAction.PUT, {"data": bytes(257)}),
        (EdgeAction.TOUCH, {}),
        (EdgeAction.SET_RANK, {"rank": 1}),
        (EdgeAction.HIDE, {}),
        (EdgeAction.RESTORE, {}),
        (EdgeAction.REMOVE, {}),
    ]
    for action, more in kinds:
        before = node.counter("sql_statements")
        reply = await node.client.write_batch(
            EdgeWrite(action, 1, n % lists, -n, **more) for n in range(1, 601)
        )
        assert all(result.applied for result in reply.edges), action
        assert node.counter("sql_statements") - before < 150, action
    assert [each.count for each in await node.client.multi_get_count(2, [-1, -600])] == [0, 0]


async def test_writes_that_go_apart_fill_the_queue_no_more_than_others(lab, url):
    node = await lab.node(db=url, max_queued_writes=1000)
    writes = [EdgeWrite(EdgeAction.PUT, 1, id_, 5) for id_ in range(50)]
    await node.submit(writes)
    with connect(url) as other:
        other.query("SELECT * FROM tao_edge FOR UPDATE")
        assert [outcome.code for outcome in await node.submit(writes)] == [LOCKED] * 50
        other.rollback()  # Closing would not wait for the locks to be freed.
    again, unrelated = await asyncio.gather(
        node.submit(writes), node.submit([EdgeWrite(EdgeAction.PUT, 1, -1, 5)])
    )
    assert all(outcome.applied for outcome in again + unrelated)


async def test_after_a_lock_on_an_inverse_list_no_write_waits_for_it(lab, url):
    await asyncio.to_thread(Commands("--db", url), "type set 1 --inverse 2")
    node = await lab.node(db=url)
    await node.client.add_assoc(1, 0, 7)
    await node.client.multi_get_count(1, range(5))
    await node.client.get_assoc_count(2, 7)
    before = node.counter("commits_without_read")
    with connect(url) as other:
        other.query(
            f"SELECT * FROM tao_list WHERE slot = {slot_of(7)} AND assoc_type = 2 AND from_id = 7 FOR UPDATE"
        )
        await node.submit([EdgeWrite(EdgeAction.PUT, 1, 1, 7)])
    for liker in range(2, 5):  # A write that skipped its read would have had to wait, had the lock lasted.
        assert await node.client.add_assoc(1, liker, 7)
    assert node.counter("commits_without_read") == before
