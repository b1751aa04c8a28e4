"""This node's copies of the leaders' latest entries, which all of its waiting readers share.

While it has such readers, the node keeps one pull open to each shard that they watch. So a leader does the
same work for one reader as for a thousand, and the database does none.
"""

import asyncio
from functools import partial
from time import monotonic

from follower.feed.cursors import Place
from follower.feed.pacing import FeedPace
from follower.feed.pages import UnpackedEntries
from tao.concurrency.background import Signal, Tasks
from tao.messages.peer import FeedPullReply
from tao.model.errors import TaoError
from tao.model.feed.slot_sets import from_bounds
from tao.model.feed.tail import Tail
from tao.routing.router import Router

_HEARTBEAT_S = 0.5
_IDLE_S = 15.0  # With no reader for this long, a shard's pulls stop.


class Tails:
    def __init__(self, router: Router) -> None:
        self.changed = Signal()
        self.updates = 0
        self.pace = FeedPace()
        self._router = router
        self._by_shard: dict[str, dict[int, Tail]] = {}
        self._by_stream: dict[int, tuple[Tail, str]] = {}
        self._wanted_at: dict[str, float] = {}
        self.unpacked = UnpackedEntries()
        self._tasks = Tasks()

    def close(self) -> None:
        self._tasks.cancel()
        self.changed.notify()

    def follow(self, shard: str) -> None:
        if shard not in self._wanted_at:
            self._tasks.keep_running(partial(self._keep_pulling, shard))
        self._wanted_at[shard] = monotonic()

    def covering(self, place: Place) -> Tail | None:
        tail, shard = self._by_stream.get(place.stream, (None, ""))
        if tail is None or not tail.covers(place.slots, place.number):
            return None
        self._wanted_at[shard] = monotonic()
        return tail

    def is_near(self, place: Place, limit: int) -> bool:
        """Whether a page of this size would most likely bring the place to its tail's end."""
        tail = self.covering(place)
        read = None if tail is None else tail.read(place.number, None, limit // 2)
        return read is not None and read.is_last

    async def _keep_pulling(self, shard: str) -> None:
        failures = 0
        while monotonic() < self._wanted_at[shard] + _IDLE_S:
            if pause_s := self.pace.pause_s():
                await asyncio.sleep(pause_s / 2)
            after = {stream: tail.number for stream, tail in self._by_shard.get(shard, {}).items()}
            try:
                reply = await self._router.upstream(shard).pull_feed(after, monotonic() + _HEARTBEAT_S)
            except TaoError:  # The readers now ask the leader themselves, and hear of any trouble.
                self._take(shard, FeedPullReply([]))
                await self._router.pause(failures, float("inf"))
                failures += 1
            else:
                self._take(shard, reply)
                failures = 0
        self._take(shard, FeedPullReply([]))
        del self._wanted_at[shard]
        self.unpacked = UnpackedEntries()

    def _take(self, shard: str, reply: FeedPullReply) -> None:
        old, now = self._by_shard.pop(shard, {}), monotonic()
        keep_s = self._router.watcher.view.layout.feed.shortest_keep_s
        for stream in old:
            self._by_stream.pop(stream, None)
        for news in reply.streams:
            tail = old.get(news.stream)
            if tail is None or tail.number != news.after:
                tail = Tail(news.after, news.witness)
            for entry in news.entries:
                tail.add(entry, now)
                self.pace.count_changes(entry.count)
            tail.number, tail.slots, tail.floor = news.number, from_bounds(tuple(news.slots)), news.floor
            tail.drop_old(now, keep_s)
            self._by_shard.setdefault(shard, {})[news.stream] = tail
            self._by_stream[news.stream] = tail, shard
        if old or reply.streams:
            self.updates += 1
            self.changed.notify()
