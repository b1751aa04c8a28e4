"""`tao top`."""

import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any

import typer

from tao import Client, HotKey, TaoError
from tao.cli.common.options import JsonOption, ServerOption, open_client, print_json, printable

# More than is shown, since a key can be among the hottest of all without being so on any one node.
_ASKED_PER_SHOWN = 4
_MAX_THREADS = 32


def top_command(
    limit: Annotated[int, typer.Option(min=1, max=1000, metavar="N", help="How many to show.")] = 20,
    node: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Ask only this node. Default: every live one.")
    ] = None,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show the lists and objects that have been read most in the last ten seconds."""
    from tao.cli.common.tables import print_table

    with open_client(server) as client:
        cluster = client.cluster_map()
        addresses = [node] if node else [each.address for each in cluster.nodes] or [cluster.answered_by]
        answers, failures = _ask(client, addresses, _ASKED_PER_SHOWN * limit)
    names = {known.assoc_type: known.name for known in cluster.types}
    keys = _merge(answers)[:limit]
    if as_json:
        print_json({"keys": keys, "unanswered": failures})
        return
    for address, reason in failures.items():
        print(printable(f"Warning: {address} is left out: {reason}"), file=sys.stderr)
    if not keys:
        print("Nothing has been read often in the last ten seconds.")
        return
    rows = [
        (
            "(object)" if key["type"] is None else names.get(key["type"]) or key["type"],
            key["id"],
            f"{key['reads_per_s']:,}",
            "hot" if key["hot"] else "",
            " ".join(key["nodes"]),
        )
        for key in keys
    ]
    print_table(["Type", "Id", "Reads a second", "", "Nodes"], rows)


def _ask(client: Client, addresses: list[str], limit: int) -> tuple[dict[str, list[HotKey]], dict[str, str]]:
    """Each node's answer, and why each of the others gave none. Raises if none answers."""
    with ThreadPoolExecutor(_MAX_THREADS) as threads:
        asked = {address: threads.submit(client.hot_keys, limit, address) for address in addresses}
    answers, failures = {}, {}
    for address, future in asked.items():
        try:
            answers[address] = future.result()
        except TaoError as error:
            failures[address] = error.message
            if len(failures) == len(asked):
                raise
    return answers, failures


def _merge(answers: dict[str, list[HotKey]]) -> list[dict[str, Any]]:
    merged: dict[tuple[int | None, int], dict[str, Any]] = {}
    for address, keys in answers.items():
        for key in keys:
            blank: dict[str, Any] = {
                "type": key.assoc_type,
                "id": key.id,
                "reads_per_s": 0,
                "hot": False,
                "nodes": [],
            }
            total = merged.setdefault((key.assoc_type, key.id), blank)
            total["reads_per_s"] += round(key.reads_per_s)
            total["hot"] |= key.hot
            total["nodes"].append(address)
    return sorted(merged.values(), key=lambda total: -total["reads_per_s"])
