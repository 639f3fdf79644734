"""invVI-2 for one set of observations, by either route."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy

from invtap.inverse.vi.conic import SOLVERS
from invtap.inverse.vi.cuts import SampleCuts, cut_pool
from invtap.inverse.vi.cutting_planes import solve_by_cuts
from invtap.inverse.vi.problem import InverseProblem, Kernel, Solution
from invtap.model.base import InputError, check_choice
from invtap.model.observation import Observation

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
        self.route, self.solver, self.threads = route, solver, threads
        self.problem = InverseProblem(observations, by=by, gap_scale=gap_scale, norm=norm)
        self.pool = cut_pool(self.problem, threads)

    def subset(self, kept: Sequence[int], pool: Sequence[SampleCuts]) -> InverseVI:
        """The solver for the observations ``kept``, with their cuts from ``pool``."""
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
