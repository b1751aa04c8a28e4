"""How long a node's event loop has been held, for a node that was started with `program=WATCHED`.

A hold is one turn of the event loop, timed inside the node by a timer that is due every millisecond. It is
wall time less the thread's waits for a core. So waits for the GIL count, and other processes' work does
not.
"""

import re
import signal
import sys
from typing import NamedTuple

from tests.support import NodeProcess

WATCHED = (sys.executable, "-m", "benchmarks.measuring.watched_node")


class Hold(NamedTuple):
    """One turn of the loop."""

    # Wall time, less the thread's waits for a core. Unlike CPU time, it has waits for the GIL or for I/O.
    held_ms: float
    cpu_ms: float
    wall_ms: float


def longest_hold(node: NodeProcess, *, collect: bool = False) -> Hold:
    """Since the last call. The first call on a process starts the watch."""
    start = len(node.output)
    node.process.send_signal(signal.SIGUSR2 if collect else signal.SIGUSR1)
    line = node.wait_for(
        lambda: re.search(r"hold (\S+) (\S+) (\S+)\n", node.output[start:]), "its loop turned"
    )
    return Hold(*(1000 * float(seconds) for seconds in line.groups()))
