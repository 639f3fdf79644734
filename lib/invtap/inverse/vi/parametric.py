"""The inverse VI for BPR and conical curves.

The gap is not convex in their parameters, so there is no certificate. Loadings are kept whole,
which makes each a cut under any curve, and a linear program in a trust region gives each step.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from invtap.forward.shortest import Router
from invtap.inverse.families import Families, family_for
from invtap.inverse.vi.problem import InverseProblem, Sample
from invtap.model.base import Floats
from invtap.model.curves import BPR, Curve

EXPLAINED = 1e-10  # a relative gap within the default of the solver that makes exact flows
_MAX_STEPS = 150
_PARTS = 8


@dataclass(frozen=True)
class ParametricSolution:
    """A curve for each label, and by observation the relative gap that they leave."""

    names: tuple[str, ...]
    curves: list[Curve]
    gaps: Floats
    converged: bool


class _Loadings:
    """Of one observation. A row ``v`` stands for the cost ``v[:-1] @ f + v[-1]``."""

    def __init__(self, sample: Sample, threads: int | None) -> None:
        self.sample, scenario, flows = sample, sample.scenario, sample.flows
        self._routers = [Router(scenario, group, threads, _PARTS) for group in scenario.groups]
        self.observed = np.append((scenario.times * flows).sum(0), scenario.fixed @ flows.sum(0))
        self.rounds: list[Floats] = []  # each is part x (link + 1)

    def add(self, factor: Floats) -> None:
        self.rounds.append(np.vstack([self._load(router, factor) for router in self._routers]))

    @staticmethod
    def _load(router: Router, factor: Floats) -> Floats:
        group = router.group
        paying = (group.scale @ group.trips)[None]
        batches = np.vstack(router.each_batch(group.cost(factor), lambda t: router.load(t, paying)))
        flows = np.array(
            [p.sum(axis=0) for p in np.array_split(batches, min(len(batches), _PARTS))]
        )
        return np.column_stack([flows * group.time, flows @ group.fixed])

    def model(self, factor: Floats, gradient: Floats) -> tuple[Floats, Floats, float]:
        """Value and gradient of the gap and of each cut's slack, and the cost, all scaled."""
        point = np.zeros((len(factor) + 1, 1 + gradient.shape[1]))
        point[:-1, 0], point[:-1, 1:], point[-1, 0] = factor, gradient, 1
        point /= self.sample.scale
        cuts, paid = np.array([part @ point for part in self.rounds]), self.observed @ point
        tightest = cuts[cuts[:, :, 0].argmin(axis=0), np.arange(cuts.shape[1])]
        return paid - tightest.sum(axis=0), cuts - tightest, float(paid[0])


class ParametricVI:
    """Fits of BPR and conical curves to one set of observations. They share their loadings."""

    def __init__(self, problem: InverseProblem, threads: int | None) -> None:
        self._loadings = [_Loadings(sample, threads) for sample in problem.samples]
        self._used = problem.groups.used([sample.z for sample in problem.samples])

    @property
    def rounds(self) -> int:
        """Shortest-path rounds so far."""
        return len(self._loadings[0].rounds)

    def best(self, near: Sequence[Curve]) -> ParametricSolution:
        """The best choice of family for each curve, trying one change at a time."""
        size = len(near)
        best = self.solve(("bpr",) * size, near)
        for turn in range(1 + size * (size > 1)):
            if best.gaps.max() < EXPLAINED:
                break
            names = ["conical"] * size
            if turn:
                names = list(best.names)
                names[turn - 1] = "bpr" if names[turn - 1] == "conical" else "conical"
            trial = self.solve(names, best.curves)
            best = min(best, trial, key=lambda found: found.gaps.clip(0).sum())
        return best

    def solve(self, names: Sequence[str], near: Sequence[Curve]) -> ParametricSolution:
        """A local minimum of the sum of the gaps, from curves like ``near``."""
        families = Families(list(map(family_for, names, self._used)))
        # A flat start has no gradient in the logarithm of its rise.
        theta = families.near([curve if curve(1.0) > 1.01 else BPR() for curve in near])
        models, radius, converged = self._models(families, theta, load=True), 1.0, False
        for _ in range(_MAX_STEPS):
            value = _total(models)
            low = np.maximum(families.lower - theta, -radius)
            high = np.minimum(families.upper - theta, radius)
            step, hoped = _step(models, low, high, max(value, 1e-13))
            length = float(np.abs(step).max())
            if value - hoped < 1e-3 * value + 1e-12 and (length < 0.99 * radius or radius < 1e-9):
                converged = True
                break
            if _total(self._models(families, theta + step)) > value - 0.3 * (value - hoped):
                radius = length / 3  # the curves bend too much for so long a step
                continue
            trial = self._models(families, theta + step, load=True)
            if _total(trial) < value:
                theta, radius = theta + step, min(1.0, 4 * length)
            models = self._models(families, theta)
        gaps = np.array([gap[0] / (cost or 1) for gap, _, cost in models])
        return ParametricSolution(tuple(names), families.curves(theta), gaps, converged)

    def _models(
        self, families: Families, theta: Floats, load: bool = False
    ) -> list[tuple[Floats, Floats, float]]:
        models = []
        for loadings in self._loadings:
            factor, gradient = families.on_links(theta, loadings.sample.z, loadings.sample.curve_of)
            if load:
                loadings.add(factor)
            models.append(loadings.model(factor, gradient))
        return models


def _total(models: list[tuple[Floats, Floats, float]]) -> float:
    return sum(max(float(gap[0]), 0.0) for gap, *_ in models)


def _step(
    models: list[tuple[Floats, Floats, float]], low: Floats, high: Floats, unit: float
) -> tuple[Floats, float]:
    """The shortest step that minimises the linearised gaps, and their sum there."""
    radius = max(high.max(), -low.min(), 1e-300)
    on_step, on_own, limits, prices = [], [], [], []
    for gap, cuts, _ in models:
        rounds, parts = cuts.shape[:2]
        rows = np.vstack([gap, -cuts.reshape(rounds * parts, -1)]) / unit
        on_step.append(rows[:, 1:] * radius)
        limits.append(-rows[:, 0])
        # Its own unknowns: epsilon, then what each part's shortest routes gain on the step.
        own = np.zeros((len(rows), 1 + parts))
        own[0], own[1:, 1:] = -1, np.tile(np.eye(parts), (rounds, 1))
        on_own.append(own)
        prices += [1.0] + [0.0] * parts
    both_ways = np.vstack(on_step)
    answer = linprog(
        [1e-5] * (2 * len(low)) + prices,
        sparse.hstack([both_ways, -both_ways, sparse.block_diag(on_own)]),
        np.concatenate(limits),
        bounds=[(0, max(end, 0) / radius) for end in (*high, *-low)]
        + [(0 if price else None, None) for price in prices],
    )
    if not answer.success:
        return high, np.nan  # taken for a step too long
    up, down, rest = np.split(answer.x, [len(low), 2 * len(low)])
    return (up - down) * radius, float(rest @ prices) * unit
