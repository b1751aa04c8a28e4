"""A small read-only HTTP server. Its threads do the talking, and the event loop makes each answer."""

import asyncio
import base64
import logging
import socket
import sys
from collections.abc import Callable, Coroutine
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from ssl import SSLContext
from typing import Any, NamedTuple

from tao.model.errors import SetupError
from tao.net.addresses import format_address, parse_address

log = logging.getLogger(__name__)

HTML = "text/html; charset=utf-8"
MAX_CONNECTIONS = 32
_CONNECTION_S = 10.0
_LOOP_S = 3.0
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}


class Response(NamedTuple):
    status: HTTPStatus
    body: str
    content_type: str = "text/plain; charset=utf-8"


# Takes the path, and the token if one was sent.
Respond = Callable[[str, str | None], Coroutine[Any, Any, Response]]


class WebServer(ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, host: str, port: int, respond: Respond, tls: SSLContext | None) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._respond = respond
        self._tls = tls
        self._loop = asyncio.get_running_loop()
        self._open: dict[socket.socket, None] = {}
        super().__init__((host, port), _Handler)
        self.port: int = self.socket.getsockname()[1]
        self.url = f"{'https' if tls else 'http'}://{format_address(host, self.port)}/"
        self.socket.setblocking(False)
        self._loop.add_reader(self.fileno(), self._accept)

    def close(self) -> None:
        self._loop.remove_reader(self.fileno())
        self.server_close()

    def answer(self, path: str, token: str | None) -> Response:
        answering = asyncio.run_coroutine_threadsafe(self._respond(path, token), self._loop)
        try:
            return answering.result(_LOOP_S)
        except TimeoutError:
            answering.cancel()
            return Response(HTTPStatus.SERVICE_UNAVAILABLE, "the node's event loop does not answer\n")

    def shutdown_request(self, request: Any) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._finish, request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        level = logging.DEBUG if isinstance(sys.exception(), OSError) else logging.ERROR
        log.log(level, "an HTTP request failed", exc_info=True)

    def _accept(self) -> None:
        try:
            connection, address = self.get_request()
            if self._tls is not None:  # The handshake happens at the thread's first read.
                connection = self._tls.wrap_socket(
                    connection, server_side=True, do_handshake_on_connect=False
                )
        except OSError:
            return
        if len(self._open) >= MAX_CONNECTIONS:  # The oldest goes, so that idlers cannot fail a health check.
            self._cut(next(iter(self._open)))
        self._open[connection] = None
        self._loop.call_later(_CONNECTION_S, self._cut, connection)
        self.process_request(connection, address)

    def _cut(self, connection: socket.socket) -> None:
        """Wakes its thread, which then has it closed."""
        self._open.pop(connection, None)
        with suppress(OSError):
            socket.socket.shutdown(connection, socket.SHUT_RDWR)

    def _finish(self, connection: socket.socket) -> None:
        self._open.pop(connection, None)
        connection.close()


def open_site(address: str, respond: Respond, tls: SSLContext | None) -> WebServer:
    try:
        server = WebServer(*parse_address(address), respond, tls)
    except (OSError, TypeError) as error:  # TypeError: a host name that cannot be encoded.
        raise SetupError(f"cannot listen on {address}: {getattr(error, 'strerror', error)}") from None
    log.info("the status page is at %s", server.url)
    return server


class _Handler(BaseHTTPRequestHandler):
    server: WebServer
    timeout = _CONNECTION_S

    def do_GET(self) -> None:
        response = self.server.answer(self.path.partition("?")[0], self._token())
        body = response.body.encode(errors="replace")
        self.send_response(response.status)
        headers = _HEADERS | {"Content-Type": response.content_type, "Content-Length": str(len(body))}
        if response.status == HTTPStatus.UNAUTHORIZED:
            headers["WWW-Authenticate"] = 'Basic realm="tao"'
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def version_string(self) -> str:
        return "tao"

    def log_message(self, format: str, *args: Any) -> None:
        log.debug(format, *args)

    def _token(self) -> str | None:
        """From Prometheus as a bearer token, or from a browser as the password."""
        scheme, _, value = self.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "basic":
            with suppress(ValueError):
                return base64.b64decode(value).decode().partition(":")[2]
        return value.strip() if scheme.lower() == "bearer" else None
