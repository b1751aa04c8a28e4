"""`tao top`."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Annotated, Any, Literal

import typer

from tao import Client, Denied, TaoError, TopGroup, TopMeasure
from tao.cli.common.options import JsonOption, ServerOption, open_client, print_json, printable

# More than is shown, since a key can be among the hottest of all without being so on any one node.
_ASKED_PER_SHOWN = 4
_MAX_THREADS = 32
# For each measure: its name in JSON, its heading, and what to say if there is nothing to show.
_MEASURES = {
    "reads": ("reads_per_s", "Reads a second", "Nothing has been read often"),
    "writes": ("writes_per_s", "Writes a second", "Nothing has been written"),
    "misses": ("misses_per_s", "Misses a second", "No read has missed the cache"),
    "time": ("ms_per_s", "Milliseconds a second", "No call has taken any time to speak of"),
}
# The fields that tell one row from another.
_NAMED_BY = {"keys": ("type", "id"), "types": ("type",), "clients": ("token", "host")}

_Row = dict[str, Any]


def top_command(
    group: Annotated[
        Literal["keys", "types", "clients"],
        typer.Argument(metavar="keys|types|clients", help="What to rank. A key is a list or an object."),
    ] = "keys",
    by: Annotated[
        Literal["reads", "writes", "misses", "time"],
        typer.Option(help="What to rank by. Time is from each request to its reply, added up."),
    ] = "reads",
    limit: Annotated[int, typer.Option(min=1, max=1000, metavar="N", help="How many to show.")] = 20,
    node: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Ask only this node. Default: every live one.")
    ] = None,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show the busiest lists, objects, types or clients of the last ten seconds."""
    from tao.cli.common.tables import print_table

    with open_client(server) as client:
        cluster = client.cluster_map()
        addresses = [node] if node else [each.address for each in cluster.nodes] or [cluster.answered_by]
        answers, failures = _ask_all(partial(_ask, client, group, by, _ASKED_PER_SHOWN * limit), addresses)
    field, heading, nothing = _MEASURES[by]
    rows = _merge(answers, _NAMED_BY[group], field)[:limit]
    if as_json:
        print_json({group: rows, "unanswered": failures})
        return
    for address, reason in failures.items():
        print(printable(f"Warning: {address} is left out: {reason}"), file=sys.stderr)
    if not rows:
        print(f"{nothing} in the last ten seconds.")
        return
    names: dict[int | None, str | None] = {known.assoc_type: known.name for known in cluster.types}
    names[None] = "(object)" if group == "keys" else "(objects)"
    lines = [
        (
            *(
                names.get(row[name]) or row[name] if name == "type" else row[name]
                for name in _NAMED_BY[group]
            ),
            f"{row[field]:,}",
            "hot" if row.get("hot") else "",
            " ".join(row["nodes"]),
        )
        for row in rows
    ]
    print_table([*map(str.capitalize, _NAMED_BY[group]), heading, "", "Nodes"], lines)


def _ask(client: Client, group: str, by: str, limit: int, address: str) -> list[_Row]:
    if (group, by) == ("keys", "reads"):
        # The hot keys come from a larger sample, and from every release. A limited token may not have them.
        try:
            return [
                {"type": key.assoc_type, "id": key.id, "per_s": key.reads_per_s, "hot": key.hot}
                for key in client.hot_keys(limit, address)
            ]
        except Denied:
            pass
    return [
        {"type": row.assoc_type, "id": row.id, "token": row.token, "host": row.host, "per_s": row.per_s}
        for row in client.top(TopMeasure[by.upper()], TopGroup[group.upper()], limit, address)
    ]


def _ask_all(
    ask: Callable[[str], list[_Row]], addresses: list[str]
) -> tuple[dict[str, list[_Row]], dict[str, str]]:
    """Each node's answer, and why each of the others gave none. Raises if none answers."""
    with ThreadPoolExecutor(_MAX_THREADS) as threads:
        asked = {address: threads.submit(ask, address) for address in addresses}
    answers, failures = {}, {}
    for address, future in asked.items():
        try:
            answers[address] = future.result()
        except TaoError as error:
            failures[address] = error.message
            if len(failures) == len(asked):
                raise
    return answers, failures


def _merge(answers: dict[str, list[_Row]], named_by: tuple[str, ...], field: str) -> list[_Row]:
    merged: dict[tuple[Any, ...], _Row] = {}
    for address, rows in answers.items():
        for row in rows:
            name = {each: row[each] for each in named_by}
            total = merged.setdefault(tuple(name.values()), {**name, field: 0.0, "nodes": []})
            total[field] += row["per_s"]
            total["nodes"].append(address)
            if "hot" in row:
                total["hot"] = total.get("hot", False) or row["hot"]
    ranked = sorted(merged.values(), key=lambda total: -total[field])
    for total in ranked:
        # Reads have always been whole numbers. One write in ten seconds must not show as none.
        is_whole = field == "reads_per_s" or total[field] >= 10
        total[field] = round(total[field]) if is_whole else float(f"{total[field]:.2g}")
    return ranked
