"""`tao query` and `tao path`."""

import json
from collections.abc import Callable, Iterator
from functools import cache
from typing import Annotated

import typer

from tao import Client, PathQuery, WalkCost, WalkRow, to_jsonable
from tao.cli.common.graph import StrongOption, TypeArgument, fail, report_ids, show_time
from tao.cli.common.options import JsonOption, ServerOption, open_client, print_json, printable, resolve_type
from tao.cli.common.type_names import type_number
from tao.cli.data.expressions import parse_walk
from tao.messages.json_forms import to_text

ExplainOption = Annotated[
    bool, typer.Option("--explain", help="Also show the lists, edges, hits and time of each hop.")
]


def query_command(
    expression: Annotated[
        str,
        typer.Argument(metavar="EXPRESSION", help="Such as 'walk(1).out(follows).out(posted).newest(9)'."),
    ],
    cursor: Annotated[str | None, typer.Option(metavar="TEXT", help="That of the page before.")] = None,
    explain: ExplainOption = False,
    strong: StrongOption = False,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run a walk, written as in Python, with types as numbers or names."""
    with open_client(server) as client:
        names = cache(lambda: {each.name: each.assoc_type for each in client.cluster_map().types})
        walk = parse_walk(expression, lambda name: _type_named(name, names))
        reply = client.read_batch([walk.as_query(cursor, explain=explain)], strong=strong)
        [result], rows = reply.results, WalkRow.from_wire(reply.results[0])
        if as_json:
            page = {
                "items": rows,
                "cursor": result.cursor and to_text(result.cursor),
                "degraded": reply.degraded,
            }
            print_json(to_jsonable(page | ({"costs": result.costs} if explain else {})))
            return
        for line in _lines(rows, ""):
            print(line)
        if result.cursor is not None:
            typer.echo(f"There may be more: --cursor {to_text(result.cursor)}", err=True)
        _show_costs(client, result.costs)


def path_command(
    type_: TypeArgument,
    from_id: Annotated[int, typer.Argument(metavar="FROM", help="The id to start at.")],
    to_id: Annotated[int, typer.Argument(metavar="TO", help="The id to reach.")],
    max_hops: Annotated[int, typer.Option(metavar="N", help="The longest path to look for.")] = 6,
    explain: ExplainOption = False,
    strong: StrongOption = False,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """List the ids along one shortest path, both ends included."""
    with open_client(server) as client:
        query = PathQuery(resolve_type(client, type_), from_id, to_id, max_hops, explain or None)
        [result] = client.read_batch([query], strong=strong).results
        explained = to_jsonable({"path": result.to_ids or None, "costs": result.costs})
        if as_json and explain and result.to_ids:
            print_json(explained)
        elif result.to_ids:
            report_ids(as_json, result.to_ids)
        if not as_json:
            _show_costs(client, result.costs)
        if not result.to_ids:
            fail(as_json, explained if explain else None, f"there is no path of up to {max_hops} hops")


def _type_named(name: str, names: Callable[[], dict[str | None, int]]) -> int:
    """A name may be in capitals, as a program's constant would be."""
    return type_number(name.lower() if name not in names() and name.lower() in names() else name, names)


def _lines(rows: list[WalkRow], indent: str) -> Iterator[str]:
    for row in rows:
        cells = [str(row.id)]
        if row.time is not None:
            cells += [show_time(row.time), f"via {row.via}"]
        if row.paths is not None:
            cells.append(f"paths {row.paths}")
        cells += [f"count({space}) {count}" for space, count in row.counts.items()]
        cells += [f"edge_to({space}) {'yes' if has else 'no'}" for space, has in row.edges_to.items()]
        if row.object is not None:
            cells.append(printable(json.dumps(to_jsonable(row.object.fields), ensure_ascii=False)))
        yield indent + "\t".join(cells)
        for name, nested in row.rows.items():
            yield f"{indent}  {printable(name)}:"
            yield from _lines(nested, indent + "    ")


def _show_costs(client: Client, costs: list[WalkCost] | None) -> None:
    if costs is None:
        return
    from tao.cli.common.tables import print_table  # rich is slow to import.

    names = {each.assoc_type: each.name for each in client.cluster_map().types}
    rows = [
        [
            cost.step,
            "" if cost.assoc_type is None else names.get(cost.assoc_type) or cost.assoc_type,
            *(f"{number:,}" for number in (cost.lists, cost.hits, cost.edges, cost.calls)),
            f"{cost.micros / 1000:.3f}",
        ]
        for cost in costs
    ]
    print()
    print_table(["Step", "Type", "Lists", "Hits", "Edges", "Calls to shards", "ms"], rows)
