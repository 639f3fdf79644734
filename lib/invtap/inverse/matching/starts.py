"""The fit that takes the model to be right: its starts, its prior, and which minimum it keeps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from invtap.inverse.families import Families, family_for
from invtap.inverse.groups import CurveGroups
from invtap.inverse.matching.noise import Noise, scatter
from invtap.inverse.matching.plan import Plan
from invtap.inverse.matching.search import ROUGH_GAP, Match, Matcher, Point
from invtap.inverse.matching.step import Prior
from invtap.inverse.matching.unknowns import Unknowns
from invtap.inverse.weights import WEIGHT_SD
from invtap.model.assignment import Assignment
from invtap.model.curves import BPR, Curve

CLEARLY = 5.0  # in log-likelihood: by so much another curve must beat the more usual BPR
_NO_FAMILY = 0.15  # counts that scatter more show a wrong model, and this fit is only a start
# Where f - 1 on the busy links is outside this range, flows hardly respond to the curve.
_RESPONSIVE, _OTHER_RISES = np.log([0.05, 50]), np.log([0.15, 1.5])
# With fewer cycles than this for each unknown, the loss has kinks and often several minima.
_FEW_CYCLES = 10
_RESTARTS = np.outer([0.04, 0.1, 0.2, 0.4, 0.8], [1, -1]).ravel()  # along the least certain line
_MOST_TO_RESTART = 8  # unknowns; among more, one line is no search


def best_match(matcher: Matcher, plan: Plan, first: list[Assignment]) -> Match:
    """The fit of the ``plan``. ``first`` holds the equilibria of its start."""
    names = [plan.family] if plan.family in ("bpr", "conical") else ["bpr", "conical"]
    if not plan.trusts_model and np.isnan(matcher.readings.given_sd).any():
        matcher.hopeless = _NO_FAMILY
    match = _standard(matcher, names[0], plan.start, first)
    if scatter(matcher.readings, match.noise) > matcher.hopeless:
        names = names[:1]
    for name in names[1:]:
        other = _standard(matcher, name, plan.start, first)
        sd = np.sqrt(match.noise.sd * other.noise.sd)
        one, two = (np.log1p((matcher.missed(m.point) / sd) ** 2 / 4).sum() for m in (match, other))
        if 2.5 * (one - two) > CLEARLY:
            match = other
    if plan.family != "polynomial":
        return match
    unknowns = match.prior.unknowns
    curves = unknowns.families.curves(match.point.theta[unknowns.curves])
    prior = prior_near(
        matcher, matcher.groups, "polynomial", curves, match.point.flows, plan.degree
    )
    point = matcher.at(prior.unknowns, _carried(prior, match), match.point.gap)
    return matcher.descend(prior, point, match.last.leverage)


def start_flows(matcher: Matcher, curve: Curve) -> list[Assignment]:
    """The equilibria of the model as it is given, under one curve."""
    return matcher.equilibria(matcher.scenarios, curve, ROUGH_GAP)


def prior_near(
    matcher: Matcher,
    groups: CurveGroups,
    name: str,
    curves: Sequence[Curve],
    flows: Sequence[Assignment],
    degree: int = 0,
    wider: float = 1.0,
) -> Prior:
    """Curves of the family ``name`` that stay near these where the readings say little."""
    used = groups.used([f.z for f in flows])
    families = Families([family_for(name, z, degree) for z in used])
    unknowns = Unknowns(matcher.scenarios, groups, families, matcher.errors)
    centre, sd = unknowns.theta(families.near(curves)), np.zeros(len(unknowns))
    sd[unknowns.curves] = wider * families.prior_sd(centre[unknowns.curves])
    sd[unknowns.weights] = WEIGHT_SD
    return Prior(unknowns, centre, sd, np.full(len(sd), np.inf) if degree else sd / wider)


def _carried(prior: Prior, earlier: Match) -> np.ndarray:
    """The prior's own curves, with the weights of an earlier fit."""
    theta = prior.centre.copy()
    theta[prior.unknowns.weights] = earlier.point.theta[earlier.prior.unknowns.weights]
    return theta


def _standard(matcher: Matcher, name: str, start: Curve, flows: list[Assignment]) -> Match:
    """One BPR or conical curve under a prior so wide that it only settles what readings do not.

    Then, if there are groups, a curve for each near that one.
    """
    common = CurveGroups.of(matcher.scenarios, None)
    prior = prior_near(matcher, common, name, [BPR()], flows, wider=2)
    unknowns, centre = prior.unknowns, prior.centre
    theta = unknowns.theta(unknowns.families.near([start]))
    [curve] = unknowns.families.curves(theta)
    point = Point(
        theta, np.zeros(len(matcher.errors)), flows, matcher.readings.modelled(flows), ROUGH_GAP
    )
    if not np.allclose(curve([0.5, 1]), start([0.5, 1])):
        point = matcher.at(unknowns, theta, ROUGH_GAP)
    if name == "bpr":
        prior.sd[0] += abs(centre[0] - centre[0].clip(*_RESPONSIVE))  # capacities may be a day's
        if theta[0] != theta[0].clip(*_RESPONSIVE):
            others = [matcher.at(unknowns, np.r_[r, centre[1:]], ROUGH_GAP) for r in _OTHER_RISES]
            given, *misses = (np.abs(matcher.missed(p)).sum() for p in (point, *others))
            if min(misses) < 0.98 * given:
                point = others[int(np.argmin(misses))]

    match = matcher.descend(prior, point)
    if matcher.groups.by:
        curves = unknowns.families.curves(match.point.theta) * len(matcher.groups.labels)
        prior = prior_near(matcher, matcher.groups, name, curves, match.point.flows)
        match = matcher.descend(
            prior, matcher.at(prior.unknowns, _carried(prior, match), ROUGH_GAP)
        )
    size = int((prior.sd > 0).sum())
    kinked = 0 < matcher.cycles < _FEW_CYCLES * size and size <= _MOST_TO_RESTART
    hopeful = scatter(matcher.readings, match.noise) <= matcher.hopeless
    return _restarted(matcher, match) if kinked and hopeful else match


def _restarted(matcher: Matcher, match: Match) -> Match:
    """The best of the minima found from further starts, with the others as its rivals."""
    prior, point, found = match.prior, match.point, [match]
    line = np.linalg.eigh(match.last.covariance)[1][:, -1]
    # In a wrong minimum, the very counts that would tell are taken for faults.
    lenient = replace(match.noise, faulty=np.zeros_like(match.noise.faulty))
    for length in _RESTARTS:
        theta = (point.theta + length * line).clip(prior.unknowns.lower, prior.unknowns.upper)
        start = matcher.at(prior.unknowns, theta, point.gap)
        found.append(matcher.descend(prior, start, match.last.leverage, lenient))

    def loss(of: Match, noise: Noise) -> float:
        return noise.loss(matcher.missed(of.point), capped=True) + prior.loss(of.point.theta)

    best = min(found, key=lambda other: loss(other, lenient))
    best = matcher.descend(prior, best.point, best.last.leverage)
    least = loss(best, best.noise)
    return replace(best, rivals=tuple((loss(m, best.noise) - least, m) for m in found))
