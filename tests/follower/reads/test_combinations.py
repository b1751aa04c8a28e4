"""What combining lists costs, and lookups of hidden edges. The model test covers their answers."""

import pytest

import tao
from tao import EdgeAction, EdgeWrite


async def fill(node, from_id, to_ids, **options):
    await node.client.write_batch([EdgeWrite(EdgeAction.PUT, 1, from_id, each, **options) for each in to_ids])


async def test_the_work_follows_the_smallest_list(lab):
    node = await lab.node()
    for from_id, to_ids in enumerate([range(3000), range(0, 3000, 2), [4, 5, 6, 8], [8]]):
        await fill(node, from_id, to_ids)
    lists = {"all_of": [(1, 0), (1, 1), (1, 2)], "none_of": [(1, 3)]}
    assert await node.client.combine_page(**lists, limit=10) == tao.Page([6, 4], None)
    fills = node.counter("fills")
    assert (await node.client.combine_page(**lists, limit=10)).items == [6, 4]
    assert node.counter("fills") == fills


async def test_a_union_of_many_lists_comes_in_bounded_pages(lab):
    node = await lab.node()
    for from_id in range(100):
        await fill(node, from_id, [from_id, from_id + 1])
    lists = [(1, from_id) for from_id in range(100)]
    page = await node.client.combine_page(any_of=lists)
    assert 0 < len(page.items) < 101 and page.cursor is not None
    assert sorted([each async for each in node.client.combine(any_of=lists)]) == list(range(101))


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"none_of": [(1, 1)]}, "needs a list in allOf or anyOf"),
        ({"any_of": [(1, 1)] * 101}, "101 lists to combine"),
        ({"all_of": (1, 1)}, r"\(assoc_type, from_id\)"),
        ({"all_of": [(1, 1)], "limit": -1}, "negative"),
        ({"all_of": [(1, 1)], "cursor": b"\x07" + (1).to_bytes(8) + bytes(24)}, "cursor"),
    ],
)
def test_a_bad_combination_is_refused(server, arguments, reason):
    with tao.Client(server.address) as client, pytest.raises(tao.InvalidArgument, match=reason):
        client.combine_page(**arguments)


@pytest.mark.parametrize(("visible", "hidden"), [(0, 0), (0, 2), (5, 0), (5, 2)])
async def test_an_absent_edge_of_a_cached_list_is_a_hit_with_hidden_ones_too(lab, visible, hidden):
    leader, node = await lab.nodes(2)
    await fill(leader, 1, range(visible))
    await fill(leader, 1, range(50, 50 + hidden), hidden=True)
    await node.catch_up(leader)

    async def found(to_ids):
        return sorted(edge.to_id for edge in await node.client.get_assocs(1, 1, to_ids, include_hidden=True))

    assert await found([99]) == []
    fills = node.counter("fills")
    assert await found(range(50, 200)) == list(range(50, 50 + hidden))
    if visible:
        await node.client.hide_assoc(1, 1, 0)
        await node.client.put_assoc(1, 1, 70, hidden=True)
        assert await found([0, 70, 300]) == [0, 70]
    assert node.counter("fills") == fills


async def test_a_list_with_too_many_hidden_edges_to_keep_still_answers(lab):
    node = await lab.node()
    await fill(node, 1, range(500), hidden=True)
    for to_id in (0, 499, 500):
        assert (await node.client.get_edge(1, 1, to_id, include_hidden=True) is not None) == (to_id < 500)
