"""Background work: tasks, threads for blocking calls, signals, and pacing of long loops."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Collection, Coroutine, Hashable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from time import monotonic
from typing import Any, Protocol, TypeVar, TypeVarTuple
from weakref import WeakKeyDictionary

T = TypeVar("T")
R = TypeVar("R")
Args = TypeVarTuple("Args")

log = logging.getLogger(__name__)

_RESTART_S = 0.25
TURN_S = 0.002
# Deadlines are looked at this often, which is cheaper than a timer for each.
TICK_S = 0.02
_ITEMS_PER_TURN = 256
_resting: WeakKeyDictionary[asyncio.AbstractEventLoop, asyncio.Lock] = WeakKeyDictionary()


class Tasks:
    """Holds on to tasks, as the event loop does not, and reports any that crashes."""

    def __init__(self) -> None:
        self._running: dict[asyncio.Task[Any], None] = {}  # Cancelled in the order of their start.

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.get_running_loop().create_task(work)
        self._running[task] = None
        task.add_done_callback(self._finished)
        return task

    def keep_running(self, loop: Callable[[], Coroutine[Any, Any, None]]) -> asyncio.Task[None]:
        """Runs an endless loop, and starts it again if a bug ends it."""

        async def restart() -> None:
            while True:
                try:
                    return await loop()
                except Exception:
                    log.exception("a background task crashed, and starts again")
                    await asyncio.sleep(_RESTART_S)

        return self.spawn(restart())

    def cancel(self) -> None:
        for task in self._running:
            task.cancel()

    def _finished(self, task: asyncio.Task[Any]) -> None:
        del self._running[task]
        if not task.cancelled() and task.exception() is not None:
            log.error("a background task crashed", exc_info=task.exception())


class Threads:
    """A fixed number of threads for blocking calls, which also bounds their database connections."""

    def __init__(self, name: str, threads: int = 1) -> None:
        self._executor = ThreadPoolExecutor(threads, thread_name_prefix=name)

    def run(self, function: Callable[[*Args], T], *args: *Args) -> asyncio.Future[T]:
        return asyncio.get_running_loop().run_in_executor(self._executor, function, *args)

    def close(self) -> None:
        self._executor.shutdown(wait=False)


class Pacer:
    """Lets a long loop yield to the event loop: `if pacer.is_due(): await pacer.rest()`."""

    __slots__ = ("_turn_ends",)

    def __init__(self) -> None:
        self._turn_ends = monotonic() + TURN_S

    def is_due(self) -> bool:
        return monotonic() > self._turn_ends

    async def rest(self) -> None:
        """Yields. Long loops resume one at a time, so that many of them do not add up to one long turn."""
        async with _resting.setdefault(asyncio.get_running_loop(), asyncio.Lock()):
            await asyncio.sleep(0)
        self._turn_ends = monotonic() + TURN_S


def resume_later(work: Callable[[], object]) -> None:
    """As `Pacer.rest`, for a long loop that callbacks drive."""

    async def resume() -> None:
        await Pacer().rest()
        work()

    _resuming.spawn(resume())


_resuming = Tasks()


async def map_paced(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Like `map`, but yields to the event loop if there are many items."""
    if len(items) <= _ITEMS_PER_TURN:
        return list(map(function, items))
    results, pacer = [], Pacer()
    for item in items:
        if pacer.is_due():
            await pacer.rest()
        results.append(function(item))
    return results


class Signal:
    """Wakes whoever is waiting at the time."""

    def __init__(self) -> None:
        self._waiters: dict[asyncio.Future[None], None] = {}

    def notify(self) -> None:
        for waiter in self._waiters:
            _wake(waiter)

    async def wait(self, timeout_s: float) -> None:
        loop = asyncio.get_running_loop()
        waiter = loop.create_future()
        self._waiters[waiter] = None
        timer = loop.call_later(timeout_s, _wake, waiter)
        try:
            await waiter
        finally:
            timer.cancel()
            del self._waiters[waiter]

    async def until(self, condition: Callable[[], object], timeout_s: float) -> bool:
        deadline = monotonic() + timeout_s
        while not condition():
            if (left_s := deadline - monotonic()) <= 0:
                return False
            await self.wait(left_s)
        return True


class Turns:
    """Lets jobs that share a key run one at a time, in the order of their arrival, so that none starves."""

    def __init__(self) -> None:
        self._last: dict[Hashable, asyncio.Future[None]] = {}

    @asynccontextmanager
    async def take(self, keys: Collection[Hashable], deadline: float) -> AsyncIterator[bool]:
        """Gives False if the turn has not come by the deadline."""
        earlier = {self._last[key]: None for key in keys if key in self._last}
        ended = asyncio.get_running_loop().create_future()
        self._last.update(dict.fromkeys(keys, ended))

        def end(_earlier: object = None) -> None:
            """A job that gave up ends only after the earlier jobs, so that later jobs still wait for them."""
            if running := next((each for each in earlier if not each.done()), None):
                running.add_done_callback(end)
                return
            ended.set_result(None)
            for key in keys:
                if self._last.get(key) is ended:
                    del self._last[key]

        try:
            await wait_for_all(earlier, deadline)
            yield all(each.done() for each in earlier)
        finally:
            end()


class Pending(Protocol):
    """A future, or what is like one."""

    def done(self) -> bool: ...

    def result(self) -> Any: ...

    def add_done_callback(self, callback: Callable[[Any], object], /) -> None: ...

    def remove_done_callback(self, callback: Callable[[Any], object], /) -> object: ...


async def wait_for_all(awaited: Iterable[Pending], deadline: float) -> None:
    """Returns at the deadline at the latest, and cancels nothing: others may be waiting too."""
    if not (pending := {each: None for each in awaited if not each.done()}):
        return
    loop = asyncio.get_running_loop()
    waiter = loop.create_future()

    def ended(each: Pending) -> None:
        del pending[each]
        if not pending:
            _wake(waiter)

    for each in pending:
        each.add_done_callback(ended)
    timer = loop.call_later(max(0, deadline - monotonic()), _wake, waiter)
    try:
        await waiter
    finally:
        timer.cancel()
        for each in pending:
            each.remove_done_callback(ended)


async def result_of(pending: Pending) -> Any:
    """Waits for work that has a deadline of its own."""
    if not pending.done():
        waiter = asyncio.get_running_loop().create_future()
        pending.add_done_callback(lambda _pending: _wake(waiter))
        await waiter
    return pending.result()


class FailureLog:
    """Logs a recurring failure when it starts and when it ends, not each time."""

    def __init__(self, logger: logging.Logger, subject: str) -> None:
        self._log = logger
        self._subject = subject
        self.reason: str | None = None

    def failed(self, error: Exception) -> None:
        reason = str(getattr(error, "message", error))
        if self.reason is None:
            self._log.warning("%s: %s", self._subject, reason)
        self.reason = reason

    def recovered(self) -> None:
        if self.reason is not None:
            self._log.info("%s: working again", self._subject)
        self.reason = None


def _wake(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)
