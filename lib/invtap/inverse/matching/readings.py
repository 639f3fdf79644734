"""The counts of all observations in one vector, and which of them belong together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from invtap.model.base import Bools, Floats, Ints
from invtap.model.counts import Observation


class Readings(NamedTuple):
    """Every array has an entry a count."""

    counted: Floats
    given_sd: Floats  # NaN where none is stated
    observation: Ints
    kind: Ints  # 0 for a vehicle total, else 1 + the position of the class
    detector: Ints  # all days and classes of a link share one

    @classmethod
    def of(cls, observations: Sequence[Observation]) -> Self:
        """Detectors are numbered by their nodes' ids, so the order of rows does not matter."""
        places, given = [], []
        for o in observations:
            ends = o.scenario.network.ends()
            places += [ends[a] for a in o.links.indices[o.links.indptr[:-1]]]
            given.append(np.full(len(o.values), np.nan) if o.sd is None else o.sd)
        number = {place: i for i, place in enumerate(sorted(set(places)))}
        return cls(
            np.concatenate([o.values for o in observations]),
            np.concatenate(given),
            np.repeat(np.arange(len(given)), [len(sd) for sd in given]),
            np.concatenate([o.kinds + 1 for o in observations]),
            np.array([number[place] for place in places]),
        )

    def only(self, kept: Bools) -> Self:
        """Some of the counts."""
        return type(self)._make(column[kept] for column in self)

    def over_days(self, values: Floats) -> Floats:
        """By count, the sum of ``values`` over all counts of its detector and kind."""
        return sum_within(values, self.detector, self.kind)


def sum_within(values: Floats, *labels: Ints) -> Floats:
    """By entry, the sum of ``values`` over the entries that share all its ``labels``."""
    key = np.ravel_multi_index(labels, [label.max() + 1 for label in labels])
    group = np.unique(key, return_inverse=True)[1]
    return np.asarray(np.bincount(group, values)[group], dtype=float)
