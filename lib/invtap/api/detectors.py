"""`detectors`: where to measure next."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Unpack

import pandas as pd

from invtap.api.estimate import estimate
from invtap.api.inputs import (
    CostSource,
    CountsSource,
    DataSource,
    Model,
    TimesSource,
    as_cost,
    as_errors,
    as_observations,
    as_scenario,
    lacks_trip_table,
)
from invtap.api.inputs import reading as reading_files
from invtap.inverse.matching.design import choose_links
from invtap.inverse.matching.evidence import USUAL
from invtap.inverse.matching.unknowns import OF_THE_MODEL
from invtap.io.read import DemandSource
from invtap.io.study import is_study
from invtap.model.base import InputError, check_choice, check_count, once
from invtap.model.curves import BPR, Curve, CurvesBy
from invtap.model.doubts import doubts_about
from invtap.model.errors import ErrorSizes
from invtap.model.observation import Observation
from invtap.model.scenario import Scenario
from invtap.runtime.compiled import serial_blas
from invtap.runtime.progress import Report, reporter, to_count

_KINDS = {"both": ("count", "time"), "count": ("count",), "time": ("time",)}


def detectors(
    network: DataSource,
    demand: DemandSource | CountsSource | None = None,
    counts: CountsSource | None = None,
    *,
    add: int,
    times: TimesSource | None = None,
    reading: str = "both",
    cost: CostSource = None,
    errors: ErrorSizes = None,
    seed: int = 0,
    executor: Executor | None = None,
    threads: int | None = None,
    progress: bool | Report = True,
    **model: Unpack[Model],
) -> pd.DataFrame:
    """The ``add`` links where a new detector would narrow the band most, the best first.

    The data are those of `estimate`, or a network and its demand alone. A new detector gives a
    ``"count"``, a ``"time"`` or ``"both"``. The curve ``cost`` and the sizes of the ``errors`` are
    by default those that the counts suggest, or without counts the stock curve and usual sizes.

    The columns are ``link_id, from, to``; ``reading``, whichever of count and time tells more;
    ``z``; and ``band``, the typical half-width of the band, as a share of f, down to that row.
    """
    check_count("add", add)
    check_count("seed", seed, 0)
    check_choice("reading", reading, _KINDS)
    sizes, curve = as_errors(errors, network), as_cost(cost)
    if lacks_trip_table(network, demand, counts, times):
        raise InputError("to rank links, give a network, its demand, and counts with any times")
    observed = isinstance(network, Observation | list | tuple) or is_study(network)
    known: list[Observation] = []
    if (
        observed
        or counts is not None
        or times is not None
        or (isinstance(network, Scenario) and demand is not None)
    ):
        with reading_files(network, model):
            known = as_observations(network, demand, counts, model, times)
        fit = estimate(
            known,
            method="flow-matching",
            errors=sizes,
            seed=seed,
            executor=executor,
            threads=threads,
            progress=progress,
        )
        sizes = dict.fromkeys(OF_THE_MODEL, 0.0) | fit.diagnostics["errors"] | sizes
        scenario, curve = known[0].scenario, curve or fit.curve
    else:
        with reading_files(network, model):
            scenario, curve = as_scenario(network, demand, model), curve or BPR()
    if not isinstance(curve, Curve | CurvesBy):
        raise InputError("cost must be a BPR, conical or polynomial curve, or a fit")
    report = reporter(progress, "simulated world {} of {:.0f}", to_count)
    with serial_blas():
        chosen = choose_links(
            scenario, known, curve, sizes, _KINDS[reading], add, seed, executor, threads, report
        )
    ids, ends = scenario.network.link_ids, scenario.network.ends()
    rows = [(ids[c.link], *ends[c.link], c.better, c.z, 1.96 * c.sd) for c in chosen]
    table = pd.DataFrame(rows, columns=["link_id", "from", "to", "reading", "z", "band"])
    listed = ", ".join(f"{name} {size:.0%}" for name, size in (USUAL | sizes).items())
    table.attrs["assumed"] = f"This takes f(z) = {curve}, and errors of {listed}."
    table.attrs["warnings"] = once(sum(map(doubts_about, known), doubts_about(scenario)))
    return table
