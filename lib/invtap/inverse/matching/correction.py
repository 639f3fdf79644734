"""The likeliest errors of single links and trips, under the estimated curve.

Each step fits the linearised model, by LSQR, with no matrix formed. Readings and errors have heavy
tails, so a link that is grossly miscoded is corrected, and a faulty detector is not followed.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve
from scipy.sparse.linalg import LinearOperator, lsqr

from invtap.inverse.matching.linear import Linear
from invtap.inverse.matching.readings import Readings
from invtap.inverse.matching.search import Matcher, Point
from invtap.inverse.matching.summaries import Covariance, noise_sd
from invtap.inverse.matching.unknowns import Unknowns
from invtap.model.base import Floats, Ints

_DONE = 0.003  # a step that gains less than this share of the loss is the last
_OF_READINGS, _OF_ERRORS = 6.0, 10.0  # degrees of freedom of their tails
_GAP = 1e-5


@dataclass(frozen=True, eq=False)
class Corrector:
    """``sizes`` are those of the errors to correct, and ``other`` the variance of all else."""

    unknowns: Unknowns
    sizes: Mapping[str, float]
    noise: tuple[float, float]  # of counts and of times
    other: Floats  # by reading
    damping: float

    def __call__(self, matcher: Matcher, point: Point) -> Point:
        """From a point with no errors."""
        prior = self.unknowns.errors.sd(self.sizes)
        free = prior > 0
        for _ in range(matcher.effort.corrections):
            sd = np.sqrt(self._variance(matcher.readings, point))

            def loss(at: Point, sd: Floats = sd) -> float:
                of_errors = _student(at.errors[free] / prior[free], _OF_ERRORS)
                return _student(matcher.missed(at) / sd, _OF_READINGS) + of_errors

            before, aim = loss(point), self._aim(matcher, point, sd, prior)
            for length in (1, 0.4, 0.15):
                errors = point.errors + length * (aim - point.errors)
                trial = matcher.at(self.unknowns, point.theta, _GAP, errors)
                if loss(trial) < before:
                    point = trial
                    break
            matcher.stepped(point)
            if loss(point) > (1 - _DONE) * before:
                break
        return point

    def left_out(self, matcher: Matcher, point: Point, rows: Ints) -> Floats:
        """By reading of ``rows``: its miss had its detector been left out, in the linear model."""
        readings, linear = matcher.readings, self._linear(matcher.readings, point)
        covariance = Covariance(linear, rows, self.sizes, matcher.threads)
        factor, _ = covariance.whitener(self._variance(readings, point))
        precision = cho_solve((factor, True), np.eye(len(rows)), check_finite=False)
        uncorrected = (
            readings.value - point.modelled + linear.to_errors(point.errors[:, None])[:, 0]
        )
        force, missed = precision @ uncorrected[rows], np.empty(len(rows))
        for detector in np.unique(readings.detector[rows]):
            own = readings.detector[rows] == detector
            missed[own] = np.linalg.solve(precision[np.ix_(own, own)], force[own])
        return missed

    def _linear(self, readings: Readings, point: Point) -> Linear:
        return Linear(readings, self.unknowns, point.theta, point.flows, self.damping)

    def _variance(self, readings: Readings, point: Point) -> Floats:
        values = (readings.value + point.modelled) / 2
        days = readings.over_days(np.ones(len(readings)))  # the model's part is the same each day
        return noise_sd(readings, values, *self.noise) ** 2 + self.other * days

    def _aim(self, matcher: Matcher, point: Point, sd: Floats, prior: Floats) -> Floats:
        """The best errors in the linearised model, with the tails' weights as they are now."""
        linear, missed = self._linear(matcher.readings, point), matcher.missed(point)
        sd = _widened(sd, missed, _OF_READINGS)
        prior = _widened(prior, point.errors, _OF_ERRORS)
        operator = LinearOperator(
            (len(sd), len(prior)),
            matvec=lambda x: linear.to_errors((prior * x)[:, None])[:, 0] / sd,
            rmatvec=lambda y: linear.from_readings((y / sd)[:, None])[:, 0] * prior,
            dtype=float,
        )
        target = (missed + linear.to_errors(point.errors[:, None])[:, 0]) / sd
        return prior * lsqr(operator, target, damp=1, atol=1e-3, btol=1e-3, iter_lim=80)[0]


def _student(scaled: Floats, freedom: float) -> float:
    return float((freedom + 1) / 2 * np.log1p(scaled**2 / freedom).sum())


def _widened(sd: Floats, value: Floats, freedom: float) -> Floats:
    """The sd under which least squares has the gradient of `_student` at ``value``."""
    return np.sqrt((freedom * sd**2 + value**2) / (freedom + 1))
