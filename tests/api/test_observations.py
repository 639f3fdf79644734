"""How the rows of counts and times become observations, and the network that comes back."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import invtap
from invtap import BPR, InputError
from invtap.api.inputs import as_observations
from support import observe, random_scenario, two_roads

STUDY = """network = "n.csv"
demand = "d.csv"
counts = "c.csv"
times = "t.csv"

[[observation]]
name = "peak"

[[observation]]
name = "noon"
demand_factor = 0.5
"""


def table(name, values, days=None):
    frame = pd.DataFrame({"link_id": 1, name: values})
    return frame if days is None else frame.assign(observation=days)


def read(observations):
    return [(o.name, [*o.values], o.times and [*o.times.values]) for o in observations]


@pytest.mark.parametrize(
    ("counted", "timed", "expected"),
    [
        (["a", "b"], ["b", "c"], [("a", [1], None), ("b", [2], [3]), ("c", [], [4])]),
        (["a"], None, [("a", [1], [3, 4])]),
        (["a", "b"], None, [("a", [1], None), ("b", [2], None), ("", [], [3, 4])]),
    ],
)
def test_each_day_is_an_observation(counted, timed, expected):
    counts, times = table("count", [1, 2][: len(counted)], counted), table("time", [3, 4], timed)
    assert read(as_observations(two_roads(), counts, None, {}, times)) == expected


def test_an_entry_of_a_study_takes_only_its_own_rows(write):
    write("n.csv", "from,to,capacity,free_flow_time\nA,B,10,1")
    write("d.csv", "origin,destination,flow\nA,B,10")
    write("c.csv", "link_id,observation,count\n1,noon,5\n1,peak,10")
    write("t.csv", "link_id,observation,time\n1,peak,2")
    found = as_observations(write("s.toml", STUDY), None, None, {})
    assert read(found) == [("peak", [10], [2]), ("noon", [5], None)]
    write("c.csv", "link_id,observation,count\n1,peak,10")
    with pytest.raises(InputError, match=r"c\.csv: no row is of the observation noon"):
        invtap.check("s.toml")


def test_the_calibrated_network_keeps_closed_zones_and_tolls(write):
    scenario = random_scenario(0, load=2, closed=True, toll_weight=0.5)
    seen = observe(scenario, BPR(0.5, 3))
    invtap.estimate(seen, network_out="n.csv")
    network = invtap.read_network("n.csv")
    assert network.closed.sum() == 4
    again = invtap.assign(network, scenario.demand, classes=scenario.classes, toll_weight=0.5)
    assert again.load == pytest.approx(scenario.weights @ seen.class_flows, abs=0.01)


def test_the_calibrated_network_of_gmns_reads_back(write):
    header = "link_id,name,from_node_id,to_node_id,directed,lanes,capacity,VDF_fftt1,kind"
    write("g/link.csv", f"{header}\n7,High St,1,2,false,2,50,3,x")
    write("g/node.csv", "node_id,zone_id,x_coord,y_coord\n1,A,0,0\n2,B,1,1")
    flow = np.arange(10.0, 130, 10)
    readings = pd.DataFrame({"from": 1, "to": 2, "count": flow, "time": 3 + (flow / 100) ** 2})
    invtap.estimate("g", readings, times=readings, network_out="n.csv")
    assert "power,name,lanes,kind," in Path("n.csv").read_text().replace("directed,", "")
    network = invtap.read_network("n.csv")
    assert network.ends() == [("1", "2"), ("2", "1")]
    assert network.zones == {"A": ("1",), "B": ("2",)}
    found = np.array([network.capacity, network.free_flow_time, network.b, network.power]).T
    assert found == pytest.approx(np.array([[100, 3, 1 / 3, 2]] * 2), rel=0.01)
