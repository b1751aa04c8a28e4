"""The bounds on one cache entry, and on the work of one event."""

from dataclasses import dataclass

from tao.model.limits import MIB


@dataclass(frozen=True, slots=True)
class Bounds:
    min_fill: int = 32  # A fill costs about as much as 30 rows, so fetching fewer saves little.
    max_prefix: int = 1000
    max_points: int = 256
    max_pages: int = 4
    max_data: int = 4 * MIB  # Of its edges together. A change to the list copies it all.
    # An event is applied at one go. Once it has rewritten this many bytes, it drops entries instead.
    max_rewritten: int = 32 * MIB
