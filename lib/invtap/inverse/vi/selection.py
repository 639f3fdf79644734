"""The choice of family, n, c and gamma for the inverse VI, where the user makes none."""

from __future__ import annotations

from concurrent.futures import Executor
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from invtap.inverse.vi.estimator import InverseVI
from invtap.inverse.vi.parametric import EXPLAINED, ParametricSolution, ParametricVI
from invtap.inverse.vi.problem import VANISHING, Kernel, Solution
from invtap.model.estimate import Estimate
from invtap.model.records import Diagnostics, Trial
from invtap.runtime.parallel import run_all

_PRINTED = Kernel(5, 1.5, 0.01)  # the paper's best setting, in the units of its authors' gap
_DEGREES = (6, 8, 10, 12)
_BETTER = 0.7  # noise lets a richer curve gain a little on the gap; real shape lets it gain more
_TIE_BREAKING = 1e-4  # a gamma that the solver can see where many curves leave no gap at all
_FOLDS = 5


def fit_chosen(
    estimator: InverseVI, family: str | None, given: dict[str, Any], executor: Executor | None
) -> Estimate:
    """A fit with the ``given`` parts of the kernel, and the simplest rest that the flows allow."""
    printed = estimator.problem.gap_scale is not None
    kernel = replace(_PRINTED if printed else VANISHING, **given)
    how: Diagnostics = {}
    standard = ParametricVI(estimator.problem, estimator.threads)
    polynomial = family in (None, "polynomial")
    if polynomial and len(given) < 3 and len(estimator.pool) > 1:
        kernel, how["validation"] = _cross_validated(estimator, kernel, given, executor)
    best = estimator.solve(kernel)
    tied = not best.converged and best.gaps.max() < EXPLAINED
    if tied and kernel.gamma == VANISHING.gamma and "gamma" not in given:
        best = estimator.solve(replace(kernel, gamma=_TIE_BREAKING))
    first = last = best
    curves, rival = estimator.problem.curves(best.beta), None
    if not polynomial:
        rival = standard.solve([str(family)] * len(curves), curves)
    elif family is None and not (printed or given) and best.gaps.max() > EXPLAINED:
        rival = standard.best(curves)
    if polynomial and not (printed or how or "degree" in given):
        for degree in _DEGREES:
            if min(found.gaps.max() for found in (best, rival) if found) < EXPLAINED:
                break
            trial = estimator.solve(replace(kernel, degree=degree))
            # A high degree may shoot up among the few busiest links, to gain a little elsewhere.
            tame = _growth(estimator, trial, last) < 1.3 and _growth(estimator, trial, first) < 5
            tame, last = tame or trial.gaps.max() < EXPLAINED, trial
            if trial.converged and tame and trial.gaps.max() < _BETTER * best.gaps.max():
                best = trial
            elif degree > best.kernel.degree + 2:
                break
    # A standard curve must beat the plain quartic clearly, and a higher degree must beat it.
    margin = _BETTER if best.kernel.degree <= VANISHING.degree else 3
    chosen: Solution | ParametricSolution = best
    if rival and (not polynomial or rival.gaps.max() < margin * best.gaps.max()):
        chosen, best, how = rival, first, {}
    verdict = estimator.judge(best)
    how["rounds"] = estimator.pool[0].rounds + standard.rounds
    return estimator.fit(chosen, verdict, how)


def _growth(estimator: InverseVI, one: Solution, other: Solution) -> float:
    """How many times more ``one`` grows than ``other`` over the busiest 5% of links."""
    problem, most = estimator.problem, 0.0
    used = problem.groups.used([sample.z for sample in problem.samples])
    for z, *curves in zip(used, *(problem.curves(s.beta) for s in (one, other)), strict=True):
        ends = np.quantile(z, [0.95, 1]) if len(z) else np.ones(2)
        at_z95, at_end = curves[0](ends) / curves[1](ends)
        most = max(most, at_end / at_z95)
    return most


def _cross_validated(
    estimator: InverseVI, best: Kernel, given: dict[str, Any], executor: Executor | None
) -> tuple[Kernel, list[Trial]]:
    """Try the degree, then gamma, then c. The score is the relative gap of left-out flows."""
    size = len(estimator.pool)
    folds = [list(range(k, size, _FOLDS)) for k in range(min(size, _FOLDS))]
    printed = estimator.problem.gap_scale is not None
    grids: dict[str, tuple[Any, ...]] = {  # the simplest curve first
        "degree": (3, 4, 5, 6) if printed else (2, 3, 4, 5, 6, 8, 10),
        "gamma": (100, 10, 1, 0.1, 0.01) if printed else (1e-2, 1e-4, 1e-6, 1e-8, VANISHING.gamma),
        "c": (1.5, 1.0, 0.5),
    }
    scores: dict[Kernel, float] = {}
    for name in (name for name in grids if name not in given):
        kernels = [replace(best, **{name: value}) for value in grids[name]]
        new = [kernel for kernel in kernels if kernel not in scores]
        gaps = run_all(_left_out_gaps, [(estimator, fold, new) for fold in folds], executor)
        scores |= dict(zip(new, (np.sum(gaps, axis=0) / size).tolist(), strict=True))
        least = min(scores[kernel] for kernel in kernels)
        if name == "gamma":  # a penalty biases the curve, so it has to earn its place
            kernels.reverse()
        best = next(k for k in kernels if scores[k] <= 1.02 * least + EXPLAINED)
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
