"""A server's replies: results, and errors in the form that each method's callers can read."""

from typing import NamedTuple

from tao.errors import NotMine, TaoError
from tao.wire import messages, peer_messages
from tao.wire.kinds import FRAMED, HEADER, UNFRAMED
from tao.wire.parser import plan_of
from tao.wire.protocols import UNKNOWN, UNKNOWN_METHOD, ApplicationError, MessageKind
from tao.wire.reader import Reader
from tao.wire.records import write_record
from tao.wire.schema import Record
from tao.wire.writer import Writer

METHODS = messages.METHODS | peer_messages.METHODS
# The multiplexed protocol puts this before a call's name, and expects a reply without it.
SERVICE_PREFIX = b"Tao:"

_FRAME_BYTES = {UNFRAMED: 0, FRAMED: 4, HEADER: 18}


class Call(NamedTuple):
    """What it takes to answer one request. Replies come with their frames."""

    name: str
    seqid: int
    compact: bool
    framing: int
    frame_id: int

    @property
    def frame_bytes(self) -> int:
        return _FRAME_BYTES[self.framing]

    def begin_reply(self, kind: MessageKind = MessageKind.REPLY) -> Writer:
        writer = Writer(self.compact)
        writer.begin_frame(self.framing, self.frame_id)
        writer.message_header(self.name.encode(), kind, self.seqid)
        return writer

    def end_reply(self, writer: Writer) -> bytearray:
        writer.end_frame(self.framing, 0)
        return writer.take()

    def result(self, value: object) -> Record:
        if value is None:
            raise TypeError(f"{self.name} returned nothing")
        result: Record = METHODS[self.name].result(value)
        return result

    def success(self, value: object) -> bytearray:
        return self._reply(self.result(value))

    def failure(self, error: TaoError) -> bytearray:
        method, text = METHODS.get(self.name), _text_of(error)
        if method is None or not method.declares_error:
            exception = ApplicationError(f"{error.code.name}: {text}", UNKNOWN if method else UNKNOWN_METHOD)
            return self._reply(exception, MessageKind.EXCEPTION)
        if self.name in peer_messages.METHODS:
            return self._reply(method.result(error=to_peer_error(error)))
        return self._reply(method.result(error=messages.TaoError(error.code, text)))

    def _reply(self, result: Record, kind: MessageKind = MessageKind.REPLY) -> bytearray:
        write_record(writer := self.begin_reply(kind), plan_of(type(result)), result)
        return self.end_reply(writer)


def read_call(reader: Reader, framing: int, frame_id: int) -> Call:
    """Reads a message's header."""
    reader.message_header()
    name = reader.buffer[reader.name_at : reader.name_at + reader.name_size].removeprefix(SERVICE_PREFIX)
    return Call(name.decode(errors="replace"), reader.seqid, reader.compact, framing, frame_id)


def to_peer_error(error: TaoError) -> peer_messages.PeerError:
    map_version = error.map_version if isinstance(error, NotMine) else None
    return peer_messages.PeerError(error.code, _text_of(error), map_version)


def _text_of(error: TaoError) -> str:
    """A message may quote anything, and must still be UTF-8."""
    return error.message.encode(errors="replace").decode()
