"""A node's lag is how late its changes are, and not the age of the last heartbeat."""

import asyncio
from time import monotonic

from tests.support.lab import until


def lag_s(node):
    return node.counter("stream_lag_ms") / 1000


async def test_lag_does_not_grow_between_the_heartbeats_of_an_idle_leader(lab):
    leader, follower = await lab.nodes(2)

    async def stays_low():
        """For longer than a heartbeat, whose age would reach 0.45 s. A busy machine may need more tries."""
        ends = monotonic() + 0.6
        while monotonic() < ends and lag_s(follower) < 0.2:
            await asyncio.sleep(0.01)
        return lag_s(follower) < 0.2

    await until(stays_low)
    assert lag_s(leader) == 0


async def test_lag_grows_in_silence_and_then_is_the_age_of_the_changes_that_waited(lab):
    leader, follower = await lab.nodes(2)
    follower.pulled.hold()
    await leader.client.add_assoc(1, 2, 3)
    await follower.pulled.holding()
    await leader.client.add_assoc(1, 2, 4)  # It waits in the leader's backlog, since no pull is open.
    written_at = monotonic()
    await until(lambda: lag_s(follower) > 0.1)

    waited_s = monotonic() - written_at
    follower.pulled.release()
    follower.pulled.hold()
    await follower.pulled.holding()
    follower.pulled.release()
    follower.pulled.hold()
    await follower.catch_up(leader)
    assert waited_s - 0.001 <= lag_s(follower) < monotonic() - written_at + 5

    follower.pulled.release()
    await until(lambda: lag_s(follower) < 0.1)
