"""Connecting to whichever of a host's addresses answers first, after RFC 8305.

The addresses are tried in order. The next attempt starts when one fails or has had a moment, and the earlier
ones go on meanwhile. So a silent address costs only that moment.
"""

import asyncio
import errno
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from ssl import SSLContext
from time import monotonic
from typing import Any, Protocol, TypeVar, cast

from tao.net.keep_alive import keep_alive
from tao.net.resolver import Endpoint
from tao.net.threads import ThreadedCall

_HEAD_START_S = 0.25
_NOBODY_THERE = (errno.ECONNREFUSED, errno.ENETUNREACH, errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)


class _Closable(Protocol):
    def close(self) -> object: ...


C = TypeVar("C", bound=_Closable)
P = TypeVar("P")
A = TypeVar("A", ThreadedCall[Any], asyncio.Task[Any])


def connect_to_any(
    endpoints: Sequence[Endpoint], connect: Callable[[Endpoint], C], within_s: float, deadline: float
) -> C:
    """Every attempt starts in the first half of `within_s`. Each must end by itself, by `deadline`."""
    if len(endpoints) == 1:
        return connect(endpoints[0])
    left, attempts, winner = list(endpoints), list[ThreadedCall[C]](), None
    ended: SimpleQueue[object] = SimpleQueue()
    try:
        while winner is None:
            if monotonic() >= deadline:
                raise timed_out()
            if left:
                attempts.append(ThreadedCall(partial(connect, left.pop(0))))
                attempts[-1].add_done_callback(ended.put)
            with suppress(Empty):
                ended.get(timeout=_head_start_s(endpoints, within_s))
            winner = _winner(attempts, bool(left))
        return cast("C", winner.result())
    finally:
        for attempt in attempts:
            if attempt is not winner:
                attempt.add_done_callback(_close_unused)


async def connect_to_any_async(
    endpoints: Sequence[Endpoint], connect: Callable[[Endpoint], Coroutine[Any, Any, C]], within_s: float
) -> C:
    """As `connect_to_any`. The caller sets the time limit."""
    if len(endpoints) == 1:
        return await connect(endpoints[0])
    left, attempts, winner = list(endpoints), list[asyncio.Task[C]](), None
    try:
        while winner is None:
            if left:
                attempts.append(asyncio.create_task(connect(left.pop(0))))
            await asyncio.wait(
                [attempt for attempt in attempts if not attempt.done()],
                timeout=_head_start_s(endpoints, within_s) if left else None,
                return_when=asyncio.FIRST_COMPLETED,
            )
            winner = _winner(attempts, bool(left))
        return cast("C", winner.result())
    finally:
        for attempt in attempts:
            if attempt is not winner:
                attempt.cancel()
                attempt.add_done_callback(_close_unused)


async def open_transport(
    new_protocol: Callable[[], P], host: str, tls: SSLContext | None, endpoint: Endpoint
) -> P:
    """`host` is the name that the certificate must have."""
    number, port, *rest = endpoint.address
    if rest and rest[-1] and "%" not in number:  # A link-local address needs its interface.
        number = f"{number}%{rest[-1]}"
    secure: dict[str, Any] = {} if tls is None else {"ssl": tls, "server_hostname": host}
    factory: Callable[[], Any] = new_protocol
    protocol: P
    transport, protocol = await asyncio.get_running_loop().create_connection(factory, number, port, **secure)
    if not transport.is_closing():
        keep_alive(transport.get_extra_info("socket"))
    return protocol


def timed_out() -> TimeoutError:
    """Has an errno, which tells it from a TimeoutError with which an application interrupts a call."""
    return TimeoutError(errno.ETIMEDOUT, "timed out")


def _head_start_s(endpoints: Sequence[Endpoint], within_s: float) -> float:
    return min(_HEAD_START_S, max(within_s, 0) / (2 * len(endpoints)))


def _winner(attempts: Sequence[A], has_more: bool) -> A | None:
    """The attempt that decides, or None for now: the first that connected, or that a node refused.

    If all attempts fail, the one whose error says most.
    """
    ended = [attempt for attempt in attempts if attempt.done()]
    for attempt in ended:
        if not isinstance(attempt.exception(), OSError):
            return attempt
    if has_more or len(ended) < len(attempts):
        return None
    return min(ended, key=lambda attempt: getattr(attempt.exception(), "errno", None) in _NOBODY_THERE)


def _close_unused(attempt: ThreadedCall[Any] | asyncio.Task[Any]) -> None:
    was_cancelled = isinstance(attempt, asyncio.Task) and attempt.cancelled()
    if not was_cancelled and attempt.exception() is None:
        attempt.result().close()
