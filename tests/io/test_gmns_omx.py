"""GMNS folders and OMX files: our own small ones, the specifications' and other programs'."""

import json

import h5py
import numpy as np
import openmatrix
import pytest

import invtap
from invtap import InputError, datasets, read_demand, read_network
from support import needs

LINKS = """\ufeff\
link_id,from_node_id,to_node_id,directed,length,capacity,lanes,free_speed,allowed_uses
a,1,2,true,2,900,3,60,auto
b,2,3,FALSE,1,500,1,30,"auto,bike"
c,3,1,,1,700,2,30,
d,1,3,false,1,,,,walk
"""
NODES = "node_id,x_coord,y_coord,zone_id\n1,0,0,10\n2,1,0,\n3,1,1,500\n"


@pytest.fixture
def folder(write):
    def folder(links=LINKS, nodes=NODES, units="km,kph"):
        write("net/link.csv", links)
        write("net/node.csv", nodes)
        write("net/config.csv", f"dataset_name,long_length,speed\nx,{units}\n")
        return "net"

    return folder


def fetched(prefix):
    """The folder of these pinned files, or the one file."""
    paths = [datasets.fetch(name) for name in datasets.files(prefix)]
    return paths[0].parent if prefix.endswith("/") else paths[0]


def test_lanes_directions_and_uses(folder):
    network = read_network(folder())
    assert network.ends() == [("1", "2"), ("2", "3"), ("3", "2"), ("3", "1")]
    assert network.capacity.tolist() == [2700, 500, 500, 1400]
    assert network.free_flow_time.tolist() == [2, 2, 2, 2]
    notes = " ".join(network.notes)
    assert "2 of 6 links are closed to cars" in notes
    assert "1 of 4 links have no 'directed', and are taken as one-way" in notes
    flows = invtap.assign(network, invtap.Demand.from_pairs([10], [500], [6]))
    assert flows.flow.tolist() == [6, 6, 0, 0]


def test_units(folder):
    assert read_network(folder(units="mile,kph")).free_flow_time[0] == pytest.approx(2 * 1.609344)
    in_feet = LINKS.replace(",1,500", ",5280,500").replace(",1,700", ",5280,700")
    assert "implausible" in repr(invtap.check(folder(in_feet, units="mile,mph")))


def test_a_zone_on_several_nodes_needs_a_centroid(folder):
    nodes, demand = NODES.replace("2,1,0,", "2,1,0,10"), invtap.Demand.from_pairs([10], [500], [6])
    with pytest.raises(InputError, match=r"zone 10 has 2 nodes .* node_type centroid"):
        invtap.assign(folder(nodes=nodes), demand)
    nodes = "node_id,x_coord,y_coord,zone_id,node_type\n1,0,0,10,\n2,1,0,10,centroid\n3,1,1,500,\n"
    assert invtap.assign(folder(nodes=nodes), demand).flow.tolist() == [0, 6, 0, 0]


@pytest.mark.needs("GMNS/spec/")
def test_the_fields_that_we_read_are_the_specifications(folder):
    def fields(table):
        schema = json.loads(fetched(f"GMNS/spec/{table}.schema.json").read_text())
        return {field["name"]: field for field in schema["fields"]}

    link = fields("link")
    assert "per lane" in link["capacity"]["description"].replace("/", "per")
    assert {"long_length", "speed"} <= set(fields("config"))

    def with_every_field(table, text):
        header, *rows = text.lstrip("\ufeff").splitlines()
        more = [name for name in fields(table) if name not in header.split(",")]
        return "\n".join([",".join([header, *more]), *(row + "," * len(more) for row in rows)])

    full = read_network(folder(with_every_field("link", LINKS), with_every_field("node", NODES)))
    assert full.capacity.tolist() == [2700, 500, 500, 1400]
    used = {header for header, _ in full.source.used}
    assert {"length", "capacity", "lanes", "free_speed", "toll", "directed"} <= used <= set(link)


@pytest.mark.needs("GMNS/examples/")
def test_the_official_examples():
    assert read_network(fetched("GMNS/examples/Freeway_Interchange/")).n_links == 12
    lima = fetched("GMNS/examples/Lima/GMNS/"), fetched("GMNS/examples/Lima/demand.csv")
    assert "implausible" in repr(invtap.check(lima[0]))
    with pytest.raises(InputError, match=r"zone \d+ has \d+ nodes .* keep its zone_id"):
        invtap.check(*lima)


@needs("sioux_falls")
@pytest.mark.needs("Path4GMNS/data/Sioux_Falls/", "aequilibrae/")
def test_sioux_falls_is_the_same_from_tntp_gmns_and_omx():
    def flows(*data):
        return invtap.assign(*data).to_frame().set_index(["from", "to"]).flow.to_dict()

    network, trips = datasets.load("sioux_falls")
    wanted, folder = flows(network, trips), fetched("Path4GMNS/data/Sioux_Falls/")
    assert flows(folder, folder / "demand.csv") == pytest.approx(wanted, rel=1e-6)
    omx = fetched("aequilibrae/tests/data/SiouxFalls_project/matrices/SiouxFalls.omx")
    assert flows(network, omx) == pytest.approx(wanted, rel=1e-6)


@pytest.mark.needs("Path4GMNS/data/Chicago_Sketch/")
def test_path4gmns_measurements():
    folder = fetched("Path4GMNS/data/Chicago_Sketch/")
    rows = (folder / "measurement.csv").read_text().count(",link,")
    assert len(invtap.read_counts(folder / "measurement.csv")) == rows > 0


def omx(lookup=None, **matrices):
    """Written by the format's reference library."""
    with openmatrix.open_file("d.omx", "w") as file:
        for name, matrix in matrices.items():
            file[name] = np.array(matrix, dtype=float)
        if lookup:
            file.create_mapping("taz", lookup)
    return "d.omx"


TRIPS = [[0, 7, 0], [0, 0, 0], [2, 0, 0]]


def test_omx_zones_go_by_the_lookup(write):
    rows = read_demand(omx([30, 10, 20], am=TRIPS)).to_frame().to_numpy().tolist()
    assert rows == [["30", "10", 7], ["20", "30", 2]]
    plain = read_demand(omx(am=TRIPS))
    assert plain.to_frame().to_numpy().tolist() == [["1", "2", 7], ["3", "1", 2]]
    assert "no lookup" in plain.notes[0]


def test_omx_with_several_matrices(write):
    path = omx(car=TRIPS, truck=np.multiply(TRIPS, 0.5))
    with pytest.raises(InputError, match=r"choose one as d\.omx#car"):
        read_demand(path)
    assert read_demand("d.omx#truck").total == 4.5
    assert read_demand(path, ["car", "truck"]).trips.tolist() == [[7, 2], [3.5, 1]]


def test_omx_that_claims_an_absurd_size_is_refused(write):
    with h5py.File("d.omx", "w") as file:
        file.create_dataset("data/am", (10**6, 10**6), "f8", chunks=(10, 10))
    with pytest.raises(InputError, match="1,000,000 zones is over the limit"):
        read_demand("d.omx")
