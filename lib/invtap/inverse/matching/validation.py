"""How well counts are predicted when they are left out of the fit."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from invtap.inverse.matching.readings import Readings, sum_within
from invtap.inverse.matching.search import Match, Matcher, Plan
from invtap.inverse.matching.starts import best_match
from invtap.model.base import Bools, Floats, InputError, Ints
from invtap.model.counts import Observation
from invtap.runtime.parallel import run_all


def fold_of(observations: Sequence[Observation], folds: int, seed: int) -> Ints:
    """By count, its fold. A detector is left out whole."""
    place = Readings.of(observations).detector
    if folds > place.max() + 1:
        raise InputError(f"{folds} folds need as many counted links, not {place.max() + 1}")
    return np.random.default_rng(seed).permutation(place.max() + 1)[place] % folds


def left_out(
    observations: Sequence[Observation], plan: Plan, fold: Ints, executor: Executor | None
) -> tuple[Floats, bool]:
    """Each count as a fit to the other folds models it, and whether all those fits converged."""
    tasks = [(observations, plan, fold != k) for k in range(fold.max() + 1)]
    modelled, converged = zip(*run_all(_modelled, tasks, executor), strict=True)
    return np.array(modelled)[fold, np.arange(len(fold))], all(converged)


def _modelled(observations: Sequence[Observation], plan: Plan, kept: Bools) -> tuple[Floats, bool]:
    match = best_match(Matcher(observations, plan, kept))
    return match.point.modelled, match.converged


def each_left_out(readings: Readings, residual: Floats, match: Match) -> Floats:
    """By count, its error had its detector been left out, in the linearised model."""
    weights = match.noise.weights(residual)
    followed = readings.over_days(match.last.leverage).clip(0, 0.99)
    usual = readings.over_days(weights * residual) / readings.over_days(weights).clip(1e-300)
    return residual + usual * followed / (1 - followed)


def mean_of_others(observations: Sequence[Observation], fold: Ints) -> Floats:
    """By count, the mean of the other folds' counts of its class, in its observation if any."""
    readings = Readings.of(observations)
    mean = np.zeros(len(fold))
    for labels in ([readings.kind], [readings.kind, readings.observation]):
        total, number = (
            sum_within(values, *labels) - sum_within(values, *labels, fold)
            for values in (readings.counted, np.ones(len(fold)))
        )
        mean = np.where(number > 0, total / number.clip(1), mean)
    return mean


def rmse(residual: Floats) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(residual**2)))
