"""The finding where the network or the demand has errors: the band allows for them."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from invtap.inverse.corrections import miscoded
from invtap.inverse.families import bends, family_for
from invtap.inverse.limits import mixed_limits, own_unknowns
from invtap.inverse.matching.correction import Corrector
from invtap.inverse.matching.evidence import TOTAL_SD
from invtap.inverse.matching.linear import Linear
from invtap.inverse.matching.noise import is_far
from invtap.inverse.matching.plan import Finding, Plan
from invtap.inverse.matching.readings import Readings
from invtap.inverse.matching.right_model import why_open
from invtap.inverse.matching.search import Match, Matcher, Point
from invtap.inverse.matching.simulated import MOST_READINGS, Simulated, simulate_fit
from invtap.inverse.matching.starts import prior_near
from invtap.inverse.matching.step import Prior
from invtap.inverse.matching.unknowns import OF_THE_MODEL
from invtap.inverse.matching.worlds import Simulator
from invtap.inverse.verdict import band_points, level_warning, needs_groups, with_band
from invtap.model.assignment import Assignment
from invtap.model.base import Bools, Floats
from invtap.model.costs import Cost
from invtap.model.curves import BPR, Curve
from invtap.model.estimate import FittedCurve
from invtap.model.records import Diagnostics
from invtap.runtime.progress import Report

_FINAL_GAP = 1e-8
_SWITCHED = 0.03  # of the remainder; the corrections switch the other routes themselves
_LIGHT, _LEVEL = 0.5, 4.0  # the z of a lightly loaded link; a sure miss, in standard errors
_FAR_TOTAL = np.log(1.5)  # no trip table is that far off by chance
_DEGREE = 6  # of a polynomial that stands in where no standard curve lies in the band


def finding(
    matcher: Matcher,
    match: Match,
    plan: Plan,
    rng: np.random.Generator,
    executor: Executor | None,
    report: Report,
) -> Finding:
    """``match`` takes the model to be right, and only serves as a start."""
    readings = matcher.readings
    prior, theta = _prior(matcher, match, plan)
    stated = dict(plan.errors)
    for name, kind in {"counts": ~readings.timed, "times": readings.timed}.items():
        if not np.isnan(readings.given_sd[kind]).any():
            stated[name] = 0.0  # there is nothing to judge
    found = simulate_fit(
        matcher, prior, theta, stated, Simulator(matcher, rng, executor, report), rng
    )
    unknowns, point = prior.unknowns, found.point
    plain = Linear(readings, unknowns, point.theta, point.flows).parts
    parts = [_with_band(found, part, g, plan.may_bend) for g, part in enumerate(plain)]
    reasons = [why_open(prior, found.rigid, part, g) for g, part in enumerate(plain)]
    if column := _better_groups(matcher, found):
        reasons[0] = needs_groups(column)

    final = _Final.of(readings, plan, found, unknowns.groups.cost([p.curve for p in parts]))
    corrected, flows = final.solve(matcher)
    missed = readings.value - readings.modelled(flows)
    left_out = missed
    if final.corrector.sizes:
        left_out = np.full(len(readings), np.nan)
        rows = found.summaries.rows
        left_out[rows] = final.corrector.left_out(matcher, corrected, rows)
        left_out += corrected.modelled - readings.modelled(flows)
    faulty = is_far(readings, readings.value - missed, missed, found.spread)

    sizes = {name: size for name, size in found.sizes.items() if size or name in OF_THE_MODEL}
    diagnostics: Diagnostics = {"errors": sizes, "error_shares": _shares(found, plain)}
    if readings.timed.any():
        time, capacity, _ = (corrected.errors[own] for own in matcher.errors.of_case(0))
        diagnostics["miscoded"] = miscoded(matcher.scenarios[0].network, time, capacity)
    half = found.quantile * np.sqrt(np.diag(found.flexible.covariance))
    result = Finding(
        parts=parts,
        reasons=reasons,
        flows=flows,
        left_out=left_out,
        faulty=faulty,
        converged=found.converged and all(each.converged for each in flows),
        weights=(point.theta[unknowns.weights], half[unknowns.weights]),
        diagnostics=diagnostics,
        predict=final.predict,
    )
    _remark_on_factors(result, found, half, plan)
    if len(readings) > MOST_READINGS:
        result.notes.append(
            f"The curve and its band rest on {MOST_READINGS:,} of the {len(readings):,} readings, "
            "drawn at random. Corrections use them all."
        )
    return result


def _prior(matcher: Matcher, match: Match, plan: Plan) -> tuple[Prior, Floats]:
    """With all that the band allows for, and the theta to start from."""
    readings, groups, flows = matcher.readings, matcher.groups, match.point.flows
    earlier = match.prior.unknowns.families
    starts = earlier.curves(match.point.theta)
    if plan.family == "polynomial" or groups.by:
        near, wider = earlier.curves(match.prior.centre), 1
    else:
        near, wider = [BPR()], 2
    degree = plan.degree if plan.family == "polynomial" else 0
    prior = prior_near(matcher, groups, plan.family or "bpr", near, flows, degree, wider)
    prior, unknowns = replace(prior, reach=prior.sd / wider), prior.unknowns
    if plan.errors.get("demand") != 0:
        prior = prior.freeing(unknowns.totals, TOTAL_SD)
    if plan.may_bend:
        prior = prior.freeing(unknowns.bends, 1)

    # A common error of all free-flow times would cost every band much, so it must first show.
    light = np.zeros(len(readings), dtype=bool)
    for case, own in zip(readings.cases, flows, strict=True):
        light[case.rows[case.counts.shape[0] :]] = case.times @ (own.z > _LIGHT) == 0
    missed = matcher.missed(match.point)[light]
    if len(missed) > 5 and abs(missed.mean()) > _LEVEL * missed.std() / len(missed) ** 0.5:
        prior = prior.freeing(unknowns.level, TOTAL_SD)

    theta = unknowns.theta(unknowns.families.near(starts))  # a wrong model may drive a fit far off
    return prior, theta.clip(prior.centre - 1.5 * prior.reach, prior.centre + 1.5 * prior.reach)


def _with_band(found: Simulated, part: FittedCurve, g: int, may_bend: bool) -> FittedCurve:
    """If the family is open, the curve is the simplest that is near the middle of the band."""
    families, theta, z = found.prior.unknowns.families, found.point.theta, band_points(part)
    accounts = [
        (known.evidence, known.theta - theta, found.quantile**2 * known.covariance)
        for known in (found.rigid, found.flexible)
    ]
    low, middle, high = mixed_limits(families, theta, g, part, z, accounts)
    if not (may_bend and part.histogram):
        return with_band(part, z, low, high)
    seen = z <= part.z95

    def target(at: Floats) -> Floats:
        return np.interp(at, z, middle)

    ends = np.array([part.z95])
    conical, flexible = (
        family_for("conical", ends),
        family_for("polynomial", np.array([part.z_range[1]]), _DEGREE),
    )
    standard: list[Curve] = [part.curve, conical.curve(conical.near(target))]
    curve = min(standard, key=lambda each: np.abs(each(z) / middle - 1)[seen].max())
    if (np.abs(curve(z) - middle) > (high - low) / 2 + 0.01 * middle)[seen].any():
        curve = flexible.curve(flexible.near(target))
    return with_band(replace(part, curve=curve), z, low, high)


def _shares(found: Simulated, parts: list[FittedCurve]) -> dict[str, float]:
    """Each source's share in the variance of the curves over their data, in the linear model."""
    families, theta = found.prior.unknowns.families, found.point.theta
    total: dict[str, float] = {}
    for g, part in enumerate(parts):
        for z in part.z95 * np.array([[0.5], [1.0]]):
            slope = np.zeros(len(theta))
            of_family = families.members[g].gradient(theta[families.slices[g]], z) / part.curve(z)
            bent = bends(part.curve, part.z_range[1], part.z95, z)
            slope[own_unknowns(families, g, len(theta))] = np.append(of_family, bent)
            rigid = float(slope @ found.rigid.covariance @ slope)
            flexible = float(slope @ found.flexible.covariance @ slope)
            shares = found.summaries.shares(found.summaries.slope @ found.rigid.covariance @ slope)
            variances = {name: rigid * share for name, share in shares.items()}
            variances["family"] = max(flexible - rigid, 0)
            for name, variance in variances.items():
                if name == "routes":  # they switch with the errors that change costs most
                    name = "free_flow_time" if found.sizes["free_flow_time"] else "demand"
                total[name] = total.get(name, 0.0) + float(variance) * sum(part.histogram)
    return {name: value / (sum(total.values()) or 1) for name, value in total.items()}


