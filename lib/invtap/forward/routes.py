"""The routes in use: renewed from shortest-path trees, loaded, and cut down to their choices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from invtap.forward.shortest import Graph, Trees
from invtap.model.base import Bools, Floats, Ints
from invtap.model.routes import Routes
from invtap.runtime.compiled import kernel

# A new route must save more than the rounding of a sum of link costs.
_SAVING = 4e-15


class Choices(NamedTuple):
    """The pairs that have several routes, without the links that cannot sway their choice."""

    pair: Ints  # by pair: its position in the `Routes`
    number: Ints  # by pair
    route: Ints  # by route: its position in the `Routes`
    length: Ints  # by route
    base: Floats  # by route: the constant part of its cost, on links that not all routes share
    links: Ints  # of each route: those whose cost can change and that not all routes share


def renew(
    routes: Routes, graph: Graph, trees: Trees, cost: Floats, paying: Floats
) -> tuple[Routes, float]:
    """Drop unused routes and add shorter ones.

    Also returns what ``paying`` vehicles (by pair) spend beyond their shortest routes.
    """
    *arrays, excess = _renew(
        *routes,
        graph.link,
        graph.tail,
        trees.first_pair,
        trees.destination,
        trees.distance,
        trees.arc,
        cost,
        paying,
    )
    return Routes._make(arrays), excess


def choices(routes: Routes, responsive: Bools, constant: Floats) -> Choices:
    """``constant`` is the part of each link's cost that no load changes."""
    return Choices(*_choices(*routes, responsive, constant))


def add_flow(routes: Routes, amount: Floats, flow: Floats) -> None:
    """Add ``amount`` (by pair), spread over the routes, to ``flow`` (by link)."""
    _add_flow(*routes, amount, flow)


@kernel
def _renew(
    count: Ints,
    length: Ints,
    share: Floats,
    links: Ints,
    link_of: Ints,
    tail: Ints,
    first_pair: Ints,
    destination: Ints,
    distances: Floats,
    arcs: Ints,
    cost: Floats,
    paying: Floats,
) -> tuple[Ints, Ints, Floats, Ints, float]:
    nodes, most = arcs.shape[1], len(share) + len(count)
    new_count, new_length = np.zeros_like(count), np.empty(most, dtype=np.int32)
    new_share, back = np.empty(most), np.empty(nodes, dtype=np.uint32)
    new_links = np.empty(len(links) + len(links) // 2 + nodes, dtype=np.uint32)
    r, kept, excess = 0, 0, 0.0
    read = write = np.uint64(0)  # unsigned, so that indexing needs no test for a negative
    one = np.uint64(1)
    for k in range(len(arcs)):
        for p in range(first_pair[k], first_pair[k + 1]):
            distance, least, total, first = distances[k, destination[p]], np.inf, 0.0, kept
            for _ in range(count[p]):
                end = read + np.uint64(length[r])
                if share[r] > 0:
                    paid = 0.0  # summed in the order of the tree's labels, so it rounds alike
                    for i in range(read, end):
                        paid += cost[links[i]]
                        new_links[write] = links[i]
                        write += one
                    new_length[kept], new_share[kept] = length[r], share[r]
                    excess += paying[p] * share[r] * (paid - distance)
                    least, total = min(least, paid), total + share[r]
                    kept += 1
                read, r = end, r + 1
            for j in range(first, kept):
                new_share[j] /= total
            if distance < least * (1 - _SAVING):
                steps, arc = 0, arcs[k, destination[p]]
                while arc >= 0:
                    back[steps] = link_of[np.uint32(arc)]
                    steps, arc = steps + 1, arcs[k, tail[np.uint32(arc)]]
                needed = np.int64(write) + steps + len(links) - np.int64(read)
                if needed > len(new_links):
                    new_links = np.concatenate((new_links, np.empty(needed, dtype=np.uint32)))
                for j in range(steps - 1, -1, -1):
                    new_links[write] = back[j]
                    write += one
                new_length[kept], new_share[kept] = steps, 0.0 if total else 1.0
                kept += 1
            new_count[p] = kept - first
    return new_count, new_length[:kept], new_share[:kept], new_links[:write], excess


@kernel
def _choices(
    count: Ints, length: Ints, share: Floats, links: Ints, responsive: Bools, constant: Floats
) -> tuple[Ints, Ints, Ints, Ints, Floats, Ints]:
    pair = np.flatnonzero(count > 1)
    size = count[pair].sum()
    route, new_length = np.empty(size, dtype=np.int64), np.empty(size, dtype=np.int32)
    base, new_links = np.zeros(size), np.empty(len(links), dtype=np.uint32)
    users = np.zeros(len(constant), dtype=np.int32)
    r, kept, write, start = 0, 0, 0, np.uint64(0)
    for p in range(len(count)):
        end = start
        for j in range(r, r + count[p]):
            end += np.uint64(length[j])
        if count[p] > 1:
            for i in range(start, end):
                users[links[i]] += 1
            read = start
            for j in range(r, r + count[p]):
                before = write
                for i in range(read, read + np.uint64(length[j])):
                    a = links[i]
                    if users[a] < count[p]:
                        base[kept] += constant[a]
                        new_links[write] = a
                        write += responsive[a]
                route[kept], new_length[kept] = j, write - before
                read, kept = read + np.uint64(length[j]), kept + 1
            for i in range(start, end):
                users[links[i]] = 0
        start, r = end, r + count[p]
    return pair, count[pair], route, new_length, base, new_links[:write].copy()


@kernel
def _add_flow(
    count: Ints, length: Ints, share: Floats, links: Ints, amount: Floats, flow: Floats
) -> None:
    r, start = 0, np.uint64(0)
    for p in range(len(count)):
        for _ in range(count[p]):
            end, part = start + np.uint64(length[r]), amount[p] * share[r]
            if part != 0:
                for i in range(start, end):
                    flow[links[i]] += part
            start, r = end, r + 1
