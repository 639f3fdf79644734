"""One Gauss-Newton step in theta: the best fit of the linearised model, under its prior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import lsq_linear

from invtap.inverse.matching.unknowns import Unknowns
from invtap.model.base import Floats


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent normal priors on theta, and the longest step in each. An sd of 0 holds one."""

    unknowns: Unknowns
    centre: Floats
    sd: Floats
    reach: Floats

    def loss(self, theta: Floats) -> float:
        """In units of half a chi-square."""
        free = self.sd > 0
        return float((((theta - self.centre)[free] / self.sd[free]) ** 2).sum() / 2)

    def freeing(self, which: slice, sd: float) -> Self:
        """With another ``sd`` for some of theta."""
        new, reach = self.sd.copy(), self.reach.copy()
        new[which], reach[which] = sd, 5 * sd
        return replace(self, sd=new, reach=reach)


@dataclass(frozen=True, eq=False)
class Step:
    """Where the linearised model is best, and what it knows there."""

    theta: Floats
    residual: Floats  # by reading, as predicted
    leverage: Floats  # by reading: the share of its own error that the fit follows
    covariance: Floats  # of theta
    loss: float  # of the readings and the prior, as predicted
    evidence: float  # the log likelihood with theta integrated out, up to a constant


def solve_step(
    prior: Prior, theta: Floats, jacobian: Floats, residual: Floats, weights: Floats | float = 1.0
) -> Step:
    """From ``theta``, for readings whose errors are independent and have these ``weights``."""
    free, root = prior.sd > 0, np.sqrt(np.broadcast_to(weights, residual.shape))
    sd, unknowns = prior.sd[free], prior.unknowns
    q, r = np.linalg.qr(np.vstack([jacobian[:, free] * sd * root[:, None], np.eye(len(sd))]))
    target = q.T @ np.append(residual * root, (prior.centre - theta)[free] / sd)
    inverse = np.linalg.inv(r) * sd[:, None]
    best = inverse @ target
    low = np.maximum(unknowns.lower - theta, -prior.reach)[free]
    high = np.minimum(unknowns.upper - theta, prior.reach)[free]
    if (best < low).any() or (best > high).any():
        best = (lsq_linear(r, target, (low / sd, high / sd), "bvls").x * sd).clip(low, high)
    change, covariance = np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
    change[free], covariance[np.ix_(free, free)] = best, inverse @ inverse.T
    left, leverage = residual - jacobian @ change, (q[: len(residual)] ** 2).sum(axis=1)
    loss = float(((left * root) ** 2).sum() / 2) + prior.loss(theta + change)
    evidence = -loss - float(np.log(np.abs(np.diag(r))).sum())
    return Step(theta + change, left, leverage, covariance, loss, evidence)
