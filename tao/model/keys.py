"""Keys name what is cached and versioned as one: a list, or an object.

They are bytes because that is small, hashes safely whatever ids callers choose, and travels as it is.
"""

from collections.abc import Callable
from struct import Struct

from tao.model.slots import slot_of

# A key is also two numbers, a *space* and an id. A list's space is its type, and this is that of objects.
OBJECTS = 2**31

_LIST = Struct(">iq")
_ID = Struct(">q")

list_key: Callable[[int, int], bytes] = _LIST.pack
object_key: Callable[[int], bytes] = _ID.pack


def is_object_key(key: bytes) -> bool:
    return len(key) == _ID.size


def split_list_key(key: bytes) -> tuple[int, int]:
    """(assoc_type, from_id)"""
    return _LIST.unpack(key)


def join_key(space: int, id_: int) -> bytes:
    return object_key(id_) if space == OBJECTS else list_key(space, id_)


def split_key(key: bytes) -> tuple[int, int]:
    """(space, id)"""
    return (OBJECTS, _ID.unpack(key)[0]) if len(key) == _ID.size else _LIST.unpack(key)


def id_of(key: bytes) -> int:
    """An object's id, or a list's from_id."""
    return int.from_bytes(key[-_ID.size :], signed=True)


def slot_of_key(key: bytes) -> int:
    return slot_of(_ID.unpack_from(key, len(key) - _ID.size)[0])
