"""A result that is still to come, for work that callbacks drive."""

import logging
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from tao.concurrency.background import Tasks

log = logging.getLogger(__name__)

_working = Tasks()


class Promise:
    """Like a future, but it runs its callbacks at once, which saves a turn of the event loop at each step.

    A failure is a value, since nobody may be waiting for it any more.
    """

    def __init__(self) -> None:
        self._value: Any = None
        self._is_done = False
        self._first: Callable[[Any], object] | None = None  # Most promises have only one callback.
        self._others: list[Callable[[Any], object]] | None = None

    def done(self) -> bool:
        return self._is_done

    def result(self) -> Any:
        return self._value

    def add_done_callback(self, callback: Callable[[Any], object]) -> None:
        if self._is_done:
            callback(self)
        elif self._others is not None:
            self._others.append(callback)
        elif self._first is None:
            self._first = callback
        else:
            self._others = [callback]

    def remove_done_callback(self, callback: Callable[[Any], object]) -> None:
        if self._first == callback:
            self._first = None
        elif self._others is not None:
            self._others.remove(callback)

    def set_result(self, value: Any) -> None:
        """Only the first result counts."""
        if self._is_done:
            return
        first, others = self._first, self._others
        self._value, self._is_done, self._first, self._others = value, True, None, None
        if first is not None:
            self._call(first)
        if others is not None:
            for callback in others:
                self._call(callback)

    def _call(self, callback: Callable[[Any], object]) -> None:
        try:
            callback(self)
        except Exception:  # One caller's trouble must not keep the result from the others.
            log.exception("a callback crashed")


def resolved(value: Any) -> Promise:
    promise = Promise()
    promise.set_result(value)
    return promise


def promise_of(work: Coroutine[Any, Any, Any], if_crashed: Any) -> Promise:
    """Runs the work. The promise gets `if_crashed` if the work raises or is cancelled."""
    promise = Promise()
    _working.spawn(_keep(promise, work)).add_done_callback(partial(_end, promise, work, if_crashed))
    return promise


async def _keep(promise: Promise, work: Coroutine[Any, Any, Any]) -> None:
    promise.set_result(await work)


def _end(promise: Promise, work: Coroutine[Any, Any, Any], if_crashed: Any, _task: object) -> None:
    """A `finally` would not do: a task that is cancelled before its first step runs none of its code."""
    work.close()
    promise.set_result(if_crashed)
