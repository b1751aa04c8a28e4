"""Single writes that are bound for one place at about one time travel as one request.

The leader commits in groups anyway, and a request between nodes costs several times what a write in it
does. A convoy leaves once it has as many writes as are on their way there already: so a lone write never
waits, and busy writers settle into two halves that take turns. Nor does it wait for long: so its writes
have nearly the same deadline, and a leader in trouble holds up nobody here.
"""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Hashable, Sequence
from dataclasses import dataclass

from tao.background import Tasks
from tao.routing.delivery import Delivery
from tao.upstream import Write

MAX_WAIT_S = 0.02
MAX_WRITES = 256

Send = Callable[[Sequence[Write], float], Awaitable[Delivery]]


@dataclass(slots=True)
class _Convoy:
    deadline: float
    timer: asyncio.TimerHandle
    writes: list[Write]
    callers: list[asyncio.Future[Delivery]]


class Convoys:
    def __init__(self, send: Send) -> None:
        self._send = send
        self._under_way: Counter[Hashable] = Counter()  # In writes.
        self._forming: dict[Hashable, _Convoy] = {}
        self._tasks = Tasks()

    async def carry(self, place: Hashable, write: Write, deadline: float) -> tuple[Delivery, int]:
        """The delivery that the write was part of, and its index there."""
        if not self._under_way[place]:
            self._under_way[place] += 1
            try:
                return await self._send([write], deadline), 0
            finally:
                self._arrived(place, 1)
        loop = asyncio.get_running_loop()
        if (convoy := self._forming.get(place)) is None:
            timer = loop.call_later(MAX_WAIT_S, self._depart, place)
            convoy = self._forming[place] = _Convoy(deadline, timer, [], [])
        index, caller = len(convoy.writes), loop.create_future()
        convoy.writes.append(write)
        convoy.callers.append(caller)
        self._depart_if_full(place)
        return await caller, index

    def _depart_if_full(self, place: Hashable) -> None:
        convoy = self._forming.get(place)
        if convoy is not None and len(convoy.writes) >= min(MAX_WRITES, self._under_way[place]):
            self._depart(place)

    def _depart(self, place: Hashable) -> None:
        convoy = self._forming.pop(place)
        convoy.timer.cancel()
        self._under_way[place] += len(convoy.writes)
        self._tasks.spawn(self._travel(place, convoy))

    async def _travel(self, place: Hashable, convoy: _Convoy) -> None:
        try:
            delivery = await self._send(convoy.writes, convoy.deadline)
            for caller in convoy.callers:
                if not caller.done():
                    caller.set_result(delivery)
        finally:
            for caller in convoy.callers:
                caller.cancel()  # Only if the delivery crashed. Their outcome is unknown.
            self._arrived(place, len(convoy.writes))

    def _arrived(self, place: Hashable, writes: int) -> None:
        self._under_way[place] -= writes
        self._depart_if_full(place)
