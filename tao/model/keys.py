"""Keys name what is cached and versioned as one: a list, or an object.

They are bytes because that is small, hashes safely whatever ids callers choose, and travels as it is.
"""

from collections.abc import Callable
from struct import Struct

from tao.model.slots import SIGNED_MULTIPLIER, SLOT_COUNT
from tao.native import memory

# A key is also two numbers, a *space* and an id. A list's space is its type. This is the space of all
# objects.
OBJECTS = 2**31

_LIST = Struct(">iq")
_ID = Struct(">q")

list_key: Callable[[int, int], bytes] = _LIST.pack
object_key: Callable[[int], bytes] = _ID.pack


def is_object_key(key: bytes) -> bool:
    return len(key) == 8


def split_list_key(key: bytes) -> tuple[int, int]:
    """(assoc_type, from_id)"""
    return _LIST.unpack(key)


def join_key(space: int, id_: int) -> bytes:
    return object_key(id_) if space == OBJECTS else list_key(space, id_)


def split_key(key: bytes) -> tuple[int, int]:
    return space_of(key), id_of(key)


def space_of(key: bytes) -> int:
    return OBJECTS if len(key) == 8 else memory.load_from_bytes(key, 0, 4)


def id_of(key: bytes) -> int:
    """An object's id, or a list's from_id."""
    return memory.load_from_bytes(key, len(key) - 8, 8)


def slot_of_key(key: bytes) -> int:
    return slot_of_id(id_of(key))


def slot_of_id(id_: int) -> int:
    """As `slot_of`, for an id that is known to fit in 64 bits."""
    return memory.multiply(id_, SIGNED_MULTIPLIER) >> 50 & SLOT_COUNT - 1
