"""Checked access to bytes, and 64-bit arithmetic, for the uncompiled build. memory.pxd has the same in C.

A range outside its buffer is an IndexError. A *word* is a native i64, addressed by its index.
Everything else that must not wrap in C is written so that it cannot: this is where the two builds differ.
"""

import os
import select
from array import array
from operator import index as as_index
from struct import Struct, unpack_from
from typing import Any

_WORD = Struct("q")
_DOUBLE = Struct("d")
_MASK = 2**64 - 1


def compiled() -> bool:
    """True only where a compiled module asks."""
    return False


def _end(buffer: bytearray, at: int, size: int) -> int:
    if at < 0 or not 0 <= size <= len(buffer) - at:
        raise IndexError
    return at + size


def reserve(buffer: bytearray, size: int) -> None:
    """Grows the buffer to at least this size. The new bytes may hold anything."""
    if size > len(buffer):
        buffer += bytes(max(size - len(buffer), len(buffer)))


def byte(buffer: bytearray, at: int) -> int:
    if at < 0:
        raise IndexError
    return buffer[at]


def load(buffer: bytearray, at: int, width: int) -> int:
    """A signed big-endian number of zero to eight bytes."""
    return int.from_bytes(buffer[at : _end(buffer, at, width)], signed=True)


def load_from_bytes(data: bytes, at: int, width: int) -> int:
    return load(bytearray(data), at, width)


def store(buffer: bytearray, at: int, width: int, value: int) -> None:
    """The low bytes of the value, big-endian."""
    buffer[at : _end(buffer, at, width)] = (value & (1 << 8 * width) - 1).to_bytes(width)


def append(buffer: bytearray, at: int, width: int, value: int) -> int:
    """`store`, in a buffer that grows. It may spoil the bytes after the value. Returns where that ends."""
    reserve(buffer, at + 8)
    store(buffer, at, width, value)
    return at + width


def word(buffer: bytearray, index: int) -> int:
    if not 0 <= index < len(buffer) >> 3:
        raise IndexError
    value: int = _WORD.unpack_from(buffer, index * 8)[0]
    return value


def set_word(buffer: bytearray, index: int, value: int) -> None:
    if not 0 <= index < len(buffer) >> 3:
        raise IndexError
    _WORD.pack_into(buffer, index * 8, value)


def prefetch(buffer: bytearray, at: int) -> None:
    """Has the processor fetch this place from memory, without waiting for it."""
    byte(buffer, at)


def sort_words(buffer: bytearray, count: int) -> None:
    end = _end(buffer, 0, 8 * count)
    buffer[:end] = array("q", sorted(array("q", buffer[:end]))).tobytes()


def copy(target: bytearray, at: int, source: bytearray, start: int, size: int) -> None:
    target[at : _end(target, at, size)] = source[start : _end(source, start, size)]


def copy_bytes(target: bytearray, at: int, source: bytes) -> None:
    target[at : _end(target, at, len(source))] = source


def to_bytes(buffer: bytearray, at: int, size: int) -> bytes:
    return bytes(buffer[at : _end(buffer, at, size)])


def to_text(buffer: bytearray, at: int, size: int) -> str:
    return buffer[at : _end(buffer, at, size)].decode()


def is_ascii(buffer: bytearray, at: int, size: int) -> bool:
    return buffer[at : _end(buffer, at, size)].isascii()


def matches(buffer: bytearray, at: int, wanted: bytes) -> bool:
    return buffer[at : _end(buffer, at, len(wanted))] == wanted


def find(buffer: bytearray, at: int, count: int, value: int) -> int:
    """The value's index among `count` big-endian i64s, or -1."""
    wanted, end = value.to_bytes(8, signed=True), _end(buffer, at, 8 * count)
    found = buffer.find(wanted, at, end)
    while found >= 0 and (found - at) % 8:  # The end of one number and the start of the next can spell it.
        found = buffer.find(wanted, found + 1, end)
    return -1 if found < 0 else (found - at) // 8


