"""Parses each call of one connection, checks its token and limits, and adds it to the pipeline."""

from time import monotonic
from typing import Any

from follower.access.grants import Grant
from follower.access.tokens import Session
from follower.api.calls import CallType, OtherCall, ReadCall, RemovalCall, SessionCall, WriteCall, is_write
from follower.server.connection_limits import LimitedConnection
from follower.server.pipeline import MAX_CALL_WEIGHT, PendingCall, Pipeline
from follower.server.requests import IncomingCall
from follower.server.state import ServerState
from tao.model.errors import InvalidArgument, Overloaded, Unavailable
from tao.model.keys import OBJECTS
from tao.model.limits import KIB
from tao.model.writes import type_of_write
from tao.wire.channel import PEER_MESSAGE_FACTOR
from tao.wire.codec.parser import Parser, plan_of
from tao.wire.codec.protocols import UNLIMITED, Malformed, MessageKind
from tao.wire.codec.records import Builder
from tao.wire.paced import VALUES_PER_STEP
from tao.wire.replies import METHODS, read_call

MAX_UNAUTHENTICATED_MESSAGE = 256 * KIB

_MIN_VALUES = 1_000_000
_LARGE_MESSAGE = 256 * KIB
# A request takes several times its size once decoded, so those under way get this part of max_buffered.
_RUNNING_SHARE = 4
# A call with more keys than this is taken to touch them all.
_MAX_KEYS = 256
_MIN_WRITE_WEIGHT = 16
_CALL = int(MessageKind.CALL)


