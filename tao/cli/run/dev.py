"""`tao dev`: sets up a local cluster and runs it."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from tao.cli.common.local_cluster import DATA_FOLDER, DEFAULT_SERVER, leave_note, sqlite_url
from tao.cli.run.node_process import SERVING, run_node
from tao.cli.run.supervising import run_local_cluster
from tao.model.errors import SetupError


def dev_command(
    port: Annotated[
        int,
        typer.Option(min=0, max=65535, metavar="PORT", help="The first node's port; others take free ones."),
    ] = 9090,
    data: Annotated[Path, typer.Option(metavar="DIR", help="Where the SQLite file is kept.")] = DATA_FOLDER,
    db: Annotated[
        str | None,
        typer.Option(
            metavar="URL", help="Use this database, such as mysql://user@host/tao. TAO_DB is ignored."
        ),
    ] = None,
    shards: Annotated[int | None, typer.Option(min=1, max=64, help="For a new cluster. Default: 1.")] = None,
    nodes: Annotated[int, typer.Option(min=1, max=16, help="For each shard.")] = 1,
    http: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Serve metrics, health checks and a status page. Nodes after the first take free ports.",
        ),
    ] = None,
) -> None:
    """Set up and run a local cluster. Its data survives a restart."""
    from tao.catalog.records import read_view
    from tao.catalog.setup import init_cluster, open_catalog
    from tao.settings import load_settings

    # Only the flag counts: TAO_DB may well name a cluster in production.
    url = db or sqlite_url(data)
    settings = load_settings(db=url, listen=f"127.0.0.1:{port}", http=http)
    init_cluster(url, shards or 1, migrate=True)
    with open_catalog(url) as catalog:
        view = catalog.read(read_view)
    names = sorted(view.leases)
    if shards not in (None, len(names)):
        raise SetupError(
            f"this cluster has {len(names)} shards, not {shards}: "
            "use `tao shard add`, or another --data or --db"
        )
    with ExitStack() as stack:

        def announce(address: str, page: str | None) -> None:
            stack.enter_context(leave_note(url, address))
            print(_greeting(address, page), flush=True)

        if len(names) * nodes == 1:
            run_node(settings.model_copy(update={"shard": names[0]}), announce, when_ready=True)
        else:
            run_local_cluster(settings, [name for name in names for _ in range(nodes)], announce)


def _greeting(address: str, page: str | None) -> str:
    server = "" if address == DEFAULT_SERVER else f" --server {address}"
    program = "python -m tao" if sys.argv[0].endswith("__main__.py") else sys.argv[0]
    hint = f"Try: {program} assoc add 1 10 20{server} && {program} assoc list 1 10{server}"
    return "\n".join([SERVING + address, hint, *([f"tao: the status page is at {page}"] if page else [])])
