"""The commands of `tao assoc` that work on whole lists: combine, pop and clear."""

from itertools import islice
from typing import Annotated

import typer

from tao import Client
from tao.cli.common.graph import (
    FromArgument,
    IdLimitOption,
    RequestIdOption,
    StrongOption,
    TypeArgument,
    edge_json,
    edge_line,
    report_ids,
)
from tao.cli.common.option_groups import with_groups
from tao.cli.common.options import JsonOption, ServerOption, open_client, print_json, resolve_type
from tao.cli.common.proposals import Proposal
from tao.model.errors import InvalidArgument


def _lists(name: str, meaning: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(
        name, metavar="TYPE:FROM", help=f"{meaning} May be repeated."
    )
    return option


def combine_command(
    all_of: Annotated[list[str] | None, _lists("--all-of", "In every such list.")] = None,
    any_of: Annotated[list[str] | None, _lists("--any-of", "In at least one such list.")] = None,
    none_of: Annotated[list[str] | None, _lists("--none-of", "In no such list.")] = None,
    limit: IdLimitOption = None,
    strong: StrongOption = False,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """List the ids in an intersection, union or difference of lists."""
    with open_client(server) as client:
        groups = [[_parse_list(client, text) for text in group or ()] for group in (all_of, any_of, none_of)]
        report_ids(as_json, islice(client.combine(*groups, strong=strong), limit))


def pop_command(
    type_: TypeArgument,
    from_id: FromArgument,
    limit: Annotated[int, typer.Option(min=0, metavar="N", help="The most to take.")] = 1,
    newest: Annotated[bool, typer.Option("--newest", help="Take the newest, not the oldest.")] = False,
    request_id: RequestIdOption = None,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Remove a list's oldest edges, and show them as `list` does."""
    with open_client(server) as client:
        edges = client.pop_assocs(resolve_type(client, type_), from_id, limit, newest, request_id=request_id)
    if as_json:
        print_json(list(map(edge_json, edges)))
    else:
        for edge in edges:
            print(edge_line(edge))


@with_groups
def clear_command(
    type_: TypeArgument,
    from_id: FromArgument,
    request_id: RequestIdOption = None,
    server: ServerOption = None,
    *,
    proposal: Proposal,
) -> None:
    """Remove all of a list's edges, hidden ones too, with their inverses. Safe to repeat."""
    from tao.cli.common.progress_bar import counting_bar

    with open_client(server) as client:
        assoc_type = resolve_type(client, type_)
        count = client.get_assoc_count(assoc_type, from_id, strong=True)
        proposal.about({"count": count})
        if proposal.accepted(
            [f"Remove the {count:,} edges of type {assoc_type} from {from_id}, and any hidden."]
        ):
            with counting_bar("Clearing", "edges", count) as progress:
                total = client.clear_assocs(assoc_type, from_id, progress=progress, request_id=request_id)
            proposal.about({"removed": total}).done(f"Removed {total:,} edges.")


def _parse_list(client: Client, text: str) -> tuple[int, int]:
    type_, _, from_id = text.partition(":")
    if not from_id.removeprefix("-").isdecimal():
        raise InvalidArgument(f"a list is TYPE:FROM, such as 1:42, not {text!r}")
    return resolve_type(client, type_), int(from_id)
