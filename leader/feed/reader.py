"""Answers other nodes' questions about the change feed, for the slots that this leader holds.

Recent entries come from memory. Older ones come from whichever database they were written to, one page at a
time for each database, so that readers who are far behind cannot take more than one of its connections.
"""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from operator import attrgetter
from time import monotonic
from typing import TypeVar

from leader.feed.log import FeedLog
from leader.feed.stream import FeedStream
from tao.catalog.databases import Databases
from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.background import Signal, Tasks, wait_for_all
from tao.messages.peer import (
    FeedPlace,
    FeedPullReply,
    FeedReadReply,
    FeedReadRequest,
    FeedTailUpdate,
    FeedWitness,
    SlotScanReply,
    SlotScanRequest,
)
from tao.model.errors import CursorExpired, NotMine, Overloaded, SetupError, Unavailable
from tao.model.feed.claims import NO_END, find_stretches, lost_commits, next_places
from tao.model.feed.slot_sets import SlotSet, from_bounds, to_bounds, to_spans
from tao.model.feed.tail import FeedPage
from tao.storage.connections.database import Database
from tao.storage.connections.pool import Connections
from tao.storage.connections.purposes import Purpose
from tao.storage.feed.claims import select_claims
from tao.storage.feed.entries import StreamRange, read_page
from tao.storage.rows.fences import FenceOwner, all_admit
from tao.storage.statements.steps import Script

T = TypeVar("T")
Scan = Callable[[SlotScanRequest, float], Awaitable[SlotScanReply]]

_MAX_READS = 64
_CHANGES_PER_PULL = 10_000
_DROP_EVERY_S = 5.0


