"""The two protocols, `BINARY` and `COMPACT`: whole messages as Python objects, to and from bytes."""

from collections.abc import Callable
from enum import IntEnum
from typing import Annotated, TypeVar

from tao.messages.public import ErrorCode
from tao.messages.schema import I32, Record
from tao.model.errors import TaoError, Unavailable, error_for
from tao.model.limits import Limits
from tao.wire.codec.mismatches import Malformed
from tao.wire.codec.parser import Parser, plan_of
from tao.wire.codec.reader import Reader
from tao.wire.codec.records import Builder, write_record
from tao.wire.codec.writer import Writer

__all__ = ["BINARY", "COMPACT", "ApplicationError", "Codec", "Malformed", "MessageKind"]

R = TypeVar("R", bound=Record)
Buffer = bytes | bytearray

UNLIMITED = 2**62
# Values of ApplicationError.type.
UNKNOWN = 0
UNKNOWN_METHOD = 1

_DEFAULT_LIMITS = Limits()


class MessageKind(IntEnum):
    CALL = 1
    REPLY = 2
    EXCEPTION = 3
    ONEWAY = 4


class ApplicationError(Record):
    """Thrift's TApplicationException."""

    message: Annotated[str, 1] = ""
    type: Annotated[I32, 2] = 0

    @property
    def has_code(self) -> bool:
        return self.message.partition(": ")[0] in ErrorCode.__members__

    def as_error(self, otherwise: Callable[[str], TaoError] = Unavailable) -> TaoError:
        """The error that "CODE: text" names, or `otherwise` for any other message."""
        code, _, text = self.message.partition(": ")
        return error_for(ErrorCode[code], text) if self.has_code else otherwise(self.message)


class Codec:
    def __init__(self, *, compact: bool) -> None:
        self.compact = compact

    def __repr__(self) -> str:
        return "compact" if self.compact else "binary"

    def read_header(self, message: Buffer) -> tuple[str, MessageKind, int, int]:
        """(method name, kind, sequence id, offset of the struct)"""
        reader, start = Reader(0, 0), bytearray(message[:512])
        reader.open(start, 0, len(start), self.compact)
        reader.message_header()
        name = start[reader.name_at : reader.name_at + reader.name_size].decode(errors="replace")
        return name, MessageKind(reader.message_kind), reader.seqid, reader.at

    def decode(
        self,
        cls: type[R],
        message: Buffer,
        offset: int = 0,
        limits: Limits = _DEFAULT_LIMITS,
        max_values: int = UNLIMITED,
    ) -> R:
        """The struct that fills `message` from `offset` on. Raises InvalidArgument or Malformed."""
        parser, plan = Parser(limits.max_nesting, max_values), plan_of(cls)
        parser.reader.open(bytearray(message), offset, len(message), self.compact)
        record: R = Builder(parser, UNLIMITED).build(plan, parser.parse(plan))
        return record

    def encode(self, record: Record) -> bytes:
        """Raises InvalidArgument, naming the field, for a value that does not fit its type."""
        writer = Writer(self.compact)
        write_record(writer, plan_of(type(record)), record)
        return writer.to_bytes()

    def encode_header(self, name: str, kind: int, seqid: int) -> bytes:
        writer = Writer(self.compact)
        writer.message_header(name.encode(), kind, seqid)
        return writer.to_bytes()

    def encode_message(self, name: str, kind: int, seqid: int, record: Record) -> bytes:
        writer = Writer(self.compact)
        writer.message_header(name.encode(), kind, seqid)
        write_record(writer, plan_of(type(record)), record)
        return writer.to_bytes()

    def encode_exception(self, name: str, seqid: int, message: str, type_: int = UNKNOWN) -> bytes:
        return self.encode_message(name, MessageKind.EXCEPTION, seqid, ApplicationError(message, type_))

    def decode_exception(self, message: Buffer, offset: int) -> ApplicationError:
        return self.decode(ApplicationError, message, offset)


BINARY = Codec(compact=False)
COMPACT = Codec(compact=True)
