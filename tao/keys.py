"""Keys name what is cached and versioned as one: a list, or an object.

They are bytes because that is small, hashes safely whatever ids callers choose, and travels as it is.
"""

from collections.abc import Callable
from struct import Struct

from tao.slots import slot_of

_LIST = Struct(">iq")
_ID = Struct(">q")

list_key: Callable[[int, int], bytes] = _LIST.pack
object_key: Callable[[int], bytes] = _ID.pack


def is_object_key(key: bytes) -> bool:
    return len(key) == _ID.size


def split_list_key(key: bytes) -> tuple[int, int]:
    """(assoc_type, from_id)"""
    return _LIST.unpack(key)


def id_of(key: bytes) -> int:
    """An object's id, or a list's from_id."""
    return int.from_bytes(key[-_ID.size :], signed=True)


def slot_of_key(key: bytes) -> int:
    return slot_of(id_of(key))
