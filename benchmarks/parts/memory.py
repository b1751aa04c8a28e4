"""Memory for a graph and for an edge, growth under endless distinct keys, and the pauses meanwhile.

Each case starts its processes afresh, because memory that they had freed would hide their growth.

Memory is the growth of the resident set, for Redis too. For the mix's graph, both caches hold every object,
every count, and each list's newest 1,000 edges. For endless keys, the cache takes lists of 200, and then
empty lists until it has been asked for three times as many as it holds. Its growth is taken at the peak.
"""

import mmap
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

from benchmarks.figures import Findings
from benchmarks.measuring.holds import WATCHED, Hold, longest_hold
from benchmarks.measuring.meters import MIB, WrongReply, resident_bytes
from benchmarks.parts import mixes
from benchmarks.parts.cached_calls import EDGES, random_lists, time_scores
from benchmarks.systems.lookaside import MAX_CACHED, list_key
from benchmarks.systems.servers import ASSOC_TYPE, Lab, RedisServer, connect, edge_writes, store
from tao import ObjectQuery, PageQuery
from tests.support import NodeProcess

GRAPH, LISTS, ENDLESS = "The mix's graph", f"Lists of {EDGES}", "Endless keys and pauses"

_BATCH = 200
_TURNOVERS = 2
_ID_BYTES = 8
_EMPTY_TYPE = ASSOC_TYPE + 1

Lists = dict[int, list[int]]
Row = list[str]  # What grew, by how much in tao, and by how much in Redis.


def run(lab: Lab) -> Findings:
    chosen, findings, rows, holds = lab.choose([GRAPH, LISTS, ENDLESS]), Findings(), [], {}
    if GRAPH in chosen:
        rows.append(_graph(lab, findings))
    if LISTS in chosen or ENDLESS in chosen:
        lists = random_lists(lab.sized(2500, least=10))
        with lab.node(program=WATCHED) as node:
            store(node, (write for each in lists.items() for write in edge_writes(*each)))
            if LISTS in chosen:
                rows.append(_edges(lab, node, lists, findings))
            if ENDLESS in chosen:
                rows += [_many_entries(lab, node, holds), _turnover(lab, node, lists, findings, holds)]
    findings.table(["Growth of resident memory", "tao", lab.baselines[0].name], rows)
    if holds:
        longest_ms = max(holds.values()).held_ms
        findings.at_most("Longest pause in ms as the cache fills and turns over", [longest_ms], 20, ".1f")
        pauses = ([title, *(f"{ms:.1f}" for ms in hold)] for title, hold in holds.items())
        findings.table(["Longest turn of the event loop", "Held, ms", "CPU, ms", "Wall, ms"], pauses)
    return findings


def _graph(lab: Lab, findings: Findings) -> Row:
    with mixes.loaded(lab) as sides:
        node, redis = sides.node.restart(), sides.redis.restart()
        with connect(node) as client, redis.connect() as cache:  # A first call loads code.
            client.read_batch([PageQuery(ASSOC_TYPE, -1, 1, ids_only=True), ObjectQuery(-1)])
            cache.zadd(b"list", time_scores([1]))
            cache.mset({b"count": 1})
        redis.empty()
        before = resident_bytes(node.pid), resident_bytes(redis.pid)
        sides.warm(MAX_CACHED)  # So that tao holds as much of each list as Redis does.
        ours, theirs = resident_bytes(node.pid) - before[0], resident_bytes(redis.pid) - before[1]
    findings.at_most("Memory for the mix's graph, times Redis's", [ours / max(theirs, mmap.PAGESIZE)], 1.25)
    title = f"{GRAPH}: {len(sides.graph.ids):,} lists, and as many objects"
    return [title, f"{ours / MIB:.1f} MiB", f"{theirs / MIB:.1f} MiB"]


def _edges(lab: Lab, node: NodeProcess, lists: Lists, findings: Findings) -> Row:
    first, *others = lists
    edges = len(others) * EDGES
    node.restart()
    _read_lists(node, lists, [first])  # The first fill loads code, and opens a connection.
    before = resident_bytes(node.pid)
    _read_lists(node, lists, others)
    ours = (resident_bytes(node.pid) - before) / edges
    with RedisServer(lab.baselines[0]) as redis, redis.connect() as client:
        client.zadd(list_key(ASSOC_TYPE, first), time_scores(lists[first]))
        before = resident_bytes(redis.pid)
        for from_id in others:
            client.zadd(list_key(ASSOC_TYPE, from_id), time_scores(lists[from_id]))
        theirs = (resident_bytes(redis.pid) - before) / edges
    findings.at_most(f"Bytes for an edge without data, in lists of {EDGES}", [ours], 32, ".1f")
    return [f"Each of {edges:,} edges, in lists of {EDGES}", f"{ours:.1f} bytes", f"{theirs:.1f} bytes"]


def _many_entries(lab: Lab, node: NodeProcess, holds: dict[str, Hold]) -> Row:
    entries = lab.sized(1_000_000, least=_BATCH)
    before = _start_afresh(node)
    _read_empty(node, range(entries))
    holds[f"While {entries:,} entries are filled"] = longest_hold(node)
    if (held := node.counters()["cache_entries"]) < entries:
        raise RuntimeError(f"the node holds {held} entries, not {entries}")
    grown = resident_bytes(node.pid) - before
    holds["With a full garbage collection forced on them"] = longest_hold(node, collect=True)
    return [f"Each of {entries:,} empty lists", f"{grown / entries:.0f} bytes", ""]


def _turnover(lab: Lab, node: NodeProcess, lists: Lists, findings: Findings, holds: dict[str, Hold]) -> Row:
    """Small entries take the place of large ones, which is hard on an allocator, and then of each other."""
    cache_bytes = node.env["TAO_CACHE_SIZE"] = lab.sized(64 * MIB)
    before, keys = _start_afresh(node), 0
    _read_lists(node, lists, lists)
    while keys <= (1 + _TURNOVERS) * (entries := node.counters()["cache_entries"]):
        if entries * _ID_BYTES > cache_bytes:  # Or a cache that never evicts would be fed for ever.
            raise RuntimeError(f"a cache of {cache_bytes} bytes holds {entries} entries")
        more = max(_BATCH, entries // 4)
        _read_empty(node, range(keys, keys + more))
        keys += more
    holds[f"While a cache of {cache_bytes / MIB:.0f} MiB fills and turns over"] = longest_hold(node)
    growth = resident_bytes(node.pid, peak=True) - before
    findings.at_most("Growth under endless distinct keys, times the cache size", [growth / cache_bytes], 1.3)
    title = f"At its peak, over {keys + len(lists):,} keys in a cache of {cache_bytes / MIB:.0f} MiB"
    return [title, f"{growth / MIB:.1f} MiB", ""]


def _start_afresh(node: NodeProcess) -> int:
    """Gives its resident bytes after a first call, from when its loop is watched."""
    node.restart()
    _read_empty(node, range(-_BATCH, 0))
    longest_hold(node)
    return resident_bytes(node.pid)


def _read_lists(node: NodeProcess, lists: Lists, from_ids: Iterable[int]) -> None:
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
