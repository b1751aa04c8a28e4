"""Committing batches of operations in one database, and publishing their changes.

A batch's changes are published before its writers are answered, and before its slots take another batch. So
any node that hears of a write can already find it in the stream, and the stream has each slot's changes in
order.
"""

import asyncio
import logging
from functools import partial
from time import monotonic
from typing import Any

from sqlalchemy import Connection

from leader.feed.log import FeedLog
from leader.fencing.held_slots import HeldSlots
from leader.locks.table import Locks
from leader.plans.batch_plan import NOT_HELD, BatchPlan, Rules
from leader.plans.pop_plan import Offers
from leader.stream import ChangeStream
from leader.writes.guesses import Guesser
from leader.writes.observers import CommitObserver, applied_writes
from leader.writes.results_log import RecentResults
from leader.writes.submissions import answer, answer_all
from leader.writes.transaction import BATCH_WEIGHT, SqlTransaction
from tao.concurrency.background import Pacer, Threads
from tao.messages.peer import Event
from tao.model.errors import OutcomeUnknown, Overloaded, TaoError, Unavailable
from tao.model.keys import join_key, object_key
from tao.model.limits import Limits
from tao.model.resending import EXPIRED
from tao.routing.actions import (
    FINISH,
    FIRST_STEP,
    HOLD,
    INCREMENT_OBJECT,
    LOCKED,
    MATCH,
    POP,
    REFUSED,
    RESOLVE,
)
from tao.routing.operations import Operation
from tao.routing.outcomes import Outcome, failed_with, undecided
from tao.storage.connections.database import Database, Locked, Rejected
from tao.storage.connections.pool import Connections
from tao.storage.connections.purposes import COMMIT_LOCK_WAIT_S
from tao.storage.rows import write_log
from tao.storage.rows.fences import FenceOwner, skip_a_sequence
from tao.storage.statements.steps import perform
from tao.storage.writes.commit_statements import is_too_late

log = logging.getLogger(__name__)

IS_LOCKED = undecided(LOCKED, "another transaction in the database holds a lock that the write needs")

_EXPIRED = undecided(REFUSED, EXPIRED)
_TWIN = undecided(REFUSED, "another attempt of the same write is under way")
_OVERTAKEN = undecided(REFUSED, "a transaction has changed the edge since its other direction was read")
_NO_ROOM = failed_with(Overloaded("the results of recent pops and increments take too much memory"))
_TOO_LARGE_FOR_FEED = (
    "the stored rows that the batch changes are over max_message, too much for the change feed"
)
_CHANGES_PER_EVENT = 256  # A node applies a whole event without a pause.
_SETTLE_AGAIN_S = 0.05


