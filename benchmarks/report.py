"""Rounds, boiled down to medians and their spread."""

import os
import platform
import subprocess
from dataclasses import asdict
from pathlib import Path
from statistics import median

from rich.console import Console
from rich.markup import escape
from rich.table import Table

from benchmarks.load import Round

MEASURES = {
    "per_cpu_second": ("Requests per server CPU second", ",.0f"),
    "per_second": ("Requests per second", ",.0f"),
    "p50_us": ("p50, µs", ",.0f"),
    "p99_us": ("p99, µs", ",.0f"),
    "server_busy": ("Server's use of a core", ".0%"),
    "generator_busy": ("Generator's use of a core", ".0%"),
}
SATURATED = 0.85


def describe_machine() -> str:
    models = [
        line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("model name")
    ]
    processor = models[0].partition(":")[2].strip() if models else platform.machine()
    redis = subprocess.check_output(["redis-server", "--version"], text=True).partition("v=")[2].split()[0]
    cores = len(os.sched_getaffinity(0))
    return f"{processor}, {cores} cores, Python {platform.python_version()}, Redis {redis}"


def summarise(title: str, rounds: dict[str, list[Round]]) -> dict:
    """`rounds` has tao's first, then the baseline's."""
    # Round by round, so that a slow minute of the machine weighs on both sides of a ratio.
    ratios = [
        ours.per_cpu_second / theirs.per_cpu_second for ours, theirs in zip(*rounds.values(), strict=True)
    ]
    return {
        "title": title,
        "ratio_per_cpu_second": _spread(ratios),
        "sides": {
            name: {measure: _spread([asdict(each)[measure] for each in side]) for measure in MEASURES}
            for name, side in rounds.items()
        },
    }


def show(summary: dict) -> None:
    sides = summary["sides"]
    table = Table("Median (lowest to highest)", *map(escape, sides), title=summary["title"])
    for measure, (label, style) in MEASURES.items():
        table.add_row(label, *(_format(side[measure], style) for side in sides.values()))
    console = Console(highlight=False, width=110)
    console.print(table)
    console.print(
        f"Per server CPU second, tao serves {_format(summary['ratio_per_cpu_second'], '.2f')} times as many."
    )
    for name, side in sides.items():
        if side["server_busy"]["median"] < SATURATED:
            console.print(f"{name} was not kept busy: the generator or other work limited its throughput.")


def _spread(values: list[float]) -> dict[str, float]:
    return {"median": median(values), "lowest": min(values), "highest": max(values)}


def _format(spread: dict[str, float], style: str) -> str:
    return f"{spread['median']:{style}} ({spread['lowest']:{style}} to {spread['highest']:{style}})"
