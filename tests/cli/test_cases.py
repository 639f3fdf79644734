"""Inputs that have broken other tools, from files to files."""

import json
from pathlib import Path

import pandas as pd
import pytest

LINKS = "from,to,capacity,free_flow_time,b,power\n"
TRIPS = "origin,destination,flow\n"


@pytest.fixture
def assign(cli, write):
    def assign(links, trips, options="", name="n.csv"):
        write(name, LINKS * (name == "n.csv") + links)
        write("d.csv", trips if trips.startswith("origin") else TRIPS + trips)
        status, _, errors = cli(f"assign {name} d.csv --out f.csv {options}")
        assert status == 0, errors
        return pd.read_csv("f.csv", dtype={"from": str, "to": str}), errors

    return assign


def test_closed_zones_bind_the_assignment_and_the_estimator(assign, cli):
    head = "<NUMBER OF ZONES> 3\n<FIRST THRU NODE> 4\n<END OF METADATA>\n"
    links = [(1, 2, 1), (2, 3, 1), (1, 4, 5), (4, 3, 5)]
    text = head + "".join(f"{i} {j} 10 1 {t} 0.15 4 ;\n" for i, j, t in links)
    assert assign(text, "1,3,5", "--through-zones", "n.tntp")[0].flow.tolist() == [5, 5, 0, 0]
    assert assign(text, "1,3,5", name="n.tntp")[0].flow.tolist() == [0, 0, 5, 5]
    gaps = []
    for option in ("", "--through-zones"):
        assert (
            cli(f"estimate n.tntp d.csv f.csv --degree 1 --gamma 1e-6 --out a.json {option}")[0]
            == 0
        )
        gaps += json.loads(Path("a.json").read_text())["diagnostics"]["relative_gaps"]
    assert gaps == pytest.approx([0, 0.8], abs=1e-6)


def test_parallel_links(assign, cli, write):
    assert assign("1,2,1,1,1,1\n1,2,2,2,1,1", "1,2,3")[0].flow.tolist() == pytest.approx([2, 1])
    summary = cli("estimate n.csv d.csv f.csv --degree 1")[1]
    assert "f(z) = 1 + 1 z  (NOT DETERMINED)\n" in summary  # other shapes also tie two routes
    write("c.csv", "from,to,count\n1,2,3")
    assert "taken as their sum" in cli("check n.csv d.csv c.csv")[1]


@pytest.mark.parametrize(
    ("links", "flows"),
    [
        ("1,9,inf,0,0,0\n9,1,inf,0,0,0\n9,2,1,1,1,1", [3, 0, 3]),
        ("1,2,1,1,0,0\n1,2,1,1e-9,0,0", [0, 3]),
        ("1,2,1,2,0,0\n1,2,1,1,1,0.5", [2, 1]),
        ("1,2,1,2,0,0\n1,2,1,1,1,16.8", [2, 1]),
    ],
)
def test_extreme_costs(assign, links, flows):
    assert assign(links, "1,2,3")[0].flow.tolist() == pytest.approx(flows)


@pytest.mark.parametrize("command", ["check", "assign"])
def test_unreachable_demand(cli, write, command):
    write("n.csv", LINKS + "1,2,1,1,1,1")
    write("d.csv", TRIPS + "1,2,3\n2,1,7")
    status, _, errors = cli(f"{command} n.csv d.csv")
    assert status == 2
    assert "d.csv, line 3: no route from 2 to 1: 7 trips" in errors


def test_trips_within_a_zone(assign):
    table, errors = assign("1,2,1,1,1,1", "1,2,3\n1,1,40")
    assert table.flow.tolist() == [3]
    assert "40 trips from a zone to itself" in errors


def test_ids_come_back_as_the_user_knows_them(assign):
    links = "10,5414342274.0,1,1,1,1\n5414342274,A 17,1,1,1,1\nA 17,007,1,1,1,1\n007,500,1,1,1,1"
    table, _ = assign(links + "\n7,500,1,1,1,1", "10,500,3")
    assert table["from"].tolist() == ["10", "5414342274", "A 17", "007", "7"]
    assert table.flow.tolist() == [3, 3, 3, 3, 0]


def test_cars_and_trucks(assign):
    trips = "origin,destination,flow_car,flow_truck\n1,2,100,10"
    table, _ = assign("1,2,120,1,1,1", trips, "--classes paper")
    assert ",".join(table) == "link_id,from,to,flow,load,time,flow_car,flow_truck"
    assert table.iloc[0, 3:].tolist() == [110, 120, 2, 100, 10]


def test_ids_never_become_formulas(assign, cli):
    table, _ = assign("=1+1,@x,1,1,1,1\n@x,-5,1,1,1,1", "=1+1,-5,3")
    assert table[["from", "to"]].to_numpy().tolist() == [["'=1+1", "'@x"], ["'@x", "-5"]]
    assert "0 counts match no link" in cli("check n.csv d.csv f.csv")[1]
