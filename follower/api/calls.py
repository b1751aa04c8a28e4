"""The table of calls: for each, how it is answered, whether it writes, what it touches and what it costs."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import Any, NamedTuple

from follower.access.grants import Grant
from follower.access.tokens import Access, Session
from follower.api.node import NodeCalls
from follower.api.peers import CacheCalls, LeaderHandlers
from follower.feed.watching import Watching
from follower.questions.loading.read_calls import READ_CALLS
from follower.reads.atomic import AtomicReads
from follower.reads.finding import Finder
from follower.reads.scans import Scans
from follower.removals.clearing import Clearing
from follower.walks.calls import Walks
from follower.writes.forwarding import Writes
from follower.writes.pending import PendingWrites
from follower.writes.pops import PendingPop
from tao.messages.peer import PeerPopReply
from tao.messages.public import ConnectionOptions, EdgeAction, EdgeWrite, PopReply, WriteReply
from tao.model.errors import Denied
from tao.model.tickets import encode_ticket, wide_ticket
from tao.model.types.namespaces import Namespace

_PUT = EdgeAction.PUT  # Looking it up is slow.


class Handlers(NamedTuple):
    reads: AtomicReads
    finder: Finder
    walks: Walks
    writes: Writes
    clearing: Clearing
    scans: Scans
    watching: Watching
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
    """A call that writes edges or objects, or pops edges. It costs one for each."""

    writes: Callable[[Any], PendingWrites]
    reply: Callable[[Any, Any], object]  # Takes the arguments, and what `writes` made of them.


@dataclass(frozen=True, slots=True)
class SessionCall:
    """A call that changes its connection's session. It runs at once, and needs no token."""

    handler: Callable[[Handlers, Access, Session, Any], object]


@dataclass(frozen=True, slots=True)
class OtherCall:
    """Any other call. On its connection, it is ordered as if it touched every key."""

    # Takes the arguments and a deadline. Returns the result, or a coroutine or a promise for it.
    handler: Callable[[Handlers, Any, float], object]
    writes: bool = False
    # The types that the call names. If None, only a token for all types may make the call, or a token that
    # `in_namespace` serves.
    types: Callable[[Any], Iterable[int]] | None = None
    cost: int = 1
    # Replaces `handler` for a token of a namespace.
    in_namespace: Callable[[Handlers, Any, float, Namespace], object] | None = None
    # Replaces both handlers for any token that is limited to some types. It must enforce the limits itself.
    for_limited: Callable[[Handlers, Any, float, Grant], object] | None = None
    # The object types that the call names, beside its `types`.
    object_types: Callable[[Any], Iterable[int]] = lambda _args: ()


@dataclass(frozen=True, slots=True)
class RemovalCall(OtherCall):
    """One step of emptying lists. It pays for each edge, and its `limit` is lowered to the token's rate."""

    writes: bool = True


CallType = ReadCall | WriteCall | SessionCall | OtherCall


def _edge_call(make_write: Callable[[Any], EdgeWrite]) -> WriteCall:
    return WriteCall(
        lambda args: PendingWrites([make_write(args)], False, None, None),
        lambda _args, call: call.was_applied(),
    )


def _edge_write(action: EdgeAction, args: Any) -> EdgeWrite:
    return EdgeWrite(action, args.assoc_type, args.from_id, args.to_id)


def _batch_writes(is_atomic: bool, args: Any) -> PendingWrites:
    request = args.request
    return PendingWrites(request.edges + request.objects, is_atomic, request.request_id, request.attempt)


def _batch_reply(args: Any, call: PendingWrites) -> WriteReply:
    results, edges = call.results(), len(args.request.edges)
    failed_write, sequences = call.fail_together(results), call.sequences()
    ticket, token = encode_ticket(sequences), None if call.reserving is None else call.reserving.token
    return WriteReply(results[:edges], results[edges:], ticket, failed_write, wide_ticket(sequences), token)


def _pop_reply(_args: Any, pop: PendingPop) -> PopReply:
    edges, sequences = pop.edges(), pop.sequences()
    return PopReply(edges, encode_ticket(sequences), wide_ticket(sequences))


async def _pop_for_older_node(on: Handlers, args: Any, deadline: float) -> PeerPopReply:
    pop = PendingPop(args.request.pop)
    await on.writes.commit(pop, on.leader.deadline_of(args.request.envelope, deadline))
    return PeerPopReply(pop.edges(), pop.sequences())


def _clear(on: Handlers, args: Any, deadline: float, within: Namespace | None = None) -> object:
    return on.clearing.clear(args.request, deadline, within)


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


def _find(on: Handlers, args: Any, deadline: float, within: Namespace | None = None) -> object:
    return on.finder.find(args.request, deadline, within)


def _top(on: Handlers, args: Any, _deadline: float, limited: Grant | None = None) -> object:
    return on.node.top(args.request, None if limited is None else limited.token)


