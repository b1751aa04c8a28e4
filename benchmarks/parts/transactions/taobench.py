"""TAOBench's mixes on one shard with a warm cache, against MySQL alone, per CPU second of the servers.

The calls come from our own generator. The baseline uses real transactions, and a SELECT for each key.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from time import sleep

from benchmarks.figures import Findings, Round, alternate, ratios
from benchmarks.measuring.meters import cpu_seconds
from benchmarks.measuring.workers import Script, run_scripts
from benchmarks.parts.cost.sides import Side, wait_until_quiet
from benchmarks.parts.transactions.grid import require
from benchmarks.parts.transactions.taobench_calls import (
    MIXES,
    VALUE_BYTES,
    Keys,
    MySQLKeys,
    TaoKeys,
    tao_write,
)
from benchmarks.systems.servers import Lab, follower_of, store
from benchmarks.systems.workloads import CLIENTS

TARGETS = {"O": 6, "A": 1.5}
ALONE, FOLLOWED, BASELINE = "tao, one node", "tao, through a follower", "MySQL"
_CALLS = {"O": 16_000, "A": 4_000}  # In a round.
_WARMED_AT_ONCE = 200


def measure(lab: Lab, findings: Findings) -> None:
    keys, cases = Keys(lab.sized(20_000, least=40 * CLIENTS)), {}
    with ExitStack() as stack:
        clusters = {name: _warm_cluster(lab, stack, keys, name == FOLLOWED) for name in (ALONE, FOLLOWED)}
        url = stack.enter_context(lab.database())
        with closing(MySQLKeys(url)) as baseline:
            baseline.create({}, {})
            baseline.write_all([("insert", *each) for each in keys.values.items()])
        wait_until_quiet(lab.mysql)
        before_s, idle_s = cpu_seconds([lab.mysql.pid]), min(1, 10 * lab.scale)
        sleep(idle_s)
        idle_share = (cpu_seconds([lab.mysql.pid]) - before_s) / idle_s

        players = {name: partial(_tao_round, lab, cluster) for name, cluster in clusters.items()}
        players[BASELINE] = partial(_baseline_round, lab, url, idle_share)
        for name, mix in MIXES.items():
            sets = [
                keys.scripts(mix, lab.sized(_CALLS[name], least=100 * CLIENTS)) for _ in range(lab.rounds)
            ]
            sides = {side: partial(_play_next, play, iter(sets)) for side, play in players.items()}
            rounds = cases[f"TAOBench {name}"] = alternate(sides, lab.rounds)
            for side in clusters:
                over = ratios(rounds[side], rounds[BASELINE], "per_cpu_second")
                findings.at_least(
                    f"TAOBench {name} ({side}), times MySQL per CPU second", over, TARGETS[name]
                )
    findings.compare(cases, "per_cpu_second", "per_second", "p50_us", "p99_us", "statements")
    findings.blocks.append(
        f"{len(keys.values):,} objects and edges of {VALUE_BYTES} bytes, and {CLIENTS} callers with keys"
        " of their own. tao's CPU is that of its nodes and its MySQL, the deletion of its log included."
        " The baseline has a statement for each key, inside a transaction if the call is one, on the same"
        " durable server."
    )


def _warm_cluster(lab: Lab, stack: ExitStack, keys: Keys, has_follower: bool) -> Side:
    leader = stack.enter_context(lab.node())
    for length in (1, 2):
        store(
            leader,
            (tao_write("insert", key, value) for key, value in keys.values.items() if len(key) == length),
        )
    followers = [stack.enter_context(follower_of(leader))] if has_follower else []
    cluster, all_keys = Side(lab.mysql, [leader.db_url], followers, [leader]), list(keys.values)
    with closing(TaoKeys(cluster.nodes[0])) as client:
        for start in range(0, len(all_keys), _WARMED_AT_ONCE):
            some = all_keys[start : start + _WARMED_AT_ONCE]
            require("the stored values", client.read_all(some), [keys.values[key] for key in some])
    cluster.finish_database_work()
    return cluster


def _play_next(play: Callable[[list[Script]], Round], sets: Iterator[list[Script]]) -> Round:
    return play(next(sets))


def _tao_round(lab: Lab, cluster: Side, scripts: list[Script]) -> Round:
    pids = [node.pid for node in cluster.nodes]
    return _play(lab, partial(TaoKeys, cluster.nodes[0]), scripts, pids, cluster.finish_database_work, 0)


def _baseline_round(lab: Lab, url: str, idle_share: float, scripts: list[Script]) -> Round:
    """tao's idle nodes poll the same server, and the baseline is not charged for that."""
    return _play(lab, partial(MySQLKeys, url), scripts, [], partial(wait_until_quiet, lab.mysql), idle_share)


def _play(
    lab: Lab,
    client: partial,
    scripts: list[Script],
    pids: list[int],
    finish: Callable[[], None],
    idle_share: float,
) -> Round:
    """A round is also charged for what MySQL does until it has gone quiet."""
    statements = lab.statements()
    measured = run_scripts(client, scripts, [*pids, lab.mysql.pid])
    calls, before_s = measured["requests"], cpu_seconds([lab.mysql.pid])
    finish()
    used_s = calls / measured["per_cpu_second"] + cpu_seconds([lab.mysql.pid]) - before_s
    used_s -= idle_share * calls / measured["per_second"]
    return measured | {
        "per_cpu_second": calls / used_s,
        "statements": 1000 * (lab.statements() - statements) / calls,
    }
