"""The faults. Each strikes one shard of a run, waits for proof that it took effect, and is then undone.

Leases are short here, so on a busy machine a leader can change at any moment. No proof depends on its
staying the same. A fault that is marked `survivable` may fail no call.
"""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import partial, wraps
from time import monotonic, time

from sqlalchemy.exc import OperationalError

from tao import Client
from tao.admin.switchover import switch_over
from tao.model.errors import SetupError
from tao.model.slots import slot_of
from tao.storage.writes.commit_statements import is_too_late
from tests.faults import launcher
from tests.faults.judging.history import Deposed, Outcome
from tests.faults.run import CLIENT_TIMEOUT_S
from tests.faults.workload import graph
from tests.faults.workload.senders import HASTY_TIMEOUT_S, Library
from tests.support import wait_until
from tests.support.proxy import COMMIT, Proxy

FAULTS = {}
_UNSURVEYED_TYPE = 100
_WRITE_OF_TYPE = rb"INSERT INTO tao_edge\b[^;]*[(+]\d+, ?%d,"
# No client hears the outcome of a commit that has only inverses.
_CLIENTS_WRITE = _WRITE_OF_TYPE % graph.PLAIN
_OBJECT_WRITE = rb"(INSERT INTO|UPDATE) tao_object\b"


def fault(function):
    FAULTS[function.__name__] = function
    return function


def survivable(scenario):
    @wraps(scenario)
    def without_a_failed_call(run, shard, **options):
        with run.surviving():
            scenario(run, shard, **options)

    return without_a_failed_call


def until_in_time(scenario):
    """For one that needs a held commit to succeed. That of a hasty caller may run out of time meanwhile."""

    @wraps(scenario)
    def repeated(run, shard):
        for _ in range(5):
            if (trap := scenario(run, shard)).succeeded():
                return
            assert is_too_late(trap.reply.decode("latin-1")), f"the held commit failed: {trap.reply}"
            run.cluster.settle()
        raise AssertionError("every held commit came too late")

    return repeated


def nodes_of(run, shard):
    return [node for node in run.cluster.nodes if node.shard == shard]


def spring(run, shard, set_trap, provoke=lambda: None):
    """Sets a trap on each node's link to MySQL. Returns the first node to spring one, and its trap."""
    traps = {node: set_trap(node.db_link) for node in nodes_of(run, shard)}
    provoke()
    victim = wait_until(
        lambda: next((node for node in traps if traps[node].sprung), None), "a trap to spring"
    )
    for node in traps.keys() - {victim}:
        node.db_link.heal()
    return victim, traps[victim]


def hand_over(run, node):
    def leads():
        view = run.cluster.view()
        if view.leader_of(node.shard) != node.advertised:
            switch_over(run.cluster.catalog, view, node.shard, node.advertised)
        return node.leads()

    wait_until(leads, f"{node.name} to lead", ignoring=SetupError)


def await_failover(run, leader):
    """The shard takes writes again, and its other nodes served from their caches meanwhile."""
    run.await_hits(node for node in nodes_of(run, leader.shard) if node is not leader)
    run.await_successor(leader)
    run.await_writes(run.ids_of(leader.shard))


@contextmanager
def _write_held_at_its_commit(run, shard, through, *, increments=False):
    """Makes sure that a write of tao.Client is in flight. Gives the leader and its trap.

    The other clients are left at rest, so that the trapped commit is this write's.
    """
    placements = run.cluster.view().layout.slots.placements
    # Only the links to the first database have proxies.
    near_id = min(id_ for id_ in run.ids_of(shard) if placements[slot_of(id_)].database == "db0")
    make = partial(Client, [node.address for node in (through, *nodes_of(run, shard))], discover=False)
    run.clients.rest()
    with run.holding_commits(), Library(make, CLIENT_TIMEOUT_S) as client, ThreadPoolExecutor(1) as pool:
        caller = run.clients.caller("held", client, None)
        counters = [each for each in graph.INCREMENTED if placements[slot_of(each[1])].shard == shard]
        write = partial(caller.increment, counters[0]) if increments else partial(caller.mint, near_id)
        yield spring(
            run, shard, lambda link: link.hold(COMMIT, after=_OBJECT_WRITE), partial(pool.submit, write)
        )


