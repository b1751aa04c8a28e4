"""Giving one group of slots to another shard. No rows move."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from time import monotonic

from leader.moves.recorder import MoveRecorder
from tao.cache.store import Cache
from tao.catalog import move_steps
from tao.catalog.moves import Move, read_move
from tao.messages.peer import CachedEntry, WarmRequest
from tao.model.errors import OutcomeUnknown, TaoError, Unavailable
from tao.model.fetches import snapshot_size
from tao.model.keys import slot_of_key
from tao.routing.remote import RemoteLeader
from tao.routing.router import Router

log = logging.getLogger(__name__)

_GROUP_SLOTS = 1024
_WARM_AMONG_RECENT = 50_000
_WARM_BYTES = 1024 * 1024
_WARM_S = 2.0
_REFRESH_S = 1.0

# Stops serving these slots, and serves all others.
Withhold = Callable[[range], Awaitable[None]]


class ShardMover:
    def __init__(
        self,
        recorder: MoveRecorder,
        router: Router,
        cache: Cache,
        withhold: Withhold,
        switching: asyncio.Lock,
    ) -> None:
        self._switching = switching
        self._recorder = recorder
        self._router = router
        self._cache = cache
        self._withhold = withhold

    async def step(self, move: Move) -> None:
        recorder, watcher = self._recorder, self._router.watcher
        slots = range(move.next_slot, min(move.last_slot + 1, move.next_slot + _GROUP_SLOTS))
        await recorder.pace(0)
        if move.warm:
            await self._warm(move.target, slots)
        move = await recorder.record(lambda db: move_steps.begin_attempt(db, move, recorder.epoch, None))
        if watcher.view.leader_of(move.target) is None:
            raise Unavailable(f"shard {move.target} has no live leader")
        log.info("move %d, slots %d-%d: switching", move.id, slots[0], slots[-1])
        async with self._switching:
            await self._withhold(slots)
            try:
                await recorder.record(lambda db: move_steps.switch(db, move, recorder.epoch, slots[-1]))
            except TaoError as error:
                if isinstance(error, OutcomeUnknown):
                    await self._wait_out(move)
                    await self._learn_map()
                await self._withhold(range(0))
                raise
            await self._learn_map()
            await self._withhold(range(0))

    async def _wait_out(self, move: Move) -> None:
        """Waits until a switch whose COMMIT failed can no longer commit, by locking the move's row."""
        while True:
            with contextlib.suppress(TaoError):
                await self._recorder.record(lambda db: read_move(db, move.id, lock=True))
                return
            await self._router.watcher.polled.wait(_REFRESH_S)

    async def _learn_map(self) -> None:
        """Waits for the new map. With the old one, this shard would go on caching slots that it has lost."""
        while not await self._router.watcher.refresh(_REFRESH_S):
            pass

    async def _warm(self, shard: str, slots: range) -> None:
        """Copies the most recently used entries to each of the shard's nodes. A failure costs only misses."""
        view = self._router.watcher.view
        links = [self._router.connect(node.address, 0) for node in view.nodes_of(shard)]
        try:
            async for entries in self._recent(slots):
                if not all(await asyncio.gather(*(_send(link, entries) for link in links))):
                    return
        finally:
            for link in links:
                link.close()

    async def _recent(self, slots: range) -> AsyncIterator[list[CachedEntry]]:
        entries: list[CachedEntry] = []
        size = 0
        for looked, key in enumerate(self._cache.recent_keys(_WARM_AMONG_RECENT)):
            if looked % 1000 == 0:
                await asyncio.sleep(0)
            if slot_of_key(key) in slots and (entry := self._cache.export(key)) is not None:
                entries.append(entry)
                size += snapshot_size(entry.snapshot)
            if size > _WARM_BYTES or len(entries) >= 1000:
                yield entries
                entries, size = [], 0
        if entries:
            yield entries


async def _send(link: RemoteLeader, entries: list[CachedEntry]) -> bool:
    try:
        return bool(
            await link.call("peerWarm", lambda _envelope: WarmRequest(entries), monotonic() + _WARM_S)
        )
    except TaoError as error:
        log.warning("%s is left cold: %s", link.address, error.message)
        return False
