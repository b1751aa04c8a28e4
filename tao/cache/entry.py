"""What every cache entry has, and the bounds on one."""

from dataclasses import dataclass

import msgspec


@dataclass(frozen=True, slots=True)
class Bounds:
    min_fill: int = 32  # A fill costs about as much as 30 rows, so fetching fewer saves little.
    max_prefix: int = 1000
    max_points: int = 256
    max_pages: int = 4


# Entries hold no cycles, and the garbage collector must not have to walk a million of them.
class BaseEntry(msgspec.Struct, gc=False):
    """One list or object at one version. Its contents never change: a change makes a new entry."""

    version: int
    as_of: int  # The entry reflects its slot's writes up to this sequence, at least.
    slot: int
    trusted_at: int  # The cache's trust clock when the entry was last confirmed.
    expires_at: float | None  # By time.monotonic().
