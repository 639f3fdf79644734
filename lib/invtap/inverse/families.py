"""Families of curves as functions of a few unknowns, scaled so that 1 is a large change."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial as poly
from scipy.special import comb

from invtap.model.base import Floats, Ints
from invtap.model.curves import BPR, Conical, Curve, Polynomial


@dataclass(frozen=True)
class BPRFamily:
    """The unknowns are the logarithms of ``f(z_ref) - 1`` and of the power.

    With ``z_ref`` among the busy links they are far less correlated than alpha and beta.
    """

    z_ref: float
    bounds = np.log([[1e-7, 1e3], [0.5, 20]])

    def curve(self, theta: Floats) -> BPR:
        rise, power = np.exp(theta).tolist()
        return BPR(rise / self.z_ref**power, power)

    def gradient(self, theta: Floats, z: Floats) -> Floats:
        rise, power = np.exp(theta)
        value = rise * (z / self.z_ref) ** power
        return np.column_stack([value, value * power * np.log(z.clip(1e-300) / self.z_ref)])

    def near(self, curve: Curve) -> Floats:
        low, high = np.maximum(curve([self.z_ref / 2, self.z_ref]) - 1, 1e-300)
        theta = np.log([high, max(np.log2(high / low), 0.5)])
        return theta.clip(*self.bounds.T)


@dataclass(frozen=True)
class ConicalFamily:
    """The unknown is the logarithm of ``alpha - 1``."""

    bounds = np.log([[0.01, 200]])

    def curve(self, theta: Floats) -> Conical:
        return Conical(1 + float(np.exp(theta[0])))

    def gradient(self, theta: Floats, z: Floats) -> Floats:
        curve = self.curve(theta)
        spare, above = curve.alpha * (1 - z), curve.alpha - 1
        root = np.hypot(spare, curve.b)
        return ((spare / root - 1) * (1 - z) * above + (1 - curve.b / root) / (2 * above))[:, None]

    def near(self, curve: Curve) -> Floats:
        alpha = curve.alpha if isinstance(curve, Conical) else 4.0
        return np.log([alpha - 1]).clip(*self.bounds.T)


@dataclass(frozen=True)
class RisingPolynomials:
    """The unknowns are the Bernstein coefficients of f' on 0..z_max, and none is negative."""

    z_max: float
    degree: int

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

    def near(self, curve: Curve) -> Floats:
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
    if name == "bpr":
        return BPRFamily(max(float(np.quantile(z, 0.9)), 1e-6))
    if name == "conical":
        return ConicalFamily()
    raise NotImplementedError(f"the family {name} has no unknowns")
