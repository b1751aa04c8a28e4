"""A blocking call on a thread of its own, so that its caller can stop waiting for it."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, Generic, Self, TypeVar

T = TypeVar("T")


class ThreadedCall(Generic[T]):
    """Has the methods of a future that its users need.

    An executor would not do. A process cannot exit while an executor's thread is blocked, and a signal
    handler's exception can leave the lock of an executor's future held.
    """

    def __init__(self, work: Callable[[], T]) -> None:
        self._done = False
        self._error: Exception | None = None
        self._callbacks: list[Callable[[Any], object]] = []
        try:
            threading.Thread(target=self._run, args=(work,), daemon=True).start()
        except RuntimeError as error:
            if not str(error).startswith("can't"):
                raise
            self._run(work)  # The process is exiting, or can have no more threads.

    def done(self) -> bool:
        return self._done

    def exception(self) -> Exception | None:
        return self._error

    def result(self) -> T:
        if self._error is not None:
            raise self._error
        return self._result

    def add_done_callback(self, callback: Callable[[Self], object]) -> None:
        """The callback may be called on either thread, or on both."""
        self._callbacks.append(callback)
        if self._done:
            callback(self)

    def wait(self, timeout_s: float | None) -> None:
        ended: SimpleQueue[object] = SimpleQueue()
        self.add_done_callback(ended.put)
        with suppress(Empty):
            ended.get(timeout=None if timeout_s is None else max(timeout_s, 0))

    async def wait_async(self, timeout_s: float) -> None:
        loop, ended = asyncio.get_running_loop(), asyncio.Event()

        def wake(_call: object) -> None:
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(ended.set)

        self.add_done_callback(wake)
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await ended.wait()

    def _run(self, work: Callable[[], T]) -> None:
        try:
            self._result = work()
        except Exception as error:
            self._error = error
        self._done = True
        for callback in self._callbacks:
            callback(self)
