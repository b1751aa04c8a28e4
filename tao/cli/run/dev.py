"""`tao dev`: sets up a local cluster and runs it."""

import asyncio
import contextlib
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from os import environ
from pathlib import Path
from typing import Annotated

import typer

from tao.cli.common.options import DEFAULT_SERVER, DbOption
from tao.cli.run.serve import SERVING, run_node
from tao.model.errors import SetupError

_POLL_S = 0.05
_STOP_S = 10


def dev_command(
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The first node's port; others take free ones.")
    ] = 9090,
    data: Annotated[Path, typer.Option(metavar="DIR", help="Where the SQLite file is kept.")] = Path(
        "tao-data"
    ),
    db: DbOption = None,
    shards: Annotated[int | None, typer.Option(min=1, max=64, help="For a new cluster. Default: 1.")] = None,
    nodes: Annotated[int, typer.Option(min=1, max=16, help="For each shard.")] = 1,
) -> None:
    """Set up and run a local cluster. Its data survives a restart."""
    from sqlalchemy import URL

    from tao.admin.nodes import node_stats
    from tao.catalog.records import read_view
    from tao.catalog.setup import init_cluster, open_catalog
    from tao.net.tls import peer_tls
    from tao.settings import load_settings

    # Only the flag counts: TAO_DB may well name a cluster in production.
    url = db or URL.create("sqlite", database=str(data.resolve() / "tao.db")).render_as_string()
    init_cluster(url, shards or 1)
    with open_catalog(url) as catalog:
        view = catalog.read(read_view)
    names = sorted(view.leases)
    if shards not in (None, len(names)):
        raise SetupError(
            f"this cluster has {len(names)} shards, not {shards}: "
            "use `tao shard add`, or another --data or --db"
        )
    listen = f"127.0.0.1:{port}"
    if len(names) * nodes == 1:
        run_node(load_settings(db=url, shard=names[0], listen=listen), _announce, when_ready=True)
    else:
        ask = partial(node_stats, secret=view.layout.secret, tls=peer_tls(load_settings()))
        each_node = [name for name in names for _ in range(nodes)]
        _run_processes(url, each_node, listen, lambda address: not asyncio.run(ask(address)).degraded)


def _announce(address: str) -> None:
    server = "" if address == DEFAULT_SERVER else f" --server {address}"
    program = "python -m tao" if sys.argv[0].endswith("__main__.py") else sys.argv[0]
    print(SERVING + address)
    print(f"Try: {program} assoc add 1 10 20{server} && {program} assoc list 1 10{server}", flush=True)


def _run_processes(url: str, shards: list[str], first_listen: str, is_ready: Callable[[str], bool]) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    children: list[subprocess.Popen[str]] = []
    try:
        for shard in shards:
            children.append(_start(url, shard, "127.0.0.1:0" if children else first_listen))
        addresses = [_address_of(child) for child in children]
        for child, shard, address in zip(children, shards, addresses, strict=True):
            _wait(partial(is_ready, address))
            print(f"tao: shard {shard} has a node on {address}, process {child.pid}")
        _announce(addresses[0])
        # Killing some is how one tries out a failover, so the rest go on.
        _wait(lambda: all(child.poll() is not None for child in children))
        raise SetupError("every node has stopped")
    except KeyboardInterrupt:
        pass
    finally:
        _stop(children)


def _start(url: str, shard: str, listen: str) -> subprocess.Popen[str]:
    command = [
        sys.executable,
        "-m",
        "tao",
        "serve",
        "--shard",
        shard,
        "--listen",
        listen,
        "--until-stdin-closes",
    ]
    # The URL stays off the command line, where anyone could read its password.
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env={**environ, "TAO_DB": url}
    )


def _address_of(child: subprocess.Popen[str]) -> str:
    line = child.stdout.readline() if child.stdout else ""
    if not line.startswith(SERVING):
        raise SetupError("a node could not start")
    return line.removeprefix(SERVING).strip()


def _wait(condition: Callable[[], bool]) -> None:
    while not condition():
        time.sleep(_POLL_S)


def _stop(children: list[subprocess.Popen[str]]) -> None:
    for child in children:
        child.terminate()
    deadline = time.monotonic() + _STOP_S
    for child in children:
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(max(0, deadline - time.monotonic()))
        child.kill()
