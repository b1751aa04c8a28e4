"""A host's CPU for a hit with two workers, against one node's; and what killing a worker costs tao.Client.

The workers have a shard each, and each is asked for its own lists, as a client that routes would ask. Their
CPU includes the supervisor's. Two nodes without a supervisor show what a second process costs by itself.

The generator needs about as much CPU as a server for a call that is not pipelined. So such calls go to one
process at a time, which then has a core to itself. Pipelined calls go to both at once.
"""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from itertools import count
from threading import Event
from time import monotonic

import tao
from benchmarks.figures import Findings, Round, alternate, ratios
from benchmarks.measuring.load import Target, run_round
from benchmarks.measuring.meters import WrongReply, cpu_seconds, resident_bytes
from benchmarks.parts.cached_calls import CachedRead, stored_subjects
from benchmarks.systems.servers import ASSOC_TYPE, Lab, connect
from tao.catalog.setup import init_cluster
from tao.model.limits import show_size
from tao.model.slots import slot_of
from tests.support import NodeProcess, raw, wait_until
from tests.support.nodes import WorkersProcess

_WORKERS, _NODES, _ONE = "Two workers", "Two nodes", "One node"
_LISTS, _PAGE = 200, 50
_CONNECTIONS, _DEPTH = 32, 16
_ROUND_S = 1.5
_MOST_CPU = 1.1
_CALLERS = 4
_HTTP = "127.0.0.1:0"  # As in production, so that the charts are kept.


@dataclass
class Side:
    halves: list[Target]  # Each has half of the lists. With one node, both go to it.
    pids: list[int]

    def measure(self, seconds: float, *, is_pipelined: bool) -> Round:
        if is_pipelined:
            load = partial(
                run_round, connections=_CONNECTIONS // 2, seconds=seconds, depth=_DEPTH, may_spin=False
            )
        else:
            load = partial(run_round, connections=_CONNECTIONS, seconds=seconds / 2)
        other_work, before_s = self._work_but_hits(), cpu_seconds(self.pids)
        with ThreadPoolExecutor(2) as threads:
            halves = list((threads.map if is_pipelined else map)(load, self.halves))
        server_s = cpu_seconds(self.pids) - before_s
        if self._work_but_hits() != other_work:
            raise RuntimeError("some reads were not hits")
        requests = sum(each["requests"] for each in halves)
        took_s = (max if is_pipelined else sum)(each["requests"] / each["per_second"] for each in halves)
        return {
            "per_cpu_second": requests / server_s,
            "per_second": requests / took_s,
            "server_busy": server_s / took_s,
            "client_busy": sum(each["client_us"] * each["requests"] for each in halves) / 1e6 / took_s,
        }

    def _work_but_hits(self) -> int:
        total = 0
        for half in self.halves:
            with raw.connect(f"127.0.0.1:{half.port}") as client:
                counters = client.getNodeStats(raw.idl().NodeStatsRequest()).counters
            total += counters["cache_misses"] + counters["reads_passed_on"]
        return total


