"""`tao db`: the storage tier."""

from functools import partial
from typing import Annotated

import typer

from tao.cli import plans, replicas
from tao.cli.common import DbOption, JsonOption
from tao.cli.plans import DryRunOption, Proposal, YesOption, report_done
from tao.errors import SetupError, TaoError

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
    from tao.cli.cluster import open_cluster

    with open_cluster(db) as cluster:
        add_database(cluster.catalog, name, url, cluster.settings.limits)
    report_done(as_json, {"database": name}, f"Added database {name}. Give it slots with `tao db rebalance`.")


@app.command()
def remove(
    name: Name,
    rows_per_s: RateOption = None,
    db: DbOption = None,
    yes: YesOption = False,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Move a database's slots to the others, and take it out of the cluster."""
    from tao.admin.databases import release_database, remove_empty_database
    from tao.catalog.moves import Tier
    from tao.cli.cluster import open_cluster
    from tao.cli.relocation import Relocation

    proposal = Proposal(yes, dry_run, as_json, {"database": name})
    with open_cluster(db) as cluster:
        layout = cluster.view().layout
        if layout.database_urls.get(name, "") is None:
            raise SetupError(f"database {name} holds the catalog, and cannot be removed")
        if not Relocation(cluster, Tier.DATABASE, proposal, rows_per_s=rows_per_s).drain(name):
            return
        cluster.catalog.write(partial(remove_empty_database, name=name))
        try:
            cluster.databases.named(name, layout).write(
                partial(release_database, cluster_id=layout.cluster_id, name=name)
            )
            proposal.done(f"Removed database {name}. Its empty tables can be dropped.")
        except (TaoError, SetupError):
            proposal.done(
                f"Removed database {name}. It could not be reached, and is still marked as this cluster's."
            )


@app.command()
def rebalance(
    weights: plans.WeightOption = None,
    rows_per_s: RateOption = None,
    detach: plans.DetachOption = False,
    db: DbOption = None,
    yes: YesOption = False,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Spread the slots evenly over the databases, moving as few as possible."""
    from tao.catalog.moves import Tier
    from tao.cli.cluster import open_cluster
    from tao.cli.relocation import Relocation

    with open_cluster(db) as cluster:
        Relocation(cluster, Tier.DATABASE, Proposal(yes, dry_run, as_json, {}), detach, rows_per_s).rebalance(
            weights or []
        )


@app.command()
def move(
    to: plans.ToOption,
    slots: plans.SlotsOption = None,
    source: plans.FromOption = None,
    count: plans.CountOption = None,
    rows_per_s: RateOption = None,
    detach: plans.DetachOption = False,
    db: DbOption = None,
    yes: YesOption = False,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Move some slots' rows to a database."""
    from tao.catalog.moves import Tier
    from tao.cli.cluster import open_cluster
    from tao.cli.relocation import Relocation

    with open_cluster(db) as cluster:
        Relocation(cluster, Tier.DATABASE, Proposal(yes, dry_run, as_json, {}), detach, rows_per_s).move(
            to, slots, source, count
        )


app.add_typer(replicas.app, name="replica")
app.command("promoted")(replicas.promoted_command)
