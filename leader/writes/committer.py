"""Committing batches of writes in one database, and publishing their changes.

A batch's changes are published before its writers are answered, and before its slots take another batch.
So whoever hears of a write can already find it in the stream, and each slot's changes are in order there.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain
from time import monotonic
from typing import Protocol

from leader.fencing.held_slots import HeldSlots
from leader.stream import ChangeStream
from leader.writes.guesses import Backoff, Guesser
from leader.writes.pair_plan import Matching, partner_of
from leader.writes.transaction import BATCH_WEIGHT, Batch, Outcome, add_new_edges, read_and_write
from tao.concurrency.background import Pacer
from tao.messages.peer import Event
from tao.messages.public import WriteResult
from tao.model.errors import NotMine, OutcomeUnknown, TaoError, Unavailable
from tao.model.limits import Limits
from tao.model.writes import Write, failed, is_recount, keys_of_write, slot_of_write
from tao.storage.connections.database import Locked, Rejected
from tao.storage.connections.pool import Connections
from tao.storage.connections.purposes import COMMIT_LOCK_WAIT_S
from tao.storage.statements.steps import Script

log = logging.getLogger(__name__)

# The sender tries it again until its deadline.
LOCKED = failed(NotMine("another transaction in the database holds a lock that the write needs"))

_CHANGES_PER_EVENT = 256  # Each node applies an event at one go.


class CommitObserver(Protocol):
    """The node's plugins."""

    sees_commits: bool

    def after_commit(self, applied: Sequence[tuple[Write, WriteResult]], weight: int) -> None:
        """Must not wait."""


