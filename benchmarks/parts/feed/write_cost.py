"""The CPU of a write with the feed on and ten readers waiting, over that with the feed off.

Every reader gets every change. The database's share includes deleting the log's rows afterwards.
"""

from random import Random

from benchmarks.figures import Findings, Round
from benchmarks.parts.cost.sides import Side
from benchmarks.parts.feed.readers import CONNECTIONS, as_calls, new_edges, waiting_readers
from benchmarks.parts.transactions.grid import compare_cpu
from benchmarks.systems.servers import Lab

READERS = 10
TARGET = 1.25
_MEASURES = ("follower_us", "leader_us", "mysql_us", "per_second", "commits")


def measure(lab: Lab, with_feed: Side, without: Side, findings: Findings) -> None:
    seeded, writes = Random(2), lab.sized(24_000, least=CONNECTIONS)
    addresses = [with_feed.followers[index % 2].address for index in range(READERS)]

    def watched() -> Round:
        edges = new_edges(seeded, writes)
        with waiting_readers(addresses, edges) as await_readers:
            return with_feed.play(as_calls(edges), CONNECTIONS, until=await_readers)

    sides = {
        f"Feed on, {READERS} readers": watched,
        "Feed off": lambda: without.play(as_calls(new_edges(seeded, writes)), CONNECTIONS),
    }
    compare_cpu(
        lab,
        findings,
        sides,
        measure=f"A write with the feed on and {READERS} readers, "
        "CPU of the nodes and MySQL over that with it off",
        at_most=TARGET,
        load=f"New edges, {CONNECTIONS} connections",
        columns=_MEASURES,
    )
