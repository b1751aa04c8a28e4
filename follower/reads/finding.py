"""Finding an object by a unique value: a read of the value's entry, and then of the entry's owner."""

from typing import Any

from follower.access.grants import Grant
from follower.questions.arguments import ReadArguments
from follower.questions.loading.read_calls import READ_CALLS
from follower.reads.atomic import AtomicReads
from tao.catalog.tokens import TokenRecord
from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.background import result_of
from tao.concurrency.promises import Promise
from tao.messages.public import (
    METHODS,
    Edge,
    FindReply,
    FindRequest,
    Freshness,
    GraphObject,
    LookupQuery,
    ObjectQuery,
    Query,
    ReadReply,
    ReadRequest,
)
from tao.model.errors import Denied, Unavailable
from tao.model.limits import Limits
from tao.model.slots import slot_of
from tao.model.types.inverses import EdgeKey
from tao.model.types.namespaces import Namespace
from tao.model.types.unique import IndexPhase, UniqueField, unpack_owner
from tao.model.values import from_values
from tao.wire.codec.parser import Parser, plan_of
from tao.wire.codec.protocols import BINARY, UNLIMITED
from tao.wire.codec.writer import Writer

_OWN_GRANT = Grant(TokenRecord("(findObject)", ""))
_REFRESH_S = 0.25
_MAX_ROUNDS = 16


class Finder:
    def __init__(self, reads: AtomicReads, watcher: CatalogWatcher, limits: Limits) -> None:
        self._reads = reads
        self._watcher = watcher
        self._limits = limits
        self._spare: ReadArguments | None = None

    async def find(self, request: FindRequest, deadline: float, within: Namespace | None) -> FindReply:
        if within is not None and request.object_type not in within.types:
            raise Denied(f"objects of type {request.object_type} are outside namespace {within.name}")
        index = await _ready_index(self._watcher, request.object_type, request.field)
        entry = index.entry_of(from_values({request.field: request.value})[request.field])
        lookup = Query(lookup=LookupQuery(entry.assoc_type, entry.from_id, [entry.to_id]))
        reply = await self._read("readBatch", [lookup], request.freshness, deadline)
        edge, found = _only_edge(reply), None
        for _ in range(_MAX_ROUNDS):
            if edge is None:
                break
            # The value may be passing to another object, so the entry is read again with its owner.
            queries = [lookup, Query(graph_object=ObjectQuery(unpack_owner(edge.data)))]
            reply = await self._read("readAtomic", queries, request.freshness, deadline)
            earlier, edge = edge, _only_edge(reply)
            if edge is not None and edge.data == earlier.data:
                found = _if_owner(reply.results[1].graph_object, index, entry)
                break
        else:
            raise Unavailable("the value keeps passing from one object to another")
        return FindReply(
            graph_object=found,
            degraded=reply.degraded,
            value_version=0 if edge is None else edge.version,
            ignore_case=index.ignore_case,
            slots=[entry.slot] if edge is None else [entry.slot, slot_of(unpack_owner(edge.data))],
        )

    async def _read(
        self, name: str, queries: list[Query], freshness: Freshness | None, deadline: float
    ) -> ReadReply:
        """Makes the call as a client would, since reads work from bytes to bytes."""
        method, reply, limits = METHODS[name], Writer(False), self._limits
        message = bytearray(BINARY.encode(method.args(ReadRequest(queries, freshness))))
        read, self._spare = self._spare, None
        if read is None:
            read = ReadArguments(Parser(limits.max_nesting, UNLIMITED), limits, self._reads.reads.cache, 0)
        read.parser.reader.open(message, 0, len(message), False)
        read.open(READ_CALLS[name], read.parser.parse(plan_of(method.args)), _OWN_GRANT)
        while read.take_tickets():
            pass
        reading = self._reads.start(read, reply, limits.max_message, deadline)
        while (waiting := reading.advance()) is not None:
            await (result_of(waiting) if isinstance(waiting, Promise) else waiting)
        self._spare = read
        result: Any = BINARY.decode(method.result, reply.to_bytes())
        answered: ReadReply = result.success
        return answered


async def _ready_index(watcher: CatalogWatcher, object_type: int, field: str) -> UniqueField:
    """The field may have been added a moment ago, so the catalog is read again before any refusal."""
    known = watcher.view.layout.unique.named(object_type, field)
    if known is None or known.phase is not IndexPhase.READY:
        await watcher.refresh(_REFRESH_S)
    return watcher.view.layout.unique.ready(object_type, field)


def _only_edge(reply: ReadReply) -> Edge | None:
    edges = reply.results[0].edges
    return edges[0] if edges else None


def _if_owner(found: GraphObject | None, index: UniqueField, entry: EdgeKey) -> GraphObject | None:
    """An entry outlives an owner that expires, until that object's row is removed."""
    if found is None or found.object_type != index.object_type or index.field not in found.fields:
        return None
    value = from_values({index.field: found.fields[index.field]})[index.field]
    return found if index.entry_of(value) == entry else None
