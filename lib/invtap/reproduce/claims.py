"""What a study claims, in a form that reads the same on every processor and can still fail.

A noisy fit magnifies rounding in the last bit, so its figures differ a little between machines.
A study therefore prints stated bounds, which nbval compares, and shows its figures beside them.
"""

from __future__ import annotations

import os
from typing import Literal

import numpy as np
from IPython.display import display_markdown
from numpy.typing import ArrayLike

MISSED = "**Missed:** "
_DOUBT = 3  # standard errors by which the few replicates of a test may miss a bound


def _in_a_test() -> bool:
    return bool(os.environ.get("INVTAP_FEW_REPLICATES"))


def replicates(every: int, few: int = 4) -> int:
    """``every``, or ``few`` under ``make test``."""
    return min(few, every) if _in_a_test() else every


def claim(
    what: str,
    values: ArrayLike,
    *,
    at_least: float = -np.inf,
    at_most: float = np.inf,
    of: Literal["median", "mean"] = "median",
    percent: bool = True,
) -> None:
    """Print the bounds on the median or mean of ``values``, and check them.

    A miss raises under ``make test``. Otherwise it is shown, so that the study's other results
    are not lost, and the runner fails when the notebook has ended.
    """
    sample = np.atleast_1d(np.asarray(values, dtype=float))
    found = float(np.median(sample) if of == "median" else sample.mean())
    slack = 0.0
    if _in_a_test() and len(sample) > 1:
        slack = _DOUBT * float(sample.std(ddof=1)) / len(sample) ** 0.5
    bounds = {"at least": at_least, "at most": at_most}
    stated = " and ".join(f"{k} {_text(v, percent)}" for k, v in bounds.items() if np.isfinite(v))
    print(f"{what} should be {stated}")
    if at_least - slack <= found <= at_most + slack:
        return
    miss = f"{what} is {_text(found, percent)}, which is not {stated}"
    if _in_a_test():
        raise AssertionError(miss)
    display_markdown(MISSED + miss, raw=True)


def _text(value: float, percent: bool) -> str:
    return f"{100 * value:.3g}%" if percent else f"{value:.4g}"
