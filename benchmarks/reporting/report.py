"""Findings, on the terminal and in docs/performance.json.

That file has each part's tables and verdicts, so that a run of one part can redraw the chart of all.
docs/performance.md quotes the figures that a user would compare, and is edited by hand.
"""

import json
import os
import platform
import re
import sys
import sysconfig
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

from benchmarks.figures import Findings, Verdict, markdown_table
from benchmarks.systems.baselines import Baseline
from tests.support import run_tao
from tests.support.mysql import describe_server, find_server

FIGURES, CHART = "performance.json", "performance.svg"


def describe_build(version: str) -> str:
    """From what `tao --version` prints. A build that says nothing of compiling is plain Python."""
    return "tao compiled" if "compiled" in version and "not compiled" not in version else "tao not compiled"


def describe_machine(baselines: Iterable[Baseline]) -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    # A build with profile-guided optimisation, as distributions ship, runs Python code faster.
    optimised = "--enable-optimizations" in (sysconfig.get_config_var("CONFIG_ARGS") or "")
    build = "with PGO" if optimised else "as distributed" if sys.base_prefix == "/usr" else "without PGO"
    return (
        f"{model[1] if model else platform.machine()}, {len(os.sched_getaffinity(0))} cores,"
        f" Python {platform.python_version()} {build}, {describe_build(run_tao('--version').stdout)},"
        f" {', '.join(each.name for each in baselines)},"
        f" {describe_server(find_server())}"
    )


def verdict_table(verdicts: list[Verdict]) -> str:
    rows = [[each.measure, each.target, each.measured, "yes" if each.met else "**no**"] for each in verdicts]
    return markdown_table(["Measure", "Target", "Measured", "Met"], rows)


def show(findings: Findings) -> None:
    verdicts = [verdict_table(findings.verdicts)] if findings.verdicts else []
    print(*findings.blocks, *verdicts, sep="\n\n", end="\n\n", flush=True)


def publish(docs: Path, part: str, findings: Findings, order: list[str], provenance: str) -> None:
    """Rewrites this part's figures, and the chart. Other parts keep their figures."""
    from benchmarks.reporting.chart import draw  # matplotlib is slow to import.

    saved = json.loads((docs / FIGURES).read_text("utf-8")) if (docs / FIGURES).exists() else {}
    saved[part] = {
        "source": provenance,
        "tables": [block.splitlines() for block in findings.blocks],
        "verdicts": [asdict(verdict) for verdict in findings.verdicts],
    }
    saved = {name: saved[name] for name in order if name in saved}
    draw([Verdict(**verdict) for each in saved.values() for verdict in each["verdicts"]], docs / CHART)
    (docs / FIGURES).write_text(json.dumps(saved, indent=1, ensure_ascii=False) + "\n", "utf-8")
