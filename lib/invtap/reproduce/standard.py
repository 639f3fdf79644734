"""The standard test: a world that differs from its model, and a few noisy readings of it.

With each e an independent N(0, 1), free-flow times and capacities are the model's times
exp(0.1 e). Trips are the model's times exp(0.3 e) a cell, exp(0.1 e) an origin and a destination,
and exp(0.05 e) in all. Counts on 30% of roads are times 1 + 0.05 e, and times on 50% of roads are
times exp(0.1 e).
"""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from invtap.api.assign import assign
from invtap.api.estimate import estimate
from invtap.model.assignment import Assignment
from invtap.model.base import Floats
from invtap.model.curves import BPR, Curve, curve_error
from invtap.model.demand import Demand, VehicleClass
from invtap.model.observation import Observation
from invtap.model.scenario import Scenario
from invtap.runtime.parallel import run_all


@dataclass(frozen=True, eq=False)
class StandardTest:
    """Worlds around ``model`` under the curve ``truth``. ``size`` multiplies the model's errors.

    ``counted`` and ``timed`` are shares of the roads, or the positions of the links themselves.
    """

    model: Scenario
    truth: Curve
    size: float = 1.0
    counted: float | Sequence[int] = 0.3
    timed: float | Sequence[int] = 0.5
    weights: Sequence[float] | None = None  # of the classes, in the world

    def world(self, seed: int, gap: float = 1e-8) -> tuple[Assignment, Observation]:
        """The true flows, and what the modeller has."""
        rng, model, demand = np.random.default_rng(seed), self.model, self.model.demand
        links, zones = model.network.n_links, len(demand.zones)
        time, capacity = np.exp(self.size * rng.normal(0, 0.1, (2, links)))
        of_origin, of_destination = rng.normal(0, 0.1, (2, zones))
        trips = rng.normal(0, 0.3, len(demand.origin)) + rng.normal(0, 0.05)
        trips += of_origin[demand.origin] + of_destination[demand.destination]
        weights = model.weights if self.weights is None else np.array(self.weights)
        real = model.scaled(time, capacity, np.exp(self.size * trips), weights)
        flows = assign(real, cost=self.truth, gap=gap, progress=False)

        counts = (flows.class_flows * rng.normal(1, 0.05, flows.class_flows.shape)).clip(0)
        counts *= self._read(self.counted, rng)
        times = flows.time * np.exp(rng.normal(0, 0.1, links)) * self._read(self.timed, rng)
        by_class = counts if len(counts) > 1 else counts[0]
        return flows, Observation(model, by_class, times=times if self.timed else None)

    def scores(self, seeds: int, executor: Executor | None = None, **options: Any) -> pd.DataFrame:
        """A row a seed, for `estimate` with these ``options``.

        Curves are compared up to the 95th percentile of z on used links. ``error`` is the largest
        relative error of the fit, and ``regression`` that of a plain regression of time on count.
        ``held`` is the share of 20 points at which the band holds the truth, and ``half_width``
        its largest. ``rmse`` is that of the flows on uncounted roads, over their mean.
        """
        tasks = [(seed, options) for seed in range(seeds)]
        return pd.DataFrame(run_all(self._score, tasks, executor))

    def _read(self, where: float | Sequence[int], rng: np.random.Generator) -> Floats:
        """By link: 1 where there is a detector, and NaN elsewhere."""
        roads = rng.permutation(np.flatnonzero(self.model.responsive))
        chosen = where if isinstance(where, Sequence) else roads[: round(where * len(roads))]
        return np.where(np.isin(np.arange(len(self.model.responsive)), chosen), 1.0, np.nan)

    def _score(self, seed: int, options: dict[str, Any]) -> dict[str, Any]:
        flows, seen = self.world(seed)
        fit = estimate(seen, seed=seed, folds=0, threads=1, progress=False, **options)
        z95 = float(np.quantile(flows.z[self.model.responsive & (flows.z > 0)], 0.95))
        z = np.linspace(0, z95, 21)[1:]
        (low, high), f = fit.band(z), self.truth(z)
        uncounted = self.model.responsive & np.isnan(seen.link_totals)
        true = pd.Series(flows.flow[uncounted])  # whose mean is NaN if all roads are counted
        missed = fit.flows[0].flow[uncounted] - true
        score = {
            "error": curve_error(fit.curve, self.truth, z95),
            "regression": curve_error(_regression(seen), self.truth, z95) if self.timed else np.nan,
            "held": np.mean((low <= f) & (f <= high)),
            "half_width": np.max((high - low) / (2 * f)),
            "rmse": (missed**2).mean() ** 0.5 / true.mean(),
            "determined": fit.determined,
        }
        weights = fit.diagnostics.get("weights", {})
        for name, found in weights.items():
            score |= {name: found["weight"], f"{name}_low": found["low"]}
            score[f"{name}_high"] = found["high"]
        return score | fit.diagnostics["errors"]


def _regression(seen: Observation) -> BPR:
    """Least squares in the logarithm of time, on the links that have both readings."""
    assert seen.times is not None
    z = seen.scenario.z(seen.class_flows)[seen.times.matrix.indices]
    z, observed = z[np.isfinite(z)], np.log(seen.times.ratios[np.isfinite(z)])
    found = least_squares(
        lambda p: np.log(BPR(*p)(z)) - observed, [0.15, 4], bounds=([0, 0.1], [np.inf, 20])
    )
    return BPR(*found.x)


def with_trucks(model: Scenario, seed: int = 0) -> Scenario:
    """With trucks of unknown weight: some 15% of the trips, and far more at some zones."""
    demand = model.demand
    pull = np.random.default_rng(seed).standard_normal(len(demand.zones))
    odds = 0.12 * np.exp(pull[demand.origin] + pull[demand.destination])
    trips = demand.trips.sum(axis=0) * np.array([1 / (1 + odds), odds / (1 + odds)])
    by_class = Demand(demand.zones, demand.origin, demand.destination, trips, ("car", "truck"))
    classes = [VehicleClass("car"), VehicleClass("truck", "estimate")]
    return Scenario(model.network, by_class, classes, through_zones=model.through_zones)
