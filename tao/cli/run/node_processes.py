"""The nodes of a `tao dev` that has several, each in a process of its own."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from tao.cli.run.serve import SERVING, STATUS_PAGE
from tao.model.errors import SetupError, TaoError
from tao.net.addresses import format_address, parse_address

if TYPE_CHECKING:
    from tao.settings import Settings

_POLL_S = 0.05
_STOP_S = 10


def run_processes(
    settings: "Settings",
    shards: list[str],
    is_ready: Callable[[str], bool],
    announce: Callable[[str, str | None], None],
) -> None:
    """Runs a node for each entry of `shards`, until SIGINT or SIGTERM. The first gets the settings' ports."""
    children: list[subprocess.Popen[str]] = []
    stopping = False

    def stop(*_signal: object) -> None:
        # It raises nothing, since an exception inside Popen would lose a child.
        nonlocal stopping
        stopping = True
        for child in children:
            child.terminate()

    def wait(condition: Callable[[], bool]) -> None:
        while not stopping and not condition():
            time.sleep(_POLL_S)
        if stopping:
            raise SetupError("stopped")

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, stop)
    try:
        for shard in shards:
            if stopping:
                return
            children.append(_start(settings, shard, is_first=not children))
        found = [(_read(child, SERVING), settings.http and _read(child, STATUS_PAGE)) for child in children]
        for child, shard, (address, _) in zip(children, shards, found, strict=True):
            wait(partial(is_ready, address))
            print(f"tao: shard {shard} has a node on {address}, process {child.pid}")
        announce(*found[0])
        for address, page in found[1:]:
            if page:
                print(f"tao: the node on {address} has its page at {page}", flush=True)
        # Killing some is how one tries out a failover, so the rest go on.
        wait(lambda: all(child.poll() is not None for child in children))
        raise SetupError("every node has stopped")
    except (SetupError, TaoError):
        if not stopping:
            raise
    finally:
        _stop(children)


def _start(settings: "Settings", shard: str, *, is_first: bool) -> subprocess.Popen[str]:
    command = [sys.executable, "-m", "tao", "serve", "--shard", shard, "--until-stdin-closes"]
    for flag, address in (("--listen", settings.listen), ("--http", settings.http)):
        if address is not None:
            command += [flag, address if is_first else format_address(parse_address(address)[0], 0)]
    # The URL stays off the command line, where anyone could read its password.
    env = {**os.environ, "TAO_DB": settings.catalog_url}
    # Ctrl-C reaches the child too. It inherits this mask, or Python's own start-up would print a traceback.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=env)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _read(child: subprocess.Popen[str], prefix: str) -> str:
    line = child.stdout.readline() if child.stdout else ""
    if not line.startswith(prefix):
        raise SetupError("a node could not start")
    return line.removeprefix(prefix).strip()


def _stop(children: list[subprocess.Popen[str]]) -> None:
    for child in children:
        child.terminate()
    deadline = time.monotonic() + _STOP_S
    for child in children:
        with suppress(subprocess.TimeoutExpired):
            child.wait(max(0, deadline - time.monotonic()))
        child.kill()
        child.wait()
