"""The model's own checks, curves, graphs and the built-in city."""

import networkx as nx
import numpy as np
import pytest

import invtap
from invtap import Counts, Demand, InputError, Network, Observation, Scenario, VehicleClass
from invtap.model.connectivity import unreachable
from support import random_scenario, two_roads


def test_graph_round_trip():
    network, _ = invtap.generate_city()
    again = invtap.from_networkx(invtap.to_networkx(network))
    assert (again.ends(), again.link_ids) == (network.ends(), network.link_ids)
    assert again.attributes == network.attributes
    for name in ("capacity", "free_flow_time", "length", "b", "closed", "coordinates"):
        assert np.array_equal(getattr(again, name), getattr(network, name))


def test_an_undirected_edge_is_a_link_each_way():
    graph = nx.Graph([("a", "b", {"capacity": 5, "free_flow_time": 2})])
    assert invtap.from_networkx(graph).ends() == [("a", "b"), ("b", "a")]
    with pytest.raises(InputError, match="a>b has no numeric capacity"):
        invtap.from_networkx(nx.DiGraph([("a", "b")]))


@pytest.mark.parametrize("seed", range(5))
def test_unreachable_pairs_match_a_search(seed):
    graph = nx.gnm_random_graph(15, 28, seed=seed, directed=True)
    network = Network.from_links(*zip(*graph.edges, strict=True), 1, 1, closed=[0, 1, 2])
    zones = [int(node) for node in network.nodes]
    scenario = Scenario(network, Demand.from_matrix(np.ones((len(zones),) * 2), zones))
    [group] = scenario.groups
    for o, d, lost in zip(
        group.origin, group.destination, unreachable(scenario, group, scenario.closed), strict=True
    ):
        open_part = graph.subgraph({*range(3, 15), zones[o], zones[d]})
        assert lost != nx.has_path(open_part, zones[o], zones[d])


def test_classes_share_routes_only_if_their_costs_are_proportional():
    assert len(random_scenario(0).groups) == 1
    assert len(random_scenario(0, proportional=False).groups) == 2
    assert len(random_scenario(0, distance_weight=1).groups) == 2


def test_shares_must_add_up():
    s = two_roads()
    with pytest.raises(InputError, match="add up to 1"):
        Scenario(s.network, s.demand, [VehicleClass("a", share=0.5), VehicleClass("b", share=0.2)])


def test_a_count_between_two_nodes_is_the_sum_of_their_links():
    seen = Observation(two_roads(), Counts(np.array([3.0]), ends=(("A", "B"),)))
    assert seen.matrix.toarray().tolist() == [[1, 1]]
    assert "their sum" in seen.notes[0]
    assert np.isnan(seen.class_flows).all()


def test_conical_has_its_defining_values():
    f = invtap.Conical(5)
    assert f([0, 1]) == pytest.approx([1, 2])
    assert (f(1 + 1e-6) - f(1 - 1e-6)) / 2e-6 == pytest.approx(5)


def test_a_polynomial_goes_on_rising_beyond_its_data():
    turning = (1, 0, 3, -2)  # peaks at z = 1
    safe, z = invtap.Polynomial(turning, z_max=1), np.linspace(0, 50, 501)
    assert safe(0.7) == invtap.Polynomial(turning)(0.7)
    assert (np.diff(safe(z)) > 0).all()
    assert safe(1 + 1e-7) == pytest.approx(2, abs=1e-12)


def test_the_city_has_congestion_and_route_choice():
    scenario = Scenario(*invtap.generate_city())
    free = invtap.assign(scenario, method="msa", max_iterations=1)
    busy = invtap.assign(scenario, method="msa", max_iterations=200)
    assert 200 < scenario.network.n_links < 1000
    assert (busy.z > 1).mean() > 0.05
    assert np.abs(busy.flow - free.flow).sum() > 0.2 * free.flow.sum()
