"""`tao db replica` and `tao db promoted`."""

from functools import partial
from typing import Annotated

import typer

from tao.cli.common.option_groups import with_groups
from tao.cli.common.options import DbOption, JsonOption
from tao.cli.common.proposals import Proposal, report_done
from tao.model.errors import SetupError

app = typer.Typer(no_args_is_help=True, help="Register MySQL replicas: one for each database in each region.")

Name = Annotated[str, typer.Argument(help="The database, such as db0.")]
RegionOption = Annotated[str | None, typer.Option(metavar="R", help="Default: the primary region.")]


@app.command()
def add(
    name: Name,
    url: Annotated[str, typer.Argument(help="How the region's nodes reach the replica.")],
    region: RegionOption = None,
    db: DbOption = None,
    as_json: JsonOption = False,
) -> None:
    """Register a replica of a database."""
    from tao.admin.replicas import add_replica, region_name
    from tao.cli.common.cluster import open_cluster
    from tao.settings import load_settings

    if region is not None:
        load_settings(region=region)  # A name that no node could be given is refused.
    with open_cluster(db) as cluster:
        add_replica(cluster.catalog, name, url, region)
    report_done(
        as_json, {"database": name, "region": region}, f"Added a replica of {name} in {region_name(region)}."
    )


@app.command()
@with_groups
def remove(
    name: Name,
    region: RegionOption = None,
    db: DbOption = None,
    *,
    proposal: Proposal,
) -> None:
    """Stop reading from a replica."""
    from tao.admin.replicas import region_name, remove_replica
    from tao.catalog.changes import commit_change
    from tao.cli.common.cluster import open_cluster

    proposal.about({"database": name, "region": region})
    with open_cluster(db) as cluster:
        if (name, region) not in cluster.view().layout.replica_urls:
            raise SetupError(f"{name} has no replica in {region_name(region)}")
        if proposal.accepted([f"Stop reading from the replica of {name} in {region_name(region)}."]):
            commit_change(cluster.catalog, partial(remove_replica, name=name, region=region))
            proposal.done("Removed the replica.")


def promoted_command(
    name: Name,
    url: Annotated[
        str | None,
        typer.Option(
            "--url", metavar="URL", help="Its new URL, if that has changed. The catalog's goes in --db."
        ),
    ] = None,
    db: DbOption = None,
    as_json: JsonOption = False,
) -> None:
    """Say that a database was promoted or restored. Nodes drop what they cached from it."""
    from tao.admin.moves import require_known
    from tao.admin.replicas import record_promotion
    from tao.catalog.moves import Tier
    from tao.cli.common.cluster import open_cluster

    with open_cluster(db) as cluster:
        view = cluster.view()
        require_known(view, Tier.DATABASE, name)
        if url is not None and view.layout.database_urls[name] is None:
            raise SetupError(f"{name} holds the catalog: give its new URL as --db, not --url")
        record_promotion(cluster.catalog, view.layout, name, url)
    report_done(as_json, {"database": name}, f"Database {name} has started a new incarnation.")
