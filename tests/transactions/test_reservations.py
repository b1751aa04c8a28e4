"""How transactions of separate clients take turns at the same keys."""

import asyncio
import os
from itertools import count
from time import monotonic

import pytest

from tao import AsyncClient, ObjectAction, ObjectWrite
from tao.messages.public import ErrorCode, Reservation
from tao.model.limits import MAX_RESERVATION_MS, Limits
from tao.routing.actions import RESENT
from tao.routing.transactions import reservations
from tao.routing.transactions.reservations import ReservingCommit
from tests.support import raw
from tests.support.lab import TIMEOUT_S, operations_of, until
from tests.support.layouts import ids_in_quarters
from tests.transactions.helping import increment, put_object

IDS = A, B, C, D = ids_in_quarters(2)
STALE = [ObjectWrite(ObjectAction.CHECK, A, if_version=0), increment(A), increment(D)]
SOUND = [ObjectWrite(ObjectAction.CHECK, D, if_exists=True), increment(A), increment(D)]


@pytest.fixture
def start(two_by_two, monkeypatch):
    """Nothing lapses unless the test asks for that, however busy the machine is."""
    monkeypatch.setattr(reservations, "MAX_RESERVATION_MS", 1000 * TIMEOUT_S)
    monkeypatch.setattr(reservations, "MAX_WAIT_S", TIMEOUT_S)

    async def start():
        grid = await two_by_two()
        await grid.graph.write_batch([], [put_object(id_) for id_ in IDS], atomic=True)
        return grid

    return start


async def send(node, writes, token=None, *, keep_ms=1000 * TIMEOUT_S, operations=None):
    """Gives the new token, and whether the batch has committed."""
    operations = operations or operations_of(writes, Limits())
    commit = ReservingCommit(Reservation(keep_ms, token))
    await commit.run(node.follower.forwarder.transactions, operations, monotonic() + TIMEOUT_S)
    codes = {each.outcome.code for each in operations} - {0}
    assert codes <= {ErrorCode.CONFLICT}
    return commit.token, not codes


async def value_of(grid):
    return (await grid.graph.get_object(A, strong=True)).fields.get("n", 0)


async def test_losers_get_their_turns_in_order_and_other_writes_do_not_wait(start):
    grid = await start()
    token, committed = await send(grid.followers[0], STALE)
    assert token and not committed
    waiting, waits = [], grid.total("lock_waits")
    for node in (grid.followers[1], grid.leaders[0]):
        waiting.append(asyncio.ensure_future(send(node, SOUND)))
        await until(lambda: grid.total("lock_waits") == waits + len(waiting))
    await grid.graph.increment(A, "n")
    await grid.graph.write_batch([], SOUND, atomic=True)
    assert await send(grid.followers[1], [ObjectWrite(ObjectAction.CHECK, B, if_exists=True)]) == (None, True)
    while waiting:
        assert not any(each.done() for each in waiting)
        assert await send(grid.followers[1], SOUND, token) == (None, True)
        token, committed = await waiting.pop(0)
        assert token and not committed
    assert await value_of(grid) == 4


async def test_a_reservation_that_is_never_used_lapses(start):
    grid = await start()
    assert (await send(grid.followers[0], STALE, keep_ms=50))[0]
    token, committed = await send(grid.followers[1], SOUND)
    assert committed or await send(grid.followers[1], SOUND, token) == (None, True)
    assert await value_of(grid) == 1


async def test_a_batch_that_has_waited_too_long_goes_out_of_turn(start, monkeypatch):
    grid = await start()
    assert (await send(grid.followers[0], STALE))[0]
    monkeypatch.setattr(reservations, "MAX_WAIT_S", 0.05)
    assert await send(grid.followers[1], SOUND) == (None, True)
    assert await value_of(grid) == 1


async def test_a_resend_of_what_has_committed_gets_its_result_and_does_not_yield(start):
    grid = await start()
    first = operations_of(SOUND, Limits())
    again = [each.copy() for each in first]
    assert await send(grid.followers[0], None, operations=first) == (None, True)
    assert (await send(grid.followers[0], STALE))[0]
    for each in again:
        each.flags = RESENT
    assert await send(grid.followers[1], None, operations=again) == (None, True)
    assert await value_of(grid) == 1


@pytest.mark.parametrize("accounts", [[A], IDS], ids=["one slot", "four parts"])
async def test_transactions_of_separate_clients_hardly_ever_start_again_twice(start, monkeypatch, accounts):
    monkeypatch.setattr("tao.client.transactions.commit.MAX_RESERVATION_MS", 1000 * TIMEOUT_S)
    monkeypatch.setattr("tao.client.transactions.commit.RESERVED_S", TIMEOUT_S)
    grid, attempts, callers = await start(), count(), 12

    async def add_one(tx):
        next(attempts)
        for each in await tx.get_objects(accounts):
            await tx.update_object(each.id, {"n": each.fields.get("n", 0) + 1})

    async def call(node):
        async with AsyncClient(node.address, discover=False, timeout_s=2 * TIMEOUT_S) as client:
            await client.transaction(add_one)

    await asyncio.gather(*[call(grid.followers[number % 2]) for number in range(callers)])
    assert await value_of(grid) == callers and next(attempts) <= 2 * callers + 2


@pytest.mark.parametrize(
    ("keep_ms", "token", "message"),
    [
        (0, None, "keepMs must be from 1 to 2000, not 0"),
        (MAX_RESERVATION_MS + 1, None, "keepMs"),
        (1, b"", "token"),
        (1, bytes(19), "token"),
        (1, bytes(16) + b"\xff\xff", "token"),
    ],
)
def test_a_malformed_reservation_is_refused(server, keep_ms, token, message):
    idl = raw.idl()
    attempt = idl.WriteAttempt(os.urandom(16), reservation=idl.Reservation(keep_ms, token), expiresMs=2**60)
    check = idl.ObjectWrite(idl.ObjectAction.CHECK, id=A, ifVersion=0)
    with raw.connect(server.address) as stock, pytest.raises(idl.TaoError) as raised:
        stock.writeAtomic(idl.WriteRequest([], [check], attempt=attempt))
    assert raised.value.code == ErrorCode.INVALID_ARGUMENT and message in raised.value.message
