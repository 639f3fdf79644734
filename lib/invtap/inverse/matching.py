"""Flow matching: the curve whose equilibrium best explains the counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from invtap.forward.assignment import Assignment
from invtap.forward.exact import Equilibrator
from invtap.forward.sensitivity import Sensitivity
from invtap.inverse.correction import MAX_COUNTS, Correction, Response, next_spreads
from invtap.inverse.families import Families, family_for
from invtap.inverse.groups import CurveGroups
from invtap.inverse.noise import Noise, judge_noise
from invtap.inverse.step import Prior, Step, curve_step, joint_step
from invtap.model.base import Bools, Floats, InputError
from invtap.model.counts import Observation
from invtap.model.curves import BPR, Curve
from invtap.progress import Report

MAX_STEPS = 60
_WIDEST_GAP, ROUGH_GAP, _FINE_GAP = 1e-4, 1e-6, 1e-11
_MAX_ROUNDS = 200
# Gains in the loss, which is half a chi-square: 0.5 is a step of one standard error.
_SETTLED, _DONE = 5.0, 0.02
_FREE_STEPS = 8  # after settling; then the weights are held, so that the search cannot cycle
# Equilibria are solved to this times the fourth power of the counts' relative scatter. Their flows
# err by about the root of the gap, which is then far below the scatter.
_GAP_BY_SCATTER = 2e-3
_ROUGHNESS = 0.5  # prior sd of each rise of a polynomial, as a share of the standard f there
# With fewer cycles than this for each unknown, the loss has kinks and often several minima.
_FEW_CYCLES = 10
_RESTARTS = (0.05, -0.05, 0.15, -0.15, 0.45, -0.45)  # in the unknowns, along the least certain line


@dataclass(frozen=True)
class Plan:
    """What to fit, and from where."""

    family: str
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
        every = np.concatenate([o.values for o in observations])
        self._kept = np.ones(len(every), dtype=bool) if kept is None else kept
        self.counted = every[self._kept]
        given = [np.full(len(o.values), np.nan) if o.sd is None else o.sd for o in observations]
        self._given = np.concatenate(given)[self._kept]
        masks = np.split(self._kept, np.cumsum([len(o.values) for o in observations])[:-1])
        self._matrices = [
            o.matrix if mask.all() else o.matrix[np.flatnonzero(mask)]
            for o, mask in zip(observations, masks, strict=True)
        ]
        if plan.adjust_demand and len(every) > MAX_COUNTS:
            raise InputError(f"adjusting demand takes {MAX_COUNTS:,} counts, not {len(every):,}")
        self._correction = Correction(scenarios) if plan.adjust_demand else None
        self._solvers = [Equilibrator(scenario, plan.threads) for scenario in scenarios]
        self.solves = self.steps = self._cycles = 0

    def equilibria(self, curves: Sequence[Curve], gap: float) -> tuple[list[Assignment], Floats]:
        """The flows under these curves, and what they put on each count."""
        self.solves += 1
        flows = [s.solve(self.groups.cost(curves), gap, _MAX_ROUNDS) for s in self._solvers]
        pairs = zip(self.observations, flows, strict=True)
        return flows, np.concatenate([o.matrix @ f.class_flows.ravel() for o, f in pairs])

    def run(self, first: tuple[list[Assignment], Floats] | None = None) -> Match:
        """``first`` may hold the `equilibria` of the plan's start."""
        plan = self.plan
        first = first or self.equilibria([plan.start] * len(self.groups.labels), ROUGH_GAP)
        if plan.family != "polynomial":
            return self._standard(plan.family, *first)
        # A polynomial starts from the better standard curve, and stays near it where data are few.
        matches = [self._standard(name, *first) for name in ("bpr", "conical")]
        sd = np.sqrt(matches[0].noise.sd * matches[1].noise.sd)
        match = min(matches, key=lambda m: np.log1p((self._missed(m.point) / sd) ** 2 / 4).sum())
        point, curves = match.point, match.prior.families.curves(match.point.theta)
        families = self._families("polynomial", point.flows)
        middles = (np.arange(plan.degree) + 0.5) / plan.degree
        ends = self.groups.largest([f.z for f in point.flows])
        level = np.concatenate([f(middles * z) for f, z in zip(curves, ends, strict=True)])
        prior = Prior(families, families.near(curves), _ROUGHNESS * level, np.inf * level)
        start = self._at(prior, prior.centre, point.shift, point.pull, point.gap)
        return self._descend(prior, replace(start, spread=point.spread), match.last.leverage)

    def _standard(self, name: str, flows: list[Assignment], modelled: Floats) -> Match:
        """The BPR or conical fit. Its prior is so wide that it only settles what counts do not."""
        start, size = self.plan.start, len(self.groups.labels)
        families = self._families(name, flows)
        sd = np.tile([3.0, 1.0] if name == "bpr" else [2.0], size)
        prior = Prior(families, families.near([BPR()] * size), sd, sd / 2)
        zero = np.zeros(self._correction.size if self._correction else 0)
        point = Point(families.near([start] * size), zero, zero, flows, modelled, ROUGH_GAP)
        if not all(np.allclose(f([0.5, 1]), start([0.5, 1])) for f in families.curves(point.theta)):
            point = self._at(prior, point.theta, zero, zero, ROUGH_GAP)
        match = self._descend(prior, point)
        kinked = 0 < self._cycles < _FEW_CYCLES * len(sd) and not self._correction
        return self._restarted(match) if kinked else match

    def _missed(self, point: Point) -> Floats:
        return self.counted - point.modelled[self._kept]

    def _restarted(self, match: Match) -> Match:
        """The best of the minima found from further starts, with the others as its rivals."""
        prior, point, found = match.prior, match.point, [match]
        line = np.linalg.eigh(match.last.covariance)[1][:, -1]
        for length in _RESTARTS:
            theta = (point.theta + length * line).clip(prior.families.lower, prior.families.upper)
            start = self._at(prior, theta, point.shift, point.pull, point.gap)
            found.append(self._descend(prior, start, match.last.leverage, match.noise))

        def loss(of: Match, noise: Noise) -> float:
            return noise.loss(self._missed(of.point)) + prior.loss(of.point.theta)

        best = min(found, key=lambda other: loss(other, match.noise))
        best = self._descend(prior, best.point, best.last.leverage)
        least = loss(best, best.noise)
        return replace(best, rivals=tuple((loss(m, best.noise) - least, m) for m in found))

    def _families(self, name: str, flows: Sequence[Assignment]) -> Families:
        used = self.groups.used([f.z for f in flows])
        return Families([family_for(name, z, self.plan.degree) for z in used])

    def _at(self, prior: Prior, theta: Floats, shift: Floats, pull: Floats, gap: float) -> Point:
        if self._correction:
            for solver, moved in zip(self._solvers, self._correction.applied(shift), strict=True):
                solver.change_trips(moved)
        return Point(theta, shift, pull, *self.equilibria(prior.families.curves(theta), gap), gap)

    def _descend(
        self, prior: Prior, point: Point, leverage: Floats | None = None, held: Noise | None = None
    ) -> Match:
        """Gauss-Newton steps. With the ``leverage`` of an earlier fit, they count as settled."""
        since = -1 if leverage is None else 0  # steps since settling
        leverage = np.zeros(len(self.counted)) if leverage is None else leverage
        for _ in range(MAX_STEPS):
            modelled = point.modelled[self._kept]
            if since < _FREE_STEPS:
                settled = since >= 0
                noise = held or judge_noise(self.counted, modelled, self._given, leverage, settled)
            # Until the curve has settled, only the total of the demand moves.
            free = 0 <= since < _FREE_STEPS
            spreads = next_spreads(point.spread) if free else np.array([point.spread])
            step = self._step(prior, point, noise, spreads)
            leverage, growing = step.leverage, step.spread > 1.3 * point.spread
            aim = _DONE if since >= 0 else _SETTLED
            point, gain = self._search(prior, point, step, noise, aim, since >= 0)
            self.steps += 1
            if self._report:
                self._report(self.steps, float(np.sqrt(np.mean(self._missed(point) ** 2))))
            if growing:
                continue
            if gain < aim and since > 0:
                return Match(prior, point, step, noise, all(f.converged for f in point.flows))
            since += since >= 0 or gain < aim
        return Match(prior, point, step, noise, False)

    def _step(self, prior: Prior, point: Point, noise: Noise, spreads: Floats) -> Step:
        parts = list(map(Sensitivity, point.flows, self._matrices))
        self._cycles = sum(part.cycles for part in parts)
        jacobian = np.vstack(
            [
                part.to_factor(prior.families.on_links(point.theta, flows.z, curve_of)[1])
                for part, flows, curve_of in zip(
                    parts, point.flows, self.groups.curve_of, strict=True
                )
            ]
        )
        left = residual = self._missed(point)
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
            return loss(p.theta, p.shift, p.pull, self._missed(p))

        scatter = float(np.median(noise.sd) / (self.counted.mean() or 1))
        gap = _GAP_BY_SCATTER * scatter**4
        gap = float(np.clip(gap, _FINE_GAP if fine else ROUGH_GAP, _WIDEST_GAP))
        before = loss_at(point)
        hoped = before - loss(step.theta, shift, pull, step.residual)
        length = min(1.0, 1 / (np.abs(shift - point.shift).max(initial=0) or 1))
        while hoped * length * (2 - length) > aim / 2 and length > 1e-3:
            ends = (point.theta, step.theta), (point.shift, shift), (point.pull, pull)
            theta, moved, pulled = (a + length * (b - a) for a, b in ends)
            trial = replace(self._at(prior, theta, moved, pulled, gap), spread=point.spread)
            if (gain := before - loss_at(trial)) > 0:
                return trial, gain
            length /= 3
        return point, 0.0
