"""Durable addAssoc through a follower, against one transaction for each write sent straight to MySQL.

The baseline inserts the edge, updates its list's count and commits. With an inverse it does so for both
directions, in one transaction. It updates no cache.
"""

import random
from contextlib import closing
from functools import partial

from benchmarks.figures import Findings, Round, alternate, ratios
from benchmarks.measuring.encoding import FRAMED_BINARY
from benchmarks.measuring.load import Target, run_round
from benchmarks.measuring.workers import run_scripts
from benchmarks.systems.lookaside import PairedTables, Tables
from benchmarks.systems.servers import ASSOC_TYPE, Lab, connect, follower_of

CONNECTIONS = 64
LISTS = 100_000
GENERATOR, CLIENT, DIRECT = "tao, from the generator", "tao, from tao.Client", "MySQL, from PyMySQL"


def run(lab: Lab) -> Findings:
    writes = lab.sized(9_600, least=2 * CONNECTIONS) // CONNECTIONS * CONNECTIONS
    plain, paired = _compare(lab, writes, has_inverse=False), _compare(lab, writes, has_inverse=True)
    findings = Findings()
    findings.at_least(
        "Durable addAssoc a second, times a transaction for each",
        ratios(plain[GENERATOR], plain[DIRECT], "per_second"),
        2.5,
    )
    findings.at_least(
        "The same with an inverse, times a transaction of both directions",
        ratios(paired[GENERATOR], paired[DIRECT], "per_second"),
        1.5,
    )
    findings.blocks.append(
        f"{writes:,} new edges a round, in {LISTS:,} lists, on {CONNECTIONS} connections."
        " Server CPU is that of the follower, the leader and the database together."
    )
    measures = ("per_second", "per_cpu_second", "client_us", "p50_us", "p99_us", "statements")
    findings.compare({"addAssoc": plain, "With an inverse": paired}, *measures)
    return findings


def _compare(lab: Lab, writes: int, *, has_inverse: bool) -> dict[str, list[Round]]:
    seeded = random.Random(0)

    def new_edges() -> list[tuple[int, int, int]]:
        return [(ASSOC_TYPE, seeded.randrange(LISTS), seeded.getrandbits(62)) for _ in range(writes)]

    def from_python(client: partial, pids: list[int]) -> Round:
        steps = [("add_assoc", edge, True) for edge in new_edges()]
        return run_scripts(client, [steps[index::CONNECTIONS] for index in range(CONNECTIONS)], pids)

    def counted(side: partial) -> Round:
        before = lab.statements()
        return side() | {"statements": 1000 * (lab.statements() - before) / writes}

    with lab.node(has_inverse=has_inverse) as leader, follower_of(leader) as follower, lab.database() as url:
        with closing(Tables(url)) as tables:
            tables.create({}, {})
        pids = [follower.pid, leader.pid, lab.mysql.pid]

        def from_generator() -> Round:
            exchanges = [FRAMED_BINARY.exchange("addAssoc", (*edge, ""), True) for edge in new_edges()]
            return run_round(Target("tao", follower.port, pids, exchanges), CONNECTIONS)

        sides = {
            GENERATOR: from_generator,
            CLIENT: partial(from_python, partial(connect, follower), pids),
            DIRECT: partial(
                from_python, partial(PairedTables if has_inverse else Tables, url), [lab.mysql.pid]
            ),
        }
        rounds = alternate({name: partial(counted, side) for name, side in sides.items()}, lab.rounds)
        for database, table, senders in ((leader.db_url, "tao_edge", 2), (url, "link", 1)):
            [(rows,)] = lab.mysql.execute(f"SELECT COUNT(*) FROM {database.rpartition('/')[2]}.{table}")
            if rows != (acknowledged := senders * writes * lab.rounds) * (1 + has_inverse):
                raise RuntimeError(f"{table} has {rows} rows after {acknowledged} acknowledged writes")
    return rounds
