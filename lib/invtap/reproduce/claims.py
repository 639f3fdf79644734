"""What a study claims, in a form that reads the same on every processor and can still fail.

A noisy fit magnifies rounding in the last bit, so its figures differ a little between machines.
A study therefore prints stated bounds, which nbval compares, and shows its figures beside them.
"""

from __future__ import annotations

import os
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

_DOUBT = 3  # standard errors by which a few replicates may miss a bound that all of them meet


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
    """Print that the median or mean of ``values`` is within the bounds; raise if it is not."""
    sample = np.atleast_1d(np.asarray(values, dtype=float))
    found = float(np.median(sample) if of == "median" else sample.mean())
    slack = 0.0
    if _in_a_test() and len(sample) > 1:
        slack = _DOUBT * float(sample.std(ddof=1)) / len(sample) ** 0.5
    bounds = {"at least": at_least, "at most": at_most}
    stated = " and ".join(f"{k} {_text(v, percent)}" for k, v in bounds.items() if np.isfinite(v))
    if not at_least - slack <= found <= at_most + slack:
        raise AssertionError(f"{what} is {_text(found, percent)}, which is not {stated}")
    print(f"{what} is {stated}")


def _text(value: float, percent: bool) -> str:
    return f"{100 * value:.3g}%" if percent else f"{value:.4g}"
