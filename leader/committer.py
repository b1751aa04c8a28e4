"""Group commit for one database: whatever has gathered becomes one transaction.

After each transaction its changes are published, and then its writers are answered. So whoever hears of
a write can already find it in the stream.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from time import monotonic

from leader.claims import Claims
from leader.stream import ChangeStream
from leader.transaction import Outcome, data_bytes, write_batch
from tao.background import Pacer, Signal, map_paced
from tao.errors import NotMine, OutcomeUnknown, Overloaded, TaoError, Unavailable
from tao.limits import Limits
from tao.storage.connections import Connections
from tao.storage.database import Database, Locked, Rejected
from tao.upstream import Write, failed, is_recount, keys_of_write, slot_of_write
from tao.wire.messages import EdgeWrite
from tao.wire.peer_messages import CommitReply, Event

log = logging.getLogger(__name__)

# Queue and batch sizes count writes, and each this many bytes of data as one more.
_BYTES_PER_WEIGHT = 2048
_BATCH_WEIGHT = 4000
# On a slow database batches shrink, down to this, so that each takes a small part of a request's time.
_MIN_BATCH_WEIGHT = 200
_BATCHES_PER_TIMEOUT = 8
_CHANGES_PER_EVENT = 256  # Each node applies an event at one go.
# The sender tries these again until its deadline.
_REFUSED = failed(NotMine("the slot is changing its leader or its database"))
_LOCKED = failed(NotMine("another transaction in the database holds a lock that the write needs"))


@dataclass(slots=True, eq=False)
class _Submission:
    writes: Sequence[Write]
    corrections: Mapping[bytes, int]
    weight: int
    deadline: float
    reply: asyncio.Future[CommitReply]
    started: bool = False


class Committer:
    def __init__(
        self,
        database: Database,
        connections: Connections,
        claims: Claims,
        stream: ChangeStream,
        limits: Limits,
        max_queued: int,
        settle_soon: Callable[[], None],
    ) -> None:
        self.queued = 0
        self.commits = 0
        self._database = database
        self._connections = connections
        self._claims = claims
        self._stream = stream
        self._limits = limits
        self._max_queued = max_queued
        self._settle_soon = settle_soon
        self._queue: deque[_Submission] = deque()
        self._running: asyncio.Task[None] | None = None
        self._progress = Signal()
        self._batches_done = 0
        self._split_until = 0.0
        self._batch_weight = _MIN_BATCH_WEIGHT

    async def submit(
        self, writes: Sequence[Write], deadline: float, corrections: Mapping[bytes, int] | None = None
    ) -> CommitReply:
        weight = len(writes) + sum(await map_paced(data_bytes, writes)) // _BYTES_PER_WEIGHT
        if self.queued and self.queued + weight > self._max_queued:
            raise Overloaded(f"the write queue of database {self._database.name} is full")
        loop = asyncio.get_running_loop()
        submission = _Submission(writes, corrections or {}, weight, deadline, loop.create_future())
        self._queue.append(submission)
        self.queued += weight
        if self._running is None:
            self._running = loop.create_task(self._run())
        timer = loop.call_later(max(0, deadline - monotonic()), self._expire, submission)
        try:
            return await submission.reply
        finally:
            timer.cancel()
            del submission  # Or its error, by its traceback, would keep the writes until a full collection.

    async def finish_current_batch(self, timeout_s: float) -> bool:
        """Once slots have been let go, no later batch writes to them."""
        done = self._batches_done
        return await self._progress.until(
            lambda: self._running is None or self._batches_done > done, timeout_s
        )

    def _expire(self, submission: _Submission) -> None:
        if submission.reply.done():
            return
        late = f"database {self._database.name} did not answer in time"
        if submission.started:
            submission.reply.set_exception(OutcomeUnknown(late))
        else:
            self._queue.remove(submission)
            self.queued -= submission.weight
            submission.reply.set_exception(Unavailable(late))

    async def _run(self) -> None:
        try:
            while self._queue:
                began, batch = monotonic(), self._take_batch()
                self._split_until = began + self._limits.request_timeout_s
                writes = [write for submission in batch for write in submission.writes]
                corrections = {key: by for submission in batch for key, by in submission.corrections.items()}
                self._answer(batch, await self._commit(writes, corrections))
                self._keep_pace(sum(submission.weight for submission in batch), monotonic() - began)
                self._batches_done += 1
                self._progress.notify()
        finally:
            self._running = None
            self._progress.notify()

    def _keep_pace(self, weight: int, took_s: float) -> None:
        """Under overload, refuses what could no longer be answered in time, rather than commit it late."""
        target_s = self._limits.request_timeout_s / _BATCHES_PER_TIMEOUT
        if took_s > target_s or self.queued > self._batch_weight:
            fitting = int(weight * target_s / max(took_s, 1e-6))
            self._batch_weight = max(_MIN_BATCH_WEIGHT, min(fitting, _BATCH_WEIGHT))
        needed_until = monotonic() + 2 * min(took_s, 2 * target_s)
        while self.queued > self._batch_weight and self._queue[0].deadline < needed_until:
            late = self._queue.popleft()
            self.queued -= late.weight
            if not late.reply.done():
                late.reply.set_exception(Overloaded(f"database {self._database.name} cannot keep up"))

    def _take_batch(self) -> list[_Submission]:
        batch: list[_Submission] = []
        weight = 0
        while self._queue and (not batch or weight + self._queue[0].weight <= self._batch_weight):
            batch.append(self._queue.popleft())
            batch[-1].started = True
            weight += batch[-1].weight
        self.queued -= weight
        return batch

    async def _commit(
        self, writes: Sequence[Write], corrections: dict[bytes, int], barred: frozenset[int] = frozenset()
    ) -> Outcome:
        tokens = self._claims.tokens(set(map(slot_of_write, writes)) - barred)
        if not tokens:
            return Outcome([None] * len(writes))
        inverses = self._claims.inverses
        try:
            outcome = await self._connections.run(
                lambda dialect: write_batch(dialect, writes, tokens, corrections, self._limits, inverses)
            )
        except OutcomeUnknown as error:
            self._claims.unsettle(tokens)
            self._settle_soon()
            self._doubt(writes)
            return Outcome([failed(error)] * len(writes))
        except (Rejected, Locked) as error:
            return await self._isolate(writes, corrections, barred, error)
        except TaoError as error:
            return Outcome([failed(error)] * len(writes))
        except Exception as error:
            if len(writes) == 1:
                log.exception("a write crashed its transaction")
            return await self._isolate(writes, corrections, barred, Unavailable(f"internal error: {error!r}"))
        if outcome.changes:
            self.commits += 1
            try:
                await self._publish(outcome)
            except Exception:  # It is committed all the same: its writers and every node must hear so.
                log.exception("a commit's changes could not be published")
                self._doubt(writes)
        for slot, fence in outcome.refusing_fences.items():
            self._claims.refused(slot, fence)
        return outcome

    async def _publish(self, outcome: Outcome) -> None:
        """The sequences go last, since they say that all changes up to them have been told."""
        for start in range(0, len(outcome.changes), _CHANGES_PER_EVENT):
            stop = start + _CHANGES_PER_EVENT
            if start:
                await Pacer().rest()
            sequences = outcome.sequences if stop >= len(outcome.changes) else None
            self._stream.publish(Event(outcome.changes[start:stop], sequences))

    def _doubt(self, writes: Sequence[Write]) -> None:
        self._stream.publish(
            Event(doubted_keys=list({key for each in writes for key in keys_of_write(each)}))
        )

    async def _isolate(
        self, writes: Sequence[Write], corrections: dict[bytes, int], barred: frozenset[int], error: TaoError
    ) -> Outcome:
        """One bad or blocked write must not fail its batch mates: commit each half by itself."""
        if isinstance(error, Locked) and (len(writes) == 1 or monotonic() >= self._split_until):
            return Outcome([_LOCKED] * len(writes))
        if len(writes) == 1:
            return Outcome([failed(error)])
        if monotonic() >= self._split_until:  # If all are bad, there would be two transactions for each.
            late = Unavailable(f"database {self._database.name} refused too many writes of one batch")
            return Outcome([failed(late)] * len(writes))
        first, second = writes[: len(writes) // 2], writes[len(writes) // 2 :]
        before = await self._commit(first, corrections, barred)
        # A correction is made once, by the first recount of its list.
        recounted = {key for write in first if is_recount(write) for key in keys_of_write(write)}
        # What was refused will be sent again, and no later write of its slot may pass it.
        tried = list(zip(first, before.results, strict=True))
        barred |= {slot_of_write(write) for write, result in tried if result is None}
        # A locked row holds back only the later writes of its own list or object.
        locked = {key for write, result in tried if result is _LOCKED for key in keys_of_write(write)}
        is_held = []
        for write in second:
            is_held.append(bool(locked) and not locked.isdisjoint(keys_of_write(write)))
            locked.update(keys_of_write(write) if is_held[-1] else ())
        after = await self._commit(
            [write for write, held in zip(second, is_held, strict=True) if not held],
            {key: by for key, by in corrections.items() if key not in recounted},
            barred,
        )
        free = iter(after.results)
        results = before.results + [_LOCKED if held else next(free) for held in is_held]
        return Outcome(results, sequences=before.sequences | after.sequences)

    def _answer(self, batch: list[_Submission], outcome: Outcome) -> None:
        results = iter(outcome.results)
        for submission in batch:
            reply = CommitReply([], [], {}, [], self._stream.position)
            for index, (write, result) in enumerate(zip(submission.writes, results, strict=False)):
                (reply.edges if isinstance(write, EdgeWrite) else reply.objects).append(result or _REFUSED)
                if result is None or result is _LOCKED:
                    reply.refused.append(index)
                elif (slot := slot_of_write(write)) in outcome.sequences:
                    reply.sequences[slot] = outcome.sequences[slot]
            if not submission.reply.done():
                submission.reply.set_result(reply)
