"""The service's calls as bytes: framed, in the binary protocol.

A frame starts with its length (4 bytes), version and kind (4), name length (4), name and sequence id (4).
"""

from collections.abc import Callable
from typing import Any

from tao.messages import public
from tao.model.errors import InvalidArgument, error_for
from tao.model.limits import Limits
from tao.native import memory
from tao.wire.codec.kinds import FRAMED, I64, LIST, STRUCT
from tao.wire.codec.mismatches import Malformed
from tao.wire.codec.parser import Parser, plan_of
from tao.wire.codec.protocols import UNLIMITED, ApplicationError, MessageKind
from tao.wire.codec.records import Builder, write_record
from tao.wire.codec.writer import Writer

_CALL = int(MessageKind.CALL)
_REPLY = int(MessageKind.REPLY)
_SUCCESS_ID = 0
_ERROR_ID = 1
_KEPT_BYTES = 65_536
_LOWEST_ID, _HIGHEST_ID = -(2**63), 2**63 - 1
_EXCEPTION_PLAN = plan_of(ApplicationError)


class BadReply(Exception):
    """The node answered, but not with a result or an error code."""


class _Workspace:
    """Costs more to make than a call does to encode, so it is used again, by one call at a time."""

    def __init__(self) -> None:
        self.writer = Writer(False)
        self.parser = Parser(Limits().max_nesting, UNLIMITED)
        self.builder = Builder(self.parser, UNLIMITED)


_spare: list[_Workspace] = []


def _take_workspace() -> _Workspace:
    try:
        workspace = _spare.pop()
    except IndexError:
        workspace = _Workspace()
    workspace.writer.at = 0
    return workspace


def _return_workspace(workspace: _Workspace) -> None:
    if workspace.writer.at <= _KEPT_BYTES:
        _spare.append(workspace)


class CallCodec:
    def __init__(self, name: str) -> None:
        self.name = name
        self._name = name.encode()
        self._args = plan_of(public.METHODS[name].args)
        self._result = plan_of(public.METHODS[name].result)
        self._success = self._result.fields[0]

    def encode(self, sequence_id: int, args: tuple[Any, ...]) -> bytes:
        workspace = _take_workspace()
        writer = workspace.writer
        start = writer.begin_frame(FRAMED, 0)
        writer.message_header(self._name, _CALL, sequence_id)
        self._write_arguments(writer, args)
        writer.end_frame(FRAMED, start)
        message = writer.to_bytes()
        _return_workspace(workspace)
        return message

    def _write_arguments(self, writer: Writer, args: tuple[Any, ...]) -> None:
        write_record(writer, self._args, self._args.python(*args))

    def decode(self, reply: bytes) -> Any:
        """Takes a whole frame, whose name and sequence id have been checked."""
        workspace = _take_workspace()
        parser = workspace.parser
        workspace.writer.raw(reply)  # The parser reads only from a bytearray.
        parser.reader.open(workspace.writer.buffer, 4, len(reply), False)
        try:
            parser.reader.message_header()
            plan = self._result if parser.reader.message_kind == _REPLY else _EXCEPTION_PLAN
            found = parser.parse(plan)
        except (Malformed, InvalidArgument) as error:
            raise BadReply(f"the reply to {self.name} cannot be read: {error}") from None
        if plan is _EXCEPTION_PLAN or parser.has(found, _ERROR_ID) or not parser.has(found, _SUCCESS_ID):
            raise self._error_in(workspace.builder.build(plan, found))
        value = self._result_at(workspace, parser.get(found, _SUCCESS_ID))
        _return_workspace(workspace)
        return value

    def _result_at(self, workspace: _Workspace, word: int) -> Any:
        return workspace.builder.build(self._success, word)

    def _error_in(self, record: Any) -> Exception:
        if isinstance(record, ApplicationError):
            return record.as_error() if record.has_code else BadReply(f"{self.name} failed: {record.message}")
        if record.error is None:
            return BadReply(f"the reply to {self.name} is empty")
        return error_for(record.error.code, record.error.message)


