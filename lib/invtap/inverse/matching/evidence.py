"""Do the readings show that the model is right, or only fail to fit it?

The errors of detectors are independent. Those of a model move vehicles along whole routes, so the
links that they touch miss alike. Flipping the signs of the misses at random shows how much of that
chance would give.
"""

from __future__ import annotations

import numpy as np

from invtap.inverse.matching.linear import Linear
from invtap.inverse.matching.search import Match, Matcher, scatter
from invtap.inverse.matching.step import solve_step

USUAL = {"free_flow_time": 0.05, "capacity": 0.07, "demand": 0.2, "counts": 0.05, "times": 0.07}
TOTAL_SD = 0.2  # of the logarithm of a factor on a whole trip table, or on all free-flow times
_FLIPS = 200  # the misses must be more alike than in all but one of them
_CLEARLY = 6.0  # in half a chi-square: three and a half standard errors
_EXACT, _DETECTORS = 1e-4, 0.1  # the scatter of a solver's flows, and the most of sound detectors
_FEW, _MANY = 10, 100  # detectors: too few to show anything, and enough to show all


def model_is_right(matcher: Matcher, match: Match, rng: np.random.Generator) -> bool:
    """Whether the misses of the best fit are the detectors' own."""
    readings, noise, point = matcher.readings, match.noise, match.point
    unknowns, detectors = match.prior.unknowns, len(np.unique(readings.detector))
    missed = matcher.missed(point)
    if np.quantile(np.abs(missed) / np.where(readings.timed, 1, readings.mean_count), 0.8) < _EXACT:
        return True
    stated = not np.isnan(readings.given_sd).any() and np.allclose(noise.sd, readings.given_sd, 0.5)
    large = scatter(readings, noise) > _DETECTORS and not stated
    if detectors < _FEW or (large and detectors < _MANY):
        return False

    linear = Linear(readings, unknowns, point.theta, point.flows)
    jacobian, weights = linear.to_theta(), noise.weights(missed)
    bent = match.prior.freeing(unknowns.bends, 1)
    whole = bent.freeing(unknowns.totals, TOTAL_SD).freeing(unknowns.level, TOTAL_SD)
    steps = [solve_step(p, point.theta, jacobian, missed, weights) for p in (bent, whole)]
    if steps[0].loss - steps[1].loss > _CLEARLY:
        return False

    linear = Linear(readings, unknowns, point.theta, point.flows, USUAL["free_flow_time"])
    sd = unknowns.errors.sd(USUAL)[:, None]
    typical = linear.to_errors(sd * rng.standard_normal((len(sd), 32))).std(axis=1)
    size = np.hypot(typical, noise.sd)  # so that no few readings outweigh the others
    scaled = (steps[0].residual / noise.sd).clip(-3, 3) * ~noise.faulty * noise.worth / size
    signs = rng.choice([-1.0, 1.0], (readings.detector.max() + 1, _FLIPS + 1))
    signs[:, 0] = 1
    for kind in (~readings.timed, readings.timed):
        flipped = (scaled * kind)[:, None] * signs[readings.detector]
        alike = ((sd * linear.from_readings(flipped)) ** 2).sum(axis=0)
        if (alike[1:] >= alike[0]).sum() <= 1:
            return False
    return True
