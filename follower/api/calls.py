"""The table of calls: for each, how it is answered, whether it writes, what it touches and what it costs."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from follower.access.tokens import Access, Session
from follower.api.node import NodeCalls
from follower.api.peers import PeerCalls
from follower.api.reads import READ_CALLS
from follower.api.scans import Scans
from follower.reads.misses import Reads
from follower.writes.forwarding import Writes, Written
from tao.keys import OBJECTS
from tao.upstream import Write
from tao.wire.messages import ConnectionOptions, EdgeAction, EdgeWrite, WriteReply


class Handlers(NamedTuple):
    reads: Reads
    writes: Writes
    scans: Scans
    node: NodeCalls
    peers: PeerCalls


@dataclass(frozen=True, slots=True)
class ReadCall:
    """`Read` knows its questions. Each costs one."""

    call: int


@dataclass(frozen=True, slots=True)
class WriteCall:
    """Each of its writes costs one."""

    writes: Callable[[Any], list[Write]]
    reply: Callable[[Any, Written], object]


@dataclass(frozen=True, slots=True)
class Introduction:
    """It changes its connection, at once, and needs no token."""

    handler: Callable[[Handlers, Access, Session, Any], object]


@dataclass(frozen=True, slots=True)
class OtherCall:
    """It runs after all earlier calls of its connection, and before all later ones."""

    # Takes the arguments and a deadline. Returns the result, or a coroutine for it.
    handler: Callable[[Handlers, Any, float], object]
    writes: bool = False
    # OBJECTS stands for whatever no list of edge types can cover.
    types: Callable[[Any], Iterable[int]] = lambda _args: (OBJECTS,)
    cost: int = 1


CallType = ReadCall | WriteCall | Introduction | OtherCall


def _edge_call(action: EdgeAction, *fields: str) -> WriteCall:
    def writes(args: Any) -> list[Write]:
        values = {name: getattr(args, name) for name in fields}
        return [EdgeWrite(action, args.assoc_type, args.from_id, getattr(args, "to_id", 0), **values)]

    return WriteCall(writes, lambda _args, written: written.only_result().applied)


def _batch_reply(args: Any, written: Written) -> WriteReply:
    written.raise_if_none_was_tried()
    edges = len(args.request.edges)
    return WriteReply(written.results[:edges], written.results[edges:], written.ticket())


def _about_the_node(handler: Callable[[NodeCalls], object]) -> OtherCall:
    """It says nothing of the graph, and clients need it to find their way: any token will do, at no cost."""
    return OtherCall(lambda on, _args, _deadline: handler(on.node), types=lambda _args: (), cost=0)


def _for_peers(handler: Callable[[PeerCalls, Any], object], *, writes: bool = False) -> OtherCall:
    return OtherCall(lambda on, args, _deadline: handler(on.peers, args.request), writes)


def _set_options(_on: Handlers, _access: Access, session: Session, args: Any) -> ConnectionOptions:
    if args.request.out_of_order is not None:
        session.out_of_order = args.request.out_of_order or session.is_peer
    return ConnectionOptions(session.out_of_order)


CALLS: dict[str, CallType] = {
    **{name: ReadCall(call) for name, call in READ_CALLS.items()},
    "addAssoc": _edge_call(EdgeAction.PUT, "data"),
    "deleteAssoc": _edge_call(EdgeAction.REMOVE),
    "refreshUpdateTime": _edge_call(EdgeAction.TOUCH),
    "setAssocRank": _edge_call(EdgeAction.SET_RANK, "rank"),
    "invalid": _edge_call(EdgeAction.RECOUNT),
    "writeBatch": WriteCall(lambda args: [*args.request.edges, *args.request.objects], _batch_reply),
    "scanAssocs": OtherCall(
        lambda on, args, deadline: on.scans.page(args.request, deadline, objects=False),
        types=lambda args: (args.request.scan_type,),
    ),
    "scanObjects": OtherCall(lambda on, args, deadline: on.scans.page(args.request, deadline, objects=True)),
    "authenticate": Introduction(
        lambda _on, access, session, args: access.authenticate(session, args.request.token)
    ),
    "setConnectionOptions": Introduction(_set_options),
    "getClusterMap": _about_the_node(NodeCalls.cluster_map),
    "getNodeStats": _about_the_node(lambda node: node.stats()),
    "getHotKeys": OtherCall(lambda on, args, _deadline: on.node.hot_keys(args.request)),
    "peerHello": Introduction(lambda on, _access, session, args: on.node.hello(session, args.request.secret)),
    "peerFetch": _for_peers(PeerCalls.fetch),
    "peerCommit": _for_peers(PeerCalls.commit, writes=True),
    "peerMatch": _for_peers(PeerCalls.match, writes=True),
    "peerScan": _for_peers(PeerCalls.scan),
    "peerPull": _for_peers(PeerCalls.pull),
    "peerSequences": _for_peers(PeerCalls.sequences),
    "peerWarm": _for_peers(PeerCalls.warm, writes=True),
    "peerForget": _for_peers(PeerCalls.forget, writes=True),
    "peerSample": _for_peers(PeerCalls.sample),
}


def is_write(row: CallType) -> bool:
    return isinstance(row, WriteCall) or (isinstance(row, OtherCall) and row.writes)
