"""What a part of the benchmark finds: rounds, boiled down to tables and to verdicts on targets."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from statistics import median

# One side's measures in one round, by name.
Round = dict[str, float]

HEADINGS = {
    "per_cpu_second": ("Per server CPU second", ",.0f"),
    "per_second": ("Per second", ",.0f"),
    "p50_us": ("p50, µs", ",.0f"),
    "p99_us": ("p99, µs", ",.0f"),
    "client_us": ("Client CPU, µs", ",.1f"),
    "follower_us": ("Follower CPU, µs", ",.1f"),
    "leader_us": ("Leader CPU, µs", ",.1f"),
    "mysql_us": ("MySQL CPU, µs", ",.1f"),
    "commits": ("Commits per 1,000", ",.0f"),
    "server_busy": ("Server busy", ".0%"),
    "client_busy": ("Generator busy", ".0%"),
    "hit_rate": ("Hit rate", ".1%"),
    "statements": ("SQL per 1,000", ",.0f"),
    "cache_mib": ("Cache, MiB", ",.1f"),
}


@dataclass(frozen=True)
class Verdict:
    measure: str
    target: str
    measured: str
    met: bool
    # For the chart: how many times better than the target the median, worst and best rounds are.
    margins: tuple[float, float, float]


@dataclass
class Findings:
    blocks: list[str] = field(default_factory=list)  # Markdown paragraphs and tables.
    verdicts: list[Verdict] = field(default_factory=list)

    def table(self, headings: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
        self.blocks.append(markdown_table(headings, rows))

    def compare(self, cases: Mapping[str, Mapping[str, list[Round]]], *measures: str) -> None:
        """A row for each side. The first measure has its spread, and its ratio to the case's last side."""
        first, *others = measures
        rows = []
        for case, sides in cases.items():
            baseline = list(sides.values())[-1]
            for index, (side, rounds) in enumerate(sides.items()):
                ratio = "" if rounds is baseline else spread(ratios(rounds, baseline, first), ".2f")
                main = spread([each[first] for each in rounds], HEADINGS[first][1])
                rest = [middle(rounds, name) for name in others]
                rows.append(["" if index else case, side, ratio, main, *rest])
        self.table(["", "", "Ratio", *(HEADINGS[name][0] for name in measures)], rows)

    def at_least(self, measure: str, values: list[float], target: float, style: str = ".2f") -> None:
        self._judge(measure, values, f"at least {target:,g}", style, lambda value: value / target)

    def at_most(self, measure: str, values: list[float], target: float, style: str = ".2f") -> None:
        self._judge(measure, values, f"at most {target:,g}", style, lambda value: target / max(value, 1e-9))

    def none(self, measure: str, count: int) -> None:
        """A target of zero has no ratio, so the chart shows a count of n as 1 / (n + 1)."""
        self._judge(measure, [count], "none", ",", lambda value: 1 / (value + 1))

    def _judge(
        self, measure: str, values: list[float], target: str, style: str, margin: Callable[[float], float]
    ) -> None:
        margins = (margin(median(values)), min(map(margin, values)), max(map(margin, values)))
        self.verdicts.append(Verdict(measure, target, spread(values, style), margins[0] >= 1, margins))


def alternate(sides: Mapping[str, Callable[[], Round]], rounds: int) -> dict[str, list[Round]]:
    """Runs the sides in turn, in an order that is reversed after each round."""
    results: dict[str, list[Round]] = {name: [] for name in sides}
    order = list(sides)
    for _ in range(rounds):
        for name in order:
            results[name].append(sides[name]())
        order.reverse()
    return results


def ratios(ours: list[Round], theirs: list[Round], measure: str) -> list[float]:
    """Round by round, so that a slow minute of the machine weighs on both sides."""
    return [mine[measure] / other[measure] for mine, other in zip(ours, theirs, strict=True)]


def middle(rounds: list[Round], measure: str) -> str:
    return f"{median(each[measure] for each in rounds):{HEADINGS[measure][1]}}"


def spread(values: list[float], style: str) -> str:
    extremes = f" ({min(values):{style}} to {max(values):{style}})" if len(values) > 1 else ""
    return f"{median(values):{style}}{extremes}"


def markdown_table(headings: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    headings = list(headings)
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
