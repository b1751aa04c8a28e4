"""Background work: tasks, threads for blocking calls, signals, and pacing of long loops."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from time import monotonic
from typing import Any, TypeVar, TypeVarTuple
from weakref import WeakKeyDictionary

T = TypeVar("T")
R = TypeVar("R")
Args = TypeVarTuple("Args")

log = logging.getLogger(__name__)

_RESTART_S = 0.25
TURN_S = 0.002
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


async def wait_for_all(futures: Iterable[asyncio.Future[Any]], deadline: float) -> None:
    """Returns at the deadline at the latest, and cancels nothing: others may be waiting too."""
    pending = {future for future in futures if not future.done()}
    if pending:
        await asyncio.wait(pending, timeout=max(0, deadline - monotonic()))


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
