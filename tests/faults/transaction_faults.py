"""Faults in the middle of a transaction, in a run that has transactors on two shards and two databases."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from tao.catalog.moves import Tier
from tests.faults.faults import spring
from tests.faults.judging.history import Kind
from tests.faults.judging.transactions.leftovers import check_ended_in_time
from tests.faults.move_faults import Move
from tests.faults.workload import graph
from tests.support import wait_until
from tests.support.proxy import COMMIT

_RECORD = rb"INSERT INTO tao_transaction\b"


def spread_over_databases(run):
    """Each shard gets a busy slot in the second database."""
    for shard in ("s0", "s1"):
        Move(run, Tier.DATABASE, max(run.ids_of(shard, graph.HOT))).start().await_end()


@contextmanager
def _record_held_at_its_commit(run, shard, coordinator):
    """Gives the leader that is storing an intent or a decision for the coordinator, and its trap.

    The other clients rest meanwhile, so that the trapped commit is this coordinator's.
    """
    run.clients.rest()
    wait_until(lambda: not run.select("SELECT slot FROM tao_transaction"), "earlier transactions to end")
    with run.holding_commits(), run.stock_client(coordinator) as client, ThreadPoolExecutor(1) as pool:
        caller, traps = run.clients.caller("held", client, coordinator.address), []

        def set_trap(link):
            traps.append(link.hold(COMMIT, after=_RECORD))
            return traps[-1]

        def write_until_trapped():
            wait_until(lambda: caller.write_blindly() or any(trap.sprung for trap in traps), "a trap")

        yield spring(run, shard, set_trap, lambda: pool.submit(write_until_trapped))


def _kill_as_record_is_stored(run, shard, *, kills_coordinator):
    coordinator = run.random.choice(run.cluster.followers(shard))
    with _record_held_at_its_commit(run, shard, coordinator) as (leader, trap):
        victim = coordinator if kills_coordinator else leader
        with run.killed(victim):
            trap.release()
            run.clients.go()
            run.cluster.settle()
            assert not (late := check_ended_in_time(run.databases, run.lease_s)), late
            run.await_ops("transactions to commit", lambda op: op.ok and op.kind is Kind.TRANSACT, least=10)


def kill_coordinator(run, shard):
    _kill_as_record_is_stored(run, shard, kills_coordinator=True)


def kill_participant(run, shard):
    _kill_as_record_is_stored(run, shard, kills_coordinator=False)


TRANSACTION_FAULTS = {each.__name__: each for each in (kill_coordinator, kill_participant)}
