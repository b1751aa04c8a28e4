"""The fast path: cached answers to the commonest reads, straight from request bytes to reply bytes.

It knows each request only as every Thrift library writes it: all arguments, in order. For anything
else, and for a miss or a bad argument, it returns None and the general path takes over. What a query
means is the cache entry's business, on both paths.
"""

import re
from collections.abc import Callable
from struct import Struct, calcsize, unpack
from typing import Any

from follower.object_hits import object_answerer
from tao.cache.store import Cache
from tao.keys import list_key
from tao.limits import MIB, Limits
from tao.wire.binary_reader import FORMATS, LIST_HEADER, tag_of
from tao.wire.compact_reader import CODES
from tao.wire.compact_writer import field_tag, list_header
from tao.wire.framing import TRANSPORTS, Transport, frame
from tao.wire.messages import METHODS
from tao.wire.protocols import BINARY, COMPACT, Codec, MessageKind
from tao.wire.schema import Kind, fields_of
from tao.wire.varints import read_varint, zigzag, zigzags

# Takes exactly one request, and gives its reply.
Answer = Callable[[bytes], bytes | None]

MEMO_BYTES = 8 * MIB
_MEMO_ENTRY_OVERHEAD = 160
_MAX_I32 = 2**31 - 1
# Each call, and the struct format of its answer.
_REPLY_VALUES = {
    "listAssoc": "ids",
    "getAssocTimeRange": "ids",
    "getAssocCount": "i",
    "isAssoc": "?",
    "getAssoc": "q",
}


