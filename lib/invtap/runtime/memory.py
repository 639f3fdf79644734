"""Refusing, before any work, a problem that will not fit in memory."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import psutil

from invtap.model.base import InputError

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_SMALL = 2e8  # bytes that are not worth asking for


def memory_limit() -> float:
    """In bytes: the machine's with its swap space, or less if this process is confined."""
    limits = [psutil.virtual_memory().total + psutil.swap_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with suppress(AttributeError):  # not on Windows or macOS
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(size: float, what: str) -> None:
    """``size`` is in bytes, and ``what`` needs it."""
    if size > _SMALL and size > (limit := memory_limit()):
        raise InputError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f} GB; merge zones, or use a larger machine"
        )
