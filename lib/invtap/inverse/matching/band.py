"""The 95% band of a flow-matching curve, point by point."""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

from invtap.inverse.families import BPRFamily
from invtap.inverse.matching.search import Match
from invtap.model.base import Floats

_WIDEST = 20.0  # in the logarithm of the rise, so that an unknown curve has a finite band


def limits(match: Match, g: int, z: Floats) -> tuple[Floats, Floats]:
    """Low and high f of curve ``g`` at ``z``.

    The covariance of the unknowns is carried to f by its gradient. Other minima that explain the
    counts almost as well widen the band by what they leave of the allowed loss.
    """
    quantile = float(stdtrit(np.clip(match.noise.freedom, 1, 1e9), 0.975))
    bands = [
        _around(minimum, g, z, (quantile**2 - 2 * max(excess, 0)) ** 0.5)
        for excess, minimum in ((0.0, match), *match.rivals)
        if 2 * excess < quantile**2
    ]
    return np.min(bands, axis=(0, 1)), np.max(bands, axis=(0, 1))


def _around(match: Match, g: int, z: Floats, quantile: float) -> tuple[Floats, Floats]:
    family, own = match.prior.families.members[g], match.prior.families.slices[g]
    theta, covariance = match.point.theta[own], match.last.covariance[own, own]
    f, gradient = family.curve(theta)(z), family.gradient(theta, z)
    half = quantile * np.sqrt(((gradient @ covariance) * gradient).sum(axis=1).clip(0))
    if not isinstance(family, BPRFamily):
        return np.maximum(f * np.exp(-half / f), 1), f * np.exp(np.minimum(half / f, _WIDEST))
    rise = gradient[:, 0]  # f - 1 without rounding; its logarithm is all but linear in the unknowns
    ratio = np.exp(np.minimum(half / rise.clip(1e-300), _WIDEST))
    return 1 + rise / ratio, 1 + rise * ratio
