"""The start of a connection to a TLS port."""

import asyncio
import socket
import ssl
from collections.abc import Callable

from follower.server.sockets.readiness import READABLE, WRITABLE
from follower.server.state import ServerState
from tao.wire.framing import TLS_RECORD

_TIMEOUT_S = 5.0


class Handshake:
    """It is in `under_way` until it has failed, or has passed its socket to `on_done`."""

    def __init__(
        self,
        server: ServerState,
        accepted: socket.socket,
        address: str,
        under_way: set["Handshake"],
        on_done: Callable[[socket.socket, str], None],
    ) -> None:
        self._server = server
        self._socket = accepted
        self._descriptor = accepted.fileno()
        self._address = address
        self._under_way = under_way
        self._on_done = on_done
        self._timer = asyncio.get_running_loop().call_later(_TIMEOUT_S, self.abort)
        under_way.add(self)
        server.poller.watch(self._descriptor, READABLE, self._advance)

    def abort(self) -> None:
        self._end()
        self._socket.close()

    def _advance(self, _events: int) -> None:
        try:
            if not isinstance(self._socket, ssl.SSLSocket):
                self._socket = self._wrapped()
            self._socket.do_handshake()
        except (ssl.SSLWantReadError, BlockingIOError):
            self._server.poller.watch(self._descriptor, READABLE, self._advance)
        except ssl.SSLWantWriteError:
            self._server.poller.watch(self._descriptor, WRITABLE, self._advance)
        except (OSError, ValueError) as error:
            # One that only hangs up may be a health check.
            if not isinstance(error, ConnectionError | ssl.SSLEOFError):
                self._server.refusals.note(self._address, f"the TLS handshake failed: {error}")
            self.abort()
        else:
            self._end()
            self._on_done(self._socket, self._address)

    def _wrapped(self) -> ssl.SSLSocket:
        assert self._server.tls is not None
        if not (first := self._socket.recv(1, socket.MSG_PEEK)):
            raise ConnectionError
        if not TLS_RECORD.startswith(first):
            raise ValueError("it sent plain bytes, and this port takes only TLS")
        self._server.poller.watch(self._descriptor, 0, self._advance)  # A failure to wrap closes it.
        return self._server.tls.wrap_socket(self._socket, server_side=True, do_handshake_on_connect=False)

    def _end(self) -> None:
        self._timer.cancel()
        self._under_way.discard(self)
        self._server.poller.watch(self._descriptor, 0, self._advance)
