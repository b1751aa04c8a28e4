"""The status page: one document, with no script and nothing to fetch."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from tao.admin.health.states import HealthState, is_impaired
from tao.admin.health.verdicts import UNKNOWN, show_lag
from tao.admin.namespaces import USAGE_HEADINGS, usage_row
from tao.catalog.moves import Move
from tao.catalog.view import Layout
from tao.messages.public import NodeStats
from tao.model.limits import show_size
from tao.model.slot_map import Range
from tao.model.slots import SLOT_COUNT
from tao.node.monitoring import charts
from tao.node.monitoring.history import Moment
from tao.node.monitoring.markup import Html, tag

_REFRESH_S = 5
_NODE_HEADINGS = ("Node", "Shard", "Region", "Zone", "Version", "State", "Lag", "Hit rate", "Cache", "Calls")
# In a URL, and in what MySQL says as it refuses one, which a move's note may quote.
_ACCOUNT = re.compile(r"(?<=://)[^/\s]*@|(?<=user )'.*?'(@'[^']*')? ?", re.IGNORECASE)
_STYLE = """
:root { color-scheme: light dark; background: Canvas; --line: #8884; --dim: #666;
  --first: #1668c7; --second: #b45a00; --bad: #c62828; }
@media (prefers-color-scheme: dark) {
  :root { --dim: #9a9a9a; --first: #6cb2ff; --second: #ffb057; --bad: #ff7b72; }
}
body { font: 15px/1.45 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1rem; }
h1 { margin: 0; font-size: 1.6rem; }
h2 { margin: 1.8rem 0 .4rem; font-size: 1.1rem; }
p { margin: .3rem 0; color: var(--dim); }
.table { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .3rem 1rem .3rem 0; border-bottom: 1px solid var(--line); }
th { color: var(--dim); font-weight: 500; }
.warning { color: inherit; background: #f5a62326; border-left: 4px solid #e08a00; padding: .4rem .7rem; }
.warning { overflow-wrap: break-word; }
td, th { white-space: nowrap; }
.bad { color: var(--bad); }
.bar { display: flex; height: 1.7rem; margin-bottom: .5rem; border-radius: 4px; overflow: hidden; }
.bar span { min-width: 0; overflow: hidden; color: #fff; text-align: center; line-height: 1.7rem; }
"""


def render_page(
    status: Mapping[str, Any],
    layout: Layout,
    own: NodeStats,
    stats: Mapping[str, NodeStats | None],
    moments: Sequence[Moment] = (),
    workers: Html | None = None,
) -> str:
    """`stats` is by address. A node that is missing from it, or None, did not answer.

    `workers` is a supervisor's part of the page, which takes the place of this node's charts.
    """
    shards = [
        (
            each["name"],
            each["slots"],
            each["leader"] or "none",
            each["epoch"],
            len(each["nodes"]),
            UNKNOWN if each["transactions_in_doubt"] is None else each["transactions_in_doubt"],
        )
        for each in status["shards"]
    ]
    databases = [
        (each["name"], _state(each["state"]), each["slots"], _without_accounts(each["url"] or "the catalog"))
        for each in status["databases"]
    ]
    replicas = [
        (
            each["database"],
            each["region"] or "primary",
            _state(each["state"]),
            show_lag(each["lag_s"]),
            _without_accounts(each["url"]),
        )
        for each in status["replicas"]
    ]
    nodes = [_node_row(node, stats.get(node["address"])) for node in status["nodes"]]
    body = tag(
        "body",
        tag("h1", "tao"),
        tag("p", f"As node {own.address} of shard {own.shard} sees it, at map version {layout.version}."),
        *(tag("p", f"Warning: {_without_accounts(each)}", class_="warning") for each in status["warnings"]),
        workers or tag("section", tag("h2", "This node's last minutes"), charts.render_charts(moments)),
        table_section("Databases", ["Database", "State", "Slots", "URL"], databases),
        table_section("Replicas", ["Replica of", "Region", "State", "Lag", "URL"], replicas)
        if replicas
        else "",
        table_section(
            "Shards", ["Shard", "Slots", "Leader", "Epoch", "Nodes", "Transactions in doubt"], shards
        ),
        table_section("Nodes", _NODE_HEADINGS, nodes),
        tag("p", "Hit rates and calls are since each node started."),
        table_section("Namespaces", USAGE_HEADINGS, map(usage_row, status["namespaces"]))
        if status["namespaces"]
        else "",
        tag("h2", "Slot map"),
        tag("p", f"Slots 0 to {SLOT_COUNT - 1:,}, by shard and by database."),
        _bar(layout.slots.ranges, "shard", first_hue=210),
        _bar(layout.slots.ranges, "database", first_hue=160),
        table_section(
            "Moves", ["Move", "Slots", "From", "To", "State", "Moved", "Rows"], map(_move_row, layout.moves)
        ),
    )
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="refresh" content="{_REFRESH_S}">'
        f"{tag('title', f'tao: {own.address}')}<style>{_STYLE}{charts.STYLE}</style></head>{body}</html>"
    )


def _without_accounts(text: str) -> str:
    return _ACCOUNT.sub("", text)


def _state(state: str) -> object:
    return state if state in (HealthState.UP, UNKNOWN) else tag("b", state, class_="bad")


def _node_row(node: Mapping[str, Any], stats: NodeStats | None) -> Sequence[object]:
    version = node["version"] or UNKNOWN
    where = (node["address"], node["shard"], node["region"] or "primary", node["zone"] or "none", version)
    if stats is None:
        return (*where, _state("does not answer"), "", "", "", "")
    counters, role = stats.counters, "leader" if stats.leader else "follower"
    hits, reads = counters["cache_hits"], counters["cache_hits"] + counters["cache_misses"]
    return (
        *where,
        _state(f"{role}, degraded") if is_impaired(stats) else role,
        # A node of the last release has no version, and reports its heartbeat's age as its lag.
        f"{counters['stream_lag_ms']:,} ms" if stats.version else UNKNOWN,
        f"{hits / reads:.1%}" if reads else "no reads",
        show_size(counters["cache_bytes"]),
        counters["calls"],
    )


def _move_row(move: Move) -> Sequence[object]:
    slots, moved = f"{move.first_slot} to {move.last_slot}", f"{move.slots_moved / len(move.slots):.0%}"
    return move.id, slots, move.source, move.target, move.state.value, moved, move.rows_copied


def _bar(ranges: Iterable[Range], owner: str, first_hue: int) -> Html:
    runs: list[tuple[str, int, int]] = []
    for span in ranges:
        name = getattr(span.placement, owner)
        first = runs.pop()[1] if runs and runs[-1][0] == name else span.first
        runs.append((name, first, span.last))
    # Steps of the golden ratio keep neighbours apart. Hues are green to violet, as red means trouble.
    names = sorted({run[0] for run in runs})
    hues = {name: 90 + round(first_hue - 90 + 123.6 * at) % 200 for at, name in enumerate(names)}
    parts = (
        tag(
            "span",
            name,
            title=f"{name}: {first} to {last}",
            style=f"flex: {last - first + 1} 0 0; background: hsl({hues[name]} 50% 38%)",
        )
        for name, first, last in runs
    )
    return tag("div", *parts, class_="bar")


def table_section(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    lines = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    head = tag("tr", *(tag("th", heading) for heading in headings))
    content = tag("div", tag("table", head, *lines), class_="table") if lines else tag("p", "None.")
    return tag("section", tag("h2", title), content)
