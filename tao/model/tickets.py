# So that `merge_tickets`, which is public, keeps its signature when compiled.
# cython: binding=True
"""Tickets: proof of a write, which makes a read on any node at least as fresh.

A ticket's first byte is its kind.

- An *exact* ticket has (slot, sequence) pairs, for up to MAX_SLOTS slots.
- A *wide* ticket has a name, a bit for each group of four slots, and a few pairs. It stands for all writes to
  those groups that were acknowledged before the name was made. So once a node has checked a slot, after first
  seeing the name, the node need never check that slot for that ticket again.
- A *strong* ticket asks for a strong read. Older clients must be given it in place of a wide ticket.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Self

from tao.messages.public import WideTicket
from tao.model.errors import InvalidArgument
from tao.model.slots import SLOT_COUNT
from tao.native import memory

MAX_SLOTS = 64
EXACT, STRONG, WIDE = 1, 2, 3
STRONG_TICKET = bytes([STRONG])
NAME_BYTES = 16
SLOTS_PER_GROUP = 4
GROUPS = SLOT_COUNT // SLOTS_PER_GROUP
GROUPS_BYTES = GROUPS // 8

_PAIR_BYTES = 10  # A slot in two bytes, and a sequence in eight, both big-endian.
_MAX_BYTES = 1 + MAX_SLOTS * _PAIR_BYTES
_WIDE_BYTES = 1 + NAME_BYTES + GROUPS_BYTES
# A wide ticket keeps some pairs, so that merging in a new write seldom renames it. A new name costs new
# checks.
_MAX_PAIRS_IN_WIDE = (_MAX_BYTES - _WIDE_BYTES) // _PAIR_BYTES


@dataclass(slots=True)
class Demands:
    """What some tickets ask for, taken together."""

    sequences: dict[int, int] = field(default_factory=dict)
    names: set[bytes] = field(default_factory=set)
    groups: int = 0  # Bit n is for the slots of group n.
    is_strong: bool = False

    @classmethod
    def of(cls, tickets: Iterable[bytes]) -> Self:
        demands = cls()
        for ticket in tickets:
            kind = read_ticket(bytearray(ticket), 0, len(ticket), demands.sequences)
            demands.is_strong |= kind == STRONG
            if kind == WIDE:
                demands.names.add(bytes(ticket[1 : 1 + NAME_BYTES]))
                demands.groups |= int.from_bytes(ticket[1 + NAME_BYTES : _WIDE_BYTES], "little")
        return demands

    def ticket(self) -> bytes:
        if self.is_strong:
            return STRONG_TICKET
        pairs, names, groups = _pack_pairs(self.sequences), self.names, self.groups
        if not names and len(self.sequences) <= MAX_SLOTS:
            return bytes([EXACT]) + pairs
        if len(self.sequences) > _MAX_PAIRS_IN_WIDE:
            pairs, names, groups = b"", names | {_digest(pairs)}, groups | groups_of(self.sequences)
        return bytes([WIDE]) + joint_name(names) + groups.to_bytes(GROUPS_BYTES, "little") + pairs


def groups_of(slots: Iterable[int]) -> int:
    bits = bytearray(GROUPS_BYTES)
    for slot in slots:
        group = slot // SLOTS_PER_GROUP
        bits[group // 8] |= 1 << group % 8
    return int.from_bytes(bits, "little")


def joint_name(names: set[bytes]) -> bytes:
    """One name for all of these. It cannot be known before they all exist, so it covers all their writes."""
    return min(names) if len(names) == 1 else _digest(b"".join(sorted(names)))


def encode_ticket(sequences: Mapping[int, int]) -> bytes:
    """For a reply's `ticket`, which older clients must be able to read."""
    return STRONG_TICKET if len(sequences) > MAX_SLOTS else b"\x01" + _pack_pairs(sequences)


def wide_ticket(sequences: dict[int, int]) -> WideTicket | None:
    """What a reply has beside a strong `ticket`."""
    if len(sequences) <= MAX_SLOTS:
        return None
    return WideTicket(Demands(sequences).ticket(), exact_tickets(sequences))


def exact_tickets(sequences: Mapping[int, int]) -> list[bytes]:
    pairs, size = _pack_pairs(sequences), _MAX_BYTES - 1
    return [b"\x01" + pairs[at : at + size] for at in range(0, len(pairs), size)]


def read_ticket(buffer: bytearray, at: int, size: int, sequences: dict[int, int]) -> int:
    """Raises `sequences` to the ticket's pairs, and returns its kind."""
    kind = memory.byte(buffer, at) if 0 < size <= _MAX_BYTES else 0
    if kind == STRONG and size == 1:
        return kind
    pair_at = at + (_WIDE_BYTES if kind == WIDE else 1)
    if kind not in (EXACT, WIDE) or pair_at > at + size or (at + size - pair_at) % _PAIR_BYTES:
        raise foreign_ticket()
    while pair_at < at + size:
        slot, sequence = memory.load(buffer, pair_at, 2), memory.load(buffer, pair_at + 2, 8)
        if not 0 <= slot < SLOT_COUNT or sequence < 0:
            raise foreign_ticket()
        if sequence > sequences.get(slot, -1):
            sequences[slot] = sequence
        pair_at += _PAIR_BYTES
    return kind


def foreign_ticket() -> InvalidArgument:
    return InvalidArgument("ticket is not one that a write returned")


def merge_tickets(*tickets: bytes) -> bytes:
    """One ticket, of at most 641 bytes, that is as demanding as all of these."""
    return Demands.of(tickets).ticket()


def _pack_pairs(sequences: Mapping[int, int]) -> bytes:
    pairs, at = bytearray(_PAIR_BYTES * len(sequences)), 0
    for slot in sorted(sequences):
        memory.store(pairs, at, 2, slot)
        memory.store(pairs, at + 2, 8, sequences[slot])
        at += _PAIR_BYTES
    return bytes(pairs)


def _digest(data: bytes) -> bytes:
    return blake2b(data, digest_size=NAME_BYTES).digest()
