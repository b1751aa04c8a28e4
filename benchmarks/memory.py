"""Memory for each edge, growth under endless distinct keys, and pauses with a million entries."""

import re
import signal
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from benchmarks.calls import EDGES, random_lists, store_lists
from benchmarks.figures import Findings
from benchmarks.meters import MIB, WrongReply, resident_bytes
from benchmarks.servers import ASSOC_TYPE, Lab, RedisServer, connect
from tests.support import NodeProcess

_WATCHED = (sys.executable, "-m", "benchmarks.watched_node")
_BATCH = 200
_TURNOVERS = 3
_EMPTY_TYPE = ASSOC_TYPE + 1


def run(lab: Lab) -> Findings:
    findings = Findings()
    lists = random_lists(lab.sized(2500, least=10))
    with lab.node() as node, RedisServer() as redis:
        redis.empty()
        store_lists(node, redis, lists)
        theirs = redis.used_bytes() / (len(lists) * EDGES)
        node.restart()  # Memory that the loading freed would hide the growth.
        ours = _bytes_per_edge(node, lists)
        cache_bytes = node.env["TAO_CACHE_SIZE"] = lab.sized(64 * MIB)
        node.restart()
        keys, growth = _growth(node, lists)
        node.env["TAO_CACHE_SIZE"], node.program = None, _WATCHED
        node.restart()
        entries = lab.sized(1_000_000, least=_BATCH)
        pauses = _pauses(node, entries)
    findings.at_most(f"Bytes for an edge without data, in lists of {EDGES}", [ours], 48, ".1f")
    findings.at_most("Growth under endless distinct keys, times the cache size", [growth / cache_bytes], 1.3)
    rows = [
        [f"A node's growth for each of {len(lists) * EDGES:,} edges", f"{ours:.1f} bytes"],
        ["Redis's own count for the same lists", f"{theirs:.1f} bytes"],
        [f"Peak growth after {keys:,} keys, cache of {cache_bytes / MIB:.0f} MiB", f"{growth / MIB:.1f} MiB"],
        *([title.format(f"{entries:,}"), value] for title, value in pauses.items()),
    ]
    findings.table(["", "Measured"], rows)
    return findings


def _bytes_per_edge(node: NodeProcess, lists: dict[int, list[int]]) -> float:
    first, *others = lists
    _read_lists(node, lists, [first])  # The first fill loads code, and opens a connection.
    before = resident_bytes(node.pid)
    _read_lists(node, lists, others)
    return (resident_bytes(node.pid) - before) / (len(others) * EDGES)


def _growth(node: NodeProcess, lists: dict[int, list[int]]) -> tuple[int, int]:
    """Small entries take the place of large ones, which is hard on an allocator, and then of each other."""
    _read_empty(node, range(_BATCH))
    before, keys = resident_bytes(node.pid), _BATCH
    _read_lists(node, lists, lists)
    while (counters := node.counters())["cache_evictions"] < _TURNOVERS * counters["cache_entries"]:
        more = max(_BATCH, counters["cache_entries"] // 4)
        _read_empty(node, range(keys, keys + more))
        keys += more
    return keys + len(lists), resident_bytes(node.pid, peak=True) - before


def _pauses(node: NodeProcess, entries: int) -> dict[str, str]:
    start, before = len(node.output), resident_bytes(node.pid)
    with _probing(node) as waits_s:
        _read_empty(node, range(entries))
    if (held := node.counters()["cache_entries"]) < entries:
        raise RuntimeError(f"the node holds {held} entries, not {entries}")
    grown = resident_bytes(node.pid) - before
    filled = len(node.output)
    node.process.send_signal(signal.SIGUSR1)
    forced = node.wait_for(lambda: re.search(r"gc 2 (\S+) ", node.output[filled:]), "it collected")
    pauses_s = [float(each) for each in re.findall(r"gc \d (\S+) ", node.output[start:filled])]
    return {
        "Growth for each of {} empty lists": f"{grown / entries:.0f} bytes",
        "Longest garbage collection while filling {} entries": f"{1000 * max(pauses_s, default=0):.1f} ms",
        "A forced full collection with {} entries": f"{1000 * float(forced[1]):.1f} ms",
        "Longest wait for a hit, for any reason, while filling": f"{1000 * max(waits_s):.1f} ms",
    }


@contextmanager
def _probing(node: NodeProcess) -> Iterator[list[float]]:
    done, waits_s = threading.Event(), []

    def probe() -> None:
        while not waits_s or not done.wait(0.005):
            began = time.perf_counter()
            client.get_assoc_count(_EMPTY_TYPE, -1)
            waits_s.append(time.perf_counter() - began)

    with connect(node) as client, ThreadPoolExecutor(1) as thread:
        client.get_assoc_count(_EMPTY_TYPE, -1)
        probing = thread.submit(probe)
        try:
            yield waits_s
        finally:
            done.set()
        probing.result()


def _read_lists(node: NodeProcess, lists: dict[int, list[int]], from_ids: Iterable[int]) -> None:
    with connect(node) as client:
        for from_id in from_ids:
            if client.list_assoc(ASSOC_TYPE, from_id, 0, EDGES) != lists[from_id]:
                raise WrongReply(f"list {from_id} is not as it was stored")


def _read_empty(node: NodeProcess, from_ids: range) -> None:
    batches = [from_ids[start : start + _BATCH] for start in range(0, len(from_ids), _BATCH)]
    with connect(node) as client, ThreadPoolExecutor(2) as threads:

        def total(batch: range) -> int:
            return sum(each.count for each in client.multi_get_count(_EMPTY_TYPE, batch))

        if any(threads.map(total, batches)):
            raise WrongReply("a list that was never written has edges")
