"""The work of one round on each origin's bush: find its detours, and move trips along them.

Where an origin's trips reach a node by a link that is not on its shortest-path tree, they have
left that tree somewhere before. The two segments between those nodes are a *detour*: Bar-Gera's
(2010) pair of alternative segments. Each side of it gets a part of the origin's flow that no other
detour may move. So any moves within those parts are feasible together, and a detour that many
origins share can be balanced once for all of them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from invtap.model.base import Floats, Ints
from invtap.model.routes import Bushes
from invtap.runtime.compiled import inlined, kernel

_ROUNDING = 1e-13  # what is left of a link's flow is dropped if it is this share or less
_STEPS = 5  # a dearer side is served first, with up to so many Newton steps of flow
_NEW, _OPEN, _LIVE, _DEAD = range(4)  # a node in the search that sorts a bush


class Roads(NamedTuple):
    """The links that a group may use."""

    tail: Ints  # by link of the network
    head: Ints
    first_in: Ints  # by node: its slice of `into`
    into: Ints  # links, sorted by head


class Trips(NamedTuple):
    """Of the origins of one batch."""

    first_pair: Ints  # by origin: its slice of the pairs
    destination: Ints  # by pair
    amount: Floats  # by pair


class Detours(NamedTuple):
    """Each has two sides, of which that with the lower last link is side 0."""

    key: Ints  # by detour: a 64-bit hash of its links
    first: Ints  # by 2 * detour + side: its slice of `links`
    links: Ints
    room: Floats  # detour x side: the flow that may leave that side


class Parts(NamedTuple):
    """What each origin has in the detours of its batch."""

    first: Ints  # by origin: its slice of the parts
    detour: Ints  # by part
    room: Floats  # part x side


@inlined
def _load(
    bushes: Bushes, k: int, roads: Roads, trips: Trips, through: Floats, flow: Floats
) -> None:
    """Add origin ``k``'s trips to ``flow``. ``through``, by node, is 0 between uses."""
    for p in range(trips.first_pair[k], trips.first_pair[k + 1]):
        through[trips.destination[p]] += trips.amount[p]
    for i in range(bushes.first[k + 1] - 1, bushes.first[k] - 1, -1):
        a = bushes.link[np.uint64(i)]
        part = bushes.share[np.uint64(i)] * through[roads.head[a]]
        flow[a] += part
        through[roads.tail[a]] += part
    through[:] = 0.0


@kernel
def link_flows(bushes: Bushes, roads: Roads, trips: Trips) -> Floats:
    """By link, for all origins together."""
    flow, through = np.zeros(len(roads.tail)), np.zeros(len(roads.first_in))
    for k in range(len(bushes.origin)):
        _load(bushes, k, roads, trips, through, flow)
    return flow


@kernel
def least_cost(trips: Trips, distances: Ints) -> float:
    """What the trips pay at these ``distances`` (node x origin)."""
    total = 0.0
    for k in range(len(trips.first_pair) - 1):
        own = 0.0  # by origin, which rounds less than one long sum
        for p in range(trips.first_pair[k], trips.first_pair[k + 1]):
            own += trips.amount[p] * distances[trips.destination[p], k]
        total += own
    return total


@kernel
def reaches(bushes: Bushes, roads: Roads, trips: Trips) -> bool:
    """Whether every trip has a route."""
    reached = np.full(len(roads.first_in), -1)
    for k in range(len(bushes.origin)):
        for a in bushes.link[bushes.first[k] : bushes.first[k + 1]]:
            reached[roads.head[a]] = k
        for v in trips.destination[trips.first_pair[k] : trips.first_pair[k + 1]]:
            if reached[v] != k:
                return False
    return True