def run(lab: Lab) -> Findings:
    findings = Findings()
    with ExitStack() as stack:
        host = stack.enter_context(WorkersProcess(_cluster(lab, stack, 2), shard="auto", http=_HTTP))
        url = _cluster(lab, stack, 2)
        nodes = [stack.enter_context(NodeProcess(url, shard=name, http=_HTTP)) for name in ("s0", "s1")]
        one = stack.enter_context(NodeProcess(_cluster(lab, stack, 1), http=_HTTP))
        sides = {
            _WORKERS: _side(lab, host, dict(zip(host.addresses, host.first_pids, strict=True)), host.pid),
            _NODES: _side(lab, nodes[0], {node.address: node.pid for node in nodes}),
            _ONE: _side(lab, one, {one.address: one.pid}),
        }
        cases = {}
        for title, is_pipelined in (("one in flight, in turn", False), ("pipelined, both at once", True)):
            measures = {
                name: partial(side.measure, _ROUND_S * min(1, lab.scale), is_pipelined=is_pipelined)
                for name, side in sides.items()
            }
            cases[f"A page of {_PAGE}, {title}"] = rounds = alternate(measures, lab.rounds)
            costs = ratios(rounds[_ONE], rounds[_WORKERS], "per_cpu_second")
            findings.at_most(f"CPU for a hit, two workers over one node: {title}", costs, _MOST_CPU)
        findings.compare(cases, "per_cpu_second", "per_second", "server_busy", "client_busy")
        sizes = [show_size(resident_bytes(pid)) for pid in (host.pid, host.first_pids[0])]
        findings.blocks.append(
            f"The supervisor takes {sizes[0]}, and a worker with almost no data {sizes[1]}."
        )
        kills = {"A shard each": _kill_each(host)}
    with ExitStack() as stack:
        kills["Both in one shard"] = _kill_each(stack.enter_context(WorkersProcess(_cluster(lab, stack, 1))))
    headings = ["Each worker killed once", "Calls", "Failed", "Longest call, s", "Until it served again, s"]
    findings.table(headings, ([title, *row] for title, row in kills.items()))
    findings.none(
        "Calls of tao.Client that fail when a worker is killed", sum(row[1] for row in kills.values())
    )
    return findings


def _cluster(lab: Lab, stack: ExitStack, shards: int) -> str:
    init_cluster(url := stack.enter_context(lab.database()), shards)
    return url


def _side(lab: Lab, node: NodeProcess, pids: dict[str, int], *other_pids: int) -> Side:
    """`pids` are by address. It returns with the lists stored and cached."""
    reads = [subject.page(_PAGE) for subject in stored_subjects(lab.sized(_LISTS, 20), node, [])]
    with connect(node) as client:
        cluster = wait_until(lambda: len((found := client.cluster_map()).nodes) == len(pids) and found)
    addresses = {each.shard: each.address for each in cluster.nodes}

    def address_of(read: CachedRead) -> str:
        slot = slot_of(read.arguments[1])
        return next(
            addresses[span.shard] for span in cluster.slots if span.first_slot <= slot <= span.last_slot
        )

    if len(pids) == 1:
        groups = [reads[::2], reads[1::2]]
    else:
        groups = [[read for read in reads if address_of(read) == address] for address in pids]
    halves = []
    for group in groups:
        address = address_of(group[0])
        halves.append(
            Target(
                "tao", int(address.rpartition(":")[2]), [pids[address]], [each.for_tao() for each in group]
            )
        )
        run_round(halves[-1], 1)
    return Side(halves, [*pids.values(), *other_pids])


def _kill_each(host: WorkersProcess) -> tuple[int, int, str, str]:
    """Callers write and read their own lists all the while."""
    done, times, failures, restarts = Event(), [], [], []

    def call(caller: int) -> None:
        with closing(tao.Client(host.address)) as graph:
            for number in count(1):
                began, from_id = monotonic(), number % 8
                try:
                    graph.add_assoc(ASSOC_TYPE + 1 + caller, from_id, number)
                    if graph.list_assoc(ASSOC_TYPE + 1 + caller, from_id, 0, 1) != [number]:
                        raise WrongReply("a caller did not read its own write")
                except tao.TaoError as error:
                    failures.append(error)
                times.append(monotonic() - began)
                if done.wait(0.005):
                    return

    def let_calls_pass() -> None:
        enough = len(times) + 25 * _CALLERS
        wait_until(lambda: len(times) >= enough or any(each.done() for each in callers))

    with ThreadPoolExecutor(_CALLERS) as threads:
        callers = [threads.submit(call, caller) for caller in range(_CALLERS)]
        try:
            for ended, pid in enumerate(host.first_pids, 1):
                let_calls_pass()
                began = monotonic()
                os.kill(pid, signal.SIGKILL)
                wait_until(lambda ended=ended: host.log.count("starts again") == ended)
                host.settle()
                restarts.append(monotonic() - began)
            let_calls_pass()
        finally:
            done.set()
        for each in callers:
            each.result()
    return 2 * len(times), len(failures), f"{max(times):.1f}", f"{max(restarts):.1f}"
