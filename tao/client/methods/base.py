"""What both clients are built on, and the decorators by which one definition serves both."""

import os
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Sequence
from dataclasses import dataclass
from functools import wraps
from math import inf
from numbers import Real
from sys import modules
from time import monotonic
from typing import (
    Annotated,
    Any,
    Concatenate,
    Generic,
    ParamSpec,
    Protocol,
    TypeAlias,
    TypeVar,
    cast,
    overload,
)
from weakref import WeakSet

from tao.client.connections.credentials import Credentials, Tls
from tao.client.methods.arguments import listed
from tao.client.methods.local_cache import LocalCache
from tao.client.methods.tracing import TRACE_MODULE, TracedMethod, tracers
from tao.client.methods.unsigned_ids import UnsignedMethod, ids_for_ticket
from tao.client.requests.attempts import slot_for
from tao.client.requests.contention import Contenders
from tao.client.requests.routing import NodeChooser
from tao.client.requests.state import ClientState
from tao.client.requests.steps import Work
from tao.messages.json_forms import CursorAttribute, JsonForm, from_text
from tao.model.errors import InvalidArgument
from tao.net.addresses import parse_address

P = ParamSpec("P")
R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)

DEFAULT_ADDRESS = "127.0.0.1:9090"


@dataclass(frozen=True)
class Page(JsonForm, Generic[R]):
    """Part of a longer answer. While there is a cursor there may be more, even if `items` is empty."""

    items: list[R]
    cursor: Annotated[bytes | None, CursorAttribute]
    degraded: bool = False

    def __getstate__(self) -> list[Any]:
        """As in earlier releases, whose pickles may still be in an application's cache."""
        return list(vars(self).values())

    def __setstate__(self, state: list[Any]) -> None:
        type(self).__init__(self, *state)


# In the class's body these would pass for defaults. `Mock(spec=Page)` looks for `items` on the class.
Page.items, Page.cursor = (), CursorAttribute()  # type: ignore[assignment,misc]


# With the same id, the same writes take effect once. Text stands for its UTF-8.
RequestId: TypeAlias = str | bytes | None

# Fetches the page at a cursor, or the first.
Pager: TypeAlias = Callable[[bytes | None], Work[Page[R]]]


class BaseClient:
    def __init__(
        self,
        addresses: str | Sequence[str] = DEFAULT_ADDRESS,
        *,
        token: str | None = None,
        tls: Tls = None,
        timeout_s: float = 10.0,
        pool_size: int = 32,
        zone: str | None = None,
        region: str | None = None,
        spread_reads: bool = False,
        discover: bool = True,
        refresh_s: float = 10.0,
        local_cache_s: float = 0.0,
        unsigned_ids: bool = False,
    ) -> None:
        """Connects on first use.

        addresses: one or more nodes, as `host:port`; in one string, with commas between them.
        token: from `tao token create`.
        tls: True to trust the system's authorities, the path of a CA file, or an `ssl.SSLContext`.
        timeout_s: for a whole call, with its retries. No write takes effect after it.
        pool_size: the most connections to each node. One of `Client` carries one call at a time.
        zone: prefer nodes in this zone.
        region: keep to its nodes; "" is the primary one. By default, that of the first node reached.
        spread_reads: read from all of a shard's nodes, instead of staying on one.
        discover: find the other nodes. If false, use only `addresses`, the first that works.
        refresh_s: how often to fetch the cluster's map.
        local_cache_s: keep answers about hot lists this long, or until this client writes to them.
        unsigned_ids: take and give ids from 0 to 2**64 - 1. Each travels as the i64 with the same bits.
        """
        given = addresses.split(",") if isinstance(addresses, str) else listed("addresses", addresses)
        seeds = [checked_address(address) for address in given]
        if not seeds:
            raise InvalidArgument("addresses is empty: give at least one HOST:PORT")
        for name, value in (("timeout_s", timeout_s), ("pool_size", pool_size), ("refresh_s", refresh_s)):
            if not (_is_number(value) and 0 < value < inf):
                raise InvalidArgument(f"{name} must be positive and finite, not {value!r}")
        if not (_is_number(local_cache_s) and 0 <= local_cache_s < inf):
            raise InvalidArgument(f"local_cache_s must be 0 or more, and finite, not {local_cache_s!r}")
        chooser = NodeChooser(seeds, zone=zone, discover=discover, refresh_s=refresh_s, region=region)
        self._credentials = Credentials.of(token, tls)
        self._state = ClientState(chooser, timeout_s, spread_reads, unsigned_ids)
        self._local = LocalCache(local_cache_s) if local_cache_s else None
        self._pool_size = pool_size
        self._closed = False
        self._start_pools()
        _clients.add(self)

    def ticket(self, *ids: int) -> bytes:
        """Proof of this client's writes: all of them, or those to the lists and objects of `ids`."""
        slots = list(map(slot_for, ids_for_ticket(ids, self._state.unsigned_ids))) if ids else None
        return self._state.own_writes.ticket(slots)

    def adopt_ticket(self, ticket: bytes | str) -> None:
        """From now on, reads also see the writes that the ticket stands for."""
        if not isinstance(ticket, bytes | bytearray | memoryview | str):
            raise InvalidArgument(f"ticket must be bytes, not {type(ticket).__name__}")
        self._state.own_writes.adopt(from_text(ticket))
        if self._local is not None:
            self._local.clear()

    def _start_pools(self) -> None:
        raise NotImplementedError

    def _run(self, work: Work[Any]) -> Any:
        raise NotImplementedError

    def _iterate(self, pager: Pager[Any]) -> Any:
        raise NotImplementedError

    def _after_fork(self) -> None:
        self._state.own_writes.after_fork()
        self._state.contenders = Contenders()
        self._state.chooser.choose_again()
        self._start_pools()


