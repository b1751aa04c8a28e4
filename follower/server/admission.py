"""Parses each call of one connection, checks its token and limits, and adds it to the pipeline."""

from collections.abc import Iterable
from typing import Any

from follower.access.grants import Grant
from follower.access.tokens import Session
from follower.activity.samples import Caller
from follower.api.call_table import KnownCall
from follower.api.calls import OtherCall, WriteCall
from follower.questions.arguments import ReadArguments
from follower.server.pipeline import MAX_CALL_WEIGHT, PendingCall, Pipeline
from follower.server.requests import IncomingCall
from follower.server.sockets.connection_limits import LimitedConnection
from follower.server.state import ServerState
from follower.writes.pending import PendingWrites
from tao.messages.public import ClearRequest
from tao.model.errors import InvalidArgument, Overloaded
from tao.model.keys import OBJECTS, list_key
from tao.model.limits import KIB
from tao.model.writes import Write, is_check, type_of_write
from tao.wire.channel import PEER_MESSAGE_FACTOR
from tao.wire.codec.parser import Parser
from tao.wire.codec.protocols import UNLIMITED, Malformed, MessageKind
from tao.wire.codec.records import Builder
from tao.wire.paced import VALUES_PER_STEP
from tao.wire.replies import Call, name_in, read_call
from tao.wire.splitter import Splitter

MAX_UNAUTHENTICATED_MESSAGE = 256 * KIB

_MIN_VALUES = 1_000_000
_SMALL_MESSAGE = 4 * KIB
_LARGE_MESSAGE = 256 * KIB
# A call with more keys than this is taken to touch them all.
_MAX_KEYS = 256
_MIN_WRITE_WEIGHT = 16
_REMOVAL_WEIGHT = 512
_ANY_WRITES = "writes"
_NO_MESSAGE = bytearray()
_MAX_CALL_WEIGHT = MAX_CALL_WEIGHT
_CALL = int(MessageKind.CALL)


