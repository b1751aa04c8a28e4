"""Reads and acknowledges edges of any slot, on one thread for each database. Waiting reads share a turn."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial

from sqlalchemy import Connection

from tao.background import Lane, Tasks, wait_for_all
from tao.catalog.types import InversePhase
from tao.catalog.view import Layout
from tao.catalog.watcher import CatalogWatcher
from tao.errors import Overloaded, SetupError, TaoError
from tao.inverses import EdgeKey
from tao.storage import outbox
from tao.storage.engines import Purpose
from tao.storage.outbox import Sighting
from tao.storage.pool import Databases

_MAX_WAITING = 50_000


@dataclass
class _Turn:
    layout: Layout
    wanted: list[EdgeKey] = field(default_factory=list)
    seen: asyncio.Future[dict[EdgeKey, Sighting]] = field(default_factory=asyncio.Future)


@dataclass
class _Post:
    lane: Lane
    turns: list[_Turn] = field(default_factory=list)
    finished: dict[EdgeKey, int] = field(default_factory=dict)
    delivered: dict[EdgeKey, int] = field(default_factory=dict)
    working: bool = False


class Lookout:
    def __init__(self, watcher: CatalogWatcher, databases: Databases, max_bytes: int) -> None:
        self._watcher = watcher
        self._databases = databases
        self._max_bytes = max_bytes
        self._posts: dict[str, _Post] = {}
        self._tasks = Tasks()
        self._closed = False

    def close(self) -> None:
        self._closed = True
        self._tasks.cancel()
        for post in self._posts.values():
            post.lane.close()
            for turn in post.turns:
                turn.seen.set_result({})
            post.turns.clear()

    async def sight(
        self, layout: Layout, wanted: Iterable[EdgeKey], deadline: float
    ) -> dict[EdgeKey, Sighting]:
        """As they are after this call began. Those that could not be read are left out."""
        groups: defaultdict[str, list[EdgeKey]] = defaultdict(list)
        for edge in () if self._closed else wanted:
            groups[layout.slots.placements[edge.slot].database].append(edge)
        futures = {name: self._enqueue(name, layout, edges) for name, edges in groups.items()}
        await wait_for_all(futures.values(), deadline)
        found = {name: future.result() for name, future in futures.items() if future.done()}
        return {edge: seen[edge] for name, seen in found.items() for edge in groups[name] if edge in seen}

    def acknowledge(self, layout: Layout, edge: EdgeKey, version: int) -> None:
        """`layout` is the one by which the edge was sighted. One that is lost is only delivered again."""
        if not self._closed:
            post = self._post(layout.slots.placements[edge.slot].database)
            filling = layout.inverses[edge.assoc_type].phase is InversePhase.FILLING
            (post.delivered if filling else post.finished)[edge] = version

    def _enqueue(
        self, name: str, layout: Layout, edges: list[EdgeKey]
    ) -> asyncio.Future[dict[EdgeKey, Sighting]]:
        post = self._post(name)
        if sum(len(turn.wanted) for turn in post.turns) > _MAX_WAITING:
            raise Overloaded(f"too many inverse edges are waiting for database {name}")
        if not post.turns or post.turns[-1].layout is not layout:
            post.turns.append(_Turn(layout))
        post.turns[-1].wanted += edges
        return post.turns[-1].seen

    def _post(self, name: str) -> _Post:
        post = self._posts.get(name) or self._posts.setdefault(name, _Post(Lane(f"inverse-{name}")))
        if not post.working:
            post.working = True
            self._tasks.spawn(self._work(name, post))
        return post

    async def _work(self, name: str, post: _Post) -> None:
        try:
            while post.turns or post.finished or post.delivered:
                if post.turns:
                    await self._take_turn(name, post, post.turns.pop(0))
                if post.finished or post.delivered:
                    work = partial(_acknowledge, finished=post.finished, delivered=post.delivered)
                    post.finished, post.delivered = {}, {}
                    with contextlib.suppress(TaoError, SetupError):
                        database = self._databases.named(name, self._watcher.view.layout)
                        await post.lane.run(database.run, Purpose.STATEMENT, work)
        finally:
            post.working = False

    async def _take_turn(self, name: str, post: _Post, turn: _Turn) -> None:
        seen: dict[EdgeKey, Sighting] = {}
        work = partial(outbox.sight, wanted=turn.wanted, slots=turn.layout.slots, budget=self._max_bytes)
        try:
            with contextlib.suppress(TaoError, SetupError):
                seen = await post.lane.run(self._databases.named(name, turn.layout).read, work)
        finally:
            turn.seen.set_result(seen)
        if any(edge not in seen for edge in turn.wanted):
            self._watcher.hurry()


def _acknowledge(connection: Connection, finished: dict[EdgeKey, int], delivered: dict[EdgeKey, int]) -> None:
    outbox.mark_delivered(connection, delivered)
    outbox.remove(connection, finished)
