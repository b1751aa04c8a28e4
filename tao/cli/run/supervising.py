"""Running several nodes under a supervisor, for `tao serve --workers` and `tao dev`."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING

from tao.cli.run.roles import own_roles
from tao.model.limits import show_size
from tao.net.addresses import format_address, parse_address, reachable_host
from tao.node.monitoring.logs import start_logging

if TYPE_CHECKING:
    from tao.node.systemd import ServiceManager
    from tao.node.workers.worker import Worker
    from tao.settings import Settings

log = logging.getLogger(__name__)

# Takes the first node's address, and that of the status page.
Announce = Callable[[str, str | None], None]


def run_workers(settings: "Settings", announce: Announce, systemd: "ServiceManager") -> None:
    """The workers share one budget of memory and one status page, and any that ends is started again."""
    with own_roles():
        from tao.concurrency.background import Tasks
        from tao.node.certificates import Certificates
        from tao.node.monitoring.http_server import open_site
        from tao.node.workers.shares import count_workers, divide, usable_cores
        from tao.node.workers.site import WorkersSite
        from tao.node.workers.supervisor import Supervisor
        from tao.node.workers.worker import Worker

    shares = divide(settings, count_workers(settings, usable_cores()))
    workers = [Worker(number, each, has_own_page=False) for number, each in enumerate(shares)]
    supervisor, tasks = Supervisor(workers, restarts=True), Tasks()
    start_logging(settings.log_level, as_json=settings.log_format == "json")

    async def run() -> None:
        with ExitStack() as stack:
            page = None
            if settings.http is not None:
                certificates = Certificates(settings)
                server = open_site(settings.http, WorkersSite(supervisor).respond, certificates.server)
                page = stack.enter_context(closing(server)).url
                host = reachable_host(parse_address(settings.advertise or settings.listen)[0])
                tasks.keep_running(lambda: certificates.run(host))

            def report() -> None:
                log.info(
                    "running %d workers, each with a cache of %s",
                    len(shares),
                    show_size(shares[0].cache_size),
                )
                _print_nodes(workers)
                announce(workers[0].address, page)

            systemd.follow(lambda: supervisor.is_ready, supervisor.stopping)
            await supervisor.run(report)

    asyncio.run(run())


def run_local_cluster(settings: "Settings", shards: Sequence[str], announce: Announce) -> None:
    """Runs a node for each entry of `shards`, with a page of its own. The first gets the settings' ports."""
    with own_roles():
        from tao.node.workers.shares import cache_file_of
        from tao.node.workers.supervisor import Supervisor
        from tao.node.workers.worker import Worker

    def on_free_port(address: str | None) -> str | None:
        return address and format_address(parse_address(address)[0], 0)

    free_ports = {"listen": on_free_port(settings.listen), "http": on_free_port(settings.http)}
    workers = []
    for number, shard in enumerate(shards):
        own = {"shard": shard, "cache_file": cache_file_of(settings, number)} | (free_ports if number else {})
        workers.append(Worker(number, settings.model_copy(update=own), has_own_page=True))

    def report() -> None:
        _print_nodes(workers)
        announce(workers[0].address, workers[0].page)
        for worker in workers[1:]:
            if worker.page:
                print(f"tao: the node on {worker.address} has its page at {worker.page}", flush=True)

    start_logging(settings.log_level, as_json=settings.log_format == "json")
    asyncio.run(Supervisor(workers, restarts=False).run(report, when_ready=True))


def _print_nodes(workers: Sequence["Worker"]) -> None:
    for worker in workers:
        print(f"tao: shard {worker.shard} has a node on {worker.address}, process {worker.pid}")
