"""The service's calls as bytes: framed, in the binary protocol."""

from typing import Any, Generic, TypeVar

from tao.errors import InvalidArgument, error_for
from tao.wire import messages
from tao.wire.framing import frame
from tao.wire.protocols import BINARY, Malformed, MessageKind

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
        self._body_at = 4 + len(BINARY.encode_header(name, MessageKind.CALL, 0))

    def encode(self, sequence_id: int, args: tuple[Any, ...]) -> bytes:
        message = BINARY.encode_message(self.name, MessageKind.CALL, sequence_id, self._method.args(*args))
        return frame(message)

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


IS_ASSOC = Call[bool]("isAssoc")
GET_ASSOC = Call[int]("getAssoc")
GET_ASSOC_COUNT = Call[int]("getAssocCount")
LIST_ASSOC = Call[list[int]]("listAssoc")
LIST_ASSOC_BY_RANK = Call[list[int]]("listAssocByRank")
GET_ASSOC_TIME_RANGE = Call[list[int]]("getAssocTimeRange")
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
