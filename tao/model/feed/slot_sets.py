"""A set of slots as an integer with one bit for each, and as *bounds*, the form in which it travels.

Bounds give each range's first slot, and then the slot after its last.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import pairwise

from tao.model.slots import SLOT_COUNT

SlotSet = int

_DIGITS_AS_FLAGS = bytes.maketrans(b"01", b"\0\1")


def slots_between(first: int, last: int) -> SlotSet:
    return (1 << last + 1) - (1 << first)


def union_of(spans: Iterable[Sequence[int]]) -> SlotSet:
    """Each span begins with its first slot and its last."""
    slots = 0
    for span in spans:
        slots |= slots_between(span[0], span[1])
    return slots


@lru_cache(maxsize=256)
def from_bounds(bounds: tuple[int, ...]) -> SlotSet:
    """Raises ValueError unless they are rising pairs within the slots."""
    if len(bounds) % 2 or any(low >= high for low, high in pairwise((-1, *bounds, SLOT_COUNT + 1))):
        raise ValueError("these are not the bounds of slots")
    return union_of((first, end - 1) for first, end in zip(bounds[::2], bounds[1::2], strict=True))


@lru_cache(maxsize=256)
def to_bounds(slots: SlotSet) -> tuple[int, ...]:
    bounds, edges = [], slots ^ slots << 1
    while edges:
        bounds.append(edges.bit_length() - 1)
        edges ^= 1 << bounds[-1]
    return tuple(reversed(bounds))


def to_spans(slots: SlotSet) -> list[tuple[int, int]]:
    bounds = to_bounds(slots)
    return [(first, end - 1) for first, end in zip(bounds[::2], bounds[1::2], strict=True)]


@lru_cache(maxsize=64)
def to_flags(slots: SlotSet) -> bytes:
    """One byte for each slot, which is far quicker to test than a bit of a long integer."""
    return f"{slots:0{SLOT_COUNT}b}"[::-1].encode().translate(_DIGITS_AS_FLAGS)
