"""Telling from the parts of a read whether it sees each transaction whole.

A part's *evidence* is empty if its node cannot tell. Otherwise it has two lists of pairs, each pair a slot in
two bytes and a sequence in eight, after two bytes that count the first list. All numbers are big-endian.

1. What it *needs*: its answers may show a transaction that has this sequence in that slot of the whole read.
2. What it has *settled*: its answers about this slot show every transaction up to that sequence.
"""

from collections.abc import Iterable, Sequence
from struct import Struct

# A node whose cache may be older than this cannot tell. It outlasts the failover of a frozen leader.
MAX_LAG_S = 6.0
# The parts of a read must all be answered within this time.
MAX_READ_S = 2.0
# So a transaction that one node has forgotten is one that every other has applied.
REMEMBERED_S = MAX_LAG_S + MAX_READ_S

_PAIR = Struct(">Hq")
_NO_NEEDS = b"\0\0"


def pack_slots(slots: Iterable[int]) -> bytes:
    return b"".join([slot.to_bytes(2) for slot in dict.fromkeys(slots)])


def is_atomic(parts: Sequence[bytes | None]) -> bool:
    if all([part is not None and part[:2] == _NO_NEEDS for part in parts]):
        return True
    needs: list[tuple[int, int]] = []
    settled: dict[int, int] = {}
    for part in parts:
        if not part:
            return False
        pairs, count = list(_PAIR.iter_unpack(part[2:])), int.from_bytes(part[:2])
        needs += pairs[:count]
        for slot, sequence in pairs[count:]:
            settled[slot] = min(sequence, settled.get(slot, sequence))
    return all([settled.get(slot, -1) >= sequence for slot, sequence in needs])
