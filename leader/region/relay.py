"""A shard's leader in a remote region. It never writes, so it needs no lease: two relays do no harm."""

import contextlib
from time import monotonic

from leader.reads.replicas import Replicas
from leader.region.floors import Floors
from leader.stream import ChangeStream
from tao.cache.store import Cache
from tao.concurrency.background import Signal, Tasks, result_of
from tao.concurrency.promises import Promise, promise_of
from tao.messages.peer import (
    Event,
    FeedPullReply,
    FeedReadReply,
    FeedReadRequest,
    Fetch,
    PullReply,
    SlotScanReply,
    SlotScanRequest,
    SlotSpan,
    Snapshot,
    StreamPosition,
)
from tao.model.errors import NotMine, TaoError
from tao.model.fetches import FILL_CRASHED
from tao.model.keys import slot_of_key
from tao.model.slots import slot_of
from tao.model.types.inverses import Inverses, counterpart
from tao.routing.actions import FINISH
from tao.routing.operations import Operation
from tao.routing.outcomes import NO_SEQUENCE, Outcome, decide_later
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
        self.floors = Floors()
        self._cache = cache
        self._primary = primary
        self._replicas = replicas
        self._subscription = Subscription(primary, self._pass_on)
        self._doubted = Signal()
        self._closed = False
        self._tasks = Tasks()
        self._tasks.keep_running(self._subscription.run)
        self._tasks.keep_running(self._learn_floors)

    @property
    def position(self) -> StreamPosition:
        return self.stream.position

    @property
    def authoritative(self) -> bool:
        return not self._closed and self._subscription.current

    @property
    def lag_s(self) -> float:
        return self._subscription.lag_s

    @property
    def complete_until(self) -> float:
        return self._subscription.complete_until()

    def close(self) -> None:
        self._closed = True
        self._tasks.cancel()
        self.stream.interrupt()

    def serves(self, slot: int) -> bool:
        return self._primary.owns(slot)

    def fetch(self, fetches: list[Fetch], deadline: float) -> Promise:
        return promise_of(self._fetch(fetches, deadline), [FILL_CRASHED] * len(fetches))

    def write(self, operations: list[Operation]) -> Promise:
        return decide_later(self._forward(operations), len(operations))

    def carry(self, after: StreamPosition | None, follower_id: int | None) -> list[bytes] | None:
        return self.stream.carry(after, follower_id)

    async def _fetch(self, fetches: list[Fetch], deadline: float) -> list[Snapshot | TaoError]:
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
                fetching = self._leader().fetch([fetches[index] for index in rest], deadline)
                results.update(zip(rest, await result_of(fetching), strict=True))
            except TaoError as error:
                results.update(dict.fromkeys(rest, error))
        return [results[index] for index in range(len(fetches))]

    async def scan(self, request: SlotScanRequest, deadline: float) -> SlotScanReply:
        return await self._leader().scan(request, deadline)

    async def types(self, span: SlotSpan, from_id: int | None, deadline: float) -> list[int]:
        return await self._leader().types(span, from_id, deadline)

    async def sequences(self, span: SlotSpan, deadline: float) -> list[int]:
        return await self._leader().sequences(span, deadline)

    async def read_feed(self, request: FeedReadRequest, deadline: float) -> FeedReadReply:
        return await self._leader().read_feed(request, deadline)

    async def pull_feed(self, after: dict[int, int], deadline: float) -> FeedPullReply:
        return await self._leader().pull_feed(after, deadline)

    async def pull(self, after: StreamPosition | None, deadline: float, follower_id: int | None) -> PullReply:
        wait_s = 0 if self._closed else deadline - monotonic()
        events, position = await self.stream.next(after, wait_s, follower_id)
        version = self._primary.watcher.view.layout.version
        if self._closed and not events:
            raise NotMine(f"{self._primary.address} has stopped leading its region", version)
        return self.stream.reply(events, position, self, version, self._cache.state)

    async def _forward(self, operations: list[Operation]) -> list[Outcome]:
        """Sends writes to the primary region's leader.

        Before this returns, the region's stream has the writes' changes, or has doubted their keys.
        """
        leader = self._leader()
        outcomes: list[Outcome] = await result_of(leader.write(operations))
        position, inverses = leader.position, self._primary.watcher.view.layout.inverses
        doubt = Event(doubted_keys=[], doubted_slots=[])
        for each, outcome in zip(operations, outcomes, strict=True):
            self._hear(each, outcome, inverses, doubt)
        left_s = max([each.deadline for each in operations]) - monotonic()
        wait_s = min(_STREAM_WAIT_S, left_s) if self._subscription.current else 0
        if (doubt.doubted_keys or doubt.doubted_slots) and not (
            position and await self._subscription.reach(position, wait_s)
        ):
            self.stream.publish(doubt)
        return outcomes

    def _hear(self, write: Operation, outcome: Outcome, inverses: Inverses, doubt: Event) -> None:
        """Raises the floors of the slots that were written, and adds the write's keys to `doubt`."""
        assert doubt.doubted_keys is not None and doubt.doubted_slots is not None
        if outcome.sequence == NO_SEQUENCE or not (write.has_rows() or write.action == FINISH):
            return
        self.floors.hear({write.slot: outcome.sequence})
        if write.action == FINISH:  # Only the step's sender knows which keys the intent had.
            doubt.doubted_slots.append(SlotSpan(write.slot, write.slot))
            return
        doubt.doubted_keys += filter(None, [write.key(), write.second_key()])
        if outcome.inverse_sequence != NO_SEQUENCE:
            self.floors.hear({(slot := slot_of(write.to_id)): outcome.inverse_sequence})
            if (other := counterpart(inverses, write.edge())) is not None:
                doubt.doubted_keys.append(other.list_key)
            else:  # This node has yet to hear of the type's inverse, and cannot name its list.
                doubt.doubted_slots.append(SlotSpan(slot, slot))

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
