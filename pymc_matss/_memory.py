"""Refusing arrays that cannot fit in memory before they are allocated, and reusing what can."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")


def require_memory(shape: Sequence[int], what: str, way_out: str) -> None:
    """Raise a MemoryError if a float64 array of this shape exceeds the machine's memory.

    `what` names the array and starts the message; `way_out` is a sentence that ends it.
    """
    lengths = [int(length) for length in shape]
    needed, limit = 8 * math.prod(lengths), memory_limit()
    if needed > limit:
        raise MemoryError(
            f"{what} would take {needed / 1e9:,.1f} GB "
            f"({' x '.join(f'{length:,}' for length in lengths)} numbers), but this machine has "
            f"{limit / 1e9:,.1f} GB. {way_out}"
        )


def memory_limit() -> int:
    """Bytes of physical memory, or the limit of this process's container or job if lower."""
    return min([_physical_memory(), *_cgroup_limits()])


def _physical_memory() -> int:
    if sys.platform == "win32":
        # MEMORYSTATUSEX is 64 bytes long, starts with its length, and has the total in word 1.
        status = (ctypes.c_uint64 * 8)(64)
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return status[1]
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _cgroup_limits() -> Iterator[int]:
    """The readable limits of this process's control groups and of their ancestors."""
    groups = {Path()}
    with suppress(OSError):
        for line in _CGROUP_MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers in ("", "memory"):
                group = Path(path.lstrip("/"))
                groups |= {group, *group.parents}
    for group in groups:
        for file in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int((_CGROUP_ROOT / file).read_text())


@cache
def reuse_freed_memory() -> None:
    """Spare repeated work on arrays of megabytes from having their pages mapped again each time.

    glibc gives freed memory back to the system once it exceeds twice the largest block freed so
    far, counted up to 32 MB. So one such block is freed here, untouched. Elsewhere it does nothing.
    """
    np.empty(31 * 2**20, np.uint8)
