"""`tao shard`: the cache tier."""

from typing import Annotated

import typer

from tao.cli.common import DbOption, JsonOption, catalog_url
from tao.cli.plans import DryRunOption, Proposal, YesOption

app = typer.Typer(no_args_is_help=True, help="Grow and shrink the cache tier, and change leaders.")


@app.command()
def switchover(
    name: Annotated[str, typer.Argument(help="The shard.")] = "s0",
    to: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="The next leader. Default: any.")
    ] = None,
    db: DbOption = None,
    yes: YesOption = False,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Have a shard's leader hand over to another of its nodes."""
    from tao.admin.switchover import choose_successor, switch_over
    from tao.catalog.records import read_view
    from tao.catalog.setup import open_catalog

    with open_catalog(catalog_url(db)) as catalog:
        view = catalog.read(read_view)
        successor = choose_successor(view, name, to)
        proposal = Proposal(
            yes, dry_run, as_json, {"shard": name, "from": view.leader_of(name), "to": successor}
        )
        if proposal.accepted([f"Hand shard {name} over from {view.leader_of(name)} to {successor}."]):
            switch_over(catalog, view, name, successor)
            proposal.done(f"{successor} leads shard {name}.")
