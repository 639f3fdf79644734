"""From counts to a `Fit` by flow matching, with its band, its baselines and its warnings."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from invtap.inverse.band import limits
from invtap.inverse.fit import LEAST_RISE, NOT_CONVERGED, Fit, FittedCurve, doubt, notes_of
from invtap.inverse.matching import ROUGH_GAP, Match, Matcher, Plan
from invtap.inverse.starts import best_match
from invtap.inverse.validation import each_left_out, fold_of, left_out, mean_of_others, rmse
from invtap.model.base import Floats, some
from invtap.model.counts import Observation
from invtap.model.curves import BPR, Polynomial, family_of
from invtap.progress import Report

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
) -> Fit:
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
        warnings.append(
            f"On counts left out, the fit (RMSE {errors['model']:,.4g}) does no better than "
            f"{rivals}."
            + " The stock curve lies within the band."
            * all(map(_holds_stock, parts.values()))
        )
    warnings += [NOT_CONVERGED] * (not match.converged)
    warnings += ["The fit to one of the folds did not converge."] * (not folds_converged)
    warnings += _misfit(counted, missed, match, plan.adjust_demand)

    faults, on_roads, on_connectors = _faults(observations, counted, match)
    warnings += on_roads
    sound = float(np.mean(~match.noise.faulty))
    diagnostics: dict[str, Any] = {
        "counts": len(counted),
        "mean_count": float(counted.mean()),
        "rmse": rmse(residual),
        "left_out_rmse": errors,
        "rmse_without_faulty": rmse(residual * ~match.noise.faulty) / (sound or 1) ** 0.5,
        "faulty": faults,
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
    settings: dict[str, Any] = {"family": family_of(curves[0])}
    settings |= {"degree": plan.degree} if plan.family == "polynomial" else {}
    return Fit(
        parts=parts,
        by=plan.by,
        method="flow-matching",
        converged=match.converged,
        determined=determined,
        settings=settings | {"adjust_demand": plan.adjust_demand, "folds": folds, "seed": seed},
        diagnostics=diagnostics,
        warnings=tuple(warnings),
        notes=(*notes_of(observations), *on_connectors),
        observations=tuple(observations),
        _flows=tuple(point.flows),
    )


def _faults(
    observations: Sequence[Observation], counted: Floats, match: Match
) -> tuple[list[dict[str, Any]], list[str], list[str]]:
    """The faulty counts, worst first; a warning about them; a note on those of constant cost."""
    owner, modelled = (
        [(o, i) for o in observations for i in range(len(o.values))],
        match.point.modelled,
    )
    worst_first = np.argsort(-np.abs(counted - modelled), kind="stable")
    names = {
        i: owner[i][0].label(owner[i][1]) for i in worst_first[match.noise.faulty[worst_first]]
    }
    constant = np.concatenate([o.links @ o.scenario.responsive == 0 for o in observations])
    roads, others = ([names[i] for i in names if constant[i] == kind] for kind in (False, True))
    zeros = sum(counted[i] == 0 for i in names)
    warning = (
        f"{len(roads):,} of {len(counted):,} counts are far from the model and left out of the "
        f"fit. Check their detectors, or the network there: {some(roads)}."
    ) + f" Many are zero; {_EMPTY}." * bool(zeros > max(3, len(counted) / 10))
    note = (
        "Counts on links of constant cost are far from the model and left out of the fit; an "
        f"equilibrium need not fix such flows: {some(others)}."
    )
    rows = [
        {"count": name, "observed": float(counted[i]), "modelled": float(modelled[i])}
        for i, name in names.items()
    ]
    return rows, [warning] * bool(roads), [note] * bool(others)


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
    mean, advice = counted[sound].mean() or 1, " Try --adjust-demand." * (not adjusted)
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
