"""A shard's leader in a remote region. It holds no lease, since two do no harm: it never writes."""

import contextlib
from collections.abc import Awaitable, Sequence
from time import monotonic

from msgspec.structs import replace

from leader.reads.replicas import Replicas
from leader.region.floors import Floors
from leader.stream import ChangeStream
from tao.cache.store import Cache
from tao.concurrency.background import Signal, Tasks
from tao.messages.peer import (
    CommitReply,
    Event,
    Fetch,
    PullReply,
    SlotScanReply,
    SlotScanRequest,
    SlotSpan,
    Snapshot,
    StreamPosition,
)
from tao.messages.public import EdgeWrite
from tao.model.errors import NotMine, TaoError
from tao.model.inverses import counterpart_of_write
from tao.model.keys import slot_of_key
from tao.model.writes import Write, keys_of_write
from tao.routing.router import Router
from tao.routing.subscription import Subscription
from tao.routing.upstream import Upstream
from tao.settings import Settings

# The change travels beside the reply, but may have to wait for the next pull to cross the same distance.
_STREAM_WAIT_S = 0.3
_REPLICA_SHARE = 0.4  # Of a fetch's time. The rest is for the primary leader.
_FLOORS_RETRY_S = 0.25
_FLOORS_S = 5.0


class Relay:
    epoch = 0
    ready = True
    max_fetches: int | None = None

    def __init__(self, settings: Settings, primary: Router, cache: Cache, replicas: Replicas) -> None:
        self.stream = ChangeStream(settings.stream_backlog, cache.apply)
        self.stream_id = self.stream.id
        self.floors = Floors()
        self._primary = primary
        self._replicas = replicas
        self._subscription = Subscription(primary, self._pass_on)
        self._doubted = Signal()
        self._closed = False
        self._tasks = Tasks()
        self._tasks.keep_running(self._subscription.run)
        self._tasks.keep_running(self._learn_floors)

    @property
    def authoritative(self) -> bool:
        return not self._closed and self._subscription.current

    @property
    def lag_s(self) -> float:
        return self._subscription.lag_s

    def close(self) -> None:
        self._closed = True
        self._tasks.cancel()
        self.stream.grew.notify()

    def serves(self, slot: int) -> bool:
        return self._primary.owns(slot)

    async def fetch(self, fetches: Sequence[Fetch], deadline: float) -> Sequence[Snapshot | TaoError]:
        floors = {
            index: max(floor, fetch.min_sequence)
            for index, fetch in enumerate(fetches)
            if not fetch.strong and (floor := self.floors.floor(slot_of_key(fetch.key))) is not None
        }
        now = monotonic()
        local = await self._replicas.fetch(
            [fetches[index] for index in floors], now + _REPLICA_SHARE * (deadline - now)
        )
        results: dict[int, Snapshot | TaoError] = {
            index: found
            for (index, floor), found in zip(floors.items(), local, strict=True)
            if found and found.as_of >= floor
        }
        if rest := [index for index in range(len(fetches)) if index not in results]:
            try:
                if results and not self._subscription.current:
                    raise NotMine("the primary region is not answering")  # The local answers need not wait.
                results.update(
                    zip(
                        rest,
                        await self._leader().fetch([fetches[index] for index in rest], deadline),
                        strict=True,
                    )
                )
            except TaoError as error:
                results.update(dict.fromkeys(rest, error))
        return [results[index] for index in range(len(fetches))]

    async def commit(self, writes: Sequence[Write], deadline: float, atomic: bool = False) -> CommitReply:
        return await self._forward(self._leader().commit(writes, deadline, atomic), writes, deadline)

    async def match(self, writes: Sequence[EdgeWrite], deadline: float) -> CommitReply:
        return await self._forward(self._leader().match(writes, deadline), writes, deadline)

    async def scan(self, request: SlotScanRequest, deadline: float) -> SlotScanReply:
        return await self._leader().scan(request, deadline)

    async def types(self, span: SlotSpan, from_id: int | None, deadline: float) -> list[int]:
        return await self._leader().types(span, from_id, deadline)

    async def sequences(self, span: SlotSpan, deadline: float) -> list[int]:
        return await self._leader().sequences(span, deadline)

    async def pull(self, after: StreamPosition | None, deadline: float) -> PullReply:
        events, position = await self.stream.next(after, 0 if self._closed else deadline - monotonic())
        version = self._primary.watcher.view.layout.version
        if self._closed and not events:
            raise NotMine(f"{self._primary.address} has stopped leading its region", version)
        return PullReply(position, events or [], events is None, self.authoritative, version)

    async def _forward(
        self, sending: Awaitable[CommitReply], writes: Sequence[Write], deadline: float
    ) -> CommitReply:
        """Forwards writes.

        Before it returns, the region's stream has their changes, or has doubted their keys.
        """
        reply = await sending
        self.floors.hear(reply.sequences)
        wait_s = min(_STREAM_WAIT_S, deadline - monotonic()) if self._subscription.current else 0
        if not await self._subscription.reach(reply.position, wait_s):
            keys = {key for write in writes for key in keys_of_write(write)}
            inverses = self._primary.watcher.view.layout.inverses
            others = [counterpart_of_write(inverses, writes[index]) for index in reply.inverses or ()]
            keys.update(other.list_key for other in others if other)
            self.stream.publish(Event(doubted_keys=list(keys)))
            if None in others:  # This node has yet to hear of the type's inverse, so the sender must ask.
                reply.inverses = None
        return replace(reply, position=self.stream.position)

    def _leader(self) -> Upstream:
        return self._primary.upstream(self._primary.shard)

    def _pass_on(self, event: Event) -> None:
        clock = self.floors.clock
        self.floors.follow(event)
        self.stream.publish(event)
        if self.floors.clock != clock:
            self._doubted.notify()

    async def _learn_floors(self) -> None:
        while True:
            await self._doubted.wait(_FLOORS_RETRY_S)
            for first, last, _placement in self._primary.watcher.view.layout.slots.of(
                shard=self._primary.shard
            ):
                if self._replicas.holds(first) and (span := self.floors.unknown(first, last)):
                    with contextlib.suppress(TaoError):  # The subscription reports a leader in trouble.
                        asked_at = self.floors.clock
                        sequences = await self.sequences(SlotSpan(*span), monotonic() + _FLOORS_S)
                        self.floors.learn(span[0], sequences, asked_at)