def find_any(buffer: bytearray, at: int, count: int, words: bytearray, wanted: int) -> int:
    """The first index, among `count` big-endian i64s, of any of the first `wanted` words. Or -1."""
    _end(buffer, at, 8 * count)
    values = array("q", words[: _end(words, 0, 8 * wanted)])
    return min((index for value in values if (index := find(buffer, at, count, value)) >= 0), default=-1)


def gather(words: bytearray, count: int, source: bytearray, start: int) -> None:
    """After `count` words, puts the 8-byte items of `source`, from `start` on, that those words index."""
    _end(words, 0, 16 * count)
    for position in range(count):
        index = word(words, position)
        copy(words, 8 * (count + position), source, start + 8 * index if index >= 0 else -1, 8)


def load_zigzag(buffer: bytearray, at: int, size: int) -> int:
    """A signed varint of the compact protocol, whose size is known."""
    bits = 0
    for part in reversed(buffer[at : _end(buffer, at, size)]):
        bits = bits << 7 | part & 0x7F
    bits &= _MASK
    return bits >> 1 ^ -(bits & 1)


def store_zigzag(buffer: bytearray, at: int, value: int) -> int:
    """Needs room for ten bytes. Returns where the varint ends."""
    _end(buffer, at, 10)
    bits = value << 1 ^ value >> 63
    while bits > 0x7F:
        buffer[at] = bits & 0x7F | 0x80
        bits >>= 7
        at += 1
    buffer[at] = bits
    return at + 1


def copy_as_zigzags(target: bytearray, at: int, source: bytearray, start: int, count: int) -> int:
    """Big-endian i64s as varints. Needs room for ten bytes each. Returns where they end."""
    _end(source, start, 8 * count)
    _end(target, at, 10 * count)
    for value in unpack_from(f">{count}q", source, start):
        at = store_zigzag(target, at, value)
    return at


def swap_bytes(value: int) -> int:
    return int.from_bytes(value.to_bytes(8, signed=True), "little", signed=True)


def multiply(one: int, other: int) -> int:
    """Wraps to an i64."""
    return (one * other + 2**63 & _MASK) - 2**63


def to_i64(value: Any) -> int:
    """Raises TypeError or OverflowError for anything that is not an integer within range."""
    number = as_index(value)
    if not -(2**63) <= number < 2**63:
        raise OverflowError
    return number


def double_to_bits(value: float) -> int:
    bits: int = _WORD.unpack(_DOUBLE.pack(value))[0]
    return bits


def bits_to_double(bits: int) -> float:
    value: float = _DOUBLE.unpack(_WORD.pack(bits))[0]
    return value


def receive(descriptor: int, buffer: bytearray, at: int, size: int) -> int:
    """From a non-blocking socket. 0 at its end, and -1 if it has nothing yet."""
    try:
        with memoryview(buffer)[at : _end(buffer, at, size)] as room:
            return os.readv(descriptor, [room])
    except BlockingIOError:
        return -1


def send(descriptor: int, buffer: bytearray, at: int, size: int) -> int:
    """To a non-blocking socket. Returns how many bytes it took, or -1 for none."""
    try:
        with memoryview(buffer)[at : _end(buffer, at, size)] as data:
            return os.write(descriptor, data)
    except BlockingIOError:
        return -1


def poll(descriptor: int, words: bytearray, most: int) -> int:
    """Sets up to 64 words to an epoll set's `descriptor << 32 | events`, at once. Returns how many."""
    _end(words, 0, 8 * most)
    with select.epoll.fromfd(os.dup(descriptor)) as watched:
        ready = watched.poll(0, min(most, 64))
    for index, (each, events) in enumerate(ready):
        set_word(words, index, each << 32 | events)
    return len(ready)


def receive_blocking(descriptor: int, buffer: bytearray, at: int, size: int) -> int:
    """As `receive`, from a socket with SO_RCVTIMEO. Other threads run while it waits.

    Compiled, it also gives -1 after a signal. Here a signal starts the wait again.
    """
    return receive(descriptor, buffer, at, size)
