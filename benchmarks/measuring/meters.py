"""What processes have used, as Linux accounts for it."""

import re
import time
from collections.abc import Iterable
from pathlib import Path

from benchmarks.figures import Round

MIB = 2**20


class WrongReply(Exception):
    pass


def cpu_seconds(pids: Iterable[int]) -> float:
    """User and system time of all their threads. Unlike /proc, these clocks are not rounded to ticks."""
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)  # As clock_getcpuclockid(3) numbers them.


def resident_bytes(pid: int, *, peak: bool = False) -> int:
    name = "VmHWM" if peak else "VmRSS"
    return 1024 * int(re.search(rf"{name}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


def round_of(
    latencies: list[float], elapsed_s: float, server_s: float, client_s: float, depth: int = 1
) -> Round:
    """Each latency is that of `depth` requests."""
    latencies.sort()
    count = depth * len(latencies)
    return {
        "requests": count,
        "per_cpu_second": count / server_s,
        "per_second": count / elapsed_s,
        "p50_us": latencies[len(latencies) // 2] * 1e6,
        "p99_us": latencies[len(latencies) * 99 // 100] * 1e6,
        "client_us": client_s / count * 1e6,
        # Shares of one core. A server that is not busy is waiting for the generator.
        "server_busy": server_s / elapsed_s,
        "client_busy": client_s / elapsed_s,
    }
