"""invVI-2: closed forms, and cutting planes against the problem as printed."""

import numpy as np
import pytest

import invtap
from invtap import InputError, Observation, curve_error, paper
from invtap.inverse.vi import conic, qp
from support import needs, observe, random_scenario, two_roads

ROUTES = ["cutting-planes", "cvxpy", "cvxpy-pairs"]


def rough(seed, **options):
    return observe(random_scenario(seed, **options), method="msa", max_iterations=60)


def assert_routes_agree(seen, route="cvxpy", **options):
    ours = invtap.estimate(seen, **options)
    oracle = invtap.estimate(seen, route=route, **options)
    assert ours.converged
    assert oracle.converged
    for label, part in ours.parts.items():
        assert curve_error(part.curve, oracle.parts[label].curve, part.z_range[1]) < 1e-4
    # The certificate is a true bound: the second solver does not get below it.
    bound = ours.diagnostics["objective"] - ours.diagnostics["optimality_gap"]
    assert bound <= oracle.diagnostics["objective"] * (1 + 1e-10)


@pytest.mark.parametrize("solver", ["clarabel", "osqp"])
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("gamma", "beta"), [(1e-3, 1), (0.5, 1), (3, 0.25)])
def test_closed_form(route, solver, gamma, beta):
    # The gap is max(1.5 (1 - beta), 2.5 (beta - 1)), and the penalty gamma (1 + beta**2).
    seen = Observation(two_roads(4), [2.5, 1.5])
    fit = invtap.estimate(seen, degree=1, c=1, gamma=gamma, gap_scale=1, route=route, solver=solver)
    assert fit.converged
    assert fit.curve.coefficients == pytest.approx([1, beta], abs=1e-6)
    objective = 1.5 * (1 - beta) + gamma * (1 + beta**2)
    assert fit.diagnostics["objective"] == pytest.approx(objective, abs=1e-6)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("norm", "slope"), [("sum", 3.0), ("euclidean", 1.5 * 2**0.5)])
def test_closed_form_of_both_norms(route, norm, slope):
    seen = [Observation(two_roads(4), [2.5, 1.5])] * 2
    fit = invtap.estimate(seen, degree=1, c=1, gamma=3, gap_scale=1, norm=norm, route=route)
    assert fit.curve.coefficients[1] == pytest.approx(slope / 6, abs=1e-5)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(("days", "norm"), [(1, "euclidean"), (3, "euclidean"), (3, "sum")])
def test_routes_agree_on_random_networks(seed, days, norm):
    seen = [
        rough(seed + 100 * day, nodes=10 + 2 * day, proportional=seed % 3 == 0, closed=seed % 2)
        for day in range(days)
    ]
    kernel = {"degree": 3 + seed % 4, "c": paper.CS[seed % 3], "gamma": paper.GAMMAS[seed % 5]}
    assert_routes_agree(seen, norm=norm, gap_scale=10.0, **kernel)


def test_routes_agree_with_potentials_for_each_pair():
    seen = rough(1, proportional=False, closed=True)
    assert_routes_agree(seen, "cvxpy-pairs", degree=4, c=1.5, gamma=0.1, gap_scale=1.0)


@pytest.mark.parametrize("seed", range(3))
def test_routes_agree_on_the_unit_free_problem_with_road_types_and_fixed_costs(seed):
    seen = rough(seed, nodes=20, distance_weight=0.3, toll_weight=1.0)
    assert_routes_agree(seen, degree=4, c=1.5, gamma=1e-4, by="link_type")


@needs("sioux_falls")
@pytest.mark.parametrize("setting", [(3, 1.5, 0.01), (5, 0.5, 10), (5, 1.5, 0.01), (6, 1, 100)])
def test_routes_agree_on_sioux_falls(setting):
    flows = paper.msa_flows("sioux_falls")
    kernel = dict(zip(("degree", "c", "gamma"), setting, strict=True))
    assert_routes_agree(Observation(flows.scenario, flows.class_flows), gap_scale=1e6, **kernel)


def test_a_sweep_shares_its_cuts_and_gives_the_same_fits():
    seen, settings = rough(2, nodes=30), paper.GRID[::5]
    together = invtap.sweep(seen, settings, gap_scale=10)
    alone = [invtap.sweep(seen, [setting], gap_scale=10)[0] for setting in settings]
    for one, other in zip(together, alone, strict=True):
        assert curve_error(one.curve, other.curve, one.z_range[1]) < 1e-4
    rounds = [sum(fit.diagnostics["rounds"] for fit in fits) for fits in (together, alone)]
    assert rounds[0] < 0.7 * rounds[1]


def test_osqp_refuses_the_cone_program():
    with pytest.raises(InputError, match="OSQP cannot"):
        invtap.estimate([rough(0), rough(1)], degree=3, c=1, gamma=1, solver="osqp")


@pytest.mark.parametrize("lie", [lambda x: x + 5, np.zeros_like], ids=["infeasible", "idle"])
def test_a_false_success_of_the_master_solver_is_caught(monkeypatch, lie):
    honest = conic._clarabel
    monkeypatch.setattr(conic, "_clarabel", lambda *a: (lie(honest(*a)[0]), honest(*a)[1]))
    fit = invtap.estimate(rough(0), degree=4, c=1, gamma=0.1, gap_scale=1)
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit)


def test_a_false_success_of_cvxpy_is_caught(monkeypatch):
    honest = qp._run

    def lie(program, solver):
        honest(program, solver)
        next(v for v in program.variables() if v.size == 4).value *= 0.5
        return "optimal"

    monkeypatch.setattr(qp, "_run", lie)
    fit = invtap.estimate(rough(0), degree=4, c=1, gamma=0.1, gap_scale=1, route="cvxpy")
    assert not fit.converged


@pytest.mark.parametrize("bad", [{"degree": 0}, {"degree": 2.5}, {"c": 0}, {"gamma": -1}])
def test_bad_settings_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        invtap.estimate(rough(0), **{"degree": 3, "c": 1, "gamma": 1} | bad)


@pytest.mark.parametrize("seed", range(3))
def test_osqp_and_clarabel_agree(seed):
    kernel = {"degree": 4, "c": 1, "gamma": 0.1, "gap_scale": 10}
    one, other = (invtap.estimate(rough(seed), solver=s, **kernel) for s in conic.SOLVERS)
    assert other.converged
    assert curve_error(one.curve, other.curve, one.z_range[1]) < 1e-4
