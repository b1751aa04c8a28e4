"""Telling from the parts of a read whether it sees each transaction whole.

A part's *evidence* is empty if its node cannot tell. Otherwise the evidence has the length of its first list,
in two bytes, and then two lists of pairs. A pair is a slot in two bytes and a sequence in eight. All numbers
are big-endian.

1. What the part *needs*: its answers may show a transaction that has this sequence in that slot of the whole
   read.
2. What the part has *settled*: its answers about this slot show every transaction up to that sequence.
"""

from collections.abc import Iterable, Sequence
from struct import Struct

# A node whose cache may be older than this gives no evidence. This outlasts the failover of a frozen leader.
MAX_LAG_S = 6.0
# The parts of a read must all be answered within this time.
MAX_READ_S = 2.0
# Nodes remember a transaction for this long. So if one node has forgotten a transaction, every other node
# that gives evidence has applied it.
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
