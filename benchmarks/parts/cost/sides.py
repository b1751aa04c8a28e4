"""One build's cluster, and the accounting of the CPU that a round costs it.

Both builds share a MySQL server, so work that a round leaves for later must not fall in the other's round.
A leader deletes its log's rows about half a minute after it wrote them. The benchmark therefore deletes them
first, at the end of each round, and charges the round for all that MySQL does until it has gone quiet.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

from benchmarks.figures import Round
from benchmarks.measuring.encoding import FRAMED_BINARY, Exchange
from benchmarks.measuring.load import Target, run_round
from benchmarks.measuring.meters import cpu_seconds
from benchmarks.parts.cost.operations import Work
from benchmarks.systems.builds import Build
from benchmarks.systems.servers import ASSOC_TYPE, INVERSE_TYPE, Lab, follow, store
from tests.support import MySQLServer, NodeProcess, wait_until
from tests.support.proxy import Proxy

LOG_TABLE = "tao_write_log"

# This call reads nothing. Its reply shows that the node has finished accepting the connection.
_GREETING = FRAMED_BINARY.exchange("multiGetCount", (ASSOC_TYPE, []), [])
_QUIET_WINDOW_S = 0.05
_QUIET_SHARE = 0.1  # Of one core. The idle nodes' leases and polls take less.
_MAX_QUIET_WINDOWS = 10


@dataclass(frozen=True)
class Layout:
    has_inverse: bool = False
    shards: int = 1
    round_trip_s: float = 0  # This is added between the nodes and their database.


class Side:
    def __init__(
        self, mysql: MySQLServer, url: str, follower: NodeProcess, leaders: list[NodeProcess], work: Work
    ) -> None:
        self._mysql = mysql
        self._database = url.rpartition("/")[2]
        self._follower = follower
        self._leaders = leaders
        self._work = work
        self._has_log = bool(mysql.execute(f"SHOW TABLES FROM {self._database} LIKE '{LOG_TABLE}'"))

    def play(self, exchanges: Sequence[Exchange], connections: int) -> Round:
        pids = {
            "follower_us": [self._follower.pid],
            "leader_us": [leader.pid for leader in self._leaders],
            "mysql_us": [self._mysql.pid],
        }
        everyone = [pid for each in pids.values() for pid in each]
        target = Target(
            "tao", self._follower.port, everyone, exchanges, _GREETING, self._work.only_reply_starts
        )
        used_s: dict[str, float] = {}

        @contextmanager
        def metered() -> Iterator[None]:
            before_s = {name: cpu_seconds(each) for name, each in pids.items()}
            yield
            wait_until(lambda: not self.rows("tao_outbox"), "the inverses to be delivered")
            used_s.update({name: cpu_seconds(each) - before_s[name] for name, each in pids.items()})
            self._finish_database_work()
            used_s["mysql_us"] = cpu_seconds(pids["mysql_us"]) - before_s["mysql_us"]

        commits = self._commits()
        measured = run_round(target, connections, around=metered())
        measured |= {name: 1e6 * seconds / len(exchanges) for name, seconds in used_s.items()}
        measured["nodes_us"] = measured["follower_us"] + measured["leader_us"]
        measured["total_us"] = measured["nodes_us"] + measured["mysql_us"]
        return measured | {"commits": 1000 * (self._commits() - commits) / len(exchanges)}

    def rows(self, table: str) -> int:
        return self._mysql.execute(f"SELECT COUNT(*) FROM {self._database}.{table}")[0][0]

    def totals(self) -> dict[str, int]:
        return {
            "misses": self._follower.counters()["cache_misses"],
            "database fills": sum(leader.counters()["database_fills"] for leader in self._leaders),
            "edges": self.rows("tao_edge"),
            "objects": self.rows("tao_object"),
        }

    def _commits(self) -> int:
        return sum(leader.counters()["commits"] for leader in self._leaders)

    def _finish_database_work(self) -> None:
        if self._has_log:
            self._mysql.execute(f"DELETE FROM {self._database}.{LOG_TABLE}")
        for _ in range(_MAX_QUIET_WINDOWS):
            before_s = cpu_seconds([self._mysql.pid])
            time.sleep(_QUIET_WINDOW_S)
            if cpu_seconds([self._mysql.pid]) - before_s < _QUIET_SHARE * _QUIET_WINDOW_S:
                return


@contextmanager
def side_of(build: Build, lab: Lab, layout: Layout, work: Work) -> Iterator[Side]:
    """A new cluster that holds the work's data, with a leader for each shard and a follower of the first."""
    with ExitStack() as stack:
        url = nodes_url = stack.enter_context(lab.database())
        build.tao("init", "--db", url, "--shards", layout.shards)
        if layout.round_trip_s:
            link = stack.enter_context(Proxy.to_database(url))
            nodes_url = link.url
        leaders = [stack.enter_context(build.node(nodes_url, shard=f"s{n}")) for n in range(layout.shards)]
        if layout.has_inverse:
            build.tao("type", "set", ASSOC_TYPE, "--inverse", INVERSE_TYPE, "--db", url)
        if work.stored:
            store(leaders[0], work.stored)
            for leader in leaders:
                leader.restart()
        follower = stack.enter_context(closing(build.node(nodes_url)))
        follow(follower)
        if layout.round_trip_s:
            link.delay(layout.round_trip_s / 2)
        yield Side(lab.mysql, url, follower, leaders, work)
