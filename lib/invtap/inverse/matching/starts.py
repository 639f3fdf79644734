"""Where flow matching starts, under which prior, and which of its minima it keeps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from invtap.inverse.families import Families, family_for
from invtap.inverse.matching.noise import Noise
from invtap.inverse.matching.search import ROUGH_GAP, Match, Matcher, Point
from invtap.inverse.matching.step import Prior
from invtap.model.assignment import Assignment
from invtap.model.base import Floats
from invtap.model.curves import BPR

_CLEARLY = 5.0  # in log-likelihood: by so much a conical curve must beat the more usual BPR
_ROUGHNESS = 0.5  # prior sd of each rise of a polynomial, as a share of the standard f there
# Where f - 1 on the busy links is outside this range, flows hardly respond to the curve.
_RESPONSIVE, _OTHER_RISES = np.log([0.05, 50]), np.log([0.15, 1.5])
# With fewer cycles than this for each unknown, the loss has kinks and often several minima.
_FEW_CYCLES = 10
_RESTARTS = np.outer([0.04, 0.1, 0.2, 0.4, 0.8], [1, -1]).ravel()  # along the least certain line


def best_match(matcher: Matcher, first: tuple[list[Assignment], Floats] | None = None) -> Match:
    """The fit of the matcher's plan. ``first`` may hold the equilibria of the plan's start."""
    plan = matcher.plan
    first = first or matcher.equilibria([plan.start] * len(matcher.groups.labels), ROUGH_GAP)
    if plan.family in ("bpr", "conical"):
        return _standard(matcher, plan.family, *first)
    bpr, conical = (_standard(matcher, name, *first) for name in ("bpr", "conical"))
    sd = np.sqrt(bpr.noise.sd * conical.noise.sd)
    surprise = [
        2.5 * np.log1p((matcher.missed(m.point) / sd) ** 2 / 4).sum() for m in (bpr, conical)
    ]
    match = conical if surprise[1] < surprise[0] - _CLEARLY else bpr
    return _polynomial(matcher, match) if plan.family else match


def _families(matcher: Matcher, name: str, flows: Sequence[Assignment]) -> Families:
    used = matcher.groups.used([f.z for f in flows])
    return Families([family_for(name, z, matcher.plan.degree) for z in used])


def _standard(matcher: Matcher, name: str, flows: list[Assignment], modelled: Floats) -> Match:
    """The BPR or conical fit. Its prior is so wide that it only settles what counts do not."""
    start, size = matcher.plan.start, len(matcher.groups.labels)
    families, zero = _families(matcher, name, flows), np.zeros(matcher.n_shifts)
    centre, sd = (
        families.near([BPR()] * size),
        np.tile([3.0, 1.0] if name == "bpr" else [2.0], size),
    )
    rises = (np.arange(len(sd)) % 2 == 0) & (name == "bpr")
    far = np.abs(centre - centre.clip(*_RESPONSIVE)) * rises  # as when capacities are for a day
    prior = Prior(families, centre, sd + far, sd / 2)

    point = Point(families.near([start] * size), zero, zero, flows, modelled, ROUGH_GAP)
    if not all(np.allclose(f([0.5, 1]), start([0.5, 1])) for f in families.curves(point.theta)):
        point = matcher.at(prior, point.theta, point)
    if (stuck := rises & (point.theta != point.theta.clip(*_RESPONSIVE))).any():
        others = [matcher.at(prior, np.where(stuck, rise, centre), point) for rise in _OTHER_RISES]
        given, *misses = (np.abs(matcher.missed(p)).sum() for p in (point, *others))
        point = others[int(np.argmin(misses))] if min(misses) < 0.98 * given else point

    match = matcher.descend(prior, point)
    kinked = 0 < matcher.cycles < _FEW_CYCLES * len(sd) and not matcher.plan.adjust_demand
    return _restarted(matcher, match) if kinked else match


def _restarted(matcher: Matcher, match: Match) -> Match:
    """The best of the minima found from further starts, with the others as its rivals."""
    prior, point, found = match.prior, match.point, [match]
    line = np.linalg.eigh(match.last.covariance)[1][:, -1]
    # In a wrong minimum, the very counts that would tell are taken for faults.
    lenient = replace(match.noise, faulty=np.zeros_like(match.noise.faulty))
    for length in _RESTARTS:
        theta = (point.theta + length * line).clip(prior.families.lower, prior.families.upper)
        start = matcher.at(prior, theta, point)
        found.append(matcher.descend(prior, start, match.last.leverage, lenient))

    def loss(of: Match, noise: Noise) -> float:
        return noise.loss(matcher.missed(of.point), capped=True) + prior.loss(of.point.theta)

    best = min(found, key=lambda other: loss(other, lenient))
    best = matcher.descend(prior, best.point, best.last.leverage)
    least = loss(best, best.noise)
    return replace(best, rivals=tuple((loss(m, best.noise) - least, m) for m in found))


def _polynomial(matcher: Matcher, standard: Match) -> Match:
    """It starts from the ``standard`` curve, and stays near that where data are few."""
    point, degree = standard.point, matcher.plan.degree
    curves = standard.prior.families.curves(point.theta)
    families = _families(matcher, "polynomial", point.flows)
    middles = (np.arange(degree) + 0.5) / degree
    ends = matcher.groups.largest([f.z for f in point.flows])
    level = np.concatenate([f(middles * z) for f, z in zip(curves, ends, strict=True)])
    prior = Prior(families, families.near(curves), _ROUGHNESS * level, np.inf * level)
    return matcher.descend(prior, matcher.at(prior, prior.centre, point), standard.last.leverage)
