"""TNTP as it occurs in the wild."""

from decimal import Decimal

import numpy as np
import pytest

from invtap import InputError, datasets
from invtap.io import tntp

HEAD = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 5
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 2
<END OF METADATA> and some text

~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\tspeed\ttoll\tlink_type\t;
"""
LINKS = "\t1\t3\t1.49999e+006\t2\t3.5\t0.15\t4\t60\t7\t0.00000\t;\n"
LINKS += "\t3\t2\t900\t4\t5\t0.5\t2\t50\t0\t1\t;\n"
TRIPS = "<TOTAL OD FLOW> 12.5\n<END OF METADATA>\nOrigin 1\n 1 : 0; 2 : 10;\n\nOrigin\t2\n1:2.5\n"


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "f.tntp").write_text(text)
        return tmp_path / "f.tntp"

    return write


@pytest.mark.parametrize(
    "links",
    [LINKS, LINKS.replace("\t;", ""), LINKS.replace("\t;", ";"), LINKS.replace("\t", "  "),
     LINKS.replace("\t", " \t \t"), LINKS.replace(";", "; ~ a remark"), LINKS.replace(".", ",")],
)  # fmt: skip
def test_links(file, links):
    network = tntp.read_network(file(HEAD + links))
    assert network.ends() == [("1", "3"), ("3", "2")]
    assert network.capacity.tolist() == [1499990, 900]
    assert network.free_flow_time.tolist() == [3.5, 5]
    assert (network.b.tolist(), network.power.tolist()) == ([0.15, 0.5], [4, 2])
    assert (network.length.tolist(), network.toll.tolist()) == ([2, 4], [7, 0])
    assert network.column("link_type") == ("0", "1")
    assert dict(zip(network.nodes, network.closed, strict=True)) == {"1": 1, "2": 1, "3": 0}


def test_other_ninth_and_tenth_columns_are_not_toll_and_type(file):
    network = tntp.read_network(
        file(HEAD.replace("toll\tlink_type", "critical_speed\tlanes") + LINKS)
    )
    assert not network.toll.any()
    assert "link_type" not in network.attributes


def test_without_a_header_the_columns_are_the_standard_ones(file):
    assert tntp.read_network(file(LINKS)).toll.tolist() == [7, 0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\t5\t", "\t\t", "line 9: free_flow_time is empty"),
        ("\t5\t", "\t", "line 9: 9 fields"),
        ("\t5\t", "\tinf\t", "line 9: the free-flow time is inf"),
        ("\t5\t", "\t-5\t", "line 9: the free-flow time is -5"),
        ("\t900\t", "\t0\t", "line 9: capacity is 0"),
        ("\t900\t", "\tmany\t", "line 9: capacity is 'many'"),
        ("LINKS> 2", "LINKS> 3", "declares 3 links.*cut short"),
        ("LINKS> 2", "LINKS> 99999999999999", "line 4: .* over the limit"),
        ("ZONES> 2", "ZONES> 2e9", "line 1: .* over the limit"),
    ],
)
def test_faults_name_file_line_and_cause(file, old, new, message):
    with pytest.raises(InputError, match=f"f.tntp.*{message}"):
        tntp.read_network(file((HEAD + LINKS).replace(old, new)))


def test_trips(file):
    demand = tntp.read_trips(file(TRIPS))
    assert [demand.label(i) for i in range(3)] == ["from 1 to 1", "from 1 to 2", "from 2 to 1"]
    assert demand.trips.tolist() == [[0, 10, 2.5]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1:2.5\n", "", "cut short"),
        ("1:2.5\n", "1:", "line 7.*cut short"),
        ("Origin 1\n", "", "line 3: expected 'Origin"),
        ("1 : 0;", "2 : 0;", "line 4: trips from 1 to 2 are given a second time"),
    ],
)
def test_faults_in_trips(file, old, new, message):
    with pytest.raises(InputError, match=message):
        tntp.read_trips(file(TRIPS.replace(old, new)))


@pytest.mark.parametrize(
    "text",
    [
        "From \tTo \tVolume \tCost \n1 \t3 \t4.5 \t9 \n",
        "<NUMBER OF LINKS> 1\n<END OF METADATA>\n~ Tail Head : Volume Cost ;\n1 3 : 4.5 9 ;\n",
        "From To Cost Volume\n1 3 9 4.5\n",
    ],
)
def test_flows(file, text):
    counts = tntp.read_flows(file(text))
    assert (counts.ends, counts.total.tolist()) == ((("1", "3"),), [4.5])


def test_nodes(file):
    assert tntp.read_nodes(file("Node\tX\tY\t;\n1 \t-2.5 \t \t3 \t; \n")) == {"1": (-2.5, 3)}


@pytest.mark.needs("TransportationNetworks/")
@pytest.mark.parametrize("name", datasets.files("TransportationNetworks/"))
def test_the_public_files(name):
    path = datasets.fetch(name)
    if name.endswith("munich_net.tntp"):
        with pytest.raises(InputError, match="line 1418: free_flow_time is empty"):
            tntp.read_network(path)
    elif "_net" in name:
        declared = path.read_text().partition("<NUMBER OF LINKS>")[2].split()[0]
        assert tntp.read_network(path).n_links == int(declared)
    elif "_trips" in name:
        declared = path.read_text().partition("<TOTAL OD FLOW>")[2].split()[0]
        last_digit = 10.0 ** Decimal(declared).as_tuple().exponent  # Terrassa's is the hundreds
        wanted = pytest.approx(float(declared), rel=1e-6, abs=last_digit / 2)
        assert tntp.read_trips(path).total == wanted
    elif "_flow" in name:
        assert (tntp.read_flows(path).total == np.loadtxt(path, skiprows=1)[:, 2]).all()
    elif name.endswith("_node.tntp"):
        expected = np.loadtxt(path, skiprows=1, usecols=(1, 2))
        assert (np.array(list(tntp.read_nodes(path).values())) == expected).all()
