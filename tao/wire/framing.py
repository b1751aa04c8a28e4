"""Telling the four transports apart, and cutting a stream of bytes into messages."""

from struct import Struct
from typing import NamedTuple

from tao.limits import Limits
from tao.wire.codec import Budget, Buffer, Codec, Malformed, Mismatch, Walk
from tao.wire.protocols import BINARY, COMPACT

_FRAME = Struct(">I")
_PROTOCOL_BY_FIRST_BYTE = {0x80: BINARY, 0x82: COMPACT}


class Transport(NamedTuple):
    protocol: Codec
    framed: bool

    def wrap(self, message: bytes) -> bytes:
        return frame(message) if self.framed else message


FRAMED_BINARY = Transport(BINARY, framed=True)
TRANSPORTS = tuple(Transport(protocol, framed) for protocol in (BINARY, COMPACT) for framed in (True, False))


def frame(message: bytes) -> bytes:
    return _FRAME.pack(len(message)) + message


def detect(start: Buffer) -> Transport | None:
    """The transport of a connection that starts with these bytes, or None if they are too few to tell.

    A frame's length is a positive i32, so it cannot start as either protocol does.
    """
    if start and start[0] in _PROTOCOL_BY_FIRST_BYTE:
        return Transport(_PROTOCOL_BY_FIRST_BYTE[start[0]], framed=False)
    if len(start) <= _FRAME.size:
        return None
    if start[_FRAME.size] in _PROTOCOL_BY_FIRST_BYTE:
        return Transport(_PROTOCOL_BY_FIRST_BYTE[start[_FRAME.size]], framed=True)
    raise Malformed("not Thrift's strict binary or compact protocol")


class Splitter:
    """Takes bytes as they come and gives whole messages, without their frames.

    An unframed message ends where its struct does. The walk that finds the place is kept between
    calls, so each byte is looked at once however the message is cut up.
    """

    def __init__(
        self, limits: Limits, transport: Transport | None = None, max_values: int | None = None
    ) -> None:
        """Without a transport, the first bytes decide."""
        self.transport = transport
        self.max_message = limits.max_message
        self.max_values = max_values
        self._max_nesting = limits.max_nesting
        self._buffer = bytearray()
        self._walk: Walk | None = None

    @property
    def buffered(self) -> int:
        return len(self._buffer)

    def feed(self, data: Buffer | memoryview) -> None:
        self._buffer += data

    def next_message(self) -> bytes | None:
        """None until a whole one has come. After Malformed, only `peek` is of any use."""
        if not self._buffer:
            return None
        if self.transport is None:
            self.transport = detect(self._buffer)
            if self.transport is None:
                return None
        if self.transport.framed:
            start, end = _FRAME.size, self._end_of_frame()
        else:
            start, end = 0, self._end_of_struct(self.transport.protocol)
        if end is None:
            return None
        message = bytes(self._buffer[start:end])
        del self._buffer[:end]
        return message

    def discard(self) -> None:
        self._buffer, self._walk = bytearray(), None

    def peek(self, size: int) -> bytes:
        """The start of the next message, as far as it has come."""
        start = _FRAME.size if self.transport and self.transport.framed else 0
        return bytes(self._buffer[start : start + size])

    def _end_of_frame(self) -> int | None:
        if len(self._buffer) < _FRAME.size:
            return None
        size: int = _FRAME.unpack_from(self._buffer)[0]
        self._check_size(size)
        return _FRAME.size + size if _FRAME.size + size <= len(self._buffer) else None

    def _end_of_struct(self, protocol: Codec) -> int | None:
        if self._walk is None:
            self._walk = protocol.walk_message(self._buffer, Budget(self._max_nesting, self.max_values))
        try:
            needed = next(self._walk)
        except StopIteration as done:
            self._walk = None
            end: int = done.value
            self._check_size(end)
            return end
        except Mismatch as mismatch:
            raise Malformed(f"message {mismatch.problem}") from None
        self._check_size(needed)
        return None

    def _check_size(self, size: int) -> None:
        if size > self.max_message:
            raise Malformed(f"message is larger than the limit of {self.max_message} bytes")
