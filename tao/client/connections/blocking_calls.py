"""Carries out requests on blocking sockets: one, or several side by side.

Several are all sent before any reply is read. That needs no thread while each has a connection at hand and a
quick answer. Any that must wait longer gets a thread, so that one node's trouble takes no time from the rest.
"""

from collections.abc import Callable
from functools import partial
from time import sleep
from typing import Any

from tao.client.connections.socket_connection import BlockingConnection
from tao.client.connections.socket_pool import Pool
from tao.client.requests.attempts import Request
from tao.client.requests.retries import ClientClosed, Lost
from tao.client.requests.state import ClientState
from tao.model.errors import TaoError
from tao.net.threads import ThreadedCall

_QUICK_MS = 20


class BlockingCall:
    def __init__(
        self, request: Request, state: ClientState, pools: dict[str, Pool], new_pool: Callable[[str], Pool]
    ) -> None:
        self.request = request
        self.is_done = False
        self.error: BaseException | None = None
        self.connection: BlockingConnection | None = None  # That on which a reply is due.
        self.state = state
        self._pools = pools
        self._new_pool = new_pool
        self._pool: Pool | None = None  # That of an attempt which has been prepared.

    def finish(self) -> Any:
        try:
            while not self.is_done:
                if self._pool is None and self.request.pause_s:
                    sleep(self.request.pause_s)
                if self.connection is None:
                    self.send(True)
                if self.connection is not None:
                    self.receive()
        except BaseException:
            # This does not call `abandon`, because a second signal can strike as a Python function starts.
            if self._pool is not None:
                self._pool.discard(self._pool.in_use.pop(self.request, None))
            raise
        return self.request.result

    def send(self, may_wait: bool) -> None:
        try:
            if self._pool is None:
                name = self.request.prepare(self.state)
                self._pool = self._pools.get(name) or self._new_pool(name)
            self.connection = self._pool.send(self.request, may_wait)
        except (ClientClosed, Lost, TaoError) as error:
            self.abandon()
            self.is_done = self.request.fail(error)

    def receive(self) -> None:
        pool, connection = self._pool, self.connection
        assert pool is not None and connection is not None
        try:
            reply = pool.receive(connection, self.request)
        except (Lost, TaoError) as error:
            self.abandon()
            self.is_done = self.request.fail(error)
        else:
            self._pool = self.connection = None
            self.is_done = self.request.accept(reply)

    def begin_beside_others(self) -> None:
        try:
            self.send(False)
        except (ClientClosed, TaoError) as error:
            self.is_done, self.error = True, error

    def receive_if_quick(self) -> None:
        try:
            if self.connection is not None and self.connection.has_input(_QUICK_MS):
                self.receive()
        except TaoError as error:
            self.is_done, self.error = True, error

    def finish_beside_others(self) -> None:
        try:
            self.finish()
        except (ClientClosed, TaoError) as error:
            self.is_done, self.error = True, error

    def abandon(self) -> None:
        if self._pool is not None:
            self._pool.discard(self._pool.in_use.pop(self.request, None))
        self._pool = self.connection = None


def finish_together(calls: list[BlockingCall]) -> list[Any]:
    """Each one's result or error."""
    for call in calls:
        call.request.begin(call.state)
    unclaimed = dict.fromkeys(calls, True)  # A call is its thread's once that has removed it.
    try:
        for call in calls:
            call.begin_beside_others()
        for call in calls:
            call.receive_if_quick()
        slow, threads = [], []
        for call in calls:
            if not call.is_done:
                slow.append(call)
        for call in slow[1:]:
            threads.append(ThreadedCall(partial(_finish_unless_abandoned, call, unclaimed)))
        if slow:
            slow[0].finish_beside_others()
        for thread in threads:
            thread.wait(None)
            thread.result()
    except BaseException:
        for call in calls:
            if unclaimed.pop(call, False):
                call.abandon()
        raise
    outcomes = []
    for call in calls:
        outcomes.append(call.error or call.request.result)
    return outcomes


def _finish_unless_abandoned(call: BlockingCall, unclaimed: dict[BlockingCall, bool]) -> None:
    if unclaimed.pop(call, False):
        call.finish_beside_others()
