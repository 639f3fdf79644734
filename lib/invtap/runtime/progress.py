"""Progress of long runs, on standard error."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable

Report = Callable[[int, float], None]

_PATIENCE = 3.0  # seconds between lines; a shorter run prints nothing


def reporter(progress: bool | Report, template: str) -> Report:
    """A function of a step's number and a figure: ``progress`` itself, or one that prints."""
    if callable(progress):
        return progress
    due = None

    def report(step: int, figure: float) -> None:
        nonlocal due
        now = time.monotonic()
        if due is None or step <= 2:  # the first steps may include compilation
            due = now + _PATIENCE
        elif progress and now >= due:
            print(template.format(step, figure), file=sys.stderr, flush=True)
            due = now + _PATIENCE

    return report