class Hits:
    def __init__(self, cache: Cache, limits: Limits) -> None:
        self.calls = dict.fromkeys([*_REPLY_VALUES, "readBatch"], 0)
        # A general read's reply says whether the node is degraded. Until that is known, none is a hit.
        self.is_current: Callable[[], bool] | None = None
        # A compact id takes up to ten bytes. Replies that might be too large are for the general path.
        max_limit = min(limits.max_limit, (limits.max_message - 64) // 10)
        compact = _compact(cache, self.calls, max_limit)

        def binary(framed: bool) -> Answer:
            objects = object_answerer(cache, self.calls, limits, self._ask_if_current, framed=framed)
            return _binary(cache, self.calls, max_limit, objects, framed=framed)

        self._answerers: dict[Transport, Answer] = {
            Transport(BINARY, True): binary(framed=True),
            Transport(BINARY, False): binary(framed=False),
            Transport(COMPACT, True): _framed(compact),
            Transport(COMPACT, False): compact,
        }
        self._unframed = {t.protocol: self._answerers[t] for t in TRANSPORTS if not t.framed}

    def answerer(self, transport: Transport) -> Answer:
        """For bytes as they come from the socket, with the frame if the transport has one."""
        return self._answerers[transport]

    def answer(self, protocol: Codec, message: bytes) -> bytes | None:
        return self._unframed[protocol](message)

    def _ask_if_current(self) -> bool | None:
        return None if self.is_current is None else self.is_current()


def _binary(
    cache: Cache, calls: dict[str, int], max_limit: int, otherwise: Answer, *, framed: bool
) -> Answer:
    """One function with everything inline: a call costs as much as any of its steps."""
    trusted: Callable[[bytes], Any] = cache.trusted
    hot, as_number, join = cache.hot, int.from_bytes, b"".join
    layouts: dict[int, tuple[Any, ...]] = {}
    for name, value in _REPLY_VALUES.items():
        request, mask, constants = _binary_request(name, framed)
        head = BINARY.encode_header(name, MessageKind.REPLY, 0)[:-4]
        tag = tag_of(fields_of(METHODS[name].result)[0])
        if value == "ids":
            around: object = _Surroundings(head, tag, framed)
        else:
            size = len(head + tag) + calcsize(f">i{value}x")
            start = size.to_bytes(4) + head if framed else head
            around = (Struct(f">{len(start)}s4s{len(tag)}s{value}x").pack, start, tag)
        assert request.size not in layouts, "these requests are told apart by their sizes"
        layouts[request.size] = (name, mask, constants, request.unpack, around)

    def answer(data: bytes) -> bytes | None:
        layout = layouts.get(len(data))
        if layout is None:
            return otherwise(data)
        name, mask, constants, unpack_request, around = layout
        if as_number(data) & mask != constants:
            return otherwise(data)
        # The sequence id, the two halves of the list's key, and then the call's own arguments.
        args = unpack_request(data)
        entry = trusted(key := args[1] + args[2])
        if entry is None:
            return None
        if name == "listAssoc":
            value = entry.page_ids(args[3], args[4]) if args[4] <= max_limit else None
        elif name == "getAssocCount":
            value = entry.count if entry.count <= _MAX_I32 else None
        elif name == "isAssoc":
            value = entry.has(args[3])
        elif name == "getAssoc":
            value = entry.edge_id(args[3])
        else:
            value = entry.ids_between(args[3], args[4], args[5]) if args[5] <= max_limit else None
        if value is None:
            return None
        cache.hits += 1
        calls[name] += 1
        hot.skip = skip = hot.skip - 1
        if not skip:
            hot.sample(key)
        if type(value) is bytes:
            start, before_ids = around[len(value)]
            return join((start, args[0], before_ids, value, b"\0"))
        pack_reply, start, tag = around
        reply: bytes = pack_reply(start, args[0], tag, value)
        return reply

    return answer


class _Surroundings(dict[int, tuple[bytes, bytes]]):
    """By the size of a page's ids: what its reply has before the sequence id, and between that and them."""

    def __init__(self, head: bytes, tag: bytes, framed: bool) -> None:
        self._head, self._tag, self._framed = head, tag, framed

    def __missing__(self, size: int) -> tuple[bytes, bytes]:
        between = self._tag + LIST_HEADER.pack(Kind.I64, size // 8)
        length = len(self._head) + 4 + len(between) + size + 1
        self[size] = (length.to_bytes(4) if self._framed else b"") + self._head, between
        return self[size]


def _binary_request(name: str, framed: bool) -> tuple[Struct, int, int]:
    """What unpacks the values; and, of the request read as one number, which bits are fixed and to what."""
    # In pieces of (struct format, mask, bytes).
    pieces = [_fixed(BINARY.encode_header(name, MessageKind.CALL, 0)[:-4]), ("4s", bytes(4), bytes(4))]
    for index, field in enumerate(fields_of(METHODS[name].args)):
        code = FORMATS[field.shape.kind]
        free = bytes(calcsize(f">{code}"))
        mask = b"\x80" + free[1:] if field.name in ("offset", "limit") else free  # These are never negative.
        pieces += [_fixed(tag_of(field)), (f"{len(free)}s" if index < 2 else code, mask, free)]
    pieces.append(_fixed(b"\0"))
    if framed:
        pieces.insert(0, _fixed(sum(len(mask) for _, mask, _ in pieces).to_bytes(4)))
    formats, masks, constants = zip(*pieces, strict=True)
    return (
        Struct(f">{''.join(formats)}"),
        int.from_bytes(b"".join(masks)),
        int.from_bytes(b"".join(constants)),
    )


def _fixed(constant: bytes) -> tuple[str, bytes, bytes]:
    return f"{len(constant)}x", b"\xff" * len(constant), constant


def _framed(answer_message: Answer) -> Answer:
    def answer(data: bytes) -> bytes | None:
        if int.from_bytes(data[:4]) != len(data) - 4 or (reply := answer_message(data[4:])) is None:
            return None
        return frame(reply)

    return answer


# Varints in their shortest form, and within their type.
_VARINTS = {
    Kind.I32: rb"([\x00-\x7f]|[\x80-\xff]{1,3}[\x01-\x7f]|[\x80-\xff]{4}[\x01-\x0f])",
    Kind.I64: rb"([\x00-\x7f]|[\x80-\xff]{1,8}[\x01-\x7f]|[\x80-\xff]{9}\x01)",
}
_COMPACT_CALL = COMPACT.encode_header("", MessageKind.CALL, 0)[:2]
_COMPACT_REPLY = COMPACT.encode_header("", MessageKind.REPLY, 0)[:2]


def _compact(cache: Cache, calls: dict[str, int], max_limit: int) -> Answer:
    trusted: Callable[[bytes], Any] = cache.trusted
    encode_ids = _IdListMemo().encode
    # Calls are alternatives in one pattern, and the last group that matched tells which it was.
    alternatives, layouts, groups = [], {}, 1
    for name in _REPLY_VALUES:
        spelled = bytes([len(name)]) + name.encode()
        fields = fields_of(METHODS[name].args)
        arguments = [
            re.escape(field_tag(CODES[field.shape.kind], field.id, field.id - 1)) + _VARINTS[field.shape.kind]
            for field in fields
        ]
        alternatives.append(re.escape(spelled) + b"".join(arguments))
        kind = fields_of(METHODS[name].result)[0].shape.kind
        tag = b"" if kind == Kind.BOOL else field_tag(CODES[kind], 0, 0)
        layouts[groups + len(fields)] = (name, range(groups + 1, groups + 1 + len(fields)), spelled + tag)
        groups += len(fields)
    pattern = re.escape(_COMPACT_CALL) + _VARINTS[Kind.I32] + b"(?:" + b"|".join(alternatives) + rb")\x00"
    match_request = re.compile(pattern).fullmatch
    result_class = METHODS["isAssoc"].result
    bools = [COMPACT.encode(result_class(value))[:-1] for value in (False, True)]

    def answer(data: bytes) -> bytes | None:
        match: Any = match_request(data)
        if match is None:
            return None
        name, argument_groups, head = layouts[match.lastindex]
        args = []
        for raw in match.group(*argument_groups):
            number = raw[0] if len(raw) == 1 else read_varint(raw, 0)[0]
            args.append(number >> 1 ^ -(number & 1))
        entry = trusted(key := list_key(args[0], args[1]))
        if entry is None:
            return None
        if name == "listAssoc":
            ids = entry.page_ids(args[2], args[3]) if args[2] >= 0 and 0 <= args[3] <= max_limit else None
            value = None if ids is None else encode_ids(ids)
        elif name == "getAssocTimeRange":
            ids = entry.ids_between(args[2], args[3], args[4]) if 0 <= args[4] <= max_limit else None
            value = None if ids is None else encode_ids(ids)
        elif name == "getAssocCount":
            value = zigzag(entry.count) if entry.count <= _MAX_I32 else None
        elif (edge_id := entry.edge_id(args[2])) is None:
            return None
        else:
            value = bools[edge_id != 0] if name == "isAssoc" else zigzag(edge_id)
        if value is None:
            return None
        cache.hits += 1
        calls[name] += 1
        cache.hot.count(key)
        return b"".join((_COMPACT_REPLY, match[1], head, value, b"\0"))

    return answer


class _IdListMemo:
    """Packed ids as a compact list. Varints cost more than all else in a hit, so they are remembered.

    The key is the ids themselves, so nothing here can be stale. When full, it starts again.
    """

    def __init__(self) -> None:
        self._lists: dict[bytes, bytes] = {}
        self._bytes = 0

    def encode(self, ids: bytes) -> bytes:
        encoded = self._lists.get(ids)
        if encoded is None:
            count = len(ids) >> 3
            encoded = list_header(Kind.I64, count) + zigzags(unpack(f">{count}q", ids))
            if self._bytes > MEMO_BYTES:
                self._lists.clear()
                self._bytes = 0
            self._lists[ids] = encoded
            self._bytes += len(ids) + len(encoded) + _MEMO_ENTRY_OVERHEAD
        return encoded
