"""What an estimate costs, in units of the work that it is made of."""

from __future__ import annotations

from functools import partial

import numpy as np

import invtap
from benchmarks.measure import median_time, print_rows, timed
from invtap import datasets, paper
from invtap.forward.shortest import Router, all_or_nothing
from invtap.model.scenario import Scenario
from invtap.reproduce import StandardTest


def routes() -> None:
    """One fit of the paper (n = 5, c = 1.5, gamma = 0.01) by both routes."""
    rows = []
    for name in ("sioux_falls", "anaheim"):
        flows = paper.msa_flows(name)
        seen = invtap.Observation(flows.scenario, flows.class_flows)
        fit = partial(invtap.estimate, seen, degree=5, c=1.5, gamma=0.01, gap_scale=1e6)
        (fast, ours), (slow, printed) = map(median_time, (fit, partial(fit, route="cvxpy")))
        apart = invtap.curve_error(ours.curve, printed.curve, paper.Z_MAX)
        rows.append([name, f"{fast:.2g} s", f"{slow / fast:.0f}x", f"{apart:.0e}"])
    print_rows("invVI-2", ["network", "cutting planes", "cvxpy", "curves apart by"], rows)


def _one_round(scenario: Scenario) -> None:
    all_or_nothing([Router(scenario, scenario.groups[0])], np.ones(scenario.network.n_links))


def rounds() -> None:
    """The default estimate from exact flows, against one round of Dijkstra and loading."""
    rows = []
    for name in ("chicago_sketch", "berlin_center"):
        scenario = Scenario(*datasets.load(name))
        one, _ = median_time(partial(_one_round, scenario))
        for truth in (invtap.BPR(), invtap.Conical(6)):
            flows = invtap.assign(scenario, cost=truth, progress=False)
            seconds, fit = median_time(
                partial(invtap.estimate, invtap.Observation(scenario, flows.flow))
            )
            error = invtap.curve_error(fit.curve, truth, fit.z_range[1])
            made = fit.diagnostics["rounds"]
            rows.append([name, truth, made, f"{seconds / one:.0f}", f"{error:.0e}"])
    header = ["network", "true curve", "rounds made", "time, in rounds", "curve error"]
    print_rows("Inverse VI at city scale", header, rows)


def matching() -> None:
    """A whole fit with its band, against a cold solve of the true curve."""
    rows, truth = [], invtap.BPR(0.6, 3)
    for name in ("anaheim", "chicago_sketch"):
        scenario = Scenario(*datasets.load(name))
        for data, size in {"a right model": 0, "the standard test": 1}.items():
            times, ratios = [], []
            for seed in range(3):
                seen = StandardTest(scenario, truth, size).world(seed)[1]
                cold = [timed(partial(invtap.assign, scenario, cost=truth))[0] for _ in range(5)]
                times.append(timed(partial(invtap.estimate, seen, progress=False))[0])
                ratios.append(times[-1] / np.median(cold))
            rows.append([name, data, f"{np.median(times):.2g} s", f"{np.median(ratios):.0f}"])
    print_rows("Flow matching", ["network", "data", "fit", "time, in cold solves"], rows)
