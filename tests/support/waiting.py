"""Waiting for a condition, in place of sleeping."""

import time


def wait_until(condition, what=None, *, timeout=30.0, ignoring=()):
    """The first true value of `condition()`. Exceptions of the types in `ignoring` count as "not yet"."""
    deadline = time.monotonic() + timeout
    pause = 0.002
    while True:
        try:
            if last := condition():
                return last
        except ignoring as error:
            last = error
        if time.monotonic() > deadline:
            what = what or getattr(condition, "__qualname__", "a condition")
            raise AssertionError(f"waited {timeout:g} s for {what}; last saw {last!r}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.05)
