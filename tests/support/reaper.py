"""Cleans up after a test run that could not do so itself, even one ended by `kill -9`.

Standard input carries lines such as "+group 123", "-group 123" and "+folder /tmp/x". It closes when
the run ends, and whatever is still listed then is killed or removed.
"""

import os
import shutil
import signal
import sys
from contextlib import suppress


def main():
    left = {"group": set(), "folder": set()}
    for line in sys.stdin:
        kind, name = line[1:-1].split(" ", 1)
        (left[kind].add if line[0] == "+" else left[kind].discard)(name)
    for group in left["group"]:
        with suppress(OSError):
            os.killpg(int(group), signal.SIGKILL)
    for folder in left["folder"]:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main()
