"""Answering other nodes' misses, which go through this node's cache."""

import asyncio
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import Any

from tao.cache.contents.snapshots import to_snapshot
from tao.cache.fill import Filled
from tao.cache.store import Cache
from tao.concurrency.background import TICK_S, TURN_S, resume_later
from tao.concurrency.promises import Promise
from tao.messages.peer import Fetch, Fetched, FetchReply, Snapshot
from tao.model.errors import NotMine, TaoError, Unavailable
from tao.model.fetches import FILL_CRASHED, snapshot_size
from tao.model.keys import slot_of_key
from tao.routing.upstream import LocalLeader
from tao.wire.replies import to_peer_error

_LATE = Unavailable("the database did not answer the leader in time")


class PeerFetches:
    def __init__(
        self,
        cache: Cache,
        start_fill: Callable[[Fetch], Promise],
        not_mine: Callable[[str], NotMine],
        max_bytes: int,
    ) -> None:
        self.cache = cache
        self.start_fill = start_fill
        self.not_mine = not_mine
        self.max_bytes = max_bytes
        self.open: dict[OpenFetches, None] = {}
        self._is_ticking = False

    def start(self, leader: LocalLeader, fetches: list[Fetch], deadline: float) -> Promise:
        """Promises a FetchReply by the deadline."""
        request = OpenFetches(self, leader, fetches, deadline)
        self.open[request] = None
        if not self._is_ticking:
            self._tick_later()
        request.go_on()
        return request.answered

    def _tick_later(self) -> None:
        self._is_ticking = True
        asyncio.get_running_loop().call_later(TICK_S, self._tick)

    def _tick(self) -> None:
        self._is_ticking, now = False, monotonic()
        if self.open:
            self._tick_later()
        for request in list(self.open):
            if request.deadline <= now:
                request.give_up(_LATE)


class OpenFetches:
    """The fetches of one request."""

    def __init__(
        self, owner: PeerFetches, leader: LocalLeader, fetches: list[Fetch], deadline: float
    ) -> None:
        self.answered = Promise()
        self.deadline = deadline
        self._owner = owner
        self._leader = leader
        self._fetches = fetches
        self._results: list[Any] = [None] * len(fetches)
        self._started = 0
        self._left = len(fetches)
        self._room_bytes = owner.max_bytes

    def go_on(self) -> None:
        turn_ends = monotonic() + TURN_S if len(self._fetches) > 1 else 0.0
        try:
            while self._started < len(self._fetches) and self._left:
                self._started += 1
                self._start(self._started - 1)
                if turn_ends and monotonic() > turn_ends:
                    resume_later(self.go_on)
                    return
        except Exception:
            self.give_up(FILL_CRASHED)
            raise
        if not self._fetches:
            self._answer()

    def give_up(self, error: TaoError) -> None:
        for index in range(len(self._fetches)):
            self._set(index, error)

    def _start(self, index: int) -> None:
        fetch, owner = self._fetches[index], self._owner
        slot = slot_of_key(fetch.key)
        if self._room_bytes < 0:
            self._set(index, None)
        elif not self._leader.serves(slot):
            self._set(index, owner.not_mine(f"is not serving slot {slot}"))
        else:
            entry = None if fetch.strong else owner.cache.trusted(fetch.key, fetch.min_sequence)
            snapshot = None if entry is None else owner.cache.extract(entry, fetch)
            if snapshot is None:
                owner.start_fill(fetch).add_done_callback(partial(self._filled, index))
            else:
                self._set(index, snapshot)

    def _filled(self, index: int, promise: Promise) -> None:
        result, fetch = promise.result(), self._fetches[index]
        if isinstance(result, Filled):
            filled = result
            result = filled.snapshot
            if filled.fetch is not fetch and self._room_bytes >= 0:
                # The entry cannot answer if the list's count is wrong, as after an edit by hand.
                result = to_snapshot(filled.entry, fetch, result.as_of, monotonic()) or result
        self._set(index, result)

    def _set(self, index: int, result: Any) -> None:
        if self._results[index] is not None:
            return
        if self._room_bytes < 0:  # The sender asks again.
            result = self._owner.not_mine("has more to send than fits in one reply")
        if isinstance(result, Snapshot):
            self._room_bytes -= snapshot_size(result)
            self._results[index] = Fetched(result)
        else:
            self._results[index] = Fetched(None, to_peer_error(result))
        self._left -= 1
        if not self._left:
            self._answer()

    def _answer(self) -> None:
        del self._owner.open[self]
        self.answered.set_result(FetchReply(self._results, self._leader.authoritative))
