"""`tao serve`: one node in this process, or several under a supervisor."""

from typing import TYPE_CHECKING, Annotated

import typer

from tao.cli.common.options import NamedDbOption
from tao.cli.run.node_process import SERVING, run_node, run_worker
from tao.cli.run.supervising import run_workers

if TYPE_CHECKING:
    from tao.node.assembly import Node


def serve_command(
    db: NamedDbOption = None,
    shard: Annotated[
        str | None,
        typer.Option(
            metavar="NAME|auto", help="The shard to join, or the one that needs a node most. Default: s0."
        ),
    ] = None,
    listen: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Default: 127.0.0.1:9090.")] = None,
    advertise: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where others reach this node, if not at --listen."),
    ] = None,
    workers: Annotated[
        str | None,
        typer.Option(metavar="N|auto", help="Run N nodes on consecutive ports, or one for each core."),
    ] = None,
    cache_size: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Shared by the workers. Default: 1GiB.")
    ] = None,
    cache_file: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="Save the cache here on a clean stop, and start from it."),
    ] = None,
    zone: Annotated[
        str | None, typer.Option(metavar="Z", help="Clients prefer nodes of their own zone.")
    ] = None,
    region: Annotated[
        str | None, typer.Option(metavar="R", help="Join this remote region, which reads from replicas.")
    ] = None,
    http: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve metrics, health checks and a status page.")
    ] = None,
    tls_cert: Annotated[
        str | None, typer.Option(metavar="FILE", help="Take only TLS, with this certificate.")
    ] = None,
    tls_key: Annotated[str | None, typer.Option(metavar="FILE", help="The certificate's key.")] = None,
    tls_ca: Annotated[
        str | None, typer.Option(metavar="FILE", help="What other nodes' certificates are checked against.")
    ] = None,
    allow_anonymous: Annotated[
        bool, typer.Option("--allow-anonymous", help="Let clients without a token read and write.")
    ] = False,
    log_format: Annotated[str | None, typer.Option(metavar="text|json", help="Default: text.")] = None,
    until_stdin_closes: Annotated[bool, typer.Option("--until-stdin-closes", hidden=True)] = False,
    supervised: Annotated[bool, typer.Option("--supervised", hidden=True)] = False,
) -> None:
    """Run a node, or several as workers. On SIGTERM each hands over its shard and finishes its calls."""
    from tao.node.systemd import ServiceManager
    from tao.settings import load_settings

    if supervised:
        raise typer.Exit(run_worker())
    settings = load_settings(
        db=db,
        shard=shard,
        listen=listen,
        advertise=advertise,
        workers=workers,
        cache_size=cache_size,
        cache_file=cache_file,
        zone=zone,
        region=region,
        http=http,
        tls_cert=tls_cert,
        tls_key=tls_key,
        tls_ca=tls_ca,
        allow_anonymous=allow_anonymous or None,
        log_format=log_format,
    )
    systemd = ServiceManager()

    async def attend(node: "Node") -> None:
        systemd.follow(lambda: node.has_caught_up, node.stopping)

    def announce(address: str, _page: str | None) -> None:
        print(SERVING + address, flush=True)

    if settings.workers is None:
        run_node(settings, announce, tied_to_stdin=until_stdin_closes, attend=attend)
    else:
        run_workers(settings, announce, systemd)
