"""Files in the dialects of other tools. tests/cases/README.md describes the cases."""

import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import invtap

CASES = sorted(path.parent for path in (Path(__file__).parents[1] / "cases").glob("*/case.toml"))


def test_all_cases_are_there():
    assert len(CASES) >= 59


@pytest.mark.parametrize("folder", CASES, ids=lambda folder: folder.name)
def test_case(folder, cli):
    case = tomllib.loads((folder / "case.toml").read_text(encoding="utf-8"))
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    status, *streams = cli(case["run"])
    output = "".join(streams)
    for name in case.get("unchanged", ()):
        assert Path(name).read_bytes() == (folder / name).read_bytes()
    if status == 2 and "or_refuses" in case:
        assert re.search(case["or_refuses"], output, re.IGNORECASE)
        return
    assert status in case.get("status", [0]), output
    for column in ("flow", "time"):
        for tail, head, wanted in case.get(f"{column}s", ()):
            table = pd.read_csv("flows.csv", dtype={"from": str, "to": str})
            found = table.loc[(table["from"] == tail) & (table["to"] == head), column].sum()
            assert found == pytest.approx(wanted, rel=1e-4, abs=1e-6)
    if bpr := case.get("curve"):
        z, truth = np.linspace(0, bpr["z"], 21), invtap.BPR(bpr["alpha"], bpr["beta"])
        assert invtap.load_fit("fit.json")(z) == pytest.approx(truth(z), rel=bpr["within"])
    for pattern in case.get("says", ()):
        assert re.search(pattern, output, re.IGNORECASE), output
