"""A server's replies: results, and errors in the form that each method's callers can read."""

from tao.messages import peer, public
from tao.messages.schema import Record
from tao.model.errors import NotMine, TaoError
from tao.native import memory
from tao.wire.codec.kinds import FRAMED, HEADER, UNFRAMED
from tao.wire.codec.parser import plan_of
from tao.wire.codec.protocols import UNKNOWN, UNKNOWN_METHOD, ApplicationError, MessageKind
from tao.wire.codec.reader import Reader
from tao.wire.codec.records import write_record
from tao.wire.codec.writer import Writer

METHODS = public.METHODS | peer.METHODS
# The multiplexed protocol puts this before a call's name, and expects a reply without it.
SERVICE_PREFIX = b"Tao:"

_REPLY = int(MessageKind.REPLY)
_FRAME_BYTES = {UNFRAMED: 0, FRAMED: 4, HEADER: 18}


class Call:
    """What it takes to answer one request. Replies come with their frames."""

    def __init__(self, name: str, seqid: int, compact: bool, framing: int, frame_id: int) -> None:
        self.name = name
        self.seqid = seqid
        self.compact = compact
        self.framing = framing
        self.frame_id = frame_id

    @property
    def frame_bytes(self) -> int:
        return _FRAME_BYTES[self.framing]

    def begin_reply(self) -> Writer:
        return self._begin(_REPLY)

    def _begin(self, kind: int) -> Writer:
        writer = Writer(self.compact)
        writer.begin_frame(self.framing, self.frame_id)
        writer.message_header(self.name.encode(), kind, self.seqid)
        return writer

    def end_reply(self, writer: Writer) -> bytearray:
        writer.end_frame(self.framing, 0)
        return writer.take()

    def success(self, value: object) -> bytearray:
        if value is None:
            raise TypeError(f"{self.name} returned nothing")
        return self._reply(METHODS[self.name].result(value), _REPLY)

    def failure(self, error: TaoError) -> bytearray:
        method, text = METHODS.get(self.name), _text_of(error)
        if method is None or not method.declares_error:
            exception = ApplicationError(f"{error.code.name}: {text}", UNKNOWN if method else UNKNOWN_METHOD)
            return self._reply(exception, MessageKind.EXCEPTION)
        if self.name in peer.METHODS:
            return self._reply(method.result(error=to_peer_error(error)), _REPLY)
        return self._reply(method.result(error=public.TaoError(error.code, text)), _REPLY)

    def _reply(self, result: Record, kind: int) -> bytearray:
        writer = self._begin(kind)
        write_record(writer, plan_of(type(result)), result)
        return self.end_reply(writer)


def read_call(reader: Reader, framing: int, frame_id: int) -> Call:
    """Reads a message's header."""
    reader.message_header()
    return Call(name_in(reader), reader.seqid, reader.compact, framing, frame_id)


def name_in(reader: Reader) -> str:
    """The method that the header names."""
    name = memory.to_bytes(reader.buffer, reader.name_at, reader.name_size)
    return name.removeprefix(SERVICE_PREFIX).decode("utf-8", "replace")


def to_peer_error(error: TaoError) -> peer.PeerError:
    map_version = error.map_version if isinstance(error, NotMine) else None
    return peer.PeerError(error.code, _text_of(error), map_version)


def _text_of(error: TaoError) -> str:
    """A message may quote anything, and must still be UTF-8."""
    return error.message.encode(errors="replace").decode()
