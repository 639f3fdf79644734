"""`Fit`, the result of `estimate`, and the functions that load, tabulate and report one."""

from __future__ import annotations

from dataclasses import fields
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from invtap.api.inputs import with_fitted_weights
from invtap.io.fit_json import fit_text, naming_damage, read_fit
from invtap.io.parsing.text import PathLike
from invtap.io.write import write_files
from invtap.model.assignment import Assignment
from invtap.model.base import check_setting
from invtap.model.estimate import Estimate
from invtap.model.observation import Observation
from invtap.model.scenario import Scenario
from invtap.views.summary import as_text

# numba and matplotlib load slowly, so the solver and the report are imported where they are used.


class Fit(Estimate):
    """An estimated cost curve, with what is needed to judge it. `Estimate` has its fields."""

    @classmethod
    def _of(cls, estimate: Estimate) -> Self:
        return cls(**{field.name: getattr(estimate, field.name) for field in fields(estimate)})

    @cached_property
    def flows(self) -> tuple[Assignment, ...]:
        """The equilibrium of each observation under the curve.

        Where demand was adjusted, ``flows[k].scenario.demand`` is the new trip table.
        """
        from invtap.api.assign import assign

        return super().flows or tuple(
            assign(self._corrected(o), cost=self, progress=False) for o in self.observations
        )

    def _corrected(self, observation: Observation) -> Scenario:
        scenario, given = observation.scenario, self.observations[0].scenario.network
        if self._network is None:
            return scenario
        time, capacity = np.ones((2, given.n_links))
        timed, limited = given.free_flow_time > 0, given.congestible
        time[timed] = self._network.free_flow_time[timed] / given.free_flow_time[timed]
        capacity[limited] = self._network.capacity[limited] / given.capacity[limited]
        weights = with_fitted_weights(scenario, self).weights
        return scenario.scaled(time, capacity, np.ones(len(scenario.routed)), weights)

    def save(self, path: PathLike) -> None:
        """Write a ``fit.json``, which `load_fit` reads."""
        write_files({path: fit_text(self)})

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        from invtap.views.report import notebook_view

        return notebook_view(self)


def load_fit(path: PathLike) -> Fit:
    """The fit that `Fit.save` or ``invtap estimate --out`` wrote."""
    fit = Fit._of(read_fit(path))
    with naming_damage(path):
        as_text(fit)  # reads the settings and diagnostics that every view needs
    return fit


def write_report(fit: Fit, path: PathLike) -> None:
    """Write the curve, the flows, a map, the warnings and the settings as one HTML file."""
    from invtap.views.report import report_text

    write_files({path: report_text(fit)})


def curve(fit: Fit | PathLike, at: ArrayLike | None = None) -> pd.DataFrame:
    """A table ``z, f``, with ``low, high`` if the fit has a band and ``group`` if it has groups.

    By default z runs in 20 steps from 0 to where each curve's data end.
    """
    if not isinstance(fit, Fit):
        fit = load_fit(fit)
    tables = []
    for label, part in fit.parts.items():
        z = np.linspace(0, part.z_range[1] or 1, 21) if at is None else np.ravel(at).astype(float)
        for value in z:
            check_setting("z", value)
        with np.errstate(over="ignore"):
            table = pd.DataFrame({"z": z, "f": part.curve(z)})
            if part.band:
                table["low"], table["high"] = fit.band(z, label)
        tables.append(table.assign(group=label) if fit.by else table)
    return pd.concat(tables, ignore_index=True)
