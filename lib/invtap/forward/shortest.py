"""Shortest-path trees and all-or-nothing loading.

The first tree of an origin comes from Dijkstra's algorithm. Later ones reuse its node order: one
pass in that order gives almost every node its final label, and the heap only mends the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from invtap.model.base import Floats, InputError, Ints
from invtap.model.scenario import RoutingGroup, Scenario
from invtap.runtime.compiled import in_threads, inlined, kernel, thread_count

R = TypeVar("R")

# Origins x links of one batch: about a millisecond, which repays handing it to a thread.
_BATCH_WORK = 200_000
# Batches enough for any number of cores; more only where one would hold too many labels.
_BATCHES, _BATCH_NODES = 32, 4_000_000
# Origins x nodes up to which node orders are kept between rounds (4 bytes each).
_REMEMBERED = 200_000_000


class Graph(NamedTuple):
    """The links that a group may use, as arcs sorted by head node.

    A closed node is left from a twin with no way in, so that no route can cross it.
    """

    link: Ints  # by arc
    tail: Ints  # by arc
    head: Ints  # by arc
    first_in: Ints  # by node: its arcs in are first_in[v]..first_in[v + 1]
    first_out: Ints  # by node: its slice of `out`
    out: Ints  # arcs, sorted by tail node


class Trees(NamedTuple):
    """The shortest-path trees of one batch of origins."""

    batch: int
    pairs: slice  # of the group's pairs
    first_pair: Ints  # by origin: its slice of the batch's pairs
    destination: Ints  # by pair of the batch
    distance: Floats  # origin x node
    arc: Ints  # origin x node: the arc into the node, or -1
    order: Ints  # origin x node: the nodes reached, each after its predecessor, then -1

    def total(self, amounts: Floats) -> float:
        """The cost of ``amounts`` (by pair of the group) on these trees."""
        return _total(self.first_pair, self.destination, self.distance, amounts[self.pairs])


class Router:
    """Shortest paths of one routing group, in batches of origins.

    Batches depend on the problem alone, so no result depends on the number of threads.
    """

    def __init__(
        self, scenario: Scenario, group: RoutingGroup, threads: int | None = None, batches: int = 1
    ) -> None:
        self.scenario, self.group = scenario, group
        network, closed = scenario.network, scenario.closed
        size = len(closed) + int(closed.sum())
        leave_from = np.where(closed, len(closed) + np.cumsum(closed) - 1, np.arange(len(closed)))
        link = np.flatnonzero(group.allowed)
        link = link[np.argsort(network.head[link], kind="stable")]
        tail, head = leave_from[network.tail[link]], network.head[link]
        out = np.argsort(tail, kind="stable")
        nodes = np.arange(size + 1)
        arrays = link, tail, head, head.searchsorted(nodes), tail[out].searchsorted(nodes), out
        self.graph = Graph(*(array.astype(np.uint32) for array in arrays))

        first = np.flatnonzero(np.diff(group.origin, prepend=-1))
        self._sources = leave_from[group.origin[first]].astype(np.int32)
        self._first_pair = np.append(first, len(group.origin))
        self.work = work = len(first) * network.n_links
        wanted = max(batches, min(work // _BATCH_WORK, _BATCHES), len(first) * size // _BATCH_NODES)
        self.batches = min(len(first), wanted)
        self._bounds = np.linspace(0, len(first), self.batches + 1).astype(int)
        self.threads = min(thread_count(threads), max(1, work // _BATCH_WORK))
        self._orders: list[Ints | None] = [None] * self.batches
        self._remember = len(first) * size <= _REMEMBERED

    def each_batch(
        self, cost: Floats, use: Callable[[Trees], R], batches: Sequence[int] | None = None
    ) -> list[R]:
        """One shortest-path round at link costs ``cost``: ``use`` of each batch's trees."""
        if not (cost.min() >= 0 and cost.max() < 1e300):
            link = int(np.argmin((cost >= 0) & (cost < 1e300)))
            raise InputError(
                f"the cost curve gives link {self.scenario.network.link_ids[link]} the cost "
                f"{cost[link]:g}; costs must be finite and not negative"
            )
        arc_cost = cost[self.graph.link]
        batches = batches or range(self.batches)
        return in_threads(lambda batch: use(self._trees(batch, arc_cost)), batches, self.threads)

    def pairs_of(self, batch: int) -> tuple[slice, Ints]:
        """A batch's slice of the group's pairs, and by origin its slice of those."""
        first = self._first_pair[self._bounds[batch] : self._bounds[batch + 1] + 1]
        return slice(first[0], first[-1]), first - first[0]

    def load(self, trees: Trees, amounts: Floats) -> Floats:
        """Link flows (row x link) when each row of ``amounts`` (row x pair) takes the trees."""
        flows = np.zeros((len(amounts), self.scenario.network.n_links))
        mine = np.ascontiguousarray(amounts[:, trees.pairs])
        _load(self.graph, trees.first_pair, trees.destination, trees.arc, trees.order, mine, flows)
        return flows

    def _trees(self, batch: int, arc_cost: Floats) -> Trees:
        start, stop = self._bounds[batch : batch + 2]
        shape = stop - start, len(self.graph.first_in) - 1
        known = self._orders[batch]
        order = np.full(shape, -1, dtype=np.int32) if known is None else known
        distance, arc = np.empty(shape), np.empty(shape, dtype=np.int32)
        _grow_trees(self.graph, arc_cost, self._sources[start:stop], order, distance, arc)
        pairs, first_pair = self.pairs_of(batch)
        destination = self.group.destination[pairs]
        if known is None:
            origin = np.repeat(np.arange(shape[0]), np.diff(first_pair))
            if (arc[origin, destination] < 0).any():
                from invtap.model.connectivity import routing_error  # networkx loads slowly

                raise routing_error(self.scenario, self.group) or InputError("costs overflow")
            self._orders[batch] = order if self._remember else None
        return Trees(batch, pairs, first_pair, destination, distance, arc, order)


