import asyncio
from time import monotonic

import pytest

from follower.writes import batching
from follower.writes.batching import MAX_WRITES, Convoys
from tao.slots import slot_of
from tao.tickets import decode_tickets
from tao.wire.messages import EdgeAction, EdgeWrite
from tests.support.lab import PATIENCE_S


def carry_all(count, send, place=lambda _: "here"):
    async def run():
        carrier = Convoys(send)
        calls = [carrier.carry(place(write), write, write) for write in range(count)]
        return await asyncio.wait_for(asyncio.gather(*calls, return_exceptions=True), 30)

    return asyncio.run(run())


def test_each_write_is_sent_once_to_its_place_and_finds_its_own_result(monkeypatch):
    monkeypatch.setattr(batching, "MAX_WAIT_S", 60)
    sent = []

    async def send(writes, deadline):
        assert deadline == min(writes) and len({write % 2 for write in writes}) == 1
        sent.append(writes)
        await asyncio.sleep(0)
        return writes

    count = 2 * (3 * MAX_WRITES + 5)
    results = carry_all(count, send, lambda write: write % 2)
    assert [writes[index] for writes, index in results] == list(range(count))
    assert sorted(map(len, sent)) == sorted(2 * [1, 1, 2, 4, 8, 16, 32, 64, 128, MAX_WRITES, MAX_WRITES, 5])


def test_writes_that_are_stuck_do_not_hold_up_later_ones():
    later_sent = asyncio.Event()

    async def send(writes, _deadline):
        if writes == [4]:  # Too few to leave, but for the time that has passed.
            later_sent.set()
        await later_sent.wait()
        return writes

    assert carry_all(5, send)[-1] == ([4], 0)


@pytest.mark.parametrize("count", [1, 5])
def test_a_crash_reaches_every_caller(count):
    async def send(_writes, _deadline):
        await asyncio.sleep(0)
        raise KeyError

    assert all(isinstance(result, BaseException) for result in carry_all(count, send))


async def test_a_write_to_a_slot_that_is_away_does_not_hold_up_its_convoy(lab):
    leader = await lab.node()
    away, here = 1, 2
    await leader.term.withhold(range(slot_of(away), slot_of(away) + 1))
    sizes, commit = [], leader.term.commit

    async def counted(writes, deadline):
        sizes.append(len({write.from_id for write in writes}))
        return await commit(writes, deadline)

    leader.term.commit = counted
    writes = [EdgeWrite(EdgeAction.PUT, 1, here if n % 2 == 0 else away, n) for n in range(20)]
    apply, deadline = leader.follower.handlers.writes.apply, monotonic() + PATIENCE_S
    calls = [asyncio.ensure_future(apply([[write]], deadline)) for write in writes]
    replies = await asyncio.wait_for(asyncio.gather(*calls[::2]), PATIENCE_S / 2)
    assert 2 in sizes and not any(call.done() for call in calls[1::2])
    assert all(set(decode_tickets([written.ticket()])) == {slot_of(here)} for [written] in replies)
    await leader.term.withhold(range(0))
    assert all(written.only_result().applied for [written] in await asyncio.gather(*calls))
    assert [await leader.client.get_assoc_count(1, id_) for id_ in (away, here)] == [10, 10]
