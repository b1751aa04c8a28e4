"""The locks that one leader keeps in one database. No I/O happens here.

Locks are checked when an operation enters the write queue. A slot's operations keep their order from there
on, so a PREPARE has its locks from that moment. The transaction's intents then hold the locks, through any
change of leader.

An operation gets all of its locks at once, and does not overtake an earlier operation that waits for any of
them. So no operation starves, and a transaction never waits at a leader where it already has locks.

A reservation is a hold that blocks only other reservations, and steps that yield. A step that yields is
refused instead of waiting, so no transaction that has a lock waits for a reservation.
"""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from math import inf
from time import monotonic

from leader.fencing.held_slots import HeldSlots
from leader.locks.claims import Claim, ClaimSet, as_reserved, claims_of, places_in_line
from leader.locks.line import Line
from tao.concurrency.background import TICK_S, Signal
from tao.model.errors import Unavailable
from tao.model.keys import list_key
from tao.model.types.inverses import EdgeKey
from tao.routing.actions import BLOCKED, HOLD, IN_LINE, MATCH, MAY_WAIT, MIRROR, PREPARE, RELEASE, RESERVED
from tao.routing.operations import Operation
from tao.routing.outcomes import Outcome, failed_with, undecided
from tao.routing.transactions.records import ID_BYTES, Decision, Intent
from tao.storage.writes.stored import RecordKey

_IN_THE_WAY = "a transaction that has yet to end holds a lock that the write needs"
_IS_BLOCKED = undecided(BLOCKED, _IN_THE_WAY)
_IS_IN_LINE = undecided(IN_LINE, _IN_THE_WAY)
_IS_RESERVED = undecided(RESERVED, "it was another transaction's turn")
_TIMED_OUT = failed_with(Unavailable(_IN_THE_WAY))


class OpenRecord:
    def __init__(self, record: Intent | Decision, since: float) -> None:
        self.record = record
        self.since = since  # This is -inf for a record that an earlier leader stored.
        self.operations = record.saved_operations() if isinstance(record, Intent) else []
        self.claims = claims_of(self.operations)


