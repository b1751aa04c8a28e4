"""A server's replies: results, and errors in the form that each method's callers can read."""

from typing import NamedTuple

from tao.errors import NotMine, OutcomeUnknown, TaoError, Unavailable
from tao.wire import messages, peer_messages
from tao.wire.protocols import UNKNOWN, UNKNOWN_METHOD, Codec, MessageKind
from tao.wire.schema import Method, Record

METHODS = messages.METHODS | peer_messages.METHODS

# Any other method is taken to write: of the two mistakes, that is the safe one.
_READS = (
    "authenticate",
    "get",
    "list",
    "is",
    "filter",
    "multiGet",
    "read",
    "scan",
    "peerHello",
    "peerFetch",
    "peerPull",
    "peerScan",
    "peerSample",
)


class Call(NamedTuple):
    """What it takes to answer one request."""

    protocol: Codec
    name: str
    seqid: int

    @property
    def method(self) -> Method | None:
        return METHODS.get(self.name)

    @property
    def writes(self) -> bool:
        return not self.name.startswith(_READS)

    def success(self, value: object) -> bytes:
        if value is None:
            raise TypeError(f"{self.name} returned nothing")
        return self._reply(METHODS[self.name].result(value))

    def failure(self, error: TaoError) -> bytes:
        method = self.method
        text = _text_of(error)
        if method is None or not method.declares_error:
            type_ = UNKNOWN if method else UNKNOWN_METHOD
            return self.protocol.encode_exception(self.name, self.seqid, f"{error.code.name}: {text}", type_)
        if self.name in peer_messages.METHODS:
            return self._reply(method.result(error=to_peer_error(error)))
        return self._reply(method.result(error=messages.TaoError(error.code, text)))

    def internal_error(self) -> bytes:
        text = f"{self.name} failed inside the server; its log has the cause"
        return self.failure(OutcomeUnknown(text) if self.writes else Unavailable(text))

    def _reply(self, result: Record) -> bytes:
        return self.protocol.encode_message(self.name, MessageKind.REPLY, self.seqid, result)


def to_peer_error(error: TaoError) -> peer_messages.PeerError:
    map_version = error.map_version if isinstance(error, NotMine) else None
    return peer_messages.PeerError(error.code, _text_of(error), map_version)


def _text_of(error: TaoError) -> str:
    """A message may quote anything, and must still be UTF-8."""
    return error.message.encode(errors="replace").decode()
