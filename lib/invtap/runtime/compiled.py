"""Compilation and threads for the kernels.

numba's cache does not notice a change to a callee in another file, so a kernel only calls
kernels of its own file. Kernels release the GIL and run under a plain thread pool: numba's own
OpenMP layer kills forked children.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
from threadpoolctl import ThreadpoolController

from invtap.model.base import InputError

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
R = TypeVar("R")


def kernel(function: F) -> F:
    """Compile on first use, and cache the machine code if any cache folder is writable."""
    try:
        compiled = numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:
        return cast(F, numba.njit(function, nogil=True, error_model="numpy"))
    if save := getattr(getattr(compiled, "_cache", None), "save_overload", None):

        def save_if_there_is_room(*arguments: Any) -> None:
            with suppress(OSError):  # numba has no public way to go on after a full disk
                save(*arguments)

        compiled._cache.save_overload = save_if_there_is_room
    return cast(F, compiled)


def inlined(function: F) -> F:
    """A kernel's helper, compiled into its callers."""
    return cast(F, numba.njit(function, inline="always", error_model="numpy"))


def thread_count(threads: int | None) -> int:
    """``threads``, or the number of cores that this process may use."""
    if threads is None:
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        return len(cores) if cores else os.cpu_count() or 1
    if threads < 1:
        raise InputError(f"threads is {threads}; it must be 1 or more")
    return threads


def in_threads(function: Callable[[T], R], items: Sequence[T], threads: int) -> list[R]:
    """``function`` of each item, in order. Ctrl-C cancels the items not yet started."""
    if min(threads, len(items)) == 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


_lock, _limits = threading.Lock(), list[Any]()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread, until the last thread that asked for it is done.

    Our matrices are small, its idle threads spin on the cores that the kernels need, and its
    rounding changes with their number.
    """
    with _lock:
        _limits.append(None if _limits else _thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if first := _limits.pop():
                first.restore_original_limits()