def all_or_nothing(routers: list[Router], factor: Floats) -> Floats:
    """Class flows (class x link) when all trips take shortest routes; ``factor`` is f(z)."""
    flows = np.zeros_like(routers[0].scenario.times)
    for router in routers:
        flows[router.group.classes] = _group_flows(router, factor)
    return flows


def _group_flows(router: Router, factor: Floats) -> Floats:
    group = router.group
    parts = router.each_batch(group.cost(factor), lambda trees: router.load(trees, group.trips))
    return sum(parts[1:], parts[0])


@inlined
def _push(keys: Floats, nodes: Ints, size: int, key: float, node: int) -> None:
    while size > 0 and keys[(size - 1) >> 2] > key:  # a 4-ary heap
        parent = (size - 1) >> 2
        keys[size], nodes[size] = keys[parent], nodes[parent]
        size = parent
    keys[size], nodes[size] = key, node


@inlined
def _pop(keys: Floats, nodes: Ints, size: int) -> None:
    """Drop the top of a heap whose last entry is at ``size``."""
    key, node, i = keys[size], nodes[size], 0
    while 4 * i + 1 < size:
        child = 4 * i + 1
        least = keys[child]
        for other in range(child + 1, min(child + 4, size)):
            if keys[other] < least:
                least, child = keys[other], other
        if least >= key:
            break
        keys[i], nodes[i] = least, nodes[child]
        i = child
    keys[i], nodes[i] = key, node


@kernel
def _grow_trees(
    graph: Graph, cost: Floats, sources: Ints, orders: Ints, distances: Floats, arcs: Ints
) -> None:
    _, tail, head, first_in, first_out, out = graph
    n = distances.shape[1]
    keys, heap = np.empty(2 * len(tail) + 1), np.empty(2 * len(tail) + 1, dtype=np.uint32)
    old, stack = np.empty(n, dtype=np.int32), np.empty(n, dtype=np.int32)
    placed = np.full(n, -1, dtype=np.int32)
    for k in range(len(sources)):
        distance, arc, order = distances[k], arcs[k], orders[k]
        distance[:] = np.inf
        arc[:] = -1
        distance[sources[k]] = 0.0
        fresh, size, reached = order[0] < 0, 0, 0
        if fresh:
            _push(keys, heap, 0, 0.0, sources[k])
            size = 1
        else:
            reached = 1
            while reached < n and order[reached] >= 0:
                v = np.uint32(order[reached])
                best, via = np.inf, 0
                for e in range(first_in[v], first_in[v + np.uint32(1)]):
                    label = distance[tail[e]] + cost[e]
                    via = e if label < best else via
                    best = min(label, best)
                distance[v], arc[v] = best, via
                reached += 1
            for e in range(len(tail)):
                label = distance[tail[e]] + cost[e]
                if label < distance[head[e]]:
                    distance[head[e]], arc[head[e]] = label, e
                    _push(keys, heap, size, label, head[e])
                    size += 1
            if size == 0:
                continue
        while size > 0:
            key, v = keys[0], heap[0]
            size -= 1
            _pop(keys, heap, size)
            if key > distance[v]:
                continue
            if fresh:
                order[reached] = v
                reached += 1
            for i in range(first_out[v], first_out[v + np.uint32(1)]):
                e = out[i]
                label = key + cost[e]
                if label < distance[head[e]]:
                    distance[head[e]], arc[head[e]] = label, e
                    _push(keys, heap, size, label, head[e])
                    size += 1
        if not fresh:  # keep the order, but move every node's ancestors ahead of it
            for i in range(reached):
                old[i] = order[i]
            placed[sources[k]], done = k, 1
            for i in range(1, reached):
                node, depth = old[i], 0
                while placed[node] != k:
                    placed[node], stack[depth] = k, node
                    node = np.int32(tail[arc[node]])
                    depth += 1
                for j in range(depth):
                    order[done + j] = stack[depth - 1 - j]
                done += depth


@kernel
def _load(
    graph: Graph,
    first_pair: Ints,
    destination: Ints,
    arcs: Ints,
    orders: Ints,
    amounts: Floats,
    flows: Floats,
) -> None:
    link, tail = graph.link, graph.tail
    through = np.empty(arcs.shape[1])
    for row in range(len(amounts)):
        flow = flows[row]
        for k in range(len(arcs)):
            arc, order = arcs[k], orders[k]
            through[:] = 0.0
            for pair in range(first_pair[k], first_pair[k + 1]):
                through[destination[pair]] += amounts[row, pair]
            for i in range(len(order) - 1, 0, -1):
                if order[i] >= 0:
                    v = np.uint32(order[i])
                    if through[v] != 0.0:
                        e = np.uint32(arc[v])
                        flow[link[e]] += through[v]
                        through[tail[e]] += through[v]


@kernel
def _total(first_pair: Ints, destination: Ints, distances: Floats, amounts: Floats) -> float:
    total = 0.0
    for k in range(len(distances)):
        own = 0.0  # by origin, which rounds less than one long sum
        for pair in range(first_pair[k], first_pair[k + 1]):
            own += amounts[pair] * distances[k, destination[pair]]
        total += own
    return total
