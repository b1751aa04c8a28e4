"""Ending a command on Ctrl-C, without a traceback."""

import logging
import os
import signal
import sys
import threading
import warnings
from types import FrameType
from typing import NoReturn

INTERRUPTED = 130


class QuietInterrupts:
    """The first Ctrl-C unwinds the block, so that it cleans up. A second ends the process at once."""

    def __init__(self) -> None:
        self._interrupted = False
        self._previous = signal.getsignal(signal.SIGINT)
        # A shell has its background jobs ignore Ctrl-C, and that must hold.
        self._applies = callable(self._previous) and threading.current_thread() is threading.main_thread()

    def __enter__(self) -> None:
        if self._applies:
            signal.signal(signal.SIGINT, self._interrupt)

    def __exit__(self, *_error: object) -> None:
        if self._interrupted:  # A library may have turned the KeyboardInterrupt into any other error.
            sys.exit(INTERRUPTED)
        if self._applies:
            signal.signal(signal.SIGINT, self._previous)

    def _interrupt(self, _number: int, frame: FrameType | None) -> None:
        # An extension that is loading may swallow an exception, or print it.
        if self._interrupted or _is_importing(frame):
            _exit_now()
        self._interrupted = True
        # Pools, tasks and threads that are cut short each report it, with a traceback.
        logging.disable()
        warnings.simplefilter("ignore")
        threading.excepthook = lambda _: None
        sys.unraisablehook = _exit_if_swallowed
        raise KeyboardInterrupt


def _is_importing(frame: FrameType | None) -> bool:
    while frame is not None and not frame.f_code.co_filename.startswith("<frozen importlib"):
        frame = frame.f_back
    return frame is not None


def _exit_if_swallowed(unraisable: "sys.UnraisableHookArgs") -> None:
    """An exception cannot leave a finalizer, so the command would go on."""
    if unraisable.exc_type is KeyboardInterrupt:
        _exit_now()


def _exit_now() -> NoReturn:
    os._exit(INTERRUPTED)