class Admission:
    def __init__(self, server: ServerState, connection: LimitedConnection, address: str) -> None:
        self.address = address
        self.session = Session()
        self.pipeline = Pipeline()
        self._server = server
        self._connection = connection
        self._taking: PendingCall | None = None
        self.message = _NO_MESSAGE  # The message of the call that is being taken.
        self._arguments: ReadArguments | None = None
        self._builder: Builder | None = None
        self.is_admitted = server.limiter.admit(connection)

    def review(self) -> None:
        """Works out the connection's grant and limits.

        Called at the start, and when its session or the tokens change.
        """
        server, limits = self._server, self._server.limits
        self.grant = server.access.grant_of(self.session)
        if self.grant is not None:
            token = self.grant.token
            self.caller = Caller(token.name, self.address.rpartition(":")[0], token.namespace)
        self.is_peer, self.in_order = self.session.is_peer, not self.session.out_of_order
        self.max_message = limits.max_message
        self.max_values = max(_MIN_VALUES, 100 * limits.max_batch)
        if self.session.is_peer:
            server.limiter.leave(self._connection)
            self.is_admitted, self.max_values = True, UNLIMITED
            self.max_message *= PEER_MESSAGE_FACTOR
        elif self.grant is None:
            self.max_message = min(self.max_message, MAX_UNAUTHENTICATED_MESSAGE)

    def take(self, splitter: Splitter, arrival: float, waiting_since: float, counted: int) -> bool:
        """Adds the splitter's call, or its reply, to the pipeline. False if it is large, and needs `go_on`.

        This method and `go_on` raise only Malformed. A write's time runs from `waiting_since`. `counted` says
        how many of a read's questions have been counted among the hot keys.
        """
        server, self._waiting_since = self._server, waiting_since
        server.general_calls += 1
        self.message, arguments = splitter.take(), server.hits.borrow()
        self._arguments, arguments.counted, reader = arguments, counted, arguments.parser.reader
        reader.max_values = self.max_values
        reader.open(self.message, 0, len(self.message), splitter.compact)
        reader.message_header()
        if reader.message_kind != _CALL:
            raise Malformed(f"message is of kind {MessageKind(reader.message_kind).name}, not CALL")
        known = server.hits.table.find(self.message, reader.name_at, reader.name_size)
        name = name_in(reader) if known is None else known.name
        call = Call(name, reader.seqid, splitter.compact, splitter.framing, splitter.frame_id)
        request = IncomingCall(server, call, known, arrival, self.address, self.grant, self.is_peer)
        self._taking, self._has_passed = (
            PendingCall(request, len(self.message), arrival, self.in_order),
            False,
        )
        return self.go_on()

    def go_on(self) -> bool:
        pending = self._taking
        assert pending is not None
        request = pending.request
        try:
            if not self._step(request, pending):
                return False
        except Malformed:
            raise
        except Exception as error:
            self.pipeline.add_reply(request.failure(error), pending.in_order)
        if request.read is None and pending.size <= _SMALL_MESSAGE and self._arguments is not None:
            self._server.hits.give_back(self._arguments)
        self.drop()
        return True

    def drop(self) -> None:
        """Abandons the call that is half parsed."""
        self._taking = self._builder = self._arguments = None
        self.message = _NO_MESSAGE

    def find_keys(self) -> None:
        """Call this before taking another call, if the pipeline has a job `without_keys`."""
        job = self.pipeline.without_keys
        assert job is not None
        pending = job.calls[0]
        self._describe(pending.request, pending)
        self.pipeline.note_keys(pending, job)

    def _step(self, request: IncomingCall, pending: PendingCall) -> bool:
        known = request.known
        if known is None:
            raise _unknown_method(request.call.name)
        if not self._has_passed:
            self._admit(request, known)
            self._has_passed = True
            if pending.size > _LARGE_MESSAGE:
                return False
        if self._builder is not None:
            self._builder.resume()
        elif request.read is None:
            self._parse(request, known)
        if self._builder is not None and self._builder.unfinished:
            return False
        if known.is_session:
            self.pipeline.add_reply(
                request.success(self._change_session(known.row, request.args)), pending.in_order
            )
            return True
        assert request.grant is not None
        if request.read is None:
            self._check_and_charge(request.grant, known, request, pending)
        elif request.read.tickets_left and request.read.take_tickets():
            return False
        else:
            # A part weighs nothing here. Its sender has weighed it, and its connection serves all of that
            # node's clients.
            pending.weight = 0 if request.read.is_part else min(request.read.weigh(), _MAX_CALL_WEIGHT)
            request.grant.charge(request.read.cost)
        pending.has_keys = pending.in_order and self.pipeline.calls > 0
        if pending.has_keys:
            self._describe(request, pending)
        request.caller = self.caller
        self.pipeline.add(pending)
        return True

    def _parse(self, request: IncomingCall, known: KnownCall) -> None:
        arguments = self._arguments
        assert arguments is not None
        if known.patterns is None or not known.patterns.apply(arguments.parser):
            request.block = arguments.parser.parse(known.arguments)
        if known.read >= 0:
            assert request.grant is not None
            request.read = arguments
            arguments.open(known.read, request.block, request.grant)
            if arguments.walk_count:
                arguments.has_caller_gone = self._connection.has_caller_gone
        else:
            self._builder = Builder(arguments.parser, VALUES_PER_STEP)
            request.args = self._builder.build(known.arguments, request.block)

    def send_last_error(
        self, start: bytes, compact: bool, framing: int, frame_id: int, error: Malformed
    ) -> None:
        """Queues a reply that says why the connection ends. Raises Malformed if the header cannot be read."""
        parser = Parser(0, 0)
        parser.reader.open(bytearray(start), 0, len(start), compact)
        reason = InvalidArgument(str(error)) if self.grant else self._server.access.refusal(self.session)
        self.pipeline.add_last_reply(read_call(parser.reader, framing, frame_id).failure(reason))

    def _change_session(self, row: Any, args: Any) -> object:
        try:
            return row.handler(self._server.handlers, self._server.access, self.session, args)
        finally:
            self._connection.review_access()

    def _admit(self, request: IncomingCall, known: KnownCall) -> None:
        """Makes the checks that need no arguments."""
        server, is_clients_write = self._server, known.names_writes or known.is_removal
        if server.stopping or (server.draining and is_clients_write):
            server.refused_writes += is_clients_write
            raise request.shutting_down()
        if known.is_session:
            return
        grant = request.grant
        if grant is None or (known.is_other and not self.is_peer):
            grant = request.grant = server.access.require(self.session, known.name)
        if not self.is_admitted:
            self.is_admitted = server.limiter.admit(self._connection)
            if not self.is_admitted:
                most = server.limiter.limits.max_connections
                raise Overloaded(f"the node has max_connections ({most}) clients already")
            self._connection.review_access()
        if server.running_bytes > server.max_running_bytes and not self.is_peer:
            raise Overloaded("the node has too many bytes of requests under way (max_buffered)")
        if known.is_write and known.name != "writeAtomic":
            grant.check_write()
        if grant.has_rate and not known.is_free:
            grant.check_rate()

    def _check_and_charge(
        self, grant: Grant, known: KnownCall, request: IncomingCall, pending: PendingCall
    ) -> None:
        """A batch is allowed, and paid for, as a whole."""
        row: Any = known.row
        if known.is_write:
            pending.is_write = True
            request.arrival = pending.arrival = self._waiting_since
        if known.names_writes:
            request.writes = writes = row.writes(request.args)
            self._check_writes(grant, writes, pending)
            cost = max(1, len(writes.writes))
        else:
            self._check_types(grant, row, request)
            cost, pending.weight = row.cost, _REMOVAL_WEIGHT if known.is_removal else 0
        if cost:
            grant.charge(cost)
            if self._server.cache.entries.partitions.is_divided and not self.is_peer:
                self._count_for_namespace(grant, row, request)

    def _check_writes(self, grant: Grant, writes: PendingWrites, pending: PendingCall) -> None:
        pending.writes = len(writes.writes)
        # A transaction that only reads ends with a batch of checks, which a read-only token may send.
        if writes.is_atomic and (writes.request_id is not None or not _only_checks(writes.writes)):
            grant.check_write()
        if writes.request_id is not None:
            writes.namespace = grant.token.namespace
        if writes.pop is not None:
            grant.check_type(writes.pop.assoc_type)
            self._server.limits.check_page(0, writes.pop.limit)
            pending.writes = writes.pop.limit
        elif pending.writes > 1:
            self._server.limits.check_batch("writes", pending.writes)
        if grant.limits_types:
            grant.confine(writes.writes)
        pending.weight = min(max(_MIN_WRITE_WEIGHT, pending.writes), _MAX_CALL_WEIGHT)

    def _check_types(self, grant: Grant, row: OtherCall, request: IncomingCall) -> None:
        if not grant.limits_types:
            return
        if row.types is not None:
            for space in row.types(request.args):
                grant.check_type(space)
            for space in row.object_types(request.args):
                grant.check_objects()
                grant.check_type(space)
        elif row.in_namespace is None or grant.namespace is None:
            grant.check_type(OBJECTS)

    def _describe(self, request: IncomingCall, pending: PendingCall) -> None:
        """Tells the pipeline what the call touches, and which calls it may share a batch with."""
        writes, handler = request.writes, self._server.handlers.writes
        if request.read is not None:
            knows_keys = request.read.count <= _MAX_KEYS and not request.read.walk_count
            pending.keys = request.read.keys() if knows_keys else None
        elif writes is None:
            step = getattr(request.args, "request", None)
            if isinstance(step, ClearRequest) and handler.takes_one_step(step.assoc_type):
                pending.keys = {list_key(step.assoc_type, step.from_id)}
        elif len(writes.writes) <= _MAX_KEYS:
            pending.keys = writes.keys(handler.inverses())
            pending.deadline = min(request.deadline(0), writes.deadline)
            if writes.pop is not None and not handler.takes_one_step(writes.pop.assoc_type):
                pending.keys, pending.batch_kind = None, pending.keys
            # A recount is slow, and would hold up its batch. A transaction has steps of its own.
            elif not writes.has_recount() and not (writes.is_atomic and handler.is_transaction(writes)):
                pending.batch_kind = _ANY_WRITES

    def _count_for_namespace(self, grant: Grant, row: WriteCall | OtherCall, request: IncomingCall) -> None:
        """A call counts for its token's namespace, or else for that of the first type that it names."""
        partitions = self._server.cache.entries.partitions
        named: Iterable[int | None] = ()
        if request.writes is not None and request.writes.pop is not None:
            named = [request.writes.pop.assoc_type]
        elif request.writes is not None:
            named = map(type_of_write, request.writes.writes)
        elif isinstance(row, OtherCall) and row.types is not None:
            named = row.types(request.args)
        first = next((number for number in named if number is not None and number != OBJECTS), None)
        is_by_type = grant.namespace is None and first is not None
        partition = partitions.of_type(first or 0) if is_by_type else partitions.named(grant.token.namespace)
        partition.calls += 1


def _only_checks(writes: list[Write]) -> bool:
    return bool(writes) and all(map(is_check, writes))


def _unknown_method(name: str) -> InvalidArgument:
    service, colon, _ = name.partition(":")
    hint = f": the multiplexed service is Tao, not {service}" if colon else ""
    return InvalidArgument(f"unknown method {name!r}{hint}")
