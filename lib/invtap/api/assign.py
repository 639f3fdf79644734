"""`assign` and `price_of_anarchy`: the equilibrium of a scenario under a cost curve."""

from __future__ import annotations

from typing import Unpack, cast

import numpy as np

from invtap.api.inputs import (
    CostSource,
    Model,
    as_cost,
    as_scenario,
    opened,
    reading,
    with_fitted_weights,
)
from invtap.forward.anarchy import Anarchy
from invtap.forward.balance import LARGEST_FACTOR
from invtap.forward.exact import Equilibrator
from invtap.forward.msa import PAPERS_STEP, solve_msa
from invtap.io.read import DemandSource, NetworkSource
from invtap.model.assignment import Assignment
from invtap.model.base import InputError, check_choice, check_count, check_setting
from invtap.model.estimate import Estimate
from invtap.model.scenario import Scenario
from invtap.runtime.progress import Report, reporter, to_gap

DEFAULT_GAP = 1e-10


class AssignOptions(Model, total=False):
    """The keywords of `assign`, but for the objective."""

    cost: CostSource
    method: str
    gap: float | None
    step: float | None
    max_iterations: int
    start: Assignment | None
    threads: int | None
    progress: bool | Report


def assign(
    network: NetworkSource | Scenario,
    demand: DemandSource | None = None,
    *,
    cost: CostSource = None,
    method: str = "exact",
    objective: str = "user",
    gap: float | None = None,
    step: float | None = None,
    max_iterations: int = 1000,
    start: Assignment | None = None,
    threads: int | None = None,
    progress: bool | Report = True,
    **model: Unpack[Model],
) -> Assignment:
    """The flows at which no driver gains by changing route.

    Parameters
    ----------
    network, demand, **model
        A `Scenario` alone, or a network and its demand (files, tables or objects) with the
        options ``classes``, ``through_zones``, ``distance_weight``, ``toll_weight``, ``nodes``,
        ``turns``, ``capacity_factor``, ``column`` and ``ignore``; or the path of a study file.
    cost
        A curve, a `CurvesBy`, a `Fit`, the path of a ``fit.json``, or text such as
        ``"bpr:0.15,4"``. By default each link has its own b and power. MSA takes any function.
        A fit also gives the weights that it estimated.
    method
        ``"exact"``, or ``"msa"`` for the paper's Algorithm 1.
    objective
        ``"user"``, or ``"system"`` for the flows of least total cost (one class, exact method).
    gap, step, max_iterations
        When to stop. The exact method defaults to a relative gap of 1e-10, and MSA to the paper's
        relative step of 1e-6. A run that ends at ``max_iterations`` has ``converged`` false.
    start
        An exact solution on the same links. Curve, capacities and demand may differ.
    threads
        By default all cores. The result is the same for any number.
    progress
        Whether a long run reports on standard error, or a function of iteration and gap.
    """
    check_choice("method", method, ("exact", "msa"))
    check_choice("objective", objective, ("user", "system"))
    check_count("max_iterations", max_iterations)
    for name, value in (("gap", gap), ("step", step)):
        check_setting(name, value or 0)
    cost = opened(cost)
    curve = as_cost(cost)
    with reading(network, model):
        scenario = as_scenario(network, demand, model)
    if isinstance(cost, Estimate):
        scenario = with_fitted_weights(scenario, cost)
    left = to_gap(DEFAULT_GAP if gap is None else gap) if method == "exact" else None
    report = reporter(progress, "iteration {}: relative gap {:.1e}", left)
    if method == "msa":
        if start is not None or objective == "system":
            raise InputError("a warm start and the system optimum need the exact method")
        return solve_msa(
            scenario,
            curve,
            gap=gap,
            step=PAPERS_STEP if gap is None and step is None else step,
            max_iterations=max_iterations,
            threads=threads,
            report=report,
        )
    if step is not None:
        raise InputError("step is MSA's stopping rule; the exact method takes a gap")
    if objective == "system" and len(scenario.classes) > 1:
        raise InputError("the system optimum is for one vehicle class")
    if objective == "system" and np.any(scenario.network.preload):
        raise InputError("the system optimum takes no preload; leave that out with --ignore")
    solver = Equilibrator(scenario, threads)
    if start is not None:
        solver.start_from(start)
    gap = DEFAULT_GAP if gap is None else gap
    flows = solver.solve(curve, gap, max_iterations, system=objective == "system", report=report)
    if flows.factor.max() > LARGEST_FACTOR:  # the solver caps f there, so this is no equilibrium
        raise InputError(f"the cost curve overflows at z = {flows.z.max():.3g}")
    return flows


def price_of_anarchy(
    network: NetworkSource | Scenario,
    demand: DemandSource | None = None,
    **options: Unpack[AssignOptions],
) -> Anarchy:
    """Solve for both objectives, with one vehicle class. The arguments are those of `assign`."""
    system = assign(network, demand, objective="system", **options)
    solving = {name: value for name, value in options.items() if name not in Model.__annotations__}
    solving["start"] = system
    return Anarchy(assign(system.scenario, **cast(AssignOptions, solving)), system)
