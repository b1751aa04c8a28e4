"""`tao db`: the storage tier."""

from typing import Annotated

import typer

from tao.cli.common.option_groups import with_groups
from tao.cli.common.options import DbOption, JsonOption
from tao.cli.common.proposals import Proposal, report_done
from tao.cli.operate import replicas
from tao.cli.operate.move_options import MoveOptions, SlotChoice, WeightOption
from tao.model.errors import SetupError, TaoError

app = typer.Typer(no_args_is_help=True, help="Grow and shrink the storage tier.")

Name = Annotated[str, typer.Argument(help="The database's name in the cluster, such as db1.")]
Url = Annotated[
    str,
    typer.Argument(
        help="How every node reaches it. ?password_env=VARIABLE keeps its password out of the catalog."
    ),
]
RateOption = Annotated[
    int | None, typer.Option("--rows-per-s", min=1, max=10**9, help="Throttle each move. Default: no limit.")
]


@app.command()
def add(name: Name, url: Url, db: DbOption = None, as_json: JsonOption = False) -> None:
    """Add a database, and create its schema. It has no slots until a rebalance or a move."""
    from tao.admin.databases import add_database
    from tao.cli.common.cluster import open_cluster

    with open_cluster(db) as cluster:
        add_database(cluster.catalog, name, url, cluster.settings.limits)
    report_done(as_json, {"database": name}, f"Added database {name}. Give it slots with `tao db rebalance`.")


@app.command()
@with_groups
def remove(
    name: Name,
    rows_per_s: RateOption = None,
    db: DbOption = None,
    *,
    proposal: Proposal,
) -> None:
    """Move a database's slots to the others, and take it out of the cluster."""
    from tao.admin.databases import keep_feed_of, release_database, remove_empty_database
    from tao.catalog.moves import Tier
    from tao.cli.common.cluster import open_cluster
    from tao.cli.operate.relocation import Relocation

    proposal.about({"database": name})
    with open_cluster(db) as cluster:
        layout = cluster.view().layout
        if layout.database_urls.get(name, "") is None:
            raise SetupError(f"database {name} holds the catalog, and cannot be removed")
        if not Relocation(cluster, Tier.DATABASE, proposal, rows_per_s=rows_per_s).drain(name):
            return
        if not keep_feed_of(cluster.catalog, cluster.view().layout, name):
            typer.echo(f"Warning: cursors that have yet to read the changes in {name} will fail.", err=True)
        remove_empty_database(cluster.catalog, name)
        try:
            release_database(layout, name)
            proposal.done(f"Removed database {name}. Its empty tables can be dropped.")
        except (TaoError, SetupError):
            proposal.done(
                f"Removed database {name}. It could not be reached, and may still count as this cluster's."
            )


@app.command()
@with_groups
def rebalance(options: MoveOptions, weights: WeightOption = None, rows_per_s: RateOption = None) -> None:
    """Spread the slots evenly over the databases, moving as few as possible."""
    with options.relocation("database", rows_per_s=rows_per_s) as relocation:
        relocation.rebalance(weights or [])


@app.command()
@with_groups
def move(choice: SlotChoice, options: MoveOptions, rows_per_s: RateOption = None) -> None:
    """Move some slots' rows to a database."""
    with options.relocation("database", rows_per_s=rows_per_s) as relocation:
        relocation.move(choice.to, choice.slots, choice.source, choice.count)


app.add_typer(replicas.app, name="replica")
app.command("promoted")(replicas.promoted_command)
