"""The correction of trip tables: each cell is multiplied by exp(shift), so none turns negative.

The shifts have a normal prior with a part for each cell, origin and destination, whose size
``spread`` is learnt from the counts, and a part that all cells of a table share.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from invtap.forward.sensitivity import Sensitivity
from invtap.model.base import Floats
from invtap.model.demand import Demand
from invtap.model.scenario import Scenario

MAX_COUNTS = 10_000  # the counts' covariance is a dense matrix
_SPREADS = np.geomspace(0.01, 1, 41)
_OF_ZONE = 0.5  # the sd of an origin's or destination's part, over that of a cell's
_OF_TOTAL = 0.3  # the sd of the shared part
_BLOCK_CELLS = 2**23


def next_spreads(spread: float) -> Floats:
    """Those to choose from. They grow slowly, or the cells would make up for a wrong curve."""
    return _SPREADS[max(1.5 * spread, 0.03) >= _SPREADS]


class Correction:
    """One vector of shifts for all scenarios. Tables that are proportional share theirs."""

    def __init__(self, scenarios: Sequence[Scenario]) -> None:
        self.scenarios, tables = scenarios, list[Demand]()
        self.slices: list[slice] = []
        for scenario in scenarios:
            k = next((k for k, t in enumerate(tables) if _alike(t, scenario.demand)), len(tables))
            if k == len(tables):
                tables.append(scenario.demand)
            start = sum(len(table.origin) for table in tables[:k])
            self.slices.append(slice(start, start + len(tables[k].origin)))
        self.size = sum(len(table.origin) for table in tables)
        self._zones = sparse.block_diag(
            [sparse.hstack([_one_hot(t.origin), _one_hot(t.destination)]) for t in tables], "csr"
        )
        self._tables = sparse.block_diag([np.ones((len(t.origin), 1)) for t in tables], "csr")

    def applied(self, shift: Floats) -> list[Scenario]:
        """The scenarios with corrected demand. Trips within a zone stay as they are."""
        pairs = zip(self.scenarios, self.slices, strict=True)
        return [s.with_demand(s.demand.scaled(np.exp(shift[own] * s.routed))) for s, own in pairs]

    def local(self, columns: Floats) -> Floats:
        """The prior covariance of the parts that scale with ``spread``, at 1, times ``columns``."""
        return columns + _OF_ZONE**2 * (self._zones @ (self._zones.T @ columns))

    def shared(self) -> Floats:
        """A factor (shift x table) of the prior covariance of the shared parts."""
        return _OF_TOTAL * self._tables.toarray()

    def shift(self, pull: Floats, spread: float) -> Floats:
        """The prior covariance times ``pull``. The prior's loss is ``pull @ shift / 2``."""
        shared = self.shared()
        return spread**2 * self.local(pull) + shared @ (pull @ shared)

    def pull(self, shift: Floats, spread: float) -> Floats:
        """The inverse of `shift`."""
        parts = sparse.hstack([_OF_ZONE * self._zones, _OF_TOTAL / spread * self._tables], "csr")
        inner = parts.T @ parts + sparse.eye_array(parts.shape[1])
        return (shift - parts @ spsolve(inner.tocsc(), parts.T @ shift)) / spread**2


class Response:
    """The derivative of the counts in the shifts. It is never formed: it has a column a pair."""

    def __init__(
        self, correction: Correction, parts: Sequence[Sensitivity], sizes: Sequence[int]
    ) -> None:
        self.correction, self._cuts = correction, np.cumsum(sizes)
        self._parts = list(zip(parts, correction.slices, strict=True))

    def of(self, shifts: Floats) -> Floats:
        """Count x column, for shift x column."""
        return np.vstack([part.to_demand(shifts[own]) for part, own in self._parts])

    def pull(self, weights: Floats) -> Floats:
        """Shift x column, for count x column."""
        pull = np.zeros((self.correction.size, weights.shape[1]))
        for (part, own), rows in zip(self._parts, np.split(weights, self._cuts), strict=False):
            pull[own] += part.from_rows(rows)
        return pull

    def shared(self) -> Floats:
        """A factor of the counts' covariance from the shared parts."""
        return self.of(self.correction.shared())

    def local(self) -> Floats:
        """The counts' covariance from the other parts, at a ``spread`` of 1."""
        size, step = int(self._cuts[-1]), max(1, _BLOCK_CELLS // self.correction.size)
        blocks = (np.eye(size, min(step, size - i), -i) for i in range(0, size, step))
        local = np.hstack([self.of(self.correction.local(self.pull(block))) for block in blocks])
        return (local + local.T) / 2


def _one_hot(index: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(index)), (np.arange(len(index)), index)))


def _alike(one: Demand, other: Demand) -> bool:
    return (
        (one.zones, one.classes) == (other.zones, other.classes)
        and np.array_equal(one.origin, other.origin)
        and np.array_equal(one.destination, other.destination)
        and np.allclose(one.trips / one.total, other.trips / other.total, rtol=1e-9, atol=0)
    )
