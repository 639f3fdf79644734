"""The inverse variational inequality: from complete flows to a `Fit`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from invtap.inverse.cuts import cut_pool
from invtap.inverse.cutting_planes import solve_by_cuts
from invtap.inverse.fit import Fit, FittedCurve
from invtap.inverse.problem import InverseProblem, Kernel, Solution
from invtap.inverse.solvers import SOLVERS
from invtap.model.base import InputError, check_choice
from invtap.model.counts import Observation

ROUTES = ("cutting-planes", "cvxpy", "cvxpy-pairs")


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
        self.route, self.solver = route, solver
        self.problem = InverseProblem(observations, by=by, gap_scale=gap_scale, norm=norm)
        self.pool = cut_pool(self.problem, threads)

    def solve(self, kernel: Kernel) -> Solution:
        """The optimum for one kernel, by the chosen route."""
        if self.route == "cutting-planes":
            return solve_by_cuts(self.problem, self.pool, kernel, self.solver)
        from invtap.inverse.printed import solve_printed  # cvxpy loads slowly

        per_pair = self.route == "cvxpy-pairs"
        return solve_printed(self.problem, self.pool, kernel, self.solver, per_pair)

    def fit(self, solution: Solution) -> Fit:
        """A solution with its diagnostics and warnings."""
        problem, kernel = self.problem, solution.kernel
        used = problem.groups.used([sample.z for sample in problem.samples])
        curves = problem.curves(solution.beta)
        parts = dict(
            zip(problem.groups.labels, map(FittedCurve.from_data, curves, used), strict=True)
        )
        warnings = list(solution.warnings)
        if not solution.converged:
            warnings.insert(0, "The solver did not converge; this is the best curve so far.")
        notes = [n for o in problem.observations for n in (*o.scenario.notes, *o.notes)]
        for part in parts.values():
            if (lowest := part.curve(np.linspace(0, part.z_range[1], 201)).min()) < 1 - 1e-4:
                notes.append(f"The curve dips to {lowest:.3f}: as printed, f may fall below f(0).")
        return Fit(
            parts=parts,
            by=problem.groups.by,
            method="inverse-vi",
            converged=solution.converged,
            determined=True,
            settings={
                "family": "polynomial",
                **asdict(kernel),
                "gap_scale": problem.gap_scale,
                "norm": problem.norm,
                "route": self.route,
                "solver": self.solver,
            },
            diagnostics={
                "objective": solution.objective + float(kernel.weights()[0]) * problem.n_curves,
                "relative_gaps": solution.gaps.tolist(),
                **solution.diagnostics,
            },
            warnings=tuple(warnings),
            notes=tuple(dict.fromkeys(notes)),
            observations=problem.observations,
        )
