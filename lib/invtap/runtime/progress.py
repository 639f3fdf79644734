"""Progress of long runs, on standard error."""

from __future__ import annotations

import math
import sys
import time
from collections import deque
from collections.abc import Callable

Report = Callable[[int, float], None]
Left = Callable[[int, float], float]  # from a step and its figure, the way to go in any unit

_PATIENCE = 3.0  # seconds between lines; a shorter run prints nothing
_RECENT = 6  # the time left goes by the pace of so many steps


def reporter(progress: bool | Report, template: str, left: Left | None = None) -> Report:
    """A function of a step's number and a figure: ``progress`` itself, or one that prints."""
    if callable(progress):
        return progress
    due, recent = None, deque[tuple[float, float]](maxlen=_RECENT)

    def report(step: int, figure: float) -> None:
        nonlocal due
        now = time.monotonic()
        if due is None or step <= 3:  # the first steps may include compilation
            due = now + _PATIENCE
            recent.clear()
        elif recent[-1][1] <= 0:  # one stretch of work has ended, and this is another
            recent.clear()
        recent.append((now, left(step, figure) if left else math.nan))
        if progress and now >= due:
            print(template.format(step, figure) + _time_left(recent), file=sys.stderr, flush=True)
            due = now + _PATIENCE

    return report


def to_gap(target: float) -> Left:
    """A gap falls by about the same factor in each round."""
    return lambda _, gap: math.log(max(gap, 1e-300) / target) if target else math.nan


def to_count(done: int, planned: float) -> float:
    """For steps whose figure is their planned number."""
    return planned - done


def _time_left(recent: deque[tuple[float, float]]) -> str:
    (start, before), (now, left) = recent[0], recent[-1]
    if not before > left > 0:
        return ""
    seconds = max((now - start) * left / (before - left), 1)
    return (
        f", about {seconds:.0f} s left" if seconds < 100 else f", about {seconds / 60:.0f} min left"
    )
