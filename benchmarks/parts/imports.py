"""`tao import` of an edge list in no useful order, against multi-row INSERTs of the same rows.

A list has about ten rows. CPU and disk are given for each edge of the file. The baseline inserts into
tao_edge from one connection, 1,000 rows to a statement, and keeps no counts.
"""

import random
import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from itertools import islice
from statistics import median

from benchmarks.figures import Findings, Round, alternate, ratios, spread
from benchmarks.measuring.meters import MIB, cpu_seconds, resident_bytes
from benchmarks.systems.lookaside import connect_to
from benchmarks.systems.servers import ASSOC_TYPE, NEWEST_MS, Lab
from tao.model.slots import slot_of
from tests.support import run_tao

_EDGES_PER_LIST = 10
_ROWS_PER_INSERT = 1000
_TIMEOUT_S = 3 * 3600
PLAIN, PAIRED, INSERTS = "`tao import`", "With an inverse", "INSERTs"
_COLUMNS = {
    "node_us": "Node's CPU, µs",
    "database_us": "Database's CPU, µs",
    "peak_mib": "Node's peak, MiB",
    "disk": "Bytes on disk",
}


def run(lab: Lab) -> Findings:
    findings, edges = Findings(), lab.sized(500_000, least=100)
    sides = {
        PLAIN: partial(_import, lab, edges),
        INSERTS: partial(_insert, lab, edges),
        PAIRED: partial(_import, lab, edges, has_inverse=True),
    }
    rounds = alternate(sides, min(lab.rounds, 3))
    against = {name: ratios(rounds[name], rounds[INSERTS], "per_second") for name in (PLAIN, PAIRED)}
    findings.at_least("Import, times multi-row INSERTs", against[PLAIN], 0.7)
    findings.at_least("Import with an inverse, times the same INSERTs", against[PAIRED], 0.3)
    findings.blocks.append(f"{edges:,} edges a round.")
    findings.table(
        ["", "Ratio", "Edges a second", *_COLUMNS.values()],
        [
            [name, spread(against[name], ".2f") if name in against else "", *_figures(rounds[name])]
            for name in (PLAIN, PAIRED, INSERTS)
        ],
    )
    return findings


def run_large(lab: Lab) -> Findings:
    findings, edges = Findings(), lab.sized(1_000_000, least=100)
    small, large = _import(lab, edges), _import(lab, 10 * edges)
    slowing = small["per_second"] / large["per_second"]
    findings.at_most(f"Import's time for an edge at {10 * edges:,}, times that at {edges:,}", [slowing], 1.25)
    findings.table(
        ["Edges", "Edges a second", *_COLUMNS.values()],
        [[f"{edges:,}", *_figures([small])], [f"{10 * edges:,}", *_figures([large])]],
    )
    return findings


def _figures(rounds: list[Round]) -> list[str]:
    rest = [f"{median(each[name] for each in rounds):,.0f}" if name in rounds[0] else "" for name in _COLUMNS]
    return [spread([each["per_second"] for each in rounds], ",.0f"), *rest]


def _import(lab: Lab, edges: int, *, has_inverse: bool = False) -> Round:
    """CPU and disk are for each edge of the file."""
    with lab.node(has_inverse=has_inverse) as node:
        with (path := node.folder / "edges.csv").open("w") as file:
            file.write("from,to,time\n")
            file.writelines(f"{from_id},{to_id},{time_ms}\n" for from_id, to_id, time_ms in _edges(edges))
        pids = (node.pid, lab.mysql.pid)
        before, began = [cpu_seconds([pid]) for pid in pids], time.monotonic()
        run_tao("import", path, "--type", ASSOC_TYPE, "--server", node.address, timeout=_TIMEOUT_S)
        seconds = time.monotonic() - began
        node_us, database_us = [
            (cpu_seconds([pid]) - start) / edges * 1e6 for pid, start in zip(pids, before, strict=True)
        ]
        database = node.db_url.rpartition("/")[2]
        [(stored,)] = lab.mysql.execute(f"SELECT SUM(edge_count) FROM {database}.tao_list")
        if stored != edges * (1 + has_inverse):
            raise RuntimeError(f"{edges} edges were imported, and the lists count {stored}")
        return {
            "per_second": edges / seconds,
            "node_us": node_us,
            "database_us": database_us,
            "peak_mib": resident_bytes(node.pid, peak=True) / MIB,
            "disk": _disk_bytes(lab, node.db_url) / edges,
        }


def _insert(lab: Lab, edges: int) -> Round:
    """The statements are made beforehand, and each is committed."""
    rows = (
        f"({slot_of(from_id)},{ASSOC_TYPE},{from_id},{to_id},{time_ms},{number},{number},{number},0,0,'')"
        for number, (from_id, to_id, time_ms) in enumerate(_edges(edges), 1)
    )
    statements = list(iter(lambda: ",".join(islice(rows, _ROWS_PER_INSERT)), ""))
    with lab.database() as url:
        run_tao("init", "--db", url)
        with closing(connect_to(url)) as mysql:
            mysql.autocommit(True)
            before, began = cpu_seconds([lab.mysql.pid]), time.monotonic()
            stored = sum(mysql.query(f"INSERT INTO tao_edge VALUES {values}") for values in statements)
            seconds, database_s = time.monotonic() - began, cpu_seconds([lab.mysql.pid]) - before
        if stored != edges:
            raise RuntimeError(f"{stored} of {edges} rows were inserted")
        disk = _disk_bytes(lab, url)
    return {"per_second": edges / seconds, "database_us": database_s / edges * 1e6, "disk": disk / edges}


def _disk_bytes(lab: Lab, url: str) -> int:
    return sum(
        file.stat().st_size for file in (lab.mysql.folder / "data" / url.rpartition("/")[2]).glob("*.ibd")
    )


def _edges(edges: int) -> Iterator[tuple[int, int, int]]:
    seeded = random.Random(0)
    lists = edges // _EDGES_PER_LIST
    for number in range(edges):
        from_id = int(lists * seeded.random() ** 3)  # A few lists are far longer than the rest.
        yield from_id, seeded.getrandbits(60), NEWEST_MS - edges + number
