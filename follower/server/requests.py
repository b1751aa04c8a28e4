"""One admitted call, and the reply for its result or its error."""

import logging
from collections.abc import Sequence
from time import monotonic
from typing import Any

from follower.access.grants import Grant
from follower.activity.recent import Activity
from follower.activity.samples import Caller
from follower.api.call_stats import WAITING_CALLS
from follower.api.call_table import KnownCall
from follower.plugins.calls import HookedCall
from follower.questions.arguments import ReadArguments
from follower.questions.sizes import refusal_of_reply
from follower.server.state import ServerState
from follower.writes.pending import PendingWrites
from tao.messages.public import Failure, WriteReply, WriteResult
from tao.model.errors import NotMine, OutcomeUnknown, TaoError, Unavailable
from tao.model.limits import KIB
from tao.wire.channel import PEER_MESSAGE_FACTOR
from tao.wire.codec.kinds import BOOL
from tao.wire.codec.protocols import UNLIMITED, MessageKind
from tao.wire.codec.records import Builder, Unfinished, write_within
from tao.wire.codec.writer import Writer
from tao.wire.replies import Call

log = logging.getLogger(__name__)

_REPLY = int(MessageKind.REPLY)
_SMALL_REPLY = 4 * KIB


class IncomingCall:
    def __init__(
        self,
        server: ServerState,
        call: Call,
        known: KnownCall | None,
        arrival: float,
        address: str,
        grant: Grant | None,
        is_peer: bool,
    ) -> None:
        self.server = server
        self.call = call
        self.known = known
        self.arrival = arrival
        self.address = address
        self.grant = grant
        self.is_peer = is_peer
        self.max_reply = server.max_message * PEER_MESSAGE_FACTOR if is_peer else server.sure_reply_size
        self.caller: Caller | None = None  # Set once the call has passed every check.
        self.args: Any = None
        self.writes: PendingWrites | None = None
        # A read's arguments stay as the parser's words.
        self.read: ReadArguments | None = None
        self.block = 0
        # Only for a call that plugins see.
        self.hooked: HookedCall | None = None
        self.error: Failure | None = None
        self.results: Sequence[WriteResult] = ()

    def deadline(self, not_before: float) -> float:
        return max(self.arrival, not_before) + self.server.timeout_s

    def begin_reply(self, writer: Writer) -> Writer:
        call, known = self.call, self.known
        assert known is not None
        writer.at, writer.compact = 0, call.compact
        writer.begin_frame(call.framing, call.frame_id)
        writer.message_header(known.encoded_name, _REPLY, call.seqid)
        return writer

    def end_reply(self, writer: Writer) -> bytearray:
        writer.end_frame(self.call.framing, 0)
        return self.checked(writer.take() if writer.at > _SMALL_REPLY else writer.buffer[: writer.at])

    def success(self, value: object) -> bytearray:
        reply = self.success_within(value, UNLIMITED)
        assert isinstance(reply, bytearray)
        return reply

    def success_within(self, value: object, size: int) -> bytearray | tuple[Writer, Unfinished]:
        """If the reply proves larger than `size`, returns its start and its rest, to be encoded in steps."""
        assert self.known is not None
        writer, result = self.begin_reply(self.server.encoding), self.known.result
        try:
            if value is None:
                raise TypeError(f"{self.call.name} returned nothing")
            if result.kind == BOOL and type(value) is bool:
                writer.flag_field(0, 0, value)
            else:
                writer.field(result.kind, 0, 0)
                if (unfinished := write_within(writer, result, value, size)) is not None:
                    own, start = Writer(writer.compact), writer.take()  # Other replies share `writer`.
                    own.copy(start, 0, len(start))
                    return own, unfinished
        except Exception as error:
            return self.not_encoded(error)
        writer.end_struct()
        return self.end_reply(writer)

    def result_of_writes(self) -> object:
        assert self.known is not None and self.writes is not None and self.grant is not None
        row: Any = self.known.row
        value = row.reply(self.args, self.writes)
        if self.writes.pop is not None:
            self.grant.charge(max(0, len(value.edges) - 1))
        elif self.hooked is not None:
            self.results = (
                value.edges + value.objects if isinstance(value, WriteReply) else self.writes.results()
            )
        return value

    def shutting_down(self) -> Unavailable:
        """Another node is told to look again who leads."""
        return (NotMine if self.is_peer else Unavailable)("the node is shutting down")

    def not_encoded(self, error: Exception) -> bytearray:
        """The reply for a result that could not be encoded, which is always the server's fault."""
        return self.failure(TypeError(f"its reply cannot be encoded: {error!r}"))

    def checked(self, reply: bytearray) -> bytearray:
        # A write's reply is never refused: the write has happened, and an error would say that it has not.
        if len(reply) > self.max_reply and not self._is_write():
            size, limit = len(reply) - self.call.frame_bytes, max(self.max_reply, self.server.max_message)
            frame_size = 0 if self.is_peer else len(reply) - 4  # A frame's size leaves out its own 4 bytes.
            if error := refusal_of_reply(self.call.name, self._arguments(), size, frame_size, limit):
                return self.failure(error)
        self._record(None)
        return reply

    def failure(self, error: BaseException) -> bytearray:
        self._record(error)
        if not isinstance(error, TaoError):
            log.error("%s failed unexpectedly", self.call.name, exc_info=error)
            text = f"{self.call.name} failed inside the server; its log has the cause"
            error = OutcomeUnknown(text) if self._is_write() else Unavailable(text)
        if self.hooked is not None:
            self.error = error.as_failure()
        return self.call.failure(error)

    def show_to_plugins(self, size: int) -> HookedCall:
        assert self.grant is not None
        writes = None if self.writes is None or self.writes.pop is not None else self.writes.writes
        self.hooked = HookedCall(
            self.call.name, self._arguments(), self.grant.token.name, self.address, size, writes
        )
        return self.hooked

    def _arguments(self) -> Any:
        if self.read is None or self.known is None:
            return self.args
        return Builder(self.read.parser, UNLIMITED).build(self.known.arguments, self.block)

    def _is_write(self) -> bool:
        return self.known is not None and self.known.is_write

    def _record(self, error: BaseException | None) -> None:
        # A caller must not be able to create labels for metrics.
        method = "unknown" if self.known is None else self.known.name
        stats, took_s = self.server.stats, monotonic() - self.arrival
        missed = None if self.read is None else self.read.missed
        if self.caller is not None and missed is not None:
            stats.activity.count_misses(missed, self.caller)
        if self.caller is not None and not self.is_peer:
            self._count(stats.activity, 0.0 if method in WAITING_CALLS else took_s, self.caller)
        if stats.record(method, took_s, error):
            caller = {"client": self.address, "token": self.grant.token.name if self.grant else "(none)"}
            stats.log_slow(method, self._arguments(), missed or (), took_s, error, **caller)

    def _count(self, activity: Activity, took_s: float, caller: Caller) -> None:
        if self.read is not None:
            activity.count_read(self.read, took_s, caller)
        elif self.writes is not None and self.writes.pop is None:
            activity.count_writes(self.writes.writes, took_s, caller)
        else:
            activity.count_other(self.call.name, self.args, self._is_write(), took_s, caller)
