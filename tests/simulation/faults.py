"""What is done to a simulated cluster. Each fault runs on a thread, beside others, and undoes itself.

One that finds nothing to strike returns False, and is not counted.
"""

import re
import time
from contextlib import contextmanager, suppress
from functools import partial

from tao.admin.moves import change_orders, record_moves
from tao.admin.plans import Transfer, owner
from tao.admin.switchover import choose_successor, switch_over
from tao.catalog.moves import State, Tier
from tao.model.errors import SetupError, TaoError
from tao.model.slots import SLOT_COUNT, slot_of
from tests.faults.judging.history import Kind
from tests.faults.workload import graph
from tests.simulation.mysql.rows import LockHeld, Transaction
from tests.simulation.world.scheduler import Promise

_MOVED_SLOTS = 64
_TRAP_S = 2
_STALLED_PER_NODE = 12
_REFUSALS = TaoError, SetupError


def _wait(run):
    time.sleep(run.random.uniform(*run.random.choice(run.pace.lengths_s)))


def _node(run):
    """One that no other fault has stopped, and most often a leader."""
    leaders = run.cluster.leaders() if run.random.random() < 0.7 else []
    for nodes in (leaders, run.cluster.nodes):
        if free := [each for each in nodes if each.is_serving and each not in run.stopped]:
            return run.random.choice(free)
    return None


def _database(run):
    free = [each for each in run.cluster.primaries + run.cluster.replicas if each not in run.stopped]
    return run.random.choice(free) if free else None


def _on(choose):
    def decorate(fault):
        def strike(run):
            if (victim := choose(run)) is None:
                return False
            run.stopped.add(victim)
            run.say(f"{fault.__name__}: {victim.host}")
            outcome = fault(run, victim)
            run.stopped.remove(victim)
            return outcome

        strike.__name__ = fault.__name__
        return strike

    return decorate


@contextmanager
def _cut(run, links):
    for link in links:
        run.network.cut(*link)
    yield
    for link in links:
        run.network.mend(*link)


def _links(host, others):
    return [link for other in others for link in ((host, other), (other, host))]


@_on(_node)
def kill_node(run, node):
    with run.outage(node):
        node.process.kill()
        _wait(run)
        node.start()


@_on(_node)
def lose_host(run, node):
    """Nobody is told that its connections are gone."""
    with run.outage(node), _cut(run, _links(node.host, [None])):
        node.process.kill()
        _wait(run)
        node.start()


@_on(_node)
def stop_node(run, node):
    with run.outage(node):
        node.stop()
        _wait(run)
        node.start()


@_on(_node)
def pause_node(run, node):
    with run.outage(node):
        node.process.pause()
        _wait(run)
        node.process.resume()


@_on(_node)
def hold_event_loop(run, node):
    with run.outage(node):
        seconds = run.random.uniform(0.1, 2.5)
        node.process.loop.busy_until = run.scheduler.now + seconds
        time.sleep(seconds)


@_on(_node)
def partition_node(run, node):
    """From some or all of the other nodes and the databases, at times in one direction only."""
    cluster = run.cluster
    groups = [cluster.nodes, cluster.primaries[:1], cluster.primaries, cluster.nodes + cluster.primaries]
    others = run.random.choice([*groups, run.random.sample(groups[-1], 3)])
    links = _links(node.host, [each.host for each in others])
    with _cut(run, run.random.choice([links, links, links[::2], links[1::2]])):
        _wait(run)


@_on(_node)
def cut_from_catalog(run, node):
    """A leader goes on committing to the other database, unaware that it has been replaced."""
    with _cut(run, _links(node.host, [run.cluster.primaries[0].host])):
        time.sleep(run.random.uniform(1, 4))


def cut_off_region(run):
    cluster = run.cluster
    if not cluster.replicas:
        return False
    far = [each.host for each in cluster.nodes if each.region] + [each.host for each in cluster.replicas]
    near = [each.host for each in cluster.nodes + cluster.primaries if each.host not in far]
    with (
        _cut(run, [link for host in far for link in _links(host, near)]),
        _replication_stopped(cluster.replicas),
    ):
        _wait(run)
    return True


def reset_connections(run):
    """Between nodes and databases. Either end may be the only one to hear of it."""
    hosts = [each.host for each in run.cluster.nodes + run.cluster.primaries]
    host, share = run.random.choice(hosts), run.random.choice([0.2, 0.5, 1])
    for end in list(run.network.ends):
        pair = {end.host, end.peer.host}
        if pair <= set(hosts) and host in pair and run.random.random() < share:
            end.reset()


def slow_host(run):
    host = run.random.choice(run.cluster.nodes + run.cluster.primaries).host
    run.network.slowness[host] += (seconds := run.random.choice([0.01, 0.05, 0.2]))
    _wait(run)
    run.network.slowness[host] -= seconds


