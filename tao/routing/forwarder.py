"""Carries operations to their leaders in batches, and sends them again until they are decided.

The forwarder then makes sure that this node's cache shows nothing older than the outcomes. A batch has one
shard and one database, so no write waits for a leader or a database that it does not need.
"""

from functools import partial
from typing import Any

from tao.cache.store import Cache
from tao.concurrency.background import Tasks, result_of
from tao.concurrency.batching import LINGER_S, Batch, Batcher, BatchLimits, Item
from tao.concurrency.promises import Promise, resolved
from tao.messages.peer import StreamPosition
from tao.messages.public import ErrorCode
from tao.model.errors import NotMine, OutcomeUnknown, Unavailable
from tao.model.keys import OBJECTS, list_key, slot_of_id
from tao.model.slot_map import Placement
from tao.model.types.inverses import Inverses
from tao.routing.actions import (
    BLOCKED,
    FINISH,
    IN_LINE,
    LOCKED,
    MATCH,
    MAY_WAIT,
    NEEDS_ENTRIES,
    NOT_PRIMARY,
    RECOUNT,
    REFUSED,
    RELEASE,
    REORDER,
    RESENT,
    UNLOGGED,
)
from tao.routing.delivery import Delivery
from tao.routing.operations import Operation
from tao.routing.outcomes import NO_SEQUENCE, Outcome, failed_with, undecided
from tao.routing.router import Router
from tao.routing.subscription import Subscription
from tao.routing.transactions.coordinator import Coordinator
from tao.routing.upstream import Upstream
from tao.wire.channel import MAX_CALLS

_BATCH_WEIGHT = 256
# The changes usually come with the answer. If the stream lags by more than this, the entries are dropped and
# refilled, instead of keeping the writer waiting.
_STREAM_WAIT_S = 0.02
_UNKNOWN = int(ErrorCode.OUTCOME_UNKNOWN)
_INVALID = int(ErrorCode.INVALID_ARGUMENT)
_UNAVAILABLE = int(ErrorCode.UNAVAILABLE)
_UNSENT = failed_with(Unavailable("the leader did not answer in time"))
_UNANSWERED = failed_with(OutcomeUnknown("the leader did not answer in time"))

