"""What operations must have to themselves, and which of those claims conflict.

An edge or an object is claimed on its own, so transactions on one long list run side by side. Only a check of
a list's version, a hold and a pop claim the whole list.
"""

from collections.abc import Hashable, Iterable
from typing import Any

from tao.routing.actions import CHECK_LIST, IN_TRANSACTION, POP, RECOUNT
from tao.routing.operations import Operation

# A key; the to_id of an edge, 0 for an object, or None for all of a list; and whether it is for writing.
Claim = tuple[Hashable, int | None, bool]

_ANY = "any"  # Counts every claim on a key, whatever its to_id.
_RESERVED = "reserved"


def claims_of(operations: Iterable[Operation]) -> list[Claim]:
    claims: list[Claim] = []
    for each in operations:
        if not each.has_rows() or each.action == RECOUNT:  # A recount changes no edge.
            continue
        to_id = None if each.action in (CHECK_LIST, POP) else each.to_id
        claims.append((each.key(), to_id, not each.only_reads()))
        if (second_key := each.second_key()) is not None:
            claims.append((second_key, to_id, True))
    return claims


def as_reserved(claims: list[Claim]) -> list[Claim]:
    """The claims of a reservation. They conflict with other reservations' claims, and never with a lock."""
    return [((_RESERVED, key), to_id, is_write) for key, to_id, is_write in claims]


def places_in_line(operations: Iterable[Operation]) -> list[Claim]:
    """Claims that keep a request's later writes of a list or object behind its write that is waiting."""
    return [
        ((each.submission, key), None, True)
        for each in operations
        if each.has_rows() and not each.flags & IN_TRANSACTION
        for key in (each.key(), each.second_key())
        if key is not None
    ]


class ClaimSet:
    """Counts each claim, so that several owners' claims can be added and removed independently."""

    def __init__(self) -> None:
        self.by_key: dict[Hashable, dict[Any, int]] = {}

    def add(self, claims: list[Claim]) -> None:
        for key, to_id, is_write in claims:
            counts = self.by_key.setdefault(key, {})
            for part in ((to_id, is_write), (_ANY, is_write)):
                counts[part] = counts.get(part, 0) + 1

    def remove(self, claims: list[Claim]) -> None:
        for key, to_id, is_write in claims:
            counts = self.by_key[key]
            for part in ((to_id, is_write), (_ANY, is_write)):
                counts[part] -= 1
                if not counts[part]:
                    del counts[part]
            if not counts:
                del self.by_key[key]

    def conflicts_with(self, claims: list[Claim]) -> bool:
        for key, to_id, is_write in claims:
            counts = self.by_key.get(key)
            if counts is not None:
                for part in (_ANY,) if to_id is None else (to_id, None):
                    if (part, True) in counts or (is_write and (part, False) in counts):
                        return True
        return False