class FeedReader:
    def __init__(
        self, watcher: CatalogWatcher, databases: Databases, logs: Callable[[], Iterable[FeedLog]]
    ) -> None:
        self.advanced = Signal()
        self.database_reads = 0
        self._watcher = watcher
        self._databases = databases
        self._logs = logs
        self._connections: dict[str, tuple[Connections, asyncio.Lock]] = {}
        self._under_way: Counter[str] = Counter()
        self._tasks = Tasks()

    def close(self) -> None:
        self.advanced.notify()
        for connections, _ in self._connections.values():
            connections.close()

    async def keep_dropping_old_entries(self) -> None:
        while True:
            await asyncio.sleep(_DROP_EVERY_S)
            self._drop_old_entries()

    def _drop_old_entries(self) -> None:
        for stream in self._streams():
            stream.tail.drop_old(monotonic(), self._watcher.view.layout.feed.shortest_keep_s)

    async def pull(self, after: Mapping[int, int], deadline: float) -> FeedPullReply:
        if after == {stream.id: stream.tail.number for stream in self._streams()}:
            await self.advanced.wait(deadline - monotonic())
        self._drop_old_entries()
        updates = []
        for stream in self._streams():
            tail = stream.tail
            start = after[stream.id] if after.get(stream.id, -1) >= tail.after else tail.number
            page = tail.read(start, None, _CHANGES_PER_PULL)
            assert page is not None
            news = start, tail.witness_at(start), page.entries, page.number
            updates.append(FeedTailUpdate(stream.id, *news, list(to_bounds(tail.slots)), tail.floor))
        return FeedPullReply(updates)

    async def read(self, log: FeedLog, request: FeedReadRequest, deadline: float) -> FeedReadReply:
        place, slots, stream = request.place, from_bounds(tuple(request.place.slots)), log.current()
        is_held = stream is not None and slots & stream.tail.slots == slots
        if stream is None or not is_held or log.held_slots.map_version < request.map_version:
            raise _not_held(log)
        owners = log.held_slots.wanted_among(to_spans(slots))
        if not place.stream:
            await self._await_decisions(log, stream, deadline)
            present = FeedPlace(place.slots, stream.id, stream.tail.number, FeedWitness())
            with self._admitted(log):
                await self._check_fences(log, owners, deadline)
            return FeedReadReply([], [present], True, present.witness)
        if place.stream != stream.id or not stream.tail.covers(slots, place.number):
            with self._admitted(log):
                return await self._follow_claims(log, stream, request, owners, deadline)
        self._drop_old_entries()
        if request.fresh and place.number >= stream.tail.after:
            await self._await_decisions(log, stream, deadline)
            # The slots may have left and come back meanwhile.
            if log.current() is not stream or not stream.tail.covers(slots, place.number):
                raise _not_held(log)
        page = stream.tail.read(place.number, set(request.spaces), request.limit)
        if page is None:
            end = stream.tail.number
            with self._admitted(log):
                page = await self._read_page(log.database.name, request, end, place.witness, deadline)
            page = page._replace(number=end if page.is_last else page.number, is_last=False)
        after = FeedPlace(place.slots, stream.id, page.number, page.witness)
        return FeedReadReply(page.entries, [after], page.is_last, page.witness)

    @contextmanager
    def _admitted(self, log: FeedLog) -> Iterator[None]:
        """Admits a request as a whole, so that it is never refused after some of its work has been done."""
        name = log.database.name
        if self._under_way[name] >= _MAX_READS:
            raise Overloaded(f"too many readers of the change feed are waiting for database {name}")
        self._under_way[name] += 1
        try:
            yield
        finally:
            self._under_way[name] -= 1

    async def witness_scan(
        self, log: FeedLog, request: SlotScanRequest, scan: Scan, deadline: float
    ) -> SlotScanReply:
        """Scans for a snapshot, and adds the stream's witness to the reply.

        The rows may show commits that the reader's places have yet to reach. With the witness, the reader
        finds out if the database loses those commits.
        """
        slot, stream = request.span.first_slot, log.current()
        if stream is None or not stream.tail.slots >> slot & 1:
            raise _not_held(log)
        reply = await scan(request, deadline)
        await self._await_decisions(log, stream, deadline)
        reply.seen = FeedPlace([slot, slot + 1], stream.id, stream.tail.number, stream.tail.witness)
        return reply

    async def _follow_claims(
        self,
        log: FeedLog,
        stream: FeedStream,
        request: FeedReadRequest,
        owners: list[tuple[int, int, FenceOwner]],
        deadline: float,
    ) -> FeedReadReply:
        """Reads on in an earlier claim of the slots.

        At that claim's end, sends the reader to the next claim.
        """
        place, slots = request.place, from_bounds(tuple(request.place.slots))
        own_end = stream.tail.number if place.stream == stream.id else NO_END
        try:
            read = partial(select_claims, first=place.slots[0], last=place.slots[-1] - 1)
            claims = await self._run(log.database, read, deadline)
            stretches = find_stretches(claims, slots, place.stream, place.number)
            end = min(own_end, *[each.end for each in stretches])
            # The entries that existed when the slots moved away must still exist, even if this reader has not
            # seen them.
            witness = max([place.witness, *[each.witness for each in stretches]], key=attrgetter("number"))
            page = await self._read_page(stretches[0].database, request, end, witness, deadline)
        except CursorExpired:
            await self._check_fences(log, owners, deadline)
            raise
        # A leader that has lost the slots may not know all of their claims. So the fences are checked before
        # any answer, even the answer that the cursor has expired.
        await self._check_fences(log, owners, deadline)
        ended = [each for each in stretches if page.is_last and each.successor and each.end == end]
        places = [
            FeedPlace(list(to_bounds(moved)), its_stream, number, FeedWitness())
            for moved, its_stream, number in next_places(ended)
        ]
        staying: SlotSet = slots & ~sum(each.slots for each in ended)
        number = max(page.number, end if page.is_last and end != NO_END else 0)
        if staying:
            places.append(FeedPlace(list(to_bounds(staying)), place.stream, number, page.witness))
        return FeedReadReply(page.entries, places, not ended and number == place.number, page.witness)

    async def _read_page(
        self, name: str, request: FeedReadRequest, end: int, witness: FeedWitness, deadline: float
    ) -> FeedPage:
        """Reads from the named database or, if that lacks the stream, from the catalog's database.

        `tao db remove` copies a database's streams to the catalog's, and a new database may reuse the name.
        """
        layout, place = self._watcher.view.layout, request.place
        wanted = StreamRange(place.stream, place.number, end, witness)
        read = partial(
            read_page, database=name, wanted=wanted, spaces=set(request.spaces), limit=request.limit
        )
        try:
            named = [self._databases.named(name, layout)] if name in layout.database_urls else []
        except SetupError:  # The reason may name an account.
            raise Unavailable(f"the leader cannot use the URL of database {name}") from None
        for database in dict.fromkeys([*named, self._databases.catalog]):
            self.database_reads += 1
            if (page := await self._run(database, read, deadline)) is not None:
                return page
        raise lost_commits(name)

    async def _await_decisions(self, log: FeedLog, stream: FeedStream, deadline: float) -> None:
        """Waits until the tail has every write that has been acknowledged."""
        last = stream.last_number
        if not await self.advanced.until(lambda: stream.tail.number >= last, deadline - monotonic()):
            raise Unavailable(f"database {log.database.name} has yet to end a transaction")

    async def _check_fences(
        self, log: FeedLog, owners: list[tuple[int, int, FenceOwner]], deadline: float
    ) -> None:
        if not await self._run(log.database, partial(all_admit, spans=owners), deadline):
            raise _not_held(log)

    async def _run(self, database: Database, script: Script[T], deadline: float) -> T:
        """A read that is late goes on without its caller, since cancelling it would cost the connection."""
        if database.name not in self._connections:
            self._connections[database.name] = Connections(database, Purpose.SNAPSHOT, 1), asyncio.Lock()
        reading = self._tasks.spawn(self._run_in_turn(database.name, script, deadline))
        await wait_for_all([reading], deadline)
        outcome = reading.result() if reading.done() else _too_slow(database.name)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    async def _run_in_turn(self, name: str, script: Script[T], deadline: float) -> T | Exception:
        connections, turn = self._connections[name]
        try:
            async with turn:
                return await connections.run(script) if monotonic() < deadline else _too_slow(name)
        except Exception as error:
            return error

    def _streams(self) -> list[FeedStream]:
        return [stream for log in self._logs() if (stream := log.current()) is not None]


def _too_slow(database: str) -> Unavailable:
    return Unavailable(f"database {database} did not answer in time")


def _not_held(log: FeedLog) -> NotMine:
    return NotMine(f"some slots of database {log.database.name} are changing their leader or their database")
