"""The CPU of an atomic batch of writes to random lists, over that of a plain batch."""

import random
from functools import partial

from benchmarks.figures import Findings, Round
from benchmarks.parts.cost.sides import Side
from benchmarks.parts.transactions.grid import compare_cpu, require, stock_writes, total
from benchmarks.systems.servers import Lab
from tests.support.raw import idl

WRITES = 5
CONNECTIONS = 64
LISTS = 100_000
CPU_TARGET = 2.5
_MEASURES = ("follower_us", "leader_us", "mysql_us", "per_second", "p50_us", "commits")


def measure(lab: Lab, grid: Side, findings: Findings) -> None:
    seeded, batches = random.Random(1), lab.sized(1_000, least=CONNECTIONS)
    ids = [seeded.getrandbits(62) for _ in range(LISTS)]

    def new_edges() -> list[tuple[int, int]]:
        return [(id_, seeded.getrandbits(62)) for id_ in seeded.sample(ids, WRITES)]

    def play(method: str) -> Round:
        exchanges = [stock_writes(method, idl().EdgeAction.PUT, new_edges(), b"") for _ in range(batches)]
        edges, committed = grid.rows("tao_edge"), total(grid, "transactions")
        measured = grid.play(exchanges, CONNECTIONS, only_reply_starts=True)
        require("edges added", grid.rows("tao_edge") - edges, WRITES * batches)
        require("transactions", total(grid, "transactions") - committed, batches * (method == "writeAtomic"))
        return measured

    sides = {"Atomic": partial(play, "writeAtomic"), "Plain": partial(play, "writeBatch")}
    grid.finish_database_work()
    compare_cpu(
        lab,
        findings,
        sides,
        measure=f"An atomic batch of {WRITES} writes, CPU of the nodes and MySQL over a plain batch",
        at_most=CPU_TARGET,
        load=f"{WRITES} new edges, {CONNECTIONS} connections",
        columns=_MEASURES,
    )
