"""Bounds on what clients hold of a node: connections, and bytes that are half sent or not yet read.

Clients' connections take *seats*. One that finds none waits in a small *lobby*, where its calls are
OVERLOADED. That gives a client a reason, and lets other nodes, which need no seat, into a full node.
"""

from collections import Counter
from collections.abc import Hashable, Iterable
from time import monotonic
from typing import NamedTuple, Protocol

from tao.limits import PortLimits

LOBBY_SIZE = 128
DROP_REASONS = ("full", "buffers", "half_sent", "unread", "no_token")


class Stall(NamedTuple):
    reason: str
    progress: Hashable = None  # A connection is stuck for as long as this stays the same.


class Member(Protocol):
    def abort(self) -> None: ...

    def review_access(self) -> None: ...

    def stall(self) -> Stall | None:
        """What the node is waiting for the other end to do."""


class Crowd:
    def __init__(self, limits: PortLimits) -> None:
        self.limits = limits
        self.buffered = 0
        self.dropped = Counter(dict.fromkeys(DROP_REASONS, 0))
        self._seated: set[Member] = set()
        self._lobby: dict[Member, None] = {}
        self._holdings: dict[Member, tuple[int, float]] = {}  # Bytes, and since when.
        self._stalls: dict[Member, tuple[Stall, float]] = {}

    def seat(self, member: Member) -> bool:
        """False if it is to wait in the lobby."""
        if len(self._seated) < self.limits.max_connections:
            self._lobby.pop(member, None)
            self._seated.add(member)
            return True
        self._lobby[member] = None
        if len(self._lobby) > LOBBY_SIZE:
            self._drop(next(iter(self._lobby)), "full")
        return False

    def leave(self, member: Member) -> None:
        self._seated.discard(member)
        self._lobby.pop(member, None)
        self._stalls.pop(member, None)
        self.hold(member, 0)

    def hold(self, member: Member, size: int) -> None:
        """Over the bound, those go that have held the most for the longest."""
        now = monotonic()
        before, since = self._holdings.pop(member, (0, now))
        self.buffered += size - before
        if size:
            self._holdings[member] = (size, since)
        while size > before and self.buffered > self.limits.max_buffered:
            worst = max(self._holdings.items(), key=lambda item: item[1][0] * (now - item[1][1]))[0]
            self._drop(worst, "buffers")

    def sweep(self, members: Iterable[Member], now: float) -> None:
        """Drops those that are stuck. Looking now and then spares every request a timer."""
        before, self._stalls = self._stalls, {}
        for member in list(members):
            if (stall := Stall("full") if member in self._lobby else member.stall()) is None:
                continue
            earlier, since = before.get(member, (stall, now))
            if earlier == stall and now - since >= self.limits.stall_timeout_s:
                self._drop(member, stall.reason)
            else:
                self._stalls[member] = (stall, since if earlier == stall else now)

    def _drop(self, member: Member, reason: str) -> None:
        self.dropped[reason] += 1
        self.leave(member)
        member.abort()
