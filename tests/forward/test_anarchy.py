"""The system optimum, on the textbook examples and against a general minimiser."""

from dataclasses import replace

import pytest
from scipy.optimize import minimize_scalar

import invtap
from invtap import BPR, Conical, Demand, InputError, Network, Polynomial, assign, price_of_anarchy
from support import random_scenario, two_roads


@pytest.mark.parametrize("p", [1, 2, 4])
def test_pigou(p):
    # One road costs x**p, the other 1.
    scenario = two_roads(1, capacity=1, free_flow_time=1, b=[1, 0])
    result = price_of_anarchy(scenario, cost=Polynomial((0,) * p + (1,)), gap=1e-14)
    assert result.system.flow[0] == pytest.approx((p + 1) ** (-1 / p))
    assert result.ratio == pytest.approx(1 / (1 - p * (p + 1) ** (-(p + 1) / p)))
    assert result.tolls == pytest.approx([p / (p + 1), 0])


def test_braess():
    # Costs 10x, 50 + x, 50 + x, 10x, and 10 + x on the bridge: Braess (1968).
    network = Network.from_links(
        "sasba", "atbtb", [1e-10, 50, 50, 1e-10, 10], [1e-9, 50, 50, 1e-9, 10], b=1, power=1
    )
    result = price_of_anarchy(network, Demand.from_pairs("s", "t", [6]))
    assert result.user.flow == pytest.approx([4, 2, 2, 4, 2])
    assert result.system.flow == pytest.approx([3, 3, 3, 3, 0])
    assert result.ratio == pytest.approx(92 / 83)
    assert result.tolls == pytest.approx([30, 3, 3, 30, 0])


@pytest.mark.parametrize("curve", [BPR(0.5, 2.5), Conical(4), Polynomial((1, 0.2, 0.4), 0.6)])
def test_the_optimum_of_every_family(curve):
    best = minimize_scalar(
        lambda x: x * curve(x) + (3 - x) * 2 * curve((3 - x) / 2),
        bounds=(0, 3),
        options={"xatol": 1e-10},
    )
    result = assign(two_roads(), cost=curve, objective="system")
    assert result.flow[0] == pytest.approx(best.x, rel=1e-6)


def test_the_tolls_make_the_optimum_an_equilibrium():
    network, demand = invtap.generate_city()
    result = price_of_anarchy(network, demand, distance_weight=0.2, gap=1e-12)
    tolled = replace(network, toll=result.tolls)
    again = assign(tolled, demand, distance_weight=0.2, toll_weight=1, gap=1e-12)
    assert result.ratio > 1.01
    assert again.z == pytest.approx(result.system.z, abs=1e-5)  # flows on connectors are not unique


def test_several_classes_are_refused():
    with pytest.raises(InputError, match="one vehicle class"):
        price_of_anarchy(random_scenario(0))
