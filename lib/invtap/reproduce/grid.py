"""The paper's whole grid of settings, against the authors' stored fits."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from invtap import paper
from invtap.api.estimate import sweep
from invtap.model.curves import Curve, Polynomial, curve_error
from invtap.model.observation import Observation
from invtap.reproduce.panels import converged

Curves = Mapping[tuple[int, float, float], Curve]


def fit_grid(observation: Observation, gap_scale: float = paper.AUTHORS.gap_scale) -> Curves:
    """The 60 curves of one network."""
    fits = converged(sweep(observation, paper.GRID, gap_scale=gap_scale))
    return {setting: fit.parts[""].curve for setting, fit in zip(paper.GRID, fits, strict=True)}


def distance(ours: Curves, theirs: Curves) -> dict[str, float]:
    """The median and the worst curve error over the grid, on the range that the paper plots."""
    errors = pd.Series([curve_error(ours[s], theirs[s], paper.Z_MAX) for s in paper.GRID])
    return {"median": errors.median(), "worst": errors.max()}


def write_coefficients(grids: Mapping[str, Curves], path: Path) -> None:
    """A row a fit. Coefficients above the degree are 0.

    They have six decimals, since the ninth depends on the processor.
    """
    rows = []
    for network, curves in grids.items():
        for (n, c, gamma), curve in curves.items():
            assert isinstance(curve, Polynomial)
            beta = [*curve.coefficients, *[0.0] * (max(paper.DEGREES) - n)]
            rows.append([network, n, c, gamma, *(f"{round(b, 6) + 0:.6f}" for b in beta)])
    columns = ["network", "n", "c", "gamma", *(f"beta_{j}" for j in range(max(paper.DEGREES) + 1))]
    pd.DataFrame(rows, columns=columns).to_csv(path, index=False, lineterminator="\n")
