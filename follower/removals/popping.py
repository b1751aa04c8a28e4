"""Taking edges off either end of a list.

A pop reads the end from the database, and removes each edge on condition of its version. So no two callers
get one edge, whichever nodes they ask. Pops go to the shard's leader only so that they need not compete:
there, all that wait for a list share one read and one commit.
"""

import asyncio
from dataclasses import dataclass, field
from itertools import count, islice
from time import monotonic

from follower.reads.fills import Fills
from follower.writes.forwarding import Writes
from follower.writes.results import worst_error
from tao.cache.store import Cache
from tao.concurrency.background import Tasks
from tao.messages.peer import PageFetch, PeerPopReply, PeerPopRequest
from tao.messages.public import (
    Edge,
    EdgeAction,
    EdgeWrite,
    Order,
    PopReply,
    PopRequest,
    WriteResult,
)
from tao.model import packed
from tao.model.errors import NotMine, OutcomeUnknown, TaoError, Unavailable, error_for
from tao.model.inverses import EdgeKey, counterpart
from tao.model.keys import list_key, slot_of_key, split_list_key
from tao.model.limits import Limits
from tao.model.tickets import encode_ticket
from tao.routing.router import Router

_EDGES_PER_ROUND = 256
# A removal that is begun at the last moment would turn a sure "no" into an unknown outcome.
_MARGIN_S = 0.15


@dataclass(eq=False)
class _Caller:
    limit: int
    deadline: float
    done: asyncio.Future[TaoError | None]
    room_bytes: int
    edges: list[Edge] = field(default_factory=list)
    sequences: dict[int, int] = field(default_factory=dict)

    def finish(self, error: TaoError | None = None) -> None:
        """Edges that were certainly removed are worth more than the news that the next could not be."""
        if not self.done.done():
            self.done.set_result(None if self.edges and not isinstance(error, OutcomeUnknown) else error)


class Pops:
    def __init__(
        self, cache: Cache, fills: Fills, writes: Writes, to_primaries: Router, limits: Limits
    ) -> None:
        self._cache = cache
        self._fills = fills
        self._writes = writes
        self._router = to_primaries
        self._limits = limits
        self._waiting: dict[tuple[bytes, bool], list[_Caller]] = {}  # By list and end, in order of arrival.
        self._tasks = Tasks()

    async def pop(self, request: PopRequest, deadline: float) -> PopReply:
        self._limits.check_page(0, request.limit)
        for attempt in count():
            try:
                reply = await self._ask_leader(request, deadline)
                break
            except NotMine:
                if not await self._router.pause(attempt, deadline):
                    raise
        return PopReply(reply.edges, encode_ticket(reply.sequences))

    async def pop_for_peer(self, request: PeerPopRequest) -> PeerPopReply:
        return await self._pop_here(request.pop, monotonic() + request.envelope.budget_ms / 1000)

    async def _ask_leader(self, request: PopRequest, deadline: float) -> PeerPopReply:
        key, view = list_key(request.assoc_type, request.from_id), self._router.watcher.view
        shard = self._router.route(slot_of_key(key)).shard
        if view.leases[shard].address == self._router.address:
            return await self._pop_here(request, deadline)
        try:
            reply: PeerPopReply = await self._router.remote(shard).call(
                "peerPop", lambda envelope: PeerPopRequest(envelope, request), deadline, repeatable=False
            )
        except OutcomeUnknown:
            self._cache.doubt(key)
            raise
        self._cache.entries.note_written(reply.sequences)
        others = (counterpart(view.layout.inverses, EdgeKey.of(edge)) for edge in reply.edges)
        for each in (key, *(other.list_key for other in others if other)):
            if self._cache.trusted(each, reply.sequences.get(slot_of_key(each), 0)) is None:
                self._cache.forget(each)
        return reply

    async def _pop_here(self, request: PopRequest, deadline: float) -> PeerPopReply:
        if not request.limit:
            return PeerPopReply([], {})
        end = list_key(request.assoc_type, request.from_id), bool(request.newest)
        done = asyncio.get_running_loop().create_future()
        caller = _Caller(request.limit, deadline, done, self._limits.max_message // 4)
        if end not in self._waiting:
            self._waiting[end] = []
            self._tasks.spawn(self._serve(end))
        self._waiting[end].append(caller)
        if (error := await done) is not None:
            raise error_for(error.code, error.message)
        return PeerPopReply(caller.edges, caller.sequences)

    async def _serve(self, end: tuple[bytes, bool]) -> None:
        waiting = self._waiting[end]
        try:
            while waiting:
                for caller in waiting:
                    if caller.deadline < monotonic() + _MARGIN_S:
                        caller.finish(Unavailable("the list's end could not be taken in time"))
                if callers := [each for each in waiting if not each.done.done()][:_EDGES_PER_ROUND]:
                    await self._take_round(*end, callers)
                waiting[:] = [each for each in waiting if not each.done.done()]
        finally:
            del self._waiting[end]
            for caller in waiting:
                caller.finish(OutcomeUnknown("the pop failed inside the server; its log has the cause"))

    async def _take_round(self, key: bytes, newest: bool, callers: list[_Caller]) -> None:
        deadline = min(caller.deadline for caller in callers)
        limit = min(_EDGES_PER_ROUND, sum(caller.limit - len(caller.edges) for caller in callers))
        page = PageFetch(Order.NEWEST_FIRST if newest else Order.OLDEST_FIRST, limit, with_data=True)
        try:
            found = await self._fills.read_page(key, page, deadline - _MARGIN_S)
        except TaoError as error:
            for caller in callers:
                if caller.deadline == deadline or monotonic() < deadline - _MARGIN_S:
                    caller.finish(error)
            return
        edges = [row.as_edge(*split_list_key(key)) for row in packed.rows(found.page or packed.NO_EDGES)]
        removals = [
            EdgeWrite(EdgeAction.REMOVE, *EdgeKey.of(edge), if_version=edge.version) for edge in edges
        ]
        [written] = await self._writes.apply([removals], deadline)
        outcomes = zip(edges, written.results, strict=True)
        is_exhausted = len(edges) < limit and not found.page_cut
        for caller in callers:
            share = list(islice(outcomes, caller.limit - len(caller.edges)))
            caller.sequences |= {slot_of_key(key): found.as_of} | written.sequences
            _give(caller, share, is_exhausted)


def _give(caller: _Caller, share: list[tuple[Edge, WriteResult]], is_exhausted: bool) -> None:
    """After a conflict the caller waits for the next round, since that edge may still be in the list."""
    taken = [edge for edge, result in share if result.applied]
    caller.edges += taken
    caller.room_bytes -= sum(80 + len(edge.data) for edge in taken)
    if (error := worst_error(result for _, result in share)) is not None:
        caller.finish(error)
    elif (
        len(caller.edges) == caller.limit
        or caller.room_bytes <= 0
        or (is_exhausted and len(taken) == len(share))
    ):
        caller.finish()
