"""`tao import` of an edge list in no useful order, through one node into MySQL."""

import random
import time
from pathlib import Path

from benchmarks.figures import Findings
from benchmarks.meters import MIB, cpu_seconds, resident_bytes
from benchmarks.servers import ASSOC_TYPE, NEWEST_MS, Lab
from tests.support import run_tao

_EDGES_PER_LIST = 10
_TIMEOUT_S = 3 * 3600
_HEADINGS = ["Edges", "Seconds", "Edges a second", "Node's CPU, µs", "Database's CPU, µs", "Node's peak, MiB"]


def run(lab: Lab) -> Findings:
    findings = Findings()
    rate, row = _import(lab, lab.sized(1_000_000, least=100))
    findings.at_least(f"Import of {row[0]} edges, a second", [rate], 20_000, ",.0f")
    findings.table([*_HEADINGS, "Bytes on disk"], [row])
    return findings


def run_large(lab: Lab) -> Findings:
    findings, edges = Findings(), lab.sized(1_000_000, least=100)
    (small, first), (large, second) = _import(lab, edges), _import(lab, 10 * edges)
    findings.at_most(
        f"Import's time for an edge at {second[0]}, times that at {first[0]}", [small / large], 1.25
    )
    findings.table([*_HEADINGS, "Bytes on disk"], [first, second])
    return findings


def _import(lab: Lab, edges: int) -> tuple[float, list[str]]:
    """The rate, and a row of figures. CPU and disk are for each edge."""
    with lab.node() as node:
        _write_edge_list(path := node.folder / "edges.csv", edges)
        pids = (node.pid, lab.mysql.pid)
        before, began = [cpu_seconds([pid]) for pid in pids], time.monotonic()
        run_tao("import", path, "--type", ASSOC_TYPE, "--server", node.address, timeout=_TIMEOUT_S)
        seconds = time.monotonic() - began
        cpu_us = [(cpu_seconds([pid]) - start) / edges * 1e6 for pid, start in zip(pids, before, strict=True)]
        database = node.db_url.rpartition("/")[2]
        [(stored,)] = lab.mysql.execute(f"SELECT SUM(edge_count) FROM {database}.tao_list")
        if stored != edges:
            raise RuntimeError(f"{edges} edges were imported, and the lists count {stored}")
        disk = sum(file.stat().st_size for file in (lab.mysql.folder / "data" / database).glob("*.ibd"))
        figures = [edges, seconds, edges / seconds, *cpu_us, resident_bytes(node.pid, peak=True) / MIB]
    return edges / seconds, [f"{figure:,.0f}" for figure in (*figures, disk / edges)]


def _write_edge_list(path: Path, edges: int) -> None:
    seeded = random.Random(0)
    lists = edges // _EDGES_PER_LIST
    with path.open("w") as file:
        file.write("from,to,time\n")
        for number in range(edges):
            from_id = int(lists * seeded.random() ** 3)  # A few lists are far longer than the rest.
            file.write(f"{from_id},{seeded.getrandbits(60)},{NEWEST_MS - edges + number}\n")
