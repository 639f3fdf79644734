"""The work of one round on each origin's bush: find its detours, and move trips along them.

Where an origin's trips reach a node by a link that is not on its shortest-path tree, they have
left that tree somewhere before. The two segments between those nodes are a *detour*: Bar-Gera's
(2010) pair of alternative segments. Each side of it gets a part of the origin's flow that no other
detour may move. So any moves within those parts are feasible together, and a detour that many
origins share can be balanced once for all of them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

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
    length: Ints  # by 2 * detour + side: its number of links
    links: Ints  # of each side in turn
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
    """Add origin ``k``'s trips to ``flow``, and to ``through`` at each node that they reach."""
    for p in range(trips.first_pair[k], trips.first_pair[k + 1]):
        through[trips.destination[p]] += trips.amount[p]
    for i in range(bushes.first[k + 1] - 1, bushes.first[k] - 1, -1):
        a = bushes.link[np.uint64(i)]
        part = bushes.share[np.uint64(i)] * through[roads.head[a]]
        flow[a] += part
        through[roads.tail[a]] += part


@kernel
def link_flows(bushes: Bushes, roads: Roads, trips: Trips) -> Floats:
    """By link, for all origins together."""
    flow, through = np.zeros(len(roads.tail)), np.zeros(len(roads.first_in))
    for k in range(len(bushes.origin)):
        _load(bushes, k, roads, trips, through, flow)
        through[:] = 0.0
    return flow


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
    """Write the bush of ``flow`` from entry ``size`` on, and return its end. Clears ``flow``.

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
    flow[:] = 0.0
    return size


@kernel
def completed(bushes: Bushes, roads: Roads, trips: Trips, trees: Ints) -> tuple[Ints, Ints, Floats]:
    """The bushes' arrays, with the trips that they do not reach on ``trees``.

    That has by origin and node the position in ``roads.into`` of the link that leads there.
    """
    tail, head, first_in, into = roads
    flow, through = np.zeros(len(tail)), np.zeros(len(first_in))
    state, stack = np.empty(len(first_in), np.uint8), np.empty((len(first_in), 2), np.uint32)
    first, most = np.zeros_like(bushes.first), len(bushes.link) + len(trees) * len(first_in)
    link, share = np.empty(most, np.uint32), np.empty(most)
    for k, origin in enumerate(bushes.origin):
        _load(bushes, k, roads, trips, through, flow)
        through[:] = 0.0
        state[:] = 0
        state[origin] = 1
        for a in bushes.link[bushes.first[k] : bushes.first[k + 1]]:
            state[head[a]] |= flow[a] > 0
        destinations = trips.destination[trips.first_pair[k] : trips.first_pair[k + 1]]
        for v in destinations:
            while not state[v]:  # any flow will do, as it is the only way in
                a = into[trees[k, v]]
                flow[a], state[v], v = 1.0, 1, tail[a]
        first[k + 1] = _sort(origin, destinations, roads, flow, state, stack, link, share, first[k])
    return first, link[: first[-1]].copy(), share[: first[-1]].copy()


@inlined
def _room_for(array: NDArray[Any], size: int) -> NDArray[Any]:
    return array if size <= len(array) else np.concatenate((array, np.empty_like(array)))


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
    distances: Floats,
    cost: Floats,
    slope: Floats,
) -> tuple[tuple[Ints, Ints, Ints, Floats], tuple[Ints, Ints, Floats]]:
    """The arrays of `Detours` and of `Parts`. ``slope`` is that of each link's cost in its flow."""
    tail, head, first_in, into = roads
    nodes, one = len(first_in), np.uint32(1)
    flow, through, users = np.zeros(len(tail)), np.zeros(nodes), np.zeros(len(tail), np.int32)
    passed, walk = np.full(nodes, -1), np.empty(2 * nodes, np.uint32)
    keys, first, links = (
        np.empty(256, np.int64),
        np.zeros(513, np.int64),
        np.empty(2 * nodes, np.uint32),
    )
    first_part, of_part, own = (
        np.zeros_like(bushes.first),
        np.empty(256, np.int64),
        np.empty((256, 2)),
    )
    known, count, parts = {0: 0}, 0, 0
    for k, origin in enumerate(bushes.origin):
        tree, distance = trees[k], distances[k]
        distance[origin] = 0.0  # a closed node's own label is that of coming back to it
        _load(bushes, k, roads, trips, through, flow)
        spare = flow.copy()
        for entry in range(bushes.first[k + 1] - 1, bushes.first[k] - 1, -1):
            last = bushes.link[entry]
            end = head[last]
            if last == into[tree[end]] or spare[last] <= 0:
                continue
            # Go upstream by the fullest links, until a node of the tree's route to ``end``.
            a, size, v = last, 0, end
            while True:
                walk[size], size, u = a, size + 1, tail[a]
                while v != origin and distance[v] >= distance[u]:
                    v = tail[into[tree[v]]]
                    passed[v] = parts
                if passed[u] == parts:
                    break
                most = -1.0
                for e in range(first_in[u], first_in[u + one]):
                    b = into[e]
                    if flow[b] > 0 and spare[b] + 1e-3 * flow[b] > most:
                        most, a = spare[b] + 1e-3 * flow[b], b
            middle, v = size, end
            while v != u:
                walk[size] = into[tree[v]]
                v, size = tail[walk[size]], size + 1

            key, saving, curvature, part = 0, 0.0, 0.0, np.inf
            for i in range(size):
                mixed = (int(walk[i]) + 1) * 0x5851F42D4C957F2D
                key += (mixed ^ (mixed >> 29)) * 0x2545F4914F6CDD1D
                saving += cost[walk[i]] if i < middle else -cost[walk[i]]
                curvature += slope[walk[i]]
                users[walk[i]] += 1
            for i in range(middle):
                part = min(part, spare[walk[i]])
            if _STEPS * saving < part * curvature:
                part = max(_STEPS * saving / curvature, 0.0) if curvature > 0 else 0.0
            for i in range(middle):
                spare[walk[i]] -= part
            side = int(last > walk[middle])
            if key not in known:
                known[key] = count
                keys, first = _room_for(keys, count + 1), _room_for(first, 2 * count + 3)
                links = _room_for(links, first[2 * count] + size)
                keys[count], turn = key, middle * side
                for i in range(size):
                    links[first[2 * count] + i] = walk[
                        i + turn if i + turn < size else i + turn - size
                    ]
                first[2 * count + 1] = first[2 * count] + (size - middle if side else middle)
                first[2 * count + 2] = first[2 * count] + size
                count += 1
            of_part, own = _room_for(of_part, parts + 1), _room_for(own, parts + 1)
            of_part[parts], own[parts, side], own[parts, 1 - side] = known[key], part, 0.0
            parts += 1
        first_part[k + 1] = parts
        mine = slice(first_part[k], parts)
        _share_out(of_part[mine], own[mine], first, links, spare, users)
        through[:], flow[:] = 0.0, 0.0
    room = np.zeros((count, 2))
    for j in range(parts):
        room[of_part[j], 0] += own[j, 0]
        room[of_part[j], 1] += own[j, 1]
    detours = (
        keys[:count],
        first[1 : 2 * count + 1] - first[: 2 * count],
        links[: first[2 * count]].copy(),
        room,
    )
    return detours, (first_part, of_part[:parts].copy(), own[:parts].copy())


