"""Slots that move while a transaction is open, or while an index is being filled in."""

import asyncio

import pytest

from tao.admin.declarations import indexes
from tao.routing.actions import DECIDE, FINISH
from tests.support.layouts import ids_in_quarters
from tests.transactions.conftest import POST
from tests.transactions.helping import Interruption, increment, put_object, until_no_records

pytestmark = pytest.mark.slow

IDS = ids_in_quarters(8)
MOVES = ["shard remove s1 --yes", "db remove db1 --yes"]


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("step", [DECIDE, FINISH])
async def test_an_open_transaction_counts_once_after_its_slots_have_moved(start_grid, step, move):
    grid = await start_grid()
    await grid.graph.write_batch([], [put_object(id_) for id_ in IDS])
    interruption = Interruption(grid.followers[0], step)
    call = await interruption.reached(grid.graph.write_batch([], list(map(increment, IDS)), atomic=True))
    await grid.tao(move)
    interruption.go_on()
    assert [each.fields["n"].integer for each in (await call).objects] == [1] * len(IDS)
    assert [each.fields for each in await grid.graph.get_objects(IDS, strong=True)] == [{"n": 1}] * len(IDS)
    await until_no_records(grid)


@pytest.mark.parametrize("move", MOVES)
async def test_an_index_is_whole_although_slots_move_while_it_is_filled_in(start_grid, move, monkeypatch):
    grid, ids = await start_grid(), range(1, 41)
    await grid.graph.write_batch([], [put_object(id_, slug=id_) for id_ in ids])
    take_entries, moves = indexes.take_entries, [move]

    async def take_after_the_move(*arguments):
        while moves:
            await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(grid.tao(moves.pop()), loop))
        return await take_entries(*arguments)

    loop = asyncio.get_running_loop()
    monkeypatch.setattr(indexes, "take_entries", take_after_the_move)
    await grid.tao(f"index add {POST} slug --yes")
    assert not moves
    assert [(await grid.graph.find_object(POST, "slug", id_)).id for id_ in ids] == list(ids)
    assert (await grid.tao.json("check --sample 0"))["checked"]["index entries"] == len(ids)
