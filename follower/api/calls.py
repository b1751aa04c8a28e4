"""The table of calls: for each, how it is answered, whether it writes, what it touches and what it costs."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from time import monotonic
from typing import Any, NamedTuple

from follower.access.tokens import Access, Session
from follower.api.node import NodeCalls
from follower.api.peers import CacheCalls, LeaderHandlers
from follower.reads.arguments import READ_CALLS
from follower.reads.misses import Reads
from follower.reads.scans import Scans
from follower.removals.clearing import Clearing
from follower.removals.popping import Pops
from follower.writes.forwarding import Writes
from follower.writes.results import Written
from tao.messages.public import ConnectionOptions, EdgeAction, EdgeWrite, WriteReply
from tao.model.errors import Denied
from tao.model.keys import OBJECTS
from tao.model.types.namespaces import Namespace
from tao.model.writes import Write


class Handlers(NamedTuple):
    reads: Reads
    writes: Writes
    pops: Pops
    clearing: Clearing
    scans: Scans
    node: NodeCalls
    cache: CacheCalls
    leader: LeaderHandlers


@dataclass(frozen=True, slots=True)
class ReadCall:
    """A read that the cache may answer.

    It costs one for each query, and `ReadArguments` checks their types.
    """

    call: int


@dataclass(frozen=True, slots=True)
class WriteCall:
    """A call that writes edges or objects. It costs one for each write."""

    writes: Callable[[Any], list[Write]]
    reply: Callable[[Any, Written], object]
    atomic: bool = False


@dataclass(frozen=True, slots=True)
class SessionCall:
    """A call that changes its connection's session. It runs at once, and needs no token."""

    handler: Callable[[Handlers, Access, Session, Any], object]


@dataclass(frozen=True, slots=True)
class OtherCall:
    """Any other call. It runs after all earlier calls of its connection, and before all later ones."""

    # Takes the arguments and a deadline. Returns the result, or a coroutine for it.
    handler: Callable[[Handlers, Any, float], object]
    writes: bool = False
    # OBJECTS stands for whatever no list of edge types can cover.
    types: Callable[[Any], Iterable[int]] = lambda _args: (OBJECTS,)
    cost: int = 1
    # For a token of this namespace, in place of `handler` and `types`. It makes its own checks.
    in_namespace: Callable[[Handlers, Any, float, Namespace], object] | None = None


@dataclass(frozen=True, slots=True)
class RemovalCall(OtherCall):
    """A call that finds for itself which edges to remove. It then pays one for each."""

    writes: bool = True
    removed: Callable[[Any], int] = lambda reply: reply.removed
    # Whether it is one step of longer work, whose `limit` may be lowered to fit the token's rate.
    is_step: bool = True


CallType = ReadCall | WriteCall | SessionCall | OtherCall


def _edge_call(action: EdgeAction, field: str | None = None) -> WriteCall:
    def writes(args: Any) -> list[Write]:
        write = EdgeWrite(action, args.assoc_type, args.from_id, getattr(args, "to_id", 0))
        if field is not None:
            setattr(write, field, getattr(args, field))
        return [write]

    return WriteCall(writes, lambda _args, written: written.only_result().applied)


def _type_of_list(args: Any) -> Iterable[int]:
    return (args.request.assoc_type,)


def _batch_writes(args: Any) -> list[Write]:
    return [*args.request.edges, *args.request.objects]


def _batch_reply(args: Any, written: Written) -> WriteReply:
    written.raise_if_none_was_tried()
    edges = len(args.request.edges)
    return WriteReply(
        written.results[:edges], written.results[edges:], written.ticket(), written.failed_write
    )


def _purge(on: Handlers, args: Any, deadline: float, within: Namespace | None = None) -> object:
    return on.clearing.purge(args.request, deadline, within)


async def _assoc_types(on: Handlers, args: Any, deadline: float, within: Namespace | None = None) -> object:
    reply = await on.scans.types(args.request, deadline)
    reply.types = [number for number in reply.types if within is None or number in within.types]
    return reply


def _scan_objects(on: Handlers, args: Any, deadline: float, within: Namespace | None = None) -> object:
    if within is not None and args.request.scan_type not in within.types:
        raise Denied(f"objects of type {args.request.scan_type} are outside namespace {within.name}")
    return on.scans.page(args.request, deadline, objects=True)