@kernel
def _offsets(length: Ints) -> Ints:
    first = np.zeros(len(length) + 1, np.uint64)
    for i, size in enumerate(length):
        first[i + 1] = first[i] + np.uint64(size)
    return first


@kernel
def join_detours(
    detours: Detours, group: Ints
) -> tuple[Ints, tuple[Ints, Ints, Ints, Floats, Floats]]:
    """Make one of all that are the same in a ``group``, in place.

    Returns where each has gone, and then the arrays of a `balance.Contest`.
    """
    key, length, links, room = detours
    known, count, place, first = {0: 0}, 0, np.empty(len(key), np.int64), _offsets(length)
    write = np.uint64(0)
    for d in range(len(key)):
        place[d] = known.setdefault(key[d] + group[d], count)
        if place[d] < count:
            room[place[d], 0] += room[d, 0]
            room[place[d], 1] += room[d, 1]
            continue
        for i in range(first[2 * d], first[2 * d + 2]):
            links[write], write = links[i], write + np.uint64(1)
        length[2 * count], length[2 * count + 1] = length[2 * d], length[2 * d + 1]
        group[count], room[count, 0], room[count, 1] = group[d], room[d, 0], room[d, 1]
        count += 1
    first = _offsets(length[: 2 * count])
    return place, (group[:count], first, links[:write], room[:count], np.zeros(count))