def _await_failed_writes(run):
    run.await_ops("writes to fail", lambda op: op.is_write and op.outcome is Outcome.REFUSED, least=2)


@fault
@survivable
def kill_leader(run, shard):
    leader = run.cluster.leader(shard)
    with run.killed(leader):
        await_failover(run, leader)


@fault
@survivable
def kill_follower(run, shard):
    follower = run.random.choice(run.cluster.followers(shard))
    with _write_held_at_its_commit(run, shard, follower) as (_, trap):
        run.clients.go()
        run.await_hits([follower])
        with run.killed(follower):
            trap.release()
            run.await_writes(run.ids_of(shard))


@fault
@survivable
def stop_leader(run, shard):
    leader = run.cluster.leader(shard)
    with run.outage(leader):
        assert leader.terminate() in (0, -signal.SIGTERM)
        await_failover(run, leader)
        leader.start()


@fault
@survivable
def restart_each_node_in_turn(run, shard):
    for node in nodes_of(run, shard):
        with run.outage(node):
            assert node.terminate() in (0, -signal.SIGTERM)
            node.start()
        run.cluster.settle()
        run.await_writes(run.ids_of(shard), 5)


@fault
@survivable
def switch_leader(run, shard):
    for _ in range(3):
        hand_over(run, run.random.choice(run.cluster.followers(shard)))
        run.await_writes(run.ids_of(shard), 5)


@fault
@survivable
def pause_leader_past_its_lease(run, shard):
    leader = run.cluster.leader(shard)
    with run.paused(leader):
        await_failover(run, leader)
        run.clients.await_calls_under_way(but_on=leader.address)


@fault
@survivable
def freeze_leader_inside_a_transaction(run, shard):
    leader, trap = spring(run, shard, Proxy.hold_commit)  # It has read, and so holds its locks.
    with run.paused(leader):
        await_failover(run, leader)
        trap.release()
        assert not trap.succeeded(), "MySQL has ended the frozen leader's transaction"


@fault
def pause_follower_past_the_backlog(run, shard):
    follower = run.random.choice(run.cluster.followers(shard))
    gaps = follower.counters()["stream_gaps"]
    with run.paused(follower):
        _overflow_backlog(run, run.cluster.leader(shard))
    wait_until(lambda: follower.counters()["stream_gaps"] > gaps or follower.leads(), "a gap in the stream")


@fault
def cut_leader_from_followers(run, shard):
    leader, followers = run.cluster.leader(shard), run.cluster.followers(shard)
    leader.peer_link.cut()
    wait_until(lambda: followers[0].stats().degraded or not leader.leads(), "a follower to notice")
    run.await_hits(followers)
    run.await_writes(run.ids_of(shard), 2)
    assert leader.peer_link.stalled
    run.heal()


@fault
def reset_followers_past_the_backlog(run, shard):
    leader, followers = run.cluster.leader(shard), run.cluster.followers(shard)
    gaps = {node: node.counters()["stream_gaps"] for node in followers}
    leader.peer_link.refuse()
    _overflow_backlog(run, leader)
    run.await_hits(followers)
    run.heal()
    for node in followers:
        wait_until(lambda node=node: node.counters()["stream_gaps"] > gaps[node] or node.leads(), "a gap")


def _overflow_backlog(run, leader):
    """With writes to lists that are seldom written, so that whoever misses them stays stale."""
    ids = sorted(run.ids_of(leader.shard, graph.COLD))
    with run.stock_client(leader) as connection:
        caller = run.clients.caller("burst", connection, leader.address)
        for from_id in run.random.choices(ids, k=60):
            caller.put((graph.PLAIN, from_id, 0))


@fault
def flap_links_to_followers(run, shard):
    for _ in range(3):
        link = run.cluster.leader(shard).peer_link
        broken = link.broken
        link.refuse()
        wait_until(lambda link=link, broken=broken: link.broken > broken, "a connection to break")
        link.heal()
        run.await_writes(run.ids_of(shard), 5)


