"""Shortest paths by elimination, against SciPy's Dijkstra."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from invtap import Demand, Network, Scenario, assign
from invtap.forward.elimination import Elimination, Paths
from invtap.forward.origins import Graph

COSTS = {
    "uniform": lambda rng, n: rng.uniform(0, 1, n),
    "ties": lambda rng, n: rng.integers(1, 3, n).astype(float),
    "zeros": lambda rng, n: rng.integers(0, 2, n).astype(float),
    "wide": lambda rng, n: 10 ** rng.uniform(-3, 3, n),
    "huge": lambda rng, n: 1e150 * rng.uniform(0, 1, n),
}


def random_graph(rng, nodes, arcs):
    """With loops, parallel arcs, and nodes that cannot be reached."""
    head, tail = np.sort(rng.integers(nodes, size=arcs)), rng.integers(nodes, size=arcs)
    out, each = np.argsort(tail), np.arange(nodes + 1)
    arrays = np.arange(arcs), tail, head, head.searchsorted(each), tail[out].searchsorted(each), out
    return Graph(*(array.astype(np.uint32) for array in arrays))


def scipy_distances(graph, cost, sources):
    nodes = len(graph.first_in) - 1
    least = np.full((nodes, nodes), np.inf)
    np.minimum.at(least, (graph.tail, graph.head), cost)
    ends = np.nonzero(np.isfinite(least))
    return dijkstra(sparse.csr_matrix((least[ends], ends), least.shape), indices=sources).T


@pytest.mark.parametrize("kind", COSTS)
@pytest.mark.parametrize(("nodes", "arcs"), [(2, 3), (30, 45), (60, 200), (25, 600)])
def test_every_tree_is_one_of_shortest_paths(kind, nodes, arcs):
    rng = np.random.default_rng(arcs)
    graph, cost = random_graph(rng, nodes, arcs), COSTS[kind](rng, arcs)
    sources = rng.permutation(nodes)[:7].astype(np.int32)
    paths = Paths(Elimination(graph), cost, cost.sum())
    trees, distances = paths.trees(sources)
    true, rounding = scipy_distances(graph, cost, sources), nodes * paths.unit
    for k, source in enumerate(sources):
        for node in np.flatnonzero(np.arange(nodes) != source):
            if np.isinf(true[node, k]):
                assert trees[node, k] == -1
                continue
            route, at = [], node
            while at != source:
                assert len(route) < nodes
                assert graph.head[trees[at, k]] == at
                route.append(trees[at, k])
                at = graph.tail[route[-1]]
            expected = pytest.approx(true[node, k], rel=1e-14, abs=rounding)
            assert cost[route].sum() == expected
            assert distances[node, k] * paths.unit == expected


def test_an_unused_link_of_enormous_cost_does_not_blunt_the_gap():
    network = Network.from_links("AAA", "BBB", [1, 2, 1], [1, 2, 1e12], b=1, power=1)
    result = assign(Scenario(network, Demand.from_pairs("A", "B", [3])), gap=1e-14)
    assert result.converged
    assert result.flow == pytest.approx([2, 1, 0], rel=1e-12)
