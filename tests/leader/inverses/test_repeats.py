"""A write that names an inverse edge is applied to the primary, and its repeat must be too."""

import asyncio

import pytest

from tao import EdgeAction, EdgeWrite
from tao.model.slots import id_in_slot, slot_of
from tests.support.commands import Commands


@pytest.mark.parametrize("to_id", [8, id_in_slot(slot_of(7), 1000)], ids=["two slots", "one slot"])
async def test_a_repeat_has_the_first_result_where_one_leader_has_both_directions(lab, to_id):
    await asyncio.to_thread(Commands("--db", lab.url), "type set 1 --inverse 2")
    node = await lab.node()
    writes = [EdgeWrite(EdgeAction.PUT, 2, 7, to_id)]
    first = await node.client.write_batch(writes, request_id="once")
    again = await node.client.write_batch(writes, request_id="once")
    assert again.edges == first.edges
    assert again.edges[0].id == (await node.client.get_edge(2, 7, to_id)).id
