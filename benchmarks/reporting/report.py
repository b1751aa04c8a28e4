"""Findings, on the terminal and in the docs.

The docs' figures are also kept as JSON, so that a run of one part can redraw the summary of all.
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

PAGE, FIGURES, CHART = "performance.md", "performance.json", "performance.svg"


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
    """Rewrites this part's section, the summary and the chart. Other parts keep their figures."""
    from benchmarks.reporting.chart import draw  # matplotlib is slow to import.

    saved = json.loads((docs / FIGURES).read_text()) if (docs / FIGURES).exists() else {}
    saved[part] = [asdict(verdict) for verdict in findings.verdicts]
    saved = {name: saved[name] for name in order if name in saved}
    verdicts = [Verdict(**verdict) for each in saved.values() for verdict in each]
    summary = [verdict_table(verdicts), f"![Each measure against its target]({CHART})"]
    if missing := [f"`{name}`" for name in order if name not in saved]:
        summary.append(f"Not measured: {', '.join(missing)}.")
    page = (docs / PAGE).read_text(encoding="utf-8")
    page = _replace(_replace(page, part, [*findings.blocks, provenance]), "summary", summary)
    draw(verdicts, docs / CHART)
    (docs / FIGURES).write_text(json.dumps(saved, indent=1) + "\n")
    (docs / PAGE).write_text(page, encoding="utf-8")


def _replace(page: str, name: str, blocks: list[str]) -> str:
    start, end = f"<!-- figures: {name} -->", "<!-- end of figures -->"
    before, found, rest = page.partition(start)
    if not found or end not in rest:
        raise ValueError(f"{PAGE} has no section between {start} and {end}")
    return "\n\n".join([before + start, *blocks, end + rest.partition(end)[2]])
