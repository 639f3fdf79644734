"""What selfish routing costs, and the tolls that would end it."""

from __future__ import annotations

from dataclasses import dataclass

from invtap.forward.balance import LinkState
from invtap.model.assignment import Assignment
from invtap.model.base import Floats
from invtap.model.costs import LinkCosts


@dataclass(frozen=True, eq=False, repr=False)
class Anarchy:
    """The user equilibrium beside the system optimum."""

    user: Assignment
    system: Assignment

    @property
    def ratio(self) -> float:
        """The price of anarchy: total cost at equilibrium over the least total cost."""
        least = self.system.total_cost
        return self.user.total_cost / least if least else 1.0

    @property
    def tolls(self) -> Floats:
        """By link, in units of time: the delay that one more vehicle causes at the optimum.

        Charged on top of any existing toll, they make the optimum an equilibrium.
        """
        best = self.system
        costs = LinkCosts(best.scenario, best.cost)
        marginal = LinkState(costs, marginal=True).set_load(best.load)
        own = LinkState(costs).set_load(best.load)
        return best.scenario.times[0] * (marginal - own).clip(0)

    @property
    def converged(self) -> bool:
        """Whether both solutions reached their gap."""
        return self.user.converged and self.system.converged

    def __repr__(self) -> str:
        return (
            f"Price of anarchy {self.ratio:.4f}{'' if self.converged else ' (NOT CONVERGED)'}: "
            f"total cost {self.user.total_cost:,.8g} against {self.system.total_cost:,.8g}"
        )
