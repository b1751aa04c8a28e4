"""Tunes the C library's allocator for a node."""

import ctypes
import platform

from tao.model.limits import MIB

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def map_large_buffers() -> None:
    """Gives each large buffer a mapping of its own, so that it grows without being copied.

    Left to itself, glibc stops doing so once it has freed one.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2 * MIB)
        mallopt(_M_TRIM_THRESHOLD, 8 * MIB)
