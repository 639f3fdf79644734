"""One Gauss-Newton step of flow matching: the best fit of the linearised model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import lsq_linear

from invtap.inverse.families import Families
from invtap.inverse.matching.demand import Response
from invtap.model.base import Floats


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent normal priors on the curve's unknowns, and the longest step in each."""

    families: Families
    centre: Floats
    sd: Floats
    reach: Floats

    def loss(self, theta: Floats) -> float:
        """In units of half a chi-square."""
        return float((((theta - self.centre) / self.sd) ** 2).sum() / 2)


@dataclass(frozen=True, eq=False)
class Step:
    """Where the linearised model is best, and what it knows there."""

    theta: Floats
    residual: Floats  # by count, as predicted
    leverage: Floats  # by count: the share of its own error that the fit follows
    covariance: Floats  # of theta
    pull: Floats | None = None  # see `Correction.shift`
    spread: float = 0.0


def curve_step(
    prior: Prior, theta: Floats, jacobian: Floats, residual: Floats, weights: Floats
) -> Step:
    """With the demand as it is."""
    root = np.sqrt(weights)
    change, covariance, rows = _solve(prior, theta, jacobian * root[:, None], residual * root)
    return Step(theta + change, residual - jacobian @ change, (rows**2).sum(axis=1), covariance)


def joint_step(
    prior: Prior,
    theta: Floats,
    jacobian: Floats,
    residual: Floats,
    weights: Floats,
    response: Response,
    spreads: Floats,
) -> Step:
    """With the shifts of demand too. ``residual`` is what it would be with no shift.

    The shifts are integrated out, which leaves counts with correlated errors. Of the
    ``spreads``, that is taken under which these counts are likeliest.
    """
    root = np.sqrt(weights)
    shared, values, vectors = response.shared(), np.zeros(len(root)), np.eye(len(root))
    if spreads.any():
        values, vectors = eigh(response.local() * np.outer(root, root), driver="evd")
    values, turn = values.clip(0), vectors.T * root
    extra = turn @ np.column_stack([jacobian * prior.sd, shared])
    turned = turn @ (residual + jacobian @ (theta - prior.centre))
    spread = float(min(spreads, key=lambda s: _surprise(1 + s * s * values, extra, turned)))
    whiten = turn / np.sqrt(1 + spread**2 * values)[:, None]
    u, size, _ = np.linalg.svd(whiten @ shared, full_matrices=False)
    whiten -= (u * (1 - 1 / np.hypot(1, size))) @ (u.T @ whiten)

    change, covariance, rows = _solve(prior, theta, whiten @ jacobian, whiten @ residual)
    force = whiten.T @ (whiten @ (residual - jacobian @ change))
    precision = (whiten**2).sum(axis=0) - ((rows.T @ whiten) ** 2).sum(axis=0)
    pull = response.pull(force[:, None])[:, 0]
    shift = response.correction.shift(pull, spread)
    left = residual - jacobian @ change - response.of(shift[:, None])[:, 0]
    leverage = 1 - np.divide(precision, weights, out=np.ones(len(root)), where=weights > 0)
    return Step(theta + change, left, leverage, covariance, pull, spread)


def _surprise(variance: Floats, extra: Floats, residual: Floats) -> float:
    """Twice the negative log-density under the covariance ``diag(variance) + extra @ extra.T``."""
    u, size, _ = np.linalg.svd(extra / np.sqrt(variance)[:, None], full_matrices=False)
    scaled = residual / np.sqrt(variance)
    along = u.T @ scaled
    squares = ((scaled - u @ along) ** 2).sum() + (along**2 / (1 + size**2)).sum()
    return float(squares + np.log(variance).sum() + np.log1p(size**2).sum())


def _solve(
    prior: Prior, theta: Floats, jacobian: Floats, residual: Floats
) -> tuple[Floats, Floats, Floats]:
    """For errors of unit variance: the change of theta, its covariance, and the rows of Q."""
    q, r = np.linalg.qr(np.vstack([jacobian * prior.sd, np.eye(len(theta))]))
    target = q.T @ np.append(residual, (prior.centre - theta) / prior.sd)
    inverse = np.linalg.inv(r) * prior.sd[:, None]
    change = inverse @ target
    low = np.maximum(prior.families.lower - theta, -prior.reach)
    high = np.minimum(prior.families.upper - theta, prior.reach)
    if (change < low).any() or (change > high).any():
        bounds = low / prior.sd, high / prior.sd
        change = (lsq_linear(r, target, bounds, "bvls").x * prior.sd).clip(low, high)
    return change, inverse @ inverse.T, q[: len(residual)]
