"""The data and the terms of invVI-2, shared by the two routes that solve it.

The unknown ``beta`` holds the coefficients of z, z**2, ..., z**n of each curve in turn.
The constant is always 1 and is not part of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.special import comb

from invtap.inverse.groups import CurveGroups
from invtap.inverse.vi.rounding import rebalanced
from invtap.model.base import Floats, InputError, Ints, check_choice, check_setting
from invtap.model.curves import Polynomial
from invtap.model.observation import Observation, incompleteness, why_not_model_flows
from invtap.model.records import Diagnostics
from invtap.model.scenario import Scenario

MAX_DEGREE = 12  # beyond it, coefficients of powers of z lose more digits than a fit gains
_BERNSTEIN_DEGREE = 60  # high enough that non-negative coefficients exclude few rising curves


@dataclass(frozen=True)
class Kernel:
    """The paper's ``n`` and ``c`` of the kernel ``(c + x y)**n``, and the penalty's weight."""

    degree: int
    c: float
    gamma: float

    def __post_init__(self) -> None:
        check_degree(self.degree)
        check_setting("c", self.c, positive=True)
        check_setting("gamma", self.gamma, positive=True)

    def weights(self) -> Floats:
        """The factor of ``beta_j**2`` in the objective, for j = 0..n."""
        j = np.arange(self.degree + 1)
        with np.errstate(all="ignore"):
            weights = self.gamma / (comb(self.degree, j) * float(self.c) ** (self.degree - j))
        if not ((weights > 1e-100) & (weights < 1e100)).all():
            raise InputError(f"c = {self.c:g} and gamma = {self.gamma:g} are too extreme to use")
        return weights


def check_degree(degree: int) -> None:
    """Refuse a degree that is no whole number in 1..MAX_DEGREE."""
    if not isinstance(degree, int | np.integer) or not 1 <= degree <= MAX_DEGREE:
        raise InputError(f"degree is {degree}; it must be a whole number from 1 to {MAX_DEGREE}")


VANISHING = Kernel(4, 1.5, 1e-12)  # a penalty that only breaks ties
EXACT = 1e-10  # a gap within the default of the solver that makes exact flows


@dataclass(frozen=True, eq=False)
class Sample:
    """One observation with the flow of every class on every link."""

    scenario: Scenario
    flows: Floats  # class x link
    z: Floats  # by link
    curve_of: Ints  # by link: which curve applies, or -1 for a constant cost
    scale: float  # the gap is divided by this

    def powers(self, degree: int, n_curves: int) -> sparse.csr_array:
        """Link x coefficient, such that f(z) = 1 + powers @ beta on every link."""
        links = np.flatnonzero(self.curve_of >= 0)
        values = self.z[links, None] ** np.arange(1, degree + 1)
        columns = self.curve_of[links, None] * degree + np.arange(degree)
        first = np.append(0, np.cumsum(self.curve_of >= 0)) * degree
        shape = len(self.z), n_curves * degree
        return sparse.csr_array((values.ravel(), columns.ravel(), first), shape=shape)


@dataclass(frozen=True)
class Solution:
    """What a route returns. ``objective`` and ``gaps`` come from a loading of our own."""

    kernel: Kernel
    beta: Floats
    objective: float  # without the constant term of the penalty
    gaps: Floats  # by observation: the gap of its flows, as a share of their free-flow cost
    converged: bool
    diagnostics: Diagnostics
    warnings: tuple[str, ...] = ()


class InverseProblem:
    """invVI-2 for complete observations, less the choice of kernel.

    With a ``gap_scale`` this is the printed problem, the gap divided by that number. Without one,
    each gap is divided by its observation's total free-flow cost, which frees the problem of
    units, and f must rise on the whole range from 0 to the largest z.
    """

    def __init__(
        self,
        observations: Sequence[Observation],
        *,
        by: str | None = None,
        gap_scale: float | None = None,
        norm: str = "euclidean",
    ) -> None:
        check_choice("norm", norm, ("euclidean", "sum"))
        if gap_scale is not None:
            check_setting("the gap scale", gap_scale, positive=True)
        self.observations, self.gap_scale, self.norm = tuple(observations), gap_scale, norm
        self.groups = CurveGroups.of([o.scenario for o in observations], by)
        self.n_curves = len(self.groups.labels)
        self.samples = []
        for observation, curve_of in zip(observations, self.groups.curve_of, strict=True):
            scenario, flows = observation.scenario, observation.class_flows
            if cause := incompleteness(observation):
                raise observation.counts.source.error(
                    f"the inverse VI needs the flow of every class on every link, but {cause}"
                )
            if gap_scale is None and not why_not_model_flows([observation]):
                flows = rebalanced(observation)
            free_flow = scenario.total_cost(flows, np.ones(scenario.network.n_links))
            scale = gap_scale or free_flow or 1.0
            self.samples.append(Sample(scenario, flows, scenario.z(flows), curve_of, scale))
        self.z_max = self.groups.largest([s.z for s in self.samples])

    def subset(self, kept: Sequence[int]) -> InverseProblem:
        """The problem for some of the observations, with f still defined for all of them."""
        part = copy(self)
        part.samples = [self.samples[k] for k in kept]
        return part

    def norm_of(self, epsilon: Floats) -> float:
        """The objective's first term."""
        return float(np.linalg.norm(epsilon, 1 if self.norm == "sum" else 2))

    def penalty(self, kernel: Kernel) -> Floats:
        """The factor of each ``beta**2`` in the objective."""
        return np.tile(kernel.weights()[1:], self.n_curves)

    def slopes(self, degree: int) -> list[Floats]:
        """For each curve, rows whose product with its coefficients must not be negative.

        Every row is a slope of f, so its first entry is 1.
        """
        if self.gap_scale is None:
            return [_bernstein_slopes(z_max, degree) for z_max in self.z_max]
        return [
            np.vstack([_secant_slopes(s.z[s.curve_of == g], degree) for s in self.samples])
            for g in range(self.n_curves)
        ]

    def constraints(self, degree: int) -> tuple[Floats, Floats]:
        """``rows`` and ``least`` of ``rows @ beta >= least``: f rises, and no cost is negative.

        The last row of each curve keeps f at the smallest z from falling below 0. A curve that
        is negative there has no shortest paths.
        """
        blocks, least = [], []
        for g, slopes in enumerate(self.slopes(degree)):
            z_min = min(s.z[s.curve_of == g].min(initial=self.z_max[g]) for s in self.samples)
            blocks.append(np.vstack([slopes, z_min ** np.arange(1, degree + 1)]))
            least.append(np.append(np.zeros(len(slopes)), -1.0))
        return block_diag(*blocks), np.concatenate(least)

    def curves(self, beta: Floats) -> list[Polynomial]:
        """The curves of ``beta``. The printed problem gives plain polynomials, as in the paper."""
        return [
            Polynomial((1.0, *row), float(z_max) if self.gap_scale is None else None)
            for row, z_max in zip(beta.reshape(self.n_curves, -1), self.z_max, strict=True)
        ]


def _secant_slopes(z: Floats, degree: int) -> Floats:
    """The printed ordering of f at the observed points.

    Neighbours suffice. Each row is divided by their distance, without a subtraction, because
    near-equal z would otherwise give near-zero rows.
    """
    points = np.unique(z)
    low, high = points[:-1], points[1:]
    rows = np.ones((len(low), degree))
    for j in range(1, degree):
        rows[:, j] = rows[:, j - 1] * high + low**j
    return rows


def _bernstein_slopes(z_max: float, degree: int) -> Floats:
    """The Bernstein coefficients of f' on 0..z_max, whose signs bound f' on all of it."""
    j, k = np.arange(degree), np.arange(_BERNSTEIN_DEGREE + 1)[:, None]
    return comb(k, j) / comb(_BERNSTEIN_DEGREE, j) * (j + 1) * z_max**j
