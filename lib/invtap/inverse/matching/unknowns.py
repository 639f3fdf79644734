"""All that readings may tell, and the scenarios that follow from it.

A few unknowns bear on the whole network: that is ``theta``. The many others are the ``errors`` of
single links and trips, each the logarithm of a factor, with a normal prior around 0.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np
from scipy import sparse

from invtap.inverse.families import N_BENDS, Families
from invtap.inverse.groups import CurveGroups
from invtap.model.base import Floats, Ints
from invtap.model.demand import Demand
from invtap.model.network import Network
from invtap.model.scenario import Scenario

T = TypeVar("T")

OF_THE_MODEL = ("free_flow_time", "capacity", "demand")
_OF_ZONE = 0.4  # the sd of an origin's or a destination's error, over that of a cell's
_CELLS = 5000  # of a table, the largest, have an error of their own; the others average out


class Errors:
    """The layout of the errors. The same links share theirs, and so do proportional tables.

    A table's are those of its largest cells, then of each origin, then of each destination.
    """

    def __init__(self, scenarios: Sequence[Scenario]) -> None:
        networks, self._network_of = _distinct([s.network for s in scenarios], _same_links)
        tables, self.table_of = _distinct([s.demand for s in scenarios], _proportional)
        routed = [scenarios[self.table_of.index(t)].routed for t in range(len(tables))]
        self._factors = list(map(_factors, tables, routed))
        sizes = [n.n_links for n in networks] * 2 + [f.shape[1] for f in self._factors]
        self._slices = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]
        self._networks, self.tables = len(networks), len(tables)
        sources = [0] * len(networks) + [1] * len(networks) + [2] * len(tables)
        self.source: Ints = np.repeat(sources, sizes)  # by error: its position in OF_THE_MODEL
        self._scale = np.ones(len(self.source))
        for table, own in zip(tables, self._slices[2 * len(networks) :], strict=True):
            self._scale[own][-2 * len(table.zones) :] = _OF_ZONE

    def __len__(self) -> int:
        return len(self.source)

    def sd(self, sizes: Mapping[str, float]) -> Floats:
        """By error, that of its prior."""
        return self._scale * np.array([sizes.get(name, 0.0) for name in OF_THE_MODEL])[self.source]

    def of_case(self, k: int) -> tuple[slice, slice, slice]:
        """Where the errors of a case's free-flow times, capacities and demand lie."""
        network, table = self._network_of[k], 2 * self._networks + self.table_of[k]
        return self._slices[network], self._slices[self._networks + network], self._slices[table]

    def factors(self, k: int) -> sparse.csr_array:
        """Pair x error of that case's demand: which errors add up to the pair's."""
        return self._factors[self.table_of[k]]


class Unknowns:
    """The layout of theta, in this order.

    ``curves``: the families' unknowns. ``weights``: the logarithm of each weight to be estimated.
    ``totals``: that of a factor on each trip table. ``level``: that of a factor on all free-flow
    times. ``bends``: how far each curve leaves its family.
    """

    def __init__(
        self, scenarios: Sequence[Scenario], groups: CurveGroups, families: Families, errors: Errors
    ) -> None:
        self.scenarios, self.groups = scenarios, groups
        self.families, self.errors = families, errors
        self.free = {c.name: c for s in scenarios for c in s.classes if c.estimated}
        sizes = len(families.lower), len(self.free), errors.tables, 1, N_BENDS * len(groups.labels)
        ends = np.cumsum([0, *sizes]).tolist()
        self.curves, self.weights, self.totals, self.level, self.bends = (
            slice(*pair) for pair in pairwise(ends)
        )
        self.lower, self.upper = np.full(ends[-1], -np.inf), np.full(ends[-1], np.inf)
        self.lower[self.curves], self.upper[self.curves] = families.lower, families.upper

    def __len__(self) -> int:
        return len(self.lower)

    def theta(self, of_curves: Floats) -> Floats:
        """These curves, and all else as the user gave it."""
        theta = np.zeros(len(self))
        theta[self.curves] = of_curves
        theta[self.weights] = np.log([c.load for c in self.free.values()])
        return theta

    def scenario(
        self,
        k: int,
        theta: Floats,
        errors: Floats,
        more_time: Floats | float = 0.0,
        more_trips: Floats | float = 0.0,
    ) -> Scenario:
        """Case ``k`` under these unknowns. Trips within a zone stay as they are."""
        given, (time, capacity, demand) = self.scenarios[k], self.errors.of_case(k)
        moved = errors.any() or theta[self.totals].any() or theta[self.level].any()
        if not (moved or self.free or np.any(more_time) or np.any(more_trips)):
            return given
        weights = dict(zip(self.free, np.exp(theta[self.weights]), strict=True))
        trips = self.errors.factors(k) @ errors[demand] + more_trips
        return given.scaled(
            np.exp(errors[time] + theta[self.level] + more_time),
            np.exp(errors[capacity]),
            np.exp((trips + theta[self.totals][self.errors.table_of[k]]) * given.routed),
            np.array([weights.get(c.name, c.load) for c in given.classes], dtype=float),
        )


def _distinct(items: Sequence[T], alike: Callable[[T, T], bool]) -> tuple[list[T], list[int]]:
    """The first of each kind, and by item the position of its kind."""
    kinds: list[T] = []
    for item in items:
        if not any(alike(kind, item) for kind in kinds):
            kinds.append(item)
    return kinds, [next(k for k, kind in enumerate(kinds) if alike(kind, i)) for i in items]


def _factors(table: Demand, routed: np.ndarray) -> sparse.csr_array:
    largest = np.sort(np.argsort(-table.trips.sum(axis=0) * routed, kind="stable")[:_CELLS])
    pairs, cells, zones = np.arange(len(routed)), len(largest), len(table.zones)
    rows = np.concatenate([largest, pairs, pairs])
    columns = np.r_[:cells, cells + table.origin, cells + zones + table.destination]
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(pairs), cells + 2 * zones))


def _same_links(one: Network, other: Network) -> bool:
    return one is other or (one.link_ids, one.ends()) == (other.link_ids, other.ends())


def _proportional(one: Demand, other: Demand) -> bool:
    return one is other or (
        (one.zones, one.classes) == (other.zones, other.classes)
        and np.array_equal(one.origin, other.origin)
        and np.array_equal(one.destination, other.destination)
        and np.allclose(one.trips / one.total, other.trips / other.total, rtol=1e-9, atol=0)
    )
