"""What an operator may choose about a check."""

from typing import NamedTuple


class CheckOptions(NamedTuple):
    repair: bool
    sample: int  # Entries of each node's cache.
    wait_s: float  # How long a cache or a replica may trail.
    page_rows: int
