"""Text that the locale cannot encode or decode."""

import io
import os
import sys
from contextlib import suppress


def make_output_lenient() -> None:
    """Exports are written to the stream's buffer, so their bytes stay as they are."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def restart_if_ascii_will_not_do() -> None:
    """Reads other bytes in arguments and paths as UTF-8, which Python can only be told as it starts."""
    if sys.getfilesystemencoding() != "ascii" or os.environ.get("PYTHONUTF8") == "1":
        return
    words = sys.argv[1:]
    given = words + [value for name, value in os.environ.items() if name.upper().startswith("TAO_")]
    with suppress(OSError):
        given.append(os.getcwd())
    is_own_process = bool(words) and sys.orig_argv[-len(words) :] == words
    if is_own_process and not all(map(str.isascii, given)):
        env = os.environ | {
            "PYTHONUTF8": "1",
            "PYTHONIOENCODING": os.environ.get("PYTHONIOENCODING") or "ascii",
        }
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], env)
