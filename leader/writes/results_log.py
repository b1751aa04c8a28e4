"""The outcomes of recent operations, so that a resent operation is answered and not applied twice.

Each transaction adds a *record* to the database's log: the call id, index and outcome of each operation that
it decided. A leader keeps its own records in memory, and loads other leaders' records before it serves a
slot. By then the leader has raised the slot's fence, so no earlier leader can add a record.
"""

import secrets
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import count
from time import monotonic
from typing import Any

import msgspec

from tao.model.limits import MIB
from tao.model.resending import RESULT_KEPT_S
from tao.routing.outcomes import Outcome, pack

Entry = tuple[bytes, int, Outcome]

# Beyond this, pops and increments are refused, since their results can be large. Any other write's result
# takes a few dozen bytes.
MAX_BYTES = 256 * MIB

# A large dict holds the event loop while it grows, so the ids are spread over several.
_TABLES = 16
_FORGOTTEN_AT_ONCE = 64
_MAX_OPENED = 32
_NO_CALL = b""

_unpack = msgspec.msgpack.Decoder(list[Entry]).decode


class RecentResults:
    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        """Starts a new term of the log and forgets all results, as when the database has lost writes."""
        self.term = secrets.randbits(63)
        self.numbers = count(1)
        self.loaded: set[tuple[int, int]] = set()  # The keys of other terms' rows.
        self.transacted: set[int] = set()  # The slots that transactions wrote, according to those rows.
        # Records by call id. Most calls have one operation, and then the value is just its record. Otherwise
        # the value lists the call's records, oldest first, each with the lowest and the highest index of the
        # call's operations in that record.
        self._tables: list[dict[bytes, Any]] = [{} for _ in range(_TABLES)]
        # Each record's expiry, call ids and size.
        self._ages: deque[tuple[float, list[bytes], int]] = deque()
        self._bytes = 0
        # Unpacked records, the newest last. A resent batch looks up the same few records many times.
        self._opened: dict[bytes, dict[tuple[bytes, int], Outcome]] = {}

    def is_full(self) -> bool:
        return self._bytes > MAX_BYTES

    def find(self, call_id: bytes, index: int) -> Outcome | None:
        found = self._tables[call_id[-1] % _TABLES].get(call_id)
        if found is None:
            return None
        for record, lowest, highest in [(found, 0, 0)] if type(found) is bytes else found:
            if (
                lowest <= index <= highest
                and (outcome := self._open(record).get((call_id, index))) is not None
            ):
                return msgspec.structs.replace(outcome, is_repeat=True)
        return None

    def add(self, record: bytes, entries: list[Entry]) -> None:
        call_ids, now = _index(self._tables, record, entries), monotonic()
        self._ages.append((now + RESULT_KEPT_S, call_ids, len(record)))
        self._bytes += len(record)
        if self._ages[0][0] < now:
            self.forget_old(now)

    def _open(self, record: bytes) -> dict[tuple[bytes, int], Outcome]:
        if record not in self._opened:
            if len(self._opened) == _MAX_OPENED:
                del self._opened[next(iter(self._opened))]
            self._opened[record] = {(id_, at): outcome for id_, at, outcome in _unpack(record)}
        return self._opened[record]

    def load(self, rows: Iterable[Sequence[Any]]) -> None:
        """Takes whole rows of the log."""
        for term, number, *_, data in rows:
            self.loaded.add((term, number))
            entries = _unpack(data)
            if entries and entries[-1][0] == _NO_CALL:
                self.transacted.update(msgspec.msgpack.decode(entries.pop()[2].data or b""))
            self.add(bytes(data), entries)

    def forget_old(self, now: float) -> bool:
        """Forgets a few records that no attempt can still need. True if there are more."""
        for _ in range(_FORGOTTEN_AT_ONCE):
            if not self._ages or self._ages[0][0] >= now:
                return False
            _, call_ids, size = self._ages.popleft()
            self._bytes -= size
            _forget(self._tables, call_ids)
        return True


def entry_for_slots(slots: set[int]) -> Entry:
    """A record's last entry. It tells the next leader which slots transactions wrote, for atomic reads."""
    return _NO_CALL, 0, Outcome(True, 0, 0, 0, data=pack(sorted(slots)))


def _index(tables: list[dict[bytes, Any]], record: bytes, entries: list[Entry]) -> list[bytes]:
    """Adds the record under each of its call ids, and returns those ids."""
    call_ids = []
    for call_id, index, _ in entries:
        table = tables[call_id[-1] % _TABLES]
        records = table.get(call_id)
        if records is None and not index:
            table[call_id] = record
            call_ids.append(call_id)
            continue
        if type(records) is not list:
            records = table[call_id] = [] if records is None else [(records, 0, 0)]
        if records and records[-1][0] is record:
            records[-1] = record, min(records[-1][1], index), max(records[-1][2], index)
        else:
            records.append((record, index, index))
            call_ids.append(call_id)
    return call_ids


def _forget(tables: list[dict[bytes, Any]], call_ids: list[bytes]) -> None:
    """Removes the oldest record of each call id."""
    for call_id in call_ids:
        table = tables[call_id[-1] % _TABLES]
        records = table.pop(call_id)
        if type(records) is list and len(records) > 1:
            table[call_id] = records[1:]
