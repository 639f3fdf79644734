"""Shortest paths and Algorithm 1."""

import numpy as np
import pytest

import invtap
from invtap import Demand, InputError, Network, Scenario
from invtap.forward.shortest import Router, all_or_nothing
from support import independent_gap, random_scenario, two_roads


@pytest.mark.parametrize("seed", range(6))
def test_reused_trees_stay_shortest_when_costs_change(seed):
    scenario = random_scenario(seed, nodes=60, proportional=False, closed=seed % 2)
    routers = [Router(scenario, group) for group in scenario.groups]
    rng = np.random.default_rng(seed)
    for spread in (1, 0.01, 3, 0, 1):
        factor = rng.lognormal(0, spread, scenario.network.n_links)
        factor[rng.random(len(factor)) < 0.2] = 0  # ties, and cycles that cost nothing
        flows = all_or_nothing(routers, factor)
        assert abs(independent_gap(scenario, flows, factor)) < 1e-14


def test_first_iterations_by_hand():
    # All 3 on the short road; it then costs 4, so all on the long one; then back.
    for iterations, expected in ((1, [3, 0]), (2, [1.5, 1.5]), (3, [2, 1])):
        result = invtap.assign(two_roads(), method="msa", max_iterations=iterations)
        assert result.flow == pytest.approx(expected)
        assert not result.converged
    assert result.step == pytest.approx(np.hypot(0.5, 0.5) / np.hypot(2, 1))
    assert "NOT CONVERGED" in repr(result)


def test_stops_on_the_papers_measure():
    result = invtap.assign(two_roads(3.3), method="msa", step=1e-2)
    assert result.converged
    assert result.step < 1e-2
    assert 10 < result.iterations < 200


@pytest.mark.parametrize("seed", range(3))
def test_reports_the_true_gap_for_any_increasing_curve(seed):
    scenario = random_scenario(seed, proportional=False, closed=True)
    result = invtap.assign(scenario, cost=np.exp, method="msa", max_iterations=400)
    gap = independent_gap(scenario, result.class_flows, np.exp(result.z))
    assert result.gap == pytest.approx(gap, rel=1e-8)
    assert 0 < gap < 1e-2


def test_unreachable_demand_names_the_pair_and_the_trips():
    network = Network.from_links([1], [2], 1, 1)
    with pytest.raises(InputError, match=r"row 2: no route from 2 to 1: 7 trips"):
        invtap.assign(Scenario(network, Demand.from_pairs([1, 2], [2, 1], [1, 7])), method="msa")


def test_a_closed_zone_in_the_way_is_named_as_the_cause():
    network = Network.from_links([1, 2], [2, 3], 1, 1, closed=[2])
    with pytest.raises(InputError, match="--through-zones"):
        invtap.assign(Scenario(network, Demand.from_pairs([1], [3], [1])), method="msa")


def test_negative_costs_are_refused():
    with pytest.raises(InputError, match="link 1 the cost -2"):
        invtap.assign(two_roads(), cost=invtap.Polynomial((1, -1)), method="msa")
