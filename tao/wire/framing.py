"""Telling transports apart by a connection's first bytes."""

from typing import NamedTuple

from tao.wire.codec.kinds import FRAMED, HEADER, HEADER_MAGIC, UNFRAMED
from tao.wire.codec.mismatches import Malformed
from tao.wire.codec.protocols import BINARY, COMPACT, Buffer, Codec

TLS_RECORD = b"\x16\x03"

_PROTOCOL_IDS = (0x80, 0x82)
_HTTP_METHODS = (b"GET ", b"HEAD", b"POST", b"PUT ", b"OPTI", b"PRI ", b"CONN", b"DELE")


class Transport(NamedTuple):
    protocol: Codec
    framed: bool

    def wrap(self, message: bytes) -> bytes:
        return frame(message) if self.framed else message


FRAMED_BINARY = Transport(BINARY, framed=True)
TRANSPORTS = tuple(Transport(protocol, framed) for protocol in (BINARY, COMPACT) for framed in (True, False))


def frame(message: bytes) -> bytes:
    return len(message).to_bytes(4) + message


def detect(start: Buffer) -> int | None:
    """The framing of a connection that starts with these bytes, or None if they are too few to tell.

    A frame's length is a positive i32, so it cannot start as a strict message does. A non-strict message
    starts with a length too, but what follows that is a letter of the method's name.
    """
    if start and start[0] in _PROTOCOL_IDS:
        return UNFRAMED
    if len(start) < 6:
        return None
    if start.startswith(TLS_RECORD):
        raise Malformed("it began a TLS handshake, and this port does not use TLS")
    if start.startswith(_HTTP_METHODS):
        raise Malformed("it sent HTTP, and this port takes Thrift: the status page is at the `http` address")
    if int.from_bytes(start[4:6]) == HEADER_MAGIC:
        return HEADER
    if start[4] in _PROTOCOL_IDS or start[4:6] == b"\0\0":
        return FRAMED
    if start[:2] == b"\0\0" and start[4:5].isalpha():
        return UNFRAMED
    if start.startswith(b"[1,") or start[4:6] == b"[1":
        raise Malformed("it sent Thrift's JSON protocol: use binary or compact")
    raise Malformed(f"it sent {bytes(start[:6])!r}, which is not Thrift's binary or compact protocol")
