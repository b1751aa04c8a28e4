"""Faults during moves, in a run with two shards and two databases. Each ends with `tao check`."""

import re
from contextlib import contextmanager
from functools import partial
from itertools import product

from tao.admin.moves import change_orders, record_moves
from tao.admin.plans import Transfer, owner
from tao.catalog.moves import UNFINISHED, State, Tier, read_move
from tao.model.slots import slot_of
from tests.faults import gates
from tests.faults.faults import spring, survivable
from tests.faults.workload import graph
from tests.support import wait_until

_GROUP_SLOTS = 1024
_OTHER = {"s0": "s1", "s1": "s0", "db0": "db1", "db1": "db0"}


class Move:
    """Of the group of slots that holds a busy list, to whichever shard or database does not have it."""

    def __init__(self, run, tier, hot_id=None):
        self.run, self.tier = run, tier
        self.hot_id = hot_id or run.random.choice(graph.HOT)
        first = slot_of(self.hot_id) // _GROUP_SLOTS * _GROUP_SLOTS
        place = self._placement()
        source = owner(place, tier)
        self.shard, self.target = place.shard, _OTHER[source]
        self._transfer = Transfer(first, first + _GROUP_SLOTS - 1, self.shard, source, self.target)
        self._id = None

    def start(self):
        warm = self.tier is Tier.SHARD and self.run.random.random() < 0.5
        record = partial(record_moves, tier=self.tier, transfers=[self._transfer], rows_per_s=None, warm=warm)
        (self._id,) = self.run.cluster.catalog.write(record)
        return self

    def start_by_command(self):
        noun, slots = "shard" if self.tier is Tier.SHARD else "db", "{}-{}".format(*self._transfer)
        return self.run.command(noun, "move", "--to", self.target, "--slots", slots, "--yes")

    def await_phase(self, phase):
        """Returns the node that runs the move, held at that phase's gate."""
        mover = self.run.gates.await_arrival(phase, self.run.cluster.nodes)
        self._id = self._id or self.run.select("SELECT MAX(id) FROM tao_move")[0][0]
        return mover

    def abort(self):
        self.run.cluster.catalog.write(partial(change_orders, ids=[self._id], state=State.ABORTING))

    def record(self):
        return self.run.cluster.catalog.read(partial(read_move, move_id=self._id))

    def await_end(self, *states):
        wait_until(lambda: self.record().state not in UNFINISHED, f"{self.record()} to end", timeout=60)
        record = self.record()
        assert record.state in (states or [State.DONE]), record
        assert self.has_switched() == (record.slots_moved > 0), record
        self.run.await_writes({self.hot_id}, 3)

    def has_switched(self):
        return owner(self._placement(), self.tier) == self.target

    def _placement(self):
        return self.run.cluster.view().layout.slots.placements[slot_of(self.hot_id)]


def strike(run, _shard, *, tier, phase, how, victim, abort=False):
    """Kills or pauses the victim in one phase. The move must end while the victim is still away."""
    move = Move(run, tier)
    run.gates.shut(phase)
    command = move.start_by_command() if victim == "command" else None
    if command is None:
        move.start()
    mover = move.await_phase(phase)
    ends = [State.DONE, State.ABORTED] if abort else [State.DONE]
    if abort:
        move.abort()
        ends = ends if move.has_switched() else [State.ABORTED]
    if victim == "command":
        assert command.running
        command.kill() if how == "kill" else command.pause()
        run.gates.open()
        move.await_end(*ends)
        if how == "pause":
            command.resume()
            assert command.wait() == 0 or abort, command.log
    elif victim == "second database":
        with run.holding_commits(), _away(run.second_mysql, how):
            run.gates.open()
            wait_until(lambda: (now := move.record()).note or now.state not in UNFINISHED, "it to notice")
        move.await_end(*ends)
    else:
        node = _choose(run, move, mover, victim)
        with run.killed(node) if how == "kill" else run.paused(node):
            if node is not mover:
                run.gates.open()
            move.await_end(*ends)
            run.gates.open()  # A paused mover wakes in the middle of a move that is over.
    _check(run)


