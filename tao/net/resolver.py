"""Looking up a host's addresses within a time limit, which `getaddrinfo` does not have.

Each new connection asks again, so a name that moves is followed. A lookup goes on after its caller has left,
and later callers join it. While the resolver is slow, its last answer is used.
"""

import socket
from contextlib import suppress
from ipaddress import ip_address
from typing import Any, NamedTuple

from tao.net.threads import ThreadedCall

# How long to wait for a new answer when there is an old one.
_NEWS_WAIT_S = 0.1


class Endpoint(NamedTuple):
    family: int
    address: tuple[Any, ...]


class SlowLookup(OSError):
    """The resolver has not answered yet. That says nothing about the host."""


class Resolver:
    """For one host and port. Its methods raise only OSError."""

    def __init__(self, host: str, port: int) -> None:
        self.host = host
        self._port = port
        self._known: list[Endpoint] = []
        self._lookup: ThreadedCall[None] | None = None
        with suppress(ValueError):
            if "%" not in host:  # Only the system can turn an interface's name into its number.
                family = socket.AF_INET if ip_address(host).version == 4 else socket.AF_INET6
                self._known = [Endpoint(family, (host, port))]
        self._is_numeric = bool(self._known)

    def resolve(self, wait_s: float) -> list[Endpoint]:
        if self._is_numeric:
            return self._known
        lookup = self._begin()
        lookup.wait(min(wait_s, _NEWS_WAIT_S) if self._known else wait_s)
        return self._answer(lookup)

    async def resolve_async(self, wait_s: float) -> list[Endpoint]:
        if self._is_numeric:
            return self._known
        lookup = self._begin()
        await lookup.wait_async(min(wait_s, _NEWS_WAIT_S) if self._known else wait_s)
        return self._answer(lookup)

    def _begin(self) -> ThreadedCall[None]:
        if self._lookup is None or self._lookup.done():
            self._lookup = ThreadedCall(self._look_up)
        return self._lookup

    def _look_up(self) -> None:
        found = socket.getaddrinfo(self.host, self._port, 0, socket.SOCK_STREAM)
        self._known = list(dict.fromkeys(Endpoint(each[0], each[4]) for each in found))

    def _answer(self, lookup: ThreadedCall[None]) -> list[Endpoint]:
        if (error := lookup.exception()) is not None:  # Callers share the lookup, so each gets a new error.
            raise socket.gaierror(*(error.args if isinstance(error, OSError) else [str(error)]))
        if not self._known:
            raise SlowLookup("the lookup of its name timed out")
        return self._known
