"""The derivatives of the readings in all unknowns, at one point.

Every unknown acts in one of two ways. It changes f on links at their present load, or it adds
flow on the present routes, which changes f too. Either way drivers then change route.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from invtap.forward.sensitivity import Sensitivity, loading
from invtap.inverse.families import N_BENDS, bends
from invtap.inverse.matching.readings import Case, Readings
from invtap.inverse.matching.unknowns import Unknowns
from invtap.model.assignment import Assignment
from invtap.model.base import Floats, Ints
from invtap.model.estimate import FittedCurve
from invtap.runtime.compiled import in_threads, thread_count

_MOST_BLOCKS = 4  # of a matrix, at one time: on a region each takes half a gigabyte


class _CaseResponse:
    """Of the readings of one case."""

    def __init__(self, case: Case, flows: Assignment, damping: float) -> None:
        self.flows, self.routes = flows, Sensitivity(flows, damping)
        scenario, slope = flows.scenario, sparse.diags_array(self.routes.slope)
        self.factor, self.rise = flows.factor, self.routes.slope * flows.load
        # What class flows add to f, and what f adds to the logarithm of each time.
        self.congestion = sparse.hstack([weight * slope for weight in scenario.weights], "csr")
        free = sparse.diags_array(scenario.network.free_flow_time)
        times = sparse.diags_array(1 / (case.times @ flows.time)) @ case.times @ free
        no_counts = sparse.csr_array((case.counts.shape[0], times.shape[1]))
        self.of_factor = sparse.vstack([no_counts, times], "csr")
        self.of_flows = sparse.vstack([case.counts, times @ self.congestion], "csr")

    def __call__(self, factor: Floats, added: Floats | None = None) -> Floats:
        """Reading x column, for changes of f (link x column) and ``added`` class flows."""
        if added is None:
            return self.of_factor @ factor + self.of_flows @ self.routes.rerouted(factor)
        moved = added + self.routes.rerouted(factor + self.congestion @ added)
        return self.of_factor @ factor + self.of_flows @ moved

    def transposed(self, weights: Floats) -> tuple[Floats, Floats]:
        """Link x column and class flow x column, for ``weights`` (reading x column)."""
        on_flows = self.of_flows.T @ weights
        on_routes = self.routes.transposed(on_flows)
        return self.of_factor.T @ weights + on_routes, on_flows + self.congestion.T @ on_routes


class Linear:
    """The readings near the equilibria ``flows`` of ``theta``. See `Sensitivity` for damping."""

    def __init__(
        self,
        readings: Readings,
        unknowns: Unknowns,
        theta: Floats,
        flows: Sequence[Assignment],
        damping: float = 0.0,
    ) -> None:
        self.readings, self.unknowns, self._theta = readings, unknowns, theta
        pairs = zip(readings.cases, flows, strict=True)
        self._cases = [_CaseResponse(case, own, damping) for case, own in pairs]
        self.cycles = sum(case.routes.cycles for case in self._cases)

    @cached_property
    def parts(self) -> list[FittedCurve]:
        """The curves here, and where their links lie."""
        unknowns = self.unknowns
        used = unknowns.groups.used([case.flows.z for case in self._cases])
        curves = unknowns.families.curves(self._theta[unknowns.curves])
        return list(map(FittedCurve.from_data, curves, used))

    def bends(self, k: int) -> Floats:
        """Link x bend of every curve: the change of log f in case ``k``."""
        z, curve_of = self._cases[k].flows.z, self.unknowns.groups.curve_of[k]
        bent = np.zeros((len(z), len(self.parts), N_BENDS))
        for g, part in enumerate(self.parts):
            bent[curve_of == g, g] = bends(part.curve, part.z_range[1], part.z95, z[curve_of == g])
        return bent.reshape(len(z), -1)

    def to_theta(self, whole: bool = True) -> Floats:
        """Reading x theta. Unless ``whole``, only the curves' and the weights' are filled in."""
        unknowns = self.unknowns
        jacobian = np.zeros((len(self.readings), len(unknowns)))
        size = len(unknowns) if whole else unknowns.weights.stop
        for k, (case, response) in enumerate(zip(self.readings.cases, self._cases, strict=True)):
            flows, scenario = response.flows, response.flows.scenario
            factor = np.zeros((len(flows.z), size))
            added = np.zeros((flows.class_flows.size, size))
            factor[:, unknowns.curves] = unknowns.families.on_links(
                self._theta[unknowns.curves], flows.z, unknowns.groups.curve_of[k]
            )[1]
            for column, name in enumerate(unknowns.free, unknowns.weights.start):
                own = scenario.weights * (np.array(scenario.names) == name)
                factor[:, column] = response.routes.slope * (own @ flows.class_flows)
            if whole:
                added[:, unknowns.totals.start + unknowns.errors.table_of[k]] = np.ravel(
                    flows.class_flows
                )
                factor[:, unknowns.level] = response.factor[:, None]
                factor[:, unknowns.bends] = response.factor[:, None] * self.bends(k)
            jacobian[case.rows, :size] = response(factor, added)
        return jacobian

    def to_factor(self, changes: Sequence[Floats]) -> Floats:
        """Reading x column, for relative changes of f - 1 in each case (link x column)."""
        found = np.zeros((len(self.readings), changes[0].shape[1]))
        for case, response, change in zip(self.readings.cases, self._cases, changes, strict=True):
            found[case.rows] = response((response.factor - 1)[:, None] * change)
        return found

    def to_errors(self, errors: Floats) -> Floats:
        """Reading x column, for error x column."""
        found = np.zeros((len(self.readings), errors.shape[1]))
        for k, (case, response) in enumerate(zip(self.readings.cases, self._cases, strict=True)):
            time, capacity, demand = (errors[own] for own in self.unknowns.errors.of_case(k))
            factor = response.factor[:, None] * time - response.rise[:, None] * capacity
            found[case.rows] = response(factor, self._loadings[k] @ demand)
        return found

    def from_readings(self, weights: Floats) -> Floats:
        """The transpose of `to_errors`: error x column, for reading x column."""
        found = np.zeros((len(self.unknowns.errors), weights.shape[1]))
        for k, (case, response) in enumerate(zip(self.readings.cases, self._cases, strict=True)):
            time, capacity, demand = self.unknowns.errors.of_case(k)
            on_factor, on_flows = response.transposed(weights[case.rows])
            found[time] += response.factor[:, None] * on_factor
            found[capacity] -= response.rise[:, None] * on_factor
            found[demand] += self._loadings[k].T @ on_flows
        return found

    def matrix(self, rows: Ints, sd: Floats, threads: int | None) -> Floats:
        """Error x reading, for the readings ``rows`` and errors of this ``sd``."""

        def one(block: Ints) -> Floats:
            weights = np.zeros((len(self.readings), len(block)))
            weights[block, np.arange(len(block))] = 1
            return (self.from_readings(weights) * sd[:, None]).astype(np.float32)

        _ = self._loadings  # made once, before the threads need them
        blocks = np.array_split(rows, len(rows) // 256 + 1)
        return np.hstack(in_threads(one, blocks, min(thread_count(threads), _MOST_BLOCKS)))

    @cached_property
    def _loadings(self) -> list[sparse.csr_array]:
        factors = self.unknowns.errors.factors
        return [loading(case.flows, factors(k)) for k, case in enumerate(self._cases)]
