"""`estimate` and `sweep`: the curve behind observed flows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import chain
from typing import Any, TypedDict, Unpack

from invtap.api.fit import Fit
from invtap.api.inputs import CostSource, CountsSource, DataSource, Model, as_cost, as_observations
from invtap.inverse.matching.estimator import fit_by_matching
from invtap.inverse.matching.search import Plan
from invtap.inverse.vi.estimator import InverseVI, unbalanced
from invtap.inverse.vi.problem import Kernel, check_degree, incompleteness
from invtap.inverse.vi.selection import fit_chosen
from invtap.io.read import DemandSource
from invtap.model.base import InputError, check_choice, check_count, check_flag
from invtap.model.counts import Observation
from invtap.model.curves import BPR, FAMILIES, Curve
from invtap.model.estimate import METHODS, Estimate
from invtap.model.records import ObservationSettings
from invtap.runtime.compiled import serial_blas
from invtap.runtime.parallel import run_all
from invtap.runtime.progress import Report, reporter

_MATCHING_DEGREE = 8
_FOLDS_IF_ADJUSTED = 5  # adjusted demand can follow any count, so only real folds are a test


class SweepOptions(TypedDict, total=False):
    """The keywords of `estimate` that `sweep` takes."""

    by: str | None
    gap_scale: float | None
    norm: str
    route: str
    solver: str
    threads: int | None


class EstimateOptions(SweepOptions, total=False):
    """The keywords of `estimate` that are about the fit, and not about the data."""

    method: str
    family: str | None
    degree: int | None
    c: float | None
    gamma: float | None
    adjust_demand: bool
    folds: int | None
    start: CostSource
    seed: int
    progress: bool | Report


def estimate(
    network: DataSource,
    demand: DemandSource | CountsSource | None = None,
    counts: CountsSource | None = None,
    *,
    method: str = "auto",
    family: str | None = None,
    degree: int | None = None,
    by: str | None = None,
    c: float | None = None,
    gamma: float | None = None,
    gap_scale: float | None = None,
    norm: str | None = None,
    route: str | None = None,
    solver: str | None = None,
    adjust_demand: bool = False,
    folds: int | None = None,
    start: CostSource = None,
    seed: int = 0,
    executor: Executor | None = None,
    threads: int | None = None,
    progress: bool | Report = True,
    **model: Unpack[Model],
) -> Fit:
    """The cost curve that explains the counts.

    Parameters
    ----------
    network, demand, counts, **model
        Three files, tables or objects, with the options of `assign`; or a `Scenario` and counts;
        or, alone, an `Observation`, a list of them, or the path of a study file.
    method
        ``"inverse-vi"``, the paper's, needs the flow of every class on every link.
        ``"flow-matching"`` takes any counts. ``"auto"`` uses the first where the flows are
        complete and an equilibrium, or one of its settings is given.
    family, degree
        ``"polynomial"`` (with its degree), ``"bpr"`` or ``"conical"``. By default the inverse VI
        takes the simplest curve that explains the flows, and flow matching a BPR curve, unless a
        conical one fits clearly better with the demand as given.
    by
        A column of the network, such as ``"link_type"``. Each of its values gets a curve.
    c, gamma, gap_scale
        Inverse VI: the kernel's constant and the penalty's weight. With a ``gap_scale`` the
        problem is the printed one, its gap divided by that number; without, it is free of units.
        With several observations, what is not given is chosen by cross-validation.
    norm, route, solver
        Inverse VI: ``"euclidean"`` or ``"sum"`` over the observations; ``"cutting-planes"``,
        ``"cvxpy"`` or ``"cvxpy-pairs"``; ``"clarabel"`` or ``"osqp"``. The first is the default.
    adjust_demand, start
        Flow matching: whether to correct the trip table too, and the curve to start from.
    folds, seed
        Flow matching: the number of fits that each leave out some detectors, drawn by ``seed``.
        With 0 the left-out error is approximated; that is the default unless demand is adjusted.
    executor
        Runs the folds. For a Dask cluster pass ``client.get_executor()``.
    threads, progress
        As for `assign`.
    """
    check_choice("method", method, ("auto", *METHODS))
    kernel = _given(c=c, gamma=gamma)
    options = _given(gap_scale=gap_scale, norm=norm, route=route, solver=solver)
    matching = _given(adjust_demand=adjust_demand or None, folds=folds or None, start=start)
    method, why = _method(method, [*kernel, *options], [*matching])
    check_choice("family", "bpr" if family is None else family, FAMILIES)
    if family not in (None, "polynomial") and (own := _given(degree=degree, **kernel, **options)):
        raise InputError(
            f"{next(iter(own))} is a setting of the polynomial family, not of {family}"
        )
    if degree is not None:
        check_degree(degree)
    check_flag("adjust_demand", adjust_demand)
    check_count("seed", seed, 0)
    if folds:
        check_count("folds", folds, 2)
    start = BPR() if start is None else as_cost(start)
    if not isinstance(start, Curve):
        raise InputError("start must be one BPR, conical or polynomial curve")
    observations = as_observations(network, demand, counts, model)

    with serial_blas():
        if method == "auto":
            why = next(filter(None, map(incompleteness, observations)), "")
            why = why or unbalanced(observations)
        if method == "inverse-vi" or not why:
            estimator = InverseVI(observations, by=by, threads=threads, **options)
            fit = fit_chosen(estimator, family, _given(degree=degree, **kernel), executor)
            if method == "inverse-vi" or not fit.diagnostics["misfit"]:
                return _explained(fit, why or "the flows are complete and an equilibrium")
            why = f"the flows are no equilibrium: {fit.diagnostics['misfit']}"
        if family is None and (degree or adjust_demand):
            family = "polynomial" if degree else "bpr"
        plan = Plan(family, int(degree or _MATCHING_DEGREE), by, adjust_demand, start, threads)
        if folds is None:
            folds = _FOLDS_IF_ADJUSTED if adjust_demand else 0
        report = reporter(progress, "step {}: RMSE {:.4g}")
        return _explained(fit_by_matching(observations, plan, folds, seed, executor, report), why)


def _given(**settings: Any) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None}


def _method(method: str, of_vi: list[str], of_matching: list[str]) -> tuple[str, str]:
    """The method that was asked for or that the given settings belong to, and why."""
    why = "it was asked for"
    for owner, names in zip(METHODS, (of_vi, of_matching), strict=True):
        if names and method == "auto":
            method, why = owner, f"{names[0]} was given"
        elif names and method != owner:
            raise InputError(
                f"{names[0]} is a setting of {METHODS[owner]}, but the method is "
                f"{METHODS[method]}, because {why}"
            )
    return method, why


def _explained(fit: Estimate, why: str) -> Fit:
    """With the reason for its method, and the settings of its model."""
    model: list[ObservationSettings] = [
        {
            "name": o.name,
            "network": o.scenario.network.source.name,
            "demand": o.scenario.demand.source.name,
            "counts": o.counts.source.name,
            "classes": dict(zip(o.scenario.names, o.scenario.weights.tolist(), strict=True)),
            "closed_zones": int(o.scenario.closed.sum()),
            "distance_weight": float(o.scenario.distance_weight),
            "toll_weight": float(o.scenario.toll_weight),
        }
        for o in fit.observations
    ]
    settings = fit.settings | {"observations": model}
    diagnostics = fit.diagnostics | {"why": why}
    warnings = (*fit.warnings, *filter(None, (o.doubt for o in fit.observations)))
    return Fit._of(replace(fit, settings=settings, diagnostics=diagnostics, warnings=warnings))


def sweep(
    observations: Observation | Sequence[Observation],
    settings: Iterable[tuple[int, float, float]],
    *,
    executor: Executor | None = None,
    **options: Unpack[SweepOptions],
) -> list[Fit]:
    """An inverse VI fit for each ``(n, c, gamma)``, in order.

    Fits of one degree share their cuts, and are one task of the ``executor``. The ``options`` are
    ``by``, ``gap_scale``, ``norm``, ``route``, ``solver`` and ``threads`` of `estimate`.
    """
    listed = as_observations(observations, None, None, {})
    kernels = [Kernel(*setting) for setting in settings]
    degrees = sorted({kernel.degree for kernel in kernels})
    chunks = [[kernel for kernel in kernels if kernel.degree == n] for n in degrees]
    done = run_all(_fits, [(listed, chunk, options) for chunk in chunks], executor)
    fits = dict(zip(chain(*chunks), chain(*done), strict=True))
    return [fits[kernel] for kernel in kernels]


def _fits(
    observations: list[Observation], kernels: list[Kernel], options: SweepOptions
) -> list[Fit]:
    estimator = InverseVI(observations, **options)
    solutions = [estimator.solve(kernel) for kernel in kernels]
    verdict = estimator.judge(solutions[0])
    return [
        _explained(estimator.fit(found, verdict, {}), "it was asked for") for found in solutions
    ]
