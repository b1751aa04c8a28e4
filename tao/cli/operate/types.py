"""`tao type`: optional facts about edge types."""

import sys
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated

import typer

from tao.cli.common.option_groups import with_groups
from tao.cli.common.options import DbOption, JsonOption, print_json
from tao.cli.common.proposals import Proposal
from tao.cli.common.type_names import type_number
from tao.model.errors import SetupError, TaoError

if TYPE_CHECKING:
    from tao.model.types.edge_types import TypeRecord

app = typer.Typer(no_args_is_help=True, help="Name types, and give them inverses.")

_NODES_WAIT_S = 2.0


@app.command("set")
@with_groups
def set_command(
    assoc_type: Annotated[str, typer.Argument(metavar="TYPE", help="Its number, or its name.")],
    name: Annotated[
        str | None, typer.Option(metavar="NAME", help="Works wherever a command takes a type.")
    ] = None,
    inverse: Annotated[
        str | None,
        typer.Option(
            metavar="TYPE",
            help="Kept in step, for good; it may be the type itself. Existing edges are filled in.",
        ),
    ] = None,
    after_target: Annotated[
        bool | None,
        typer.Option(
            "--after-target/--no-after-target", help="No edge is older than the object that it points to."
        ),
    ] = None,
    db: DbOption = None,
    *,
    proposal: Proposal,
) -> None:
    """Set facts about a type. Safe to repeat. On a terminal, it asks before it declares an inverse."""
    from tao.admin.nodes import wait_for_layout
    from tao.admin.session import AdminSession
    from tao.admin.types import fill_in_inverse, is_new_inverse, plan_type, set_type
    from tao.catalog.changes import commit_change
    from tao.cli.common.cluster import open_cluster
    from tao.cli.common.progress_bar import counting
    from tao.net.tls import peer_tls

    async def take_effect(session: AdminSession) -> None:
        if inverse is not None:
            with counting("Filling in the inverse", "edges") as advance:
                await fill_in_inverse(session, number, advance)
        # So that the next command can use the name, through any node.
        await wait_for_layout(await session.fresh_view(), peer_tls(cluster.settings), _NODES_WAIT_S)

    with open_cluster(db) as cluster:
        layout = cluster.view().layout
        names = _names(layout.types)
        number = type_number(assoc_type, lambda: names)
        other = None if inverse is None else type_number(inverse, lambda: {name: number} | names)
        planned = plan_type(layout, number, name, other, after_target)
        is_for_good = is_new_inverse(layout, planned)
        if proposal.dry_run or (is_for_good and not proposal.yes and _is_on_terminal()):
            plan = _plan(layout.types.get(number), planned, is_for_good)
            if not proposal.about(_describe(planned)).accepted(plan):
                return
        commit_change(
            cluster.catalog, lambda connection: set_type(connection, number, name, other, after_target)
        )
        try:
            cluster.in_session(take_effect)
            record = cluster.view().layout.types[number]
        except TaoError as error:
            raise SetupError(f"type {number} is set, but run this again to finish: {error.message}") from None
        proposal.about(_describe(record)).done(f"Type {number} is set.")


@app.command("list")
def list_command(db: DbOption = None, as_json: JsonOption = False) -> None:
    """List the types of which anything has been set."""
    from tao.cli.common.cluster import open_cluster
    from tao.cli.common.tables import print_table

    with open_cluster(db) as cluster:
        types = list(map(_describe, cluster.view().layout.types.values()))
    if as_json:
        print_json(types)
        return
    facts = ("primary", "filling", "after_target")
    rows = [
        (
            each["type"],
            each["name"] or "",
            "" if each["inverse"] is None else each["inverse"],
            " ".join(fact for fact in facts if each[fact]),
        )
        for each in types
    ]
    print_table(["Type", "Name", "Inverse", "Facts"], rows)


def _is_on_terminal() -> bool:
    """A script that captures all output may still pass its terminal on as input, and cannot be asked."""
    reads, *writes = (
        stream is not None and stream.isatty() for stream in (sys.stdin, sys.stdout, sys.stderr)
    )
    return reads and any(writes)


def _plan(old: "TypeRecord | None", new: "TypeRecord", is_for_good: bool) -> Iterator[str]:
    number, inverse = new.assoc_type, new.inverse
    if new.name != (old.name if old else None):
        yield f"Type {number} will be named {new.name}." if new.name else f"Type {number} will have no name."
    if new.after_target != bool(old and old.after_target):
        yield f"Type {number} will {'' if new.after_target else 'no longer '}be after-target."
    if is_for_good:
        pair = "its own inverse" if inverse == number else f"the inverse of type {inverse}"
        yield f"Type {number} will be {pair}: ({number}, a, b) implies ({inverse}, b, a), and the reverse."
        yield "Existing edges will be filled in, in both directions. This cannot be undone."
    elif new.phase == "filling":
        yield f"Type {number} has the inverse {inverse} already. With --inverse, filling it in will go on."
    elif new == old:
        yield f"Type {number} is set that way already."


def _names(types: Mapping[int, "TypeRecord"]) -> dict[str | None, int]:
    return {record.name: number for number, record in types.items()}


def _describe(record: "TypeRecord") -> dict[str, object]:
    return {
        "type": record.assoc_type,
        "name": record.name,
        "inverse": record.inverse,
        "primary": record.is_primary,
        "filling": record.phase == "filling",
        "after_target": record.after_target,
    }