class Committer:
    def __init__(
        self,
        database: Database,
        connections: Connections,
        held_slots: HeldSlots,
        locks: Locks,
        stream: ChangeStream,
        results: RecentResults,
        feed: FeedLog,
        guesser: Guesser | None,
        limits: Limits,
        observer: CommitObserver,
    ) -> None:
        self.commits = self.commits_without_read = self.repeats = 0
        self._database = database
        self._connections = connections
        self._held_slots = held_slots
        self._locks = locks
        self._stream = stream
        self._results = results
        self._feed = feed
        self._guesser = guesser
        self._limits = limits
        self._observer = observer
        self._offers = Offers()
        self._threads = Threads(f"settle-{database.name}", 4)
        self._closed = False

    def close(self) -> None:
        self._closed = True
        self._threads.close()

    async def commit(self, heads: list[Operation]) -> None:
        """Answers each of the operations. No other batch may be under way on their slots."""
        began = monotonic()
        error = await self._attempt(heads, True)
        if error is None:
            return
        has_waited = isinstance(error, Locked) and monotonic() - began > 0.9 * COMMIT_LOCK_WAIT_S
        if has_waited and len({head.slot for head in heads}) > 1:
            # Each half would wait as long. The senders resend the writes, which then run one slot at a time.
            answer_all(heads, IS_LOCKED)
            return
        # Writing an inverse may be what failed, so the retries leave inverses to the outbox.
        for head in heads:
            for each in head.members or [head]:
                each.partner_slot = each.partner_slot if each.action == MATCH else -1
        await self._split(heads, error, began + self._limits.request_timeout_s, True)

    async def _split(
        self, heads: list[Operation], error: TaoError, give_up_at: float, is_first: bool
    ) -> None:
        """Splits a failed batch again and again, so that one bad or blocked write fails alone."""
        middle = len(heads) // 2
        # The time limit matters if every write is bad: splitting then costs two transactions for each.
        if (middle or (is_first and isinstance(error, Rejected))) and monotonic() < give_up_at:
            for half in (heads[:middle], heads[middle:]):
                if (its_error := await self._attempt(half, False)) is not None:
                    await self._split(half, its_error, give_up_at, False)
        elif isinstance(error, Locked):
            answer_all(heads, IS_LOCKED)
        elif middle:
            answer_all(heads, failed_with(Unavailable("the database refused too many writes of one batch")))
        else:
            answer_all(heads, failed_with(error))

    async def _attempt(self, heads: list[Operation], may_guess: bool) -> TaoError | None:
        """Answers the operations, or else returns an error that a smaller batch might avoid."""
        while transaction := self._begin(heads, may_guess):
            is_guess, may_guess, began = transaction.plan is not None, False, monotonic()
            try:
                await self._run(transaction)
            except OutcomeUnknown as error:
                if not await self._settle(transaction, error):
                    continue
            except (Rejected, Locked) as error:
                if isinstance(error, Locked) and self._guesser is not None:
                    self._guesser.note_lock()
                if isinstance(error, Rejected) and is_too_late(error.message):
                    if not is_guess:
                        self._refuse_hurried(heads, transaction.deadline, began)
                elif not is_guess or isinstance(error, Locked):
                    return error
                continue
            except TaoError as error:
                answer_all(heads, failed_with(error))
                return None
            except Exception as error:
                if len(heads) == 1:
                    log.exception("a write crashed its transaction")
                return Unavailable(f"internal error: {error!r}")
            self.commits_without_read += is_guess
            await self._finish(transaction)
            return None
        return None

    async def _run(self, transaction: SqlTransaction) -> None:
        try:
            self._database.require_room_to_write()
            await self._connections.run(transaction.steps)
        except Exception as error:
            if not isinstance(error, OutcomeUnknown):
                transaction.end(False)
            raise
        if transaction.is_too_large:
            transaction.end(False)
            raise Rejected(_TOO_LARGE_FOR_FEED)  # So that the batch is split.

    def _refuse_hurried(self, heads: list[Operation], earliest: float, began: float) -> None:
        """Refuses the writes that made a transaction late, and any that would likely make the retry late."""
        now = monotonic()
        needed_until = max(earliest, now + min(2 * (now - began), self._limits.request_timeout_s / 4))
        answer_all([head for head in heads if head.deadline <= needed_until], _EXPIRED)

    def _begin(self, heads: list[Operation], may_guess: bool) -> SqlTransaction | None:
        """Answers the operations that need no transaction. Returns a transaction for the rest, or None."""
        held_slots, now, lock_loads = self._held_slots, monotonic(), self._locks.loads
        owners: dict[int, FenceOwner] = {}
        admitted: list[Operation] = []
        names: set[tuple[bytes, int]] = set()
        only_holds = True
        for head in heads:
            if head.submission is None:
                continue
            owner = held_slots.settled_owner(head.slot)
            is_plain = head.action < FIRST_STEP
            if owner is not None and head.call_id is not None and is_plain and self._answer_again(head):
                continue
            refusal = (
                NOT_HELD if owner is None or head.lock_loads != lock_loads else self._refusal_of(head, names)
            )
            if refusal is not None or owner is None or head.deadline <= now:
                answer_all([head], refusal or _EXPIRED)
                continue
            admitted.append(head)
            owners[head.slot], only_holds = owner, only_holds and head.action == HOLD
            if not is_plain:
                self._look_up_step(head, owners)
            elif head.members is None:
                self._add_partner(head, owners)
            else:
                for each in head.members:
                    self._add_partner(each, owners)
        if only_holds:  # Each RELEASE checks the fences, so a hold needs no database.
            for head in admitted:
                for each in head.members or ():
                    answer(each, Outcome(True, 0, 0, held_slots.sequences.get(each.slot, 0)))
            return None
        rules = Rules(
            self._limits,
            held_slots.inverses,
            held_slots.namespaces,
            held_slots.map_version,
            held_slots.unique,
            held_slots.has_removals,
        )
        transaction = SqlTransaction(
            admitted,
            owners,
            rules,
            self._results,
            self._offers,
            held_slots.sequences,
            self._feed.begin_write(),
        )
        guesser = self._guesser
        may_guess = may_guess and transaction.weight <= 2 * BATCH_WEIGHT and not transaction.reads_removals()
        if may_guess and guesser is not None:
            stored = guesser.guess(transaction.operations, owners, held_slots.inverses)
            if stored is not None:
                transaction.plan_on_guess(stored, guesser.earliest_offset_s)
        return transaction

    def _refusal_of(self, head: Operation, names: set[tuple[bytes, int]]) -> Outcome | None:
        """`names` has the call id and index of each earlier operation in the batch. Adds those of `head`."""
        submission = head.submission
        refusal: Outcome | None = submission.refusal_of(head)
        for each in () if refusal is not None else head.members or (head,):
            if each.call_id is not None:
                name = each.call_id, each.index
                refusal = _TWIN if name in names else refusal
                names.add(name)
            if each.slot != head.slot and self._held_slots.settled_owner(each.slot) is None:
                refusal = NOT_HELD
        if head.action in (POP, INCREMENT_OBJECT) and refusal is None and self._results.is_full():
            return _NO_ROOM
        return _OVERTAKEN if head.action == MATCH and self._locks.overtaken.get(head.edge()) else refusal

    def _look_up_step(self, head: Operation, owners: dict[int, FenceOwner]) -> None:
        """Looks up, in this leader's memory, the logged outcomes and the records that a step's plan needs."""
        for each in head.members or (head,):
            owners[each.slot] = self._held_slots.owner(each.slot)  # type: ignore[assignment]
            if each.call_id is not None:
                each.logged = self._results.find(each.call_id, each.index)
                self.repeats += each.logged is not None
            if each.action >= RESOLVE:
                each.found = self._locks.record(each.slot, head.data if each.action == FINISH else each.data)

    def _add_partner(self, write: Operation, owners: dict[int, FenceOwner]) -> None:
        if (
            write.partner_slot >= 0
            and (owner := self._held_slots.settled_owner(write.partner_slot)) is not None
        ):
            owners[write.partner_slot] = owner

    def _answer_again(self, head: Operation) -> bool:
        """Answers a resent operation with its first outcome. Returns False if the log has no such outcome."""
        assert head.call_id is not None
        if self._results.find(head.call_id, head.index) is None:
            return False
        for each in head.members or [head]:
            answer(each, self._results.find(head.call_id, each.index) or _TWIN)
            self.repeats += 1
        return True

    async def _settle(self, transaction: SqlTransaction, error: OutcomeUnknown) -> bool:
        """Finds out whether a transaction committed. If it has not, makes sure that it never can."""
        self._doubt(transaction)
        self._held_slots.unsettled.update(transaction.owners)
        try:
            while not self._closed:
                try:
                    if await self._threads.run(self._database.write, partial(_has_committed, transaction)):
                        return True
                    transaction.end(False)
                    return False
                except TaoError:  # The fence monitor reports a database in trouble.
                    await asyncio.sleep(_SETTLE_AGAIN_S)
            answer_all(transaction.operations, failed_with(error))  # The next leader will find out.
            return False
        finally:
            self._held_slots.unsettled.difference_update(transaction.owners)

    async def _finish(self, transaction: SqlTransaction) -> None:
        plan = transaction.plan
        assert plan is not None
        try:
            changes, sequences = self._take_note(transaction, plan), _sequences(plan)
            has_news = self._held_slots.note_commit(sequences)
            # The sequences go in the last event, since they tell a node that it has all earlier changes.
            while len(changes) > _CHANGES_PER_EVENT:
                self._stream.publish(Event(changes[:_CHANGES_PER_EVENT]))
                changes = changes[_CHANGES_PER_EVENT:]
                await Pacer().rest()
            event = Event(changes, sequences)
            if plan.transactions is not None:
                self._locks.store(plan.transactions.records, monotonic())
                event.transactions = plan.transactions.applied or None
            if changes or has_news:
                event.held_back = None if self._locks.is_idle else self._locks.held_back(sequences)
                self._stream.add(event)
        except Exception:  # The batch has committed anyway, so its writers and every node must be told.
            log.exception("a commit's changes could not be published")
            self._doubt(transaction)
            if plan.transactions is not None:
                self._held_slots.release_all()  # Raising the fences again loads the intents.
        transaction.end(True)
        if self._observer.sees_commits and (applied := applied_writes(plan)):
            self._observer.after_commit(applied, transaction.weight)
        for slot, fence in transaction.refusing_fences.items():
            self._held_slots.refused(slot, fence)
        if transaction.found_break:
            self._held_slots.release_all()  # Raising the fences again finds out what happened.
        _answer_planned(plan)
        # The readers are woken last, because the answers already carry the event to followers that wrote.
        self._stream.wake_readers()

    def _take_note(self, transaction: SqlTransaction, plan: BatchPlan) -> list[Any]:
        """Remembers what a committed transaction did, and returns its changes."""
        for _, record, entries in transaction.records:
            if entries:
                self._results.add(record, entries)
        self.commits += bool(transaction.records)
        if plan.stored.new_removals:
            self._held_slots.has_removals = True
        if self._guesser is not None:
            self._guesser.note_commit(plan.stored, transaction.operations)
            if transaction.clock is not None:
                self._guesser.note_clock(transaction.clock)
        if self._offers.by_list:
            self._end_offers(plan.operations)
        if plan.pops is not None:
            for pop, taken in plan.pops.offered:
                self._offers.add(pop.key(), [row.to_id for row in taken], pop.deadline, monotonic())
        return plan.changes()

    def _end_offers(self, operations: list[Operation]) -> None:
        """Ends the offer of each edge that was written.

        A write that changed nothing ends an offer too: it may be the pop's removal, which met a new version.
        """
        for each in operations:
            if each.action != POP:
                self._offers.end(each.key(), each.to_id)
            if each.partner_slot >= 0:
                self._offers.end(join_key(each.inverse_type(self._held_slots.inverses), each.to_id), each.id)

    def _doubt(self, transaction: SqlTransaction) -> None:
        if self._guesser is not None:
            self._guesser.forget(transaction.owners)
        keys = {each.key(): None for each in transaction.operations if each.has_rows()}
        if transaction.plan is not None:
            keys.update(dict.fromkeys(transaction.plan.stored.lists))
            keys.update(dict.fromkeys(map(object_key, transaction.plan.stored.old_objects)))
        self._stream.publish(Event(doubted_keys=list(keys)))


def _has_committed(transaction: SqlTransaction, connection: Connection) -> bool:
    skip_a_sequence(connection, transaction.owners)
    keys = [(transaction.term, record[0]) for record in transaction.records[-1:]]
    return bool(perform(connection, write_log.read_rows(connection.dialect, keys)))


def _sequences(plan: BatchPlan) -> dict[int, int]:
    sequences = {}
    for slot, fence in plan.stored.fences.items():
        sequences[slot] = fence.last_sequence
    return sequences


def _answer_planned(plan: BatchPlan) -> None:
    for index, each in enumerate(plan.operations):
        answer(each, plan.outcomes[index])
