"""Running one node in this process, for `tao serve`, `tao dev`, a worker and a test's private server."""

import asyncio
import gc
import logging
import os
import signal
import sys
import threading
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from tao.cli.common.builds import NOT_COMPILED, is_compiled
from tao.cli.run.roles import own_roles
from tao.model.errors import SetupError, TaoError
from tao.node.allocator import map_large_buffers
from tao.node.monitoring.logs import start_logging

if TYPE_CHECKING:
    from tao.node.assembly import Node
    from tao.settings import Settings

log = logging.getLogger(__name__)

SERVING = "tao: serving on "
# A thread running SQL gives the interpreter back to the event loop at least this often.
_SWITCH_INTERVAL_S = 0.001
# A node that is told to stop while it starts has this long to finish starting and stop in the usual way.
_START_GRACE_S = 2.0


def run_worker() -> int:
    """Runs a node for the supervisor at the other end of standard input, and gives its exit status."""
    with own_roles():
        from tao.node.workers.control import WorkerEnd

    end = WorkerEnd()
    try:
        run_node(end.settings, end.report_start, attend=end.attend, worker=end.number)
    except (SetupError, TaoError) as error:
        if end.has_started:
            log.error("%s", error)
        else:  # The supervisor says it once, however many workers fail alike.
            end.report_failure(str(error))
        return 1
    return 0


def run_node(
    settings: "Settings",
    announce: Callable[[str, str | None], None],
    *,
    when_ready: bool = False,
    tied_to_stdin: bool = False,
    attend: "Callable[[Node], Awaitable[None]] | None" = None,
    worker: int | None = None,
) -> None:
    """Announces its address and status page once it listens or, with `when_ready`, can take writes.

    `attend` is given the node before it starts.
    """
    from tao.admin.placement.joining import AutoJoin

    with own_roles():
        from tao.node.assembly import Node  # Slow to import, and no other command needs it.

    start_logging(settings.log_level, as_json=settings.log_format == "json", worker=worker)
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
        if attend is not None:
            await attend(node)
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
            announce(node.listening, node.monitor.url)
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
