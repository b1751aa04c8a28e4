"""What `--http` serves: metrics, two health checks and the status page."""

import asyncio
import logging
from collections.abc import Callable
from http import HTTPStatus
from math import inf
from time import monotonic

from follower.server.listener import Listener
from tao.admin.nodes import node_stats
from tao.admin.status import describe
from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.background import Tasks, wait_for_all
from tao.messages.public import NodeStats
from tao.model.errors import SetupError, TaoError
from tao.net.addresses import format_address, is_loopback, parse_address
from tao.net.tls import peer_tls
from tao.node.monitoring.history import RecentHistory
from tao.node.monitoring.http_server import Response, WebServer
from tao.node.monitoring.metrics import CONTENT_TYPE, Metrics
from tao.node.monitoring.status_page import render_page
from tao.settings import Settings

log = logging.getLogger(__name__)

_POLL_S = 0.05
# However many people watch the page, the other nodes are asked this often at most.
_SURVEY_S = 2.0
_SURVEY_WAIT_S = 1.0


class Monitor:
    """Does nothing unless the `http` setting is there."""

    def __init__(
        self, settings: Settings, listener: Listener, watcher: CatalogWatcher, stats: Callable[[], NodeStats]
    ) -> None:
        self.draining = False
        self.url: str | None = None  # Of the status page, once it is served.
        self._settings = settings
        self._listener = listener
        self._watcher = watcher
        self._stats = stats
        self._server: WebServer | None = None
        self._tasks = Tasks()
        self._history = RecentHistory(settings.cache_size)
        self._has_caught_up = settings.replica_reads  # Such a node is of use even while it is cut off.
        self._asked: dict[str, asyncio.Task[NodeStats | None]] = {}
        self._asked_at = -inf
        self._needs_token = bool(
            settings.http
            and not settings.allow_anonymous
            and not is_loopback(parse_address(settings.http)[0])
        )
        if self._needs_token and not listener.access.required:
            raise SetupError(
                f"--http {settings.http} is open to other machines, and the cluster has no token: "
                "run `tao token create NAME`, or pass --allow-anonymous"
            )

    def start(self) -> None:
        if (address := self._settings.http) is None:
            return
        self._metrics = Metrics(self._listener, self._watcher, self._stats, self._settings)
        host, port = parse_address(address)
        try:
            self._server = WebServer(host, port, self.respond, self._listener.tls)
        except (OSError, TypeError) as error:  # TypeError: a host name that cannot be encoded.
            raise SetupError(f"cannot listen on {address}: {getattr(error, 'strerror', error)}") from None
        scheme = "https" if self._listener.tls else "http"
        self.url = f"{scheme}://{format_address(host, self._server.port)}/"
        log.info("the status page is at %s", self.url)
        self._tasks.spawn(self._wait_to_catch_up())
        self._tasks.keep_running(lambda: self._history.run(self._listener, self._stats))

    def close(self) -> None:
        self._tasks.cancel()
        if self._server is not None:
            self._server.close()

    async def respond(self, path: str, token: str | None) -> Response:
        if path == "/healthz":
            return Response(HTTPStatus.OK, "ok\n")
        if path == "/readyz":
            return self._readiness()
        if path not in ("/", "/metrics"):
            return Response(HTTPStatus.NOT_FOUND, "there is /, /metrics, /healthz and /readyz\n")
        if self._needs_token and not (token and self._listener.access.knows(token)):
            return Response(HTTPStatus.UNAUTHORIZED, "send a token, as a bearer token or as the password\n")
        if path == "/metrics":
            return Response(HTTPStatus.OK, self._metrics.render(), CONTENT_TYPE)
        return Response(HTTPStatus.OK, await self._page(), "text/html; charset=utf-8")

    def _readiness(self) -> Response:
        """An outage degrades every node at once. Taking them all out of service would lose the hits too."""
        degraded = self._stats().degraded
        if self.draining or (degraded and not self._has_caught_up):
            why = "shutting down" if self.draining else "waiting for a leader"
            return Response(HTTPStatus.SERVICE_UNAVAILABLE, f"{why}\n")
        return Response(HTTPStatus.OK, "degraded\n" if degraded else "ready\n")

    async def _wait_to_catch_up(self) -> None:
        while self._stats().degraded:
            await asyncio.sleep(_POLL_S)
        self._has_caught_up = True

    async def _page(self) -> str:
        view, own = self._watcher.view, self._stats()
        if monotonic() > self._asked_at + _SURVEY_S:
            self._asked_at = monotonic()
            others = (node.address for node in view.nodes if node.address != own.address)
            self._asked = {address: self._tasks.spawn(self._ask(address)) for address in others}
        asked = self._asked
        await wait_for_all(asked.values(), self._asked_at + _SURVEY_WAIT_S)
        stats = {address: task.result() for address, task in asked.items() if task.done()}
        status = describe(view, [each for each in (own, *stats.values()) if each])
        if self._watcher.failures.reason is not None:  # The reason itself may name an account.
            status["warnings"].insert(0, "this node cannot read the catalog, and shows what it last saw")
        return render_page(status, view.layout, own, stats | {own.address: own}, self._history.moments)

    async def _ask(self, address: str) -> NodeStats | None:
        try:
            return await node_stats(address, self._watcher.view.layout.secret, peer_tls(self._settings))
        except TaoError:
            return None
