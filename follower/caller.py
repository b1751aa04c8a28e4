"""The other end of one connection: takes each of its messages past the checks, to a reply."""

import asyncio
import logging
from collections.abc import Coroutine
from time import monotonic
from typing import Any

from follower.access import INTRODUCTIONS
from follower.call_stats import SAMPLE_EVERY
from follower.crowd import Member
from follower.dispatch import Session
from follower.hits import Answer
from follower.port import Port
from tao.errors import InvalidArgument, Overloaded, TaoError, Unavailable
from tao.limits import KIB
from tao.wire.channel import PEER_MESSAGE_FACTOR
from tao.wire.framing import Transport
from tao.wire.protocols import Malformed, MessageKind
from tao.wire.replies import METHODS, Call

log = logging.getLogger(__name__)

MAX_STRANGERS_MESSAGE = 256 * KIB

_MIN_VALUES = 1_000_000
# A request takes several times its size once decoded, so those under way get this part of max_buffered.
_RUNNING_SHARE = 4


class Caller:
    def __init__(self, port: Port, connection: Member, address: str) -> None:
        self.address = address
        self.session = Session()
        self._port = port
        self._connection = connection
        self._seated = port.crowd.seat(connection)

    def review(self) -> None:
        """At first, and after a change to who the caller is, or to the cluster's tokens."""
        port, limits = self._port, self._port.limits
        self.grant = port.access.grant_of(self.session)
        # The fast path as this caller may use it: for bytes from the socket, and for bare messages.
        self.answer_bytes: Answer | None = None
        self._answer_message: Answer | None = None
        self.max_message = limits.max_message
        self.max_values: int | None = max(_MIN_VALUES, 100 * limits.max_batch)
        if self.session.is_peer:
            port.crowd.leave(self._connection)
            self._seated, self.max_values = True, None
            self.max_message *= PEER_MESSAGE_FACTOR
        elif self.grant is None:
            self.max_message = min(self.max_message, MAX_STRANGERS_MESSAGE)

    def _open_fast_path(self, transport: Transport) -> Answer | None:
        if self.grant is not None and self._seated:
            answerer, bare = self._port.hits.answerer, Transport(transport.protocol, framed=False)
            self.answer_bytes = self.grant.guard(answerer(transport), transport)
            self._answer_message = self.grant.guard(answerer(bare), bare)
        return self._answer_message

    def reply_to(self, message: bytes, transport: Transport) -> bytes | Coroutine[Any, Any, bytes]:
        """Raises only Malformed."""
        port, protocol = self._port, transport.protocol
        began, is_sample = monotonic(), not port.calls % SAMPLE_EVERY
        port.calls += 1
        answer_hit = self._answer_message or self._open_fast_path(transport)
        if answer_hit is not None and (reply := answer_hit(message)) is not None:
            if is_sample:
                took_s = monotonic() - began
                port.stats.latency[protocol.read_header(message)[0]].add(took_s, SAMPLE_EVERY)
            return reply
        name, kind, seqid, offset = protocol.read_header(message)
        if kind != MessageKind.CALL:
            raise Malformed(f"message is of kind {kind.name}, not CALL")
        call, args = Call(protocol, name, seqid), None
        try:
            if name in INTRODUCTIONS:
                outcome = self._introduce(name, self._decode(call, message, offset))
            else:
                args = self._admit(call, message, offset)
                outcome = port.dispatcher.call(self.session, name, args)
        except Malformed:
            raise
        except Exception as error:
            return self._failure(call, args, began, error)
        if isinstance(outcome, Coroutine):
            return self._later(call, args, began, outcome)
        return self._success(call, args, began, outcome)

    def last_reply(self, start: bytes, transport: Transport, error: Malformed) -> bytes:
        """Says why the connection ends. Raises Malformed if not even the header can be read."""
        name, _, seqid, _ = transport.protocol.read_header(start)
        reason = InvalidArgument(str(error)) if self.grant else self._port.access.refusal(self.session)
        return Call(transport.protocol, name, seqid).failure(reason)

    def _introduce(self, name: str, args: Any) -> object:
        try:
            if name == "authenticate":
                return self._port.access.authenticate(self.session, args.request.token)
            return self._port.dispatcher.call(self.session, name, args)
        finally:
            self._connection.review_access()

    def _admit(self, call: Call, message: bytes, offset: int) -> Any:
        """The call's arguments, if it may run."""
        port, bounds = self._port, self._port.crowd.limits
        if call.name not in METHODS:
            raise InvalidArgument(f"unknown method {call.name!r}")
        grant = port.access.require(self.session, call.name)
        self._seated = self._seated or port.crowd.seat(self._connection)
        if not self._seated:
            raise Overloaded(f"the node has max_connections ({bounds.max_connections}) clients already")
        if port.running_bytes > bounds.max_buffered // _RUNNING_SHARE and not self.session.is_peer:
            raise Overloaded("the node has too many bytes of requests under way (max_buffered)")
        grant.check_call(call)
        args = self._decode(call, message, offset)
        grant.check_arguments(call.name, args)
        return args

    def _decode(self, call: Call, message: bytes, offset: int) -> Any:
        if self._port.stopping:
            raise Unavailable("the node is shutting down")
        args_class = METHODS[call.name].args
        return call.protocol.decode(args_class, message, offset, self._port.limits, self.max_values)

    async def _later(
        self, call: Call, args: Any, began: float, outcome: Coroutine[Any, Any, object]
    ) -> bytes:
        try:
            value = await outcome
        except (Exception, asyncio.CancelledError) as error:
            # Short of shutdown, a cancellation comes from something that the call awaited: answer it.
            if isinstance(error, asyncio.CancelledError) and self._port.stopping:
                raise
            return self._failure(call, args, began, error)
        return self._success(call, args, began, value)

    def _success(self, call: Call, args: Any, began: float, value: object) -> bytes:
        try:
            reply = call.success(value)
        except Exception as error:  # The server's fault, whatever the encoder calls it.
            return self._failure(call, args, began, TypeError(f"its reply cannot be encoded: {error}"))
        limit = self.max_message if self.grant else self._port.limits.max_message
        # A write has happened, and an error would say that it has not.
        if len(reply) > limit and not call.writes:
            text = f"the reply would be larger than the limit of {limit} bytes for a message: ask for less"
            return self._failure(call, args, began, InvalidArgument(text))
        self._record(call.name, args, began, None)
        return reply

    def _failure(self, call: Call, args: Any, began: float, error: BaseException) -> bytes:
        # A caller must not be able to mint labels for metrics.
        self._record(call.name if call.name in METHODS else "unknown", args, began, error)
        if isinstance(error, TaoError):
            return call.failure(error)
        log.error("%s failed unexpectedly", call.name, exc_info=error)
        return call.internal_error()

    def _record(self, method: str, args: Any, began: float, error: BaseException | None) -> None:
        stats, took_s = self._port.stats, monotonic() - began
        if stats.record(method, took_s, error):
            token = self.grant.token.name if self.grant else "(none)"
            stats.log_slow(method, args, took_s, error, client=self.address, token=token)
