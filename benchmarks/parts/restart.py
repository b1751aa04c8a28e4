"""How long a node takes to start from a full cache file, and to stop and save it again.

Filling a gibibyte through a database would take most of an hour, so the first file is made here, from copies
of one entry. The node that loads and saves it is a real one.

Loading is the time that a warm start takes beyond a cold one, with the file in the operating system's
cache.
"""

import os
import re
import tempfile
from math import inf
from pathlib import Path
from time import monotonic

from benchmarks.figures import Findings
from benchmarks.measuring.meters import MIB
from benchmarks.systems.servers import ASSOC_TYPE, NEWEST_MS, Lab
from tao.cache.bounds import Bounds
from tao.cache.contents.snapshots import to_entry
from tao.cache.saved.file import Origin, save_cache
from tao.cache.store import Cache
from tao.catalog.records import read_layout
from tao.catalog.setup import open_catalog
from tao.messages.peer import Fetch, Snapshot
from tao.model import packed
from tao.model.keys import list_key
from tests.support import NodeProcess

_CASES = {"Lists of 50": 50, "Empty lists, the smallest entries": 0}
_ALLOWED_S = 10
_CHECKED = 200_000


def run(lab: Lab) -> Findings:
    findings, rows, stops, size = Findings(), [], [], lab.sized(1024 * MIB)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cache")
        with lab.node(cache_size=size, cache_file=path) as node:
            node.terminate()
            cold_s = _timed(lambda: node.start(leader=False))
            for title, edges in _CASES.items():
                node.terminate()
                made = _make_file(node, path, size, edges)
                start_s = _timed(lambda: node.start(leader=False))
                stops.append(_timed(node.terminate))
                saved, held = map(int, re.findall(r"saved (\d+) of (\d+)", node.log)[-1])
                if held < 0.99 * made:
                    raise RuntimeError(f"the node held {held} of the file's {made} entries")
                figures = f"{path.stat().st_size / MIB:,.0f}", f"{start_s - cold_s:.1f}", f"{stops[-1]:.1f}"
                rows.append([title, f"{made:,}", *figures, f"{saved / held:.0%}"])
                path.unlink()
                node.start(leader=False)
            node.terminate()
            made = _make_file(node, path, size, 0, lab.sized(_CHECKED))
            node.start()
            check_s = _timed(
                lambda: node.wait_for(lambda: not node.counters()["cache_confirming"], "it had checked")
            )
            if node.counters()["fills"] < made:
                raise RuntimeError("the node did not check every entry")
    headings = [
        f"A cache of {size / MIB:,.0f} MiB",
        "Entries",
        "File, MiB",
        "Loading, s",
        "Whole stop, s",
        "Saved",
    ]
    findings.table(headings, rows)
    findings.blocks.append(f"An idle node then checks {made / check_s:,.0f} entries a second against MySQL.")
    findings.at_most("Seconds to stop and save a full cache", [max(stops)], _ALLOWED_S, ".1f")
    return findings


def _timed(work) -> float:
    began = monotonic()
    work()
    return monotonic() - began


def _make_file(node: NodeProcess, path: Path, size: int, edges: int, most: float = inf) -> int:
    """Returns its number of entries."""
    with open_catalog(node.db_url) as catalog:
        layout = catalog.read(read_layout)
    rows = [
        packed.Row(7919 * n, NEWEST_MS - n, 99 - n, 10**9 + n, 99 - n, 0, False, b"") for n in range(edges)
    ]
    version = 99 if edges else 0
    snapshot = Snapshot(version, version, edges, packed.pack(rows))
    payload = to_entry(Fetch(list_key(ASSOC_TYPE, 0), edges), snapshot).buffer
    entries = Cache(size, Bounds()).entries
    table, partition, id_ = entries.table, entries.partitions.default, 0
    while not table.evictions and id_ < most:
        table.put(ASSOC_TYPE, id_ := id_ + 1, payload, partition)
    made = save_cache(entries, path, Origin(layout.cluster_id, layout.incarnations, None), inf)
    with path.open("rb") as file:  # Or the node's own save would wait behind this one's pages.
        os.fsync(file.fileno())
    return made
