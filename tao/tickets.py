"""Tickets: proof of a write, which makes a read on any node at least as fresh.

A ticket maps slots to their write sequences. Its bytes are a format number, then (slot, sequence)
pairs. One that would name more than MAX_SLOTS slots asks for a strong read instead.
"""

from collections.abc import Iterable, Mapping
from struct import Struct

from tao.errors import InvalidArgument
from tao.slots import SLOT_COUNT

MAX_SLOTS = 64

_PAIRS = b"\x01"
_STRONG = b"\x02"
_PAIR = Struct(">Hq")


def encode_ticket(sequences: Mapping[int, int] | None) -> bytes:
    if sequences is None or len(sequences) > MAX_SLOTS:
        return _STRONG
    return _PAIRS + b"".join(_PAIR.pack(*pair) for pair in sorted(sequences.items()))


def decode_tickets(tickets: Iterable[bytes]) -> dict[int, int] | None:
    """The highest sequence that any of them names for each slot, or None if one asks for a strong read."""
    sequences: dict[int, int] = {}
    strong = False
    for ticket in tickets:
        if ticket == _STRONG:
            strong = True
            continue
        pairs, remainder = divmod(len(ticket) - 1, _PAIR.size)
        if not ticket.startswith(_PAIRS) or remainder or pairs > MAX_SLOTS:
            raise InvalidArgument("ticket is not one that a write returned")
        for slot, sequence in _PAIR.iter_unpack(ticket[1:]):
            if slot >= SLOT_COUNT or sequence < 0:
                raise InvalidArgument("ticket is not one that a write returned")
            sequences[slot] = max(sequence, sequences.get(slot, 0))
    return None if strong else sequences


def merge_tickets(*tickets: bytes) -> bytes:
    """One ticket, of at most 641 bytes, that is as demanding as all of these."""
    return encode_ticket(decode_tickets(tickets))
