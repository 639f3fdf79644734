"""How well readings are predicted when they are left out of the fit."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np

from invtap.inverse.matching.readings import Readings, sum_within
from invtap.model.base import Bools, Floats, InputError, Ints
from invtap.model.counts import geh
from invtap.model.records import AgencyChecks, VolumeGroup
from invtap.runtime.parallel import run_all

_VOLUME_GROUPS = 4


def fold_of(readings: Readings, folds: int, seed: int) -> Ints:
    """By reading, its fold. A detector is left out whole."""
    place = readings.detector
    if folds > place.max() + 1:
        raise InputError(f"{folds} folds need as many counted links, not {place.max() + 1}")
    return np.random.default_rng(seed).permutation(place.max() + 1)[place] % folds


def by_folds(
    predict: Callable[[Bools], tuple[Floats, bool]], fold: Ints, executor: Executor | None
) -> tuple[Floats, bool]:
    """Each reading as a fit to the other folds models it, and whether all those fits converged."""
    tasks = [(fold != k,) for k in range(fold.max() + 1)]
    modelled, converged = zip(*run_all(predict, tasks, executor), strict=True)
    return np.array(modelled)[fold, np.arange(len(fold))], all(converged)


def mean_of_others(readings: Readings, fold: Ints) -> Floats:
    """By reading, the mean of the other folds' of its kind, in its observation if any."""
    mean = np.zeros(len(fold))
    for labels in ([readings.kind], [readings.kind, readings.observation]):
        total, number = (
            sum_within(values, *labels) - sum_within(values, *labels, fold)
            for values in (readings.value, np.ones(len(fold)))
        )
        mean = np.where(number > 0, total / number.clip(1), mean)
    return mean


def agency_checks(readings: Readings, missed: Floats) -> AgencyChecks:
    """From the misses of the readings when left out; NaN is skipped."""
    counts = ~readings.timed & ~np.isnan(missed)
    counted, off = readings.value[counts], missed[counts]
    checks = AgencyChecks(
        volume_groups=[], geh_under_5=float(np.mean(geh(counted, counted - off) < 5))
    )
    order = np.argsort(counted, kind="stable")
    order = order[counted[order] > 0]  # a miss cannot be given as a share of no vehicles
    for own in np.array_split(order, _VOLUME_GROUPS):
        if not len(own):
            continue
        low, high = counted[own[0]], counted[own[-1]]
        share = rmse(off[own]) / counted[own].mean()
        checks["volume_groups"].append(
            VolumeGroup(low=float(low), high=float(high), counts=len(own), rmse=float(share))
        )
    if (times := readings.timed & ~np.isnan(missed)).any():
        checks["times_within_15"] = float(np.mean(np.abs(np.expm1(-missed[times])) <= 0.15))
    return checks


def rmse(residual: Floats) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(residual**2)))
