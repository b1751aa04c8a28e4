"""The `tao` command, printing how long each garbage collection takes. SIGUSR1 forces a full one."""

import gc
import os
import signal
import time

from tao.cli.main import main

_began = [0.0, 0.0]


def _watch(phase: str, info: dict) -> None:
    now = time.perf_counter(), time.thread_time()
    if phase == "start":
        _began[:] = now
    else:
        os.write(1, b"gc %d %f %f\n" % (info["generation"], now[0] - _began[0], now[1] - _began[1]))


if __name__ == "__main__":
    gc.callbacks.append(_watch)
    signal.signal(signal.SIGUSR1, lambda *_: gc.collect())
    main()
