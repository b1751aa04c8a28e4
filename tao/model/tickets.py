# So that `merge_tickets`, which is public, keeps its signature when compiled.
# cython: binding=True
"""Tickets: proof of a write, which makes a read on any node at least as fresh.

A ticket maps slots to their write sequences. Its bytes are a format number, then (slot, sequence)
pairs. One that would name more than MAX_SLOTS slots asks for a strong read instead.
"""

from collections.abc import Iterable, Mapping
from struct import Struct

from tao.model.errors import InvalidArgument
from tao.model.slots import SLOT_COUNT
from tao.native import memory

MAX_SLOTS = 64

_PAIRS = b"\x01"
_STRONG = b"\x02"
_PAIR = Struct(">Hq")
_PAIR_BYTES = _PAIR.size
_MAX_BYTES = 1 + MAX_SLOTS * _PAIR.size


def encode_ticket(sequences: Mapping[int, int] | None) -> bytes:
    if sequences is None or len(sequences) > MAX_SLOTS:
        return _STRONG
    return _PAIRS + b"".join([_PAIR.pack(*pair) for pair in sorted(sequences.items())])


def read_ticket(buffer: bytearray, at: int, size: int, sequences: dict[int, int]) -> bool:
    """Raises `sequences` to what the ticket names. True if it asks for a strong read instead."""
    if size == 1 and memory.matches(buffer, at, _STRONG):
        return True
    if not 0 < size <= _MAX_BYTES or (size - 1) % _PAIR_BYTES or not memory.matches(buffer, at, _PAIRS):
        raise InvalidArgument("ticket is not one that a write returned")
    pair_at = at + 1
    while pair_at < at + size:
        slot, sequence = memory.load(buffer, pair_at, 2), memory.load(buffer, pair_at + 2, 8)
        if not 0 <= slot < SLOT_COUNT or sequence < 0:
            raise InvalidArgument("ticket is not one that a write returned")
        if sequence > sequences.get(slot, -1):
            sequences[slot] = sequence
        pair_at += _PAIR_BYTES
    return False


def decode_tickets(tickets: Iterable[bytes]) -> dict[int, int] | None:
    """The highest sequence that any of them names for each slot, or None if one asks for a strong read."""
    sequences: dict[int, int] = {}
    strong = [read_ticket(bytearray(ticket), 0, len(ticket), sequences) for ticket in tickets]
    return None if any(strong) else sequences


def merge_tickets(*tickets: bytes) -> bytes:
    """One ticket, of at most 641 bytes, that is as demanding as all of these."""
    return encode_ticket(decode_tickets(tickets))
