"""Flow matching: the curve whose equilibrium best explains the counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from invtap.forward.exact import Equilibrator
from invtap.forward.sensitivity import Sensitivity
from invtap.inverse.groups import CurveGroups
from invtap.inverse.matching.demand import MAX_COUNTS, Correction, Response, next_spreads
from invtap.inverse.matching.noise import Noise, judge_noise
from invtap.inverse.matching.readings import Readings
from invtap.inverse.matching.step import Prior, Step, curve_step, joint_step
from invtap.model.assignment import Assignment
from invtap.model.base import Bools, Floats, InputError
from invtap.model.counts import Observation
from invtap.model.curves import Curve
from invtap.runtime.progress import Report

MAX_STEPS = 60
_WIDEST_GAP, ROUGH_GAP, _FINE_GAP = 1e-4, 1e-6, 1e-11
_MAX_ROUNDS = 200
# Gains in the loss, which is half a chi-square: 0.5 is a step of one standard error.
_SETTLED, _DONE = 5.0, 0.02
_FREE_STEPS = 8  # after settling; then the weights are held, so that the search cannot cycle
# Equilibria are solved to this times the fourth power of the counts' relative scatter. Their flows
# err by about the root of the gap, which is then far below the scatter.
_GAP_BY_SCATTER = 2e-3


@dataclass(frozen=True)
class Plan:
    """What to fit, and from where."""

    family: str | None  # None stands for the better of BPR and conical
    degree: int
    by: str | None
    adjust_demand: bool
    start: Curve
    threads: int | None


@dataclass(frozen=True, eq=False)
class Point:
    """A trial curve and demand, and their equilibria."""

    theta: Floats
    shift: Floats  # of the demand; empty if that is not adjusted
    pull: Floats  # see `Correction.shift`
    flows: list[Assignment]
    modelled: Floats  # by count, whether in the fit or not
    gap: float
    spread: float = 0.0


@dataclass(frozen=True, eq=False)
class Match:
    """The best point, and how well it is known."""

    prior: Prior
    point: Point
    last: Step
    noise: Noise
    converged: bool
    rivals: tuple[tuple[float, Match], ...] = ()  # other minima, each after its excess in the loss


class Matcher:
    """Fits the counts ``kept`` (by default all) of some observations, taken in turn."""

    def __init__(
        self,
        observations: Sequence[Observation],
        plan: Plan,
        kept: Bools | None = None,
        report: Report | None = None,
    ) -> None:
        self.observations, self.plan, self._report = observations, plan, report
        scenarios = [o.scenario for o in observations]
        self.groups = CurveGroups(scenarios, plan.by)
        every = Readings.of(observations)
        self._kept = np.ones(len(every.counted), dtype=bool) if kept is None else kept
        self.readings = every.only(self._kept)
        masks = [self._kept[every.observation == k] for k in range(len(observations))]
        self._matrices = [
            o.matrix if mask.all() else o.matrix[np.flatnonzero(mask)]
            for o, mask in zip(observations, masks, strict=True)
        ]
        if plan.adjust_demand and (size := len(self._kept)) > MAX_COUNTS:
            raise InputError(f"adjusting demand takes {MAX_COUNTS:,} counts at most, not {size:,}")
        self._correction = Correction(scenarios) if plan.adjust_demand else None
        self.n_shifts = self._correction.size if self._correction else 0
        self._solvers = [Equilibrator(scenario, plan.threads) for scenario in scenarios]
        self.steps = self.cycles = 0  # steps so far, and cycles of routes at the last one

    def equilibria(self, curves: Sequence[Curve], gap: float) -> tuple[list[Assignment], Floats]:
        """The flows under these curves, and what they put on each count."""
        flows = [s.solve(self.groups.cost(curves), gap, _MAX_ROUNDS) for s in self._solvers]
        pairs = zip(self.observations, flows, strict=True)
        return flows, np.concatenate([o.matrix @ f.class_flows.ravel() for o, f in pairs])

    def at(self, prior: Prior, theta: Floats, like: Point) -> Point:
        """The point with the curve ``theta``, and the demand and the gap of ``like``."""
        if self._correction:
            moved = self._correction.applied(like.shift)
            for solver, scenario in zip(self._solvers, moved, strict=True):
                solver.change_trips(scenario)
        flows, modelled = self.equilibria(prior.families.curves(theta), like.gap)
        return replace(like, theta=theta, flows=flows, modelled=modelled)

    def missed(self, point: Point) -> Floats:
        """Counted less modelled, for the counts in the fit."""
        return self.readings.counted - point.modelled[self._kept]

    def descend(
        self, prior: Prior, point: Point, leverage: Floats | None = None, held: Noise | None = None
    ) -> Match:
        """Gauss-Newton steps. With the ``leverage`` of an earlier fit, they count as settled."""
        settled = leverage is not None
        since = 0  # steps since settling
        leverage = np.zeros(len(self.readings.counted)) if leverage is None else leverage
        for _ in range(MAX_STEPS):
            anew = held or judge_noise(self.readings, point.modelled[self._kept], leverage, settled)
            if since < _FREE_STEPS:
                noise = anew
            elif np.median(anew.sd / noise.sd) < 0.8:  # the weights were held too early
                noise, since = anew, 0
            # Until the curve has settled, only the total of the demand moves.
            free = settled and since < _FREE_STEPS
            spreads = next_spreads(point.spread) if free else np.array([point.spread])
            step = self._step(prior, point, noise, spreads)
            leverage, growing = step.leverage, step.spread > 1.3 * point.spread
            aim = _DONE if settled else _SETTLED
            point, gain = self._search(prior, point, step, noise, aim, settled)
            self.steps += 1
            if self._report:
                self._report(self.steps, float(np.sqrt(np.mean(self.missed(point) ** 2))))
            if growing:
                continue
            if gain < aim and since > 0:
                return Match(prior, point, step, noise, all(f.converged for f in point.flows))
            if settled:
                since += 1
            elif gain < aim:
                settled = True
        return Match(prior, point, step, noise, False)

    def _step(self, prior: Prior, point: Point, noise: Noise, spreads: Floats) -> Step:
        parts = list(map(Sensitivity, point.flows, self._matrices))
        self.cycles = sum(part.cycles for part in parts)
        jacobian = np.vstack(
            [
                part.to_factor(prior.families.on_links(point.theta, flows.z, curve_of)[1])
                for part, flows, curve_of in zip(
                    parts, point.flows, self.groups.curve_of, strict=True
                )
            ]
        )
        left = residual = self.missed(point)
        if self._correction:
            response = Response(self._correction, parts, [m.shape[0] for m in self._matrices])
            residual = residual + response.of(point.shift[:, None])[:, 0]
            weights = noise.weights(left)
            return joint_step(prior, point.theta, jacobian, residual, weights, response, spreads)
        for _ in range(3):  # reweighting costs far less than another equilibrium
            step = curve_step(prior, point.theta, jacobian, residual, noise.weights(left))
            left = step.residual
        return step

    def _search(
        self, prior: Prior, point: Point, step: Step, noise: Noise, aim: float, fine: bool
    ) -> tuple[Point, float]:
        """The first better point on the way to ``step``, and its gain."""
        pull = shift = point.pull
        if self._correction and step.pull is not None:
            pull, shift = step.pull, self._correction.shift(step.pull, step.spread)
            if step.spread != point.spread:
                anew = self._correction.pull(point.shift, step.spread)
                point = replace(point, pull=anew, spread=step.spread)

        def loss(theta: Floats, shift: Floats, pull: Floats, residual: Floats) -> float:
            return noise.loss(residual) + prior.loss(theta) + float(pull @ shift) / 2

        def loss_at(p: Point) -> float:
            return loss(p.theta, p.shift, p.pull, self.missed(p))

        scatter = float(np.median(noise.sd) / (self.readings.counted.mean() or 1))
        gap = _GAP_BY_SCATTER * scatter**4
        gap = float(np.clip(gap, _FINE_GAP if fine else ROUGH_GAP, _WIDEST_GAP))
        before = loss_at(point)
        hoped = before - loss(step.theta, shift, pull, step.residual)
        length = min(1.0, 1 / (np.abs(shift - point.shift).max(initial=0) or 1))
        while hoped * length * (2 - length) > aim / 2 and length > 1e-3:
            ends = (point.theta, step.theta), (point.shift, shift), (point.pull, pull)
            theta, moved, pulled = (a + length * (b - a) for a, b in ends)
            trial = self.at(prior, theta, replace(point, shift=moved, pull=pulled, gap=gap))
            if (gain := before - loss_at(trial)) > 0:
                return trial, gain
            length /= 3
        return point, 0.0
