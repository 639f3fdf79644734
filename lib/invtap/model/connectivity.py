"""Which trips have no route, and why."""

from __future__ import annotations

import networkx as nx
import numpy as np

from invtap.model.base import Bools, InputError, some
from invtap.model.scenario import RoutingGroup, Scenario


def unreachable(scenario: Scenario, group: RoutingGroup, closed: Bools) -> Bools:
    """For each pair of ``group``, whether it lacks a route that crosses no ``closed`` node."""
    network, size = scenario.network, len(closed)
    leave_from = np.arange(size) + size * closed  # a closed node is left from a twin of its own
    graph = nx.DiGraph()
    graph.add_nodes_from([*range(size), *leave_from.tolist()])
    tails, heads = leave_from[network.tail[group.allowed]], network.head[group.allowed]
    graph.add_edges_from(zip(tails.tolist(), heads.tolist(), strict=True))
    parts = nx.condensation(graph)
    part_of = parts.graph["mapping"]

    targets, target_of = np.unique(group.destination, return_inverse=True)
    reaches = dict.fromkeys(parts, 0)  # a set of targets, as the bits of an integer
    for bit, node in enumerate(targets.tolist()):
        reaches[part_of[node]] |= 1 << bit
    for part in reversed(list(nx.topological_sort(parts))):
        for successor in parts.successors(part):
            reaches[part] |= reaches[successor]

    lost = np.empty(len(group.pairs), dtype=bool)
    origins, starts = np.unique(group.origin, return_index=True)
    for origin, start, stop in zip(origins, starts, [*starts[1:], len(lost)], strict=True):
        packed = reaches[part_of[leave_from[origin]]].to_bytes(len(targets) // 8 + 1, "little")
        bits = np.unpackbits(np.frombuffer(packed, dtype=np.uint8), bitorder="little")
        lost[start:stop] = bits[target_of[start:stop]] == 0
    return lost


def routing_error(scenario: Scenario, group: RoutingGroup) -> InputError | None:
    """An error that names the pairs of ``group`` with no route, if there are any."""
    lost = unreachable(scenario, group, scenario.closed)
    if not lost.any():
        return None
    pairs = np.sort(group.pairs[lost])
    which = some([scenario.demand.label(pair) for pair in pairs[:3]])
    if len(pairs) > 3:
        which += " and others"
    number = f"{len(pairs):,} pairs" if len(pairs) > 1 else "1 pair"
    trips = group.trips[:, lost].sum()
    cause = f"no route {which}: {trips:,.6g} trips on {number} cannot be assigned"
    if not group.allowed.all():
        names = some([scenario.names[u] for u in group.classes])
        cause += f" (class {names}, with banned links)"
    if scenario.network.turns:
        cause += "; some turns are banned"
    elif not unreachable(scenario, group, np.zeros_like(scenario.closed)).any():
        cause += "; they could be if routes might cross zones (--through-zones)"
    return scenario.demand.source.error(cause, int(pairs[0]))
