"""The fast path: cached answers to the commonest reads, straight from request bytes to reply bytes.

It knows each request only as every Thrift library writes it: all arguments, in order. For anything
else, and for a miss or a bad argument, it returns None and the general path takes over. What a query
means is the cache entry's business, on both paths.
"""

import re
from collections.abc import Callable
from struct import Struct, unpack
from typing import Any

from tao.cache.store import Cache
from tao.keys import list_key, object_key
from tao.limits import MIB, Limits
from tao.values import unpack_fields
from tao.wire import one_object
from tao.wire.binary_reader import FORMATS, tag_of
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
# More than how many times larger an object's fields can be on the wire than as they are stored.
_FIELDS_GROWTH = 128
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
        self._cache = cache
        self._max_fields = limits.max_message // _FIELDS_GROWTH
        # A compact id takes up to ten bytes. Replies that might be too large are for the general path.
        max_limit = min(limits.max_limit, (limits.max_message - 64) // 10)
        compact = _compact(cache, self.calls, max_limit)
        self._answerers: dict[Transport, Answer] = {
            Transport(BINARY, True): _binary(
                cache, self.calls, max_limit, self._object(framed=True), framed=True
            ),
            Transport(BINARY, False): _binary(
                cache, self.calls, max_limit, self._object(framed=False), framed=False
            ),
            Transport(COMPACT, True): _framed(compact),
            Transport(COMPACT, False): compact,
        }
        self._unframed = {t.protocol: self._answerers[t] for t in TRANSPORTS if not t.framed}

    def answerer(self, transport: Transport) -> Answer:
        """For bytes as they come from the socket, with the frame if the transport has one."""
        return self._answerers[transport]

    def answer(self, protocol: Codec, message: bytes) -> bytes | None:
        return self._unframed[protocol](message)

    def _object(self, *, framed: bool) -> Answer:
        """A readBatch of one object, in the binary protocol."""
        cache, calls = self._cache, self.calls
        trusted: Callable[[bytes], Any] = cache.trusted
        head, reply_head = (
            BINARY.encode_header("readBatch", kind, 0)[:-4] for kind in (MessageKind.CALL, MessageKind.REPLY)
        )
        before, after = one_object.BEFORE_ID, one_object.AFTER_ID
        if framed:
            head = (len(head + before + after) + 12).to_bytes(4) + head
        request = Struct(f">{len(head)}s4s{len(before)}sq{len(after)}s")

        def answer(data: bytes) -> bytes | None:
            if len(data) != request.size or self.is_current is None:
                return None
            start, seqid, opening, id_, closing = request.unpack(data)
            if start != head or opening != before or closing != after:
                return None
            if (entry := trusted(key := object_key(id_))) is None:
                return None
            if (stored := entry.stored) is None:
                body = one_object.encode_absent(not self.is_current())
            elif len(stored.fields) > self._max_fields:
                return None
            else:
                body = one_object.encode_found(
                    id_,
                    stored.object_type,
                    stored.created_at,
                    entry.version,
                    unpack_fields(stored.fields),
                    stored.expires_at,
                    not self.is_current(),
                )
            cache.hits += 1
            calls["readBatch"] += 1
            cache.hot.count(key)
            reply = b"".join((reply_head, seqid, body))
            return frame(reply) if framed else reply

        return answer


def _binary(
    cache: Cache, calls: dict[str, int], max_limit: int, otherwise: Answer, *, framed: bool
) -> Answer:
    """One function with everything inline: a call costs as much as any of its steps."""
    trusted: Callable[[bytes], Any] = cache.trusted
    hot = cache.hot
    frame_code = "I" if framed else "0s"
    layouts: dict[int, tuple[Any, ...]] = {}
    for name, value in _REPLY_VALUES.items():
        request, constants = _binary_request(name, framed)
        head = BINARY.encode_header(name, MessageKind.REPLY, 0)[:-4]
        tag = tag_of(fields_of(METHODS[name].result)[0]) + (bytes([Kind.I64]) if value == "ids" else b"")
        # A number is followed by the stop byte, and a list's length by its ids.
        reply = Struct(f">{frame_code}{len(head)}si{len(tag)}s{'i' if value == 'ids' else value + 'x'}")
        size = reply.size - 4 + (value == "ids") if framed else b""
        assert request.size not in layouts, "these requests are told apart by their sizes"
        layouts[request.size] = (name, request.unpack, constants, reply.pack, size, head, tag)

    def answer(data: bytes) -> bytes | None:
        layout = layouts.get(len(data))
        if layout is None:
            return otherwise(data)
        name, unpack_request, constants, pack_reply, size, head, tag = layout
        # The values are at odd places: sequence id, type, from_id, and then the call's own.
        flat = unpack_request(data)
        if flat[::2] != constants:
            return otherwise(data)
        if (entry := trusted(key := list_key(flat[3], flat[5]))) is None:
            return None
        if name == "listAssoc":
            value = entry.page_ids(flat[7], flat[9]) if flat[7] >= 0 and 0 <= flat[9] <= max_limit else None
        elif name == "getAssocCount":
            value = entry.count if entry.count <= _MAX_I32 else None
        elif name == "isAssoc":
            value = entry.has(flat[7])
        elif name == "getAssoc":
            value = entry.edge_id(flat[7])
        else:
            value = entry.ids_between(flat[7], flat[9], flat[11]) if 0 <= flat[11] <= max_limit else None
        if value is None:
            return None
        cache.hits += 1
        calls[name] += 1
        hot.skip -= 1
        if not hot.skip:
            hot.sample(key)
        if type(value) is bytes:
            reply = pack_reply(size + len(value) if framed else size, head, flat[1], tag, len(value) >> 3)
            return b"".join((reply, value, b"\0"))
        number: bytes = pack_reply(size, head, flat[1], tag, value)
        return number

    return answer


def _binary_request(name: str, framed: bool) -> tuple[Struct, tuple[bytes, ...]]:
    """A layout in which constants and values take turns, and the constants."""
    fields = fields_of(METHODS[name].args)
    rest = "i" + "".join(f"3s{FORMATS[field.shape.kind]}" for field in fields) + "1s"
    head = BINARY.encode_header(name, MessageKind.CALL, 0)[:-4]
    if framed:
        head = (len(head) + Struct(f">{rest}").size).to_bytes(4) + head
    return Struct(f">{len(head)}s{rest}"), (head, *map(tag_of, fields), b"\0")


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
