"""Cursors: a sort key, as opaque bytes. The first byte says which kind, so none can pass for another."""

from collections.abc import Sequence
from enum import IntEnum
from struct import pack, unpack

from tao.model.errors import InvalidArgument


class CursorKind(IntEnum):
    NEWEST_FIRST = 1
    OLDEST_FIRST = 2
    BY_RANK = 3
    INTERSECTION = 4
    EDGE_SCAN = 5
    OBJECT_SCAN = 6
    COMBINATION = 7
    TYPES = 8
    CHANGES = 12
    ONE_CHANGE = 13
    WALK = 16


INTERSECTION_CURSOR = int(CursorKind.INTERSECTION)
COMBINATION_CURSOR = int(CursorKind.COMBINATION)
WALK_CURSOR = int(CursorKind.WALK)


def encode_cursor(kind: CursorKind, parts: Sequence[int]) -> bytes:
    return pack(f">B{len(parts)}q", kind, *parts)


def decode_cursor(kind: CursorKind, cursor: bytes, *lengths: int) -> list[int]:
    for length in lengths:
        if len(cursor) == 1 + 8 * length and cursor[0] == kind:
            return list(unpack(f">x{length}q", cursor))
    raise foreign_cursor()


def foreign_cursor() -> InvalidArgument:
    return InvalidArgument("cursor is not one that this kind of query returned")
