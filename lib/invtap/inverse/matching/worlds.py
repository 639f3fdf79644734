"""Simulated worlds: equilibria of networks and trip tables that differ from the model's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from invtap.inverse.matching.linear import Linear
from invtap.inverse.matching.readings import Readings
from invtap.inverse.matching.search import Matcher, Point
from invtap.inverse.matching.unknowns import OF_THE_MODEL, Unknowns
from invtap.model.assignment import Assignment
from invtap.model.base import Floats
from invtap.runtime.parallel import run_all
from invtap.runtime.progress import Report

_AT_ONCE = 16  # worlds of one task
_ON_COSTS = np.array([1.0, 0.5, 0.2])  # how far each source moves costs, for its size


@dataclass(frozen=True, eq=False)
class Worlds:
    """Every array has a column a world."""

    theta: Floats
    sizes: Floats  # a row for each source of error of the model
    errors: Floats
    readings: Floats  # without noise


class Simulator:
    """Makes worlds, the same with any ``executor``."""

    def __init__(
        self, matcher: Matcher, rng: np.random.Generator, executor: Executor | None, report: Report
    ) -> None:
        self._matcher, self._rng, self._executor, self._report = matcher, rng, executor, report
        self.made = 0

    def __call__(self, base: Point, linear: Linear, theta: Floats, sizes: Floats) -> Worlds:
        """A world for each column of ``theta`` and ``sizes``, near the point ``base``."""
        matcher, count = self._matcher, theta.shape[1]
        bends = [linear.bends(k) for k in range(len(base.flows))]
        shared = matcher.readings, linear.unknowns, base.flows, bends, matcher.threads
        blocks = np.array_split(np.arange(count), -(-count // _AT_ONCE))
        planned = self.made + count

        def within(worlds: int) -> None:
            self._report(self.made + worlds, planned)

        def done(result: tuple[Floats, Floats]) -> None:
            self.made += result[0].shape[1]
            self._report(self.made, planned)

        heard = None if self._executor else within  # another process cannot call back
        tasks = [
            (*shared, theta[:, b], sizes[:, b], self._rng.integers(2**63), heard) for b in blocks
        ]
        errors, readings = zip(*run_all(_solve, tasks, self._executor, done), strict=True)
        return Worlds(theta, sizes, np.hstack(errors), np.hstack(readings))


def _solve(
    readings: Readings,
    unknowns: Unknowns,
    near: Sequence[Assignment],
    bends: Sequence[Floats],
    threads: int | None,
    thetas: Floats,
    sizes: Floats,
    seed: int,
    report: Callable[[int], None] | None,
) -> tuple[Floats, Floats]:
    """A bend is a factor on each link's time, as at the load that the link has in ``near``."""
    rng, layout = np.random.default_rng(seed), unknowns.errors
    matcher = Matcher(readings, None, threads, errors=layout)
    found: list[tuple[Floats, Floats]] = []
    for theta, size in zip(thetas.T, sizes.T, strict=True):
        if report:
            report(len(found))
        errors = layout.sd(dict(zip(OF_THE_MODEL, size, strict=True)))
        errors = errors * rng.standard_normal(len(layout))
        of_tables, scenarios = dict[int, Floats](), []
        for k, bent in enumerate(bends):
            table = layout.table_of[k]
            if table not in of_tables:  # its cells with no error of their own
                small = np.diff(layout.factors(k).indptr) < 3
                of_tables[table] = size[2] * small * rng.standard_normal(len(small))
            more = bent @ theta[unknowns.bends], of_tables[table]
            scenarios.append(unknowns.scenario(k, theta, errors, *more))
        cost = unknowns.groups.cost(unknowns.families.curves(theta[unknowns.curves]))
        gap = float(np.clip(matcher.effort.world_gap * (size * _ON_COSTS).max() ** 2, 1e-9, 1e-2))
        matcher.start_from(near)
        flows = matcher.solve(scenarios, cost, gap, verify=False)
        found.append((errors, readings.modelled(flows)))
    return np.array([errors for errors, _ in found]).T, np.array([values for _, values in found]).T