@_on(_database)
def kill_database(run, server):
    server.kill()
    _wait(run)
    server.start()


@_on(_database)
def pause_database(run, server):
    server.process.pause()
    _wait(run)
    server.process.resume()


@_on(_database)
def make_database_read_only(run, server):
    was, server.read_only = server.read_only, True
    _wait(run)
    server.read_only = was
    return not was


@_on(_database)
def stall_commits(run, server):
    """As on a semi-synchronous source that has lost its replica."""
    if server.read_only:
        return False
    stall = server.stall = Promise(run.scheduler)
    server.stalled = 0
    time.sleep(run.random.choice(run.pace.stalls_s))
    server.stall = None
    stall.set()
    most = _STALLED_PER_NODE * len(run.cluster.nodes)
    assert server.stalled <= most, f"{server.stalled} commits piled up in {server.host}"
    return True


@_on(_database)
def lose_commits(run, server):
    """It crashes, and comes back with the same id but without its last commits."""
    if server.read_only:
        return False
    kept = len(server.rows.commits)
    time.sleep(run.random.choice([0.05, 0.5, 2]))
    server.kill()
    server.undo_commits(kept)
    _wait(run)
    server.start()
    return True


def step_catalog_clock(run):
    step_s = run.random.choice([-3600, -40, -2, 2, 40, 3600])
    run.cluster.primaries[0].clock_offset_s += step_s
    _wait(run)
    run.cluster.primaries[0].clock_offset_s -= step_s


@contextmanager
def _replication_stopped(replicas):
    for replica in replicas:
        replica.replication_stops += 1
    yield
    for replica in replicas:
        replica.replication_stops -= 1


def lag_replica(run):
    if not run.cluster.replicas:
        return False
    with _replication_stopped([run.random.choice(run.cluster.replicas)]):
        _wait(run)
    return True


def _first(run, taps, matches, strike):
    """Calls `strike` with the sender's end of the first thing that a node sends and that matches."""
    sprung = Promise(run.scheduler)

    def tap(end, sent):
        if not sprung.is_set and host_of(run, end) and matches(end, sent):
            sprung.set()
            strike(end)

    taps.append(tap)
    sprung.wait(_TRAP_S)
    taps.remove(tap)
    return sprung.is_set


def host_of(run, end):
    return next((each for each in run.cluster.nodes if each.process is end.process), None)


def next_message(run, matches, strike):
    """Strikes just before a node next sends its database statements that match."""

    def is_match(_end, message):
        is_sql = isinstance(message, list) and type(message[-1]) is tuple
        return is_sql and matches([statement for statement, _ in message])

    return _first(run, run.network.taps, is_match, strike)


def touches_rows(statements):
    return any(
        re.search(r"(INSERT INTO|UPDATE|DELETE FROM) tao_(edge|object)\b", each) for each in statements
    )


def _next_commit(run, strike):
    return next_message(run, lambda statements: statements[-1] == "COMMIT", strike)


def _next_object_committed(run, strike):
    """Strikes between the commit and its reply. A write to an object always shows if it is applied twice."""

    def is_match(end, changes):
        node = host_of(run, end)
        is_free = node.is_serving and node not in run.stopped
        return is_free and any(each.table == "tao_object" for each in changes)

    return _first(run, run.commits.taps, is_match, strike)


def _kill_by_trap(run, set_trap, stay_away):
    """`set_trap` is given a function that kills a node, and returns whether it was called."""
    killed = []

    def kill(node):
        killed.extend([node, run.scheduler.now])
        run.stopped.add(node)
        node.process.kill()

    if not set_trap(kill):
        return False
    with run.outage(node := killed[0], began=killed[1]):
        stay_away(run, node)
        node.start()
    run.stopped.remove(node)
    return True


def kill_node_as_it_commits(run, stay_away=lambda run, _node: _wait(run)):
    return _kill_by_trap(
        run, lambda kill: _next_object_committed(run, lambda end: kill(host_of(run, end))), stay_away
    )


def _kill_as_record_is_stored(run, choose, stay_away):
    """Strikes just after an intent or a decision is committed. `choose` is given the leader that sent it."""

    def victims(end):
        return [each for each in choose(host_of(run, end)) if each.is_serving and each not in run.stopped]

    def is_match(end, changes):
        is_stored = any(each.table == "tao_transaction" and each.new for each in changes)
        return is_stored and victims(end) and run.random.random() < 0.5  # Or it would seldom be a decision.

    def set_trap(kill):
        return _first(run, run.commits.taps, is_match, lambda end: kill(run.random.choice(victims(end))))

    return _kill_by_trap(run, set_trap, stay_away)


