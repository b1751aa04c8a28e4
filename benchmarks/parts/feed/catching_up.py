"""How fast one tao.Client reads a long log, and how long its first page takes in a short log and a long one.

The leaders are restarted after the writes, so every page comes from the database, and from a stream that has
ended. The cluster's top rate of writes is measured twice: in single calls, and in batches of 1,000.
"""

from functools import partial
from itertools import islice
from random import Random
from statistics import median
from time import perf_counter

from benchmarks.figures import Findings, Round, alternate, middle, ratios
from benchmarks.measuring.load import Target, run_round
from benchmarks.parts.cost.sides import Side
from benchmarks.parts.feed.readers import CONNECTIONS, as_calls, new_edges
from benchmarks.parts.transactions.grid import require
from benchmarks.systems.servers import ASSOC_TYPE, Lab, connect, store
from tao import EdgeAction, EdgeWrite
from tests.support import wait_until

RATE_TARGET, RESUME_TARGET = 5, 1.5
_RESUMES = 15


def measure(lab: Lab, short: Side, long: Side, findings: Findings) -> None:
    seeded, size = Random(3), lab.sized(24_000, least=2 * CONNECTIONS)

    def write(grid: Side, count: int, in_batches: bool) -> tuple[bytes, list[int], float]:
        """Returns a cursor from before the writes, their toIds, and their rate."""
        edges, follower = new_edges(seeded, count), grid.followers[0]
        with connect(follower) as client:
            cursor = client.watch_page([ASSOC_TYPE]).cursor
        if in_batches:
            writes, began = [EdgeWrite(EdgeAction.PUT, ASSOC_TYPE, *edge) for edge in edges], perf_counter()
            store(follower, writes)
            rate = count / (perf_counter() - began)
        else:
            target = Target("tao", follower.port, [node.pid for node in grid.nodes], as_calls(edges))
            rate = run_round(target, CONNECTIONS)["per_second"]
        return cursor, [to_id for _, to_id in edges], rate

    # The short log, and the long one, each have a cursor in their middle that is followed by single calls.
    write(short, size // 2, True)
    short_cursor, _, _ = write(short, size // 2, False)
    batches = write(long, 5 * size, True)
    singles = write(long, 2 * size, False)
    write(long, 3 * size, True)
    for grid in (short, long):
        for leader in grid.leaders:
            leader.restart(leader=False)
        wait_until(lambda grid=grid: not any(node.stats().degraded for node in grid.nodes), "new leaders")

    def catch_up(cursor: bytes, to_ids: list[int], write_rate: float) -> Round:
        """The places run at their own speeds, so the reader also gets some of the later writes."""
        missing, read = set(to_ids), 0
        with connect(long.followers[0]) as client:
            began = perf_counter()
            for change in islice(client.watch([ASSOC_TYPE], after=cursor), 10 * size):
                missing.discard(change.edge.to_id)
                read += 1
                if not missing:
                    break
            rate = read / (perf_counter() - began)
        require("the changes that were missed", len(missing), 0)
        return {"per_second": rate, "ratio": rate / write_rate}

    def resume(grid: Side, cursor: bytes) -> Round:
        times = []
        with connect(grid.followers[0]) as client:
            for _ in range(_RESUMES):
                began = perf_counter()
                page = client.watch_page([ASSOC_TYPE], after=cursor, limit=10)
                times.append(perf_counter() - began)
                require("the first page's changes", len(page.items), 10)
        return {"p50_us": 1e6 * median(times)}

    kinds = {f"single calls on {CONNECTIONS} connections": singles, "batches of 1,000": batches}
    rounds = alternate({name: partial(catch_up, *each) for name, each in kinds.items()}, lab.rounds)
    for name, each in rounds.items():
        measured = [one["ratio"] for one in each]
        findings.at_least(
            f"Changes a second that one reader catches up on, over writes in {name}", measured, RATE_TARGET
        )
    findings.table(
        ["Written in", "Writes a second", "Changes read a second"],
        [[name, f"{kinds[name][2]:,.0f}", middle(each, "per_second")] for name, each in rounds.items()],
    )
    logs = {10 * size: partial(resume, long, singles[0]), size: partial(resume, short, short_cursor)}
    rounds = alternate({f"{changes:,}": side for changes, side in logs.items()}, lab.rounds)
    findings.at_most(
        "Time to resume, with ten times the log", ratios(*rounds.values(), "p50_us"), RESUME_TARGET
    )
    findings.table(
        ["Changes in the log", "First page, µs"],
        [[name, middle(each, "p50_us")] for name, each in rounds.items()],
    )
