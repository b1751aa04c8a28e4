"""What `--http` serves: metrics, two health checks and the status page."""

import asyncio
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
from tao.net.addresses import is_loopback, parse_address
from tao.net.tls import peer_tls
from tao.node.monitoring.history import RecentHistory
from tao.node.monitoring.http_server import HTML, Response, WebServer, open_site
from tao.node.monitoring.markup import Html
from tao.node.monitoring.metrics import CONTENT_TYPE, Metrics
from tao.node.monitoring.status_page import render_page
from tao.settings import Settings

ALIVE = Response(HTTPStatus.OK, "ok\n")
NO_SUCH_PATH = Response(HTTPStatus.NOT_FOUND, "there is /, /metrics, /healthz and /readyz\n")
NO_TOKEN = Response(HTTPStatus.UNAUTHORIZED, "send a token, as a bearer token or as the password\n")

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
        self.listens = True  # A worker's supervisor listens in its place, and passes requests on.
        self.url: str | None = None  # Of the status page, once it is served.
        self._settings = settings
        self._listener = listener
        self._watcher = watcher
        self._stats = stats
        self._server: WebServer | None = None
        self._tasks = Tasks()
        self.history = RecentHistory(settings.cache_size)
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
        if self.listens:
            self._server = open_site(address, self.respond, self._listener.tls)
            self.url = self._server.url
        self._tasks.spawn(self._wait_to_catch_up())
        self._tasks.keep_running(lambda: self.history.run(self._listener, self._stats))

    def close(self) -> None:
        self._tasks.cancel()
        if self._server is not None:
            self._server.close()

    async def respond(self, path: str, token: str | None) -> Response:
        if path == "/healthz":
            return ALIVE
        if path == "/readyz":
            return self._readiness()
        if path not in ("/", "/metrics"):
            return NO_SUCH_PATH
        if not self.admits(token):
            return NO_TOKEN
        if path == "/metrics":
            return Response(HTTPStatus.OK, self._metrics.render(), CONTENT_TYPE)
        return Response(HTTPStatus.OK, await self.page(), HTML)

    def admits(self, token: str | None) -> bool:
        return not self._needs_token or bool(token and self._listener.access.knows(token))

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

    async def page(self, workers: Html | None = None) -> str:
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
        return render_page(
            status, view.layout, own, stats | {own.address: own}, self.history.moments, workers
        )

    async def _ask(self, address: str) -> NodeStats | None:
        try:
            return await node_stats(address, self._watcher.view.layout.secret, peer_tls(self._settings))
        except TaoError:
            return None
