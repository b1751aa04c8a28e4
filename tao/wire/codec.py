"""What the binary and compact protocols share.

Both directions are ours rather than thriftpy2's. Its decoders trust lengths and types, and its encoders
leave out a required field that is None and turn 1.5 into 1. Here, each struct gets a reader and a writer,
built on first use from its fields, and every value is checked against the IDL.
"""

import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from enum import IntEnum
from typing import Annotated, Any, TypeVar

from tao.errors import InvalidArgument, TaoError, Unavailable, error_for
from tao.limits import Limits
from tao.wire.messages import ErrorCode
from tao.wire.schema import I32, Record

R = TypeVar("R", bound=Record)
Buffer = bytes | bytearray

MAX_NAME = 256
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


# Values of ApplicationError.type.
UNKNOWN = 0
UNKNOWN_METHOD = 1
PROTOCOL_ERROR = 7


class Malformed(Exception):
    """Bytes that cannot be parsed. Nothing after them on a connection can be trusted."""


class Mismatch(Exception):
    """A value does not fit the IDL. On its way up, this gathers the path to the value."""

    def __init__(self, problem: str, path: str = "") -> None:
        self.problem = problem
        self.path = path

    def inside(self, step: str) -> "Mismatch":
        self.path = step + self.path
        return self

    def as_error(self, cls: type[Any]) -> InvalidArgument:
        return InvalidArgument(f"{self.path.removeprefix('.') or cls.__name__} {self.problem}")


class Budget:
    """Bounds the work on one message. Its size does not: 16 MiB can hold 16 million empty structs."""

    __slots__ = ("left", "max_nesting", "max_values")

    def __init__(self, max_nesting: int, max_values: int | None) -> None:
        self.max_nesting = max_nesting
        self.max_values = self.left = 1 << 62 if max_values is None else max_values

    def spend(self, values: int) -> None:
        self.left -= values
        if self.left < 0:
            raise Mismatch(f"has too many values: the limit for a message is about {self.max_values}")

    def enter(self, depth: int) -> None:
        if depth > self.max_nesting:
            raise Malformed(f"message is nested deeper than the limit of {self.max_nesting}")


# (buffer, offset, budget) -> (value, offset after it). Running off the end raises IndexError or struct.error.
Reader = Callable[[bytes, int, Budget], tuple[Any, int]]
Writer = Callable[[Any], bytes]
# Finds where a value ends, without the IDL. While the buffer is too short, it yields the length it needs.
Walk = Generator[int, None, int]


def skip(walk: Walk) -> int:
    """Where a walk ends, when no more bytes will come."""
    try:
        next(walk)
    except StopIteration as done:
        end: int = done.value
        return end
    raise Malformed("message is cut short")


class Codec(ABC):
    name: str

    def read_header(self, buf: Buffer) -> tuple[str, MessageKind, int, int]:
        """(method name, kind, sequence id, offset of the struct)"""
        try:
            name, kind, seqid, offset = self._read_header(buf)
        except (IndexError, struct.error):
            raise Malformed("message is cut short") from None
        if offset > len(buf):
            raise Malformed("message is cut short")
        if kind not in _KINDS:
            raise Malformed(f"message is of unknown kind {kind}")
        return name.decode(errors="replace"), _KINDS[kind], seqid, offset

    def decode(
        self,
        cls: type[R],
        buf: Buffer | memoryview,
        offset: int = 0,
        limits: Limits = _DEFAULT_LIMITS,
        max_values: int | None = None,
    ) -> R:
        """The struct that fills `buf` from `offset` on. Raises InvalidArgument or Malformed."""
        record: R
        try:
            record, end = self._reader(cls)(bytes(buf), offset, Budget(limits.max_nesting, max_values))
        except Mismatch as mismatch:
            raise mismatch.as_error(cls) from None
        except (IndexError, struct.error):
            raise Malformed("message is cut short") from None
        if end != len(buf):
            raise Malformed("message has bytes after its end")
        return record

    def encode(self, record: Record) -> bytes:
        """Raises InvalidArgument, naming the field, for a value that does not fit its type."""
        try:
            return self._writer(type(record))(record)
        except Mismatch as mismatch:
            raise mismatch.as_error(type(record)) from None

    def encode_message(self, name: str, kind: int, seqid: int, record: Record) -> bytes:
        return self.encode_header(name, kind, seqid) + self.encode(record)

    def encode_exception(self, name: str, seqid: int, message: str, type_: int = UNKNOWN) -> bytes:
        return self.encode_message(name, MessageKind.EXCEPTION, seqid, ApplicationError(message, type_))

    def decode_exception(self, buf: Buffer, offset: int) -> ApplicationError:
        return self.decode(ApplicationError, buf, offset)

    @abstractmethod
    def encode_header(self, name: str, kind: int, seqid: int) -> bytes: ...

    @abstractmethod
    def walk_message(self, buf: Buffer, budget: Budget) -> Walk:
        """Finds the end of the message at the start of `buf`, which may grow between steps."""

    @abstractmethod
    def _read_header(self, buf: Buffer) -> tuple[Buffer, int, int, int]: ...

    @abstractmethod
    def _reader(self, cls: type[Record]) -> Reader: ...

    @abstractmethod
    def _writer(self, cls: type[Record]) -> Writer: ...

    def __repr__(self) -> str:
        return self.name


_KINDS = {kind.value: kind for kind in MessageKind}