@fault
def delay_links_to_followers(run, shard):
    _delay(run, shard, [node.peer_link for node in nodes_of(run, shard)], 0.15)


@fault
def delay_links_to_mysql(run, shard):
    _delay(run, shard, [node.db_link for node in nodes_of(run, shard)], 0.02)


def _delay(run, shard, links, seconds):
    before = sum(link.delayed for link in links)
    for link in links:
        link.delay(seconds)
    run.await_writes(run.ids_of(shard))
    assert sum(link.delayed for link in links) > before + 10
    run.heal()


@fault
def cut_leader_from_mysql(run, shard):
    leader = run.cluster.leader(shard)
    with run.holding_commits():
        leader.db_link.cut()
        await_failover(run, leader)
        run.await_hits([leader])
        assert leader.db_link.stalled
        run.heal()


@fault
def cut_leader_from_the_catalog(run, shard):
    """It still reaches the rows and cannot learn that it was replaced, so only the fence stops it."""
    leader, ids = run.cluster.leader(shard), run.ids_of(shard)
    leader.db_link.cut(only=b"tao_shard")
    run.await_successor(leader)
    began, since = monotonic(), len(run.history.ops)
    # These writes wait until their time is up, so they are given less of it than a stock client's.
    make = partial(Client, leader.address, discover=False)
    with Library(make, 2 * HASTY_TIMEOUT_S, is_hasty=True) as client:
        caller = run.clients.caller("late", client, leader.address)
        # The leader has these lists cached, so that it skips the read.
        for from_id in run.random.sample(sorted(run.ids_of(shard, graph.COLD)), 2):
            caller.put((graph.PLAIN, from_id, 0))
    run.await_ops(
        "writes through the deposed leader",
        lambda op: op.is_write and op.node == leader.address and op.key[1] in ids and op.began > began,
        least=2,
        since=since,
    )
    run.history.deposed.append(Deposed(leader.address, ids, began, monotonic()))
    run.heal()


@fault
@survivable
def lose_the_reply_to_a_commit(run, shard):
    for write in (_CLIENTS_WRITE, _CLIENTS_WRITE, _CLIENTS_WRITE, _OBJECT_WRITE):
        _, trap = spring(run, shard, partial(Proxy.drop_commit_reply, after=write))
        assert trap.succeeded()
        run.await_writes(run.ids_of(shard), 5)


@fault
@survivable
def kill_connections_to_mysql(run, shard):
    """First one that is about to commit, and then all of the leader's, whatever they are doing."""
    _, trap = spring(run, shard, lambda link: link.hold(COMMIT, after=_CLIENTS_WRITE))
    assert _kill_connections(run, {trap.source_port})
    trap.release()
    assert not trap.succeeded()
    run.await_writes(run.ids_of(shard), 5)
    assert _kill_connections(run, run.cluster.leader(shard).db_link.source_ports())
    run.await_writes(run.ids_of(shard))


def _kill_connections(run, ports):
    """Returns the ids of the sessions that came from these ports."""
    sessions = run.mysql.execute("SELECT id, host FROM information_schema.processlist")
    ids = {id_ for id_, host in sessions if host.endswith(tuple(f":{port}" for port in ports))}
    for id_ in ids:
        with suppress(OperationalError):  # It may have ended by itself.
            run.mysql.execute(f"KILL {id_}")
    query = "SELECT id FROM information_schema.processlist"
    wait_until(lambda: ids.isdisjoint(id_ for (id_,) in run.mysql.execute(query)), "the sessions to end")
    return ids


@fault
@survivable
@until_in_time
def commit_after_the_leader_gave_up(run, shard):
    with run.holding_commits():
        _, trap = spring(run, shard, lambda link: link.hold_commit(after=_CLIENTS_WRITE))
        trap.hang_up()
        run.await_hits(nodes_of(run, shard))  # Time for a node to refill the list, if it were allowed to.
        trap.release()
        trap.succeeded()  # The commit counts as held until it is answered.
    return trap


