"""Starts a host's workers, starts again any that ends, and stops them in order. No call passes through it."""

import asyncio
import logging
import signal
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import contextmanager
from time import monotonic
from typing import Any

from tao.model.errors import SetupError
from tao.node.workers.worker import Worker

log = logging.getLogger(__name__)

_FIRST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 30.0
_SETTLED_S = 60.0  # After running this long, a worker that ends is no longer one that keeps failing.
_RESTART_S = 120.0  # It is long enough to load a large cache file on a busy host.
_LAST_CHECK_S = 0.5
_POLL_S = 0.02


class Supervisor:
    def __init__(self, workers: Sequence[Worker], *, restarts: bool) -> None:
        """Without `restarts`, a worker that ends stays away, which is how one tries out a failover."""
        self.workers = workers
        self.stopping = asyncio.Event()
        self._restarts = restarts
        self._has_been_ready = False

    @property
    def is_ready(self) -> bool:
        """At first every worker must be. After that one will do, since any node answers any call."""
        self._has_been_ready |= all(each.is_ready for each in self.workers)
        is_serving = self._has_been_ready and any(each.is_ready for each in self.workers)
        return is_serving and not self.stopping.is_set()

    async def run(self, announce: Callable[[], None], *, when_ready: bool = False) -> None:
        """Until SIGTERM or SIGINT. It announces once all listen or, with `when_ready`, have caught up."""
        loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self.stopping.set)
        serving = loop.create_task(self._serve(announce, when_ready))
        serving.add_done_callback(lambda _: self.stopping.set())
        await self.stopping.wait()
        serving.cancel()
        await asyncio.wait([serving])
        await self._stop_in_order()
        if not serving.cancelled():
            serving.result()

    async def _serve(self, announce: Callable[[], None], when_ready: bool) -> None:
        # A worker that fails now most likely has a wrong setting, which no restart would mend.
        with _for_each(self.workers, Worker.start) as starts:
            await asyncio.gather(*starts)
        with _for_each(self.workers, self._keep_running) as keeping:
            if not when_ready:
                announce()
            while not self.is_ready:
                for ended in (await asyncio.wait(keeping, timeout=_POLL_S))[0]:
                    ended.result()
                    raise SetupError("a node could not start")
            if when_ready:
                announce()
            await asyncio.gather(*keeping)
        raise SetupError("every node has stopped")

    async def _keep_running(self, worker: Worker) -> None:
        pause_s = _FIRST_PAUSE_S
        while True:
            began = monotonic()
            trouble = await worker.watch(kill_if_stuck=self._restarts)
            if not self._restarts:
                return
            if monotonic() - began > _SETTLED_S:
                pause_s = _FIRST_PAUSE_S
            while trouble:
                log.warning("worker %d %s, and starts again in %g s", worker.number, trouble, pause_s)
                await asyncio.sleep(pause_s)
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
                worker.restarts += 1
                try:
                    await worker.start(_RESTART_S)
                    trouble = ""
                except SetupError as error:
                    trouble = f"could not start ({error})"

    async def _stop_in_order(self) -> None:
        """Followers go first. Or a leader could hand its shard to a worker that is about to stop too."""
        await asyncio.gather(*(each.check(_LAST_CHECK_S) for each in self.workers))
        leaders = [each for each in self.workers if each.leads]
        for group in ([each for each in self.workers if each not in leaders], leaders):
            await asyncio.gather(*(each.stop() for each in group))


@contextmanager
def _for_each(
    workers: Sequence[Worker], work: Callable[[Worker], Coroutine[Any, Any, None]]
) -> Iterator[list[asyncio.Task[None]]]:
    """The tasks end with the block. A TaskGroup would wrap their errors, which are for the user to read."""
    tasks = [asyncio.create_task(work(each)) for each in workers]
    try:
        yield tasks
    finally:
        for task in tasks:
            task.cancel()