def _is_number(value: object) -> bool:
    return isinstance(value, Real)


def checked_address(address: str) -> str:
    if not isinstance(address, str):
        raise InvalidArgument(f"an address is a str, as HOST:PORT, not {type(address).__name__}")
    address = address.strip()
    try:
        parse_address(address)[0].encode("idna")  # As the resolver will, which fails with no OSError.
    except UnicodeError:
        raise InvalidArgument(f"address {address!r} has a malformed host") from None
    except ValueError as error:
        raise InvalidArgument(str(error)) from None
    return address


_clients: WeakSet[BaseClient] = WeakSet()


def _leave_parents_connections() -> None:
    for client in _clients:
        client._after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_parents_connections)


class Blocking:
    """Marks, for type checkers, the client whose methods return their results."""


class Awaiting:
    """Marks, for type checkers, the client whose methods return coroutines."""


class ClientMethod(Protocol[P, R_co]):
    @overload
    def __get__(self, client: Blocking, owner: Any, /) -> Callable[P, R_co]: ...
    @overload
    def __get__(self, client: Awaiting, owner: Any, /) -> Callable[P, Coroutine[Any, Any, R_co]]: ...


class Iteration(Protocol[P, R_co]):
    @overload
    def __get__(self, client: Blocking, owner: Any, /) -> Callable[P, Iterator[R_co]]: ...
    @overload
    def __get__(self, client: Awaiting, owner: Any, /) -> Callable[P, AsyncIterator[R_co]]: ...


def operation(define: Callable[Concatenate[Any, P], Work[R]]) -> ClientMethod[P, R]:
    """Turns a method that gives work into one that has its client carry it out."""
    unsigned, traced = UnsignedMethod(define), TracedMethod(define)

    @wraps(define)
    def method(self: BaseClient, /, *args: P.args, **kwargs: P.kwargs) -> Any:
        may_trace = TRACE_MODULE in modules and monotonic() >= tracers.off_until
        runner = traced.runner(self, args, kwargs) if may_trace else self
        if self._state.unsigned_ids:
            return unsigned.run(self, runner, args, kwargs)
        return runner._run(define(self, *args, **kwargs))

    return cast("ClientMethod[P, R]", method)


def iteration(define: Callable[Concatenate[Any, P], Pager[R]]) -> Iteration[P, R]:
    """Turns a method that gives a pager into one that iterates over the items of every page."""
    unsigned, traced = UnsignedMethod(define), TracedMethod(define)

    @wraps(define)
    def method(self: BaseClient, /, *args: P.args, **kwargs: P.kwargs) -> Any:
        runner = traced.runner(self, args, kwargs) if TRACE_MODULE in modules else self
        if self._state.unsigned_ids:
            return unsigned.iterate(self, runner, args, kwargs)
        return runner._iterate(define(self, *args, **kwargs))

    return cast("Iteration[P, R]", method)
