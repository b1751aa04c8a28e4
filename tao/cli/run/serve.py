"""`tao serve`: one node, in this process."""

import asyncio
import gc
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from tao.cli.common.builds import NOT_COMPILED, is_compiled
from tao.cli.common.options import NamedDbOption
from tao.cli.run.roles import own_roles
from tao.model.errors import SetupError
from tao.node.allocator import map_large_buffers
from tao.node.monitoring.logs import start_logging

if TYPE_CHECKING:
    from tao.settings import Settings

log = logging.getLogger(__name__)

SERVING = "tao: serving on "
STATUS_PAGE = "tao: the status page is at "
# A thread running SQL gives the interpreter back to the event loop at least this often.
_SWITCH_INTERVAL_S = 0.001
# A node that is told to stop while it starts has this long to finish starting and stop in the usual way.
_START_GRACE_S = 2.0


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
    cache_size: Annotated[str | None, typer.Option(metavar="SIZE", help="Default: 1GiB.")] = None,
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
) -> None:
    """Run one node. On SIGTERM it hands over its shard and finishes its calls."""
    from tao.settings import load_settings

    settings = load_settings(
        db=db,
        shard=shard,
        listen=listen,
        advertise=advertise,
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

    def announce(address: str, page: str | None) -> None:
        print(SERVING + address, flush=True)
        if page and until_stdin_closes:  # For `tao dev`. Anyone else has it in the log.
            print(STATUS_PAGE + page, flush=True)

    run_node(settings, announce, tied_to_stdin=until_stdin_closes)


def run_node(
    settings: "Settings",
    announce: Callable[[str, str | None], None],
    *,
    when_ready: bool = False,
    tied_to_stdin: bool = False,
) -> None:
    """Announces its address and status page once it listens or, with `when_ready`, can take writes."""
    from tao.admin.placement.joining import AutoJoin

    with own_roles():
        from tao.node.assembly import Node  # Slow to import, and no other command needs it.

    start_logging(settings.log_level, as_json=settings.log_format == "json")
    if not is_compiled():
        log.warning("tao is %s", NOT_COMPILED)
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    map_large_buffers()
    joining = AutoJoin(settings)

    async def run(node: Node) -> None:
        loop = asyncio.get_running_loop()
        stopping = node.stopping
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stopping.set)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])  # `tao dev` starts nodes with it held.
        if tied_to_stdin:
            _on_end_of_input(lambda: loop.call_soon_threadsafe(stopping.set))
        joining.free_port()
        impatience = loop.create_task(_exit_if_stopped(stopping))
        try:
            await node.start()
        finally:
            impatience.cancel()
        if settings.shard != node.settings.shard:
            await asyncio.to_thread(joining.finish, started=True)
        gc.freeze()  # Collections need never walk the libraries again.
        # The usual threshold is below the objects of a few dozen calls under way, none of which is garbage.
        gc.set_threshold(5000, 4, 25)
        while when_ready and node.follower.degraded and not stopping.is_set():
            await asyncio.sleep(0.01)
        if not stopping.is_set():
            announce(node.listening, node.monitor.url if settings.http else None)
        await stopping.wait()
        await node.stop()

    try:
        node = Node(joining.resolve())
        with asyncio.Runner(loop_factory=_new_loop) as runner:
            runner.run(run(node))
    finally:
        joining.finish(started=False)  # It does nothing if the node did start.
    if node.refusal is not None:
        raise node.refusal
    if node.crashed:
        raise SetupError("the node stopped after an internal error, which is in its log: start it again")


async def _exit_if_stopped(stopping: asyncio.Event) -> None:
    """A start may wait long for a plugin or a database. Until it ends, the node has no lease to hand over."""
    await stopping.wait()
    await asyncio.sleep(_START_GRACE_S)
    log.warning("stopping before the start is complete")
    os._exit(0)


def _on_end_of_input(callback: Callable[[], object]) -> None:
    """A pipe closes however its other end dies, so this notices even a parent that was killed."""

    def wait() -> None:
        while os.read(0, 4096):
            pass
        with suppress(RuntimeError):  # The loop has closed already.
            callback()

    threading.Thread(target=wait, name="parent", daemon=True).start()


def _new_loop() -> asyncio.AbstractEventLoop:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()
