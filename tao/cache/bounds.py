"""The bounds on one cache entry, and on the work of one event.

They keep an entry cheap to rewrite at each change. What an entry cannot hold is kept as an answer instead.
"""

from dataclasses import dataclass

from tao.model.limits import MIB

_WHOLE_OVER_PREFIX = 100


@dataclass(frozen=True, slots=True)
class Bounds:
    min_fill: int = 32  # A fill costs about as much as 30 rows, so fetching fewer saves little.
    max_prefix: int = 1000
    max_points: int = 256
    max_data: int = 4 * MIB  # Of its edges together. A change to the list copies it all.
    # An event is applied at one go. Once it has rewritten this many bytes, it drops entries instead.
    max_rewritten: int = 32 * MIB

    @property
    def max_whole(self) -> int:
        """The longest list that is kept whole while it is in demand."""
        return _WHOLE_OVER_PREFIX * self.max_prefix
