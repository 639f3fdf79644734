"""The exact solver against its peers, its growth with size, and its cold start."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import invtap
from benchmarks import peers
from benchmarks.measure import (
    in_fresh_process,
    median_time,
    print_rows,
    timed,
    verified_gap,
)
from invtap import datasets
from invtap.model.base import Floats
from invtap.model.scenario import Scenario

NETWORKS = ("anaheim", "barcelona", "chicago_sketch", "berlin_center")


def against_peers(tap_b: Path | None) -> None:
    """Our time includes all set-up after reading the files."""
    rivals: dict[str, Callable[[str], tuple[float, Floats]]] = {}
    if tap_b:
        rivals["tap-b"] = partial(peers.tap_b, tap_b)
    rivals |= {name: getattr(peers, name) for name in ("pytraf", "aequilibrae") if find_spec(name)}
    if len(rivals) < 3:
        print("\nFor all peers: .venv/bin/pip install -c constraints.txt '.[peers]', and --tap-b.")
    rows, of_tap_b = [], []
    for name in NETWORKS:
        solve = partial(invtap.assign, *datasets.load(name), gap=peers.GAP, progress=False)
        ours, result = median_time(solve)
        row = [name, f"{ours:.3g} s, gap {verified_gap(result.scenario, result.flow):.0e}"]
        for rival, run in rivals.items():
            try:
                ratios, gap = _ratios(solve, partial(run, name), result.scenario)
            except (ValueError, subprocess.CalledProcessError) as error:
                row.append(f"failed: {str(error)[:60]}")
                continue
            spread = f"{min(ratios):.1f} to {max(ratios):.1f}"
            row.append(f"{statistics.median(ratios):.1f}x ({spread}), gap {gap:.0e}")
            if rival == "tap-b":
                of_tap_b.append([statistics.median(ratios), min(ratios), max(ratios)])
        rows.append(row)
    print_rows("Time to a relative gap of 1e-10", ["network", "invtap", *rivals], rows)
    if of_tap_b:
        means = map(statistics.geometric_mean, zip(*of_tap_b, strict=True))
        print("\ntap-b takes {:.1f}x as long ({:.1f} to {:.1f}; geometric means).".format(*means))


def _ratios(
    ours: Callable[[], object], theirs: Callable[[], tuple[float, Floats]], scenario: Scenario
) -> tuple[list[float], float]:
    """Their time over ours, in turns: five, or three if they are slow. And their gap."""
    ratios, spent = list[float](), 0.0
    while len(ratios) < (5 if spent < 30 else 3):
        seconds, flow = theirs()
        gap = verified_gap(scenario, flow)
        ratios.append(seconds / statistics.median(timed(ours)[0] for _ in range(3)))
        spent += seconds
    return ratios, gap


def _solve_and_estimate(name: str | int) -> tuple[int, int, float, float, float]:
    data = datasets.load(name) if isinstance(name, str) else invtap.generate_city(name)
    forward, result = median_time(lambda: invtap.assign(*data, cost=invtap.BPR(), progress=False))
    seen = invtap.Observation(result.scenario, result.flow)
    inverse, fit = median_time(lambda: invtap.estimate(seen))
    error = invtap.curve_error(fit.curve, invtap.BPR(), fit.z_range[1])
    return data[0].n_links, len(data[1].zones), forward, inverse, error


def growth() -> None:
    """Each size runs in a process of its own, whose peak memory covers both problems."""
    rows = []
    for name in (1, 10, 100, "berlin_center"):
        (links, zones, forward, inverse, error), peak = in_fresh_process(_solve_and_estimate, name)
        sizes = [f"city x{name}" if isinstance(name, int) else name, f"{links:,}", f"{zones:,}"]
        rows.append([*sizes, f"{forward:.2g} s", f"{inverse:.2g} s", f"{error:.0e}", f"{peak:.0f}"])
    header = ["network", "links", "zones", "assign", "estimate", "curve error", "peak MB"]
    print_rows("Growth", header, rows)


def cold_start() -> None:
    """The whole `invtap demo` process, with an empty cache of compiled code and then again."""
    with tempfile.TemporaryDirectory() as cache:
        command, env = [sys.executable, "-m", "invtap", "demo"], {"NUMBA_CACHE_DIR": cache}
        run = partial(
            subprocess.run, command, env=os.environ | env, check=True, capture_output=True
        )
        first, later = timed(run)[0], median_time(run)[0]
    row = [f"{first:.1f} s", f"{later:.1f} s", f"{first / later:.1f}x"]
    print_rows("Cold start of `invtap demo`", ["first run", "later runs", "ratio"], [row])
