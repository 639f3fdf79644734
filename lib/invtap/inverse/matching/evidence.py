"""Do the readings show that the model is right, or only fail to fit it?

The errors of detectors are independent. Those of a model move vehicles along whole routes, and
mostly where routes have rivals. Dealing the misses out at random, with random signs, shows how much
of that pattern chance would give. They go to detectors of about the same flow, so the test holds
however noise grows with flow.
"""

from __future__ import annotations

import numpy as np

from invtap.inverse.matching.linear import Linear
from invtap.inverse.matching.noise import scatter
from invtap.inverse.matching.search import Match, Matcher
from invtap.inverse.matching.step import solve_step
from invtap.model.base import Floats

USUAL = {"free_flow_time": 0.07, "capacity": 0.07, "demand": 0.2, "counts": 0.05, "times": 0.07}
TOTAL_SD = 0.2  # of the logarithm of a factor on a whole trip table, or on all free-flow times
_SHUFFLES, _LEVEL = 400, 0.05  # the pattern shows if so few of the shuffles have as much of it
_MOST = 1000  # detectors of each kind that are looked at
_CLEARLY = 6.0  # in half a chi-square: three and a half standard errors
_EXACT, _DETECTORS = 1e-4, 0.1  # the scatter of a solver's flows, and the most of sound detectors
_FEW = 10  # detectors, which are too few to show anything


def model_is_right(matcher: Matcher, match: Match, rng: np.random.Generator) -> bool:
    """Whether the misses of the best fit are the detectors' own."""
    readings, noise, point = matcher.readings, match.noise, match.point
    unknowns, detectors = match.prior.unknowns, len(np.unique(readings.detector))
    missed = matcher.missed(point)
    if np.quantile(np.abs(missed) / np.where(readings.timed, 1, readings.mean_count), 0.8) < _EXACT:
        return True
    stated = not np.isnan(readings.given_sd).any() and np.allclose(noise.sd, readings.given_sd, 0.5)
    if detectors < _FEW or (scatter(readings, noise) > _DETECTORS and not stated):
        return False

    linear = Linear(readings, unknowns, point.theta, point.flows)
    jacobian, weights = linear.to_theta(), noise.weights(missed)
    bent = match.prior.freeing(unknowns.bends, 1)
    whole = bent.freeing(unknowns.totals, TOTAL_SD).freeing(unknowns.level, TOTAL_SD)
    steps = [solve_step(p, point.theta, jacobian, missed, weights) for p in (bent, whole)]
    if steps[0].loss - steps[1].loss > _CLEARLY:
        return False

    linear = Linear(readings, unknowns, point.theta, point.flows, USUAL["free_flow_time"])
    days = readings.over_days(np.ones(len(readings)))
    scaled = readings.over_days((steps[0].residual / noise.sd).clip(-3, 3)) / days
    first = np.unique([readings.detector, readings.kind], axis=1, return_index=True)[1]
    for kind in (readings.on_roads & ~readings.timed, readings.timed):
        rows = rng.permutation(first[kind[first]])[:_MOST]
        rows = rows[np.argsort(point.modelled[rows], kind="stable")]
        if len(rows) >= _FEW:
            response = linear.matrix(rows, unknowns.errors.sd(USUAL), matcher.threads)
            if _shows_pattern(response, noise.sd[rows], scaled[rows], rng):
                return False
    return True


def _shows_pattern(response: Floats, sd: Floats, scaled: Floats, rng: np.random.Generator) -> bool:
    """By the best test against errors of the model that are about as large as the noise.

    ``response`` is error x reading, with the readings in order of their modelled values.
    """
    covariance = response.T @ response / np.outer(sd, sd)
    covariance /= np.median(np.diag(covariance)) or np.trace(covariance) or 1
    alike = np.array_split(np.tile(scaled[:, None], _SHUFFLES), len(sd) // _FEW)
    shuffled = np.vstack([rng.permuted(block, axis=0) for block in alike])
    misses = np.column_stack([scaled, shuffled * rng.choice([-1, 1], shuffled.shape)])
    left = (misses * np.linalg.solve(np.eye(len(sd)) + covariance, misses)).sum(axis=0)
    return bool(np.mean(left[1:] <= left[0] * (1 + 1e-9)) < _LEVEL)
