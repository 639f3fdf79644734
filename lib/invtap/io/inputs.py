"""From whatever the user passes to the objects of the model."""

from __future__ import annotations

from typing import Any, TypedDict

from invtap.model.costs import Cost
from invtap.model.scenario import Scenario


class Model(TypedDict, total=False):
    """The options that turn a network and its demand into a `Scenario`."""

    classes: Any
    through_zones: bool | None
    distance_weight: float
    toll_weight: float


def as_scenario(network: Any, demand: Any, model: Model) -> Scenario:
    """A scenario as it is, or one made from its parts."""
    return network if isinstance(network, Scenario) else Scenario(network, demand, **model)


def as_cost(cost: Any) -> Cost:
    """A cost specification."""
    return cost
