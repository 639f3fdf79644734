"""Derivatives of an exact equilibrium with respect to the curve and the demand.

After a small change, the routes in use still cost the same as their rivals. Trips move between
them along cycles: the columns of D, with +1 on one branch and -1 on the other. With T the
free-flow times and S the slope of f in the load, moving h vehicles must satisfy

    (T D)' (S D h + df) = 0

for a change df of f on the links. That is one sparse linear solve. Where a route is about to enter
or leave, the equilibrium has a kink, and this is the derivative on one side of it.
"""

from __future__ import annotations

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
    """How the class flows, as one vector ``class_flows.ravel()``, respond at an equilibrium.

    Vehicles that change route are taken to have the mean class mix of their routing group. That
    is exact if all its pairs have one mix; otherwise class flows are not unique to begin with.

    Where costs hardly rise with load, the derivative is huge but holds for tiny changes only. With
    a ``damping``, it is that for changes of about this share of a link's cost, which can move no
    more than the link's whole load.
    """

    def __init__(self, flows: Assignment, damping: float = 0.0) -> None:
        scenario, load = flows.scenario, flows.load
        network, size = scenario.network, scenario.network.n_links
        state = LinkState(LinkCosts(scenario, flows.cost))
        factor = state.set_load(load)
        self.slope = state.table[:, SLOPE].copy()  # by link: of f in the load
        stiffness = np.maximum(self.slope, _LEAST_SLOPE * network.inverse_capacity)
        stiffness += damping * factor / (load + 1e-3 * load.mean())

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
        steep = sign * (mix @ scenario.weights)[of_group] * stiffness[links]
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

    def rerouted(self, change: Floats) -> Floats:
        """Class flow x column, for changes of f at the present load (link x column)."""
        if self._lu is None:
            return np.zeros((self._moved.shape[0], change.shape[1]))
        return -(self._moved @ self._lu.solve(self._timed @ change))

    def transposed(self, weights: Floats | sparse.sparray) -> Floats:
        """The transpose of `rerouted`: link x column, for class flow x column."""
        if self._lu is None:
            return np.zeros((len(self.slope), weights.shape[1]))
        on_cycles = self._moved.T @ weights
        dense = on_cycles.toarray() if sparse.issparse(on_cycles) else on_cycles
        return -(self._timed.T @ self._lu.solve(dense, "T"))


def loading(flows: Assignment, factors: sparse.csr_array) -> sparse.csr_array:
    """Class flow x column, on the present routes, for relative changes of trips (pair x column)."""
    scenario = flows.scenario
    blocks = [sparse.csr_array((scenario.network.n_links, factors.shape[1]))] * len(scenario.trips)
    for group, routes in zip(scenario.groups, flows.routes, strict=True):
        shape = len(routes.length), scenario.network.n_links
        ones = np.ones(len(routes.links), dtype=np.float32)
        links = sparse.csr_array((ones, routes.links.view(np.int32), offsets(routes.length)), shape)
        pair = np.repeat(group.pairs, routes.number)
        for u in group.classes:
            by_route = sparse.diags_array(routes.share * scenario.trips[u, pair]) @ factors[pair]
            blocks[u] = (by_route.T.tocsr() @ links).T
    return sparse.vstack(blocks, "csr")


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
