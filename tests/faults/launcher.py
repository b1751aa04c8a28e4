"""`python -m tests.faults.launcher CHANGE serve ...`: the `tao` command, with gates and one thing wrong."""

import sys
import time
from functools import partial
from unittest.mock import patch

from tests.faults import gates

HOUR_S = 3600


def program(change="none"):
    return sys.executable, "-m", "tests.faults.launcher", change


def _replace(target, new):
    patch(target, new).start()  # Unlike an assignment, this fails if the target has been renamed.


def _shift_clock(seconds):
    now, now_ns = time.time, time.time_ns
    _replace("time.time", lambda: now() + seconds)
    _replace("time.time_ns", lambda: now_ns() + seconds * 10**9)


def _disable_fence():
    _replace("tao.storage.fences.Fence.admits", lambda *_: True)
    _replace("leader.claims.Claims.refused", lambda *_: None)  # Or a probe of the fence would depose it.


def _disable_distrust():
    _replace("tao.cache.store.Cache.doubt_slots", lambda *_: None)


CHANGES = {
    "none": lambda: None,
    "clock-ahead": partial(_shift_clock, HOUR_S),
    "clock-behind": partial(_shift_clock, -HOUR_S),
    "no-fence": _disable_fence,
    "no-distrust": _disable_distrust,
}

if __name__ == "__main__":
    CHANGES[sys.argv.pop(1)]()
    gates.install()

    from tao.cli.main import main

    main()