class Committer:
    def __init__(
        self,
        connections: Connections,
        held_slots: HeldSlots,
        stream: ChangeStream,
        guesser: Guesser | None,
        limits: Limits,
        settle_soon: Callable[[], None],
        observer: CommitObserver,
    ) -> None:
        self.commits = self.commits_without_read = 0
        self._connections = connections
        self._held_slots = held_slots
        self._stream = stream
        self._guesser = guesser
        self._limits = limits
        self._settle_soon = settle_soon
        self._observer = observer

    async def commit(
        self,
        writes: Sequence[Write],
        slots: set[int],
        corrections: Mapping[bytes, int],
        weight: int,
        atomic: Mapping[int, int],
    ) -> Outcome:
        """Commits the writes. No other batch may be under way on these slots."""
        batch = self._batch(writes, slots, corrections, weight)
        batch.atomic = atomic
        began = monotonic()
        outcome = await self._attempt(batch, may_guess=True)
        if isinstance(outcome, Outcome):
            return outcome
        has_waited = isinstance(outcome, Locked) and monotonic() - began > 0.9 * COMMIT_LOCK_WAIT_S
        if has_waited and len(slots) > 1:  # Each half would wait as long. They come back one slot at a time.
            return Outcome([LOCKED] * len(writes))
        return await self._commit_in_halves(batch, outcome, began + self._limits.request_timeout_s)

    def partner_slots(self, writes: Sequence[Write], *, only_needed: bool) -> set[int]:
        """The slots of the inverse edges that the same transaction could read and write."""
        held_slots, slots = self._held_slots, set()
        for write in writes if held_slots.inverses else ():
            if (not only_needed or isinstance(write, Matching)) and (
                partner := partner_of(held_slots.inverses, write)
            ):
                slots.add(partner.slot)
        return set(held_slots.settled_owners(slots))

    def _batch(
        self, writes: Sequence[Write], slots: set[int], corrections: Mapping[bytes, int], weight: int
    ) -> Batch:
        held_slots = self._held_slots
        return Batch(
            writes,
            held_slots.settled_owners(slots),
            self._limits,
            held_slots.inverses,
            held_slots.map_version,
            corrections,
            weight,
            namespaces=held_slots.namespaces,
        )

    async def _attempt(self, batch: Batch, *, may_guess: bool) -> Outcome | TaoError:
        """Runs one transaction. It returns an error if a smaller batch might avoid that error."""
        if not batch.owners:
            return Outcome([None] * len(batch.writes))
        try:
            outcome = await self._run(batch, may_guess)
        except OutcomeUnknown as error:
            self._doubt(batch)
            self._held_slots.unsettle(batch.owners)
            self._settle_soon()
            return Outcome([failed(error)] * len(batch.writes))
        except (Rejected, Locked) as error:
            if isinstance(error, Locked) and self._guesser is not None:
                self._guesser.note_lock()
            return error
        except TaoError as error:
            return Outcome([failed(error)] * len(batch.writes))
        except Exception as error:
            if len(batch.writes) == 1:
                log.exception("a write crashed its transaction")
            return Unavailable(f"internal error: {error!r}")
        if self._guesser is not None:
            self._guesser.note_commit(outcome)
        if outcome.changes:
            self.commits += 1
            try:
                await self._publish(outcome)
            except Exception:  # It is committed all the same: its writers and every node must hear so.
                log.exception("a commit's changes could not be published")
                self._doubt(batch)
            if self._observer.sees_commits:
                self._report(batch, outcome)
        for slot, fence in outcome.refusing_fences.items():
            self._held_slots.refused(slot, fence)
        return outcome

    async def _run(self, batch: Batch, may_guess: bool) -> Outcome:
        guesser = self._guesser if may_guess else None
        if (
            guesser is not None
            and batch.weight < BATCH_WEIGHT
            and (guess := guesser.guess(batch)) is not None
        ):
            if (outcome := await self._try_guess(guess.write, guesser.of_rows)) is not None:
                self.commits_without_read += 1
                return outcome
        elif guesser is not None and guesser.expects_new_edges(batch):
            script = partial(add_new_edges, batch=batch)
            if (outcome := await self._try_guess(script, guesser.of_new_edges)) is not None:
                return outcome
        return await self._connections.run(partial(read_and_write, batch=batch))

    async def _try_guess(self, script: Script[Outcome], backoff: Backoff) -> Outcome | None:
        try:
            outcome = await self._connections.run(script)
        except Rejected:
            outcome = None
        backoff.note(was_right=outcome is not None)
        return outcome

    async def _publish(self, outcome: Outcome) -> None:
        """Publishes the changes.

        The sequences go last, since they say that all earlier changes have been sent.
        """
        changes, start = outcome.changes, 0
        while len(changes) - start > _CHANGES_PER_EVENT:
            self._stream.publish(Event(changes[start : (start := start + _CHANGES_PER_EVENT)]))
            await Pacer().rest()
        sequences = {slot: fence.last_sequence for slot, fence in outcome.fences.items()}
        self._stream.publish(Event(changes[start:], sequences))

    def _report(self, batch: Batch, outcome: Outcome) -> None:
        """A pair is reported once, as the write to its primary edge."""
        applied = [
            (write, result)
            for write, result in zip(batch.writes, outcome.results, strict=True)
            if result is not None and result.applied and not isinstance(write, Matching)
        ]
        if applied:
            self._observer.after_commit(applied, batch.weight)

    def _doubt(self, batch: Batch) -> None:
        if self._guesser is not None:
            self._guesser.forget(batch.owners)
        keys = {key for write in batch.writes for key in keys_of_write(write)}
        keys.update(partner.list_key for partner in map(batch.partner_of, batch.writes) if partner)
        self._stream.publish(Event(doubted_keys=list(keys)))

    async def _commit_in_halves(self, batch: Batch, error: TaoError, give_up_at: float) -> Outcome:
        """Splits a failed batch again and again, so that one bad or blocked run of writes fails alone."""
        writes, corrections = batch.writes, dict(batch.corrections)
        whole = Outcome([None] * len(writes))
        # What was refused will be sent again, and no later write of its list or object may pass it.
        held: dict[bytes, WriteResult | None] = {}

        def finish(index: int, result: WriteResult | None) -> None:
            whole.results[index], keys = result, keys_of_write(writes[index])
            if result is None or result is LOCKED:
                held.update(dict.fromkeys(keys, result))
            elif is_recount(writes[index]) and result.error is None:
                corrections.pop(keys[0], None)  # A correction is made once.

        async def split(runs: list[range], error: TaoError) -> None:
            # If all are bad, there would be two transactions for each.
            if len(runs) > 1 and monotonic() < give_up_at:
                await attempt(runs[: len(runs) // 2])
                await attempt(runs[len(runs) // 2 :])
                return
            if len(runs) > 1 and not isinstance(error, Locked):
                error = Unavailable("the database refused too many writes of one batch")
            for index in chain(*runs):
                finish(index, LOCKED if isinstance(error, Locked) else failed(error))

        async def attempt(runs: list[range]) -> None:
            free, atomic = [], {}
            indexes: list[int] = []
            for run in runs:
                if blocking := [held[key] for at in run for key in keys_of_write(writes[at]) if key in held]:
                    for index in run:
                        finish(index, blocking[0])
                    continue
                if run.start in batch.atomic:
                    atomic[len(indexes)] = len(indexes) + len(run)
                free.append(run)
                indexes += run
            some = [writes[index] for index in indexes]
            # An inverse may be the cause, so it is left to the outbox.
            slots = set(map(slot_of_write, some)) | self.partner_slots(some, only_needed=True)
            part = self._batch(some, slots & batch.owners.keys(), corrections, batch.weight)
            part.atomic = atomic
            if not isinstance(outcome := await self._attempt(part, may_guess=False), Outcome):
                await split(free, outcome)
                return
            whole.fences |= outcome.fences
            for index, result in zip(indexes, outcome.results, strict=True):
                finish(index, result)

        await split(batch.runs(), error)
        return whole
