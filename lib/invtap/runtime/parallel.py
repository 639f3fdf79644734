"""Independent tasks, in turn or through the caller's executor."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, TypeVar

from invtap.model.base import InputError
from invtap.runtime.compiled import serial_blas

R = TypeVar("R")


def run_all(
    function: Callable[..., R],
    tasks: Iterable[tuple[Any, ...]],
    executor: Executor | None,
    done: Callable[[R], None] = lambda _: None,
) -> list[R]:
    """``function(*task)`` for each task, in order. ``done`` hears of each result.

    A task must depend on its arguments alone and leave them as they are. Then the results are the
    same whatever runs them.
    """

    def heard(result: R) -> R:
        done(result)
        return result

    if executor is None:
        return [heard(_run(function, task)) for task in tasks]
    if not isinstance(executor, Executor):
        raise InputError(
            "executor must be a concurrent.futures.Executor; for Dask, pass client.get_executor()"
        )
    futures = [executor.submit(_run, function, task) for task in tasks]
    try:
        return [heard(future.result()) for future in futures]
    finally:
        for future in futures:
            if not future.done():
                future.cancel()


def _run(function: Callable[..., R], task: tuple[Any, ...]) -> R:
    with serial_blas():
        return function(*task)
