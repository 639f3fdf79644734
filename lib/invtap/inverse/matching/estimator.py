"""From counts to an `Estimate` by flow matching, with its band, its baselines and its warnings."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from invtap.inverse.matching.band import limits
from invtap.inverse.matching.search import ROUGH_GAP, Match, Matcher, Plan
from invtap.inverse.matching.starts import best_match
from invtap.inverse.matching.validation import (
    each_left_out,
    fold_of,
    left_out,
    mean_of_others,
    rmse,
)
from invtap.inverse.messages import NOT_CONVERGED, doubt, notes_of
from invtap.model.base import Floats, some
from invtap.model.counts import Observation
from invtap.model.curves import BPR, Polynomial, family_of
from invtap.model.estimate import LEAST_RISE, Estimate, FittedCurve
from invtap.model.records import Diagnostics, Fault, Settings
from invtap.runtime.progress import Report

_BASELINES = {"stock": "the stock curve", "mean": "the mean of the other counts"}
_EMPTY = "leave a cell empty where nothing was counted"
_WIDE, _WIDE_RISE = 2.0, 3.0  # high over low, of f and of f - 1, in a band that settles nothing
_POOR = 0.25  # RMSE over the mean count; detectors alone do not err so much
_BIAS, _BIAS_SHARE = 4.0, 0.02  # counts all lie to one side: in standard errors, and as a share


def fit_by_matching(
    observations: Sequence[Observation],
    plan: Plan,
    folds: int,
    seed: int,
    executor: Executor | None,
    report: Report,
) -> Estimate:
    """Without ``folds``, detectors are left out one at a time, in the linearised model."""
    matcher = Matcher(observations, plan, report=report)
    counted, groups = matcher.readings.counted, matcher.groups
    if not counted.any():
        raise observations[0].counts.source.error(f"every count is zero; {_EMPTY}")
    fold = fold_of(observations, folds, seed) if folds else matcher.readings.detector
    stock = matcher.equilibria([BPR()] * len(groups.labels), ROUGH_GAP)
    match = best_match(matcher, stock if plan.start == BPR() else None)
    point, residual = match.point, counted - match.point.modelled

    parts, warnings = {}, []
    curves, used = match.prior.families.curves(point.theta), groups.used([f.z for f in point.flows])
    for g, label in enumerate(groups.labels):
        parts[label] = part = _with_band(FittedCurve.from_data(curves[g], used[g]), match, g)
        if reason := _why_open(part, match, g):
            warnings.append(doubt(plan.by, label, reason))
    determined = not warnings

    missed, folds_converged = each_left_out(matcher.readings, residual, match), True
    if folds:
        predicted, folds_converged = left_out(observations, plan, fold, executor)
        missed = counted - predicted
    errors = {
        "model": rmse(missed),
        "stock": rmse(counted - stock[1]),
        "mean": rmse(counted - mean_of_others(observations, fold)),
    }
    if beaten := [name for name in _BASELINES if errors["model"] >= errors[name]]:
        rivals = " or ".join(f"{_BASELINES[name]} ({errors[name]:,.4g})" for name in beaten)
        warning = (
            f"On counts left out, the fit (RMSE {errors['model']:,.4g}) does no better than "
            f"{rivals}."
        )
        if all(map(_holds_stock, parts.values())):
            warning += " The stock curve lies within the band."
        warnings.append(warning)
    if not match.converged:
        warnings.append(NOT_CONVERGED)
    if not folds_converged:
        warnings.append("The fit to one of the folds did not converge.")
    warnings += _misfit(counted, missed, match, plan.adjust_demand)

    faults = _faults(observations, counted, match)
    warnings += faults.warnings
    sound = float(np.mean(~match.noise.faulty))
    diagnostics: Diagnostics = {
        "counts": len(counted),
        "mean_count": float(counted.mean()),
        "rmse": rmse(residual),
        "left_out_rmse": errors,
        "rmse_without_faulty": rmse(residual * ~match.noise.faulty) / (sound or 1) ** 0.5,
        "faulty": faults.rows,
        "steps": matcher.steps,
        "equilibrium_gap": float(max(flows.gap for flows in point.flows)),
    }
    if plan.adjust_demand:
        given = np.concatenate([o.scenario.trips.ravel() for o in observations])
        new = np.concatenate([flows.scenario.trips.ravel() for flows in point.flows])
        diagnostics["demand"] = {
            "given": float(given.sum()),
            "adjusted": float(new.sum()),
            "moved": float(np.abs(new - given).sum() / given.sum()),
            "spread": point.spread,
        }
    settings: Settings = {"family": family_of(curves[0])}
    if plan.family == "polynomial":
        settings["degree"] = plan.degree
    return Estimate(
        parts=parts,
        by=plan.by,
        method="flow-matching",
        converged=match.converged,
        determined=determined,
        settings=settings | {"adjust_demand": plan.adjust_demand, "folds": folds, "seed": seed},
        diagnostics=diagnostics,
        warnings=tuple(warnings),
        notes=(*notes_of(observations), *faults.notes),
        observations=tuple(observations),
        _flows=tuple(point.flows),
    )


@dataclass
class _Faults:
    rows: list[Fault]  # worst first
    warnings: list[str]  # about those on roads
    notes: list[str]  # about those on links of constant cost


def _faults(observations: Sequence[Observation], counted: Floats, match: Match) -> _Faults:
    owners = [(o, i) for o in observations for i in range(len(o.values))]
    constant = np.concatenate([o.links @ o.scenario.responsive == 0 for o in observations])
    modelled = match.point.modelled
    worst_first = np.argsort(-np.abs(counted - modelled), kind="stable")
    faults = _Faults([], [], [])
    roads, others = [], []
    for i in worst_first[match.noise.faulty[worst_first]]:
        observation, count = owners[i]
        name = observation.label(count)
        faults.rows.append(
            Fault(count=name, observed=float(counted[i]), modelled=float(modelled[i]))
        )
        if constant[i]:
            others.append(name)
        else:
            roads.append(name)
    if roads:
        warning = (
            f"{len(roads):,} of {len(counted):,} counts are far from the model and left out of the "
            f"fit. Check their detectors, or the network there: {some(roads)}."
        )
        if sum(row["observed"] == 0 for row in faults.rows) > max(3, len(counted) / 10):
            warning += f" Many are zero; {_EMPTY}."
        faults.warnings.append(warning)
    if others:
        faults.notes.append(
            "Counts on links of constant cost are far from the model and left out of the fit; an "
            f"equilibrium need not fix such flows: {some(others)}."
        )
    return faults


def _holds_stock(part: FittedCurve) -> bool:
    z, low, high = np.array([row for row in part.band if row[0] <= part.z95]).T
    return bool((np.clip(BPR()(z), low, high) == BPR()(z)).all())


def _with_band(part: FittedCurve, match: Match, g: int) -> FittedCurve:
    end = part.z_range[1] or 1.0
    z = np.append(end * np.linspace(0, 1, 81), np.geomspace(end, 3 * max(end, 1), 21)[1:])
    rows = zip(z.tolist(), *(side.tolist() for side in limits(match, g, z)), strict=True)
    return replace(part, band=tuple(rows))


def _why_open(part: FittedCurve, match: Match, g: int) -> str:
    """Why the counts leave this curve open; "" if they do not."""
    if not part.histogram:
        return "no link of this kind is used"
    families, own = match.prior.families, match.prior.families.slices[g]
    left = match.last.covariance[own, own] / np.outer(match.prior.sd[own], match.prior.sd[own])
    if np.linalg.eigvalsh(left)[0] > 0.5:  # in no direction is half the prior's variance gone
        return (
            "the counted flows hardly change with it, as when roads are empty or each pair has "
            "one route"
        )
    if part.curve(part.z_range[1]) < 1 + LEAST_RISE:
        return "the counts are explained with no congestion at all"
    if match.noise.freedom < 1:
        return "there are no more counts than unknowns"
    ends = np.abs([families.lower, families.upper] - match.point.theta)[:, own]
    if not isinstance(part.curve, Polynomial) and ends.min() < 1e-9:
        return f"{part.curve} is at the limit of its family; try the polynomial one"
    z = np.array([part.z95, part.z_range[1]])
    low, high = limits(match, g, z)
    if high[0] > _WIDE * low[0] or (high - 1 > _WIDE_RISE * (low - 1)).all():
        return f"at z = {z[0]:.2g}, f may be anywhere from {low[0]:.3g} to {high[0]:.3g}"
    return ""


def _misfit(counted: Floats, missed: Floats, match: Match, adjusted: bool) -> list[str]:
    """Signs of errors that are not the detectors'. The band does not allow for those."""
    sound, modelled = ~match.noise.faulty, match.point.modelled
    mean = counted[sound].mean() or 1
    advice = "" if adjusted else " Try --adjust-demand."
    if (share := rmse(missed[sound]) / mean) > _POOR:
        return [
            f"The model misses counts by {share:.0%} of their mean. Errors in demand or network "
            f"outweigh the curve, and its band does not allow for them.{advice}"
        ]
    scaled = ((counted - modelled) / match.noise.sd)[sound].clip(-2, 2)
    share = float((modelled - counted)[sound].mean() / mean)
    if abs(scaled.sum()) > _BIAS * len(scaled) ** 0.5 and abs(share) > _BIAS_SHARE:
        return [
            f"Modelled flows are {abs(share):.0%} {'above' if share > 0 else 'below'} the counts "
            f"on average. If the demand is off, so are the curve and its band.{advice}"
        ]
    return []
