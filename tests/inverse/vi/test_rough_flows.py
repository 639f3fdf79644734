"""The inverse VI on flows as planning models give them: stopped early, rounded, of many curves."""

from dataclasses import replace

import numpy as np
import pytest

import invtap
from invtap import BPR, Conical, CurvesBy, Scenario
from invtap.inverse.vi.cuts import cut_model
from invtap.inverse.vi.solver import InverseVI
from support import error_of

TWO_CURVES = {"arterial": BPR(0.9, 5), "street": BPR(0.2, 2)}


@pytest.fixture(scope="module")
def city():
    return Scenario(*invtap.generate_city())


def stopped_early(scenario, cost, iterations):
    return invtap.assign(scenario, cost=cost, method="msa", max_iterations=iterations).flow


def holds(part, truth):
    z = np.linspace(0, part.z95, 101)[1:]
    low, high = part.limits(z)
    return ((low <= truth(z)) & (truth(z) <= high)).all()


def width(part):
    low, high = part.limits(part.z95)
    return high / low - 1


def own_gap(scenario, flow, truth):
    """The gap of the flows under their true curve, as a share of their free-flow cost."""
    cuts = InverseVI([invtap.Observation(scenario, flow)]).pool[0]
    factor = np.where(scenario.network.congestible, truth(cuts.sample.z), 1)
    cuts.load(factor)
    return cut_model([cuts], [(factor, np.zeros((len(factor), 0)))]).total


@pytest.mark.parametrize("truth", [BPR(0.6, 3), Conical(4)])
def test_the_band_holds_the_truth_and_narrows_as_the_flows_converge(city, truth):
    flows = [stopped_early(city, truth, 40), stopped_early(city, truth, 300)]
    flows.append(invtap.assign(city, cost=truth, gap=1e-4).flow)
    fits = [invtap.estimate(city, flow) for flow in flows]
    for flow, fit in zip(flows, fits, strict=True):
        assert fit.method == "inverse-vi"
        assert type(fit.curve) is type(truth)
        assert holds(fit.parts[""], truth)
        assert 1 < fit.diagnostics["precision"] / own_gap(city, flow, truth) < 5
        assert not any("--by" in warning for warning in fit.warnings)
    rough, better, good = (width(fit.parts[""]) for fit in fits)
    assert rough > 2 * better > 4 * good > 0
    assert (fits[0].determined, fits[2].determined) == (False, True)
    assert "not converged" in repr(fits[0])
    assert "nearly converged" in repr(fits[2])


def test_the_band_holds_a_curve_that_is_flat_where_the_estimate_is_not(city):
    fit = invtap.estimate(city, stopped_early(city, BPR(0.9, 8), 100), family="conical")
    assert holds(fit.parts[""], BPR(0.9, 8))


@pytest.mark.parametrize("truth", [BPR(0.6, 3), BPR(0.3, 4.5), Conical(4)])
def test_rounding_does_not_bend_the_curve(city, truth):
    fit = invtap.estimate(city, invtap.assign(city, cost=truth).flow.round())
    assert (fit.method, fit.determined, fit.warnings) == ("inverse-vi", True, ())
    assert type(fit.curve) is type(truth)
    assert error_of(fit, truth) < 0.005
    assert holds(fit.parts[""], truth)
    assert "rounded to 1" in repr(fit)


def test_rounded_flows_that_need_a_polynomial_get_one(city):
    truth = invtap.Polynomial((1, 0.6, 0, 0, 0, 0, 0.3))
    fit = invtap.estimate(city, invtap.assign(city, cost=truth).flow.round())
    assert isinstance(fit.curve, invtap.Polynomial)
    assert fit.settings["degree"] <= 6
    assert error_of(fit, truth) < 0.02


@pytest.mark.parametrize("iterations", [None, 100])
def test_one_curve_where_two_are_true_names_the_column(city, iterations):
    sides = np.where(np.arange(city.network.n_links) % 2, "odd", "even")
    network = replace(city.network, attributes={"side": sides, **city.network.attributes})
    scenario, cost = Scenario(network, city.demand), CurvesBy("link_type", TWO_CURVES)
    if iterations:
        flow = stopped_early(scenario, cost, iterations)
    else:
        flow = invtap.assign(scenario, cost=cost).flow
    fit = invtap.estimate(scenario, flow)
    assert (fit.method, fit.determined) == ("inverse-vi", False)
    assert "one curve cannot explain" in fit.warnings[0]
    assert "--by link_type" in fit.warnings[0]
    assert width(fit.parts[""]) > 0.5
    assert ("the flows look" in repr(fit)) == bool(iterations)


def test_the_column_is_named_when_rough_flows_hide_most_of_the_difference(city):
    cost = CurvesBy("link_type", {"arterial": BPR(0.6, 4), "street": BPR(0.45, 3)})
    fit = invtap.estimate(city, stopped_early(city, cost, 40))
    assert any("as well as one for each link_type" in warning for warning in fit.warnings)


@pytest.mark.parametrize("decimals", [0, 12])
def test_a_group_with_little_evidence_is_marked_and_spoils_no_other(city, decimals, tmp_path):
    truths = {"arterial": BPR(0.6, 4), "street": BPR(0.3, 3)}
    solved = invtap.assign(city, cost=CurvesBy("link_type", truths))
    kinds = np.array(city.network.column("link_type"))
    z = np.where((kinds == "street") & (solved.flow > 1), city.z(solved.class_flows), np.inf)
    kinds[np.argsort(z)[:2]] = "lane"  # two streets that are all but empty
    scenario = Scenario(replace(city.network, attributes={"kind": kinds}), city.demand)

    fit = invtap.estimate(scenario, solved.flow.round(decimals), by="kind")
    marks = {"arterial": True, "lane": False, "street": True}
    assert {label: part.determined for label, part in fit.parts.items()} == marks
    assert not fit.determined
    assert max(error_of(fit, truth, label) for label, truth in truths.items()) < 0.01
    assert 1.1 < fit(1.0, "lane") < 2
    assert "do not determine the curve for kind lane" in fit.warnings[0]
    assert repr(fit).count("NOT DETERMINED") == 1
    fit.save(tmp_path / "fit.json")
    assert invtap.load_fit(tmp_path / "fit.json").parts == fit.parts


@pytest.mark.parametrize("conical", ["arterial", "street"])
def test_exact_flows_give_each_group_its_own_family(conical):
    truths = dict.fromkeys(["arterial", "street"], invtap.BPR(0.5, 2.5)) | {
        conical: invtap.Conical(7)
    }
    flows = invtap.assign(*invtap.generate_city(), cost=invtap.CurvesBy("link_type", truths))
    fit = invtap.estimate(flows.scenario, flows.flow, by="link_type")
    for group, truth in truths.items():
        assert invtap.curve_error(fit.parts[group].curve, truth, fit.parts[group].z_range[1]) < 1e-5
