"""Unique fields. Each value in use has an *entry*: an edge of a reserved type, whose data is the owner's id.

The edge's two ids are a 128-bit hash of the value. So an entry is stored, cached, locked and moved as any
edge is, and two objects can have one value only by writing the same edge.
"""

from collections.abc import Iterable, Mapping
from enum import Enum
from hashlib import blake2b
from struct import Struct
from typing import NamedTuple
from unicodedata import normalize

from msgspec import msgpack

from tao.model.errors import InvalidArgument
from tao.model.types.inverses import EdgeKey
from tao.model.values import Scalar

_as_ids = Struct(">qq").unpack


class IndexPhase(Enum):
    FILLING = "filling"  # Writes maintain the entries, but older objects may have none yet.
    READY = "ready"
    REMOVING = "removing"  # Writes ignore the field, and its entries are being deleted.
    REMOVED = "removed"


class UniqueField(NamedTuple):
    entry_type: int
    object_type: int
    field: str
    ignore_case: bool
    phase: IndexPhase

    def entry_of(self, value: Scalar) -> EdgeKey:
        packed = msgpack.encode([self.entry_type, comparable(value, self.ignore_case)])
        return EdgeKey(self.entry_type, *_as_ids(blake2b(packed, digest_size=16).digest()))


class UniqueFields:
    """All of a cluster's unique fields."""

    def __init__(self, fields: Iterable[UniqueField] = ()) -> None:
        self.by_entry_type = {each.entry_type: each for each in fields}  # Removed ones too.
        self.by_object_type: dict[int, list[UniqueField]] = {}  # Only the fields that writes must maintain.
        for each in self.by_entry_type.values():
            if each.phase in (IndexPhase.FILLING, IndexPhase.READY):
                self.by_object_type.setdefault(each.object_type, []).append(each)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UniqueFields) and other.by_entry_type == self.by_entry_type

    def __hash__(self) -> int:
        return hash(tuple(self.by_entry_type.values()))

    def named(self, object_type: int, field: str) -> UniqueField | None:
        return next((each for each in self.by_object_type.get(object_type, ()) if each.field == field), None)

    def ready(self, object_type: int, field: str) -> UniqueField:
        """Raises InvalidArgument unless objects can be found by this field."""
        found = self.named(object_type, field)
        if found is None or found.phase is not IndexPhase.READY:
            state = "not unique" if found is None else "still being filled in"
            raise InvalidArgument(
                f"field {field!r} of object type {object_type} is {state}: see `tao index add`"
            )
        return found

    def entries_of(self, object_type: int, fields: Mapping[str, Scalar]) -> set[EdgeKey]:
        indexes = self.by_object_type.get(object_type, ())
        return {each.entry_of(fields[each.field]) for each in indexes if each.field in fields}


def comparable(value: Scalar, ignore_case: bool) -> tuple[str, Scalar]:
    """A key that is equal for two values if they count as the same. Values of different kinds never do.

    So 1 and 1.0 are different values.
    """
    if isinstance(value, str):
        # Folding can undo a normal form, so the text is normalized again.
        return "text", normalize("NFKC", normalize("NFKC", value).casefold()) if ignore_case else value
    if isinstance(value, float):
        return "real", (value + 0.0).hex()  # One form for both zeros, and for every NaN.
    return ("flag" if isinstance(value, bool) else "integer" if isinstance(value, int) else "blob"), value


def pack_owner(id_: int) -> bytes:
    return id_.to_bytes(8, signed=True)


def unpack_owner(data: bytes | None) -> int:
    return int.from_bytes((data or b"")[:8], signed=True)
