"""Runs the sections that `--only` chooses by their names.

Each cluster has two shards on two databases, and writers and readers call followers.
"""

from benchmarks.figures import Findings
from benchmarks.parts.cost.sides import without_spinning
from benchmarks.parts.feed import catching_up, delay, write_cost
from benchmarks.parts.feed.readers import enable_feed
from benchmarks.parts.transactions.grid import two_by_two
from benchmarks.systems.servers import Lab


def run(lab: Lab) -> Findings:
    findings, chosen = Findings(), lab.choose(["delay", "cost", "catching up"])
    with without_spinning(lab.mysql), two_by_two(lab) as grid:
        enable_feed(grid)
        if "delay" in chosen:
            delay.measure(lab, grid, findings)
        if chosen != ["delay"]:
            with two_by_two(lab) as other:
                if "cost" in chosen:
                    write_cost.measure(lab, grid, other, findings)
                if "catching up" in chosen:
                    enable_feed(other)
                    catching_up.measure(lab, other, grid, findings)
    return findings
