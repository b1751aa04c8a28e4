"""The change feed's cursors. A node keeps nothing for a reader, so a cursor has all of the reader's state.

A cursor is a *start*, perhaps followed by an *end*. All changes of one page share a start, which describes
the page. Each change has a short end, which is the same for every reader and so is made only once.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from struct import Struct, error
from typing import Annotated, NamedTuple
from zlib import crc32

import msgspec

from follower.questions.cursors import CursorKind
from tao.messages.peer import FeedWitness
from tao.model.errors import InvalidArgument
from tao.model.feed.slot_sets import SlotSet, from_bounds, to_bounds
from tao.model.slots import SLOT_COUNT

_HEADER = Struct(">BHI")  # The kind, and the body's length and checksum.
_CHANGE_END = Struct(">HqH")  # A change's slot, and the `number` and `done` of the place after it.
_MAX_PLACES = 1024

_Number = Annotated[int, msgspec.Meta(ge=0, le=2**62)]
_Step = Annotated[int, msgspec.Meta(ge=-(2**61), le=2**61)]
_I64 = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
# A place's slot bounds, stream, `number` and `done`; the witness's number and offset; and the place's
# `number` and `done` at the page's end. The witness's number and the end's `number` are stored as differences
# from the place's `number`, because those are small.
_PackedPlace = tuple[tuple[int, ...], _I64, _Number, _Number, _Step, _Number, _Step, _Number]
_Slot = Annotated[int, msgspec.Meta(ge=0, lt=SLOT_COUNT)]
_Body = tuple[
    _Number,
    list[tuple[_Slot, _I64, _Number, _Number]],
    tuple[int, int, list[_I64]] | None,
    list[_PackedPlace],
]
_unpack = msgspec.msgpack.Decoder(_Body).decode


class Place(NamedTuple):
    """How far a reader has got in some slots."""

    slots: SlotSet
    stream: int
    number: int  # It has passed the stream's entries up to this number,
    done: int  # and this many changes of the entry that has the next number.
    witness: FeedWitness


class ScanPlace(NamedTuple):
    """How far a reader has got through the existing rows."""

    types_hash: int
    space: int
    key: list[int]  # A slot to start at, or the sort key of a row to start after.


@dataclass(frozen=True, slots=True)
class Cursor:
    version: int  # The version of the layout in which the watch began.
    places: Sequence[Place]
    snapshot: ScanPlace | None = None
    # A snapshot's rows may show commits in a stream that no place has reached. Until the reader has caught
    # up, each item records one such stream: a slot, the stream, and a witness's number and offset.
    seen_ahead: Sequence[tuple[int, int, int, int]] = ()


def change_end(slot: int, number: int, done: int) -> bytes:
    return _with_checksum(_CHANGE_END.pack(slot, number, done))


def scan_end(key: Sequence[int]) -> bytes:
    return _with_checksum(msgspec.msgpack.encode(key))


def encode(cursor: Cursor, cluster_id: str, page_ends: Sequence[Place] | None = None) -> bytes:
    """For a page's start, `page_ends` has each place as it is after its last change in the page."""
    places = [
        (
            *(to_bounds(place.slots), place.stream, place.number, place.done),
            *(end.witness.number - place.number, end.witness.offset, end.number - place.number, end.done),
        )
        for place, end in zip(cursor.places, page_ends or cursor.places, strict=True)
    ]
    body = msgspec.msgpack.encode((cursor.version, cursor.seen_ahead, cursor.snapshot, places))
    kind = CursorKind.CHANGES if page_ends is None else CursorKind.ONE_CHANGE
    return _HEADER.pack(kind, len(body), crc32(body, crc32(cluster_id.encode()))) + body


def decode(encoded: bytes, cluster_id: str) -> Cursor:
    try:
        kind, size, checksum = _HEADER.unpack_from(encoded)
        body, end = encoded[_HEADER.size :][:size], encoded[_HEADER.size + size :]
        is_whole = kind == CursorKind.ONE_CHANGE and end[:-2] and _with_checksum(end[:-2]) == end
        is_whole = is_whole or (kind == CursorKind.CHANGES and not end)
        if not is_whole or len(body) != size or checksum != crc32(body, crc32(cluster_id.encode())):
            raise ValueError
        end = end[:-2]
        version, seen_ahead, scanned, packed = _unpack(body)
        snapshot = scanned and ScanPlace(*scanned)
        if snapshot and end:
            snapshot, end = snapshot._replace(key=msgspec.msgpack.decode(end, type=list[_I64])), b""
        if snapshot and not (snapshot.key and 0 <= snapshot.key[0] <= SLOT_COUNT):
            raise ValueError
        return Cursor(version, _places(packed, end), snapshot, seen_ahead)
    except (error, ValueError, msgspec.DecodeError):
        raise InvalidArgument("the cursor is not one that this cluster's change feed gave") from None


def within(cursor: Cursor, share: SlotSet) -> Cursor:
    """Narrows a cursor to some of its slots, which is how one reader is split into several."""
    covered = sum(place.slots for place in cursor.places)
    if covered == share:
        return cursor
    if covered & share != share:
        raise InvalidArgument("the cursor is of another part of the change feed")
    return replace(
        cursor,
        places=[each._replace(slots=each.slots & share) for each in cursor.places if each.slots & share],
    )


def merged(places: Iterable[Place]) -> list[Place]:
    """Joins the places that differ only in their slots, and keeps their order."""
    joined: dict[tuple[int, int, int], Place] = {}
    for place in places:
        if (other := joined.get(key := (place.stream, place.number, place.done))) is not None:
            place = place._replace(
                slots=place.slots | other.slots, witness=later(place.witness, other.witness)
            )
        joined[key] = place
    return list(joined.values())


def later(one: FeedWitness, other: FeedWitness) -> FeedWitness:
    return one if one.number >= other.number else other


def _with_checksum(end: bytes) -> bytes:
    return end + (crc32(end) & 0xFFFF).to_bytes(2)


def _places(packed: list[_PackedPlace], end: bytes) -> list[Place]:
    """Unpacks the places. With an `end`, they are as they were just after that change.

    Places before the change's own place are as the page left them. Later places are as the page found them.
    """
    slot, *after_change = _CHANGE_END.unpack(end) if end else (None,)
    places, covered = [], 0
    for bounds, stream, number, done, seen_step, offset, end_step, end_done in packed[:_MAX_PLACES]:
        slots, witness = from_bounds(bounds), FeedWitness(number + seen_step, offset)
        if slot is not None and slots >> slot & 1:
            slot, (number, done) = None, after_change
        elif slot is not None:
            number, done = number + end_step, end_done
        if not slots or slots & covered or stream <= 0 or min(number, witness.number) < 0:
            raise ValueError
        covered |= slots
        places.append(Place(slots, stream, number, done, witness))
    if slot is not None or len(packed) > _MAX_PLACES:
        raise ValueError
    return places
