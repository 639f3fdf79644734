"""The graph of one routing group, and its origins in the batches that threads take."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from invtap.model.base import Floats, InputError, Ints
from invtap.model.scenario import RoutingGroup, Scenario
from invtap.runtime.compiled import thread_count

_MOST_BATCHES = 32  # enough for any number of cores
_MOST_LABELS = 4_000_000  # origins x nodes of one batch, which may call for more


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


class Batch(NamedTuple):
    """Some origins, with their pairs."""

    sources: Ints  # by origin: the node of the graph that it is left from
    pairs: slice  # of the group's pairs
    first_pair: Ints  # by origin: its slice of the batch's pairs


class Origins:
    """Batches depend on the problem alone, so no result depends on the number of threads.

    A batch has at least ``grain`` origins x links, unless that leaves fewer than ``least``.
    """

    def __init__(
        self,
        scenario: Scenario,
        group: RoutingGroup,
        threads: int | None,
        grain: int,
        least: int = 1,
    ) -> None:
        self.scenario, self.group = scenario, group
        network, closed = scenario.network, scenario.closed
        self.nodes = len(closed) + int(closed.sum())
        leave_from = np.where(closed, len(closed) + np.cumsum(closed) - 1, np.arange(len(closed)))
        link = np.flatnonzero(group.allowed)
        link = link[np.argsort(network.head[link], kind="stable")]
        tail, head = leave_from[network.tail[link]], network.head[link]
        out = np.argsort(tail, kind="stable")
        nodes = np.arange(self.nodes + 1)
        arrays = link, tail, head, head.searchsorted(nodes), tail[out].searchsorted(nodes), out
        self.graph = Graph(*(array.astype(np.uint32) for array in arrays))

        first = np.flatnonzero(np.diff(group.origin, prepend=-1))
        sources = leave_from[group.origin[first]].astype(np.int32)
        self.count, self.work = len(first), len(first) * network.n_links
        self.threads = min(thread_count(threads), max(1, self.work // grain))
        for_threads = min(self.work // grain, _MOST_BATCHES)
        wanted = max(least, for_threads, self.count * self.nodes // _MOST_LABELS)
        bounds = np.linspace(0, self.count, min(self.count, wanted) + 1).astype(int)
        first = np.append(first, len(group.origin))
        self.batches = [
            Batch(sources[i:j], slice(first[i], first[j]), first[i : j + 1] - first[i])
            for i, j in pairwise(bounds)
        ]

    def arc_costs(self, cost: Floats) -> Floats:
        """By arc, for ``cost`` by link."""
        if not (cost.min() >= 0 and cost.max() < 1e300):
            link = int(np.argmin((cost >= 0) & (cost < 1e300)))
            raise InputError(
                f"the cost curve gives link {self.scenario.network.link_ids[link]} the cost "
                f"{cost[link]:g}; costs must be finite and not negative"
            )
        return cost[self.graph.link]

    def require_routes(self, batch: Batch, arc: Ints) -> None:
        """``arc`` is origin x node: that into the node on a shortest route, or -1."""
        origin = np.repeat(np.arange(len(arc)), np.diff(batch.first_pair))
        if (arc[origin, self.group.destination[batch.pairs]] < 0).any():
            from invtap.model.connectivity import routing_error  # networkx loads slowly

            raise routing_error(self.scenario, self.group) or InputError("costs overflow")
