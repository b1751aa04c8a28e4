"""The inner loop of a binary heap, for the uncompiled build. heaps.pxd has the same in C.

An item is three words: a key, a tie and a value. The item with the least key, and then the least tie, is the
first.
"""

from struct import Struct

_ITEM = Struct("3q")


def sink(items: bytearray, length: int, place: int, key: int, tie: int, value: int) -> None:
    """Puts the item at this place, or as far below it as it belongs among the first `length`."""
    if not 0 <= place < length <= len(items) // _ITEM.size:
        raise IndexError
    while (child := 2 * place + 1) < length:
        least = _ITEM.unpack_from(items, _ITEM.size * child)
        if (
            child + 1 < length
            and (right := _ITEM.unpack_from(items, _ITEM.size * (child + 1)))[:2] < least[:2]
        ):
            child, least = child + 1, right
        if least[:2] >= (key, tie):
            break
        _ITEM.pack_into(items, _ITEM.size * place, *least)
        place = child
    _ITEM.pack_into(items, _ITEM.size * place, key, tie, value)
