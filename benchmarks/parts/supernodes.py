"""What each operation costs on a list of a million edges, beside one of 100,000."""

import random
from functools import partial

import tao
from benchmarks.figures import Findings, alternate, ratios
from benchmarks.measuring.workers import Script, run_scripts
from benchmarks.systems.servers import ASSOC_TYPE, NEWEST_MS, Lab, connect, store
from tao import EdgeAction, EdgeWrite
from tests.support import NodeProcess

PAGE = 50
CALLS = 100
RANKS = 10
REPEATED = ("Count", "Membership", "First page", "Rank page")


class SuperNode:
    """A list whose id is its length. Its edges are a millisecond apart, in ranks that take turns."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._random = random.Random(size)
        self._to_ids = self._random.sample(range(2**62), size)  # Newest first.
        self._added: list[int] = []

    def writes(self) -> list[EdgeWrite]:
        return [
            EdgeWrite(EdgeAction.PUT, ASSOC_TYPE, self.size, to_id, time=NEWEST_MS - age, rank=age % RANKS)
            for age, to_id in enumerate(self._to_ids)
        ]

    def reads(self, client: tao.Client, calls: int) -> dict[str, Script]:
        head, to_ids, middle = (ASSOC_TYPE, self.size), self._to_ids, self.size // 2
        cursor = client.page_assocs(*head, 1, high=NEWEST_MS - middle + 1).cursor
        present = [("is_assoc", (*head, to_id), True) for to_id in self._random.sample(to_ids, calls // 2)]
        return {
            "Count": [("get_assoc_count", head, self.size)] * calls,
            "Membership": present
            + [("is_assoc", (*head, to_id + 1), False) for _, (*_, to_id), _ in present],
            "First page": [("list_assoc", (*head, 0, PAGE), to_ids[:PAGE])] * calls,
            "Rank page": [("list_assoc_by_rank", (*head, 0, 0, PAGE), to_ids[RANKS - 1 :: RANKS][:PAGE])]
            * calls,
            "Cursor page": [("ids_after", (*head, cursor), to_ids[middle : middle + PAGE])] * calls,
        }

    def adds(self, calls: int) -> Script:
        new = [self._random.getrandbits(62) for _ in range(calls)]
        self._added += new
        return [("add_assoc", (ASSOC_TYPE, self.size, to_id), True) for to_id in new]

    def deletes(self, calls: int) -> Script:
        return [("delete_assoc", (ASSOC_TYPE, self.size, self._added.pop()), True) for _ in range(calls)]


class PagingClient(tao.Client):
    def ids_after(self, assoc_type: int, from_id: int, cursor: bytes) -> list[int]:
        return [edge.to_id for edge in self.page_assocs(assoc_type, from_id, PAGE, cursor=cursor).items]


def run(lab: Lab) -> Findings:
    small = lab.sized(100_000, least=1100)
    calls = lab.sized(CALLS, least=4)
    lists = {f"{size:,} edges": SuperNode(size) for size in (10 * small, small)}
    # No entry fits in this cache, so every read goes to the database.
    with lab.node(cache_size=1) as node:
        for each in lists.values():
            store(node, each.writes())
        with connect(node) as client:
            reads = {name: each.reads(client, calls) for name, each in lists.items()}
        play = partial(_play, lab, node)
        cases = {
            operation: alternate({name: partial(play, reads[name][operation]) for name in lists}, lab.rounds)
            for operation in next(iter(reads.values()))
        }
        for operation, script in (("Add", SuperNode.adds), ("Delete", SuperNode.deletes)):
            sides = {
                name: lambda each=each, script=script: play(script(each, calls))
                for name, each in lists.items()
            }
            cases[operation] = alternate(sides, lab.rounds)
        node.env["TAO_CACHE_SIZE"] = None
        node.restart()
        repeated = [step for operation in REPEATED for step in next(iter(reads.values()))[operation]]
        play(repeated)
        before = node.counters()["cache_misses"]
        play(repeated)
        misses = node.counters()["cache_misses"] - before

    findings = Findings()
    costs = [ratios(*reversed(sides.values()), "per_cpu_second") for sides in cases.values()]
    worst = max(costs, key=lambda rounds: sorted(rounds)[len(rounds) // 2])
    findings.at_most("CPU on a list ten times as long, worst operation", worst, 2)
    findings.compare(cases, "per_cpu_second", "p50_us", "p99_us")
    findings.blocks.append(
        "The table is of one caller and no cache; server CPU includes the database's. With a cache,"
        f" {misses} of {len(repeated)} repeated count, membership and first-page questions about the"
        " longer list missed."
    )
    return findings


def _play(lab: Lab, node: NodeProcess, script: Script) -> dict[str, float]:
    return run_scripts(
        partial(PagingClient, node.address, discover=False), [script], [node.pid, lab.mysql.pid]
    )
