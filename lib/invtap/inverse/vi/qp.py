"""invVI-2 as the paper prints it, in cvxpy: for small networks, and the oracle of the tests.

With f(z) = 1 + beta_1 z + ... + beta_n z**n, and t[u, a] = t0[u, a] * f(z[a]) the cost of link a
to class u at the observed load, it is the quadratic program

    minimise    |epsilon| + gamma * sum_j beta_j**2 / (binom(n, j) * c**(n - j))
    subject to  y[head of a] - y[tail of a] <= t[u, a]              dual feasibility
                (sum t x - sum d' y) / scale <= epsilon[k]          suboptimality
                f(z) <= f(z') for observed z <= z'                  monotonicity

in beta, node potentials y (a vector for each class and pair) and a gap epsilon[k] >= 0 for each
observation k. x are the observed flows and d the demand. The scale is 1 as printed, and 1e6 in the
authors' code. `problem` holds these data, and `cutting_planes` reaches the same optimum without y.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from invtap.inverse.vi.cuts import SampleCuts
from invtap.inverse.vi.cutting_planes import evaluate
from invtap.inverse.vi.problem import InverseProblem, Kernel, Sample, Solution
from invtap.model.base import Floats
from invtap.model.records import Diagnostics

_OPTIONS: dict[str, dict[str, Any]] = {
    "clarabel": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11, "max_iter": 400},
    "osqp": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000, "adaptive_rho_interval": 50},
}
_RESIDUAL = 1e-6  # relative; an accurate answer is a hundred times better


def solve_printed(
    problem: InverseProblem,
    pool: Sequence[SampleCuts],
    kernel: Kernel,
    solver: str = "clarabel",
    per_pair: bool = False,
) -> Solution:
    """Solve with node potentials: one vector an origin, or as printed one an OD pair.

    ``pool`` only serves to check the solver's answer by shortest paths.
    """
    n = kernel.degree
    beta = cp.Variable(problem.n_curves * n)  # beta_0 = 1 is substituted
    epsilon = cp.Variable(len(problem.samples), nonneg=True)
    constraints = []
    for k, sample in enumerate(problem.samples):
        scenario = sample.scenario
        f = cp.Variable(len(sample.z))
        constraints.append(f == 1 + sample.powers(n, problem.n_curves) @ beta)
        primal: Any = 0
        dual: Any = 0
        for u, flow in enumerate(sample.flows):
            t = cp.multiply(scenario.times[u], f) + scenario.fixed
            primal += t @ flow
            if (terms := _potential_terms(sample, u, per_pair)) is not None:
                incidence, link, demand = terms
                y = cp.Variable(len(demand))
                dual_feasibility = incidence @ y <= t[link]
                constraints.append(dual_feasibility)
                dual += demand @ y
        suboptimality = (primal - dual) / sample.scale <= epsilon[k]
        constraints.append(suboptimality)
    for g, slopes in enumerate(problem.slopes(n)):
        if len(slopes):
            monotonicity = slopes @ beta[g * n : (g + 1) * n] >= 0
            constraints.append(monotonicity)
    misfit = cp.sum(epsilon) if problem.norm == "sum" or epsilon.size == 1 else cp.norm2(epsilon)
    penalty = cp.sum_squares(cp.multiply(np.sqrt(problem.penalty(kernel)), beta))
    program = cp.Problem(cp.Minimize(misfit + penalty), constraints)

    status = _run(program, solver)
    found = np.zeros(beta.size) if beta.value is None else np.array(beta.value)
    claimed = np.inf if beta.value is None else float(program.value)
    return verified(problem, pool, kernel, found, claimed, status)


def _run(program: cp.Problem, solver: str) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the result carries the status and our own verdict
        try:
            program.solve(solver=solver.upper(), **_OPTIONS[solver])
        except cp.SolverError:
            return "solver_error"
    return str(program.status)


def verified(
    problem: InverseProblem,
    pool: Sequence[SampleCuts],
    kernel: Kernel,
    beta: Floats,
    claimed: float,
    status: str,
) -> Solution:
    """Check a solver's answer: f is ordered, and shortest paths give the objective claimed."""
    objective, gaps, costs = evaluate(problem, pool, kernel, beta)
    rows, least = problem.constraints(kernel.degree)
    disorder = float((least - rows @ beta).max(initial=0) / (1 + np.abs(beta).max()))
    residual = max(disorder, min(1.0, abs(objective - claimed) / (objective + float(costs.sum()))))
    converged = status in ("optimal", "optimal_inaccurate") and residual <= _RESIDUAL
    notes = () if converged else (f"The solver ended as {status}, with residual {residual:.1e}.",)
    diagnostics: Diagnostics = {"solver_status": status, "residual": residual}
    return Solution(kernel, beta, objective, gaps, converged, diagnostics, notes)


def _potential_terms(sample: Sample, u: int, per_pair: bool) -> tuple[Any, Any, Floats] | None:
    """For class ``u``, stacked over its potential vectors: N', the link of each row, and d."""
    scenario = sample.scenario
    network, nodes = scenario.network, len(scenario.closed)
    origin = scenario.zone_nodes[scenario.demand.origin]
    destination = scenario.zone_nodes[scenario.demand.destination]
    pairs = np.flatnonzero((scenario.trips[u] > 0) & (origin != destination))
    if not len(pairs):
        return None
    identity = sparse.eye_array(nodes, format="csr")
    incidence = identity[network.head] - identity[network.tail]
    blocks, links, demands = [], [], []
    sets = (
        pairs[:, None]
        if per_pair
        else [pairs[origin[pairs] == o] for o in np.unique(origin[pairs])]
    )
    for w in sets:
        source = origin[w[0]]
        usable = scenario.allowed[u] & (~scenario.closed[network.tail] | (network.tail == source))
        others = np.arange(nodes) != source  # only differences matter, so y[source] = 0
        blocks.append(incidence[usable][:, others])
        links.append(np.flatnonzero(usable))
        demands.append(np.bincount(destination[w], scenario.trips[u, w], nodes)[others])
    return sparse.block_diag(blocks, "csr"), np.concatenate(links), np.concatenate(demands)
