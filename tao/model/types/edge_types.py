"""Optional facts about an edge type, such as its name and its inverse."""

from enum import StrEnum
from typing import NamedTuple


class InversePhase(StrEnum):
    NONE = "none"
    FILLING = "filling"  # Edges may exist in one direction only. Each is to be kept, and given its inverse.
    MATCHING = "matching"  # The primary direction is the truth.


class TypeRecord(NamedTuple):
    assoc_type: int
    name: str | None = None
    inverse: int | None = None
    is_primary: bool = False  # Of the pair, this one was declared first.
    phase: InversePhase = InversePhase.NONE
    after_target: bool = False  # No edge is older than the object that it points to.
