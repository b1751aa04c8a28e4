"""The two protocols, `BINARY` (strict) and `COMPACT`. See `Codec` for what they offer."""

from struct import Struct

from tao.wire import binary_reader, binary_writer, compact_reader, compact_writer
from tao.wire.codec import (
    MAX_NAME,
    ApplicationError,
    Budget,
    Buffer,
    Codec,
    Malformed,
    MessageKind,
    Reader,
    Walk,
    Writer,
)
from tao.wire.schema import Kind, Record
from tao.wire.varints import read_varint, varint

__all__ = ["BINARY", "COMPACT", "ApplicationError", "Codec", "Malformed", "MessageKind"]

_BINARY_VERSION = b"\x80\x01\x00"
_BINARY_START = Struct(">3sBI")
_SEQID = Struct(">i")
_COMPACT_ID = 0x82
_COMPACT_VERSION = 1


class _Binary(Codec):
    """A header is the version, the kind, the name and the sequence id."""

    name = "binary"

    def encode_header(self, name: str, kind: int, seqid: int) -> bytes:
        raw = name.encode()
        return _BINARY_START.pack(_BINARY_VERSION, kind, len(raw)) + raw + _SEQID.pack(seqid)

    def walk_message(self, buf: Buffer, budget: Budget) -> Walk:
        while len(buf) < _BINARY_START.size:
            yield _BINARY_START.size
        _, name_end = self._read_start(buf)
        return (yield from binary_reader.walk(buf, name_end + _SEQID.size, Kind.STRUCT, 1, budget))

    def _read_header(self, buf: Buffer) -> tuple[Buffer, int, int, int]:
        kind, name_end = self._read_start(buf)
        (seqid,) = _SEQID.unpack_from(buf, name_end)
        return buf[_BINARY_START.size : name_end], kind, seqid, name_end + _SEQID.size

    def _read_start(self, buf: Buffer) -> tuple[int, int]:
        version, kind, name_size = _BINARY_START.unpack_from(buf)
        if version != _BINARY_VERSION:
            raise Malformed("message is not in Thrift's strict binary protocol")
        return kind, _BINARY_START.size + _name_size(name_size)

    def _reader(self, cls: type[Record]) -> Reader:
        return binary_reader.struct_reader(cls)

    def _writer(self, cls: type[Record]) -> Writer:
        return binary_writer.struct_writer(cls)


class _Compact(Codec):
    """A header is the protocol's id, the kind and version, the sequence id and the name."""

    name = "compact"

    def encode_header(self, name: str, kind: int, seqid: int) -> bytes:
        raw = name.encode()
        start = bytes([_COMPACT_ID, kind << 5 | _COMPACT_VERSION])
        return start + varint(seqid & 0xFFFF_FFFF) + varint(len(raw)) + raw

    def walk_message(self, buf: Buffer, budget: Budget) -> Walk:
        while len(buf) < 2:
            yield 2
        self._read_kind(buf)
        _, at = yield from compact_reader.await_varint(buf, 2)
        name_size, at = yield from compact_reader.await_varint(buf, at)
        code = compact_reader.CODES[Kind.STRUCT]
        return (yield from compact_reader.walk(buf, at + _name_size(name_size), code, 1, budget))

    def _read_header(self, buf: Buffer) -> tuple[Buffer, int, int, int]:
        kind = self._read_kind(buf)
        unsigned, at = read_varint(buf, 2)
        name_size, at = read_varint(buf, at)
        end = at + _name_size(name_size)
        seqid = (unsigned + 2**31) % 2**32 - 2**31
        return buf[at:end], kind, seqid, end

    def _read_kind(self, buf: Buffer) -> int:
        if buf[0] != _COMPACT_ID or buf[1] & 0x1F != _COMPACT_VERSION:
            raise Malformed("message is not in Thrift's compact protocol")
        return buf[1] >> 5

    def _reader(self, cls: type[Record]) -> Reader:
        return compact_reader.struct_reader(cls)

    def _writer(self, cls: type[Record]) -> Writer:
        return compact_writer.struct_writer(cls)


def _name_size(size: int) -> int:
    if size > MAX_NAME:
        raise Malformed(f"method name is longer than {MAX_NAME} bytes")
    return size


BINARY: Codec = _Binary()
COMPACT: Codec = _Compact()
