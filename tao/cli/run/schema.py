"""`tao init` and `tao migrate`."""

import asyncio
import sys
from typing import Annotated

import typer

from tao.cli.common.options import DbOption, JsonOption, NamedDbOption, catalog_url, print_json, printable
from tao.model.errors import SetupError


def init_command(
    db: NamedDbOption = None,
    shards: Annotated[int, typer.Option(min=1, max=1024, help="Start with this many: s0, s1 and so on.")] = 1,
    as_json: JsonOption = False,
) -> None:
    """Create a cluster, with shard s0 and database db0. Safe to repeat."""
    from tao.catalog.setup import init_cluster
    from tao.settings import load_settings

    settings = load_settings(db=db)
    created = init_cluster(settings.catalog_url, shards, settings.limits)
    if as_json:
        print_json({"created": created})
    else:
        print(
            "Created the cluster. Start a node with `tao serve`."
            if created
            else "The cluster exists already."
        )


def migrate_command(db: DbOption = None, as_json: JsonOption = False) -> None:
    """Bring every database of the cluster to the current schema."""
    from tao.catalog.setup import migrate_cluster
    from tao.storage.statements.tables import REVISION

    report = []
    for name, before in migrate_cluster(catalog_url(db)):
        after = max(before or "", REVISION)
        report.append({"database": name, "from": before, "to": after})
        if not as_json:
            print(f"{name}: {'already at' if before == after else 'migrated to'} schema {after}")
    if as_json:
        print_json(report)
    for warning in _incompatible_nodes(db):
        print(f"Warning: {printable(warning)}", file=sys.stderr)


def _incompatible_nodes(db: str | None) -> list[str]:
    from tao.admin.upgrades import warn_of_incompatible_nodes
    from tao.cli.common.cluster import open_cluster
    from tao.net.tls import peer_tls

    with open_cluster(db) as cluster:
        try:
            view = cluster.view()
        except SetupError:  # This database holds no catalog, so it knows of no nodes.
            return []
    if not view.old_nodes:
        return []
    return asyncio.run(warn_of_incompatible_nodes(view, peer_tls(cluster.settings)))
