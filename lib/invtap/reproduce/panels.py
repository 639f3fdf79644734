"""The paper's nine panels: their fits, their figure and the test of their claims."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from invtap import paper
from invtap.api.estimate import sweep
from invtap.api.fit import Fit
from invtap.model.assignment import Assignment
from invtap.model.base import InputError
from invtap.model.curves import curve_error
from invtap.model.observation import Observation
from invtap.views.style import REFERENCE, house_style, line

TITLES = {
    "sioux_falls": "Sioux Falls",
    "tiergarten": "Berlin-Tiergarten",
    "anaheim": "Anaheim",
    "city": "Built-in city",
}
_NAMES = ("n", "c", "gamma")
_SYMBOLS = {"n": "n", "c": "c", "gamma": r"\gamma"}
VERY_CLOSE = 0.02  # our reading of the paper's words, as a curve error


@dataclass(frozen=True)
class Panel:
    """The fits of one sweep, by the value of the parameter that varies."""

    network: str
    varied: str
    fixed: dict[str, float]
    fits: dict[float, Fit]

    @property
    def errors(self) -> dict[float, float]:
        """Each curve's error against the truth, on the range that the paper plots."""
        truth = paper.truth(self.network)
        return {v: curve_error(f.parts[""].curve, truth, paper.Z_MAX) for v, f in self.fits.items()}

    def table(self) -> pd.DataFrame:
        """The curve error against the truth and, on their networks, against the authors' fits."""
        table = pd.DataFrame({"error against the truth": self.errors})
        if self.network in paper.NETWORKS:
            theirs = paper.authors_fits(self.network)
            table["against the authors' fit"] = [
                curve_error(fit.parts[""].curve, theirs[key], paper.Z_MAX)
                if (key := tuple(fit.settings[k] for k in ("degree", "c", "gamma"))) in theirs
                else np.nan
                for fit in self.fits.values()
            ]
        return table.set_axis([f"{self.varied} = {value:g}" for value in self.fits])

    def figure(self) -> Figure:
        """The curves over the ground truth, at the width of one column of the paper."""
        z = np.linspace(0, paper.Z_MAX, 141)
        with house_style():
            figure = Figure(figsize=(3.5, 2.8), layout="constrained")
            axes = figure.subplots()
            axes.plot(z, paper.truth(self.network)(z), label="ground truth", **REFERENCE)
            for i, (value, fit) in enumerate(self.fits.items()):
                label = f"${_SYMBOLS[self.varied]} = {value:g}$"
                axes.plot(z, fit(z), label=label, **line(i, len(self.fits)))
            fixed = ", ".join(f"${_SYMBOLS[k]} = {v:g}$" for k, v in self.fixed.items())
            axes.set(xlabel="Scaled flow $z$", ylabel="Scaled cost $f(z)$", xlim=(0, paper.Z_MAX))
            axes.set_title(f"{TITLES[self.network]}: {fixed}")
            axes.legend(loc="upper left")
        return figure

    def all_close_except(self, value: float) -> str:
        """The verdict on: every curve but that of ``value`` is very close to the truth."""
        far = {v: error for v, error in self.errors.items() if error > VERY_CLOSE}
        holds = list(far) == [value]
        others = max((e for v, e in self.errors.items() if v != value), default=0.0)
        worst = max(self.errors, key=self.errors.__getitem__) == value
        verdict = "holds" if holds else "holds only in part" if worst else "does not hold"
        listed = ", ".join(f"{self.varied} = {v:g} ({error:.1%})" for v, error in far.items())
        return (
            f"The claim {verdict}."
            f"\nFurther than {VERY_CLOSE:.0%} from the truth: {listed or 'none'}."
            f"\nApart from {self.varied} = {value:g}, every curve is within {others:.1%}."
        )

    def closer_as(self, direction: str) -> str:
        """The verdict on: the curves get closer as the parameter ``rises`` or ``falls``."""
        steps = list(pairwise(sorted(self.errors.items(), reverse=direction == "falls")))
        worse = [f"{a:g} to {b:g}" for (a, before), (b, after) in steps if after >= before]
        if not worse:
            return (
                f"The claim holds.\nThe error shrinks at every step as {self.varied} {direction}."
            )
        verdict = "holds only in part" if steps[-1][1][1] < steps[0][0][1] else "does not hold"
        return (
            f"The claim {verdict}.\nThe error grows as {self.varied} goes from {', '.join(worse)}."
        )


def fit_panel(
    network: str,
    flows: Assignment,
    *,
    n: int | Sequence[int],
    c: float | Sequence[float],
    gamma: float | Sequence[float],
    gap_scale: float = paper.AUTHORS.gap_scale,
) -> Panel:
    """Solve invVI-2 for each value of the one parameter that is given as a list."""
    given = dict(zip(_NAMES, (n, c, gamma), strict=True))
    lists = {k: list(v) if isinstance(v, Sequence) else [v] for k, v in given.items()}
    varied = [name for name, value in given.items() if isinstance(value, Sequence)]
    if len(varied) != 1:
        raise InputError("give exactly one of n, c and gamma as a list")
    settings = [(int(i), j, k) for i, j, k in product(*lists.values())]
    fits = converged(sweep(observed(flows), settings, gap_scale=gap_scale))
    fixed = {name: values[0] for name, values in lists.items() if name != varied[0]}
    return Panel(network, varied[0], fixed, dict(zip(lists[varied[0]], fits, strict=True)))


def observed(flows: Assignment) -> Observation:
    """Every class on every link, as the paper observes them."""
    return Observation(flows.scenario, flows.class_flows)


def converged(fits: list[Fit]) -> list[Fit]:
    """``fits``, unless one lacks its certificate: no figure is drawn from such a fit."""
    for fit in fits:
        if not fit.converged:
            raise RuntimeError(f"the fit with {dict(fit.settings)} did not converge:\n{fit}")
    return fits
