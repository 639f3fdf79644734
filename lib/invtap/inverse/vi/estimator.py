"""The inverse variational inequality: from complete flows to an `Estimate`."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from invtap.inverse.messages import NOT_CONVERGED, doubt, notes_of
from invtap.inverse.vi.conic import SOLVERS
from invtap.inverse.vi.cuts import SampleCuts, cut_pool
from invtap.inverse.vi.cutting_planes import solve_by_cuts
from invtap.inverse.vi.determinacy import MOST_GAP, undetermined
from invtap.inverse.vi.parametric import ParametricSolution
from invtap.inverse.vi.problem import VANISHING, InverseProblem, Kernel, Solution
from invtap.model.base import InputError, check_choice
from invtap.model.counts import MOST_IMBALANCE, Observation
from invtap.model.estimate import Estimate, FittedCurve
from invtap.model.records import Diagnostics, Settings

ROUTES = ("cutting-planes", "cvxpy", "cvxpy-pairs")


@dataclass(frozen=True)
class Verdict:
    """What the flows are worth, whatever penalty a fit to them has."""

    open_curves: dict[str, str]  # label -> why the flows do not determine that curve
    open_ends: dict[str, float]  # label -> the z up to which they do, if not for all the data
    gap: float  # the least relative gap found


class InverseVI:
    """Fits to one set of observations. They share their shortest-path rounds."""

    def __init__(
        self,
        observations: Sequence[Observation],
        *,
        by: str | None = None,
        gap_scale: float | None = None,
        norm: str = "euclidean",
        route: str = "cutting-planes",
        solver: str = "clarabel",
        threads: int | None = None,
    ) -> None:
        check_choice("route", route, ROUTES)
        check_choice("solver", solver, SOLVERS)
        if solver == "osqp" and norm == "euclidean" and len(observations) > 1:
            raise InputError(
                "the Euclidean norm over several observations makes a cone program, which OSQP "
                "cannot solve; use solver='clarabel' or norm='sum'"
            )
        self.route, self.solver, self.threads = route, solver, threads
        self.problem = InverseProblem(observations, by=by, gap_scale=gap_scale, norm=norm)
        self.pool = cut_pool(self.problem, threads)

    def subset(self, kept: Sequence[int], pool: Sequence[SampleCuts]) -> InverseVI:
        """The estimator for the observations ``kept``, with their cuts from ``pool``."""
        part = copy(self)
        part.problem, part.pool = self.problem.subset(kept), [pool[k] for k in kept]
        return part

    def solve(self, kernel: Kernel) -> Solution:
        """The optimum for one kernel, by the chosen route."""
        if self.route == "cutting-planes":
            return solve_by_cuts(self.problem, self.pool, kernel, self.solver)
        from invtap.inverse.vi.qp import solve_printed  # cvxpy loads slowly

        per_pair = self.route == "cvxpy-pairs"
        return solve_printed(self.problem, self.pool, kernel, self.solver, per_pair)

    def judge(self, solution: Solution) -> Verdict:
        """The verdict on the flows, for polynomials of the degree of ``solution``."""
        problem, free = self.problem, self
        if problem.gap_scale is not None or solution.kernel.gamma > VANISHING.gamma:
            free = InverseVI(problem.observations, by=problem.groups.by, threads=self.threads)
            solution = free.solve(replace(VANISHING, degree=solution.kernel.degree))
        found = undetermined(free.problem, free.pool, solution)
        return Verdict(*found, float(np.abs(solution.gaps).max()))

    def fit(
        self, solution: Solution | ParametricSolution, verdict: Verdict, more: Diagnostics
    ) -> Estimate:
        """A solution with its warnings, its diagnostics and ``more`` of them."""
        problem, by = self.problem, self.problem.groups.by
        warnings = [doubt(by, *item) for item in verdict.open_curves.items()]
        gap = min(verdict.gap, float(np.abs(solution.gaps).max()))
        cause = unbalanced(problem.observations)
        if not cause and gap > MOST_GAP:
            cause = f"the best curve found leaves them a relative gap of {gap:.1e}"
        if cause:
            warnings.append(
                f"The inverse VI takes the flows for an equilibrium, but {cause}. "
                "The curve may be far off; flow matching allows for such data."
            )
        if not solution.converged:
            warnings.append(NOT_CONVERGED)
        diagnostics: Diagnostics = {"relative_gaps": solution.gaps.tolist(), "misfit": cause}
        if isinstance(solution, ParametricSolution):
            curves = solution.curves
            family = "+".join(sorted(set(solution.names)))
            settings: Settings = {"family": family, "norm": "sum"}
        else:
            curves, kernel = [*problem.curves(solution.beta)], solution.kernel
            settings = {"family": "polynomial", "degree": kernel.degree, "c": kernel.c}
            settings |= {"gamma": kernel.gamma, "gap_scale": problem.gap_scale}
            settings |= {"norm": problem.norm, "route": self.route, "solver": self.solver}
            constant = float(kernel.weights()[0]) * problem.n_curves
            diagnostics |= {"objective": solution.objective + constant, **solution.diagnostics}
            warnings += solution.warnings
            warnings += [
                doubt(by, label, "too few of the busiest links have a rival route", above=z)
                for label, z in verdict.open_ends.items()
            ]
        used = problem.groups.used([sample.z for sample in problem.samples])
        parts = map(FittedCurve.from_data, curves, used)
        notes = notes_of(problem.observations)
        for curve, z_max in zip(curves, problem.z_max, strict=True):
            if (lowest := curve(np.linspace(0, z_max, 201)).min()) < 1 - 1e-4:
                notes += (f"The curve dips to {lowest:.3f}: as printed, f may fall below f(0).",)
        return Estimate(
            parts=dict(zip(problem.groups.labels, parts, strict=True)),
            by=by,
            method="inverse-vi",
            converged=solution.converged,
            determined=not verdict.open_curves,
            settings=settings,
            diagnostics=diagnostics | more,
            warnings=tuple(warnings),
            notes=notes,
            observations=problem.observations,
        )


def unbalanced(observations: Sequence[Observation]) -> str:
    """In words, how badly complete flows fail to carry the demand; "" if they hardly do."""
    worst = 0.0
    for observation in observations:
        lost, passing = observation.imbalance()
        worst = max(worst, float(np.abs(lost).sum() / passing.sum()))
    if worst <= MOST_IMBALANCE:
        return ""
    return f"{worst:.1%} of the vehicles appear or vanish at nodes"
