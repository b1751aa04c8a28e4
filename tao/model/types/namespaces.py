"""Namespaces: named groups of type numbers, each of which stands for an edge type and an object type."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

from tao.model.errors import Denied
from tao.model.limits import show_size
from tao.model.types.edge_types import TypeRecord

DEFAULT = "default"
MAX_NAMESPACES = 100
MILLION = 1_000_000

_FIRST_TYPE, _END_OF_TYPES = -(2**31), 2**31


@dataclass(frozen=True, slots=True)
class TypeSet:
    bounds: tuple[int, ...] = ()  # Ascending: each range's first type, and then the one after its last.

    @classmethod
    def of(cls, ranges: Iterable[tuple[int, int]]) -> Self:
        """From (first, last) pairs, which may overlap."""
        bounds: list[int] = []
        for first, last in sorted(ranges):
            if bounds and first <= bounds[-1]:
                bounds[-1] = max(bounds[-1], last + 1)
            else:
                bounds += first, last + 1
        return cls(tuple(bounds))

    @property
    def ranges(self) -> list[tuple[int, int]]:
        return [(first, end - 1) for first, end in zip(self.bounds[::2], self.bounds[1::2], strict=True)]

    def __contains__(self, number: int) -> bool:
        return bisect_right(self.bounds, number) % 2 == 1

    def __str__(self) -> str:
        return ",".join(str(first) if first == last else f"{first}-{last}" for first, last in self.ranges)

    def complement(self) -> "TypeSet":
        return TypeSet(tuple(sorted(set(self.bounds) ^ {_FIRST_TYPE, _END_OF_TYPES})))

    def without(self, numbers: Iterable[int]) -> "TypeSet":
        return TypeSet.of([*self.complement().ranges, *((each, each) for each in numbers)]).complement()

    def first_shared(self, other: "TypeSet") -> int | None:
        starts = sorted(self.bounds[::2] + other.bounds[::2])
        return next((first for first in starts if first in self and first in other), None)


class Quota(NamedTuple):
    """A part of each node's cache. It has one of the two."""

    size: int | None = None
    ppm: int | None = None  # Millionths of `cache_size`.

    def bytes_of(self, cache_size: int) -> int:
        return self.size or cache_size * (self.ppm or 0) // MILLION

    def __str__(self) -> str:
        return show_size(self.size) if self.size else f"{100 * (self.ppm or 0) / MILLION:g}%"


class Namespace(NamedTuple):
    name: str
    types: TypeSet
    quota: Quota | None = None


@dataclass(frozen=True)
class Namespaces:
    declared: Mapping[str, Namespace] = field(default_factory=dict)  # The default one only if it has a quota.

    @cached_property
    def by_name(self) -> Mapping[str, Namespace]:
        """With the default one first, which has all the types that no other has."""
        others = {name: each for name, each in self.declared.items() if name != DEFAULT}
        rest = TypeSet.of(span for each in others.values() for span in each.types.ranges).complement()
        quota = self.declared[DEFAULT].quota if DEFAULT in self.declared else None
        return {DEFAULT: Namespace(DEFAULT, rest, quota), **others}

    def name_of(self, number: int) -> str:
        return next(name for name, each in self.by_name.items() if number in each.types)

    def crossing(self, types: Mapping[int, TypeRecord]) -> list[TypeRecord]:
        """The types whose inverse is in another namespace. Through one, a token could write there."""
        return [
            each
            for number, each in types.items()
            if each.inverse is not None and self.name_of(number) != self.name_of(each.inverse)
        ]


def foreign_object(id_: int) -> Denied:
    return Denied(f"object {id_} is in another namespace than the token's")
