"""Gauss-Newton steps towards the curve whose equilibrium best explains the readings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from invtap.forward.exact import Equilibrator
from invtap.inverse.groups import CurveGroups
from invtap.inverse.matching.effort import effort_for
from invtap.inverse.matching.linear import Linear
from invtap.inverse.matching.noise import Noise, judge_noise, scatter
from invtap.inverse.matching.readings import Readings
from invtap.inverse.matching.step import Prior, Step, solve_step
from invtap.inverse.matching.unknowns import Errors, Unknowns
from invtap.model.assignment import Assignment
from invtap.model.base import Floats
from invtap.model.costs import Cost
from invtap.model.scenario import Scenario
from invtap.runtime.progress import Report

MAX_STEPS = 60
WIDEST_GAP, ROUGH_GAP, _FINE_GAP = 1e-4, 1e-6, 1e-11
_MAX_ROUNDS, _LOOSEST_GAP = 200, 1e-3
# Gains in the loss, which is half a chi-square: 0.5 is a step of one standard error.
_SETTLED, _DONE = 5.0, 0.02
_FREE_STEPS = 8  # after settling; then the weights are held, so that the search cannot cycle
# Equilibria are solved to this times the fourth power of the counts' relative scatter. Their flows
# err by about the root of the gap, which is then far below the scatter.
_GAP_BY_SCATTER = 2e-3


@dataclass(frozen=True, eq=False)
class Point:
    """Values of the unknowns, and their equilibria."""

    theta: Floats
    errors: Floats
    flows: list[Assignment]  # by case
    modelled: Floats  # by reading
    gap: float


@dataclass(frozen=True, eq=False)
class Match:
    """The best point if the model is right, and how well it is known."""

    prior: Prior
    point: Point
    last: Step
    noise: Noise
    converged: bool
    rivals: tuple[tuple[float, Match], ...] = ()  # other minima, each after its excess in the loss


class Matcher:
    """Solves the cases of some readings again and again, each time from the last routes."""

    def __init__(
        self,
        readings: Readings,
        by: str | None,
        threads: int | None,
        report: Report | None = None,
        errors: Errors | None = None,
    ) -> None:
        self.readings, self.threads, self._report = readings, threads, report
        self.scenarios = [case.scenario for case in readings.cases]
        self.groups, self.errors = (
            CurveGroups.of(self.scenarios, by),
            errors or Errors(self.scenarios),
        )
        self._solvers = [Equilibrator(scenario, threads) for scenario in self.scenarios]
        self.effort = effort_for(self.scenarios)
        self.hopeless = np.inf  # a scatter at which a search ends as soon as it has settled
        self.steps = self.cycles = 0  # steps so far, and cycles of routes at the last one

    def start_from(self, flows: Sequence[Assignment]) -> None:
        """Take over the routes of these equilibria."""
        for solver, earlier in zip(self._solvers, flows, strict=True):
            solver.start_from(earlier)

    def equilibria(self, scenarios: Sequence[Scenario], cost: Cost, gap: float) -> list[Assignment]:
        """Of the cases' own scenarios, or of scaled ones. A large network's ``gap`` is widened."""
        return self.solve(scenarios, cost, min(gap * self.effort.looser, max(gap, _LOOSEST_GAP)))

    def solve(
        self, scenarios: Sequence[Scenario], cost: Cost, gap: float, verify: bool = True
    ) -> list[Assignment]:
        """Likewise, to this very ``gap``."""
        for solver, scenario in zip(self._solvers, scenarios, strict=True):
            solver.change(scenario)
        return [solver.solve(cost, gap, _MAX_ROUNDS, verify=verify) for solver in self._solvers]

    def at(
        self, unknowns: Unknowns, theta: Floats, gap: float, errors: Floats | None = None
    ) -> Point:
        """The point of these unknowns. Without ``errors``, the model has none."""
        errors = np.zeros(len(self.errors)) if errors is None else errors
        scenarios = [unknowns.scenario(k, theta, errors) for k in range(len(self.scenarios))]
        cost = unknowns.groups.cost(unknowns.families.curves(theta[unknowns.curves]))
        flows = self.equilibria(scenarios, cost, gap)
        return Point(theta, errors, flows, self.readings.modelled(flows), gap)

    def missed(self, point: Point) -> Floats:
        """By reading: measured less modelled."""
        return self.readings.value - point.modelled

    def stepped(self, point: Point) -> None:
        """Count a step that has led to ``point``, and report it."""
        self.steps += 1
        missed = self.missed(point)[~self.readings.timed]
        if self._report and len(missed):
            self._report(self.steps, float(np.sqrt(np.mean(missed**2))))

    def descend(
        self, prior: Prior, point: Point, leverage: Floats | None = None, held: Noise | None = None
    ) -> Match:
        """Steps in theta. With the ``leverage`` of an earlier fit, they count as settled."""
        settled = leverage is not None
        since = 0  # steps since settling
        leverage = np.zeros(len(self.readings)) if leverage is None else leverage
        many = max(1.0, len(self.readings) / 1000)  # the loss's own kinks grow with the readings
        for _ in range(MAX_STEPS):
            anew = held or judge_noise(
                self.readings, point.modelled, leverage, settled, self.effort.trusts_small
            )
            if since < _FREE_STEPS:
                noise = anew
            elif np.median(anew.sd / noise.sd) < 0.8:  # the weights were held too early
                noise, since = anew, 0
            step = self._step(prior, point, noise)
            leverage, aim = step.leverage, (_DONE if settled else _SETTLED) * many**2
            point, gain = self._search(prior, point, step, noise, aim, settled)
            self.stepped(point)
            if gain < aim and (since > 0 or scatter(self.readings, noise) > self.hopeless):
                return Match(prior, point, step, noise, all(f.converged for f in point.flows))
            if settled:
                since += 1
            elif gain < aim:
                settled = True
        return Match(prior, point, step, noise, False)

    def _step(self, prior: Prior, point: Point, noise: Noise) -> Step:
        linear = Linear(self.readings, prior.unknowns, point.theta, point.flows)
        self.cycles, jacobian = linear.cycles, linear.to_theta(whole=False)
        left = residual = self.missed(point)
        for _ in range(3):  # reweighting costs far less than another equilibrium
            step = solve_step(prior, point.theta, jacobian, residual, noise.weights(left))
            left = step.residual
        return step

    def _search(
        self, prior: Prior, point: Point, step: Step, noise: Noise, aim: float, fine: bool
    ) -> tuple[Point, float]:
        """The first better point on the way to ``step``, and its gain."""
        gap = _GAP_BY_SCATTER * scatter(self.readings, noise) ** 4
        gap = float(np.clip(gap, _FINE_GAP if fine else ROUGH_GAP, WIDEST_GAP))
        before = noise.loss(self.missed(point)) + prior.loss(point.theta)
        hoped = before - noise.loss(step.residual) - prior.loss(step.theta)
        length = 1.0
        while hoped * length * (2 - length) > aim / 2 and length > 1e-3:
            trial = self.at(prior.unknowns, point.theta + length * (step.theta - point.theta), gap)
            gain = before - noise.loss(self.missed(trial)) - prior.loss(trial.theta)
            if gain > 0:
                return trial, gain
            length /= 3
        return point, 0.0
