"""What is approximated on large networks, where every equilibrium is dear."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from invtap.model.scenario import Scenario


class Effort(NamedTuple):
    """For networks of up to a ``size``, in zones times links."""

    size: float
    worlds: int  # of a round on the way; that which gives the band has three times as many
    rounds: tuple[int, int]  # on the way: the least and the most
    looser: float  # the factor on the gaps of the fit's own equilibria
    world_gap: float  # over the square of the share by which a world's errors move costs
    trusts_small: bool  # whether a small count may be taken as more exact than one of mean size
    corrections: int  # steps, at most
    folds: int  # by default, where demand is adjusted; that can follow any count
    renews: bool  # whether each round takes the covariance of the readings anew


_SMALL = Effort(
    5e5,
    worlds=32,
    rounds=(2, 6),
    looser=1,
    world_gap=0.03,
    trusts_small=True,
    corrections=12,
    folds=5,
    renews=True,
)
_MEDIUM = _SMALL._replace(
    size=2e7, worlds=12, rounds=(2, 4), looser=10, world_gap=0.1, corrections=8, renews=False
)
# Small flows turn on and off with the least change here. A few of them would make a band far too
# narrow, around a false minimum.
_LARGE = _MEDIUM._replace(
    size=float("inf"),
    worlds=8,
    rounds=(1, 2),
    looser=300,
    world_gap=0.3,
    trusts_small=False,
    corrections=4,
    folds=0,
)


def effort_for(scenarios: Sequence[Scenario]) -> Effort:
    """By the largest."""
    size = max(len(s.demand.zones) * s.network.n_links for s in scenarios)
    return next(effort for effort in (_SMALL, _MEDIUM, _LARGE) if size <= effort.size)
