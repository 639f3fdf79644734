"""Algorithm 1 of the paper: the method of successive averages.

From zero flows x, iteration l sends all trips along shortest routes at the present costs, which
gives the extremal flows y, and moves to x + (y - x) / l. All classes move at the same costs.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from invtap.forward.shortest import Router, all_or_nothing
from invtap.model.assignment import Assignment
from invtap.model.costs import Cost, LinkCosts
from invtap.model.scenario import Scenario

PAPERS_STEP = 1e-6  # the relative length of a step at which the paper stops


def solve_msa(
    scenario: Scenario,
    cost: Cost,
    *,
    gap: float | None,
    step: float | None,
    max_iterations: int,
    threads: int | None,
    report: Callable[[int, float], None],
) -> Assignment:
    """Average all-or-nothing loadings until the true ``gap`` or the paper's ``step`` is reached."""
    costs = LinkCosts(scenario, cost)
    routers = [Router(scenario, group, threads) for group in scenario.groups]
    flows = np.zeros_like(scenario.times)
    extremal = all_or_nothing(routers, costs.factor(scenario.z(flows)))
    for iteration in range(1, max_iterations + 1):
        change = (extremal - flows) / iteration  # the successive average
        flows = flows + change
        last_step = float(np.linalg.norm(change) / np.linalg.norm(flows))
        # The next loading also measures the true gap of these flows.
        factor = costs.factor(scenario.z(flows))
        extremal = all_or_nothing(routers, factor)
        total = scenario.total_cost(flows, factor)
        true_gap = max(0.0, 1 - scenario.total_cost(extremal, factor) / total) if total else 0.0
        report(iteration, true_gap)
        converged = (gap is not None and true_gap <= gap) or (step is not None and last_step < step)
        if converged:
            break
    return Assignment(scenario, cost, flows, "msa", true_gap, iteration, converged, last_step)
