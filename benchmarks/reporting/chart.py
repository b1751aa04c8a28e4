"""One bar for each target: how far the measured figure is beyond it, or short of it."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from benchmarks.figures import Verdict

_MET, _MISSED = "#2a7ab0", "#d1602a"
_TICKS = (0.25, 0.5, 1, 2, 4)


def draw(verdicts: list[Verdict], path: Path) -> None:
    figure = Figure(figsize=(10, 1.2 + 0.32 * len(verdicts)), layout="constrained")
    axes = figure.subplots()
    for row, verdict in enumerate(verdicts):
        middle, worst, best = (min(max(margin, _TICKS[0]), _TICKS[-1]) for margin in verdict.margins)
        axes.barh(row, middle - 1, 0.6, left=1, color=_MET if verdict.met else _MISSED)
        axes.hlines(row, worst, best, color="black", linewidth=1)
        label = f"{verdict.measured.partition(' ')[0]} ({verdict.target})"
        axes.text(1.02, row, label, transform=axes.get_yaxis_transform(), va="center")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(_TICKS[0], _TICKS[-1]), ylim=(len(verdicts) - 0.4, -0.6))
    axes.set_xticks(_TICKS, ["¼", "½", "target", "2", "4"])
    axes.set_yticks(range(len(verdicts)), [verdict.measure for verdict in verdicts])
    axes.minorticks_off()
    axes.set_xlabel("Times better than the target. Lines span the rounds.")
    axes.spines[["top", "right"]].set_visible(False)
    # Text stays text, and the same figures give the same file.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "tao"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})
