"""More steps wait for one key than a node may have under way at a leader."""

import asyncio
from time import monotonic

from leader.locks.line import SEND_BACK_AFTER_S
from tao.model.keys import OBJECTS
from tao.routing.actions import PUT_OBJECT
from tao.routing.operations import NO_OPTIONS, Operation, Options
from tao.routing.transactions.coordinator import Hold
from tao.wire.channel import MAX_CALLS
from tests.support.lab import TIMEOUT_S, until
from tests.transactions.helping import likes

CROWD = MAX_CALLS // 2
KEY = 7


async def reserve(node, keep_s=2 * TIMEOUT_S):
    members = [Operation(PUT_OBJECT, OBJECTS, KEY, 0, None, NO_OPTIONS)]
    options = Options(ttl_ms=int(1000 * keep_s), reserves=True)
    hold = await node.follower.forwarder.transactions.try_to_hold(members, options, monotonic() + TIMEOUT_S)
    assert isinstance(hold, Hold), hold.message
    return hold


async def take_a_turn(node):
    node.follower.forwarder.transactions.release_soon(await reserve(node))


async def test_steps_that_are_sent_back_do_not_queue_behind_those_that_wait_for_them(lab):
    leader, follower = await lab.nodes(2)
    await reserve(follower, keep_s=1.5 * SEND_BACK_AFTER_S)
    await asyncio.gather(*[take_a_turn(follower) for _ in range(CROWD)])
    # A step that had lost its place would have joined the line again, and been counted twice.
    assert leader.counter("lock_waits") < 2 * CROWD


async def test_a_large_plain_write_does_not_wait_for_reservations_of_other_keys(lab):
    leader, follower = await lab.nodes(2)
    first = await reserve(follower)
    crowd = [asyncio.ensure_future(take_a_turn(follower)) for _ in range(CROWD)]
    await until(lambda: leader.counter("lock_waits"))
    await follower.client.write_batch(likes([1] * 300))
    assert not any(each.done() for each in crowd)
    follower.follower.forwarder.transactions.release_soon(first)
    await asyncio.gather(*crowd)
