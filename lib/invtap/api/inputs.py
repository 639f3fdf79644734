"""From whatever the user passes to the objects of the model."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from invtap.io.fit_json import read_fit
from invtap.io.parsing.text import PathLike
from invtap.io.read import NetworkSource, TableSource, read_counts, read_demand, read_network
from invtap.io.study import Study, is_study
from invtap.model.base import InputError, check_setting
from invtap.model.costs import Cost
from invtap.model.counts import Counts, Observation
from invtap.model.curves import CurvesBy, parse_curve
from invtap.model.demand import PAPER_CLASSES, VehicleClass
from invtap.model.estimate import Estimate, FittedCurve
from invtap.model.network import Network
from invtap.model.scenario import Scenario

CountsSource = Counts | TableSource | ArrayLike
CostSource = Cost | Estimate | PathLike
# What the first argument of `estimate` and `check` may be. A path may name a study file.
DataSource = NetworkSource | Scenario | Observation | Sequence[Observation]


class Model(TypedDict, total=False):
    """The options that turn a network and its demand into a `Scenario`."""

    classes: PathLike | Sequence[VehicleClass] | None  # a path is "paper" or a study file
    through_zones: bool | None
    distance_weight: float
    toll_weight: float
    nodes: TableSource | None  # positions for maps, as for `read_network`


def _options(model: Mapping[str, Any]) -> dict[str, Any]:
    if unknown := [name for name in model if name not in Model.__annotations__]:
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    return {name: value for name, value in model.items() if value is not None}


def as_classes(
    classes: PathLike | Sequence[VehicleClass] | None, network: Network
) -> Sequence[VehicleClass]:
    """The vehicle classes; none stands for the default."""
    if isinstance(classes, str) and classes == "paper":
        return PAPER_CLASSES
    if isinstance(classes, str | os.PathLike):
        if not os.path.exists(classes):
            raise InputError(f"classes is {os.fspath(classes)!r}: neither 'paper' nor a file")
        return Study(classes).classes(network)
    return tuple(classes or ())


def as_scenario(network: Any, demand: Any, model: Mapping[str, Any]) -> Scenario:
    """A scenario as it is, or one made from its parts."""
    options = _options(model)
    if isinstance(network, Scenario):
        if demand is not None or options:
            raise InputError("a Scenario has its own demand and options; give none beside it")
        return network
    if demand is None:
        raise InputError("a network needs its demand")
    network = read_network(network, options.pop("nodes", None))
    classes = as_classes(options.pop("classes", None), network)
    names = [c.name for c in classes if isinstance(c, VehicleClass)]
    return Scenario(network, read_demand(demand, names), classes, **options)


def as_observation(scenario: Scenario, counts: Any, name: str = "") -> Observation:
    """Counts from a file or a table, or an array in link order, laid on a scenario."""
    if isinstance(counts, list | tuple) and any(isinstance(c, str | os.PathLike) for c in counts):
        raise InputError("for several files of counts, give a study file or a list of Observation")
    if not isinstance(counts, np.ndarray | list | tuple):
        counts = read_counts(counts, scenario.names)
    return Observation(scenario, counts, name=name)


def as_observations(
    network: Any, demand: Any, counts: Any, model: Mapping[str, Any]
) -> list[Observation]:
    """From observations, a study file, a scenario and counts, or three sources."""
    if isinstance(network, Observation | list | tuple):
        listed = [network] if isinstance(network, Observation) else list(network)
        if not listed or not all(isinstance(item, Observation) for item in listed):
            raise InputError("give one Observation, or a list of them")
        if demand is not None or counts is not None or _options(model):
            raise InputError("an Observation has its own demand, counts and options")
        return listed
    if is_study(network):
        if demand is not None or counts is not None:
            raise InputError(f"{network}: a study file names its own demand and counts")
        return _from_study(Study(network), _options(model))
    if isinstance(network, Scenario) and counts is None:
        demand, counts = None, demand
    if counts is None:
        raise InputError("give a network, its demand and counts, or a study file (.toml)")
    return [as_observation(as_scenario(network, demand, model), counts)]


def _from_study(study: Study, overrides: dict[str, Any]) -> list[Observation]:
    observations, read_once = [], cache(read_network)
    for entry in study.observations():
        options = {name: entry[name] for name in Model.__annotations__ if name in entry}
        if study.has_classes:
            options["classes"] = study.path
        options |= overrides
        network = read_once(entry["network"], options.pop("nodes", None))
        scenario = as_scenario(network, entry["demand"], options)
        if (factor := entry.get("demand_factor", 1)) != 1:
            check_setting(f"{study.path}: demand_factor", factor, positive=True)
            scenario = scenario.with_demand(scenario.demand.scaled(factor))
        observations.append(as_observation(scenario, entry["counts"], entry["name"]))
    return observations


def as_cost(cost: CostSource) -> Cost:
    """A cost specification from a curve, a fit, the path of a stored fit, or text."""
    if isinstance(cost, str | os.PathLike):
        if not (os.path.exists(cost) or os.fspath(cost).lower().endswith(".json")):
            return parse_curve(os.fspath(cost))
        cost = read_fit(cost)
    if isinstance(cost, Estimate | FittedCurve):
        return cost.curve
    if not (cost is None or callable(cost) or isinstance(cost, CurvesBy)):
        raise InputError(f"cost must be a curve, a fit or text such as 'bpr:0.15,4', not {cost!r}")
    return cost
