"""A node's last minutes as small charts. Only the lines are SVG, so the text keeps its size at any width."""

from collections.abc import Callable, Sequence
from math import ceil, floor, inf, log10
from typing import NamedTuple

from tao.node.monitoring.history import INTERVAL_S, KEPT_S, Moment
from tao.node.monitoring.markup import Html, tag

STYLE = """
.charts { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(17rem, 100%), 1fr)); gap: .8rem; }
figure { margin: 0; padding: .6rem .8rem .4rem; border: 1px solid var(--line); border-radius: 6px; }
figcaption, .axis { display: flex; justify-content: space-between; gap: 0 .7rem; white-space: nowrap; }
figcaption { flex-wrap: wrap; align-items: baseline; font-variant-numeric: tabular-nums; }
figcaption b { margin-right: auto; font-weight: 600; }
figcaption span { font-size: .85rem; }
figure svg { display: block; width: 100%; height: 4.2rem; overflow: visible;
  border-top: 1px dashed var(--line); border-bottom: 1px solid var(--line); }
path { fill: none; stroke: currentColor; stroke-width: 1.75; stroke-linecap: round; stroke-linejoin: round;
  vector-effect: non-scaling-stroke; }
path.second { stroke-width: 1.25; }
.axis { color: var(--dim); font-size: .75rem; }
.first { color: var(--first); }
.second { color: var(--second); }
"""
_WIDTH, _HEIGHT = 600, 100
_GAP_S = 3 * INTERVAL_S  # The node was held up, and a line would claim to know what happened meanwhile.


class _Chart(NamedTuple):
    title: str
    show: Callable[[float], str]
    least_top: float  # So that noise does not fill the chart.
    lines: dict[str, Callable[[Moment], float | None]]
    is_share: bool = False


def _rate(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


def _time(seconds: float) -> str:
    if 0 < seconds < 0.000_999_5:
        return f"{seconds * 1e6:.0f} µs"
    if 0 < seconds < 0.9995:
        return f"{seconds * 1000:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 100 else f"{seconds:,.0f} s"


def _percent(share: float) -> str:
    return f"{round(100 * share, 1):g}%"


_CHARTS = (
    _Chart("Calls a second", _rate, 1, {"": lambda at: at.calls_per_s}),
    _Chart("Latency", _time, 1e-4, {"p50": lambda at: at.median_s, "p99": lambda at: at.p99_s}),
    _Chart("Errors a second", _rate, 1, {"": lambda at: at.errors_per_s}),
    _Chart("Hit rate", _percent, 1, {"": lambda at: at.hit_rate}, is_share=True),
    _Chart("Lag", _time, 0.1, {"stream": lambda at: at.stream_lag_s, "replica": lambda at: at.replica_lag_s}),
    _Chart("Cache fill", _percent, 0.01, {"": lambda at: at.cache_fill}, is_share=True),
)


def render_charts(moments: Sequence[Moment]) -> Html:
    kept = [each for each in moments if moments[-1].at_s - each.at_s <= KEPT_S]
    minutes = max(1, ceil((kept[-1].at_s - kept[0].at_s) / 60)) if kept else 1
    return tag("div", *(_figure(chart, kept, minutes) for chart in _CHARTS), class_="charts")


def _figure(chart: _Chart, moments: Sequence[Moment], minutes: int) -> Html:
    legend, paths = [], []
    lines = {name: [read(each) for each in moments] for name, read in chart.lines.items()}
    top = _round_up(max([chart.least_top, *(value or 0 for line in lines.values() for value in line)]))
    top = min(top, 1) if chart.is_share else top
    for (name, values), colour in zip(lines.items(), ("first", "second"), strict=False):
        if all(value is None for value in values):
            continue
        latest = "none" if values[-1] is None else chart.show(values[-1])
        legend.append(tag("span", f"{name} {latest}".strip(), class_=colour))
        paths.append(tag("path", d=_path(moments, values, top, minutes * 60), class_=colour))
    return tag(
        "figure",
        tag("figcaption", tag("b", chart.title), *(legend or [tag("span", "no data yet")])),
        tag("div", chart.show(top), class_="axis"),
        tag(
            "svg",
            *reversed(paths),
            viewBox=f"0 0 {_WIDTH} {_HEIGHT}",
            preserveAspectRatio="none",
            role="img",
            aria_label=f"{chart.title}, from 0 to {chart.show(top)}",
        ),
        tag("div", tag("span", f"{minutes} min ago"), tag("span", "now"), class_="axis"),
    )


def _path(moments: Sequence[Moment], values: Sequence[float | None], top: float, span_s: float) -> str:
    steps, drawn_at = [], -inf
    for moment, value in zip(moments, values, strict=True):
        if value is None:
            drawn_at = -inf
            continue
        x = _WIDTH * (1 - (moments[-1].at_s - moment.at_s) / span_s)
        point = f"{x:.0f} {_HEIGHT * (1 - min(1, value / top)):.1f}"
        # The "h0" makes a dot of a point that has no neighbour.
        steps.append(f"M{point}h0" if moment.at_s - drawn_at > _GAP_S else f"L{point}")
        drawn_at = moment.at_s
    return "".join(steps)


def _round_up(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** floor(log10(value))
    return next((step * power for step in (1, 2, 5) if step * power >= value), 10 * power)