def _about_the_node(handler: Callable[[NodeCalls], object]) -> OtherCall:
    """A call that clients need for routing.

    It reveals nothing of the graph, so any token may make it for free.
    """
    return OtherCall(lambda on, _args, _deadline: handler(on.node), types=lambda _args: (), cost=0)


def _for_peers(handler: Callable[[Handlers, Any], object], *, writes: bool = False) -> OtherCall:
    return OtherCall(lambda on, args, _deadline: handler(on, args.request), writes)


def _older_commit(is_atomic: bool) -> OtherCall:
    return OtherCall(lambda on, args, deadline: on.leader.commit(args.request, deadline, is_atomic), True)


def _set_options(on: Handlers, _access: Access, session: Session, args: Any) -> ConnectionOptions:
    if args.request.out_of_order is not None:
        session.out_of_order = args.request.out_of_order or session.is_peer
    return ConnectionOptions(session.out_of_order, on.node.cluster_id, int(1000 * monotonic()))


CALLS: dict[str, CallType] = {
    **{name: ReadCall(call) for name, call in READ_CALLS.items()},
    "addAssoc": _edge_call(
        lambda args: EdgeWrite(_PUT, args.assoc_type, args.from_id, args.to_id, args.data)
    ),
    "deleteAssoc": _edge_call(partial(_edge_write, EdgeAction.REMOVE)),
    "refreshUpdateTime": _edge_call(partial(_edge_write, EdgeAction.TOUCH)),
    "setAssocRank": _edge_call(
        lambda args: EdgeWrite(EdgeAction.SET_RANK, args.assoc_type, args.from_id, args.to_id, rank=args.rank)
    ),
    "invalid": _edge_call(lambda args: EdgeWrite(EdgeAction.RECOUNT, args.assoc_type, args.from_id, 0)),
    "writeBatch": WriteCall(partial(_batch_writes, False), _batch_reply),
    "writeAtomic": WriteCall(partial(_batch_writes, True), _batch_reply),
    "popAssocs": WriteCall(lambda args: PendingPop(args.request), _pop_reply),
    "clearAssocs": RemovalCall(_clear, types=lambda args: (args.request.assoc_type,), in_namespace=_clear),
    "purge": RemovalCall(_purge, in_namespace=_purge),
    "getAssocTypes": OtherCall(_assoc_types, in_namespace=_assoc_types),
    "scanAssocs": OtherCall(
        lambda on, args, deadline: on.scans.page(args.request, deadline, objects=False),
        types=lambda args: (args.request.scan_type,),
    ),
    "findObject": OtherCall(_find, in_namespace=_find),
    "scanObjects": OtherCall(_scan_objects, in_namespace=_scan_objects),
    "watchChanges": OtherCall(
        lambda on, args, deadline: on.watching.page(args.request, deadline),
        types=lambda args: args.request.assoc_types,
        object_types=lambda args: args.request.object_types,
    ),
    "authenticate": SessionCall(
        lambda _on, access, session, args: access.authenticate(session, args.request.token)
    ),
    "setConnectionOptions": SessionCall(_set_options),
    "getClusterMap": _about_the_node(NodeCalls.cluster_map),
    "getNodeStats": _about_the_node(lambda node: node.stats()),
    "getHotKeys": OtherCall(lambda on, args, _deadline: on.node.hot_keys(args.request)),
    "getTop": OtherCall(_top, types=lambda _args: (), for_limited=_top),
    "peerHello": SessionCall(lambda on, _access, session, args: on.node.hello(session, args.request.secret)),
    "peerFetch": _for_peers(lambda on, request: on.leader.fetch(request)),
    "peerWrite": _for_peers(lambda on, request: on.leader.write(request), writes=True),
    "peerClock": _for_peers(lambda _on, _request: int(1000 * monotonic())),
    "peerCommit": _older_commit(False),
    "peerCommitAtomic": _older_commit(True),
    "peerCommitConfined": _older_commit(False),
    "peerPop": OtherCall(_pop_for_older_node, True),
    "peerMatch": OtherCall(lambda on, args, deadline: on.leader.match(args.request, deadline), True),
    "peerTypes": _for_peers(lambda on, request: on.leader.types(request)),
    "peerScan": _for_peers(lambda on, request: on.leader.scan(request)),
    "peerPull": _for_peers(lambda on, request: on.leader.pull(request)),
    "peerFeedRead": _for_peers(lambda on, request: on.leader.read_feed(request)),
    "peerFeedPull": _for_peers(lambda on, request: on.leader.pull_feed(request)),
    "peerSequences": _for_peers(lambda on, request: on.leader.sequences(request)),
    "peerWarm": _for_peers(lambda on, request: on.cache.warm(request), writes=True),
    "peerForget": _for_peers(lambda on, request: on.cache.forget(request), writes=True),
    "peerSample": _for_peers(lambda on, request: on.cache.sample(request)),
}


def is_write(row: CallType) -> bool:
    return isinstance(row, WriteCall) or (isinstance(row, OtherCall) and row.writes)
