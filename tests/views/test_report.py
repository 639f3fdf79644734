"""The report, as HTML and in a real browser."""

import os
import re
import shutil
import subprocess
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import invtap
from invtap.reproduce.runner import in_ci

NAME = "<script>document.title='run'</script>&$\\x$"


@pytest.fixture
def page(cli, example):
    for name in ("network.csv", "counts.csv"):
        table = pd.read_csv(name).replace({"street": NAME})
        table.assign(link_id=table.link_id.astype(str) + NAME).to_csv(name, index=False)
    outputs = "--report fit.html --flows-out f.csv"
    assert cli(f"estimate {example} --nodes nodes.csv --by link_type {outputs}")[0] == 0
    return Path("fit.html").read_text()


def test_the_page_stands_alone_and_keeps_names_as_text(page):
    assert [url[:15] for url in re.findall(r'(?:src|href)="([^"]*)', page)] == [
        "data:image/png;"
    ] * 4
    assert "<script" not in page
    assert NAME in unescape(page)
    assert page.index("Warning.") < page.index("method")


def test_rmse_and_geh_are_those_of_the_files(page):
    both = pd.read_csv("counts.csv").merge(pd.read_csv("f.csv"))
    squares = (both["count"] - both.flow) ** 2
    geh = np.sqrt(2 * squares / (both["count"] + both.flow)).fillna(0)
    assert f"RMSE is {squares.mean() ** 0.5:.4g}, and {(geh < 5).mean():.0%} have a GEH" in page


@pytest.mark.parametrize("width", [500, 1200])
def test_in_a_browser_all_pictures_show_and_nothing_overflows(page, write, tmp_path, width):
    browser = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
    if not browser and not in_ci():
        pytest.skip("needs chromium or google-chrome")
    probe = """<script>onload = () => document.title += '|' + [
        [...document.images].filter(image => image.naturalWidth > 300).length,
        document.documentElement.scrollWidth <= innerWidth]</script>"""
    # Without its own policy, which would stop the probe, and also a script hidden in a name.
    write("probed.html", re.sub("<meta http-equiv.*>", probe, page))
    flags = ["headless", "dump-dom", "no-first-run", "no-proxy-server"]
    features = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags += [f"disable-{feature}" for feature in features]
    flags += ["host-resolver-rules=MAP * ~NOTFOUND", f"window-size={width},900"]
    flags.append(f"user-data-dir={tmp_path / 'profile'}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("no-sandbox")
    command = [browser, *(f"--{flag}" for flag in flags), (tmp_path / "probed.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert "<title>Estimated congestion curve|4,true</title>" in shown


def test_in_jupyter():
    from IPython.core.formatters import DisplayFormatter

    fit = invtap.demo()
    assert str(fit.curve) in DisplayFormatter().format(fit)[0]["text/html"]
    assert "image/png" in DisplayFormatter().format(invtap.plot_flows(fit))[0]
