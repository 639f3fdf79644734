"""Counts made up from a known curve, to see what an estimator gets back."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Unpack

import numpy as np

from invtap.api.assign import assign
from invtap.api.estimate import EstimateOptions, estimate
from invtap.api.fit import Fit
from invtap.model.assignment import Assignment
from invtap.model.base import InputError, check_setting
from invtap.model.city import generate_city
from invtap.model.curves import BPR, curve_error
from invtap.model.demand import PAPER_CLASSES
from invtap.model.observation import Observation
from invtap.runtime.parallel import run_all

DEMO_CURVE = BPR(0.45, 3)


def simulate(
    flows: Assignment,
    seed: int,
    noise: float = 0.05,
    coverage: float = 1.0,
    faults: float = 0.0,
    demand_noise: float = 0.0,
    demand_factor: float = 1.0,
) -> Observation:
    """One draw of what `replicate` describes."""
    rng, scenario, size = np.random.default_rng(seed), flows.scenario, len(flows.flow)
    counts = (flows.flow * (1 + noise * rng.standard_normal(size))).clip(0)
    counted, uncounted = np.split(rng.permutation(size), [max(1, round(coverage * size))])
    counts[uncounted] = np.nan
    faulty = counted[: round(faults * len(counted))]
    counts[faulty] *= rng.choice([0, 2], len(faulty))
    if demand_noise or demand_factor != 1:
        wrong = demand_factor * (1 + demand_noise * rng.uniform(-1, 1, scenario.trips.shape[1]))
        scenario = scenario.with_demand(scenario.demand.scaled(wrong))
    return Observation(scenario, counts)


def replicate(
    flows: Assignment,
    seeds: Iterable[int],
    *,
    noise: float = 0.05,
    coverage: float = 1.0,
    faults: float = 0.0,
    demand_noise: float = 0.0,
    demand_factor: float = 1.0,
    executor: Executor | None = None,
    **options: Unpack[EstimateOptions],
) -> list[Fit]:
    """For each seed, `estimate` with these ``options`` from simulated counts of ``flows``.

    The counts are vehicle totals times ``1 + noise * N(0, 1)``, on a share ``coverage`` of the
    links. A share ``faults`` of them is zero or doubled. The estimator is given the true demand
    times ``demand_factor``, each cell off by up to a share ``demand_noise``. The fits come without
    their data, as from `load_fit`, and are the same with any ``executor``.
    """
    check_setting("noise", noise)
    check_setting("demand_factor", demand_factor, positive=True)
    for name, share in {
        "coverage": coverage,
        "faults": faults,
        "demand_noise": demand_noise,
    }.items():
        if not 0 <= share <= 1:
            raise InputError(f"{name} is {share:g}; it must be from 0 to 1")
    options.setdefault("progress", False)
    errors = noise, coverage, faults, demand_noise, demand_factor
    flows = replace(flows, routes=())  # workers need not be sent them
    return run_all(_one, [(flows, seed, errors, options) for seed in seeds], executor)


def _one(flows: Assignment, seed: int, errors: tuple[float, ...], options: EstimateOptions) -> Fit:
    fit = estimate(simulate(flows, seed, *errors), **options)
    return replace(fit, observations=(), _flows=())


def demo() -> Fit:
    """Recover a known curve on the built-in city, from noisy counts on 40% of its links."""
    flows = assign(*generate_city(), classes=PAPER_CLASSES, cost=DEMO_CURVE, progress=False)
    fit = estimate(simulate(flows, 0, coverage=0.4), progress=False)
    part = fit.parts[""]
    note = (
        f"The counts were made from f(z) = {DEMO_CURVE}, with 5% noise. The estimate is within "
        f"{curve_error(part.curve, DEMO_CURVE, part.z95):.1%} of it up to z = {part.z95:.3g}."
    )
    return replace(fit, notes=(*fit.notes, note))
