"""The choice of the paper's n, c and gamma by cross-validation, over several observations."""

from __future__ import annotations

from collections.abc import Collection
from concurrent.futures import Executor
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from invtap.inverse.vi.problem import EXACT, VANISHING, Kernel
from invtap.inverse.vi.solver import InverseVI
from invtap.model.records import Trial
from invtap.runtime.parallel import run_all

_FOLDS = 5


def cross_validated(
    solver: InverseVI, best: Kernel, given: Collection[str], executor: Executor | None
) -> tuple[Kernel, list[Trial]]:
    """Try the degree, then gamma, then c. The score is the relative gap of left-out flows."""
    size = len(solver.pool)
    folds = [list(range(k, size, _FOLDS)) for k in range(min(size, _FOLDS))]
    printed = solver.problem.gap_scale is not None
    grids: dict[str, tuple[Any, ...]] = {  # the simplest curve first
        "degree": (3, 4, 5, 6) if printed else (2, 3, 4, 5, 6, 8, 10),
        "gamma": (100, 10, 1, 0.1, 0.01) if printed else (1e-2, 1e-4, 1e-6, 1e-8, VANISHING.gamma),
        "c": (1.5, 1.0, 0.5),
    }
    scores: dict[Kernel, float] = {}
    for name in (name for name in grids if name not in given):
        kernels = [replace(best, **{name: value}) for value in grids[name]]
        new = [kernel for kernel in kernels if kernel not in scores]
        gaps = run_all(_left_out_gaps, [(solver, fold, new) for fold in folds], executor)
        scores |= dict(zip(new, (np.sum(gaps, axis=0) / size).tolist(), strict=True))
        least = min(scores[kernel] for kernel in kernels)
        if name == "gamma":  # a penalty biases the curve, so it has to earn its place
            kernels.reverse()
        best = next(k for k in kernels if scores[k] <= 1.02 * least + EXACT)
    return best, [
        Trial(degree=k.degree, c=k.c, gamma=k.gamma, gap=gap) for k, gap in scores.items()
    ]


def _left_out_gaps(whole: InverseVI, fold: list[int], kernels: list[Kernel]) -> list[float]:
    pool = deepcopy(whole.pool, {id(cuts.sample): cuts.sample for cuts in whole.pool})
    training = whole.subset([k for k in range(len(pool)) if k not in fold], pool)
    totals = []
    for kernel in kernels:
        beta = training.solve(kernel).beta
        found = [pool[k].evaluate(beta) for k in fold]
        totals.append(sum(abs(gap) / (cost or 1) for gap, cost in found))
    return totals