class Locks:
    def __init__(self, held_slots: HeldSlots) -> None:
        self.is_idle = True  # Nothing is locked, and nothing waits.
        self.loads = 0  # Counts loads of the locks. An operation that was checked before the last is refused.
        self.waits = 0
        self.loaded = Signal()
        # The edges whose primaries are being read for a MATCH. True once a MIRROR has outdated that read.
        self.overtaken: dict[EdgeKey, bool] = {}
        # The write queue sets these two.
        self.on_turn: Callable[[Operation], object] = lambda _head: None
        self.on_answer: Callable[[Operation, Outcome], object] = lambda _head, _outcome: None
        self._held_slots = held_slots
        self._records: dict[int, dict[bytes, OpenRecord]] = {}
        self._granted, self._line = ClaimSet(), Line()
        self._queued: dict[Operation, list[Claim]] = {}  # Steps' claims, until their batches end.
        self._holds: dict[RecordKey, tuple[list[Claim], float]] = {}
        self._has_freed = self._is_ticking = False

    def admit(self, head: Operation) -> None:
        """Gives the operation, or the run that it heads, to `on_turn` or to `on_answer`, now or later."""
        run, line = head.members or [head], self._line
        if head.action == RELEASE:
            head.found = all([self._end_hold((each.slot, head.data or b"")) for each in run])
            self.wake()
            self.on_turn(head)
            return
        if line and line.rejoin(head, monotonic()):
            self._has_freed = True  # The step's turn may have come while it was being resent.
            self.wake()
            return
        claims = needs = claims_of(run)
        if head.options.yields and not self.is_idle and self._must_yield(claims):
            self.on_answer(head, _IS_RESERVED)
            return
        if head.options.reserves:
            claims = as_reserved(needs)
            needs = claims + needs  # The caller will read these keys, so it also waits for their locks.
        if not self._granted.conflicts_with(needs) and not (
            line and line.wanted.conflicts_with(needs + places_in_line(run))
        ):
            self._let_in(head, claims)
        elif head.flags & MAY_WAIT:
            places = places_in_line(run)
            line.join(head, claims + places, needs + places, monotonic())
            self.waits += 1
            self._keep_ticking()
        else:  # It must not wait: its request is answered as a whole, and another answer may free the lock.
            self.on_answer(head, _IS_BLOCKED)

    def end(self, head: Operation) -> None:
        """Call this when a step has left the queue, and then call `wake`."""
        claims = self._queued.pop(head, None)
        if claims is None:
            return
        if head.action == HOLD and head.outcome is not None and head.outcome.applied:
            by_slot: dict[int, list[Operation]] = {}
            for each in head.members or ():
                by_slot.setdefault(each.slot, []).append(each)
            for slot, members in by_slot.items():
                self._end_hold(key := (slot, head.data or b""))
                self._holds[key] = _claims_for(head, members), monotonic() + (head.options.ttl_ms or 0) / 1000
                self._granted.add(self._holds[key][0])
            self._keep_ticking()
        self._free(claims)

    def wake(self) -> None:
        """Lets in the waiting operations that are no longer blocked."""
        if self._has_freed and self._line:
            for head in self._line.take_next(self._granted):
                self._let_in(head, _claims_for(head, head.members or [head]))
        self._has_freed = False
        self.is_idle = not self._granted.by_key and not self._line

    def record(self, slot: int, data: bytes | None) -> Intent | Decision | None:
        """The slot's record of a transaction. `data` is a step's, and so starts with the transaction's id."""
        found = self._records.get(slot, {}).get((data or b"")[:ID_BYTES])
        return None if found is None else found.record

    def open_records(self) -> Iterator[tuple[RecordKey, OpenRecord]]:
        for slot, records in self._records.items():
            for id_, each in records.items():
                yield (slot, id_), each

    def store(self, records: Mapping[RecordKey, Intent | Decision | None], since: float) -> None:
        """Updates the records and their locks after a commit. None deletes a record."""
        for (slot, id_), record in records.items():
            of_slot = self._records.setdefault(slot, {})
            if (old := of_slot.pop(id_, None)) is not None:
                self._note_mirrors(old.operations)
                self._free(old.claims)
            if record is not None:
                of_slot[id_] = OpenRecord(record, since)
                self._granted.add(of_slot[id_].claims)
                self.is_idle = False
            if not of_slot:
                del self._records[slot]

    def load(self, first: int, last: int, records: Mapping[RecordKey, Intent | Decision]) -> None:
        """Replaces the records of these slots, which other leaders may have written meanwhile."""
        self.loads += bool(records or self._queued)
        self._drop(lambda slot: first <= slot <= last)
        self.store(records, -inf)
        self.wake()
        self.loaded.notify()

    def drop_slots_not_held(self) -> None:
        self._drop(lambda slot: self._held_slots.owner(slot) is None)
        self.wake()

    def held_back(self, slots: Mapping[int, int]) -> dict[int, int] | None:
        """For each slot whose intents write anything: the last sequence before the oldest of them."""
        held_back: dict[int, int] = {}
        for slot in slots if self._records else ():
            for each in self._records[slot].values() if slot in self._records else ():
                if isinstance(each.record, Intent) and any([is_write for _, _, is_write in each.claims]):
                    held_back[slot] = min(each.record.sequence - 1, held_back.get(slot, each.record.sequence))
        return held_back or None

    def oldest_intent(self) -> float:
        """When the oldest intent was stored, or inf if there is none."""
        return min([each.since for _, each in self.open_records() if each.operations], default=inf)

    def _must_yield(self, claims: list[Claim]) -> bool:
        """Whether the claims meet a reservation, or check something that another transaction has locked.

        In the second case the step would only wait for the lock, and then fail its check.
        """
        reserved, checked = as_reserved(claims), [claim for claim in claims if not claim[2]]
        return self._granted.conflicts_with(reserved + checked) or self._line.wanted.conflicts_with(reserved)

    def _let_in(self, head: Operation, claims: list[Claim]) -> None:
        takes_claims = head.action in (PREPARE, HOLD)
        # A step that yields makes reservations wait while it is queued.
        if takes_claims or head.options.yields:
            claims = claims if takes_claims else as_reserved(claims)
            self._queued[head] = claims
            self._granted.add(claims)
            self.is_idle = False
        for each in head.members or (head,):
            if each.partner_slot >= 0 and each.action != MATCH:  # A blocked inverse is left to the outbox.
                key = list_key(each.inverse_type(self._held_slots.inverses), each.to_id)
                inverse: list[Claim] = [(key, each.id, True)]
                if self._granted.conflicts_with(inverse) or self._line.wanted.conflicts_with(inverse):
                    each.partner_slot = -1
        self._note_mirrors(head.members or [])
        self.on_turn(head)

    def _note_mirrors(self, operations: list[Operation]) -> None:
        for each in operations if self.overtaken else ():
            if each.action == MIRROR and each.edge() in self.overtaken:
                self.overtaken[each.edge()] = True

    def _free(self, claims: list[Claim]) -> None:
        self._granted.remove(claims)
        self._has_freed = True

    def _end_hold(self, key: RecordKey) -> bool:
        hold = self._holds.pop(key, None)
        if hold is not None:
            self._free(hold[0])
        return hold is not None

    def _drop(self, is_gone: Callable[[int], bool]) -> None:
        self.store({key: None for key, _ in self.open_records() if is_gone(key[0])}, 0)
        for key in [key for key in self._holds if is_gone(key[0])]:
            self._end_hold(key)

    def _keep_ticking(self) -> None:
        self.is_idle = False
        if not self._is_ticking:
            self._is_ticking = True
            asyncio.get_running_loop().call_later(TICK_S, self._tick)

    def _tick(self) -> None:
        self._is_ticking, now = False, monotonic()
        for key in [key for key, hold in self._holds.items() if hold[1] <= now]:
            self._end_hold(key)
        places = len(self._line)
        for head in self._line.take_late(now):
            self.on_answer(head, _TIMED_OUT)
        self._has_freed = self._has_freed or len(self._line) < places
        for head in self._line.send_back(now):
            self.on_answer(head, _IS_IN_LINE)
        self.drop_slots_not_held()
        if self._holds or self._line:
            self._keep_ticking()


def _claims_for(head: Operation, members: list[Operation]) -> list[Claim]:
    return as_reserved(claims_of(members)) if head.options.reserves else claims_of(members)
