"""What is approximated on a whole region, tried on a city so that it is quick."""

import numpy as np
import pytest

import invtap
from invtap.inverse.matching import effort, search
from invtap.inverse.matching.noise import judge_noise
from invtap.inverse.matching.readings import Readings
from invtap.reproduce import StandardTest

TRUTH = invtap.BPR(0.6, 3)
RIGHT = {"free_flow_time": 0, "capacity": 0, "demand": 0}


@pytest.fixture
def city(monkeypatch):
    monkeypatch.setattr(search, "effort_for", lambda _: effort._LARGE)
    return invtap.Scenario(*invtap.generate_city())


def test_the_band_of_a_right_model_holds_and_is_narrow(city):
    scores = StandardTest(city, TRUTH, 0).scores(8, errors=RIGHT)
    assert scores["held"].mean() >= 0.9
    assert scores["half_width"].median() < 0.05


def test_the_band_of_a_wrong_model_holds(city):
    scores = StandardTest(city, TRUTH).scores(6)
    assert scores["held"].mean() >= 0.85
    assert scores["error"].median() < 0.1


@pytest.mark.parametrize("trusts_small", [True, False])
def test_a_small_count_is_no_more_exact_than_a_mean_one_unless_trusted(city, trusts_small):
    flow = invtap.assign(city, cost=TRUTH).flow
    sd = 0.05 * np.maximum(flow, 1)
    readings = Readings.of([invtap.Observation(city, flow, sd=sd)])
    missed = sd * np.random.default_rng(0).choice([-0.5, 0.5], len(sd))
    noise = judge_noise(readings, flow + missed, np.zeros(len(sd)), True, trusts_small)
    assert noise.sd == pytest.approx(sd if trusts_small else sd.clip(0.05 * flow.mean()), rel=0.05)