@fault
@survivable
def begin_after_the_leader_gave_up(run, shard):
    """A transaction that skips its read is one message, which may be late."""
    with run.holding_commits():
        _, trap = spring(run, shard, lambda link: link.hold_commit(after=_CLIENTS_WRITE, has_read=False))
        trap.hang_up()
        run.await_hits(nodes_of(run, shard))
        run.await_writes(run.ids_of(shard), 5)
        trap.release()
        trap.succeeded()  # Either will do, so long as no node is left stale and no write counts twice.


@fault
@survivable
def kill_leader_between_a_mint_and_its_reply(run, shard):
    """Only the log can tell the next leader that the write, when it comes again, has been applied."""
    _kill_leader_before_its_reply(run, shard, increments=False)


@survivable
def kill_leader_between_an_increment_and_its_reply(run, shard):
    """For one shard in one database. Unlike a mint, an increment can take effect twice."""
    _kill_leader_before_its_reply(run, shard, increments=True)


def _kill_leader_before_its_reply(run, shard, increments):
    through = run.random.choice(nodes_of(run, shard))
    with _write_held_at_its_commit(run, shard, through, increments=increments) as (leader, trap):
        leader.pause()
        trap.release()
        assert trap.succeeded()
        with run.killed(leader):
            run.clients.go()
            await_failover(run, leader)


@fault
@survivable
@until_in_time
def kill_leader_between_commit_and_publish(run, shard):
    return _kill_before_the_reply(run, *spring(run, shard, Proxy.hold_commit))


def _kill_before_the_reply(run, leader, trap):
    with run.killed(leader):
        trap.release()
        await_failover(run, leader)
    return trap


@fault
def kill_mysql(run, _shard):
    assert run.mysql.kill() == -signal.SIGKILL
    _without_mysql(run)
    run.mysql.start()


@fault
def restart_mysql(run, _shard):
    assert run.mysql.stop() == 0
    run.await_hits(run.cluster.nodes)
    run.mysql.start()


@fault
def freeze_mysql(run, _shard):
    with run.holding_commits():
        run.mysql.freeze()
        _without_mysql(run)
        run.mysql.thaw()


def _without_mysql(run):
    _await_failed_writes(run)
    wait_until(lambda: all(node.stats().degraded for node in run.cluster.nodes), "every node to be degraded")
    run.await_hits(run.cluster.nodes)


@fault
def lead_with_a_clock_an_hour_off(run, shard):
    (node,) = (each for each in nodes_of(run, shard) if each.program[-1].startswith("clock"))
    hand_over(run, node)
    logged = [line.split()[0] for line in node.log.splitlines() if "leader.election.elector" in line][-1]
    assert abs(datetime.fromisoformat(logged).timestamp() - time()) > launcher.HOUR_S / 2
    ids = run.ids_of(shard)
    with Client(node.address, discover=False) as client:
        client.add_assoc(_UNSURVEYED_TYPE, min(ids), -1)
        assert abs(client.get_edge(_UNSURVEYED_TYPE, min(ids), -1).time / 1000 - time()) < 60
        lasting, brief = (
            client.add_object(1, {}, near_id=min(ids), ttl_ms=ttl_ms) for ttl_ms in (600_000, 500)
        )
        wait_until(lambda: client.get_object(brief) is None, "an object to expire")
        assert client.get_object(lasting) is not None
    run.await_writes(ids)


@fault
@survivable
@until_in_time
def kill_leader_after_an_edge_and_before_its_inverse(run, shard):
    leader, trap = spring(run, shard, lambda link: link.hold_commit(after=rb"INSERT INTO tao_outbox\b"))
    return _kill_before_the_reply(run, leader, trap)


@fault
@survivable
def kill_leader_as_it_writes_an_inverse(run, shard):
    leader, _ = spring(run, shard, lambda link: link.hold(_WRITE_OF_TYPE % graph.FOLLOWED_BY))
    with run.killed(leader):
        leader.db_link.refuse()
        run.heal()
        await_failover(run, leader)
