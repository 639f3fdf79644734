"""The finding where the model is right: only the readings' own noise widens the band."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.special import stdtrit

from invtap.inverse.limits import limits, mixed_limits
from invtap.inverse.matching.linear import Linear
from invtap.inverse.matching.noise import scatter
from invtap.inverse.matching.plan import Finding, Plan
from invtap.inverse.matching.readings import Readings
from invtap.inverse.matching.search import Match, Matcher
from invtap.inverse.matching.starts import CLEARLY, best_match, start_flows
from invtap.inverse.matching.step import Prior, Step, solve_step
from invtap.inverse.verdict import band_points, with_band
from invtap.model.base import Bools, Floats
from invtap.model.curves import Polynomial
from invtap.model.estimate import FittedCurve

_POOR = 0.25  # RMSE over the mean count; detectors alone do not err so much
_BIAS, _BIAS_SHARE = 4.0, 0.02  # counts all lie to one side: in standard errors, and as a share


def finding(matcher: Matcher, match: Match, plan: Plan) -> Finding:
    """The band is that of the best minimum, widened by others that are almost as good."""
    readings, point, unknowns = matcher.readings, match.point, match.prior.unknowns
    missed, theta = matcher.missed(point), point.theta
    linear = Linear(readings, unknowns, theta, point.flows)
    quantile = float(stdtrit(np.clip(match.noise.freedom, 1, 1e9), 0.975))
    accounts, minima = [(0.0, 0 * theta, quantile**2 * match.last.covariance)], []
    for excess, rival in match.rivals:
        if (room := quantile**2 - 2 * max(excess, 0)) > 0:
            minima.append((rival.point.theta, 0 * theta, room * rival.last.covariance))

    warnings = _misfit(readings, match) if plan.trusts_model else []
    if not plan.trusts_model:
        arguments = theta, linear.to_theta(), missed, match.noise.weights(missed)
        rigid = solve_step(match.prior, *arguments)
        bent = solve_step(match.prior.freeing(unknowns.bends, 1), *arguments)
        leaves = rigid.loss - bent.loss > CLEARLY
        if plan.may_bend:
            shift = bent.theta - theta  # a long way out of the family is only roughly measured
            covariance = quantile**2 * bent.covariance + leaves * np.outer(shift, shift)
            accounts.append((bent.evidence - rigid.evidence, shift, covariance))
        elif leaves:
            warnings.append(WRONG_FAMILY)

    parts = []
    for g, part in enumerate(linear.parts):
        z = band_points(part)
        ends = [*mixed_limits(unknowns.families, theta, g, part, z, accounts)]
        for at, *known in minima:
            ends += limits(unknowns.families, at, g, part, z, *known)
        parts.append(with_band(part, z, np.min(ends, axis=0), np.max(ends, axis=0)))
    reasons = [why_open(match.prior, match.last, part, g) for g, part in enumerate(parts)]
    if match.noise.freedom < 1:
        reasons = [reason or "there are no more counts than unknowns" for reason in reasons]
    errors = {"counts": scatter(readings, match.noise)}
    if readings.timed.any():
        errors["times"] = float(np.median(match.noise.sd[readings.timed]))
    half = quantile * np.sqrt(np.diag(match.last.covariance))
    return Finding(
        parts=parts,
        reasons=reasons,
        flows=point.flows,
        left_out=_each_left_out(readings, missed, match),
        faulty=match.noise.faulty,
        converged=match.converged,
        weights=(theta[unknowns.weights], half[unknowns.weights]),
        diagnostics={"errors": errors},
        predict=partial(_predict, readings, plan),
        warnings=warnings,
    )


WRONG_FAMILY = (
    "The readings do not suit this family, and the band does not allow for that. "
    "Leave the family open."
)


def why_open(prior: Prior, known: Step, part: FittedCurve, g: int) -> str:
    """Why the readings leave this curve open, where its band would not show it; else ""."""
    families = prior.unknowns.families
    own = families.slices[g]
    left = known.covariance[own, own] / np.outer(prior.sd[own], prior.sd[own])
    if part.histogram and np.linalg.eigvalsh(left)[0] > 0.5:  # of the prior's variance, each way
        return (
            "the counted flows hardly change with it, as when roads are empty or each pair has "
            "one route"
        )
    ends = np.abs(np.array([families.lower, families.upper])[:, own] - known.theta[own])
    if not isinstance(part.curve, Polynomial) and ends.min() < 1e-9:
        return f"{part.curve} is at the limit of its family; try the polynomial one"
    return ""


def _each_left_out(readings: Readings, missed: Floats, match: Match) -> Floats:
    """By reading, its miss had its detector been left out, in the linearised model."""
    weights = match.noise.weights(missed)
    followed = readings.over_days(match.last.leverage).clip(0, 0.99)
    usual = readings.over_days(weights * missed) / readings.over_days(weights).clip(1e-300)
    return missed + usual * followed / (1 - followed)


def _predict(readings: Readings, plan: Plan, kept: Bools) -> tuple[Floats, bool]:
    matcher = Matcher(readings.only(kept), plan.by, plan.threads)
    match = best_match(matcher, plan, start_flows(matcher, plan.start))
    return readings.modelled(match.point.flows), match.converged


def _misfit(readings: Readings, match: Match) -> list[str]:
    """Signs of errors that are not the detectors', for a user who has ruled such errors out."""
    sound = ~match.noise.faulty & ~readings.timed
    if not sound.any():
        return []
    missed = (readings.value - match.point.modelled)[sound]
    mean, advice = readings.value[sound].mean() or 1, "Leave out --errors, or try --adjust-demand."
    if (share := np.sqrt(np.mean(missed**2)) / mean) > _POOR:
        return [
            f"The model misses counts by {share:.0%} of their mean. Errors in demand or network "
            f"outweigh the curve, and its band does not allow for them. {advice}"
        ]
    scaled, share = (missed / match.noise.sd[sound]).clip(-2, 2), float(-missed.mean() / mean)
    if abs(scaled.sum()) > _BIAS * len(scaled) ** 0.5 and abs(share) > _BIAS_SHARE:
        return [
            f"Modelled flows are {abs(share):.0%} {'above' if share > 0 else 'below'} the counts "
            f"on average. If the demand is off, so are the curve and its band. {advice}"
        ]
    return []