def kill_coordinator(run, stay_away=lambda run, _node: _wait(run)):
    def coordinators(_leader):
        busy = {op.node for op in run.clients.under_way.values() if op.kind is Kind.TRANSACT}
        return [each for each in run.cluster.nodes if each.address in busy]

    return _kill_as_record_is_stored(run, coordinators, stay_away)


def kill_participant(run, stay_away=lambda run, _node: _wait(run)):
    return _kill_as_record_is_stored(run, lambda leader: [leader], stay_away)


def lose_reply_to_object_write(run):
    return _next_object_committed(run, lambda end: end.reset())


def kill_session(run):
    """As KILL does: the database drops the write that is on its way, rolls back and hangs up."""
    return next_message(run, touches_rows, lambda end: run.scheduler.at(0, None, end.peer.reset))


def lose_reply_to_commit(run):
    return _next_commit(run, lambda end: run.scheduler.at(0, None, end.reset))


def deliver_commit_late(run):
    """The sender has often given up by then, and another leader may have come."""

    def strike(end):
        end.peer.delay_arrivals(run.random.uniform(0.05, run.random.choice(run.pace.delays_s)))
        if run.random.random() < 0.5:
            run.scheduler.at(0, None, end.reset)

    return _next_commit(run, strike)


def lock_row_from_outside(run):
    from_id, server = run.random.choice(graph.HOT), run.random.choice(run.cluster.primaries)
    table, where = run.random.choice(
        [
            ("tao_fence", ""),
            ("tao_list", f"AND from_id = {from_id}"),
            ("tao_edge", f"AND from_id = {from_id}"),
        ]
    )
    transaction = Transaction()
    with suppress(LockHeld):
        query = f"SELECT {{key}} FROM {table} WHERE slot = {slot_of(from_id)} {where}"
        server.rows.lock(transaction, table, query, ())
    if has_locked := bool(transaction.locks):
        _wait(run)
    server.release(transaction)
    return has_locked


def switch_leader(run):
    try:
        view, shard = run.cluster.view(), run.random.choice(run.cluster.shards)
        switch_over(run.cluster.catalog, view, shard, choose_successor(view, shard, None))
    except _REFUSALS:
        return False
    return True


def move_slots(run, tier=None):
    """Those around a busy list, to another shard or database. Some moves are aborted."""
    random, cluster = run.random, run.cluster
    first = slot_of(random.choice(graph.HOT)) // _MOVED_SLOTS * _MOVED_SLOTS
    last = first + _MOVED_SLOTS - 1
    assert 0 < first < last < SLOT_COUNT - 1, "the steady lists must stay where they are"
    tier = random.choice(list(Tier)) if tier is None else tier
    names = cluster.shards if tier is Tier.SHARD else list(cluster.databases)
    try:
        place = cluster.view().layout.slots.placements[first]
        source = owner(place, tier)
        transfer = Transfer(
            first, last, place.shard, source, random.choice([n for n in names if n != source])
        )
        warm = tier is Tier.SHARD and random.random() < 0.5
        ids = cluster.catalog.write(
            partial(record_moves, tier=tier, transfers=[transfer], rows_per_s=None, warm=warm)
        )
    except _REFUSALS:
        return False
    run.say(f"move_slots: {transfer}")
    if random.random() < 0.25:
        time.sleep(random.random())
        with suppress(*_REFUSALS):
            cluster.catalog.write(partial(change_orders, ids=ids, state=State.ABORTING))
    return True


# With how often each is chosen.
FAULTS = {
    kill_node: 3,
    kill_node_as_it_commits: 1,
    kill_coordinator: 1,
    kill_participant: 1,
    lose_host: 1,
    stop_node: 1,
    pause_node: 3,
    hold_event_loop: 1,
    partition_node: 4,
    cut_from_catalog: 1,
    cut_off_region: 1,
    reset_connections: 4,
    slow_host: 2,
    kill_database: 0.5,
    pause_database: 0.5,
    make_database_read_only: 0.5,
    stall_commits: 0.5,
    lose_commits: 4,
    step_catalog_clock: 1,
    lag_replica: 2,
    lose_reply_to_commit: 4,
    lose_reply_to_object_write: 1,
    kill_session: 1,
    deliver_commit_late: 4,
    lock_row_from_outside: 1,
    switch_leader: 1,
    move_slots: 5,
}


def make_catalog_read_only(run):
    run.cluster.primaries[0].read_only = True
    _wait(run)
    run.cluster.primaries[0].read_only = False


def cut_follower_off(run):
    follower = run.random.choice([each for each in run.cluster.nodes if each not in run.cluster.leaders()])
    with _cut(run, _links(follower.host, [each.host for each in run.cluster.nodes])):
        _wait(run)


# None of these, by itself, may change a leader.
HARMLESS = [step_catalog_clock, make_catalog_read_only, hold_event_loop, cut_follower_off]
