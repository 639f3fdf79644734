"""From counts and times to an `Estimate` by flow matching, with its baselines and its warnings."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from invtap.forward.exact import memory_for
from invtap.inverse.matching import right_model, wrong_model
from invtap.inverse.matching.evidence import model_is_right
from invtap.inverse.matching.plan import Finding, Plan
from invtap.inverse.matching.readings import Readings
from invtap.inverse.matching.search import Matcher
from invtap.inverse.matching.starts import best_match, start_flows
from invtap.inverse.matching.unknowns import OF_THE_MODEL
from invtap.inverse.matching.validation import (
    agency_checks,
    by_folds,
    fold_of,
    mean_of_others,
    rmse,
)
from invtap.inverse.verdict import NOT_CONVERGED, marked, notes_of, why_open
from invtap.inverse.weights import weight_estimates
from invtap.model.base import Bools, Floats, Ints, some
from invtap.model.curves import BPR, family_of
from invtap.model.estimate import Estimate, FittedCurve, TimePoints
from invtap.model.observation import Observation, why_not_model_flows
from invtap.model.records import Fault, Settings
from invtap.runtime.memory import require_memory
from invtap.runtime.progress import Report, reporter, to_count

_BASELINES = {"stock": "the stock curve", "mean": "the mean of the other counts"}
_EMPTY = "leave a cell empty where nothing was counted"
_COPIES = 3  # of the routes: the stock model's, the best so far and a trial's
_OF_MODEL_FLOWS = 1e-3  # the noise of flows that carry their demand: no more than their rounding


def fit_by_matching(
    observations: Sequence[Observation],
    plan: Plan,
    executor: Executor | None,
    progress: bool | Report,
) -> Estimate:
    """First as if the model were right; and if the readings deny that, allowing for its errors."""
    readings, rng = Readings.of(observations), np.random.default_rng(plan.seed)
    if not readings.value[~readings.timed].any():
        raise observations[0].counts.source.error(f"every count is zero; {_EMPTY}")
    scenarios = [case.scenario for case in readings.cases]
    require_memory(_COPIES * sum(map(memory_for, scenarios)), "flow matching")
    matcher = Matcher(readings, plan.by, plan.threads, reporter(progress, "step {}: RMSE {:.4g}"))
    if plan.folds is None:
        plan = replace(plan, folds=matcher.effort.folds if plan.adjust_demand else 0)
    stock = start_flows(matcher, BPR())
    zeros = _zeros_for_unobserved(readings, readings.modelled(stock))
    matcher.readings = readings = readings.only(~zeros)
    fold = fold_of(readings, plan.folds, plan.seed) if plan.folds else readings.detector
    first = stock if plan.start == BPR() else start_flows(matcher, plan.start)
    match = best_match(matcher, plan, first)

    model_flows = not why_not_model_flows(observations)
    stated = any(plan.errors.get(name) for name in OF_THE_MODEL)
    if plan.trusts_model or (not stated and model_is_right(matcher, match, rng)):
        found = right_model.finding(matcher, match, plan)
    else:
        judging = plan
        if model_flows:
            judging = replace(plan, errors={"counts": _OF_MODEL_FLOWS, **plan.errors})
        report = reporter(progress, "simulated world {} of {:.0f}", to_count)
        found = wrong_model.finding(matcher, match, judging, rng, executor, report)

    labels = matcher.groups.labels
    reasons = [own or why_open(p) for own, p in zip(found.reasons, found.parts, strict=True)]
    by_label = dict(zip(labels, found.parts, strict=True))
    parts, warnings = marked(by_label, dict(zip(labels, reasons, strict=True)), plan.by)
    if zeros.any():
        warnings.append(
            f"Many busy links have a count of zero, so all {zeros.sum():,} zeros are taken for "
            f"unobserved; {_EMPTY}."
        )
    if plan.folds:
        predicted, folds_converged = by_folds(found.predict, fold, executor)
        found.left_out = readings.value - predicted
        if not folds_converged:
            found.warnings.append("The fit to one of the folds did not converge.")
    modelled = readings.modelled(found.flows)
    warnings += _against_baselines(found, readings, modelled, readings.modelled(stock), fold)
    if not found.converged:
        warnings.append(NOT_CONVERGED)
    warnings += found.warnings
    if model_flows:  # there are no detectors to blame
        found.faulty = found.faulty & readings.timed
    warnings += _faults(observations, readings, modelled, found)

    diagnostics = found.diagnostics
    diagnostics["steps"] = matcher.steps
    diagnostics["equilibrium_gap"] = float(max(flows.gap for flows in found.flows))
    classes = list(match.prior.unknowns.free.values())
    if weights := weight_estimates(classes, *found.weights, warnings):
        diagnostics["weights"] = weights
    flows = tuple(found.flows[matcher.scenarios.index(o.scenario)] for o in observations)
    if plan.adjust_demand:
        given = np.concatenate([o.scenario.trips.ravel() for o in observations])
        new = np.concatenate([each.scenario.trips.ravel() for each in flows])
        diagnostics["demand"] = {
            "given": float(given.sum()),
            "adjusted": float(new.sum()),
            "moved": float(np.abs(new - given).sum() / given.sum()),
            "spread": diagnostics["errors"].get("demand", 0.0),
        }
    return Estimate(
        parts=parts,
        by=plan.by,
        method="flow-matching",
        converged=found.converged,
        determined=all(part.determined for part in parts.values()),
        settings=_settings(plan, found),
        diagnostics=diagnostics,
        warnings=tuple(warnings),
        notes=(*notes_of(observations), *found.notes),
        observations=tuple(observations),
        _flows=flows,
        _network=flows[0].scenario.network,
        _times=_time_points(matcher, found, modelled) if readings.timed.any() else None,
    )


def _zeros_for_unobserved(readings: Readings, modelled: Floats) -> Bools:
    """By reading: all counts of zero, if over a tenth of those on busy links are; else none."""
    zero = ~readings.timed & (readings.value == 0)
    busy = ~readings.timed & (modelled > modelled[~readings.timed].mean())
    return zero & ((zero & busy).sum() > max(3, busy.sum() / 10))


def _settings(plan: Plan, found: Finding) -> Settings:
    family = "+".join(sorted({family_of(part.curve) for part in found.parts}))
    settings: Settings = {"family": family}
    if plan.family == "polynomial":
        settings["degree"] = plan.degree
    settings |= {"adjust_demand": plan.adjust_demand, "folds": plan.folds or 0, "seed": plan.seed}
    return settings | {"errors": dict(plan.errors)}


def _against_baselines(
    found: Finding, readings: Readings, modelled: Floats, stock: Floats, fold: Ints
) -> list[str]:
    """Records how well the counts are met. Warns if a baseline predicts them as well."""
    counts, counted = ~readings.timed, readings.value
    checked = counts & ~np.isnan(found.left_out)
    errors = {
        "model": rmse(found.left_out[checked]),
        "stock": rmse((counted - stock)[checked]),
        "mean": rmse((counted - mean_of_others(readings, fold))[checked]),
    }
    sound = counts & ~found.faulty
    found.diagnostics |= {
        "counts": int(counts.sum()),
        "mean_count": readings.mean_count,
        "rmse": rmse((counted - modelled)[counts]),
        "left_out_rmse": errors,
        "rmse_without_faulty": rmse((counted - modelled)[sound]) if sound.any() else 0.0,
        "checks": agency_checks(readings, found.left_out),
    }
    beaten = [name for name in _BASELINES if errors["model"] >= errors[name]]
    if not beaten:
        return []
    rivals = " or ".join(f"{_BASELINES[name]} ({errors[name]:,.4g})" for name in beaten)
    fit = f"the fit (RMSE {errors['model']:,.4g})"
    warning = f"On counts left out, {fit} does no better than {rivals}."
    if all(map(_holds_stock, found.parts)):
        warning += " The stock curve lies within the band."
    return [warning]


def _holds_stock(part: FittedCurve) -> bool:
    z = np.linspace(0, part.z95, 41)
    return bool((np.clip(BPR()(z), *part.limits(z)) == BPR()(z)).all())


def _faults(
    observations: Sequence[Observation], readings: Readings, modelled: Floats, found: Finding
) -> list[str]:
    """Records the faulty readings, worst first. Returns the warnings about them."""
    faults, roads, others, times = list[Fault](), [], [], []
    worst_first = np.argsort(-np.abs(readings.value - modelled), kind="stable")
    on_roads = readings.on_roads
    for i in worst_first[found.faulty[worst_first]]:
        observation, position = observations[readings.observation[i]], readings.position[i]
        if readings.timed[i] and observation.times is not None:
            times.append(observation.times.label(position))
            continue
        name = observation.label(position)
        faults.append(
            Fault(count=name, observed=float(readings.value[i]), modelled=float(modelled[i]))
        )
        if on_roads[i]:
            roads.append(name)
        else:
            others.append(name)
    found.diagnostics["faulty"] = faults
    counts, warnings = int((~readings.timed).sum()), []
    if roads:
        warnings.append(
            f"{len(roads):,} of {counts:,} counts are far from the model and left out of the "
            f"fit. Check their detectors, or the network there: {some(roads)}."
        )
    if times:
        warnings.append(
            f"{len(times):,} times are far from the model, as in a queue: {some(times)}."
        )
    if others:
        found.notes.append(
            "Counts on links of constant cost are far from the model and left out of the fit; an "
            f"equilibrium need not fix such flows: {some(others)}."
        )
    return warnings


def _time_points(matcher: Matcher, found: Finding, modelled: Floats) -> TimePoints:
    """Also records how well the times are met."""
    readings, timed = matcher.readings, matcher.readings.timed
    z, free, group = (
        np.full(len(readings), np.nan),
        np.ones(len(readings)),
        np.full(len(readings), -1),
    )
    for case, flows, curve_of in zip(
        readings.cases, found.flows, matcher.groups.curve_of, strict=True
    ):
        rows, first = case.rows[case.counts.shape[0] :], case.times.indices[case.times.indptr[:-1]]
        z[rows] = np.where(np.diff(case.times.indptr) == 1, flows.z[first], np.nan)
        free[rows], group[rows] = (
            case.times @ flows.scenario.network.free_flow_time,
            curve_of[first],
        )
    measured, model = np.exp(readings.value[timed]), np.exp(modelled[timed])
    found.diagnostics |= {
        "times": len(measured),
        "times_left_out": int(found.faulty[timed].sum()),
        "time_error": float(np.median(np.abs(model / measured - 1))),
    }
    ratio = measured / free[timed]
    return TimePoints(measured, model, z[timed], ratio, group[timed], ~found.faulty[timed])
