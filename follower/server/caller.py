"""The other end of one connection: takes each of its calls past the checks, into the pipeline."""

from collections.abc import Iterator
from time import monotonic
from typing import Any

from follower.access.grants import Grant
from follower.access.tokens import Session
from follower.api.calls import CallType, Introduction, OtherCall, ReadCall, WriteCall, is_write
from follower.server.connection_limits import Member
from follower.server.pipeline import MAX_CALL_WEIGHT, Pending, Pipeline
from follower.server.port import Port
from follower.server.requests import Request
from tao.errors import InvalidArgument, Overloaded, Unavailable
from tao.limits import KIB
from tao.upstream import types_of_writes
from tao.wire.channel import PEER_MESSAGE_FACTOR
from tao.wire.paced import VALUES_PER_STEP
from tao.wire.parser import Parser, plan_of
from tao.wire.protocols import UNLIMITED, Malformed, MessageKind
from tao.wire.records import Builder
from tao.wire.replies import METHODS, Call, read_call

MAX_STRANGERS_MESSAGE = 256 * KIB

_MIN_VALUES = 1_000_000
_LARGE_MESSAGE = 256 * KIB
# A request takes several times its size once decoded, so those under way get this part of max_buffered.
_RUNNING_SHARE = 4
# A call with more keys than this is taken to touch them all.
_MAX_KEYS = 256
_MIN_WRITE_WEIGHT = 16


class Caller:
    def __init__(self, port: Port, connection: Member, address: str) -> None:
        self.address = address
        self.session = Session()
        self.pipeline = Pipeline(port.limits.request_timeout_s / 4)
        self._port = port
        self._connection = connection
        self.seated = port.crowd.seat(connection)

    def review(self) -> None:
        """At first, and after a change to who the caller is, or to the cluster's tokens."""
        port, limits = self._port, self._port.limits
        self.grant = port.access.grant_of(self.session)
        self.max_message = limits.max_message
        self.max_values = max(_MIN_VALUES, 100 * limits.max_batch)
        if self.session.is_peer:
            port.crowd.leave(self._connection)
            self.seated, self.max_values = True, UNLIMITED
            self.max_message *= PEER_MESSAGE_FACTOR
        elif self.grant is None:
            self.max_message = min(self.max_message, MAX_STRANGERS_MESSAGE)

    def take(
        self, message: bytearray, compact: bool, framing: int, frame_id: int, counted: int
    ) -> Iterator[None]:
        """Adds the call, or its reply, to the pipeline. It yields between the steps of a large one.

        Raises only Malformed. `counted` is for `Read`.
        """
        port, arrival, in_order = self._port, monotonic(), not self.session.out_of_order
        port.general_calls += 1
        parser = Parser(port.limits.max_nesting, self.max_values)
        parser.reader.open(message, 0, len(message), compact)
        call = read_call(parser.reader, framing, frame_id)
        if parser.reader.message_kind != MessageKind.CALL:
            raise Malformed(f"message is of kind {MessageKind(parser.reader.message_kind).name}, not CALL")
        request = Request(port, call, arrival, self.address, self.grant, self.session.is_peer)
        try:
            row, grant = self._admit(call)
            if len(message) > _LARGE_MESSAGE:
                yield
            plan = plan_of(METHODS[call.name].args)
            request.row, block = row, parser.parse(plan)
            pending = Pending(request, len(message), arrival, in_order)
            if isinstance(row, ReadCall):
                assert grant is not None
                request.read = read = port.hits.new_read(parser)
                request.block, read.counted = block, counted
                read.open(row.call, block, grant)
                while read.take_tickets():
                    yield
                pending.keys, weight = read.survey(_MAX_KEYS)
                pending.weight = min(weight, MAX_CALL_WEIGHT)
                grant.charge(max(1, read.count))
                self.pipeline.add(pending)
                return
            builder = Builder(parser, VALUES_PER_STEP)
            request.args = builder.build(plan, block)
            while builder.unfinished:
                yield
                builder.resume()
            if isinstance(row, Introduction):
                self.pipeline.add_reply(request.success(self._introduce(row, request.args)), in_order)
                return
            assert grant is not None
            self._check_and_charge(grant, row, request, pending)
            self.pipeline.add(pending)
        except Malformed:
            raise
        except Exception as error:
            self.pipeline.add_reply(request.failure(error), in_order)

    def say_goodbye(self, start: bytes, compact: bool, framing: int, frame_id: int, error: Malformed) -> None:
        """Says why the connection ends. Raises Malformed if not even the header can be read."""
        parser = Parser(0, 0)
        parser.reader.open(bytearray(start), 0, len(start), compact)
        reason = InvalidArgument(str(error)) if self.grant else self._port.access.refusal(self.session)
        self.pipeline.add_last_reply(read_call(parser.reader, framing, frame_id).failure(reason))

    def _introduce(self, row: Introduction, args: Any) -> object:
        try:
            return row.handler(self._port.handlers, self._port.access, self.session, args)
        finally:
            self._connection.review_access()

    def _admit(self, call: Call) -> tuple[CallType, Grant | None]:
        """What can be refused before the arguments are parsed."""
        port, bounds = self._port, self._port.crowd.limits
        if (row := port.call_types.get(call.name)) is None:
            service, colon, _ = call.name.partition(":")
            hint = f": the multiplexed service is Tao, not {service}" if colon else ""
            raise InvalidArgument(f"unknown method {call.name!r}{hint}")
        if port.stopping or (port.draining and isinstance(row, WriteCall)):
            port.refused_writes += isinstance(row, WriteCall)
            raise Unavailable("the node is shutting down")
        if isinstance(row, Introduction):
            return row, None
        grant = port.access.require(self.session, call.name)
        if not self.seated:
            self.seated = port.crowd.seat(self._connection)
            if not self.seated:
                raise Overloaded(f"the node has max_connections ({bounds.max_connections}) clients already")
            self._connection.review_access()
        if port.running_bytes > bounds.max_buffered // _RUNNING_SHARE and not self.session.is_peer:
            raise Overloaded("the node has too many bytes of requests under way (max_buffered)")
        if is_write(row):
            grant.check_write()
        if not isinstance(row, OtherCall) or row.cost:
            grant.check_rate()
        return row, grant

    def _check_and_charge(
        self, grant: Grant, row: WriteCall | OtherCall, request: Request, pending: Pending
    ) -> None:
        """A batch is allowed, and paid for, as a whole."""
        if isinstance(row, WriteCall):
            request.writes = writes = row.writes(request.args)
            self._port.limits.check_batch("writes", len(writes))
            types, cost = types_of_writes(writes), max(1, len(writes))
            pending.weight = min(max(_MIN_WRITE_WEIGHT, len(writes)), MAX_CALL_WEIGHT)
            if pending.in_order and len(writes) <= _MAX_KEYS:
                pending.keys, pending.unbatched_keys = self._port.handlers.writes.keys_of(writes)
                pending.writes = len(writes)
        else:
            types, cost = iter(row.types(request.args)), row.cost
        if grant.limits_types:
            for space in types:
                grant.check_type(space)
        if cost:
            grant.charge(cost)