@kernel
def _sort(
    origin: int,
    destinations: Ints,
    roads: Roads,
    flow: Floats,
    state: Ints,
    stack: Ints,
    link: Ints,
    share: Floats,
    size: int,
) -> int:
    """Write the bush of ``flow`` from entry ``size`` on, and return its end.

    The search goes upstream from the destinations. Flow that runs in a circle is taken out, which
    only saves cost, and so is any that rounding has cut off from the origin.
    """
    tail, _, first_in, into = roads
    state[:] = _NEW
    state[origin] = _LIVE
    for start in destinations:
        depth = 0
        while state[start] == _NEW or depth > 0:
            if depth == 0:
                stack[0, 0], stack[0, 1], state[start], depth = start, first_in[start], _OPEN, 1
            v, e = stack[depth - 1, 0], stack[depth - 1, 1]
            end = first_in[v + np.uint32(1)]
            while e < end and (flow[into[e]] == 0 or state[tail[into[e]]] >= _LIVE):
                e += np.uint32(1)
            stack[depth - 1, 1] = e
            if e == end:  # all that leads here is written
                before, total = size, 0.0
                for i in range(first_in[v], end):
                    a = into[i]
                    if flow[a] > 0 and state[tail[a]] == _LIVE:
                        link[size], share[size] = a, flow[a]
                        total, size = total + flow[a], size + 1
                for j in range(before, size):
                    share[j] /= total
                state[v], depth = _LIVE if total > 0 else _DEAD, depth - 1
                continue
            u = tail[into[e]]
            if state[u] == _NEW:
                stack[depth, 0], stack[depth, 1], state[u] = u, first_in[u], _OPEN
                depth += 1
                continue
            low, least = depth, np.inf
            while low == depth or stack[low, 0] != u:
                low -= 1
                least = min(least, flow[into[stack[low, 1]]])
            for j in range(low, depth):
                flow[into[stack[j, 1]]] -= least
                state[stack[j, 0]] = _OPEN if j == low else _NEW
            depth = low + 1
    return size


@kernel
def completed(bushes: Bushes, roads: Roads, trips: Trips, trees: Ints) -> tuple[Ints, Ints, Floats]:
    """The bushes' arrays, with the trips that they do not reach on ``trees``.

    That has by node and origin the position in ``roads.into`` of the link that leads there.
    """
    tail, head, first_in, into = roads
    flow, through = np.zeros(len(tail)), np.zeros(len(first_in))
    state, stack = np.empty(len(first_in), np.uint8), np.empty((len(first_in), 2), np.uint32)
    first = np.zeros(len(bushes.first), np.int64)
    most = len(bushes.link) + len(bushes.origin) * len(first_in)
    link, share = np.empty(most, np.uint32), np.empty(most)
    for k, origin in enumerate(bushes.origin):
        _load(bushes, k, roads, trips, through, flow)
        state[:] = 0
        state[origin] = 1
        for a in bushes.link[bushes.first[k] : bushes.first[k + 1]]:
            state[head[a]] |= flow[a] > 0
        destinations = trips.destination[trips.first_pair[k] : trips.first_pair[k + 1]]
        for v in destinations:
            while not state[v]:  # any flow will do, as it is the only way in
                a = into[trees[v, k]]
                flow[a], state[v], v = 1.0, 1, tail[a]
        first[k + 1] = _sort(origin, destinations, roads, flow, state, stack, link, share, first[k])
        flow[:] = 0.0
    return first, link[: first[-1]].copy(), share[: first[-1]].copy()


