"""How long a change of leader stops writes, how soon followers see a write, and what a stampede costs.

The cluster is one shard of three nodes, with the default lease.
"""

import random
import resource
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, pairwise
from typing import NamedTuple

from benchmarks.figures import Findings, spread
from benchmarks.measuring.encoding import FRAMED_BINARY
from benchmarks.measuring.meters import WrongReply
from benchmarks.systems.servers import ASSOC_TYPE, Lab, connect, edge_writes, store
from tao import EdgeAction, EdgeWrite, PageQuery, Query, TaoError
from tests.support import wait_until
from tests.support.cluster import Cluster, Member
from tests.support.connection import Connection

READ_LIST, WRITTEN_LIST, WATCHED_LIST, FIRST_COLD_LIST = 1, 2, 3, 100
TO_IDS = list(range(50))
STAMPEDE = 1000

# When a call began and ended, and whether it succeeded.
Timing = tuple[float, float, bool]


class Outage(NamedTuple):
    longest_s: float  # Without an acknowledged write, through either follower.
    writes: int
    failed_writes: int
    reads: int
    failed_reads: int


@contextmanager
def repeating(call: Callable[[], bool], pause_s: float = 0.002) -> Iterator[list[Timing]]:
    """Makes the call over and over on a thread, for the length of the block."""
    timings: list[Timing] = []
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(pause_s):
            began = time.monotonic()
            try:
                succeeded = call()
            except (TaoError, OSError):
                succeeded = False
            timings.append((began, time.monotonic(), succeeded))

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        wait_until(lambda: timings and timings[-1][2], "a first call to succeed")
        yield timings
    finally:
        done.set()
        thread.join()


