"""How many workers a host runs, and each one's share of its ports, memory and files."""

import os
from contextlib import suppress
from math import ceil
from pathlib import Path

from pydantic import ByteSize

from tao.model.errors import SetupError
from tao.model.limits import MIB
from tao.net.addresses import format_address, parse_address
from tao.settings import MAX_WORKERS, Settings

# A worker's process takes about this much by itself, so `auto` starts none with a smaller cache.
_LEAST_AUTO_CACHE = 64 * MIB
_LAST_PORT = 65_535


def count_workers(settings: Settings, cores: int) -> int:
    if isinstance(settings.workers, int):
        return settings.workers
    return max(1, min(cores, settings.cache_size // _LEAST_AUTO_CACHE, MAX_WORKERS))


def usable_cores(root: Path = Path("/")) -> int:
    """A container sees all of the host's cores, but its control group may give it the time of only a few."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    groups = root / "sys/fs/cgroup"
    # Each limit is a quota and a period. The second version of control groups has both in one file.
    limits = [[groups / "cpu/cpu.cfs_quota_us", groups / "cpu/cpu.cfs_period_us"], [groups / "cpu.max"]]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            if line.startswith("0::/"):
                own = Path(line.removeprefix("0::/"))
                limits += [[groups / each / "cpu.max"] for each in (own, *own.parents)]
    for files in limits:
        with suppress(OSError, ValueError):  # A quota of "max" is none.
            quota, period = map(int, " ".join(file.read_text() for file in files).split())
            if quota > 0:
                cores = min(cores, ceil(quota / period))
    return cores


def divide(settings: Settings, count: int) -> list[Settings]:
    """The settings of each worker."""
    if settings.cache_size < count:
        raise SetupError(f"a cache_size of {settings.cache_size:d} bytes cannot be shared by {count} workers")
    listen = _consecutive("listen", settings.listen, count)
    advertise = settings.advertise and _consecutive("advertise", settings.advertise, count)
    if advertise and not parse_address(settings.listen)[1] and count > 1:
        raise SetupError(
            "workers that advertise consecutive ports must listen on such too, and not on port 0"
        )
    if settings.http in listen and parse_address(settings.listen)[1]:
        raise SetupError(f"--http {settings.http} is among the workers' addresses, which run to {listen[-1]}")
    shared = {
        "workers": None,
        "cache_size": ByteSize(settings.cache_size // count),
        "max_buffered": ByteSize(max(1, settings.max_buffered // count)),
    }
    own = (
        {
            "listen": listen[number],
            "advertise": advertise[number] if advertise else None,
            "cache_file": cache_file_of(settings, number),
        }
        for number in range(count)
    )
    return [settings.model_copy(update=shared | each) for each in own]


def cache_file_of(settings: Settings, number: int) -> str | None:
    """Nodes that stop together would spoil a file that they shared."""
    return settings.cache_file and f"{settings.cache_file}.{number}"


def _consecutive(name: str, address: str, count: int) -> list[str]:
    """With port 0, each takes any free one."""
    host, first = parse_address(address)
    if first + count - 1 > _LAST_PORT:
        raise SetupError(f"--{name} {address} leaves no room for {count} consecutive ports")
    return [format_address(host, first and first + number) for number in range(count)]