@inlined
def _trace(
    last: int,
    origin: int,
    roads: Roads,
    tree: Ints,
    distance: Ints,
    flow: Floats,
    spare: Floats,
    passed: Ints,
    mark: int,
    walk: Ints,
) -> tuple[int, int]:
    """Write the detour that ends with link ``last`` into ``walk``, and return where each side ends.

    The first side goes upstream by the fullest links, to a node of the tree's route. The second is
    that route from there. Its nodes get the ``mark`` in ``passed``, as far as they are needed.
    """
    tail, head, first_in, into = roads
    a, size, v = last, 0, head[last]
    while True:
        walk[size], size, u = a, size + 1, tail[a]
        while v != origin and distance[v] >= distance[u]:
            v = tail[into[tree[v]]]
            passed[v] = mark
        if passed[u] == mark:
            break
        most = -1.0
        for e in range(first_in[u], first_in[u + np.uint32(1)]):
            b = into[e]
            if flow[b] > 0 and spare[b] + 1e-3 * flow[b] > most:
                most, a = spare[b] + 1e-3 * flow[b], b
    middle, v = size, head[last]
    while v != u:
        walk[size] = into[tree[v]]
        v, size = tail[walk[size]], size + 1
    return middle, size


@inlined
def _claim(walk: Ints, middle: int, size: int, cost: Floats, slope: Floats, spare: Floats) -> float:
    """Take from ``spare`` the flow that should leave the first side, and return it."""
    saving, curvature, part = 0.0, 0.0, np.inf
    for i in range(size):
        saving += cost[walk[i]] if i < middle else -cost[walk[i]]
        curvature += slope[walk[i]]
    for i in range(middle):
        part = min(part, spare[walk[i]])
    if _STEPS * saving < part * curvature:
        part = max(_STEPS * saving / curvature, 0.0) if curvature > 0 else 0.0
    for i in range(middle):
        spare[walk[i]] -= part
    return part


@inlined
def _store(walk: Ints, middle: int, size: int, side: int, links: Ints, first: Ints) -> None:
    """Put the walk's two sides at ``first[0]``, so that the one up to ``middle`` is ``side``."""
    turn = middle * side
    for i in range(size):
        links[first[0] + i] = walk[i + turn if i + turn < size else i + turn - size]
    first[1], first[2] = first[0] + (size - middle if side else middle), first[0] + size


@kernel
def _share_out(
    detours: Ints, room: Floats, first: Ints, links: Ints, spare: Floats, users: Ints
) -> None:
    """Add the ``spare`` flow of each link evenly to the ``room`` of its ``users``."""
    for j, d in enumerate(detours):
        for side in range(2):
            start, stop, part = first[2 * d + side], first[2 * d + side + 1], np.inf
            for i in range(start, stop):
                part = min(part, spare[links[i]] / users[links[i]])
            for i in range(start, stop):
                spare[links[i]] -= part
                users[links[i]] -= 1
            room[j, side] += part


@kernel
def find_detours(
    bushes: Bushes,
    roads: Roads,
    trips: Trips,
    trees: Ints,
    distances: Ints,
    cost: Floats,
    slope: Floats,
) -> tuple[tuple[Ints, Ints, Ints, Floats], tuple[Ints, Ints, Floats]]:
    """The arrays of `Detours` and of `Parts`. ``slope`` is that of each link's cost in its flow."""
    nodes, most = len(roads.first_in), len(bushes.link)
    flow, spare, through = np.zeros(len(cost)), np.zeros(len(cost)), np.zeros(nodes)
    users, passed = np.zeros(len(cost), np.int64), np.zeros(nodes, np.int64)
    keys, first = np.empty(most, np.int64), np.empty(2 * most + 1, np.int64)
    first_part, of_part = np.zeros(len(bushes.first), np.int64), np.empty(most, np.int64)
    walk, links = np.empty(2 * nodes, np.uint32), np.empty(2 * nodes, np.uint32)
    own, known, count, parts, first[0] = np.empty((most, 2)), {0: 0}, 0, 0, 0
    for k in range(len(bushes.origin)):
        origin, tree, distance = bushes.origin[k], trees[:, k], distances[:, k]
        distance[origin] = 0  # a closed node's own label is that of coming back to it
        _load(bushes, k, roads, trips, through, flow)
        for a in range(len(flow)):
            spare[a] = flow[a]
        for entry in range(bushes.first[k + 1] - 1, bushes.first[k] - 1, -1):
            last = bushes.link[np.uint64(entry)]
            if last == roads.into[tree[roads.head[last]]] or spare[last] <= 0:
                continue
            middle, size = _trace(
                last, origin, roads, tree, distance, flow, spare, passed, parts + 1, walk
            )
            key, side = 0, int(last > walk[middle])
            for i in range(size):
                mixed = (int(walk[i]) + 1) * 0x5851F42D4C957F2D
                key += (mixed ^ (mixed >> 29)) * 0x2545F4914F6CDD1D
                users[walk[i]] += 1
            of_part[parts] = known.setdefault(key, count)
            if of_part[parts] == count:
                if first[2 * count] + size > len(links):
                    links = np.concatenate((links, links))
                _store(walk, middle, size, side, links, first[2 * count :])
                keys[count], count = key, count + 1
            own[parts, side] = _claim(walk, middle, size, cost, slope, spare)
            own[parts, 1 - side], parts = 0.0, parts + 1
        first_part[k + 1] = parts
        mine = slice(first_part[k], parts)
        _share_out(of_part[mine], own[mine], first, links, spare, users)
        flow[:] = 0.0
    room = np.zeros((count, 2))
    for j in range(parts):
        room[of_part[j], 0] += own[j, 0]
        room[of_part[j], 1] += own[j, 1]
    detours = keys[:count].copy(), first[: 2 * count + 1].copy(), links[: first[2 * count]].copy()
    return (*detours, room), (first_part, of_part[:parts].copy(), own[:parts].copy())


