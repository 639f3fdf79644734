"""How well counts are predicted when they are left out of the fit."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from invtap.inverse.matching import Matcher, Plan
from invtap.model.base import Bools, Floats, InputError, Ints
from invtap.model.counts import Observation
from invtap.parallel import run_all


def detectors(observations: Sequence[Observation]) -> Ints:
    """By count, a number for its place. All days and classes of a link share one.

    The numbers follow the ids of the nodes, so the order of rows in a file does not matter.
    """
    places = []
    for observation in observations:
        ends, links = observation.scenario.network.ends(), observation.links
        places += [ends[a] for a in links.indices[links.indptr[:-1]]]
    number = {place: i for i, place in enumerate(sorted(set(places)))}
    return np.array([number[place] for place in places])


def fold_of(observations: Sequence[Observation], folds: int, seed: int) -> Ints:
    """By count, its fold. A detector is left out whole."""
    place = detectors(observations)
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
    match = Matcher(observations, plan, kept).run()
    return match.point.modelled, match.converged


def mean_of_others(observations: Sequence[Observation], fold: Ints) -> Floats:
    """By count, the mean of the other folds' counts of its observation and class; else 0."""
    counted = np.concatenate([o.values for o in observations])
    labels = np.concatenate([o.kinds + 1j * k for k, o in enumerate(observations)])
    kind = np.unique(labels, return_inverse=True)[1]
    cell = np.unique(kind * len(fold) + fold, return_inverse=True)[1]
    total, number = (
        np.bincount(kind, w)[kind] - np.bincount(cell, w)[cell]
        for w in (counted, np.ones(len(fold)))
    )
    return total / number.clip(1)


def rmse(residual: Floats) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(residual**2)))
