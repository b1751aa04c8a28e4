"""The service's calls as bytes: framed, in the binary protocol.

The commonest reads are packed and unpacked in one step. Whatever that does not fit, such as a bad
argument or an error reply, takes the general codec, which gives the same bytes and values.
"""

import struct
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from tao.errors import InvalidArgument, error_for
from tao.wire import messages
from tao.wire.binary_reader import FORMATS, LENGTH, tag_of
from tao.wire.protocols import BINARY, Malformed, MessageKind
from tao.wire.schema import Kind, fields_of

R = TypeVar("R")

_REPLY = int(MessageKind.REPLY)
_KIND_AT = 7


class BadReply(Exception):
    """The node answered, but not with a result or an error code."""


class Call(Generic[R]):
    def __init__(self, name: str) -> None:
        self.name = name
        self._method = messages.METHODS[name]
        # The frame's length, then the header: as long in a reply as in a call.
        self._body_at = LENGTH.size + len(BINARY.encode_header(name, MessageKind.CALL, 0))

    def encode(self, sequence_id: int, args: tuple[Any, ...]) -> bytes:
        message = BINARY.encode_message(self.name, MessageKind.CALL, sequence_id, self._method.args(*args))
        return LENGTH.pack(len(message)) + message

    def decode(self, reply: bytes) -> R:
        """Takes a whole frame, whose name and sequence id have been checked."""
        try:
            if reply[_KIND_AT] == _REPLY:
                result = BINARY.decode(self._method.result, reply, self._body_at)
            else:
                result = BINARY.decode_exception(reply, self._body_at)
        except (Malformed, InvalidArgument) as error:
            raise BadReply(f"the reply to {self.name} cannot be read: {error}") from None
        if reply[_KIND_AT] != _REPLY:
            code, _, text = result.message.partition(": ")
            if code in messages.ErrorCode.__members__:
                raise error_for(messages.ErrorCode[code], text)
            raise BadReply(f"{self.name} failed: {result.message}")
        if result.error is not None:
            raise error_for(result.error.code, result.error.message)
        if result.success is None:
            raise BadReply(f"the reply to {self.name} is empty")
        value: R = result.success
        return value


class PackedCall(Call[R]):
    """A call whose arguments are all numbers, and whose result is a number or a list of ids."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        arguments = fields_of(self._method.args)
        start = super().encode(0, (0,) * len(arguments))[: self._body_at - 4]
        layout = "".join(f"3s{FORMATS[field.shape.kind]}" for field in arguments)
        self._pack = struct.Struct(f">{len(start)}si{layout}x").pack
        # Constant bytes, each followed by a place for a value.
        self._parts = [part for tag in (start, *map(tag_of, arguments)) for part in (tag, 0)]

        (success,) = (field for field in fields_of(self._method.result) if field.id == 0)
        is_list = success.shape.kind == Kind.LIST
        self._result_tag = tag_of(success) + (bytes([Kind.I64]) if is_list else b"")
        self._value_at = self._body_at + len(self._result_tag)
        number = struct.Struct(">i" if is_list else f">{FORMATS[success.shape.kind]}")
        self._unpack: Callable[[bytes, int], tuple[Any, ...]] = number.unpack_from
        self._ids_at = self._value_at + number.size
        self._is_list = is_list

    def encode(self, sequence_id: int, args: tuple[Any, ...]) -> bytes:
        parts = self._parts.copy()
        parts[1::2] = (sequence_id, *args)
        try:
            return self._pack(*parts)
        except struct.error:
            return super().encode(sequence_id, args)

    def decode(self, reply: bytes) -> R:
        rest = len(reply) - self._ids_at - 1
        if rest >= 0 and reply[_KIND_AT] == _REPLY and reply.startswith(self._result_tag, self._body_at):
            (value,) = self._unpack(reply, self._value_at)
            if rest == (8 * value if self._is_list else 0):
                if self._is_list:
                    value = list(struct.unpack_from(f">{value}q", reply, self._ids_at)) if value else []
                result: R = value
                return result
        return super().decode(reply)


IS_ASSOC = PackedCall[bool]("isAssoc")
GET_ASSOC = PackedCall[int]("getAssoc")
GET_ASSOC_COUNT = PackedCall[int]("getAssocCount")
LIST_ASSOC = PackedCall[list[int]]("listAssoc")
LIST_ASSOC_BY_RANK = PackedCall[list[int]]("listAssocByRank")
GET_ASSOC_TIME_RANGE = PackedCall[list[int]]("getAssocTimeRange")
GET_ASSOC_DATA = Call[bytes]("getAssocData")
FILTER_ASSOC = Call[set[int]]("filterAssoc")
MULTI_GET_COUNT = Call[list[messages.AssocCount]]("multiGetCount")
READ_BATCH = Call[messages.ReadReply]("readBatch")
WRITE_BATCH = Call[messages.WriteReply]("writeBatch")
SCAN_ASSOCS = Call[messages.ScanReply]("scanAssocs")
SCAN_OBJECTS = Call[messages.ScanReply]("scanObjects")
AUTHENTICATE = Call[messages.AuthenticateReply]("authenticate")
GET_CLUSTER_MAP = Call[messages.ClusterMap]("getClusterMap")
GET_HOT_KEYS = Call[messages.HotKeysReply]("getHotKeys")
GET_NODE_STATS = Call[messages.NodeStats]("getNodeStats")
