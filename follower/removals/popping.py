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
from tao.concurrency.background import Tasks, wait_for_all
from tao.messages.peer import Fetch, PageFetch, PeerPopReply, PeerPopRequest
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
    # With edges in hand it takes no part in later rounds, since an unknown outcome would cost it them all.
    content_at: float
    done: asyncio.Future[TaoError | None]
    room_bytes: int
    is_removing: bool = False
    edges: list[Edge] = field(default_factory=list)
    sequences: dict[int, int] = field(default_factory=dict)

    @property
    def wanted(self) -> int:
        return 0 if self.done.done() else self.limit - len(self.edges)

    def finish(self, error: TaoError | None = None) -> None:
        """Edges that were certainly removed are worth more than the news that the next could not be."""
        if not self.done.done():
            self.done.set_result(None if self.edges and not isinstance(error, OutcomeUnknown) else error)

    def expire(self) -> None:
        self.finish(
            (OutcomeUnknown if self.is_removing else Unavailable)("the pop could not be made in time")
        )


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
        now, done = monotonic(), asyncio.get_running_loop().create_future()
        caller = _Caller(
            request.limit, deadline, now + (deadline - now) / 4, done, self._limits.max_message // 4
        )
        if end not in self._waiting:
            self._waiting[end] = []
            self._tasks.spawn(self._serve(end))
        self._waiting[end].append(caller)
        await wait_for_all([done], deadline)
        caller.expire()
        if (error := done.result()) is not None:
            raise error_for(error.code, error.message)
        return PeerPopReply(caller.edges, caller.sequences)

    async def _serve(self, end: tuple[bytes, bool]) -> None:
        waiting = self._waiting[end]
        try:
            while waiting:
                await self._take_round(*end, waiting[:_EDGES_PER_ROUND])
                waiting[:] = [each for each in waiting if each.wanted]
        finally:
            del self._waiting[end]
            for caller in waiting:
                caller.finish(OutcomeUnknown("the pop failed inside the server; its log has the cause"))

    async def _take_round(self, key: bytes, newest: bool, callers: list[_Caller]) -> None:
        """It has the latest caller's time, so that one who is about to give up fails no other."""
        deadline = max(caller.deadline for caller in callers)
        limit = min(_EDGES_PER_ROUND, sum(caller.wanted for caller in callers))
        page = PageFetch(Order.NEWEST_FIRST if newest else Order.OLDEST_FIRST, limit, with_data=True)
        try:
            found = await self._fills.read(Fetch(key, page=page), deadline)
        except TaoError as error:
            for caller in callers:
                caller.finish(error)
            return
        rows, now = packed.rows(found.page or packed.NO_EDGES), monotonic()
        unshared = (row.as_edge(*split_list_key(key)) for row in rows)
        shares: dict[_Caller, list[Edge]] = {}
        for caller in callers:
            if now > (caller.content_at if caller.edges else caller.deadline - _MARGIN_S):
                caller.expire()
            shares[caller] = list(islice(unshared, caller.wanted))
            caller.is_removing = bool(shares[caller])
        removals = [
            EdgeWrite(EdgeAction.REMOVE, *EdgeKey.of(edge), if_version=edge.version)
            for share in shares.values()
            for edge in share
        ]
        [written] = await self._writes.apply([removals], deadline)
        results, is_exhausted = iter(written.results), len(rows) < limit and not found.page_cut
        for caller, share in shares.items():
            caller.sequences |= {slot_of_key(key): found.as_of} | written.sequences
            _give(caller, share, list(islice(results, len(share))), is_exhausted)


def _give(caller: _Caller, share: list[Edge], results: list[WriteResult], is_exhausted: bool) -> None:
    """After a conflict the caller waits for the next round, since that edge may still be in the list."""
    taken = [edge for edge, result in zip(share, results, strict=True) if result.applied]
    caller.is_removing = False
    caller.edges += taken
    caller.room_bytes -= sum(packed.EDGE_WIRE_BYTES + len(edge.data) for edge in taken)
    if (error := worst_error(results)) is not None:
        caller.finish(error)
    elif not caller.wanted or caller.room_bytes <= 0 or (is_exhausted and len(taken) == len(share)):
        caller.finish()
