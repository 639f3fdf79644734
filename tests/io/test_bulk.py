"""The fast reading of large trip tables gives what the careful one does, messages included."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import invtap
from invtap.io.parsing import bulk

FILES = {
    "d.csv": "origin,destination,flow\n10,2,2.125\n2,10,1e-3\n2,100,0.1\n7,2,3\n",
    "d.tntp": "<NUMBER OF ZONES> 4\n<END OF METADATA>\n\nOrigin \t10\n 2 : 2.125;  7 :0.3;\n\n"
    "Origin 5\nOrigin 2\n10 : 1e-3;\n100 : 4;\n",
}


def outcome(name, least):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bulk, "LEAST_BYTES", least)
        try:
            found = invtap.read_demand(name)
        except invtap.InputError as error:
            return str(error)
    arrays = found.origin, found.destination, found.trips, found.source.lines
    return found.zones, found.notes, [np.asarray(array).tolist() for array in arrays]


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_plain_files_are_taken(write, monkeypatch, ending):
    monkeypatch.setattr(bulk, "LEAST_BYTES", 0)
    for name, text in FILES.items():
        assert outcome(write(name, text.replace("\n", ending)), 0) == outcome(name, np.inf)
    assert bulk.table_pairs("d.csv", 1, 3, [0, 1], [2]).lines.tolist() == [2, 3, 4, 5]
    assert bulk.tntp_pairs("d.tntp", 4).lines.tolist() == [5, 5, 9, 10]


@pytest.mark.parametrize("name", FILES)
@settings(
    max_examples=400,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.lists(
        st.tuples(st.integers(0, 70), st.integers(0, 2), st.text("012.,;:e-+ \n\r", max_size=2)),
        max_size=2,
    )
)
def test_damaged_files_give_the_same(write, name, edits):
    text = FILES[name]
    for back, cut, new in edits:
        at = max(len(text) - back, 0)
        text = text[:at] + new + text[at + cut :]
    assert outcome(write(name, text), 0) == outcome(name, np.inf)
