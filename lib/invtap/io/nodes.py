"""A table of nodes: where they lie, which are centroids, and which zone each stands for."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from invtap.io.parsing.headers import TRUE, has
from invtap.io.parsing.sheets import Sheet
from invtap.io.parsing.table import Columns, Table
from invtap.model.network import Network


@dataclass(frozen=True)
class Nodes:
    """What `read_nodes` found."""

    table: Columns
    centroids: set[str]
    zones: dict[str, tuple[str, ...]]

    def on(self, network: Network) -> Network:
        """The network with these positions and zones. Routes do not cross centroids."""
        xy = zip(*(self.table.number(axis, np.nan).tolist() for axis in "xy"), strict=True)
        network = replace(
            network,
            closed=network.closed | np.isin(network.nodes, list(self.centroids)),
            zones=self.zones or network.zones,
            notes=(*network.notes, *self.table.notes),
            source=network.source.beside(self.table.source),
        )
        return network.with_coordinates(dict(zip(self.table.texts["node_id"], xy, strict=True)))


def read_nodes(sheets: Sequence[Sheet], bare: bool = False) -> Nodes:
    """Unless ``bare``, the table must have more than ids."""

    def is_header(header: Sequence[str], _: Sequence[str]) -> bool:
        tells = has(header, "x", "y") or any(has(header, name) for name in names[1:])
        return has(header, "node_id") and (bare or tells)

    names = ("node_id", "zone_id", "is_centroid", "node_type")
    needs = "node_id" if bare else "node_id, x and y, or zone_id or is_centroid"
    table = Table(sheets, is_header, needs, ["node"])
    texts = {name: table.find(name) for name in names}
    nodes = table.read({axis: table.find(axis) for axis in "xy"}, texts, "nodes")
    ids, seen = nodes.ids("node_id"), set()
    for row, node in enumerate(ids):
        if node in seen:
            raise nodes.source.error(f"node_id {node} is used a second time", row)
        seen.add(node)
    is_centroid = np.isin(nodes.words("is_centroid"), TRUE)
    is_centroid |= np.char.find(nodes.words("node_type"), "centroid") >= 0
    centroids = {ids[row] for row in np.flatnonzero(is_centroid)}

    members = defaultdict(list)
    for row in np.flatnonzero(nodes.words("zone_id") != "").tolist():
        members[nodes.texts["zone_id"][row]].append(ids[row])
    for none in ("0", "-1"):  # as TAPLite and DTALite mark the nodes that are no zone
        if len(members.get(none, ())) > 1 and not centroids.intersection(members[none]):
            del members[none]
    zones, guessed = {}, 0
    for zone, inside in members.items():
        home = [node for node in inside if node in centroids]
        if not home and len(inside) > 1 and zone in inside:
            home, guessed = [zone], guessed + 1
        zones[zone] = tuple(home or inside)
    if guessed:
        nodes = nodes.noting(f"{guessed:,} zones have several nodes; trips use that with their id")
    return Nodes(nodes, centroids, zones)
