"""The faults that, one at a time and with the default times, may fail no call."""

import time

from tao.catalog.moves import Tier
from tests.faults.judging.transactions.leftovers import check_ended_in_time
from tests.simulation import faults
from tests.support import wait_until

_TRAPS = 10  # Few callers make transactions, so one trap may not spring.


def _leader(run):
    return run.random.choice(run.cluster.leaders())


def _follower(run):
    return run.random.choice([each for each in run.cluster.nodes if each not in run.cluster.leaders()])


def _outlast_calls(run, node):
    """The node stays away until the calls that met its absence have ended, so its return saves none."""
    time.sleep(0.5)  # For every caller to have begun a call.
    run.clients.await_calls_under_way(but_on=node.address)


def _kill(run, node):
    with run.outage(node):
        node.process.kill()
        _outlast_calls(run, node)
        node.start()


def kill_leader(run):
    _kill(run, _leader(run))


def kill_follower(run):
    _kill(run, _follower(run))


def kill_leader_as_it_commits(run):
    return faults.kill_node_as_it_commits(run, _outlast_calls)


def _outlast_transactions(run, node):
    """The time that transactions have to end counts from when every shard has a leader again."""

    def have_leaders():
        return {each.shard for each in run.cluster.leaders() if not each.region} == set(run.cluster.shards)

    wait_until(have_leaders, "every shard to have a leader")
    run.noticed += check_ended_in_time(run.cluster.databases, run.LEASE_S)
    _outlast_calls(run, node)


def kill_coordinator(run):
    return any(faults.kill_coordinator(run, _outlast_transactions) for _ in range(_TRAPS))


def kill_participant(run):
    return any(faults.kill_participant(run, _outlast_transactions) for _ in range(_TRAPS))


def freeze_leader(run):
    """Just after it sent a write to its database, where it may hold locks."""
    frozen = []

    def freeze(end):
        frozen.append(faults.host_of(run, end))
        end.process.pause()

    if not faults.next_message(run, faults.touches_rows, freeze):
        return False
    with run.outage(node := frozen[0]):
        _outlast_calls(run, node)
        node.process.resume()
    return True


def move_to_another_shard(run):
    return _move(run, Tier.SHARD)


def move_to_another_database(run):
    return _move(run, Tier.DATABASE)


def _move(run, tier):
    has_begun = faults.move_slots(run, tier)
    wait_until(lambda: not run.cluster.view().layout.moves, "the move to end", timeout=60)
    return has_begun


def restart_each_node_in_turn(run):
    shard = run.random.choice(run.cluster.shards)
    for node in [each for each in run.cluster.nodes if each.shard == shard]:
        with run.outage(node):
            node.stop()
            node.start()
            run.cluster.settle()


SURVIVABLE = [
    kill_leader,
    kill_follower,
    kill_leader_as_it_commits,
    kill_coordinator,
    kill_participant,
    freeze_leader,
    faults.lose_reply_to_object_write,
    faults.kill_session,
    move_to_another_shard,
    move_to_another_database,
    restart_each_node_in_turn,
]
