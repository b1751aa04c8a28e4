"""Bounds on what one request may ask for, and on what clients may hold of a node."""

from dataclasses import dataclass

from tao.model.errors import InvalidArgument

KIB = 1024
MIB = 1024 * KIB
THRIFT_FRAME = 16_384_000  # The largest that Apache Thrift's libraries read by default.
# The limits of an atomic batch in several slots. The batch holds its locks until it ends, so it must end well
# within a lease.
MAX_TRANSACTION_WRITES = 2000
MAX_TRANSACTION_BYTES = 4 * MIB
MAX_RESERVATION_MS = 2000
# Of a walk. With `max_walk_edges`, they bound its memory, and each piece of work that it does at one go.
MAX_HOPS = 4
MAX_PATH_HOPS = 32
MAX_NESTED_WALKS = 8
MAX_FILTER_LISTS = 16
MAX_WALK_WIDTH = 100_000  # The lists and objects that one round reads.
MAX_WALKS = 100  # In one call.


@dataclass(frozen=True, slots=True)
class Limits:
    max_limit: int = 10_000
    max_batch: int = 10_000
    max_edge_data: int = 64 * KIB
    max_object_data: int = MIB
    max_message: int = 16 * MIB
    max_nesting: int = 32
    request_timeout_s: float = 6.0  # Long enough to outlast the lease of a frozen leader.
    removal_ttl_s: float = 7 * 86_400.0
    max_walk_edges: int = 1_000_000

    def check_page(self, offset: int, limit: int) -> None:
        if offset < 0:
            raise InvalidArgument(f"offset must not be negative, and is {offset}")
        if limit < 0:
            raise InvalidArgument(f"limit must not be negative, and is {limit}")
        if limit > self.max_limit:
            raise InvalidArgument(f"limit is {limit}, over max_limit ({self.max_limit})")

    def check_batch(self, name: str, size: int) -> None:
        if size > self.max_batch:
            raise InvalidArgument(f"there are {size} {name}, over max_batch ({self.max_batch})")


def reply_too_large(max_bytes: int) -> InvalidArgument:
    return InvalidArgument(f"the reply would be over max_message ({max_bytes} bytes): ask for less")


@dataclass(frozen=True, slots=True)
class ConnectionLimits:
    max_connections: int = 10_000
    max_buffered: int = 256 * MIB
    stall_timeout_s: float = 30.0
    max_waiting: int = 128  # Connections beyond `max_connections`.


def show_size(size: int) -> str:
    power = min(3, max(0, size.bit_length() - 1) // 10)
    return f"{size / 1024**power:,.1f}".removesuffix(".0") + " " + ("B", "KiB", "MiB", "GiB")[power]
