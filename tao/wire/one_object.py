"""A readBatch for one object, in the binary protocol, without the general codec.

It is the second commonest read, and its six nested structs cost more than all else in it. These are the
same bytes that the codec makes; a property test holds them so.
"""

from collections.abc import Mapping
from struct import Struct, error

from tao.values import Scalar
from tao.wire.messages import METHODS, ObjectQuery, Query, ReadRequest
from tao.wire.protocols import BINARY

# id, type, created_at, version, fields, expires_at
Parts = tuple[int, int, int, int, dict[str, Scalar], int | None]

_ARGUMENTS = BINARY.encode(METHODS["readBatch"].args(ReadRequest([Query(graph_object=ObjectQuery(-1))])))
BEFORE_ID, _, AFTER_ID = _ARGUMENTS.partition(b"\xff" * 8)

# success: ReadReply, results: a list of one struct
_OPEN = b"\x0c\x00\x00\x0f\x00\x01\x0c\x00\x00\x00\x01"
# The end of the result, degraded, and the ends of the reply and the message.
_CLOSE = b"\x00\x02\x00\x02\x00\x00\x00", b"\x00\x02\x00\x02\x01\x00\x00"
# graphObject and its id, objectType, createdAt, version, and fields: a map of strings to structs
_TAGS = (
    _OPEN + b"\x0c\x00\x05\x0a\x00\x01",
    b"\x08\x00\x02",
    b"\x0a\x00\x03",
    b"\x0a\x00\x04",
    b"\x0d\x00\x05\x0b\x0c",
)
_HEAD = Struct(f">{len(_TAGS[0])}sq3si3sq3sq5si")
_EXPIRES = b"\x0a\x00\x06"
_INTEGER, _REAL, _TEXT, _BLOB, _FLAG = (
    b"\x0a\x00\x01",
    b"\x04\x00\x02",
    b"\x0b\x00\x03",
    b"\x0b\x00\x04",
    b"\x02\x00\x05",
)
_NUMBERS: dict[type, tuple[bytes, Struct]] = {
    int: (_INTEGER, Struct(">q")),
    float: (_REAL, Struct(">d")),
    bool: (_FLAG, Struct(">?")),
}
_LAYOUTS = dict(_NUMBERS.values())
_I64, _LENGTH = _LAYOUTS[_INTEGER], Struct(">I")
_NO_OBJECT = _OPEN + _CLOSE[False]


def encode_absent(degraded: bool) -> bytes:
    return _OPEN + _CLOSE[degraded]


def encode_found(
    id_: int,
    type_: int,
    created_at: int,
    version: int,
    fields: Mapping[str, Scalar],
    expires_at: int | None,
    degraded: bool,
) -> bytes:
    a, b, c, d, e = _TAGS
    parts = [_HEAD.pack(a, id_, b, type_, c, created_at, d, version, e, len(fields))]
    length = _LENGTH.pack
    for name, value in fields.items():
        key = name.encode()
        if isinstance(value, str):
            text = value.encode()
            parts += (length(len(key)), key, _TEXT, length(len(text)), text, b"\0")
        elif isinstance(value, bytes):
            parts += (length(len(key)), key, _BLOB, length(len(value)), value, b"\0")
        else:
            tag, layout = _NUMBERS[type(value)]
            parts += (length(len(key)), key, tag, layout.pack(value), b"\0")
    if expires_at is not None:
        parts += (_EXPIRES, _I64.pack(expires_at))
    parts += (b"\0", _CLOSE[degraded])
    return b"".join(parts)


def is_absent(reply: bytes, at: int) -> bool:
    """Whether the result that starts at `at` is "no such object", from a node that is not degraded."""
    return len(reply) == at + len(_NO_OBJECT) and reply.endswith(_NO_OBJECT)


def decode_found(reply: bytes, at: int) -> Parts | None:
    """None for anything but an object from a node that is not degraded: that is for the codec to read."""
    length = _LENGTH.unpack_from
    fields: dict[str, Scalar] = {}
    try:
        head = _HEAD.unpack_from(reply, at)
        if head[::2] != _TAGS or head[9] < 0:
            return None
        at += _HEAD.size
        for _ in range(head[9]):
            end = at + 4 + length(reply, at)[0]
            name, tag = reply[at + 4 : end].decode(), reply[end : end + 3]
            if (layout := _LAYOUTS.get(tag)) is not None:
                fields[name] = layout.unpack_from(reply, end + 3)[0]
                at = end + 3 + layout.size
            elif tag in (_TEXT, _BLOB):
                at = end + 7 + length(reply, end + 3)[0]
                fields[name] = reply[end + 7 : at].decode() if tag == _TEXT else reply[end + 7 : at]
            else:
                return None
            if reply[at]:
                return None
            at += 1
        expires_at = None
        if reply.startswith(_EXPIRES, at):
            expires_at = _I64.unpack_from(reply, at + 3)[0]
            at += 3 + _I64.size
        if reply[at] or reply[at + 1 :] != _CLOSE[False]:
            return None
    except (error, IndexError, UnicodeDecodeError):
        return None
    return head[1], head[3], head[5], head[7], fields, expires_at