def percentile(values: list[float], percent: int) -> float:
    return sorted(values)[len(values) * percent // 100]


def change_leader(cluster: Cluster, depose: Callable[[Member], object]) -> Outage:
    """Writes and reads through both followers meanwhile, from clients that never retry."""
    leader, followers = cluster.leader(), cluster.followers()
    writes, reads = [], []
    with ExitStack() as stack:
        for node in followers:
            writer, reader = (stack.enter_context(Connection(node.address)) for _ in range(2))
            writes.append(stack.enter_context(repeating(lambda writer=writer: _write(writer))))
            reads.append(stack.enter_context(repeating(lambda reader=reader: _read(reader))))
        time.sleep(random.random())  # So that rounds fall at different points between two renewals.
        depose(leader)
        wait_until(lambda: cluster.leader() is not leader, "a new leader")
        changed = time.monotonic()
        wait_until(lambda: all(each[-1][2] and each[-1][0] > changed for each in writes), "writes to resume")
    if leader.running:
        leader.resume()
    else:
        leader.start()
    cluster.settle()
    acknowledged = [[ended for _, ended, succeeded in each if succeeded] for each in writes]
    longest_s = max(later - earlier for each in acknowledged for earlier, later in pairwise(each))
    return Outage(longest_s, *_all_and_failed(writes), *_all_and_failed(reads))


def _all_and_failed(timings: list[list[Timing]]) -> tuple[int, int]:
    return sum(map(len, timings)), sum(not succeeded for *_, succeeded in chain(*timings))


def _write(node: Connection) -> bool:
    return node.write_batch([EdgeWrite(EdgeAction.PUT, ASSOC_TYPE, WRITTEN_LIST, 1)]).edges[0].applied


def _read(node: Connection) -> bool:
    page = PageQuery(ASSOC_TYPE, READ_LIST, len(TO_IDS), ids_only=True)
    return node.read_batch([Query(page=page)]).results[0].to_ids == TO_IDS


def time_to_see(cluster: Cluster, writes: int) -> tuple[list[float], list[float]]:
    """Milliseconds until a follower shows a write made through the other: from its call, and its reply."""
    one, other = cluster.followers()
    from_call, from_reply = [], []
    with connect(one) as writer, connect(other) as reader:
        before = reader.get_assoc_count(ASSOC_TYPE, WATCHED_LIST)
        for to_id in range(before, before + writes):
            began = time.monotonic()
            writer.add_assoc(ASSOC_TYPE, WATCHED_LIST, to_id)
            replied = time.monotonic()
            while reader.get_assoc_count(ASSOC_TYPE, WATCHED_LIST) <= to_id:
                if time.monotonic() > replied + 10:
                    raise WrongReply("a follower never saw a write")
            from_call.append(1000 * (time.monotonic() - began))
            from_reply.append(1000 * (time.monotonic() - replied))
    return from_call, from_reply


def stampede(lab: Lab, cluster: Cluster, from_id: int) -> int:
    """The database's fills for one list that a thousand connections, over all nodes, miss at once."""

    def total(counter: str) -> int:
        return sum(node.counters()[counter] for node in cluster.nodes)

    store(cluster.leader(), edge_writes(from_id, TO_IDS))
    request = FRAMED_BINARY.request("listAssoc", (ASSOC_TYPE, from_id, 0, 10))
    with ExitStack() as stack:
        nodes = (cluster.nodes * STAMPEDE)[:STAMPEDE]
        sockets = [
            stack.enter_context(socket.create_connection((node.host, node.port), 10)) for node in nodes
        ]
        misses, fills = total("cache_misses"), total("database_fills")
        lab.mysql.freeze()  # Or the first miss would be answered before the last was sent.
        try:
            for each in sockets:
                each.sendall(request)
            wait_until(lambda: total("cache_misses") >= misses + STAMPEDE, "every call to miss")
        finally:
            lab.mysql.thaw()
        for each in sockets:
            with each.makefile("rb") as replies:
                length = replies.read(4)
                reply, _ = FRAMED_BINARY.decode("listAssoc", length + replies.read(int.from_bytes(length)))
            if reply != TO_IDS[:10]:
                raise WrongReply(f"a miss was answered with {reply}")
        return total("database_fills") - fills


def run(lab: Lab) -> Findings:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 2 * STAMPEDE)), hard))
    findings = Findings()
    with lab.database() as url, Cluster(url, nodes=3) as cluster:
        store(cluster.leader(), edge_writes(READ_LIST, TO_IDS))
        ways = {
            "`kill -9`": (Member.kill, 0.5),
            "a freeze": (Member.pause, 3.5),
            "SIGTERM": (Member.terminate, 0.5),
            "a switchover": (lambda _: cluster.tao("shard", "switchover", "s0", "--yes"), 0.5),
        }
        rows, answered, all_failed_writes = [], [], 0
        for name, (depose, target_s) in ways.items():
            rounds = [change_leader(cluster, depose) for _ in range(2 * lab.rounds)]
            waits, *counts = map(list, zip(*rounds, strict=True))
            writes, failed_writes, reads, failed_reads = map(sum, counts)
            rows.append(
                [name, spread(waits, ".2f"), f"{writes:,}", failed_writes, f"{reads:,}", failed_reads]
            )
            findings.at_most(f"Seconds without writes after {name}, at worst", [max(waits)], target_s)
            answered.append(1 - failed_reads / reads)
            all_failed_writes += failed_writes
        findings.table(
            ["Leader changed by", "Seconds without writes", "Writes", "Failed", "Cached reads", "Failed"],
            rows,
        )
        findings.none("Writes that failed as the leader changed", all_failed_writes)
        findings.at_least("Share of cached reads answered as the leader changes", [min(answered)], 1, ".6g")

        rounds = [time_to_see(cluster, lab.sized(1000, 20)) for _ in range(lab.rounds)]
        p50s, p99s = (
            [[percentile(each[side], percent) for each in rounds] for side in (0, 1)] for percent in (50, 99)
        )
        findings.table(
            ["Another follower sees a write", "p50, ms", "p99, ms"],
            [
                [name, spread(p50s[side], ".1f"), spread(p99s[side], ".1f")]
                for side, name in enumerate(["After its call began", "After its reply"])
            ],
        )
        findings.at_most("p99 ms from a write's call until another follower sees it", p99s[0], 20, ".1f")

        fills = [stampede(lab, cluster, FIRST_COLD_LIST + number) for number in range(lab.rounds)]
        findings.at_most(f"Fills for {STAMPEDE:,} concurrent misses, at worst", [max(fills)], 1, ".0f")
    return findings
