"""Fetching what the cache lacks. Misses on one key share a fetch, and those of one moment share a request."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Sequence
from time import monotonic
from typing import NamedTuple

from tao.background import Pacer, Tasks
from tao.cache.entry import Entry
from tao.cache.query import Query
from tao.cache.snapshots import to_entry
from tao.cache.store import Cache, Fill
from tao.errors import NotMine, Overloaded, TaoError, Unavailable
from tao.keys import slot_of_key
from tao.routing.router import Route, Router
from tao.upstream import is_long
from tao.wire.peer_messages import Fetch, Snapshot

_MAX_PER_REQUEST = 2048


class Filled(NamedTuple):
    entry: Entry  # Joined with what was cached.
    fetch: Fetch
    snapshot: Snapshot
    authoritative: bool

    def entry_for(self, query: Query) -> Entry | None:
        """One from which the query has selected its rows."""
        if query.select(self.entry):
            return self.entry
        # After an edit by hand, what was cached can contradict the rows that were asked for.
        alone = to_entry(self.fetch, self.snapshot) if self.fetch.to_ids else None
        return alone if alone is not None and query.select(alone) else None


# A failure is a value, since nobody may be waiting for it any more.
Pending = asyncio.Future[Filled | TaoError]


class Fills:
    def __init__(self, cache: Cache, router: Router, timeout_s: float, max_running: int) -> None:
        self.started = 0
        self._cache = cache
        self._router = router
        self._timeout_s = timeout_s
        self._max_running = max_running
        self._running: dict[Fill, Pending] = {}
        self._unsent: list[Fill] = []
        self._tasks = Tasks()

    def start(self, fetch: Fetch) -> Pending:
        # A regional leader that lags may not have heard of a write that this node has acknowledged.
        fetch.min_sequence = max(fetch.min_sequence, self._cache.entries.written(slot_of_key(fetch.key)))
        if (shared := self._cache.joinable_fill(fetch)) is not None:
            return self._running[shared]
        loop = asyncio.get_running_loop()
        pending: Pending = loop.create_future()
        if len(self._running) >= self._max_running:
            pending.set_result(Overloaded("too many misses are waiting on this node"))
            return pending
        fill = self._cache.begin_fill(fetch)
        # This node hears of no changes to another shard's keys, so it must not keep them.
        fill.spoiled = not self._router.owns(fill.slot)
        self.started += 1
        self._running[fill] = pending
        if not self._unsent:
            loop.call_soon(self._send_unsent)
        self._unsent.append(fill)
        return pending

    def _send_unsent(self) -> None:
        fills, self._unsent = self._unsent, []
        self._send(fills, monotonic() + self._timeout_s, 0)

    def _send(self, fills: Iterable[Fill], deadline: float, attempt: int) -> None:
        groups: defaultdict[tuple[Route, Fill | None], list[Fill]] = defaultdict(list)
        for fill in fills:
            # A long one goes alone, or the others would wait for it.
            groups[self._router.route(fill.slot), fill if is_long(fill.fetch) else None].append(fill)
        for (route, _alone), group in groups.items():
            for start in range(0, len(group), _MAX_PER_REQUEST):
                self._tasks.spawn(
                    self._fetch(route, group[start : start + _MAX_PER_REQUEST], deadline, attempt)
                )

    async def _fetch(self, route: Route, fills: list[Fill], deadline: float, attempt: int) -> None:
        try:
            refused = await self._attempt(route, fills, deadline)
            if refused and await self._router.pause(attempt, deadline):
                self._send(refused, deadline, attempt + 1)
                return
            for fill, error in refused.items():
                self._fail(fill, Unavailable(error.message))
        except Exception as error:
            for fill in fills:
                if fill in self._running:
                    self._fail(fill, Unavailable(f"internal error: {error!r}"))
            raise

    async def _attempt(self, route: Route, fills: list[Fill], deadline: float) -> dict[Fill, NotMine]:
        results: Sequence[Snapshot | TaoError]
        authoritative = False
        try:
            leader = self._router.upstream(route.shard)
            results = await leader.fetch([fill.fetch for fill in fills], deadline)
            authoritative = leader.authoritative
        except TaoError as error:
            results = [error] * len(fills)
        refused, pacer = {}, Pacer()
        for fill, result in zip(fills, results, strict=True):
            if pacer.is_due():
                await pacer.rest()
            if isinstance(result, Snapshot):
                pending, entry = self._running.pop(fill), self._cache.finish_fill(fill, result)
                pending.set_result(Filled(entry, fill.fetch, result, authoritative))
            elif isinstance(result, NotMine):
                refused[fill] = result
            else:
                self._fail(fill, result)
        return refused

    def _fail(self, fill: Fill, error: TaoError) -> None:
        self._cache.abandon_fill(fill)
        self._running.pop(fill).set_result(error)
