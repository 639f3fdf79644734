"""Derivatives of an exact equilibrium with respect to the curve and the demand.

After a small change, the routes in use still cost the same as their rivals. Trips move between
them along cycles: the columns of D, with +1 on one branch and -1 on the other. With T the
free-flow times and S the slope of f in the load, moving h vehicles must satisfy

    (T D)' (S D h + df) = 0

for a change df of f on the links. That is one sparse linear solve. Where a route is about to enter
or leave, the equilibrium has a kink, and this is the derivative on one side of it.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from invtap.forward.balance import SLOPE, LinkState
from invtap.model.assignment import Assignment
from invtap.model.base import Floats, Ints
from invtap.model.costs import LinkCosts
from invtap.model.routes import offsets
from invtap.runtime.compiled import kernel

_RIDGE = 1e-11  # of the diagonal: cycles of different origins are often linearly dependent
_LEAST_SLOPE = 1e-12  # of f in z, so that a flat curve has large derivatives, not infinite ones


class Sensitivity:
    """How ``matrix @ class_flows.ravel()`` responds, at the equilibrium ``flows``.

    Vehicles that change route are taken to have the mean class mix of their routing group. That
    is exact if all its pairs have one mix; otherwise class flows are not unique to begin with.
    """

    def __init__(self, flows: Assignment, matrix: sparse.csr_array) -> None:
        self._flows, self._matrix, scenario = flows, matrix, flows.scenario
        network, size = scenario.network, scenario.network.n_links
        state = LinkState(LinkCosts(scenario, flows.cost))
        state.set_load(flows.load)
        self._slope = np.maximum(state.table[:, SLOPE], _LEAST_SLOPE * network.inverse_capacity)

        found = [
            _cycles(*routes, group.origin, network.tail, network.head, len(network.nodes))
            for group, routes in zip(scenario.groups, flows.routes, strict=True)
        ]
        length, links, sign = map(np.concatenate, zip(*found, strict=True))
        first, cycle = offsets(length), np.repeat(np.arange(len(length)), length)
        of_group = np.repeat(np.arange(len(found)), [len(part[1]) for part in found])
        mix = np.zeros((len(found), len(scenario.classes)))
        for g, group in enumerate(scenario.groups):
            mix[g, group.classes] = group.trips.sum(axis=1) / group.trips.sum()
        timed = sign * np.array([group.time for group in scenario.groups])[of_group, links]
        steep = sign * (mix @ scenario.weights)[of_group] * self._slope[links]
        diagonal = np.bincount(cycle, timed * steep, len(length))
        scale = np.where(diagonal > 0, diagonal, np.inf)[cycle] ** -0.5

        def by_cycle(values: Floats) -> sparse.csr_array:
            return sparse.csr_array((values * scale, links, first), shape=(len(length), size))

        self.cycles = int((diagonal > 0).sum())  # those whose cost depends on the curve
        self._timed = by_cycle(timed)
        gram = self._timed @ by_cycle(steep).T + _RIDGE * sparse.eye_array(len(length))
        self._lu = splu(gram.tocsc(), "MMD_AT_PLUS_A", 0.01) if len(length) else None
        n = mix.shape[1]
        entries = (sign * scale)[:, None] * mix[of_group], links[:, None] + size * np.arange(n)
        shape = len(length), n * size
        self._moved = sparse.csr_array((*map(np.ravel, entries), first * n), shape=shape).T

    def to_factor(self, change: Floats) -> Floats:
        """Row x column, for changes of f at the present load (link x column)."""
        if self._lu is None:
            return np.zeros((self._matrix.shape[0], change.shape[1]))
        return -(self._matrix @ (self._moved @ self._lu.solve(self._timed @ change)))

    def to_demand(self, change: Floats) -> Floats:
        """Row x column, for relative changes of trips (pair of the demand x column)."""
        direct, steep = self._loading
        return direct @ change + self.to_factor(steep @ change)

    def from_rows(self, weights: Floats) -> Floats:
        """The transpose of `to_demand`: pair x column, for ``weights`` (row x column)."""
        direct, steep = self._loading
        if self._lu is None:
            return direct.T @ weights
        moved = self._lu.solve(self._moved.T @ (self._matrix.T @ weights), "T")
        return direct.T @ weights - steep.T @ (self._timed.T @ moved)

    @cached_property
    def _loading(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """What each pair's trips add on their present routes: to the rows, and to f by link."""
        scenario = self._flows.scenario
        shape = scenario.network.n_links, scenario.trips.shape[1]
        shares = [sparse.csr_array(shape)] * len(scenario.classes)
        for group, routes in zip(scenario.groups, self._flows.routes, strict=True):
            pair = np.repeat(np.repeat(group.pairs, routes.number), routes.length)
            share = np.repeat(routes.share, routes.length)
            used = sparse.csr_array((share, (routes.links.astype(np.int64), pair)), shape=shape)
            for u in group.classes:
                shares[u] = used @ sparse.diags_array(scenario.trips[u])
        load = sum(w * flow for w, flow in zip(scenario.weights, shares, strict=True))
        return self._matrix @ sparse.vstack(shares), sparse.diags_array(self._slope) @ load


@kernel
def _cycles(
    count: Ints,
    length: Ints,
    share: Floats,
    links: Ints,
    origin: Ints,
    tail: Ints,
    head: Ints,
    nodes: int,
) -> tuple[Ints, Ints, Floats]:
    """The length, links and signs of cycles that span the differences of the routes in use.

    The first link by which an origin's routes reach each node makes a tree, and every other link
    that they use closes one cycle. Many origins find the same cycle; it is kept once.
    """
    link_seen, node_seen = np.full(len(tail), -1), np.full(nodes, -1)  # by which origin, last
    parent, depth = np.empty(nodes, dtype=np.int64), np.empty(nodes, dtype=np.int64)
    sizes, members, known = np.empty(64, dtype=np.int64), np.empty(4 * nodes, dtype=np.int64), {0}
    r = start = kept = write = 0
    for p in range(len(count)):
        root = origin[p]
        node_seen[root], depth[root] = root, 0
        for _ in range(count[p]):
            used = length[r] if share[r] > 0 else 0
            for i in range(start, start + used):
                a = np.int64(links[i])
                if link_seen[a] == root:
                    continue
                link_seen[a], one, other = root, tail[a], head[a]
                if node_seen[other] != root:
                    node_seen[other], parent[other], depth[other] = root, a, depth[one] + 1
                    continue
                if write + nodes >= len(members):
                    members = np.concatenate((members, members))
                members[write], end = a, write + 1  # ~a stands for a link of the other branch
                while one != other:
                    if depth[one] >= depth[other]:
                        members[end], one = parent[one], tail[parent[one]]
                    else:
                        members[end], other = ~parent[other], tail[parent[other]]
                    end += 1
                key = 0  # a 64-bit hash of the set of links
                for j in range(write, end):
                    mixed = (max(members[j], ~members[j]) + 1) * 0x5851F42D4C957F2D
                    key += (mixed ^ (mixed >> 29)) * 0x2545F4914F6CDD1D
                if key not in known:
                    known.add(key)
                    if kept == len(sizes):
                        sizes = np.concatenate((sizes, sizes))
                    sizes[kept], kept, write = end - write, kept + 1, end
            start, r = start + length[r], r + 1
    signed = members[:write]
    return sizes[:kept], np.maximum(signed, ~signed), np.where(signed < 0, -1.0, 1.0)
