"""Requests and replies as bytes. Thrift is encoded by thriftpy2, which shares no code with the server."""

import struct
from dataclasses import dataclass
from io import BytesIO
from typing import Any

from thriftpy2.protocol.binary import TBinaryProtocol
from thriftpy2.protocol.compact import TCompactProtocol
from thriftpy2.thrift import TApplicationException, TMessageType

from benchmarks.measuring.meters import WrongReply
from tests.support.raw import idl

Exchange = tuple[bytes, bytes]  # (request, reply)

_FRAME = struct.Struct(">i")


@dataclass(frozen=True)
class Encoding:
    compact: bool = False
    framed: bool = True

    def __str__(self) -> str:
        return f"{'framed' if self.framed else 'unframed'} {'compact' if self.compact else 'binary'}"

    def request(self, method: str, arguments: tuple, sequence_id: int = 0) -> bytes:
        body = getattr(idl().Tao, f"{method}_args")(*arguments)
        return self._encode(method, TMessageType.CALL, sequence_id, body)

    def exchange(self, method: str, arguments: tuple, answer: object, sequence_id: int = 0) -> Exchange:
        result = getattr(idl().Tao, f"{method}_result")(success=answer)
        reply = self._encode(method, TMessageType.REPLY, sequence_id, result)
        return self.request(method, arguments, sequence_id), reply

    def decode(self, method: str, replies: bytes) -> tuple[Any, int]:
        """The first reply's answer, and its length in bytes."""
        buffer = BytesIO(replies)
        buffer.seek(_FRAME.size if self.framed else 0)
        protocol = self._protocol(buffer)
        failed = protocol.read_message_begin()[1] == TMessageType.EXCEPTION
        result = TApplicationException() if failed else getattr(idl().Tao, f"{method}_result")()
        protocol.read_struct(result)
        if failed or result.success is None:
            raise WrongReply(f"{method} failed: {result}")
        return result.success, buffer.tell()

    def _encode(self, method: str, kind: int, sequence_id: int, body: object) -> bytes:
        buffer = BytesIO()
        protocol = self._protocol(buffer)
        protocol.write_message_begin(method, kind, sequence_id)
        protocol.write_struct(body)
        message = buffer.getvalue()
        return _FRAME.pack(len(message)) + message if self.framed else message

    def _protocol(self, buffer: BytesIO) -> Any:
        return (TCompactProtocol if self.compact else TBinaryProtocol)(buffer)


FRAMED_BINARY = Encoding()


def resp(value: bytes | int | list | None) -> bytes:
    """In Redis's protocol."""
    if value is None:
        return b"$-1\r\n"
    if isinstance(value, list):
        return b"*%d\r\n" % len(value) + b"".join(map(resp, value))
    return b":%d\r\n" % value if isinstance(value, int) else b"$%d\r\n%s\r\n" % (len(value), value)
