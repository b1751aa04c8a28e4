"""`tao index`: unique fields."""

from collections.abc import Awaitable, Callable, Iterator
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from tao.cli.common.confirmation import confirm_change
from tao.cli.common.graph import NEGATIVE_IDS
from tao.cli.common.option_groups import with_groups
from tao.cli.common.options import DbOption, JsonOption, print_json
from tao.cli.common.proposals import Proposal
from tao.cli.common.type_names import type_number
from tao.model.errors import OutcomeUnknown, SetupError, Unavailable
from tao.net.tls import peer_tls

if TYPE_CHECKING:
    from tao.admin.session import AdminSession
    from tao.catalog.view import Layout
    from tao.cli.common.cluster import Cluster
    from tao.model.types.unique import UniqueField

T = TypeVar("T")

app = typer.Typer(no_args_is_help=True, help="Make fields of objects unique.")

ObjectTypeArgument = Annotated[str, typer.Argument(metavar="OBJECT_TYPE", help="Its number, or its name.")]
FieldArgument = Annotated[str, typer.Argument(metavar="FIELD", help="The field's name.")]


@app.command("add", context_settings=NEGATIVE_IDS)
@with_groups
def add_command(
    object_type: ObjectTypeArgument,
    field: FieldArgument,
    ignore_case: Annotated[
        bool,
        typer.Option("--ignore-case", help="Compare text without regard to case or Unicode normal form."),
    ] = False,
    db: DbOption = None,
    *,
    proposal: Proposal,
) -> None:
    """Make a field unique, under load. It stops if there are duplicates. Safe to interrupt and repeat."""
    from tao.admin.declarations.indexes import add_index, name_of, plan_index
    from tao.catalog.upgrade import excludes_old_nodes, require_no_old_node
    from tao.cli.common.cluster import open_cluster
    from tao.cli.common.progress_bar import counting

    with open_cluster(db) as cluster:
        view = cluster.view()
        number = _number_of(view.layout, object_type)
        name, found = name_of(number, field), plan_index(view.layout, number, field, ignore_case)
        require_no_old_node(view)
        plan = _plan(name, found, ends_upgrade=not excludes_old_nodes(view.layout))
        if not proposal.about({"object_type": number, "field": field, "ignore_case": ignore_case}).accepted(
            plan
        ):
            return
        with counting("Filling in the index", "objects") as advance:
            index = _run(cluster, lambda session: add_index(session, number, field, ignore_case, advance))
        unconfirmed = confirm_change(cluster.catalog, peer_tls(cluster.settings))
    caveat = "" if unconfirmed == [] else ", but some nodes may not find objects by it yet"
    proposal.about(_describe(index) | {"unconfirmed_nodes": unconfirmed}).done(
        f"The {name} is unique{caveat}."
    )


@app.command("list")
def list_command(db: DbOption = None, as_json: JsonOption = False) -> None:
    """List the unique fields."""
    from tao.admin.declarations.indexes import indexes_in_use
    from tao.cli.common.cluster import open_cluster
    from tao.cli.common.tables import print_table

    with open_cluster(db) as cluster:
        indexes = indexes_in_use(cluster.view().layout)
    if as_json:
        print_json(list(map(_describe, indexes)))
        return
    rows = [
        (
            each.object_type,
            each.field,
            "ignored" if each.ignore_case else "counts",
            each.phase.value,
            each.entry_type,
        )
        for each in indexes
    ]
    print_table(["Object type", "Field", "Case", "State", "Entry type"], rows)


@app.command("remove", context_settings=NEGATIVE_IDS)
@with_groups
def remove_command(
    object_type: ObjectTypeArgument, field: FieldArgument, db: DbOption = None, *, proposal: Proposal
) -> None:
    """Let objects share a field's values again. No object changes. Safe to interrupt and repeat."""
    from tao.admin.declarations.indexes import find_indexes, name_of, remove_index
    from tao.cli.common.cluster import open_cluster
    from tao.cli.common.progress_bar import counting

    async def remove(session: "AdminSession") -> None:
        with counting("Removing the index", "entries") as advance:
            for index in indexes:
                await remove_index(session, index, advance)

    with open_cluster(db) as cluster:
        layout = cluster.view().layout
        number = _number_of(layout, object_type)
        name = name_of(number, field)
        if not (indexes := find_indexes(layout, number, field)):
            raise SetupError(f"{name} has no index: see `tao index list`")
        plan = [f"Objects will be able to share values of {name}, and findObject will refuse that field."]
        if not proposal.about({"object_type": number, "field": field}).accepted(plan):
            return
        _run(cluster, remove)
        unconfirmed = confirm_change(cluster.catalog, peer_tls(cluster.settings))
    proposal.about({"unconfirmed_nodes": unconfirmed}).done(f"The {name} is no longer unique.")


def _run(cluster: "Cluster", work: Callable[["AdminSession"], Awaitable[T]]) -> T:
    try:
        return cluster.in_session(work)
    except (Unavailable, OutcomeUnknown) as error:
        raise SetupError(f"run this again to finish: {error.message}") from None


def _number_of(layout: "Layout", text: str) -> int:
    return type_number(text, lambda: {record.name: number for number, record in layout.types.items()})


def _plan(name: str, found: "UniqueField | None", *, ends_upgrade: bool) -> Iterator[str]:
    if found is None:
        yield f"The {name} will be unique. If the existing objects have duplicates, the index is undone."
    elif found.phase.value == "filling":
        yield f"The {name} has an index already, and filling it in will go on."
    else:
        yield f"The {name} is unique already."
    if ends_upgrade:
        yield "Nodes of the previous release will no longer be able to use this cluster."


def _describe(index: "UniqueField") -> dict[str, object]:
    return {
        "object_type": index.object_type,
        "field": index.field,
        "ignore_case": index.ignore_case,
        "state": index.phase.value,
        "entry_type": index.entry_type,
    }