class ObjectCodec(CallCodec):
    """A `readBatch` of one object, which takes the object's id and gives `make`'s result, or None.

    Building records for the batch and for its reply would be a third of the cost of this common call.
    """

    def __init__(self, make: Callable[..., Any]) -> None:
        """`make` takes a GraphObject's fields in order, with plain values in place of each Value."""
        CallCodec.__init__(self, "readBatch")
        self._make = make
        self._value = plan_of(public.Value)

    def _write_arguments(self, writer: Writer, args: tuple[Any, ...]) -> None:
        id_ = args[0]
        # An unusual id goes through the general encoder, which converts it or says what is wrong with it.
        if type(id_) is not int or not _LOWEST_ID <= id_ <= _HIGHEST_ID:
            request = public.ReadRequest([public.Query(graph_object=public.ObjectQuery(id_))])
            CallCodec._write_arguments(self, writer, (request,))
        else:
            writer.field(STRUCT, 1, 0)  # request
            writer.field(LIST, 1, 0)  # queries
            writer.list_header(STRUCT, 1)
            writer.field(STRUCT, 4, 0)  # graphObject
            writer.integer_field(I64, 1, 0, id_)
            for _ in range(4):
                writer.end_struct()

    def _result_at(self, workspace: _Workspace, word: int) -> Any:
        """The numbers are the IDL's field ids, in a ReadReply, its one QueryResult and that one's object."""
        parser = workspace.parser
        results = parser.get(word, 1)
        if parser.count(results) != 1:
            raise BadReply(f"the reply to {self.name} has {parser.count(results)} results for one query")
        if not parser.has(parser.element(results, 0), 5):
            return None
        found = parser.get(parser.element(results, 0), 5)
        pairs, fields = parser.get(found, 5), {}
        for index in range(parser.count(pairs)):
            name, value = (
                parser.to_text(parser.element(pairs, 2 * index)),
                parser.element(pairs, 2 * index + 1),
            )
            for field in self._value.fields:
                if parser.has(value, field.id):
                    fields[name] = workspace.builder.build(field, parser.get(value, field.id))
        return self._make(
            parser.get(found, 1),
            parser.get(found, 2),
            parser.get(found, 3),
            parser.get(found, 4),
            fields,
            parser.get(found, 6) if parser.has(found, 6) else None,
        )


def frame_end(received: bytearray, start: int, filled: int) -> int:
    """Where the frame at `start` ends, or 0 if more must come. ConnectionError if it is no frame."""
    if filled - start < 6:
        return 0
    size = memory.load(received, start, 4)
    if size < 12 or memory.load(received, start + 4, 2) != -0x7FFF:
        raise not_a_reply()
    return start + 4 + size if size <= filled - start - 4 else 0


def call_id(frame: bytes) -> bytes:
    """The name and sequence id, which a call and its reply share."""
    end = 16 + frame[11]
    return frame[8:end]


def not_a_reply() -> ConnectionError:
    return ConnectionError("it sent something other than the reply to this call")


IS_ASSOC = CallCodec("isAssoc")
GET_ASSOC = CallCodec("getAssoc")
GET_ASSOC_COUNT = CallCodec("getAssocCount")
LIST_ASSOC = CallCodec("listAssoc")
LIST_ASSOC_BY_RANK = CallCodec("listAssocByRank")
GET_ASSOC_TIME_RANGE = CallCodec("getAssocTimeRange")
GET_ASSOC_DATA = CallCodec("getAssocData")
FILTER_ASSOC = CallCodec("filterAssoc")
MULTI_GET_COUNT = CallCodec("multiGetCount")
READ_BATCH = CallCodec("readBatch")
READ_ATOMIC = CallCodec("readAtomic")
FIND_OBJECT = CallCodec("findObject")
WRITE_BATCH = CallCodec("writeBatch")
WRITE_ATOMIC = CallCodec("writeAtomic")
POP_ASSOCS = CallCodec("popAssocs")
CLEAR_ASSOCS = CallCodec("clearAssocs")
PURGE = CallCodec("purge")
GET_ASSOC_TYPES = CallCodec("getAssocTypes")
SCAN_ASSOCS = CallCodec("scanAssocs")
SCAN_OBJECTS = CallCodec("scanObjects")
WATCH_CHANGES = CallCodec("watchChanges")
AUTHENTICATE = CallCodec("authenticate")
SET_CONNECTION_OPTIONS = CallCodec("setConnectionOptions")
GET_CLUSTER_MAP = CallCodec("getClusterMap")
GET_HOT_KEYS = CallCodec("getHotKeys")
GET_TOP = CallCodec("getTop")
GET_NODE_STATS = CallCodec("getNodeStats")
