"""Seeded property tests of the parsers: round trips, and damage that never gives a traceback."""

import contextlib
import csv
import io
import json
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import invtap
from invtap import InputError, Network
from invtap.io.write import csv_text
from invtap.model.base import as_id

from .test_gmns_omx import LINKS, NODES, TRIPS, omx
from .test_tabular import CLEAN, workbook
from .test_tntp import HEAD
from .test_tntp import LINKS as TNTP_LINKS
from .test_tntp import TRIPS as TNTP_TRIPS

seeded = settings(
    max_examples=200,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
IDS = st.text("ab07 ,;\"'=+-@<ü東.#", min_size=1, max_size=6).map(as_id).filter(bool)
AMOUNTS = st.floats(1e-9, 1e9)


@seeded
@given(
    st.lists(st.tuples(IDS, IDS, AMOUNTS, AMOUNTS), min_size=1, max_size=5), st.sampled_from(",;\t")
)
def test_a_table_comes_back_as_written(write, links, delimiter):
    links = [link for link in links if "'" not in link[0] + link[1]] + [("x", "y", 0.5, 0.5)]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([["from", "to", "capacity", "fftt"], *links])
    network = invtap.read_network(write("n.csv", text.getvalue()))
    found = zip(network.ends(), network.capacity, network.free_flow_time, strict=True)
    assert [(*ends, *numbers) for ends, *numbers in found] == links


@seeded
@given(st.lists(IDS, min_size=3, max_size=3, unique=True), AMOUNTS)
def test_our_flows_come_back_as_counts(write, ids, trips):
    network = Network.from_links(ids[:2], ids[1:], 1e9, 1, link_ids=ids[::2])
    flows = invtap.assign(network, invtap.Demand.from_pairs(ids[:1], ids[2:], [trips]))
    counts = invtap.read_counts(write("f.csv", csv_text(flows.to_frame())))
    assert (counts.link_ids, list(counts.ends)) == (network.link_ids, network.ends())
    assert counts.total.tolist() == [trips, trips]


STUDY = """network = "net"
demand = "d.csv"
[[class]]
name = "car"
share = 1.0
banned = ["c"]
[[observation]]
counts = "c.csv"
demand_factor = 1.5
"""
FILES = {
    "n.csv": (CLEAN, invtap.check),
    "n.tntp": (HEAD + TNTP_LINKS, invtap.check),
    "d.tntp": (TNTP_TRIPS, invtap.read_demand),
    "f.tntp": ("From\tTo\tVolume\tCost\n1\t2\t4.5\t6\n2\t1\t3\t2\n", invtap.read_counts),
    "m.csv": (",1,2\n1,0,10\n2,3.5,0\n", invtap.read_demand),
    "b.xlsx": (None, invtap.read_counts),
    "d.omx": (None, invtap.read_demand),
    "s.toml": (STUDY, invtap.check),
    "d.csv": ("origin,destination,flow\n10,500,6\n", lambda _: invtap.check("s.toml")),
    "c.csv": ("link_id,count,sd\na,5,1\nb,7.5,2\n", lambda _: invtap.check("s.toml")),
    "net/link.csv": (LINKS, lambda _: invtap.check("s.toml")),
    "net/node.csv": (NODES, lambda _: invtap.check("s.toml")),
    "net/config.csv": ("long_length,speed\nkm,kph\n", lambda _: invtap.check("s.toml")),
}
JUNK = [
    b"",
    b"\n",
    b",",
    b";",
    b"\t",
    b'"',
    b"\0",
    b"\xff",
    b"-",
    b"1e999",
    b"nan",
    b"9" * 30,
    b"0",
]
EDITS = st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 2, 9, 10**6]), st.sampled_from(JUNK))


def damaged(content, edits):
    for where, length, junk in edits:
        at = int(where * len(content))
        content = content[:at] + junk + content[at + length :]
    return content


@pytest.mark.parametrize("name", FILES)
def test_damage_gives_a_result_or_an_input_error(write, name):
    for other, (text, _) in FILES.items():
        write(other, text or "")
    workbook(counts=[["link_id", "count"], [1, 2.5]])
    omx([3, 1, 2], am=TRIPS)
    whole, read, refused = Path(name).read_bytes(), FILES[name][1], []
    read(name)

    @seeded
    @given(st.lists(EDITS, min_size=1, max_size=3))
    def attempt(edits):
        try:
            repr(read(write(name, damaged(whole, edits))))
        except InputError as error:
            refused.append(str(error))

    attempt()
    assert refused
    assert [m for m in refused if not any(w in m for w in (".", "net", "class"))] == []


def test_a_damaged_fit_gives_a_table_or_an_input_error(write):
    invtap.demo().save("fit.json")
    stored = json.loads(Path("fit.json").read_text())
    del stored["curves"][0]["band"][2:-1]
    whole = json.dumps(stored).encode()

    @settings(seeded, max_examples=600)
    @given(st.lists(EDITS, min_size=1, max_size=2))
    def attempt(edits):
        with contextlib.suppress(InputError):
            assert len(invtap.curve(write("bad.json", damaged(whole, edits)))) == 21

    attempt()
