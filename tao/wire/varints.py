"""The compact protocol's integers: seven bits a byte, low bits first, with signed ones zigzagged."""

from collections.abc import Iterable

from tao.wire.codec import Buffer, Malformed


def read_varint(buf: Buffer, at: int) -> tuple[int, int]:
    """(value, offset after it). Raises IndexError if the buffer ends first."""
    byte = buf[at]
    if byte < 0x80:
        return byte, at + 1
    value, shift = byte & 0x7F, 7
    while shift < 70:
        at += 1
        byte = buf[at]
        if byte < 0x80:
            return value | byte << shift, at + 1
        value |= (byte & 0x7F) << shift
        shift += 7
    raise Malformed("message has a number of more than ten bytes")


def varint(value: int) -> bytes:
    out = bytearray()
    while value > 0x7F:
        out.append(value & 0x7F | 0x80)
        value >>= 7
    out.append(value)
    return bytes(out)


def zigzag(value: int) -> bytes:
    """For a value that fits an i64."""
    return varint(value << 1 ^ value >> 63)


def zigzags(values: Iterable[int]) -> bytes:
    """The same as joining `zigzag` of each, in half the time."""
    out = bytearray()
    for value in values:
        value = value << 1 ^ value >> 63
        while value > 0x7F:
            out.append(value & 0x7F | 0x80)
            value >>= 7
        out.append(value)
    return bytes(out)
