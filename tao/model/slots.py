"""Slots: the unit by which ids are placed on shards and databases."""

from collections.abc import Iterable

SLOT_COUNT = 16_384

_MULTIPLIER = 0x9E3779B97F4A7C15
_INVERSE = pow(_MULTIPLIER, -1, 1 << 64)
_MASK = (1 << 64) - 1
_SHIFT = 50

SIGNED_MULTIPLIER = _MULTIPLIER - (1 << 64)  # For compiled code, whose products wrap.


def slot_of(id_: int) -> int:
    return ((id_ * _MULTIPLIER) & _MASK) >> _SHIFT


def id_in_slot(slot: int, number: int) -> int:
    """The `number`th id of a slot, for 0 <= number < 2**50. About half of them are negative."""
    unsigned = (((slot << _SHIFT) | number) * _INVERSE) & _MASK
    return unsigned - (1 << 64) if unsigned >> 63 else unsigned


def spans_of(slots: Iterable[int]) -> list[tuple[int, int]]:
    """The fewest (first, last) pairs that cover exactly these slots."""
    spans: list[tuple[int, int]] = []
    for slot in sorted(set(slots)):
        if spans and spans[-1][1] == slot - 1:
            spans[-1] = (spans[-1][0], slot)
        else:
            spans.append((slot, slot))
    return spans
