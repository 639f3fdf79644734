"""CSV, Excel and DataFrames, as people save them."""

import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest

from invtap import InputError, read_counts, read_demand, read_network
from invtap.model import base

HEADER = "from,to,capacity,free_flow_time"
CLEAN = f"{HEADER}\nKöln,007,1200,1.5\n007,A 17,800.25,2\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def assert_clean(network):
    assert network.ends() == [("Köln", "007"), ("007", "A 17")]
    assert network.capacity.tolist() == [1200, 800.25]
    assert network.free_flow_time.tolist() == [1.5, 2]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("1200", '"1,200"'),
        CLEAN.replace(" ", "\xa0"),
        GERMAN,
        "sep=;\n" + GERMAN.replace("1200", "1.200"),
        CLEAN.replace(HEADER, "From Node,TO_NODE,Capacity (veh/h),FFTT"),
        CLEAN.replace(HEADER, "A,B,Cap,t0"),
        "Links of 2024, final\n\n" + CLEAN.replace("\n", "\n\n,,,\n"),
        CLEAN.replace("\n", ",,\n").rstrip(),
    ],
)
def test_as_saved(write, text, encoding):
    assert_clean(read_network(write("n.csv", text, encoding)))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ('1,2,"1,200",1', r"line 2: capacity '1,200' is ambiguous"),
        ("1,2,5,1\n2,3,1,200,1", r"line 3: 5 fields .* 1,200"),
        ("1,2,5,1\n2,3,5", "line 3: 3 fields .* cut short"),
        ("1,2,,1", "line 2: capacity is empty"),
        ("1,2,0,1", "line 2: capacity is 0"),
        ("1,2,5,-1", "line 2: the free-flow time is -1"),
        ("1,2,5,inf", "line 2: the free-flow time is inf"),
        ("1,2,5 veh,1", "line 2: capacity is '5 veh', not a number"),
        (",2,5,1", "line 2: from is empty"),
        ('1,2,5,1\n"2,3,5,1\n3,4,5,1', "line 3: a quote"),
        ("", "line 1: there are no rows"),
    ],
)
def test_faults_name_file_line_and_cause(write, rows, message):
    with pytest.raises(InputError, match=f"^n.csv, {message}"):
        read_network(write("n.csv", f"{HEADER}\n{rows}\n"))


def test_two_columns_for_one_thing_are_refused(write):
    with pytest.raises(InputError, match="both give capacity"):
        read_network(write("n.csv", f"{HEADER},Capacity\n1,2,3,4,5\n"))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.active.append(["About this workbook"])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("b.xlsx")
    return "b.xlsx"


def test_excel(write):
    links = [
        ["Links"],
        [],
        HEADER.split(","),
        ["Köln", "007", 1200, 1.5],
        ["007", "A 17", 800.25, 2],
    ]
    counts = [["link_id", "count"], [1, 1.234]]
    path = workbook(links=links, am=counts, pm=counts)
    assert_clean(read_network(path))
    assert read_counts("b.xlsx#PM").total.tolist() == [1.234]
    with pytest.raises(InputError, match=r"name one: b\.xlsx#am, b\.xlsx#pm"):
        read_counts(path)
    with pytest.raises(InputError, match="line 2: count is '#formula =2\\*3', not a number"):
        read_counts(workbook(am=[["link_id", "count"], [1, "=2*3"]]))


def test_data_frames(write):
    table = pd.read_csv(write("n.csv", CLEAN), dtype={"from": str, "to": str})
    assert_clean(read_network(table))
    assert_clean(read_network(table.set_index(["from", "to"])))


@pytest.mark.parametrize(
    "source",
    [
        "origin,destination,flow\n1,2,10\n2,1,0\n",
        "Destination;Origin;Trips\n2;1;10,0\n",
        ",1,2\n1,0,10\n2,0,0\n",
        "from\\to,2,1\n1,10,\n2,,\n",
        '"1","2"\n"2",0,0\n"1",0,10\n',
        pd.DataFrame([[0, 10], [0, 0]], index=[1, 2], columns=[1, 2]),
    ],
)
def test_demand_keeps_its_direction(write, source):
    table = read_demand(write("d.csv", source) if isinstance(source, str) else source).to_frame()
    assert table[table.flow > 0].to_numpy().tolist() == [["1", "2", 10]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("origin,destination,flow\n1,2,3\n1,2,4\n", "line 3: trips from 1 to 2 are given a second"),
        ("origin,destination,flow\n1,2,-3\n", "line 2: the number of trips is -3"),
        (",1,2,3\n1,0,1,1\n2,1,0,1\n", "line 1: zone 3 .* cut short"),
        ("destination,1,2\n1,0,0\n2,10,0\n", "line 1: .* rows must be origins"),
        (",1,2,Total\n1,0,3,3\n2,1,0,1\nTotal,1,3,4\n", "line 1: 'Total' is no zone"),
        ("link_id,from,to,count\n1,1,2,5\n", "line 1: .* looks like counts"),
        ("0,10\n5,0\n", "line 1: no header"),
    ],
)
def test_faults_in_demand(write, text, message):
    with pytest.raises(InputError, match=f"^d.csv, {message}"):
        read_demand(write("d.csv", text))


def test_an_empty_count_is_unobserved_and_a_zero_is_not(write):
    text = "link_id,count_car,truck,sd\n1,0,,2\n2,NA,7,3\n"
    counts = read_counts(write("c.csv", text), ["car", "truck"])
    np.testing.assert_equal(dict(counts.by_class), {"car": [0, np.nan], "truck": [np.nan, 7]})
    assert counts.sd.tolist() == [2, 3]


def peak_memory(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("read", "name", "text"),
    [
        (read_network, "n.tntp", "<NUMBER OF LINKS> 99999999999\n<END OF METADATA>\n1 2 1 1 1;\n"),
        (read_demand, "d.tntp", "<NUMBER OF ZONES> 2000000000\n<END OF METADATA>\nOrigin 1\n2:1;"),
        (read_demand, "d.csv", "," + ",".join(map(str, range(40_000))) + "\n0,1\n"),
    ],
    ids=["links", "zones", "matrix"],
)
def test_absurd_sizes_are_refused_without_allocating(write, read, name, text):
    def refuse():
        with pytest.raises(InputError, match=r"line 1: .* over the limit"):
            read(write(name, text))

    assert peak_memory(refuse) < 3e7


def test_reading_stops_at_the_limit(write, monkeypatch):
    monkeypatch.setitem(base.LIMITS, "links", 1000)
    with pytest.raises(InputError, match=r"line 4097: .* over the limit of 1,000"):
        read_network(write("n.csv", HEADER + "\n1,2,3,4" * 20_000))


@pytest.mark.parametrize(
    "pair", ["b,power", "alpha,beta", "a,b", "bpr_a,bpr_b", "VDF_alpha,VDF_beta"]
)
def test_the_names_of_the_bpr_parameters(write, pair):
    network = read_network(write("n.csv", f"{HEADER},{pair}\n1,2,3,4,0.5,6\n"))
    assert (*network.b, *network.power) == (0.5, 6)


def test_a_column_of_totals_is_no_class(write):
    path = write("d.csv", "origin,destination,flow_car,flow_truck,flow_total\n1,2,14,1,15\n")
    assert read_demand(path).trips.tolist() == [[15]]
    assert read_demand(path, ["car", "truck"]).trips.tolist() == [[14], [1]]
