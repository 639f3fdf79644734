"""Clarabel and OSQP behind one call, with a feasibility check of our own."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from invtap.model.base import Floats

SOLVERS = ("clarabel", "osqp")

# An answer that breaks a constraint by more than this, relative to the size of its terms, is
# discarded whatever status came with it.
_FEASIBLE = 1e-5


def solve_conic(
    solver: str,
    quadratic: Floats,
    linear: Floats,
    matrix: sparse.csc_matrix,
    limits: Floats,
    cone: int = 0,
) -> tuple[Floats, Floats] | None:
    """Minimise ``x' quadratic x / 2 + linear' x`` subject to ``matrix @ x <= limits``.

    The last ``cone`` entries of ``limits - matrix @ x`` lie in a second-order cone instead.
    Returns x and the multipliers, or None if the answer is not feasible.
    """
    upper = sparse.csc_matrix(np.triu(quadratic))
    plain = len(limits) - cone
    run = _clarabel if solver == "clarabel" else _osqp
    x, duals = run(upper, linear, matrix, limits, plain)
    if not (np.isfinite(x).all() and np.isfinite(duals).all()):
        return None
    excess = (matrix @ x - limits)[:plain] / (1 + np.abs(limits[:plain]))
    return None if excess.max() > _FEASIBLE else (x, duals)


def _clarabel(
    upper: sparse.csc_matrix, linear: Floats, matrix: sparse.csc_matrix, limits: Floats, plain: int
) -> tuple[Floats, Floats]:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    cones = [clarabel.NonnegativeConeT(plain)]
    if plain < len(limits):
        cones.append(clarabel.SecondOrderConeT(len(limits) - plain))
    answer = clarabel.DefaultSolver(upper, linear, matrix, limits, cones, settings).solve()
    return np.array(answer.x), np.array(answer.z)


def _osqp(
    upper: sparse.csc_matrix, linear: Floats, matrix: sparse.csc_matrix, limits: Floats, plain: int
) -> tuple[Floats, Floats]:
    import osqp

    solver = osqp.OSQP()
    solver.setup(
        *(upper, linear, matrix, np.full(plain, -np.inf), limits),
        eps_abs=1e-9,
        eps_rel=1e-9,
        max_iter=20_000,
        scaling=0,  # the master is scaled already
        adaptive_rho_interval=1000,  # by default it adapts by the clock, and runs differ
        polishing=True,
        verbose=False,
    )
    answer = solver.solve(raise_error=False)
    return np.array(answer.x, dtype=float), np.array(answer.y, dtype=float)
