"""The result of the forward problem."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from invtap.model.base import Floats, InputError
from invtap.model.costs import Cost, LinkCosts
from invtap.model.doubts import doubts_about
from invtap.model.routes import Bushes
from invtap.model.scenario import Scenario


@dataclass(frozen=True, eq=False, repr=False)
class Assignment:
    """Link flows, and how near to equilibrium they are.

    ``gap`` is the relative gap: the share of the total cost that drivers would save if each took
    a shortest route at these costs. ``step`` is what Algorithm 1 calls by that name, the relative
    length of the last step; only MSA has it. For the ``objective`` "system", the gap is measured
    in marginal costs.
    """

    scenario: Scenario
    cost: Cost
    class_flows: Floats  # class x link
    method: str
    gap: float
    iterations: int
    converged: bool
    step: float | None = None
    objective: str = "user"
    routes: tuple[tuple[Bushes, ...], ...] = ()  # by routing group and batch; not public

    @property
    def flow(self) -> Floats:
        """Vehicles of all classes, by link."""
        return self.class_flows.sum(axis=0)

    @property
    def load(self) -> Floats:
        """The flows weighted by theta, and any preload, by link."""
        return self.scenario.weights @ self.class_flows + self.scenario.network.preload

    @property
    def z(self) -> Floats:
        """Load over capacity, by link; 0 on constant-cost links."""
        return self.scenario.z(self.class_flows)

    @property
    def factor(self) -> Floats:
        """f(z), by link."""
        return LinkCosts(self.scenario, self.cost).factor(self.z)

    @property
    def time(self) -> Floats:
        """Travel time at the network's own free-flow times, by link, without fixed costs."""
        return self.scenario.network.free_flow_time * self.factor

    @property
    def total_time(self) -> float:
        """Travel time of all vehicles together."""
        return float((self.class_flows * self.scenario.times).sum(axis=0) @ self.factor)

    @property
    def total_cost(self) -> float:
        """Travel time and fixed costs of all vehicles together."""
        return self.scenario.total_cost(self.class_flows, self.factor)

    @property
    def beckmann(self) -> float:
        """The function of the load that an equilibrium minimises, at the first class's costs."""
        if len(self.scenario.groups) > 1:
            raise InputError("there is no Beckmann function when classes rank routes differently")
        costs, load = LinkCosts(self.scenario, self.cost), self.scenario.weights @ self.class_flows
        low, rise = self.scenario.z(0 * self.class_flows), load * costs.network.inverse_capacity
        # The mean of f up to z, by Gauss's rule in the root of z, which also suits z**0.5.
        points, weights = np.polynomial.legendre.leggauss(64)
        roots = (points + 1) / 2
        mean = sum(
            w * r * costs.factor(low + rise * r * r) for r, w in zip(roots, weights, strict=True)
        )
        return float(load @ self.scenario.groups[0].cost(np.asarray(mean)))

    def to_frame(self) -> pd.DataFrame:
        """A row a link, in input order."""
        network, names = self.scenario.network, self.scenario.names
        tails, heads = zip(*network.ends(), strict=True)
        table = pd.DataFrame({"link_id": network.link_ids, "from": tails, "to": heads})
        table = table.assign(flow=self.flow, load=self.load, time=self.time)
        if len(names) > 1:
            for name, flows in zip(names, self.class_flows, strict=True):
                table[f"flow_{name}"] = flows
        if np.any(network.backward):
            table["side"] = np.where(network.backward, "BA", "AB")
        return table[: network.n_roads]

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is odd about the network and the demand."""
        return doubts_about(self.scenario)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        kind = "System optimum" if self.objective == "system" else "User equilibrium"
        lines = [f"WARNING: {warning}" for warning in self.warnings]
        lines += [
            f"{kind} ({self.method}): {state} after {self.iterations:,} iterations",
            f"  curve              {self.cost or 'the b and power of each link'}",
            f"  trips              {self.scenario.trips[:, self.scenario.routed].sum():,.8g}",
            f"  relative gap       {self.gap:.2e}",
        ]
        if self.step is not None:
            lines.append(f"  last step          {self.step:.2e}")
        lines.append(f"  total travel time  {self.total_time:,.8g}")
        lines.append(f"  largest z          {self.z.max():.3g}")
        return "\n".join(lines)
