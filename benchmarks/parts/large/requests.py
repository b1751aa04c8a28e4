"""What a large request is made of, and the data that the kinds of request share."""

import string
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

from benchmarks.systems.servers import NEWEST_MS, Lab, store
from tao import EdgeAction, EdgeWrite, ObjectAction, ObjectWrite, Scalar, to_values
from tao.model.slots import id_in_slot
from tests.support import NodeProcess

# The default limits, and a size that leaves room under max_message.
MAX_BATCH = 10_000
MAX_EDGE_DATA = 64 * 1024
MESSAGE_BYTES = 15_000_000
MOST_FIELDS = 190_000  # Of short_fields, in max_object_data.

_SCRAMBLER = 0x2545F4914F6CDD1D  # Odd, so that distinct numbers give distinct ids.


@dataclass(frozen=True, eq=False)
class LargeRequest:
    method: str
    arguments: Callable[[int], tuple]  # By the number of the sending, so that a write can add new edges.
    is_right: Callable[[Any], bool]
    connections: int = 1  # They send it at once.
    repeats: int = 1  # On each connection, without waiting for replies.
    to_cache: Sequence[object] = ()  # Queries that bring what a write changes into a cache.


@dataclass(frozen=True)
class Space:
    """A type and a range of ids for one kind of request, so that no other kind warms its data."""

    lab: Lab
    node: NodeProcess
    type: int

    @property
    def batch(self) -> int:
        return self.lab.sized(MAX_BATCH, least=4)

    def object_ids(self, count: int) -> list[int]:
        """All in the first slot, so that the first page of a scan has them."""
        return [id_in_slot(0, self.type * MAX_BATCH + number) for number in range(count)]

    def store_lists(self, lists: int, edges: int, data: bytes | None = None) -> list[int]:
        """Lists 0, 1 and so on, each with the same toIds. Gives those, newest first."""
        to_ids = long_ids(edges)
        writes = (
            EdgeWrite(EdgeAction.PUT, self.type, from_id, to_id, data, NEWEST_MS - age, rank_of(to_id))
            for from_id in range(lists)
            for age, to_id in enumerate(to_ids)
        )
        store(self.node, writes, batch_size=50 if data else 1000)
        return to_ids

    def store_objects(self, count: int, fields: dict[str, Scalar]) -> list[int]:
        ids, values = self.object_ids(count), to_values(fields)
        writes = (ObjectWrite(ObjectAction.PUT, id_, self.type, values) for id_ in ids)
        store(self.node, writes, batch_size=max(1, count // 50))
        return ids


def long_ids(count: int, start: int = 0) -> list[int]:
    """Distinct, in no order, and of nine bytes in compact."""
    return [(number + 1) * _SCRAMBLER % 2**62 for number in range(start, start + count)]


def rank_of(to_id: int) -> int:
    return to_id % 1009


def short_fields(count: int) -> dict[str, Scalar]:
    """Twelve bytes each in the binary protocol."""
    names = product(string.ascii_letters + string.digits, repeat=3)
    return {"".join(letters): True for letters in islice(names, count)}


def blob(size: int) -> bytes:
    return b"\xff" * size  # Not UTF-8, which thriftpy2 would turn into text.
