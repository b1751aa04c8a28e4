"""Who leads, and what a node does once it no longer should."""

import pymysql
import pytest
from sqlalchemy.exc import OperationalError

from tao import CountQuery, EdgeAction, EdgeWrite
from tao.catalog import leases
from tao.routing.actions import REFUSED
from tao.storage.connections.engines import Purpose
from tests.support import wait_until
from tests.support.lab import until

LIST = (1, 7)
CATALOG = [Purpose.STATEMENT, Purpose.LEASE]


async def count(node):
    reply = await node.client.read_batch([CountQuery(*LIST)])
    return reply.results[0].count, reply.degraded


async def depose(lab, old, new, *, cut):
    old.unreachable.update(cut)
    lab.free_the_lease()
    await until(lambda: new.watcher.poll_soon() or (new.term and new.term.ready), "a new leader")


@pytest.mark.parametrize("cut", [CATALOG, list(Purpose)], ids=["from the catalog", "from all"])
async def test_a_deposed_leader_that_sees_only_hits_stops_vouching_for_them(lab, cut):
    # With its database in reach, only the fence can tell it: its lease has long to run.
    old = await lab.node(lease_s=1 if Purpose.WRITE in cut else 60)
    new, bystander = await lab.nodes(2)
    for node in (old, bystander):
        assert (await count(node))[0] == 0
    bystander.unreachable.update(Purpose)  # It goes on following the old leader.

    await depose(lab, old, new, cut=cut)
    await new.client.add_assoc(*LIST, 1)
    for node in (old, bystander):
        await until(lambda node=node: node.follower.degraded, "the node to doubt itself")
        assert await count(node) == (0, True)

    for node in (old, bystander):
        node.unreachable.clear()
        await until(lambda node=node: node.watcher.poll_soon() or node.term is None, "it to step down")
        await node.catch_up(new)
        await node.settle()
        assert await count(node) == (1, False)


async def test_a_deposed_leader_cannot_commit(lab):
    old, new = await lab.nodes(2)
    committer, writes = old.store.committer, old.store.writes
    with old.writes_held():  # Its probes too, so it cannot know.
        await depose(lab, old, new, cut=CATALOG)
        assert old.term.serves(0)
        outcomes = old.submit([EdgeWrite(EdgeAction.PUT, *LIST, 1)])
        await until(lambda: not writes.queued, "the write to pass the leader's own checks")
    assert (await outcomes)[0].code == REFUSED
    assert (committer.commits, lab.rows("SELECT * FROM tao_edge")) == (0, [])


async def test_a_deadlock_during_renewal_does_not_change_the_leader(lab, monkeypatch):
    leader, follower = await lab.node(lease_s=0.6), await lab.node()
    term, renew, attempts = leader.term, leases.renew, []

    def deadlocking(*args):
        attempts.append(args)
        if len(attempts) <= 4:  # More than the storage layer retries by itself.
            raise OperationalError("UPDATE", None, pymysql.OperationalError(1213, "Deadlock found"))
        return renew(*args)

    monkeypatch.setattr(leases, "renew", deadlocking)
    await until(lambda: len(attempts) > 5, "renewal to go on")
    assert leader.term is term and follower.term is None
    assert lab.rows("SELECT address, epoch FROM tao_shard") == [(leader.address, term.epoch)]
    assert await follower.client.add_assoc(*LIST, 1)


async def test_a_leader_that_has_lost_only_the_catalog_goes_on(lab):
    leader = await lab.node(lease_s=0.6)
    follower = await lab.node()
    leader.unreachable.update(CATALOG)
    await until(lambda: follower.watcher.poll_soon() or follower.watcher.view.leases["s0"].expired, "expiry")
    assert await follower.client.add_assoc(*LIST, 1)

    async def vouched_for():
        return await count(follower) == (1, False)

    await until(vouched_for)
    assert follower.term is None


async def test_a_leader_that_stops_hands_over_without_waiting_for_its_lease(lab):
    leader, follower = await lab.nodes(2)
    await leader.client.add_assoc(*LIST, 1)
    await leader.stop()
    assert await follower.client.add_assoc(*LIST, 2)
    assert follower.term.epoch == 2
    assert await follower.client.list_assoc(*LIST, 0, 10) == [2, 1]


async def test_a_busy_event_loop_goes_on_renewing(lab):
    await lab.node(lease_s=3)
    seen = set()
    wait_until(lambda: seen.update(lab.rows("SELECT expires_ms FROM tao_shard")) or len(seen) > 2, "renewals")
