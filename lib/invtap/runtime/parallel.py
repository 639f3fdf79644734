"""Independent tasks, in turn or through the caller's executor."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, TypeVar

from invtap.model.base import InputError
from invtap.runtime.compiled import serial_blas

R = TypeVar("R")


def run_all(
    function: Callable[..., R], tasks: Iterable[tuple[Any, ...]], executor: Executor | None
) -> list[R]:
    """``function(*task)`` for each task, in order.

    A task must depend on its arguments alone and leave them as they are. Then the results are the
    same whatever runs them.
    """
    if executor is None:
        return [_run(function, task) for task in tasks]
    if not isinstance(executor, Executor):
        raise InputError(
            "executor must be a concurrent.futures.Executor; for Dask, pass client.get_executor()"
        )
    futures = [executor.submit(_run, function, task) for task in tasks]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            if not future.done():
                future.cancel()


def _run(function: Callable[..., R], task: tuple[Any, ...]) -> R:
    with serial_blas():
        return function(*task)
