"""Families of curves as functions of a few unknowns, scaled so that 1 is a large change."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial as poly
from scipy.special import comb

from invtap.model.base import Floats, Ints
from invtap.model.costs import Function
from invtap.model.curves import BPR, Conical, Curve, Polynomial

N_BENDS = 5
_BEND = 0.2  # of log f: the best BPR curve misses a conical one by about two such bends


@dataclass(frozen=True)
class BPRFamily:
    """The unknowns are the logarithms of ``f(z_ref) - 1`` and of the power.

    With ``z_ref`` among the busy links they are far less correlated than alpha and beta.
    """

    z_ref: float
    bounds = np.log([[1e-20, 1e3], [0.5, 20]])

    def curve(self, theta: Floats) -> BPR:
        rise, power = np.exp(theta).tolist()
        return BPR(rise / self.z_ref**power, power)

    def gradient(self, theta: Floats, z: Floats) -> Floats:
        rise, power = np.exp(theta)
        value = rise * (z / self.z_ref) ** power
        return np.column_stack([value, value * power * np.log(z.clip(1e-300) / self.z_ref)])

    def near(self, curve: Function) -> Floats:
        if isinstance(curve, BPR):  # f - 1 would lose a small rise to rounding
            high, power = max(curve.alpha * self.z_ref**curve.beta, 1e-300), curve.beta
        else:
            low, high = np.maximum(curve(np.array([self.z_ref / 2, self.z_ref])) - 1, 1e-300)
            power = np.log2(high / low)
        return np.log([high, max(power, 0.5)]).clip(*self.bounds.T)


@dataclass(frozen=True)
class ConicalFamily:
    """The unknown is the logarithm of ``alpha - 1``."""

    z_ref: float = 1.0
    bounds = np.log([[0.01, 200]])

    def curve(self, theta: Floats) -> Conical:
        return Conical(1 + float(np.exp(theta[0])))

    def gradient(self, theta: Floats, z: Floats) -> Floats:
        curve = self.curve(theta)
        spare, above = curve.alpha * (1 - z), curve.alpha - 1
        root = np.hypot(spare, curve.b)
        return ((spare / root - 1) * (1 - z) * above + (1 - curve.b / root) / (2 * above))[:, None]

    def near(self, curve: Function) -> Floats:
        if isinstance(curve, Conical):
            return np.log([curve.alpha - 1]).clip(*self.bounds.T)
        if isinstance(curve, BPR):  # Spiess's match: the same power
            return np.log([max(curve.beta - 1, 0.5)])
        z, trials = np.linspace(0, self.z_ref, 20), np.log(np.geomspace(0.1, 50, 60))[:, None]
        return min(trials, key=lambda theta: np.abs(self.curve(theta)(z) / curve(z) - 1).max())


@dataclass(frozen=True)
class RisingPolynomials:
    """The unknowns are the Bernstein coefficients of f' on 0..z_max, and none is negative."""

    z_max: float
    degree: int

    @property
    def z_ref(self) -> float:
        return self.z_max

    @property
    def bounds(self) -> Floats:
        return np.tile([0, np.inf], (self.degree, 1))

    @cached_property
    def _coefficients(self) -> Floats:
        """Unknown x power of z. Each row rises from 0 to 1."""
        n, powers = self.degree, np.arange(self.degree + 1)
        slopes = [
            n * comb(n - 1, k) * poly.polymul([0] * k + [1], poly.polypow([1, -1], n - 1 - k))
            for k in range(n)
        ]
        return np.array([poly.polyint(slope) for slope in slopes]) / self.z_max**powers

    def curve(self, theta: Floats) -> Polynomial:
        return Polynomial((1.0, *(theta @ self._coefficients)[1:]), self.z_max)

    def gradient(self, theta: Floats, z: Floats) -> Floats:
        return np.column_stack([Polynomial(row, self.z_max)(z) for row in self._coefficients])

    def near(self, curve: Function) -> Floats:
        from scipy.optimize import nnls

        z = np.linspace(0, self.z_max, 50)
        return nnls(self.gradient(z, z) / curve(z)[:, None], 1 - 1 / curve(z), maxiter=1000)[0]


Family = BPRFamily | ConicalFamily | RisingPolynomials


class Families:
    """A family for each curve. Their unknowns follow each other in one vector."""

    def __init__(self, members: Sequence[Family]) -> None:
        self.members = tuple(members)
        self.lower, self.upper = np.vstack([member.bounds for member in members]).T
        ends = np.cumsum([0, *(len(member.bounds) for member in members)])
        self.slices = list(map(slice, ends, ends[1:]))

    def curves(self, theta: Floats) -> list[Curve]:
        """The curves at ``theta``."""
        return [m.curve(theta[own]) for m, own in zip(self.members, self.slices, strict=True)]

    def near(self, curves: Sequence[Curve]) -> Floats:
        """Unknowns that give about these curves."""
        return np.concatenate([m.near(c) for m, c in zip(self.members, curves, strict=True)])

    def prior_sd(self, theta: Floats) -> Floats:
        """By unknown: a change that would surprise nobody, for a curve like that at ``theta``."""
        sds = []
        for member, curve in zip(self.members, self.curves(theta), strict=True):
            if isinstance(member, RisingPolynomials):
                middles = (np.arange(member.degree) + 0.5) / member.degree
                sds.append(0.5 * curve(middles * member.z_max))
            else:
                sds.append(np.array([1.5, 0.5] if isinstance(member, BPRFamily) else [1.0]))
        return np.concatenate(sds)

    def on_links(self, theta: Floats, z: Floats, curve_of: Ints) -> tuple[Floats, Floats]:
        """f by link, and its gradient (link x unknown)."""
        factor, gradient = np.ones(len(z)), np.zeros((len(z), len(theta)))
        for g, (member, own) in enumerate(zip(self.members, self.slices, strict=True)):
            links = curve_of == g
            factor[links] = member.curve(theta[own])(z[links])
            gradient[links, own] = member.gradient(theta[own], z[links])
        return factor, gradient


def family_for(name: str, z: Floats, degree: int = 5) -> Family:
    """The family ``name``, scaled to the ``z`` of the links in use."""
    z = z if len(z) else np.ones(1)
    if name == "polynomial":
        return RisingPolynomials(float(z.max()), degree)
    z_ref = max(float(np.quantile(z, 0.9)), 1e-6)
    if name == "bpr":
        return BPRFamily(z_ref)
    if name == "conical":
        return ConicalFamily(z_ref)
    raise NotImplementedError(f"the family {name} has no unknowns")


def bends(curve: Curve, z_max: float, z95: float, z: Floats) -> Floats:
    """z x bend: changes of log f by which the truth may leave a family, each of one sd.

    They are smooth, vanish at z = 0, and are a share of the curve's own rise. The first lifts all
    but the lightest loads alike, which changes few routes and so is the hardest to rule out.
    """
    k, end = np.arange(1, N_BENDS + 1), min(z_max, 1.5 * z95) or 1.0
    s = np.minimum(z / end, 1)[:, None]
    shapes = comb(N_BENDS, k) * s**k * (1 - s) ** (N_BENDS - k)
    shapes[:, 0] = shapes.sum(axis=1)
    return _BEND * np.log(curve(np.maximum(z, z95)).clip(1))[:, None] * shapes