def _better_groups(matcher: Matcher, found: Simulated) -> str:
    """The column whose groups explain a far larger share of the real misses than of any world's."""
    best, most = "", 1.5
    for groups in matcher.groups.alternatives():
        members = [own[:, None] == np.arange(len(groups.labels)) for own in groups.curve_of]
        columns = found.summaries.whitened(found.linear.to_factor([1.0 * m for m in members]))
        axes, sizes, _ = np.linalg.svd(found.summaries.beside_theta(columns), full_matrices=False)
        explained = ((axes[:, sizes > 1].T @ found.misses) ** 2).sum(axis=0)
        real, *simulated = explained / (found.misses**2).sum(axis=0)
        if real > most * max(simulated):
            best, most = str(groups.by), 1.1 * real / max(simulated)
    return best


@dataclass(frozen=True, eq=False)
class _Final:
    """From the curve to the flows that the user gets: with the corrections that are ``kept``."""

    readings: Readings
    plan: Plan
    corrector: Corrector
    theta: Floats
    cost: Cost

    @classmethod
    def of(cls, readings: Readings, plan: Plan, found: Simulated, cost: Cost) -> _Final:
        unknowns, theta = found.prior.unknowns, found.point.theta.copy()
        kept = [*OF_THE_MODEL[:2]] if readings.timed.any() else []
        if plan.adjust_demand:
            kept.append("demand")
        else:
            theta[unknowns.totals] = 0
        sizes = {name: found.sizes[name] for name in kept if found.sizes[name]}
        others = {name: size for name, size in found.sizes.items() if name not in kept}
        sd = unknowns.errors.sd(others)[:, None]
        probes = sd * np.random.default_rng(plan.seed).standard_normal((len(sd), 32))
        other = _SWITCHED * found.remainder + (found.linear.to_errors(probes) ** 2).mean(axis=1)
        noise = found.sizes["counts"], found.sizes["times"]
        corrector = Corrector(unknowns, sizes, noise, other, found.sizes["free_flow_time"])
        return cls(readings, plan, corrector, theta, cost)

    def solve(self, matcher: Matcher) -> tuple[Point, list[Assignment]]:
        point = matcher.at(self.corrector.unknowns, self.theta, 1e-5)
        if self.corrector.sizes:
            point = self.corrector(matcher, point)
        return point, matcher.equilibria([f.scenario for f in point.flows], self.cost, _FINAL_GAP)

    def predict(self, kept: Bools) -> tuple[Floats, bool]:
        """The corrections are made anew. The curve and the sizes of the errors stay."""
        matcher = Matcher(self.readings.only(kept), self.plan.by, self.plan.threads)
        corrector = replace(self.corrector, other=self.corrector.other[kept])
        flows = replace(self, corrector=corrector).solve(matcher)[1]
        return self.readings.modelled(flows), all(each.converged for each in flows)


def _remark_on_factors(result: Finding, found: Simulated, half: Floats, plan: Plan) -> None:
    unknowns, theta = found.prior.unknowns, found.point.theta
    for total, reach in zip(theta[unknowns.totals], half[unknowns.totals], strict=True):
        if abs(total) > _FAR_TOTAL:
            result.warnings.append(
                f"The counts suit {np.exp(total):.2g} times the trips. Are they for both "
                "directions together, or for another period than the demand?"
            )
        elif abs(total) > max(reach, 0.02) and not plan.adjust_demand:
            result.notes.append(
                f"The counts suit {np.expm1(total):+.0%} trips. The curve allows for that, and "
                "the flows do not; --adjust-demand corrects the trip table."
            )
    if abs(level := theta[unknowns.level][0]) > half[unknowns.level][0]:
        result.warnings.append(level_warning(float(np.exp(level))))
