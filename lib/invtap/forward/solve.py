"""`assign`: the equilibrium of a scenario under a cost curve."""

from __future__ import annotations

from invtap.forward.assignment import Assignment
from invtap.forward.msa import solve_msa
from invtap.model.base import check_choice, check_setting
from invtap.model.costs import Cost
from invtap.model.scenario import Scenario


def assign(
    scenario: Scenario,
    *,
    cost: Cost = None,
    method: str = "msa",
    gap: float | None = None,
    step: float | None = None,
    max_iterations: int = 1000,
    threads: int | None = None,
) -> Assignment:
    """The flows at which no driver gains by changing route."""
    check_choice("method", method, ("msa",))
    check_setting("max_iterations", max_iterations, positive=True)
    return solve_msa(
        scenario,
        cost,
        gap=gap,
        step=1e-6 if gap is None and step is None else step,
        max_iterations=max_iterations,
        threads=threads,
        report=lambda iteration, gap: None,
    )
