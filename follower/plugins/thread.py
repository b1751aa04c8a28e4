"""The thread and event loop of one plugin. Code that blocks or exits there cannot stop the node's loop."""

import asyncio
import logging
from collections.abc import Coroutine
from threading import Thread
from typing import Any, TypeVar

T = TypeVar("T")

log = logging.getLogger(__name__)


class PluginThread:
    def __init__(self, name: str) -> None:
        self._loop = asyncio.new_event_loop()
        self._is_closing = False
        # A daemon, since a hook that never returns must not keep the process from ending.
        Thread(target=self._run, name=f"plugin-{name}", daemon=True).start()

    def run(self, work: Coroutine[Any, Any, T]) -> asyncio.Future[T]:
        """Cancelling the future cancels the work, once the thread is free to."""
        return asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, self._loop))

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._stop)

    def _stop(self) -> None:
        self._is_closing = True
        for task in asyncio.all_tasks(self._loop):
            task.cancel()
        self._loop.call_soon(self._loop.stop)

    def _run(self) -> None:
        while not self._is_closing:
            try:
                self._loop.run_forever()
            except BaseException:  # asyncio passes on a SystemExit from any task that the plugin has made.
                log.exception("a plugin's own task tried to end its thread")
        self._loop.close()
