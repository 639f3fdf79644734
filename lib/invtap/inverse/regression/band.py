"""The band of the regression. Readings of one link, or of one day, are not independent.

So the variance is the two-way cluster sandwich of Cameron, Gelbach and Miller, and never less than
that of independent readings. Unless the family is fixed, the curve may also bend out of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from invtap.inverse.families import N_BENDS, bends
from invtap.inverse.regression.robust import Linearised, Regression
from invtap.model.base import Floats, Ints
from invtap.model.estimate import FittedCurve

_CURVATURE = 5 / 7  # of the Student loss, as a share of what its weights suggest


@dataclass(frozen=True)
class Uncertainty:
    """Of theta and then the bends: where the data put them, against the fit, and how surely."""

    shift: Floats
    covariance: Floats
    quantile: float


def uncertainty(
    fit: Regression, here: Linearised, parts: Sequence[FittedCurve], may_bend: bool
) -> Uncertainty:
    """At the optimum ``here``."""
    bent = np.zeros((len(here.z), len(parts), N_BENDS))
    for g, part in enumerate(parts if may_bend else ()):
        own = fit.curve_of == g
        bent[own, g] = bends(part.curve, part.z_range[1], part.z95, here.z[own])
    sd = np.append(fit.sd, np.full(len(parts) * N_BENDS, 1.0 if may_bend else 0.0))
    columns = np.hstack([here.to_theta, here.shares @ bent.reshape(len(here.z), -1)]) * sd
    weight, pull = fit.weights(here)
    taken, left = fit.eliminated(here, columns)
    rows = np.vstack([left * np.sqrt(weight)[:, None], taken * np.sqrt(pull)[:, None]])
    _, size, axes = np.linalg.svd(np.linalg.qr(rows, "r"))
    information = np.zeros(len(sd))
    information[: len(size)] = _CURVATURE * size**2
    root = axes.T / np.sqrt(1 + information)  # of the covariance, were readings independent

    scores = (left * (weight * here.residual)[:, None]) @ root
    of_links = (taken * (pull * fit.corrections)[:, None]) @ root
    of_links = -of_links.reshape(2, len(fit.links), -1).sum(axis=0)
    link = np.zeros(len(weight), dtype=int)
    link[fit.data.reading] = fit.link
    by_link, by_day = _sums(scores, link, len(fit.links)) + of_links, _sums(scores, fit.data.day)
    middle = by_link.T @ by_link
    clusters = len(fit.links)
    if len(by_day) > 1:
        middle += _positive(by_day.T @ by_day - scores.T @ scores)
        clusters = min(clusters, max(len(by_day), 5))
    middle = np.eye(len(sd)) + _positive(middle - np.eye(len(sd)))
    prior = np.zeros(len(sd))
    prior[: len(fit.sd)] = (fit.centre - fit.theta) / fit.sd
    shift = root @ (by_link.sum(axis=0) + prior @ root) * _CURVATURE
    if not may_bend:
        shift[:] = 0
    quantile = float(stdtrit(max(clusters - 1, 2), 0.975))
    return Uncertainty(shift * sd, root @ middle @ root.T * np.outer(sd, sd), quantile)


def _sums(values: Floats, group: Ints, size: int | None = None) -> Floats:
    shape = size or int(group.max()) + 1, len(group)
    return sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))), shape) @ values


def _positive(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(0)) @ vectors.T
