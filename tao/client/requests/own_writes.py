"""Read-your-writes: what a read must demand of a node in order to see this client's writes.

The node that acknowledged a write needs no ticket. Any other node is given the write's ticket, until that
node has answered a read of the slot, long after the write, without being degraded. So a failover does not
slow every later read for good.
"""

from collections.abc import Iterable
from math import inf
from os import urandom
from struct import Struct
from threading import RLock
from time import monotonic
from typing import Any

from tao.client.requests.routing import KnownNode
from tao.messages.public import Freshness
from tao.model.slots import SLOT_COUNT
from tao.model.tickets import (
    GROUPS,
    NAME_BYTES,
    SLOTS_PER_GROUP,
    STRONG,
    Demands,
    exact_tickets,
    groups_of,
    joint_name,
    read_ticket,
)

# Far more than a node can lag behind its leader without knowing that it is degraded.
SETTLE_S = 30.0
ANY_SLOT = range(0, SLOT_COUNT, SLOTS_PER_GROUP)

_MAX_ADOPTED = 256
_PAIR = Struct(">Hq")  # A slot and a sequence.


class _Mark:
    """What is known of one slot's writes. Readers take no lock, so a mark is replaced and never changed."""

    def __init__(
        self, sequence: int, at: float, node: KnownNode | None, foreign_sequence: int, foreign_at: float
    ) -> None:
        # The highest sequence of all the writes; when the latest write was acknowledged; and by which node.
        self.sequence = sequence
        self.at = at
        self.node = node
        # The sequence and time for writes that other nodes acknowledged. A node that took a later write may
        # not have seen those yet.
        self.foreign_sequence = foreign_sequence
        self.foreign_at = foreign_at


class OwnWrites:
    def __init__(self) -> None:
        self.marks: dict[int, _Mark] = {}
        # For writes whose sequences are not known, by group of slots: a wide ticket's name, when that ticket
        # came, and the node that acknowledged all of the writes, if one node did.
        self._wide: dict[int, tuple[bytes, float, KnownNode | None]] = {}
        self._adopted: set[tuple[bytes, int]] = set()
        # A signal handler may use the client while the code that it interrupted holds the lock.
        self._lock = RLock()

    def after_fork(self) -> None:
        self._lock = RLock()

    def record(self, reply: Any, node: KnownNode, touched: Iterable[int]) -> None:
        """Takes a reply with `ticket` and `wide`.

        `touched`, the slots that the write may have changed, is read only if the reply does not say.
        """
        sequences: dict[int, int] = {}
        if reply.wide is not None:
            sequences = Demands.of(reply.wide.exact_tickets).sequences
        elif read_ticket(bytearray(reply.ticket), 0, len(reply.ticket), sequences) == STRONG:
            self.record_unknown(touched, node if node.distinct else None)
        self._mark(sequences, node if node.distinct else None)

    def record_unknown(self, slots: Iterable[int], node: KnownNode | None = None) -> None:
        """Records writes that have ended, with unknown sequences, and that may have changed these slots."""
        self._widen(urandom(NAME_BYTES), {slot // SLOTS_PER_GROUP for slot in slots}, node)

    def adopt(self, ticket: bytes) -> None:
        demands = Demands.of([ticket])
        if demands.is_strong:
            self.record_unknown(ANY_SLOT)
        for name in demands.names:
            # Adopting a name again would make a new joint name, which would cost each node new checks.
            if (name, demands.groups) not in self._adopted:
                self._widen(name, [group for group in range(GROUPS) if demands.groups >> group & 1], None)
                if len(self._adopted) >= _MAX_ADOPTED:
                    self._adopted.clear()
                self._adopted.add((name, demands.groups))
        self._mark(demands.sequences, None)

    def ticket(self, slots: list[int] | None) -> bytes:
        with self._lock:
            wanted = self.marks if slots is None else slots
            sequences = {slot: self.marks[slot].sequence for slot in wanted if slot in self.marks}
            groups = set(self._wide) if slots is None else {slot // SLOTS_PER_GROUP for slot in slots}
            names = {group: self._wide[group][0] for group in groups if group in self._wide}
        covered = groups_of([group * SLOTS_PER_GROUP for group in names])
        return Demands(sequences, set(names.values()), covered).ticket()

    def concerns(self, slots: Iterable[int]) -> bool:
        """Most reads are of slots that the client has not written to, and need not call `demand`."""
        for slot in slots:
            if slot in self.marks or (self._wide and slot // SLOTS_PER_GROUP in self._wide):
                return True
        return False

    def has_any(self) -> bool:
        return bool(self.marks or self._wide)

    def slots_behind(self, node: KnownNode, sequences: bytes) -> set[int]:
        """The slots in which a walk may have missed this client's writes, from its result's `sequences`."""
        doubtful = set()
        for slot, sequence in _PAIR.iter_unpack(sequences):
            mark = self.marks.get(slot)
            if (mark is not None and mark.sequence > sequence) or (
                self._wide and slot // SLOTS_PER_GROUP in self._wide
            ):
                doubtful.add(slot)
        return {slot for slot in doubtful if self.demand(node, (slot,)) is not None}

    def note_current(self, node: KnownNode, slots: Iterable[int], at: float) -> None:
        for slot in slots:
            if slot in self.marks or (self._wide and slot // SLOTS_PER_GROUP in self._wide):
                node.current_at[slot] = at

    def demand(self, node: KnownNode, slots: Iterable[int]) -> Freshness | None:
        needed: dict[int, int] = {}
        by_name: dict[bytes, list[int]] = {}
        for slot in slots:
            settled = node.current_at.get(slot, -inf) - SETTLE_S
            wide = self._wide.get(slot // SLOTS_PER_GROUP)
            if wide is not None and wide[1] > settled and wide[2] is not node:
                by_name.setdefault(wide[0], []).append(slot)
            mark = self.marks.get(slot)
            if mark is None:
                continue
            if mark.node is not node:
                if mark.at > settled:
                    needed[slot] = mark.sequence
            elif mark.foreign_at > settled:
                needed[slot] = mark.foreign_sequence
        tickets = exact_tickets(needed) if needed else []
        for name, covered in by_name.items():
            tickets.append(Demands({}, {name}, groups_of(covered)).ticket())
        return Freshness(tickets=tickets) if tickets else None

    def _widen(self, name: bytes, groups: Iterable[int], node: KnownNode | None) -> None:
        with self._lock:
            now, joint = monotonic(), {name: name}
            for group in groups:
                earlier, _, its_node = self._wide.get(group, (name, now, node))
                if earlier not in joint:
                    joint[earlier] = joint_name({earlier, name})
                self._wide[group] = joint[earlier], now, node if its_node is node else None

    def _mark(self, sequences: dict[int, int], node: KnownNode | None) -> None:
        with self._lock:
            now = monotonic()
            for slot, sequence in sequences.items():
                old = self.marks.get(slot)
                if old is None:
                    self.marks[slot] = _Mark(sequence, now, node, 0, -inf)
                elif old.node is node:
                    highest = max(sequence, old.sequence)
                    self.marks[slot] = _Mark(highest, now, node, old.foreign_sequence, old.foreign_at)
                else:
                    self.marks[slot] = _Mark(max(sequence, old.sequence), now, node, old.sequence, old.at)