def _about_the_node(handler: Callable[[NodeCalls], object]) -> OtherCall:
    """A call that clients need for routing.

    It reveals nothing of the graph, so any token may make it for free.
    """
    return OtherCall(lambda on, _args, _deadline: handler(on.node), types=lambda _args: (), cost=0)


def _for_peers(handler: Callable[[Handlers, Any], object], *, writes: bool = False) -> OtherCall:
    return OtherCall(lambda on, args, _deadline: handler(on, args.request), writes)


def _set_options(on: Handlers, _access: Access, session: Session, args: Any) -> ConnectionOptions:
    if args.request.out_of_order is not None:
        session.out_of_order = args.request.out_of_order or session.is_peer
    return ConnectionOptions(session.out_of_order, on.node.cluster_id, int(1000 * monotonic()))


CALLS: dict[str, CallType] = {
    **{name: ReadCall(call) for name, call in READ_CALLS.items()},
    "addAssoc": _edge_call(EdgeAction.PUT, "data"),
    "deleteAssoc": _edge_call(EdgeAction.REMOVE),
    "refreshUpdateTime": _edge_call(EdgeAction.TOUCH),
    "setAssocRank": _edge_call(EdgeAction.SET_RANK, "rank"),
    "invalid": _edge_call(EdgeAction.RECOUNT),
    "writeBatch": WriteCall(_batch_writes, _batch_reply),
    "writeAtomic": WriteCall(_batch_writes, _batch_reply, atomic=True),
    "popAssocs": RemovalCall(
        lambda on, args, deadline: on.pops.pop(args.request, deadline),
        types=_type_of_list,
        removed=lambda reply: len(reply.edges),
        is_step=False,
    ),
    "clearAssocs": RemovalCall(
        lambda on, args, deadline: on.clearing.clear(args.request, deadline), types=_type_of_list
    ),
    "purge": RemovalCall(_purge, in_namespace=_purge),
    "getAssocTypes": OtherCall(_assoc_types, in_namespace=_assoc_types),
    "scanAssocs": OtherCall(
        lambda on, args, deadline: on.scans.page(args.request, deadline, objects=False),
        types=lambda args: (args.request.scan_type,),
    ),
    "scanObjects": OtherCall(_scan_objects, in_namespace=_scan_objects),
    "authenticate": SessionCall(
        lambda _on, access, session, args: access.authenticate(session, args.request.token)
    ),
    "setConnectionOptions": SessionCall(_set_options),
    "getClusterMap": _about_the_node(NodeCalls.cluster_map),
    "getNodeStats": _about_the_node(lambda node: node.stats()),
    "getHotKeys": OtherCall(lambda on, args, _deadline: on.node.hot_keys(args.request)),
    "peerHello": SessionCall(lambda on, _access, session, args: on.node.hello(session, args.request.secret)),
    "peerFetch": _for_peers(lambda on, request: on.leader.fetch(request)),
    "peerCommit": _for_peers(lambda on, request: on.leader.commit(request), writes=True),
    "peerCommitAtomic": _for_peers(lambda on, request: on.leader.commit(request, True), writes=True),
    "peerCommitConfined": _for_peers(lambda on, request: on.leader.commit(request), writes=True),
    "peerPop": _for_peers(lambda on, request: on.pops.pop_for_peer(request), writes=True),
    "peerTypes": _for_peers(lambda on, request: on.leader.types(request)),
    "peerMatch": _for_peers(lambda on, request: on.leader.match(request), writes=True),
    "peerScan": _for_peers(lambda on, request: on.leader.scan(request)),
    "peerPull": _for_peers(lambda on, request: on.leader.pull(request)),
    "peerSequences": _for_peers(lambda on, request: on.leader.sequences(request)),
    "peerWarm": _for_peers(lambda on, request: on.cache.warm(request), writes=True),
    "peerForget": _for_peers(lambda on, request: on.cache.forget(request), writes=True),
    "peerSample": _for_peers(lambda on, request: on.cache.sample(request)),
}


def is_write(row: CallType) -> bool:
    return isinstance(row, WriteCall) or (isinstance(row, OtherCall) and row.writes)
