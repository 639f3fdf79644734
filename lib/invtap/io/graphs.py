"""networkx graphs, in and out."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from invtap.model.base import InputError, Source, as_id
from invtap.model.network import STOCK_B, STOCK_POWER, Network

_REQUIRED = ("capacity", "free_flow_time")
_OPTIONAL = {"length": 0.0, "toll": 0.0, "b": STOCK_B, "power": STOCK_POWER}


def from_networkx(graph: nx.Graph[Any]) -> Network:
    """A network from a graph whose edges have ``capacity`` and ``free_flow_time``.

    Edges may also have ``link_id``, ``length``, ``toll``, ``b``, ``power`` and text attributes;
    nodes may have ``x``, ``y`` and ``closed``. An undirected edge becomes a link each way.
    """
    edges = list((graph if graph.is_directed() else graph.to_directed()).edges(data=True))
    edges.sort(key=lambda edge: edge[2].get("link_order", len(edges)))
    if len({as_id(node) for node in graph}) < len(graph):
        raise InputError("graph: two nodes have the same id when written as text")
    numbers: dict[str, Any] = {name: [] for name in (*_REQUIRED, *_OPTIONAL)}
    for tail, head, data in edges:
        for name, values in numbers.items():
            try:
                values.append(float(data.get(name, _OPTIONAL.get(name))))
            except (TypeError, ValueError):
                raise InputError(f"graph: edge {tail}>{head} has no numeric {name}") from None
    texts = {name for *_, data in edges for name in data} - {*numbers, "link_id", "link_order"}
    network = Network.from_links(
        [edge[0] for edge in edges],
        [edge[1] for edge in edges],
        link_ids=[data.get("link_id", i) for i, (*_, data) in enumerate(edges, 1)],
        closed=[node for node, data in graph.nodes(data=True) if data.get("closed")],
        attributes={str(n): [e[2].get(n, "") for e in edges] for n in sorted(texts, key=str)},
        source=Source("graph"),
        **numbers,
    )
    zones = graph.graph.get("zones")
    nodes = graph.nodes(data=True)
    return replace(network, zones=zones if isinstance(zones, dict) else {}).with_coordinates(
        {node: (data["x"], data["y"]) for node, data in nodes if "x" in data and "y" in data}
    )


def to_networkx(network: Network) -> nx.MultiDiGraph[str]:
    """The network as a graph that `from_networkx` reads back, links in the same order."""
    graph: nx.MultiDiGraph[str] = nx.MultiDiGraph(zones=dict(network.zones))
    for i, node in enumerate(network.nodes):
        graph.add_node(node, closed=bool(network.closed[i]))
        if network.coordinates is not None and np.isfinite(network.coordinates[i]).all():
            graph.nodes[node].update(zip("xy", network.coordinates[i].tolist(), strict=True))
    for a, (tail, head) in enumerate(network.ends()):
        data: dict[str, Any] = {name: values[a] for name, values in network.attributes.items()}
        data |= {name: float(getattr(network, name)[a]) for name in (*_REQUIRED, *_OPTIONAL)}
        data |= {"link_id": network.link_ids[a], "link_order": a}
        graph.add_edges_from([(tail, head, data)])
    return graph
