"""`check`: what a data set holds and what is odd about it, with nothing solved."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Unpack, cast

import numpy as np

from invtap.api.inputs import (
    CountsSource,
    DataSource,
    Model,
    TimesSource,
    as_detections,
    as_observations,
    as_scenario,
    lacks_trip_table,
)
from invtap.io.read import DemandSource, NetworkSource, read_network
from invtap.io.study import is_study
from invtap.model.base import Floats, InputError, once
from invtap.model.connectivity import routing_error
from invtap.model.detections import Detections
from invtap.model.network import Network
from invtap.model.observation import MOST_IMBALANCE, Observation
from invtap.model.scenario import Scenario
from invtap.views.summary import as_lines

_HIGH_Z, _LOW_Z = 3.0, 0.1  # for the median and for the largest z of the counted links
_OVERLOAD = 5.0  # a zone's trips over the capacity of the links that leave it
_DAYS_SHOWN = 3
_SLOW = 1.25  # of the fastest tenth of times over free-flow time; miles for kilometres give 1.6
_FAR_SPEED = 50.0  # times the median: one of the two numbers is in another unit


@dataclass(repr=False)
class Diagnosis:
    """``errors`` would stop a run, ``warnings`` are doubts, and ``notes`` are assumptions."""

    facts: list[tuple[str, str]] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        errors = "".join(f"ERROR: {error}\n" for error in once(self.errors))
        return errors + as_lines(once(self.warnings), self.facts, once(self.notes))


def check(
    network: DataSource,
    demand: DemandSource | CountsSource | None = None,
    counts: CountsSource | None = None,
    *,
    times: TimesSource | None = None,
    **model: Unpack[Model],
) -> Diagnosis:
    """Explain the data that `estimate` would take. Demand and counts may be left out."""
    found = Diagnosis()
    is_scenario = isinstance(network, Scenario)
    has_counts = counts is not None or (is_scenario and demand is not None)
    if lacks_trip_table(network, demand, counts, times):
        _detections(
            found, as_detections(network, demand if counts is None else counts, times, model)
        )
    elif has_counts or isinstance(network, Observation | list | tuple) or is_study(network):
        _observations(found, as_observations(network, demand, counts, model, times))
    elif times is not None:
        raise InputError("times need counts beside them")
    elif is_scenario or demand is not None:
        _scenario(found, as_scenario(network, demand, model))
    else:
        _network(found, read_network(cast(NetworkSource, network), model.get("nodes")))
    return found


def _observations(found: Diagnosis, observations: list[Observation]) -> None:
    """Of many days on one scenario, the first few are described and all are checked."""
    seen: Counter[Scenario] = Counter()
    for number, observation in enumerate(observations, 1):
        start = len(found.facts)
        if len(observations) > 1:
            found.facts.append(("observation", observation.name or str(number)))
        if not seen[observation.scenario]:
            _scenario(found, observation.scenario)
        _counts(found, observation)
        seen[observation.scenario] += 1
        if seen[observation.scenario] > _DAYS_SHOWN:
            del found.facts[start:]
    if more := sum(max(days - _DAYS_SHOWN, 0) for days in seen.values()):
        found.facts.append(("observations", f"{more:,} more were checked"))


def _detections(found: Diagnosis, data: Detections) -> None:
    _network(found, data.network)
    links, days = len(np.unique(data.link)), data.day.max() + 1
    found.facts.append(("readings", f"{len(data.time):,}, on {links:,} links"))
    found.facts.append(("observations", f"{days:,}"))
    _range_of_z(found, data.z[data.z > 0])
    _ratios(found, data.time / np.bincount(data.reading, data.free_flow_time))
    found.facts.append(("method", "regression of time on load"))
    found.warnings += data.warnings
    found.notes += data.notes


def _ratios(found: Diagnosis, ratios: Floats) -> None:
    if not len(ratios):
        return
    spread = "from {:.3g} to {:.3g}, median {:.3g}".format(*np.quantile(ratios, [0, 1, 0.5]))
    found.facts.append(("times", f"{len(ratios):,}; over free-flow time {spread}"))
    if np.quantile(ratios, 0.1) > _SLOW:
        found.warnings.append(
            f"Even the fastest times are over {_SLOW} times the free-flow times. Unless all timed "
            "links are congested, look for a slip of unit, such as miles for kilometres."
        )


def _range_of_z(found: Diagnosis, z: Floats) -> None:
    if not len(z):
        return
    spread = "from {:.3g} to {:.3g}, median {:.3g}".format(*np.quantile(z, [0, 1, 0.5]))
    found.facts.append(("range of z", spread))
    if np.median(z) > _HIGH_Z or z.max() < _LOW_Z:
        found.warnings.append(
            f"z = load / capacity runs {spread}, which is implausible. Are counts and "
            "capacities for the same period, and for all lanes?"
        )


def _network(found: Diagnosis, network: Network) -> None:
    time, name = network.free_flow_time, network.source.name
    telling = network.congestible & (time > 0)
    size = f"{len(network.nodes):,} nodes, {network.n_links:,} links"
    found.facts.append(("network", f"{size}, of which {(~telling).sum():,} have a constant cost"))
    found.notes += network.notes
    if not telling.any():
        found.warnings.append(f"No link of {name} can congest, so it says nothing about the curve.")
        return
    typical = np.median(time[telling]), np.median(network.capacity[telling])
    found.facts.append(("median link", "free-flow time {:,.4g}, capacity {:,.6g}".format(*typical)))
    if typical[0] > 600:
        found.warnings.append(
            f"The free-flow times of {name} are implausible even as seconds. "
            "Lengths may be in feet or metres and speeds in miles or kilometres an hour."
        )
    measured = np.flatnonzero(telling & (network.length > 0))
    if len(measured):
        speed = np.log(network.length[measured]) - np.log(time[measured])
        odd = measured[np.abs(speed - np.median(speed)) > np.log(_FAR_SPEED)]
        if len(odd):
            cause = (
                f"length over time is implausible on {len(odd):,} links, first on this one: over "
                f"{_FAR_SPEED:.0f} times more or less than is usual here. Are units mixed?"
            )
            found.warnings.append(str(network.source.error(cause, int(odd[0]))))


def _scenario(found: Diagnosis, scenario: Scenario) -> None:
    network, demand, size = scenario.network, scenario.demand, len(scenario.closed)
    _network(found, network)
    errors = [str(error) for g in scenario.groups if (error := routing_error(scenario, g))]
    pairs, closed = scenario.trips.any(axis=0).sum(), scenario.closed.sum()
    classes = [
        f"{name} ({trips:,.6g} trips, weight {weight:g})"
        for name, trips, weight in zip(
            scenario.names, scenario.trips.sum(axis=1), scenario.weights, strict=True
        )
    ]
    sizes = f"{len(demand.zones):,} zones, {pairs:,} pairs, {demand.total:,.8g} trips"
    found.facts.append(("demand", sizes))
    if len(classes) > 1:
        found.facts.append(("classes", ", ".join(classes)))
    found.facts += [
        ("zones", f"{closed:,} closed to through traffic" if closed else "routes may cross them"),
        ("routes", "some demand is unreachable" if errors else "all demand is reachable"),
    ]
    found.errors += errors
    found.notes += scenario.notes
    leaving = np.sum([np.bincount(g.origin, g.trips.sum(axis=0), size) for g in scenario.groups], 0)
    room = np.bincount(network.tail, np.where(network.congestible, network.capacity, np.inf), size)
    if (leaving > _OVERLOAD * room).sum() > (leaving > 0).sum() / 2 and not errors:
        found.warnings.append(
            f"Most zones send over {_OVERLOAD:.0f} times the capacity of their links, which is "
            "implausible. Is the demand for a day and the capacity for an hour or a lane?"
        )


def _counts(found: Diagnosis, observation: Observation) -> None:
    scenario, values, links = observation.scenario, observation.values, observation.links
    network = scenario.network
    counted = len(np.unique(links.indices))
    share = f"{counted:,} of {network.n_links:,} links ({counted / network.n_links:.0%})"
    found.facts += [
        ("counts", f"{len(values):,}, with a coverage of {share}"),
        ("unmatched", f"{len(observation.unmatched):,} counts match no link"),
    ]
    found.notes += observation.notes
    if observation.doubt:
        found.warnings.append(observation.doubt)

    lost, passing = observation.imbalance()
    known, balanced = np.flatnonzero(~np.isnan(lost) & (passing > 0)), False
    text = "unknown: no node has counts on all its links"
    if len(known):
        worst = known[np.argmax(np.abs(lost[known]))]
        imbalance = np.abs(lost[known]).sum() / passing[known].sum()
        balanced = imbalance <= MOST_IMBALANCE
        text = f"{imbalance:.2%} of the vehicles appear or vanish at {len(known):,} counted nodes"
        if not balanced:
            text += f"; most at node {network.nodes[worst]} ({lost[worst]:+,.6g})"
    found.facts.append(("imbalance", text))

    load = scenario.weights @ observation.class_flows
    weight = scenario.weights @ scenario.trips.sum(axis=1) / scenario.trips.sum()
    z = np.where(np.isnan(load), weight * observation.link_totals, load) * network.inverse_capacity
    _range_of_z(found, z[scenario.responsive & (z > 0)])
    if observation.times is not None:
        _ratios(found, observation.times.ratios)
    if values.max(initial=0) > 1.5 * scenario.trips.sum():
        found.warnings.append(
            f"The count on {observation.label(int(values.argmax()))} is implausible: it is more "
            "than all trips together. Are counts and demand for the same period?"
        )
    suits = "flow matching"
    if balanced and not np.isnan(observation.class_flows).any():
        suits = "the inverse VI, if the flows prove to be an equilibrium"
        if observation.times is not None:
            suits = "regression of time on load"
    found.facts.append(("method", suits))