# The kinds of lane.
_WRITES = 0
_MATCHES = 1  # The leader first reads their primaries, and other writes need not wait for that.
_ALONE = 2  # Large or slow parts, and those that have met a lock.
_LOCAL = 3  # Writes for this node's own leader, whose queue gathers them.
_ENDS = 4  # Large or repeated steps that free locks. They must not queue behind steps that wait for a lock.
_RESERVING = 5  # Waits for reservations, which may take seconds, and must delay no write.
# A request costs as much as several writes, so a small batch waits for the batch under way.
_GATHERING = BatchLimits(MAX_CALLS, _BATCH_WEIGHT, gather_s=0.01, min_weight=4)
# Requests that wait for a lock must leave room on the connection for the step that frees the lock.
_ONE_BY_ONE = BatchLimits(MAX_CALLS // 8, 0)
_LINGERING = _GATHERING._replace(linger_s=LINGER_S)
_LIMITS = (
    _LINGERING,
    _GATHERING,
    _ONE_BY_ONE,
    BatchLimits(MAX_CALLS, _BATCH_WEIGHT),
    _ONE_BY_ONE,
    BatchLimits(MAX_CALLS // 16, 0),
)


class Part(Item):
    """A delivery's operations for one leader and database. They travel together, and so keep their order."""

    def __init__(self, delivery: Delivery, attempt: int) -> None:
        self.delivery = delivery
        self.weight, self.deadline = 0, self.delivery.deadline
        self.attempt = attempt
        self.operations: list[Operation] = []
        self.goes_alone = self.is_over = False


class Lane(Batcher):
    def __init__(self, forwarder: "Forwarder", shard: str, limits: BatchLimits) -> None:
        super().__init__(limits)
        self._forwarder = forwarder
        self._shard = shard

    def start(self, batch: Batch) -> None:
        router, operations = self._forwarder.router, []
        for part in batch.items:
            operations += part.operations
        try:
            leader = router.upstream(self._shard)
        except NotMine as error:
            self._answered(batch, None, resolved([failed_with(error)] * len(operations)))
            return
        if leader is router.local:
            for index, each in enumerate(operations):
                operations[index] = each.copy()
        leader.write(operations).add_done_callback(partial(self._answered, batch, leader))

    def expire(self, item: Any, has_started: bool) -> None:
        if not item.is_over:
            outcomes = [_UNANSWERED if has_started else _UNSENT] * len(item.operations)
            self._forwarder.note_in_cache(item.operations, outcomes, 0, False)
            self._forwarder.settle(item, outcomes, 0)

    def caller_of(self, item: Any) -> object:
        """A transaction's step does not linger, since others may be waiting for its locks."""
        return None if item.delivery.is_one_attempt else item.delivery

    def _answered(self, batch: Batch, leader: Upstream | None, promise: Promise) -> None:
        first: Outcome = promise.result()[0]
        if first.code == IN_LINE and not batch.items[0].is_over:
            # The step keeps its room in the lane. At the back of the queue, it would wait for later steps,
            # while those wait at the leader behind the place that is kept for it.
            self.start(batch)
        else:
            self._take_answer(batch, leader, promise)

    def _take_answer(self, batch: Batch, leader: Upstream | None, promise: Promise) -> None:
        self.end(batch)
        subscription, position = self._forwarder.subscription, None if leader is None else leader.position
        if subscription is None or position is None:
            self._finish(batch, promise.result(), False)
        elif subscription.has_reached(position):
            self._finish(batch, promise.result(), True)
        else:
            self._forwarder.tasks.spawn(self._finish_later(batch, promise.result(), subscription, position))

    async def _finish_later(
        self, batch: Batch, outcomes: list[Outcome], subscription: Subscription, position: StreamPosition
    ) -> None:
        self._finish(batch, outcomes, await subscription.reach(position, _STREAM_WAIT_S))

    def _finish(self, batch: Batch, outcomes: list[Outcome], is_seen: bool) -> None:
        at = 0
        for part in batch.items:
            self._forwarder.note_in_cache(part.operations, outcomes, at, is_seen)
            at += len(part.operations)
        # The parts are settled last, and together, because each reply wakes a caller who may take the CPU.
        at = 0
        for part in batch.items:
            self._forwarder.settle(part, outcomes, at)
            at += len(part.operations)


class Destination:
    """One shard's slots in one database."""

    def __init__(self, shard: str, is_own: bool) -> None:
        self.shard = shard
        self.is_own = is_own
        self.lanes: list[Lane | None] = [None] * len(_LIMITS)
        self.part: Part | None = None  # While a delivery is being cut into parts.


class Forwarder:
    def __init__(
        self, router: Router, cache: Cache | None = None, subscription: Subscription | None = None
    ) -> None:
        """An operator's command has no cache."""
        self.router = router
        self.subscription = subscription
        self.resent = 0  # Operations that were sent again because their outcome was unknown.
        self.tasks = Tasks()
        self._cache = cache
        self._watcher = router.watcher
        self._destinations: dict[tuple[str, str], Destination] = {}
        self._by_slot: list[Destination] = []
        self._view: Any = None
        self._layout: Any = None
        self._inverses: Inverses = {}
        self.transactions = Coordinator(self)

    def start(self, operations: list[Operation], deadline: float, keeps_order: bool) -> Delivery:
        """Each operation has its outcome once the delivery has ended, which is by the deadline."""
        delivery = Delivery(operations, deadline, keeps_order)
        self._go_on(delivery)
        return delivery

    async def deliver(self, operations: list[Operation], deadline: float) -> Delivery:
        delivery = self.start(operations, deadline, False)
        await result_of(delivery.ended)
        return delivery

    def send_once(self, run: list[Operation], deadline: float, goes_alone: bool) -> Promise:
        """Sends a transaction's step to its first slot's leader, which refuses it if any slot has moved."""
        delivery = Delivery(run, deadline, False)
        delivery.is_one_attempt, part = True, Part(delivery, 0)
        part.operations, part.goes_alone = run, goes_alone
        for each in run:
            part.weight += each.weight
        self._follow_map()
        self._lane_for(self._by_slot[run[0].slot], part).add(part)
        return delivery.ended

    def settle(self, part: Part, outcomes: list[Outcome], at: int) -> None:
        """Takes the outcomes of one attempt, from index `at` on."""
        if part.is_over:
            return
        part.is_over, again, goes_alone, must_pause = True, [], False, False
        for each in part.operations:
            outcome = each.outcome = outcomes[at]
            at += 1
            if outcome.sequence != NO_SEQUENCE or outcome.code == _INVALID:
                each.is_in_doubt = False
                if outcome.entries is not None:
                    part.delivery.needs_entries = True
            elif not part.delivery.is_one_attempt and self._must_send_again(
                each, outcome.code, part.delivery
            ):
                again.append(each)
                goes_alone = goes_alone or outcome.code in (LOCKED, BLOCKED)
                must_pause = must_pause or outcome.code != BLOCKED or part.goes_alone
        if part.delivery.is_one_attempt:
            part.delivery.ended.set_result(None)
            return
        if again and self.router.has_time_to_retry(part.attempt, part.deadline):
            self.tasks.spawn(self._send_again(part, again, goes_alone, must_pause))
            return
        for each in again:
            _give_up(each)
        self._end_part(part.delivery)

    def note_in_cache(
        self, operations: list[Operation], outcomes: list[Outcome], at: int, is_seen: bool
    ) -> None:
        """Tells the cache of the writes, so that this node's later reads reflect them.

        A write that changed nothing counts too, since its result shows the caller the current state.
        """
        cache = self._cache
        if cache is None:
            return
        for each in operations:
            outcome = outcomes[at]
            at += 1
            if not each.has_rows():
                if each.action == FINISH:
                    self.note_in_cache(each.found, [outcome] * len(each.found), 0, is_seen)
                continue
            second_key = each.second_key()
            if outcome.sequence != NO_SEQUENCE:
                cache.note_write(each.key(), each.slot, outcome.sequence, is_seen)
                if second_key is not None:
                    cache.note_write(second_key, each.slot, outcome.sequence, is_seen)
                if outcome.inverse_sequence != NO_SEQUENCE:
                    self._note_inverse(cache, each, outcome.inverse_sequence, is_seen)
            elif outcome.code in (_UNKNOWN, UNLOGGED):
                cache.doubt(each.key())
                cache.doubt(second_key or each.key())

    def _note_inverse(self, cache: Cache, write: Operation, sequence: int, is_seen: bool) -> None:
        space, slot = write.inverse_type(self.router.watcher.view.layout.inverses), slot_of_id(write.to_id)
        if space != OBJECTS:
            cache.note_write(list_key(space, write.to_id), slot, sequence, is_seen)
            return
        cache.entries.note_written(slot, sequence)
        if not is_seen:  # This node has yet to hear of the inverse, and cannot name its list.
            cache.entries.distrust(slot, slot, True)

    def _must_send_again(self, operation: Operation, code: int, delivery: Delivery) -> bool:
        if code == NOT_PRIMARY:  # That leader has looked in its log, so no earlier attempt was applied there.
            operation.may_turn, operation.is_in_doubt = True, False
            if delivery.is_probing():
                operation.outcome = None
            return not delivery.is_probing()
        if code == NEEDS_ENTRIES:
            delivery.needs_entries = True
            return False
        if code == _UNKNOWN and operation.is_repeatable():
            operation.is_in_doubt = True
            operation.flags |= RESENT
            self.resent += 1
        return code in (REFUSED, LOCKED, BLOCKED) or (operation.is_in_doubt and code != UNLOGGED)

    async def _send_again(
        self, part: Part, operations: list[Operation], goes_alone: bool, must_pause: bool
    ) -> None:
        has_time = await self.router.pause(part.attempt, part.deadline) if must_pause else True
        if has_time:
            self._follow_map()
            self._send(part.delivery, operations, part.attempt + 1, goes_alone)
        else:
            for each in operations:
                _give_up(each)
        self._end_part(part.delivery)

    def _end_part(self, delivery: Delivery) -> None:
        delivery.parts -= 1
        self._go_on(delivery)

    def _go_on(self, delivery: Delivery) -> None:
        while not delivery.parts:
            if delivery.needs_entries:
                delivery.needs_entries, delivery.parts = False, 1
                self.tasks.spawn(self._change_entries(delivery))
                return
            self._follow_map()
            operations = delivery.next_stage(self._layout, self._inverses)
            if operations is None:
                delivery.ended.set_result(None)
                return
            if operations:
                self._send(delivery, operations, 0, False)

    async def _change_entries(self, delivery: Delivery) -> None:
        try:
            await self.transactions.change_entries(delivery.operations, delivery.deadline)
        finally:
            self._end_part(delivery)

    def _follow_map(self) -> None:
        view = self._watcher.view
        if view is not self._view:
            self._view = view
            if view.layout is not self._layout:
                self._layout, self._inverses = view.layout, view.layout.inverses
                self._by_slot = view.layout.slots.spread(self._destination_of)

    def _send(self, delivery: Delivery, operations: list[Operation], attempt: int, goes_alone: bool) -> None:
        """Routes all operations by one map. Otherwise two writes to a list could arrive out of order."""
        if self._inverses:
            operations = delivery.turned(operations, self._inverses)
        destinations = []
        for each in operations:
            destination = self._by_slot[each.slot]
            part = destination.part
            if part is None:
                part = destination.part = Part(delivery, attempt)
                destinations.append(destination)
            part.operations.append(each)
            part.weight += each.weight
            part.goes_alone = part.goes_alone or goes_alone or each.action == RECOUNT
        delivery.parts += len(destinations)
        for destination in destinations:
            part, destination.part = destination.part, None
            assert part is not None
            self._lane_for(destination, part).add(part)

    def _destination_of(self, placement: Placement) -> Destination:
        shard, database, _ = placement
        return self._destinations.setdefault(
            (shard, database), Destination(shard, shard == self.router.shard)
        )

    def _lane_for(self, destination: Destination, part: Part) -> Lane:
        first = part.operations[0]
        kind = _MATCHES if first.action in (MATCH, REORDER) else _WRITES
        if part.goes_alone or part.weight > _BATCH_WEIGHT:
            kind = _ENDS if first.action >= RELEASE else _ALONE
        for each in part.operations:
            each.flags = each.flags | MAY_WAIT if kind == _ALONE else each.flags & ~MAY_WAIT
        if kind == _ALONE and first.options.reserves:
            kind = _RESERVING
        if kind == _WRITES and destination.is_own and self.router.local is not None:
            kind = _LOCAL
        lane = destination.lanes[kind]
        if lane is None:
            lane = destination.lanes[kind] = Lane(self, destination.shard, _LIMITS[kind])
        return lane


def _give_up(operation: Operation) -> None:
    assert operation.outcome is not None
    operation.outcome = undecided(
        _UNKNOWN if operation.is_in_doubt else _UNAVAILABLE, operation.outcome.message
    )
