"""The routes of an exact equilibrium, as plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from invtap.model.base import Floats, Ints


class Routes(NamedTuple):
    """The routes of consecutive pairs. Shares, unlike flows, outlive a change of demand."""

    number: Ints  # by pair: its number of routes
    length: Ints  # by route: its number of links
    share: Floats  # by route: its part of the pair's trips, the same for every class of the group
    links: Ints  # of each route in turn, from origin to destination

    @classmethod
    def none(cls, pairs: int) -> Self:
        """No route for any of ``pairs`` pairs."""
        empty = np.empty(0, dtype=np.int32)
        return cls(np.zeros(pairs, dtype=np.int32), empty, np.empty(0), empty.astype(np.uint32))

    @classmethod
    def joined(cls, parts: Sequence[Routes]) -> Self:
        """The pairs of all ``parts``, in order."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def split(self, bounds: Ints) -> list[Routes]:
        """The parts between the pair positions ``bounds``."""
        routes = offsets(self.number)[bounds]
        cuts = bounds, routes, routes, offsets(self.length)[routes]
        pieces = [np.split(array, at[1:-1]) for array, at in zip(self, cuts, strict=True)]
        return [Routes(*part) for part in zip(*pieces, strict=True)]

    def take(self, pairs: Ints) -> Routes:
        """The routes of ``pairs``; -1 stands for a pair with none."""
        count = np.where(pairs < 0, 0, self.number[pairs]).astype(np.int32)
        routes = _ranges(offsets(self.number)[pairs], count)
        links = _ranges(offsets(self.length)[routes], self.length[routes])
        return Routes(count, self.length[routes], self.share[routes], self.links[links])


def offsets(counts: Ints) -> Ints:
    """Where each of consecutive runs starts, and where the last one ends."""
    starts = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


def _ranges(starts: Ints, counts: Ints) -> Ints:
    return np.repeat(starts - offsets(counts)[:-1], counts) + np.arange(counts.sum())
