"""The counts and times of all observations in one vector, and which of them belong together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from invtap.model.assignment import Assignment
from invtap.model.base import Bools, Floats, Ints
from invtap.model.observation import Observation
from invtap.model.scenario import Scenario

TIME = 0  # the kind of a time; a vehicle total is 1, and the classes follow


@dataclass(frozen=True, eq=False)
class Case:
    """One scenario with its readings. Observations of the same scenario share an equilibrium."""

    scenario: Scenario
    counts: sparse.csr_array  # count x class flow
    times: sparse.csr_array  # time x link
    rows: Ints  # the positions among all readings of its counts, and then of its times


@dataclass(frozen=True, eq=False)
class Readings:
    """Every array has an entry a reading. The value of a time is its logarithm."""

    cases: tuple[Case, ...]
    value: Floats
    given_sd: Floats  # NaN where none is stated
    observation: Ints
    position: Ints  # among the counts, or the times, of its observation
    kind: Ints
    detector: Ints  # all days and kinds of a link share one

    @classmethod
    def of(cls, observations: Sequence[Observation]) -> Self:
        """Detectors are numbered by their nodes' ids, so the order of rows does not matter."""
        values, sds, days, positions, kinds, places = [], [], [], [], [], []
        for k, o in enumerate(observations):
            ends, unstated = o.scenario.network.ends(), np.full(len(o.values), np.nan)
            tables = [(o.links, o.values, unstated if o.sd is None else o.sd, o.kinds + 2)]
            if o.times is not None:
                kind = np.full(len(o.times.values), TIME)
                tables.append((o.times.matrix, np.log(o.times.values), o.times.relative_sd, kind))
            for links, value, sd, kind in tables:
                places += [ends[a] for a in links.indices[links.indptr[:-1]]]
                values.append(value)
                sds.append(sd)
                kinds.append(kind)
                days.append(np.full(len(value), k))
                positions.append(np.arange(len(value)))
        day, kind = np.concatenate(days), np.concatenate(kinds)
        number = {place: i for i, place in enumerate(sorted(set(places)))}
        return cls(
            _cases(observations, day, kind == TIME),
            np.concatenate(values),
            np.concatenate(sds),
            day,
            np.concatenate(positions),
            kind,
            np.array([number[place] for place in places]),
        )

    def __len__(self) -> int:
        return len(self.value)

    @property
    def timed(self) -> Bools:
        """By reading, whether it is a time."""
        return self.kind == TIME

    @property
    def on_roads(self) -> Bools:
        """By reading: not for a count on links of constant cost, whose flow need not be unique."""
        found = np.ones(len(self), dtype=bool)
        for case in self.cases:
            roads = np.tile(case.scenario.responsive, len(case.scenario.classes))
            found[case.rows[: case.counts.shape[0]]] = case.counts @ roads > 0
        return found

    @property
    def mean_count(self) -> float:
        """Or 1, where there is none to go by."""
        counts = self.value[~self.timed]
        return float(counts.mean()) if counts.any() else 1.0

    def only(self, kept: Bools) -> Self:
        """Some of the readings."""
        cases, new_row = [], np.cumsum(kept) - 1
        for case in self.cases:
            counts, times = map(np.flatnonzero, np.split(kept[case.rows], [case.counts.shape[0]]))
            rows = new_row[case.rows[kept[case.rows]]]
            cases.append(Case(case.scenario, case.counts[counts], case.times[times], rows))
        columns = {name: column[kept] for name, column in vars(self).items() if name != "cases"}
        return replace(self, cases=tuple(cases), **columns)

    def modelled(self, flows: Sequence[Assignment]) -> Floats:
        """By reading, its value at the equilibrium of each case."""
        values = np.empty(len(self))
        for case, own in zip(self.cases, flows, strict=True):
            times = np.log(case.times @ own.time) if case.times.shape[0] else []
            values[case.rows] = np.append(case.counts @ own.class_flows.ravel(), times)
        return values

    def over_days(self, values: Floats) -> Floats:
        """By reading, the sum of ``values`` over all readings of its detector and kind."""
        return sum_within(values, self.detector, self.kind)

    def thinned(self, most: int, rng: np.random.Generator) -> Bools:
        """Whole detectors, drawn at random, with at most ``most`` readings together."""
        order = rng.permutation(self.detector.max() + 1)[self.detector]
        return np.argsort(np.argsort(order, kind="stable")) < most


def _cases(observations: Sequence[Observation], day: Ints, timed: Bools) -> tuple[Case, ...]:
    cases = []
    for scenario in dict.fromkeys(o.scenario for o in observations):
        own = {k: o for k, o in enumerate(observations) if o.scenario is scenario}
        times = [sparse.csr_array((0, scenario.network.n_links))]
        times += [o.times.matrix for o in own.values() if o.times is not None]
        counts, mine = [o.matrix for o in own.values()], np.isin(day, list(own))
        rows = np.append(np.flatnonzero(mine & ~timed), np.flatnonzero(mine & timed))
        cases.append(
            Case(scenario, sparse.vstack(counts, "csr"), sparse.vstack(times, "csr"), rows)
        )
    return tuple(cases)


def sum_within(values: Floats, *labels: Ints) -> Floats:
    """By entry, the sum of ``values`` over the entries that share all its ``labels``."""
    key = np.ravel_multi_index(labels, [label.max() + 1 for label in labels])
    group = np.unique(key, return_inverse=True)[1]
    return np.asarray(np.bincount(group, values)[group], dtype=float)
