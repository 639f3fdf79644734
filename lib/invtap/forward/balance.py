"""Equalises the costs of the known routes of each pair, between shortest-path rounds.

Pairs take turns (Gauss-Seidel). Each moves load from its dearer routes to its cheapest by a Newton
step. Two pairs can undo each other's steps almost exactly, which stalls such a method, so every
few sweeps a line search carries on along their net movement.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from invtap.model.base import Floats, InputError, Ints
from invtap.model.costs import LinkCosts
from invtap.model.curves import BPR, Conical, Polynomial
from invtap.runtime.compiled import inlined, kernel

# The columns of a link's row. Eight doubles fill one cache line.
LOAD, FACTOR, SLOPE, _INVERSE_CAPACITY, _KIND, _FIRST, _SECOND = range(7)
_POWER, _FOURTH_POWER, _CONICAL, _MARGINAL_CONICAL, _POLYNOMIAL = range(5)
_LEAST_Z = 1e-12  # where a slope is taken at zero load, since z**0.5 has none there
LARGEST_FACTOR = 1e150  # keeps sums finite at a trial step far up a steep curve
_SWEEPS_PER_SEARCH = 3
_SEARCHES_PER_SCAN = 6


# By link of a step: the link, its change in load, its weight, and its load and f before the step.
# Last, by link of the network: a mark, which is 0 between uses.
Scratch = tuple[Ints, Floats, Floats, Floats, Ints]


class Contest(NamedTuple):
    """The choices of all pairs of all groups."""

    group: Ints  # by pair
    load: Floats  # by pair: what its trips add to a link
    first_route: Ints  # by pair: its slice of the routes
    first_link: Ints  # by route: its slice of `links`
    base: Floats  # by route
    share: Floats  # by route
    links: Ints


class LinkState:
    """Each link's curve in compiled form, with its load, f, and the slope of f in the load.

    With ``marginal`` the curve is ``f + z f'``, whose equilibrium is the system optimum.
    """

    def __init__(self, costs: LinkCosts, marginal: bool = False) -> None:
        network = costs.network
        self.table = table = np.zeros((network.n_links, 8))
        table[:, _INVERSE_CAPACITY] = network.inverse_capacity
        table[:, _SECOND] = 4
        table[costs.own, _FIRST] = network.b[costs.own]
        table[costs.own, _SECOND] = network.power[costs.own]
        rows: list[list[float]] = []
        for links, curve in costs.shared:
            if isinstance(curve, BPR):
                entry = _POWER, curve.alpha, curve.beta
            elif isinstance(curve, Conical):
                entry = _MARGINAL_CONICAL if marginal else _CONICAL, curve.alpha, curve.b
            elif isinstance(curve, Polynomial):
                entry = _POLYNOMIAL, sum(map(len, rows)), len(curve.coefficients)
                rows.append(_polynomial_row(curve, marginal))
            else:
                raise InputError(
                    "the exact method takes BPR, Conical and Polynomial curves; "
                    "for any other function use method='msa'"
                )
            table[links, _KIND : _SECOND + 1] = entry
        power = table[:, _KIND] == _POWER
        if marginal:
            table[power, _FIRST] *= 1 + table[power, _SECOND]
        table[power & (table[:, _SECOND] == 4), _KIND] = _FOURTH_POWER
        self.polynomials = np.array([number for row in rows for number in row], dtype=float)

    def set_load(self, load: Floats) -> Floats:
        """f on every link at ``load``."""
        _set_loads(self.table, self.polynomials, load)
        return self.table[:, FACTOR].copy()

    def balance(self, contest: Contest, times: Floats, tolerance: float, budget: int) -> None:
        """Change ``contest.share`` until used routes cost at most ``tolerance`` above the cheapest.

        It stops after about ``budget`` visits to links. ``times`` is group x link.
        """
        size, pairs = len(self.table) + 1, len(contest.load)
        moved, mark = np.empty(size, dtype=np.uint32), np.zeros(size, dtype=np.int32)
        scratch = moved, np.empty(size), np.empty(size), np.empty((size, 2)), mark
        by_pair = np.empty(pairs, dtype=np.int64), np.empty(pairs, dtype=np.uint8)
        state = contest, times, self.table, self.polynomials
        _balance(*state, tolerance, budget, scratch, *by_pair, np.empty(len(contest.share)))


def _polynomial_row(curve: Polynomial, marginal: bool) -> list[float]:
    """`Polynomial.continuation`, then the coefficients."""
    end, value, slope, bend = curve.continuation()
    coefficients = np.array(curve.coefficients)
    if marginal:
        coefficients *= np.arange(1, len(coefficients) + 1)
        if end < math.inf:
            value, slope, bend = value + end * slope, 2 * (slope + end * bend), 3 * bend
    return [end, value, slope, bend, *coefficients]


@inlined
def _set_load(table: Floats, polynomials: Floats, a: int, load: float) -> None:
    z = max(load, 0.0) * table[a, _INVERSE_CAPACITY]
    kind, first, second = table[a, _KIND], table[a, _FIRST], table[a, _SECOND]
    if kind == _FOURTH_POWER:
        cube = first * z * z * z
        f, slope = 1 + cube * z, 4 * cube
    elif kind == _POWER:
        rise = first * z**second
        f = 1 + rise
        slope = second * (rise / z if z > _LEAST_Z else first * _LEAST_Z ** (second - 1))
    elif kind == _POLYNOMIAL:
        row = int(first)
        beyond = z - polynomials[row]
        if beyond > 0:
            slope = polynomials[row + 2] + 2 * polynomials[row + 3] * beyond
            f = polynomials[row + 1] + beyond * (polynomials[row + 2] + slope) / 2
        else:
            f = slope = 0.0
            for j in range(row + 3 + int(second), row + 3, -1):
                f, slope = f * z + polynomials[j], slope * z + f
    else:
        spare = first * (1 - z)
        root = math.sqrt(spare * spare + second * second)
        f, slope = 2 + root - spare - second, first * (1 - spare / root)
        if kind == _MARGINAL_CONICAL:
            f, slope = f + z * slope, 2 * slope + z * (first * second) ** 2 / root**3
    table[a, LOAD], table[a, FACTOR] = load, min(f, LARGEST_FACTOR)
    table[a, SLOPE] = min(slope, LARGEST_FACTOR) * table[a, _INVERSE_CAPACITY]


@kernel
def _set_loads(table: Floats, polynomials: Floats, load: Floats) -> None:
    for a in range(len(load)):
        _set_load(table, polynomials, a, load[a])


@kernel
def _advance(
    table: Floats, polynomials: Floats, scratch: Scratch, size: int, saving: float, limit: float
) -> float:
    """Add t times ``change`` to the load of the links ``moved``, and return t, at most ``limit``.

    The step aims to use up ``saving``, which falls by ``weight`` times each link's rise in f.
    """
    moved, change, weight, before, _ = scratch
    curvature = 0.0
    for i in range(size):
        curvature += weight[i] * change[i] * table[moved[i], SLOPE]
    t = saving / curvature if curvature * limit > saving else limit
    for i in range(size):
        before[i, 0], before[i, 1] = table[moved[i], LOAD], table[moved[i], FACTOR]
    while True:
        used = 0.0
        for i in range(size):
            _set_load(table, polynomials, moved[i], before[i, 0] + t * change[i])
            used += weight[i] * (table[moved[i], FACTOR] - before[i, 1])
        if not used > 1.5 * saving or t < 1e-300:
            return t
        t *= max(saving / used, 0.25)  # overshot: a curve is steeper there than here


@kernel
def _sweep(
    contest: Contest,
    times: Floats,
    table: Floats,
    polynomials: Floats,
    tolerance: float,
    active: Ints,
    size: int,
    restless: Ints,
    scratch: Scratch,
) -> int:
    """One turn for each of the first ``size`` pairs in ``active``. Returns the links visited."""
    group, load, first_route, first_link, base, share, links = contest
    moved, change, weight, _, mark = scratch
    work = 0
    for k in range(size):
        p = active[k]
        g, start, stop = group[p], first_route[p], first_route[p + 1]
        for _ in range(stop - start - 1):
            best, worst, least, most = start, start, np.inf, -np.inf
            for r in range(start, stop):
                cost = base[r]
                for i in range(first_link[r], first_link[r + 1]):
                    cost += times[g, links[i]] * table[links[i], FACTOR]
                if cost < least:
                    best, least = r, cost
                if cost > most and share[r] > 0:
                    worst, most = r, cost
            work += int(np.int64(first_link[stop] - first_link[start])) + 4
            if most - least <= tolerance + 4e-16 * most:
                break
            restless[p] = 1
            n = 0
            for i in range(first_link[best], first_link[best + 1]):
                mark[links[i]] = 1
            for i in range(first_link[worst], first_link[worst + 1]):
                a = links[i]
                moved[n], change[n], weight[n] = a, -load[p], -times[g, a]
                n += 1 - mark[a]
                mark[a] = 0
            for i in range(first_link[best], first_link[best + 1]):
                a = links[i]
                moved[n], change[n], weight[n] = a, load[p], times[g, a]
                n += mark[a]
                mark[a] = 0
            t = _advance(table, polynomials, scratch, n, most - least, share[worst])
            share[worst] -= t
            share[best] += t
            work += 4 * n
    return work


@kernel
def _carry_on(
    contest: Contest,
    times: Floats,
    table: Floats,
    polynomials: Floats,
    active: Ints,
    size: int,
    step: Floats,
    scratch: Scratch,
) -> None:
    """Search along the change of the shares since they were ``step``, which is overwritten."""
    group, load, first_route, first_link, base, share, links = contest
    moved, change, weight, _, place = scratch
    n, saving, limit = 0, 0.0, np.inf
    for k in range(size):
        p = active[k]
        g, start, stop = group[p], first_route[p], first_route[p + 1]
        room, largest, total = np.inf, start, 0.0
        for r in range(start, stop):
            step[r] = share[r] - step[r]
            total += step[r]
            largest = r if share[r] > share[largest] else largest
        step[largest] -= total  # a long search would magnify this rounding into lost trips
        for r in range(start, stop):
            if step[r] < 0:
                room = min(room, share[r] / -step[r])
        if room < 2:  # about to empty a route by itself, and would only block the others
            for r in range(start, stop):
                step[r] = 0.0
            continue
        limit, reference = min(limit, room), np.nan
        for r in range(start, stop):
            if step[r] == 0:
                continue
            cost, flow = base[r], load[p] * step[r]
            for i in range(first_link[r], first_link[r + 1]):
                a = links[i]
                cost += times[g, a] * table[a, FACTOR]
                if place[a] == 0:
                    moved[n], change[n], weight[n] = a, 0.0, 0.0
                    n += 1
                    place[a] = n
                change[place[a] - 1] += flow
                weight[place[a] - 1] += flow * times[g, a]
            reference = cost if np.isnan(reference) else reference
            saving -= flow * (cost - reference)
    for i in range(n):
        place[moved[i]] = 0
    if saving > 0 and limit < np.inf:
        t = _advance(table, polynomials, scratch, n, saving, limit)
        for k in range(size):
            for r in range(first_route[active[k]], first_route[active[k] + 1]):
                share[r] = max(share[r] + t * step[r], 0.0)


@kernel
def _balance(
    contest: Contest,
    times: Floats,
    table: Floats,
    polynomials: Floats,
    tolerance: float,
    budget: int,
    scratch: Scratch,
    active: Ints,
    restless: Ints,
    before: Floats,
) -> None:
    first_route, share = contest.first_route, contest.share
    while budget > 0:
        size = len(active)
        for p in range(size):
            active[p], restless[p] = p, 0
        for turn in range(1 + _SEARCHES_PER_SCAN * _SWEEPS_PER_SEARCH):
            # Turn 0 scans all pairs. Then each search has its sweeps: the first drops the pairs
            # at rest, the second notes the shares, and the last carries on along their change.
            phase = (turn - 1) % _SWEEPS_PER_SEARCH if turn else -1
            if phase == 0:  # go on with the pairs that moved
                kept = 0
                for k in range(size):
                    p = active[k]
                    active[kept] = p
                    kept += restless[p]
                    restless[p] = 0
                size = kept
                if size == 0 and turn == 1:
                    return
            if phase == 1:
                for k in range(size):
                    for r in range(first_route[active[k]], first_route[active[k] + 1]):
                        before[r] = share[r]
            budget -= _sweep(
                contest, times, table, polynomials, tolerance, active, size, restless, scratch
            )
            if phase == _SWEEPS_PER_SEARCH - 1:
                _carry_on(contest, times, table, polynomials, active, size, before, scratch)
                if budget <= 0:
                    return