class Admission:
    def __init__(self, server: ServerState, connection: LimitedConnection, address: str) -> None:
        self.address = address
        self.session = Session()
        self.pipeline = Pipeline(server.limits.request_timeout_s / 4)
        self._server = server
        self._connection = connection
        self._taking: PendingCall | None = None
        self._parser: Parser | None = None
        self._builder: Builder | None = None
        self.is_admitted = server.limiter.admit(connection)

    def review(self) -> None:
        """Works out the connection's grant and limits.

        Called at the start, and when its session or the tokens change.
        """
        server, limits = self._server, self._server.limits
        self.grant = server.access.grant_of(self.session)
        self.max_message = limits.max_message
        self.max_values = max(_MIN_VALUES, 100 * limits.max_batch)
        if self.session.is_peer:
            server.limiter.leave(self._connection)
            self.is_admitted, self.max_values = True, UNLIMITED
            self.max_message *= PEER_MESSAGE_FACTOR
        elif self.grant is None:
            self.max_message = min(self.max_message, MAX_UNAUTHENTICATED_MESSAGE)

    def take(self, message: bytearray, compact: bool, framing: int, frame_id: int, counted: int) -> bool:
        """Adds the call, or its reply, to the pipeline. False if it is large, and needs `go_on` until then.

        Both raise only Malformed. `counted` is for `Read`.
        """
        server, arrival = self._server, monotonic()
        server.general_calls += 1
        self._parser, self._counted = Parser(server.limits.max_nesting, self.max_values), counted
        reader = self._parser.reader
        reader.open(message, 0, len(message), compact)
        call = read_call(reader, framing, frame_id)
        if reader.message_kind != _CALL:
            raise Malformed(f"message is of kind {MessageKind(reader.message_kind).name}, not CALL")
        request = IncomingCall(server, call, arrival, self.address, self.grant, self.session.is_peer)
        self._taking = PendingCall(request, len(message), arrival, not self.session.out_of_order)
        return self.go_on()

    def go_on(self) -> bool:
        pending = self._taking
        assert pending is not None
        request, is_done = pending.request, True
        try:
            is_done = self._step(request, pending)
        except Malformed:
            raise
        except Exception as error:
            self.pipeline.add_reply(request.failure(error), pending.in_order)
        finally:
            if is_done:
                self.drop()
        return is_done

    def drop(self) -> None:
        """Abandons the call that is half parsed."""
        self._taking = self._builder = self._parser = None

    def _step(self, request: IncomingCall, pending: PendingCall) -> bool:
        if request.row is None:
            request.row = self._admit(request)
            if pending.size > _LARGE_MESSAGE:
                return False
        if self._builder is not None:
            self._builder.resume()
        elif request.read is None:
            self._parse(request)
        if self._builder is not None and self._builder.unfinished:
            return False
        row = request.row
        if isinstance(row, SessionCall):
            self.pipeline.add_reply(
                request.success(self._change_session(row, request.args)), pending.in_order
            )
            return True
        assert request.grant is not None
        if request.read is None:
            self._check_and_charge(request.grant, row, request, pending)
        elif request.read.take_tickets():
            return False
        else:
            pending.keys, weight = request.read.survey(_MAX_KEYS)
            pending.weight = min(weight, MAX_CALL_WEIGHT)
            request.grant.charge(request.read.cost)
        self.pipeline.add(pending)
        return True

    def _parse(self, request: IncomingCall) -> None:
        parser, plan = self._parser, plan_of(METHODS[request.call.name].args)
        assert parser is not None
        request.block = parser.parse(plan)
        if isinstance(request.row, ReadCall):
            assert request.grant is not None
            request.read = read = self._server.hits.new_read(parser)
            read.counted = self._counted
            read.open(request.row.call, request.block, request.grant)
        else:
            self._builder = Builder(parser, VALUES_PER_STEP)
            request.args = self._builder.build(plan, request.block)

    def send_last_error(
        self, start: bytes, compact: bool, framing: int, frame_id: int, error: Malformed
    ) -> None:
        """Queues a reply that says why the connection ends. Raises Malformed if the header cannot be read."""
        parser = Parser(0, 0)
        parser.reader.open(bytearray(start), 0, len(start), compact)
        reason = InvalidArgument(str(error)) if self.grant else self._server.access.refusal(self.session)
        self.pipeline.add_last_reply(read_call(parser.reader, framing, frame_id).failure(reason))

    def _change_session(self, row: SessionCall, args: Any) -> object:
        try:
            return row.handler(self._server.handlers, self._server.access, self.session, args)
        finally:
            self._connection.review_access()

    def _admit(self, request: IncomingCall) -> CallType:
        """Makes the checks that need no arguments, and returns the call's row of the table."""
        server, bounds, call = self._server, self._server.limiter.limits, request.call
        if (row := server.call_types.get(call.name)) is None:
            service, colon, _ = call.name.partition(":")
            hint = f": the multiplexed service is Tao, not {service}" if colon else ""
            raise InvalidArgument(f"unknown method {call.name!r}{hint}")
        if server.stopping or (server.draining and isinstance(row, (WriteCall, RemovalCall))):
            server.refused_writes += isinstance(row, (WriteCall, RemovalCall))
            raise Unavailable("the node is shutting down")
        if isinstance(row, SessionCall):
            return row
        grant = request.grant
        if grant is None or isinstance(row, OtherCall):
            grant = request.grant = server.access.require(self.session, call.name)
        if not self.is_admitted:
            self.is_admitted = server.limiter.admit(self._connection)
            if not self.is_admitted:
                raise Overloaded(f"the node has max_connections ({bounds.max_connections}) clients already")
            self._connection.review_access()
        if server.running_bytes > bounds.max_buffered // _RUNNING_SHARE and not self.session.is_peer:
            raise Overloaded("the node has too many bytes of requests under way (max_buffered)")
        if not isinstance(row, ReadCall) and is_write(row):
            grant.check_write()
        if not isinstance(row, OtherCall) or row.cost:
            grant.check_rate()
        return row

    def _check_and_charge(
        self, grant: Grant, row: CallType, request: IncomingCall, pending: PendingCall
    ) -> None:
        """A batch is allowed, and paid for, as a whole."""
        assert isinstance(row, (WriteCall, OtherCall))
        if isinstance(row, WriteCall):
            request.writes = writes = row.writes(request.args)
            self._server.limits.check_batch("writes", len(writes))
            cost = max(1, len(writes))
            pending.weight = min(max(_MIN_WRITE_WEIGHT, len(writes)), MAX_CALL_WEIGHT)
            if pending.in_order and len(writes) <= _MAX_KEYS:
                pending.keys, pending.unbatched_keys = self._server.handlers.writes.keys_of(writes)
                pending.writes = 0 if row.atomic else len(writes)  # With none, it is joined to no other call.
        else:
            cost = row.cost
        if grant.limits_types:
            if isinstance(row, WriteCall):
                grant.confine(request.writes)
            elif row.in_namespace is None or grant.namespace is None:
                for space in row.types(request.args):
                    grant.check_type(space)
        if cost:
            grant.charge(cost)
            if self._server.cache.entries.partitions.is_divided and not self.session.is_peer:
                self._count_for_namespace(grant, row, request)

    def _count_for_namespace(self, grant: Grant, row: WriteCall | OtherCall, request: IncomingCall) -> None:
        """A call counts for its token's namespace, or else for that of the first type that it names."""
        partitions = self._server.cache.entries.partitions
        named = map(type_of_write, request.writes) if isinstance(row, WriteCall) else row.types(request.args)
        first = next((number for number in named if number is not None and number != OBJECTS), None)
        is_by_type = grant.namespace is None and first is not None
        partition = partitions.of_type(first or 0) if is_by_type else partitions.named(grant.token.namespace)
        partition.calls += 1