def _choose(run, move, mover, victim):
    if victim == "source leader":
        return mover
    if victim == "target leader":
        return run.cluster.leader(move.target)
    shard = run.random.choice([move.shard, move.target]) if move.tier is Tier.SHARD else move.shard
    return run.random.choice(run.cluster.followers(shard))


@contextmanager
def _away(server, how):
    server.kill() if how == "kill" else server.freeze()
    yield
    server.start() if how == "kill" else server.thaw()


def _check(run):
    run.cluster.settle()
    run.tao_check()


def hold_a_write_open_across_the_switch(run, _shard, *, tier):
    # MySQL ends the held transaction after 3 s, which on a busy machine can be too soon.
    with run.holding_commits():
        assert any(_write_spans_the_switch(run, tier) for _ in range(4))
    _check(run)


def _write_spans_the_switch(run, tier):
    move = Move(run, tier)
    database = run.cluster.view().layout.slots.placements[slot_of(move.hot_id)].database
    if database != "db0":  # Only the links to the first database have proxies.
        Move(run, Tier.DATABASE, move.hot_id).start().await_end()
        move = Move(run, tier, move.hot_id)
    phase = "starting" if tier is Tier.SHARD else "freezing"
    run.gates.shut(phase)
    move.start().await_phase(phase)
    written = rb"INSERT INTO tao_edge\b.*\(%d, ?%d, ?%d," % (slot_of(move.hot_id), graph.PLAIN, move.hot_id)
    _, trap = spring(run, move.shard, lambda link: link.hold_commit(after=written))
    run.gates.open()
    # The switch must wait for the write's locks: to freeze the source, or to raise the target's fences.
    wait_until(lambda: trap.reply is not None or _is_blocked(run), "the switch to wait for the write")
    in_the_way = trap.reply is None and move.has_switched() == (tier is Tier.SHARD)
    trap.release()
    committed = trap.succeeded()
    move.await_end()
    return in_the_way and committed


def _is_blocked(run):
    running = run.mysql.execute("SELECT info FROM information_schema.processlist WHERE time >= 1")
    return any("tao_fence" in (statement or "") for (statement,) in running)


def lose_the_reply_to_the_switch(run, _shard, *, tier):
    move = Move(run, tier)
    run.gates.shut("switching")
    mover = move.start().await_phase("switching")
    trap = mover.db_link.drop_commit_reply(after=rb"INSERT INTO tao_slot_range\b")
    run.gates.open()
    move.await_end()
    assert trap.succeeded() if trap.sprung else not mover.leads()
    run.heal()
    _check(run)


@survivable
def pause_a_node_across(run, _shard, *, tier, moves):
    """After two moves the slots are back where the node last saw them, but have been written elsewhere."""
    first = Move(run, tier)
    node = run.random.choice(run.cluster.followers(first.shard))
    with run.paused(node):
        for _ in range(moves):
            Move(run, tier, first.hot_id).start().await_end()
    assert first.has_switched() == (moves == 1)
    _check(run)


def _scenarios():
    for tier, phases, third in (
        (Tier.SHARD, gates.SHARD_PHASES, "target leader"),
        (Tier.DATABASE, gates.DATABASE_PHASES, "second database"),  # One leader is both source and target.
    ):
        victims = ("source leader", third, "follower", "command")
        for phase, how, victim in product(phases, ("kill", "pause"), victims):
            # The nodes carry out a move, so without its command it is a move like any other.
            scenario = survivable(strike) if victim == "command" else strike
            blow = partial(scenario, tier=tier, phase=phase, how=how, victim=victim)
            yield f"{tier} move, {phase}: {how} {victim}", blow
            if victim == "source leader":
                yield f"{tier} move, {phase}: abort and {how} {victim}", partial(blow, abort=True)
        yield f"{tier} move: write held open", partial(hold_a_write_open_across_the_switch, tier=tier)
        yield f"{tier} move: lost reply to the switch", partial(lose_the_reply_to_the_switch, tier=tier)
        yield f"{tier} move: node paused throughout", partial(pause_a_node_across, tier=tier, moves=1)
        yield f"{tier} move: away and back", partial(pause_a_node_across, tier=tier, moves=2)


MOVE_FAULTS = {re.sub(r"\W+", "_", name): scenario for name, scenario in _scenarios()}
