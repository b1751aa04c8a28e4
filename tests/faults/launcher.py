"""`python -m tests.faults.launcher CHANGE serve ...`: the `tao` command, with gates and one thing wrong."""

import os
import signal
import sys
import time
from functools import partial
from unittest.mock import patch

from tao import EdgeAction, EdgeWrite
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


def _spin_on_signal(seconds):
    def spin(*_details):
        print("spinning", file=sys.stderr, flush=True)
        ends_at = time.monotonic() + seconds
        while time.monotonic() < ends_at:
            pass
        print("spun", file=sys.stderr, flush=True)

    signal.signal(signal.SIGUSR1, spin)  # Handlers run on the event loop's thread.


def _closed_port(_address):
    return "127.0.0.1", 0


def _disable_fence():
    _replace("tao.storage.rows.fences.Fence.admits", lambda *_: True)
    _replace(
        "leader.fencing.held_slots.HeldSlots.refused", lambda *_: None
    )  # Or a probe of the fence would depose it.


def _disable_check_of_guesses():
    _replace("tao.storage.writes.checked_writes.is_as_expected", lambda *_: "TRUE")
    _replace("leader.writes.guesses.Guesser.note_lock", lambda *_: None)  # Its successor locks the fences.
    _replace("leader.fencing.held_slots.HeldSlots.refused", lambda *_: None)


def _pop_without_removing_all():
    def as_touch(action, *key, if_version):
        return EdgeWrite(action if key[2] % 5 else EdgeAction.TOUCH, *key, if_version=if_version)

    _replace("follower.removals.popping.EdgeWrite", as_touch)


def _disable_distrust():
    _replace("tao.cache.store.Cache.doubt_slots", lambda *_: None)


CHANGES = {
    "none": lambda: None,
    "clock-ahead": partial(_shift_clock, HOUR_S),
    "clock-behind": partial(_shift_clock, -HOUR_S),
    "busy-loop": partial(_spin_on_signal, 5),
    "other-host": partial(_replace, "socket.gethostname", lambda: "elsewhere"),
    "no-links": partial(_replace, "tao.routing.remote.parse_address", _closed_port),
    "no-fence": _disable_fence,
    "no-check-of-guesses": _disable_check_of_guesses,
    "no-distrust": _disable_distrust,
    "no-trial": partial(_replace, "leader.writes.transaction.results_if_refused", lambda *_: None),
    "pop-leaves-some": _pop_without_removing_all,
}

if __name__ == "__main__":
    CHANGES[sys.argv.pop(1)]()
    if gates.VARIABLE in os.environ:
        gates.install()

    from tao.cli.main import main

    main()
