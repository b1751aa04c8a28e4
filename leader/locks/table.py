"""The locks that one leader keeps in one database. No I/O happens here.

They are checked when an operation enters the write queue. A slot's operations keep their order from there on,
so a PREPARE has its locks from that moment. Its intents then hold them, through any change of leader.

An operation gets all of its locks at once, and passes no earlier one that waits for any of them. So none
starves, and a transaction never waits at a leader where it already has locks.
"""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from math import inf
from time import monotonic

from leader.fencing.held_slots import HeldSlots
from leader.locks.claims import Claim, ClaimSet, claims_of, places_in_line
from tao.concurrency.background import TICK_S, Signal
from tao.model.keys import list_key
from tao.model.types.inverses import EdgeKey
from tao.routing.actions import HOLD, MATCH, MIRROR, PREPARE, RELEASE
from tao.routing.operations import Operation
from tao.routing.transactions.records import ID_BYTES, Decision, Intent
from tao.storage.writes.stored import RecordKey


class OpenRecord:
    def __init__(self, record: Intent | Decision, since: float) -> None:
        self.record = record
        self.since = since  # It is -inf for one that an earlier leader stored.
        self.operations = record.saved_operations() if isinstance(record, Intent) else []
        self.claims = claims_of(self.operations)


class Locks:
    def __init__(self, held_slots: HeldSlots) -> None:
        self.is_idle = True  # Nothing is locked, and nothing waits.
        self.loads = 0  # An operation that passed the locks before they were last loaded must be refused.
        self.waits = 0
        self.loaded = Signal()
        # The edges whose primaries are being read for a MATCH. True once a MIRROR has outdated that read.
        self.overtaken: dict[EdgeKey, bool] = {}
        # The write queue sets these two.
        self.on_turn: Callable[[Operation], object] = lambda _head: None
        self.on_timeout: Callable[[Operation], object] = lambda _head: None
        self._held_slots = held_slots
        self._records: dict[int, dict[bytes, OpenRecord]] = {}
        self._granted, self._wanted = ClaimSet(), ClaimSet()
        self._queued: dict[Operation, list[Claim]] = {}  # Each PREPARE and HOLD, until its batch ends.
        self._holds: dict[RecordKey, tuple[list[Claim], float]] = {}
        self._waiting: dict[Operation, list[Claim]] = {}
        self._has_freed = self._is_ticking = False

    def admit(self, head: Operation) -> bool:
        """Whether the operation, or the run that it heads, may enter the queue now."""
        run = head.members or [head]
        if head.action == RELEASE:
            head.found = all([self._end_hold((each.slot, head.data or b"")) for each in run])
            self.wake()
            return True
        claims = claims_of(run)
        if self._granted.conflicts_with(claims) or (
            self._waiting and self._wanted.conflicts_with(claims + places_in_line(run))
        ):
            return False
        self._let_in(head, claims)
        return True

    def wait(self, head: Operation) -> None:
        """It is given to `on_turn` or to `on_timeout` later."""
        run = head.members or [head]
        self._waiting[head] = claims = claims_of(run) + places_in_line(run)
        self._wanted.add(claims)
        self.waits += 1
        self._keep_ticking()

    def end(self, head: Operation) -> None:
        """Call it when a PREPARE or a HOLD has left the queue, and `wake` after that."""
        claims = self._queued.pop(head, None)
        if claims is None:
            return
        if head.action == HOLD and head.outcome is not None and head.outcome.applied:
            by_slot: dict[int, list[Operation]] = {}
            for each in head.members or ():
                by_slot.setdefault(each.slot, []).append(each)
            for slot, members in by_slot.items():
                self._end_hold(key := (slot, head.data or b""))
                self._holds[key] = claims_of(members), monotonic() + (head.options.ttl_ms or 0) / 1000
                self._granted.add(self._holds[key][0])
            self._keep_ticking()
        self._free(claims)

    def wake(self) -> None:
        """Lets in the waiting operations that nothing is in the way of any more."""
        if self._has_freed and self._waiting:
            waiting, self._waiting, self._wanted = self._waiting, {}, ClaimSet()
            for head, claims in waiting.items():
                if self._wanted.conflicts_with(claims) or self._granted.conflicts_with(claims):
                    self._waiting[head] = claims
                    self._wanted.add(claims)
                else:
                    self._let_in(head, claims_of(head.members or [head]))
                    self.on_turn(head)
        self._has_freed = False
        self.is_idle = not self._granted.by_key and not self._waiting

    def record(self, slot: int, data: bytes | None) -> Intent | Decision | None:
        """`data` is that of a step."""
        found = self._records.get(slot, {}).get((data or b"")[:ID_BYTES])
        return None if found is None else found.record

    def open_records(self) -> Iterator[tuple[RecordKey, OpenRecord]]:
        for slot, records in self._records.items():
            for id_, each in records.items():
                yield (slot, id_), each

    def store(self, records: Mapping[RecordKey, Intent | Decision | None], since: float) -> None:
        """Follows what has been committed."""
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
        """Replaces what is known of these slots, which others may have written meanwhile."""
        self.loads += bool(records or self._queued)
        self._drop(lambda slot: first <= slot <= last)
        self.store(records, -inf)
        self.wake()
        self.loaded.notify()

    def drop_slots_not_held(self) -> None:
        self._drop(lambda slot: self._held_slots.owner(slot) is None)
        self.wake()

    def held_back(self, slots: Mapping[int, int]) -> dict[int, int] | None:
        """For those of the slots that have intents to write, the last sequence before the oldest."""
        held_back: dict[int, int] = {}
        for slot in slots if self._records else ():
            for each in self._records[slot].values() if slot in self._records else ():
                if isinstance(each.record, Intent) and any([is_write for _, _, is_write in each.claims]):
                    held_back[slot] = min(each.record.sequence - 1, held_back.get(slot, each.record.sequence))
        return held_back or None

    def oldest_intent(self) -> float:
        """When it was stored, or else inf."""
        return min([each.since for _, each in self.open_records() if each.operations], default=inf)

    def _let_in(self, head: Operation, claims: list[Claim]) -> None:
        if head.action in (PREPARE, HOLD):
            self._queued[head] = claims
            self._granted.add(claims)
            self.is_idle = False
        for each in head.members or (head,):
            if each.partner_slot >= 0 and each.action != MATCH:  # Its inverse can go by the outbox instead.
                key = list_key(each.inverse_type(self._held_slots.inverses), each.to_id)
                inverse: list[Claim] = [(key, each.id, True)]
                if self._granted.conflicts_with(inverse) or self._wanted.conflicts_with(inverse):
                    each.partner_slot = -1
        self._note_mirrors(head.members or [])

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
        for head in [head for head in self._waiting if head.deadline <= now]:
            self._wanted.remove(self._waiting.pop(head))
            self._has_freed = True
            self.on_timeout(head)
        self.drop_slots_not_held()
        if self._holds or self._waiting:
            self._keep_ticking()
