"""The `tao` command, timing its event loop's turns from inside. holds.py reads what it prints.

SIGUSR1 prints the longest hold since the last signal. SIGUSR2 forces a full garbage collection first.
"""

import asyncio
import gc
import os
import runpy
import signal
import time
from contextlib import suppress

_TICK_S = 0.001


class Watcher:
    """A timer that is always due. The time between two of its calls is one turn of the loop."""

    def __init__(self) -> None:
        self._loop: asyncio.AbstractEventLoop | None = None
        self._asked: int | None = None
        self._longest = (0.0, 0.0, 0.0)
        self._began = (0.0, 0.0, 0.0)
        self._statistics: int | None = None
        with suppress(FileNotFoundError):  # Some kernels keep none.
            self._statistics = os.open("/proc/thread-self/schedstat", os.O_RDONLY)

    def on_signal(self, number: int, _frame: object) -> None:
        self._asked = number
        if self._loop is None:
            self._loop = asyncio.get_running_loop()
            self._began = time.perf_counter(), time.thread_time(), self._queued_s()
            self._loop.call_soon_threadsafe(self._tick)

    def _tick(self) -> None:
        asked = self._asked
        if asked == signal.SIGUSR2:
            gc.collect()
        # Read on both sides of the clocks, so that a wait for a core between the readings is in no hold.
        queued_before_s = self._queued_s()
        clocks = time.perf_counter(), time.thread_time()
        ended = (*clocks, self._queued_s())
        wall_s, cpu_s, queued_s = (end - start for start, end in zip(self._began, ended, strict=True))
        self._began = (*clocks, queued_before_s)
        self._longest = max(self._longest, (max(cpu_s, wall_s - queued_s), cpu_s, wall_s))
        if asked:
            longest, self._longest, self._asked = self._longest, (0.0, 0.0, 0.0), None
            os.write(1, b"hold %f %f %f\n" % longest)
        self._loop.call_later(_TICK_S, self._tick)

    def _queued_s(self) -> float:
        """How long this thread has been ready to run while others had the cores."""
        return 0 if self._statistics is None else int(os.pread(self._statistics, 100, 0).split()[1]) / 1e9


if __name__ == "__main__":
    watcher = Watcher()
    signal.signal(signal.SIGUSR1, watcher.on_signal)
    signal.signal(signal.SIGUSR2, watcher.on_signal)
    runpy.run_module("tao", run_name="__main__")
