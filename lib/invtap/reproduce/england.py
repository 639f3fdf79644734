"""England's motorways: Alex Roocroft's MIDAS flows and speeds, as tables that `estimate` takes."""

from __future__ import annotations

import json

import pandas as pd

from invtap import datasets

_FOLDER = "MIDAS-on-SRN/Full_network (E2)"


def load_england() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The network, in kilometres and minutes, and a reading for each link, day and period.

    A reading has ``link_id, day, period``, a ``count`` an hour and a ``speed`` in km/h. Its
    ``observation`` is the day and the period.
    """
    edges = pd.read_csv(datasets.fetch(f"{_FOLDER}/E2_edge_table.csv"), sep=";")
    edges.columns = pd.Index(["link_id", "from", "to", "length", "free_flow_time", "capacity"])
    network = edges.assign(length=edges.length / 1000, free_flow_time=60 * edges.free_flow_time)
    readings = pd.DataFrame({"count": 60 * _read("Flow"), "speed": _read("Speed")})  # from a minute
    readings = readings.rename_axis(["link_id", "day", "period"]).reset_index()
    observation = readings.day.astype(str) + " " + readings.period
    return network, readings.assign(observation=observation)


def _read(kind: str) -> pd.Series:
    periods = json.loads(datasets.fetch(f"{_FOLDER}/TimeBin{kind}data_E2.json").read_text())
    values = {
        (int(link.removeprefix("Edge_")), int(day.removeprefix("DataDay_")), period): value
        for period, links in periods.items()
        for link, days in links.items()
        for day, value in days.items()
    }
    return pd.Series(values, dtype=float)