@kernel
def shares_leaving(shift: Floats, room: Floats, place: Ints) -> Floats:
    """Detour x side, before they were joined: the share of its room that ``shift`` takes."""
    leaving = np.zeros((len(place), 2))
    for d, joined in enumerate(place):
        if shift[joined] != 0:
            side = int(shift[joined] < 0)
            leaving[d, side] = abs(shift[joined]) / room[joined, side]
    return leaving


@kernel
def moved(
    bushes: Bushes, roads: Roads, trips: Trips, detours: Detours, parts: Parts, leaving: Floats
) -> tuple[tuple[Ints, Ints, Floats], Floats, bool]:
    """After a share ``leaving`` (detour x side) of each part has crossed to the other side.

    Returns the bushes' arrays, their flows by link, and whether they still reach all trips.
    """
    nodes, ends, links = len(roads.first_in), _offsets(detours.length), detours.links
    flow, total, through = np.zeros(len(roads.tail)), np.zeros(len(roads.tail)), np.zeros(nodes)
    state, stack = np.empty(nodes, np.uint8), np.empty((nodes, 2), np.uint32)
    most, whole = len(bushes.link) + len(bushes.origin) * nodes, True
    new = Bushes(
        bushes.origin, np.zeros_like(bushes.first), np.empty(most, np.uint32), np.empty(most)
    )
    _, first, link, share = new
    for k, origin in enumerate(bushes.origin):
        _load(bushes, k, roads, trips, through, flow)
        reshaped = False
        for j in range(parts.first[k], parts.first[k + 1]):
            d = parts.detour[j]
            for side in range(2):
                amount = leaving[d, side] * parts.room[j, side]
                if amount > 0:
                    for i in range(ends[2 * d + side], ends[2 * d + side + 1]):
                        left = flow[links[i]] - amount
                        flow[links[i]] = left if left > _ROUNDING * amount else 0.0
                        reshaped |= flow[links[i]] == 0
                    for i in range(ends[2 * d + 1 - side], ends[2 * d + 2 - side]):
                        reshaped |= flow[links[i]] == 0
                        flow[links[i]] += amount
        through[:] = 0.0
        if reshaped:
            own = trips.destination[trips.first_pair[k] : trips.first_pair[k + 1]]
            first[k + 1] = _sort(origin, own, roads, flow, state, stack, link, share, first[k])
            for v in own:
                whole &= state[v] == _LIVE
        else:
            size, own = np.uint64(first[k]), bushes.link[bushes.first[k] : bushes.first[k + 1]]
            for a in own:
                through[roads.head[a]] += flow[a]
            for a in own:
                if flow[a] > 0:
                    link[size], share[size] = a, flow[a] / through[roads.head[a]]
                    flow[a], size = 0.0, size + np.uint64(1)
            first[k + 1], through[:] = size, 0.0
        _load(new, k, roads, trips, through, total)
        through[:] = 0.0
    return (first, link[: first[-1]].copy(), share[: first[-1]].copy()), total, whole
