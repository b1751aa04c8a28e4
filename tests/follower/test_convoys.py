import asyncio

import pytest

from follower import convoys
from follower.convoys import MAX_UNDER_WAY, MAX_WRITES, Convoys


def carry_all(count, send, place=lambda _: "here"):
    async def run():
        carrier = Convoys(send)
        calls = [carrier.carry(place(write), write, write) for write in range(count)]
        return await asyncio.wait_for(asyncio.gather(*calls, return_exceptions=True), 30)

    return asyncio.run(run())


def test_each_write_is_sent_once_to_its_place_and_finds_its_own_result(monkeypatch):
    monkeypatch.setattr(convoys, "MAX_WAIT_S", 60)
    sent = []

    async def send(writes, deadline):
        assert deadline == min(writes) and len({write % 2 for write in writes}) == 1
        sent.append(writes)
        await asyncio.sleep(0)
        return writes

    count = 2 * (MAX_UNDER_WAY + MAX_WRITES + 5)
    results = carry_all(count, send, lambda write: write % 2)
    assert [writes[index] for writes, index in results] == list(range(count))
    assert sorted(map(len, sent)) == [1] * 2 * MAX_UNDER_WAY + [5, 5, MAX_WRITES, MAX_WRITES]


def test_writes_that_are_stuck_do_not_hold_up_later_ones():
    later_sent = asyncio.Event()

    async def send(writes, _deadline):
        if len(writes) > 1:
            later_sent.set()
        await later_sent.wait()
        return writes

    assert carry_all(MAX_UNDER_WAY + 2, send)[-1] == ([MAX_UNDER_WAY, MAX_UNDER_WAY + 1], 1)


@pytest.mark.parametrize("count", [1, MAX_UNDER_WAY + 2])
def test_a_crash_reaches_every_caller(count):
    async def send(_writes, _deadline):
        await asyncio.sleep(0)
        raise KeyError

    assert all(isinstance(result, BaseException) for result in carry_all(count, send))
