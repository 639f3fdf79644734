"""Our fits against the authors' stored ones."""

from pathlib import Path

import pandas as pd
import pytest

from invtap import Observation, Polynomial, curve_error, paper
from invtap.reproduce.grid import distance, fit_grid
from invtap.reproduce.panels import fit_panel, observed
from support import benchmarks, needs, needs_authors

COEFFICIENTS = Path(__file__).parents[1] / "figures" / "coefficients.csv"


@needs_authors
@needs("sioux_falls")
def test_the_authors_flows_give_their_curves():
    ours = fit_grid(Observation(paper.scenario("sioux_falls"), paper.authors_flows()))
    assert distance(ours, paper.authors_fits("sioux_falls"))["worst"] < 1e-3


@needs_authors
@pytest.mark.parametrize("name", benchmarks(*paper.NETWORKS))
def test_our_flows_give_their_curves_and_the_committed_coefficients(name):
    ours = fit_grid(observed(paper.msa_flows(name)))
    assert distance(ours, paper.authors_fits(name))["worst"] < 2e-2
    table = pd.read_csv(COEFFICIENTS).set_index(["network", "n", "c", "gamma"]).loc[name]
    assert list(table.columns) == [f"beta_{j}" for j in range(7)]
    assert len(table) == 60
    for setting, row in table.iterrows():
        assert curve_error(Polynomial(tuple(row)), ours[setting], paper.Z_MAX) < 1e-4


def test_verdicts_follow_the_errors():
    panel = fit_panel("city", paper.msa_flows("city"), n=[3, 4, 5], c=1.5, gamma=0.01)
    assert panel.errors[3] > 0.02 > panel.errors[4] > panel.errors[5]
    assert panel.all_close_except(3).startswith("The claim holds.")
    assert panel.all_close_except(5).startswith("The claim does not hold.")
    assert panel.closer_as("rises").startswith("The claim holds.")
    assert panel.closer_as("falls").startswith("The claim does not hold.")
