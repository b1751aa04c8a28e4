"""Which types the change feed keeps, and for how long.

An edge type and an object type may have the same number, so the feed names each by a *space*.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

MIN_KEEP_MS = 1000
MAX_KEEP_MS = 365 * 86_400_000
OBJECT_SPACES = 2**32  # The space of object type 0. An edge type is its own space.


def is_of_objects(space: int) -> bool:
    return space >= 2**31


def type_of_space(space: int) -> int:
    return space - OBJECT_SPACES if is_of_objects(space) else space


def describe_space(space: int) -> str:
    return f"{'object ' if is_of_objects(space) else ''}type {type_of_space(space)}"


class KeptType(NamedTuple):
    space: int
    keep_ms: int  # 0 once it has been disabled. The row stays, so that its changes are still deleted.
    since_version: int  # The layout version that enabled the type. The log lacks earlier changes.


@dataclass(frozen=True)
class KeptTypes:
    by_space: Mapping[int, KeptType] = field(default_factory=dict)

    @cached_property
    def spaces(self) -> frozenset[int]:
        """Those that are enabled."""
        return frozenset(space for space, kept in self.by_space.items() if kept.keep_ms)

    @cached_property
    def shortest_keep_s(self) -> float:
        return min((self.by_space[space].keep_ms for space in self.spaces), default=MIN_KEEP_MS) / 1000

    @cached_property
    def longest_keep_ms(self) -> int:
        return max((self.by_space[space].keep_ms for space in self.spaces), default=MIN_KEEP_MS)
