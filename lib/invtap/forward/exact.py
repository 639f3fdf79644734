"""The exact equilibrium: shortest-path rounds find routes, and balancing shares them out."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from invtap.forward.balance import LARGEST_FACTOR, Contest, LinkState
from invtap.forward.routes import Choices, add_flow, choices, renew
from invtap.forward.shortest import Router, Trees
from invtap.model.assignment import Assignment
from invtap.model.base import Floats, InputError
from invtap.model.costs import Cost, LinkCosts
from invtap.model.routes import Routes, offsets
from invtap.model.scenario import RoutingGroup, Scenario

# Balancing aims at this share of the last gap: any closer, and missing routes are all that is left.
_AIM = 0.01
# The most work between two rounds, in visits to links. Only classes that rank routes differently
# use it up. The largest figure is about a second, so that Ctrl-C is felt.
_BUDGET_IN_ROUNDS, _LEAST_BUDGET, _MOST_BUDGET = 30, 5_000_000, 400_000_000
_ROUNDS_TO_LEAVE_THE_CAP = 20  # a first loading may overflow a steep curve; an equilibrium may not


class _GroupRoutes:
    """The routes of one routing group, by batch of origins."""

    def __init__(self, scenario: Scenario, group: RoutingGroup, threads: int | None) -> None:
        self.router = Router(scenario, group, threads)
        self.bounds = self.router.pair_bounds
        self._responsive = scenario.responsive
        self._constant = group.fixed + np.where(scenario.responsive, 0, group.time)
        self.adopt(Routes.none(len(group.pairs)))
        self.change(scenario, group)

    def change(self, scenario: Scenario, group: RoutingGroup) -> None:
        constant = group.fixed + np.where(scenario.responsive, 0, group.time)
        if not np.array_equal(constant, self._constant):
            self._constant = constant
            self.choices = [choices(part, self._responsive, constant) for part in self.routes]
        self.group = group
        self.load = scenario.weights[group.classes] @ group.trips
        self.paying = group.scale @ group.trips

    def adopt(self, routes: Routes) -> None:
        self.complete = bool(routes.number.all())
        self.routes = routes.split(self.bounds)
        self.choices = [choices(part, self._responsive, self._constant) for part in self.routes]

    def renew(self, factor: Floats) -> float:
        """One round. Returns the cost paid beyond the shortest routes; inf if a pair had none."""
        cost = self.group.cost(factor)

        def one(trees: Trees) -> float:
            batch, paying = trees.batch, self.paying[trees.pairs]
            routes, excess = renew(self.routes[batch], self.router.graph, trees, cost, paying)
            self.routes[batch] = routes
            self.choices[batch] = choices(routes, self._responsive, self._constant)
            return excess

        excess = sum(self.router.each_batch(cost, one))
        known, self.complete = self.complete, True
        return excess if known else np.inf

    def flow(self, amount: Floats) -> Floats:
        flow = np.zeros(len(self._constant))
        for routes, start, stop in zip(self.routes, self.bounds, self.bounds[1:], strict=False):
            add_flow(routes, amount[start:stop], flow)
        return flow


class Equilibrator:
    """Solves one scenario again and again, each time from the routes that it last found."""

    def __init__(self, scenario: Scenario, threads: int | None = None) -> None:
        self.scenario = scenario
        self._groups = [_GroupRoutes(scenario, group, threads) for group in scenario.groups]
        self._times = np.array([group.time for group in scenario.groups])
        work = sum(len(np.unique(g.origin)) for g in scenario.groups) * scenario.network.n_links
        self._budget = int(np.clip(_BUDGET_IN_ROUNDS * work, _LEAST_BUDGET, _MOST_BUDGET))

    def start_from(self, earlier: Assignment) -> None:
        """Take over the routes of an exact solution on the same links, pair by pair."""
        old, new = earlier.scenario, self.scenario
        if not earlier.routes:
            raise InputError("start must come from the exact method; MSA keeps no routes")
        if not all(
            map(
                np.array_equal,
                (old.network.tail, old.network.head, old.closed),
                (new.network.tail, new.network.head, new.closed),
            )
        ):
            raise InputError("start must have the same links, in the same order, and closed zones")
        size = np.int64(len(new.closed))
        for g, mine in enumerate(self._groups):
            fitting = [  # the groups whose routes this one may use
                k for k, other in enumerate(old.groups) if mine.group.allowed[other.allowed].all()
            ]
            if fitting:
                k = g if g in fitting else fitting[0]
                have, want = (x.origin * size + x.destination for x in (old.groups[k], mine.group))
                order = np.argsort(have)
                found = order[np.searchsorted(have, want, sorter=order).clip(max=len(have) - 1)]
                mine.adopt(earlier.routes[k].take(np.where(have[found] == want, found, -1)))

    def change(self, scenario: Scenario) -> None:
        """Go on with a scenario that `Scenario.scaled` has made from this one."""
        self.scenario = scenario
        self._times = np.array([group.time for group in scenario.groups])
        for mine, group in zip(self._groups, scenario.groups, strict=True):
            mine.change(scenario, group)

    def solve(
        self,
        cost: Cost,
        gap: float,
        max_iterations: int,
        *,
        system: bool = False,
        report: Callable[[int, float], None] | None = None,
    ) -> Assignment:
        """Iterate to a relative ``gap``. An iteration is one shortest-path round."""
        scenario = self.scenario
        state = LinkState(LinkCosts(scenario, cost), marginal=system)
        trips = sum(float(g.paying.sum()) for g in self._groups)
        _, total = self._refresh(state)
        # Known routes are worth balancing before the first round.
        reached = 1e-5 if all(g.complete for g in self._groups) else np.inf
        for iteration in range(1, max_iterations + 1):
            if reached < np.inf:
                self._balance(state, max(_AIM * reached, 0.2 * gap) * total / trips)
            factor, total = self._refresh(state)
            excess = sum(group.renew(factor) for group in self._groups)
            reached = max(excess, 0.0) / total if total else excess  # with no cost, 0 or inf
            if report:
                report(iteration, reached)
            overflows = iteration >= _ROUNDS_TO_LEAVE_THE_CAP and factor.max() >= LARGEST_FACTOR
            if reached <= gap or overflows:
                break
        if reached == np.inf:  # stopped after the first loading, whose gap is yet to be measured
            factor, total = self._refresh(state)
            reached = sum(group.renew(factor) for group in self._groups) / (total or 1)
        flows = np.zeros_like(scenario.times)
        for mine in self._groups:
            for u, amount in zip(mine.group.classes, mine.group.trips, strict=True):
                flows[u] = mine.flow(amount)
        routes = tuple(Routes.joined(group.routes) for group in self._groups)
        return Assignment(
            scenario,
            cost,
            flows,
            "exact",
            reached,
            iteration,
            reached <= gap,
            objective="system" if system else "user",
            routes=routes,
        )

    def _refresh(self, state: LinkState) -> tuple[Floats, float]:
        """f and the total cost, with the load summed afresh so that no rounding builds up."""
        loads = [group.flow(group.load) for group in self._groups]
        factor, total = state.set_load(np.sum(loads, axis=0) + self.scenario.network.preload), 0.0
        for group, load in zip(self._groups, loads, strict=True):
            paying = load if np.array_equal(group.load, group.paying) else group.flow(group.paying)
            total += float((paying * group.group.cost(factor)).sum())
        return factor, total

    def _balance(self, state: LinkState, tolerance: float) -> None:
        batches = [
            (g, mine.load[start + part.pair], routes, part)
            for g, mine in enumerate(self._groups)
            for start, routes, part in zip(mine.bounds, mine.routes, mine.choices, strict=False)
        ]
        every = Choices(*map(np.concatenate, zip(*(part for *_, part in batches), strict=True)))
        contest = Contest(
            group=np.concatenate([np.full(len(load), g, np.uint32) for g, load, *_ in batches]),
            load=np.concatenate([load for _, load, *_ in batches]),
            first_route=offsets(every.number),
            first_link=offsets(every.length).view(np.uint64),
            base=every.base,
            share=np.concatenate([routes.share[part.route] for *_, routes, part in batches]),
            links=every.links,
        )
        state.balance(contest, self._times, tolerance, self._budget)
        done = 0
        for *_, routes, part in batches:
            routes.share[part.route] = contest.share[done : done + len(part.route)]
            done += len(part.route)
