"""What an operator may choose about a check."""

from typing import NamedTuple

_WAITS_FOR_FAILOVER = 3


class CheckOptions(NamedTuple):
    repair: bool
    sample: int  # Entries of each node's cache.
    wait_s: float  # How long a cache or a replica may trail.
    page_rows: int

    @property
    def failover_wait_s(self) -> float:
        """For an inverse or a transaction, which may have to wait for a new leader."""
        return _WAITS_FOR_FAILOVER * self.wait_s