@kernel
def moved(
    bushes: Bushes, roads: Roads, trips: Trips, detours: Detours, parts: Parts, leaving: Floats
) -> tuple[tuple[Ints, Ints, Floats], Floats, bool]:
    """After a share ``leaving`` (detour x side) of each part has crossed to the other side.

    Returns the bushes' arrays, their flows by link, and whether they still reach all trips.
    """
    nodes, head, (_, ends, links, _) = len(roads.first_in), roads.head, detours
    flow, total, through = np.zeros(len(head)), np.zeros(len(head)), np.zeros(nodes)
    state, stack = np.empty(nodes, np.uint8), np.empty((nodes, 2), np.uint32)
    most, whole = len(bushes.link) + len(bushes.origin) * nodes, True
    first = np.zeros(len(bushes.first), np.int64)
    link, share = np.empty(most, np.uint32), np.empty(most)
    for k, origin in enumerate(bushes.origin):
        _load(bushes, k, roads, trips, through, flow)
        reshaped = False
        for j in range(parts.first[k], parts.first[k + 1]):
            d = parts.detour[j]
            for side in range(2):
                amount = leaving[d, side] * parts.room[j, side]
                if amount > 0:
                    for a in links[ends[2 * d + side] : ends[2 * d + side + 1]]:
                        left = flow[a] - amount
                        flow[a] = left if left > _ROUNDING * amount else 0.0
                        reshaped |= flow[a] == 0
                    for a in links[ends[2 * d + 1 - side] : ends[2 * d + 2 - side]]:
                        reshaped |= flow[a] == 0
                        flow[a] += amount
        if reshaped:
            own = trips.destination[trips.first_pair[k] : trips.first_pair[k + 1]]
            first[k + 1] = _sort(origin, own, roads, flow, state, stack, link, share, first[k])
            for v in own:
                whole &= state[v] == _LIVE
        else:
            size, own = np.uint64(first[k]), bushes.link[bushes.first[k] : bushes.first[k + 1]]
            for a in own:
                through[head[a]] += flow[a]
            for a in own:
                if flow[a] > 0:
                    link[size], share[size] = a, flow[a] / through[head[a]]
                    size += np.uint64(1)
            first[k + 1], through[:] = size, 0.0
        for a in link[first[k] : first[k + 1]]:
            total[a] += flow[a]
        flow[:] = 0.0
    return (first, link[: first[-1]].copy(), share[: first[-1]].copy()), total, whole
