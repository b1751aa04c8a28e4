"""One build's cluster, and the accounting of the CPU that a round costs it.

Both builds share a MySQL server, so work that a round leaves for later must not fall in the other's round.
A leader deletes its log's rows about half a minute after it wrote them. The benchmark therefore deletes them
first, at the end of each round, and charges the round for all that MySQL does until it has gone quiet.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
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
from tests.support.server_settings import defaults

LOG_TABLE, FEED_TABLE = "tao_write_log", "tao_feed"
UNFINISHED_TABLES = ("tao_outbox", "tao_transaction")

# This call reads nothing. Its reply shows that the node has finished accepting the connection.
GREETING = FRAMED_BINARY.exchange("multiGetCount", (ASSOC_TYPE, []), [])
_QUIET_WINDOW_S = 0.05
_QUIET_SHARE = 0.1  # Of one core. The idle nodes' leases and polls take less.
_MAX_QUIET_WINDOWS = 10
# Once MySQL uses this percentage of a core, InnoDB's log threads spin, which would swamp the cost of a write.
_NEVER_SPIN = 2**32 - 1


@dataclass(frozen=True)
class Layout:
    has_inverse: bool = False
    shards: int = 1
    round_trip_s: float = 0  # This is added between the nodes and their database.


class Side:
    """The generator calls the first of the followers."""

    def __init__(
        self, mysql: MySQLServer, urls: list[str], followers: list[NodeProcess], leaders: list[NodeProcess]
    ) -> None:
        self.mysql = mysql
        self.followers = followers
        self.leaders = leaders
        self.nodes = followers + leaders
        self._databases = [url.rpartition("/")[2] for url in urls]
        self._tables = {name for (name,) in mysql.execute(f"SHOW TABLES FROM {self._databases[0]}")}

    def play(
        self,
        exchanges: Sequence[Exchange],
        connections: int,
        only_reply_starts: bool = False,
        until: Callable[[], None] = lambda: None,
    ) -> Round:
        """`until` waits for any further work that the calls have caused."""
        pids = {
            "follower_us": [follower.pid for follower in self.followers],
            "leader_us": [leader.pid for leader in self.leaders],
            "mysql_us": [self.mysql.pid],
        }
        everyone = [pid for each in pids.values() for pid in each]
        target = Target("tao", self.followers[0].port, everyone, exchanges, GREETING, only_reply_starts)
        used_s: dict[str, float] = {}

        @contextmanager
        def metered() -> Iterator[None]:
            before_s = {name: cpu_seconds(each) for name, each in pids.items()}
            yield
            until()
            wait_until(
                lambda: not self._has_unfinished_writes(), "the inverses and transactions to be finished"
            )
            used_s.update({name: cpu_seconds(each) - before_s[name] for name, each in pids.items()})
            self.finish_database_work()
            used_s["mysql_us"] = cpu_seconds(pids["mysql_us"]) - before_s["mysql_us"]

        commits = self._commits()
        measured = run_round(target, connections, around=metered())
        measured |= {name: 1e6 * seconds / len(exchanges) for name, seconds in used_s.items()}
        measured["nodes_us"] = measured["follower_us"] + measured["leader_us"]
        measured["total_us"] = measured["nodes_us"] + measured["mysql_us"]
        return measured | {"commits": 1000 * (self._commits() - commits) / len(exchanges)}

    def rows(self, table: str) -> int:
        return sum(
            self.mysql.execute(f"SELECT COUNT(*) FROM {name}.{table}")[0][0] for name in self._databases
        )

    def totals(self) -> dict[str, int]:
        return {
            "misses": self.followers[0].counters()["cache_misses"],
            "database fills": sum(leader.counters()["database_fills"] for leader in self.leaders),
            "edges": self.rows("tao_edge"),
            "objects": self.rows("tao_object"),
        }

    def finish_database_work(self) -> None:
        for table in self._tables & {LOG_TABLE, FEED_TABLE}:
            for name in self._databases:
                self.mysql.execute(f"DELETE FROM {name}.{table}")
        wait_until_quiet(self.mysql)

    def _commits(self) -> int:
        return sum(leader.counters()["commits"] for leader in self.leaders)

    def _has_unfinished_writes(self) -> bool:
        return any(self.rows(table) for table in UNFINISHED_TABLES if table in self._tables)


def wait_until_quiet(mysql: MySQLServer) -> None:
    for _ in range(_MAX_QUIET_WINDOWS):
        before_s = cpu_seconds([mysql.pid])
        time.sleep(_QUIET_WINDOW_S)
        if cpu_seconds([mysql.pid]) - before_s < _QUIET_SHARE * _QUIET_WINDOW_S:
            return


def without_spinning(mysql: MySQLServer) -> AbstractContextManager:
    return nullcontext() if mysql.is_mariadb else defaults(mysql, innodb_log_spin_cpu_abs_lwm=_NEVER_SPIN)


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
        yield Side(lab.mysql, [url], [follower], leaders)
