"""Analytic derivatives against finite differences of whole equilibria."""

import numpy as np
import pytest

import invtap
from invtap import BPR, Observation
from invtap.forward.sensitivity import Sensitivity
from invtap.inverse.families import family_for
from support import random_scenario, two_roads

MODELS = [{}, {"closed": True}, {"proportional": False}, {"distance_weight": 0.5}]


def solved(scenario, cost):
    return invtap.assign(scenario, cost=cost, gap=1e-14, max_iterations=300)


def of_load(flows):
    """Counts of the load, which is unique even where class flows are not."""
    by_class = Observation(flows.scenario, flows.class_flows).matrix
    size = flows.scenario.network.n_links
    return sum(
        w * by_class[u * size : (u + 1) * size] for u, w in enumerate(flows.scenario.weights)
    )


def test_two_roads_in_closed_form():
    # 1 + a x = 2 + a (3 - x) gives x = 3 / 2 + 1 / (2 a), and dx / da = -1 / 2 at a = 1.
    flows = solved(two_roads(), BPR(1, 1))
    assert Sensitivity(flows, of_load(flows)).to_factor(flows.z[:, None])[:, 0] == pytest.approx(
        [-0.5, 0.5]
    )


@pytest.mark.parametrize("name", ["bpr", "conical", "polynomial"])
@pytest.mark.parametrize(("seed", "model"), list(enumerate(MODELS)))
def test_in_the_curve(name, seed, model):
    scenario = random_scenario(seed, load=2, **model)
    family = family_for(name, solved(scenario, None).z, 4)
    theta = family.near(BPR(0.5, 3)) + 0.1
    flows = solved(scenario, family.curve(theta))
    analytic = Sensitivity(flows, of_load(flows)).to_factor(family.gradient(theta, flows.z))
    for column, step in zip(analytic.T, 1e-5 * np.eye(len(theta)), strict=True):
        up, down = (solved(scenario, family.curve(theta + s)).load for s in (step, -step))
        assert np.abs(column).max() > 0.01
        assert column == pytest.approx((up - down) / 2e-5, abs=1e-4 * np.abs(column).max())


@pytest.mark.parametrize(("seed", "model"), list(enumerate(MODELS)))
def test_in_the_demand_and_its_transpose(seed, model):
    scenario, rng = random_scenario(seed, load=2, **model), np.random.default_rng(seed)
    flows, change = solved(scenario, None), rng.standard_normal(12)
    derivative = Sensitivity(flows, of_load(flows))
    up, down = (
        solved(scenario.with_demand(scenario.demand.scaled(1 + h * change)), None).load
        for h in (1e-5, -1e-5)
    )
    analytic = derivative.to_demand(change[:, None])[:, 0]
    assert analytic == pytest.approx((up - down) / 2e-5, abs=1e-4 * np.abs(analytic).max())
    weights = rng.standard_normal(len(analytic))
    assert change @ derivative.from_rows(weights[:, None])[:, 0] == pytest.approx(
        weights @ analytic
    )
