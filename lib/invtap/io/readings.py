"""Counts and times from tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from invtap.io.parsing.sheets import Sheet
from invtap.io.parsing.table import Columns, Table, matches, text_of
from invtap.io.tabular import TRUE, amount_columns, end_columns, has, has_amounts, has_ends
from invtap.model.counts import Counts
from invtap.model.times import Times


def _names_links(header: Sequence[str]) -> bool:
    return has_ends(header) or has(header, "link_id") or has(header, "links")


def _place_columns(table: Table) -> dict[str, int | None]:
    texts = end_columns(table) if has_ends(table.header) else {}
    return texts | {name: table.find(name) for name in ("link_id", "links", "observation")}


def _places(columns: Columns) -> dict[str, Any]:
    """The fields of `Rows`."""
    text = columns.texts
    ends = tuple(zip(text["from"], text["to"], strict=True)) if "to" in text else None
    ids = tuple(text["link_id"]) if "link_id" in text else None
    links = None
    if "links" in text:
        links = tuple(tuple(map(text_of, cell.split())) for cell in text["links"])
    for row in range(len(columns)):
        if not (ids and ids[row]) and not (ends and all(ends[row])) and not (links and links[row]):
            raise columns.source.error("the row names no link", row)
    days = tuple(columns.ids("observation")) if "observation" in text else None
    return {"link_ids": ids, "ends": ends, "links": links, "observation": days}


def read_counts(sheets: Sequence[Sheet], classes: Sequence[str] = ()) -> Counts:
    """A row a counted link. This also reads the ``measurement.csv`` of Path4GMNS."""

    def is_header(header: Sequence[str], _: Sequence[str]) -> bool:
        return _names_links(header) and has_amounts(header, classes)

    table = Table(sheets, is_header, "from and to, or link_id, and count", ["count", "flow", "obs"])
    total, by_class = amount_columns(table, classes)
    numbers = {"count": total, "sd": table.find("sd")}
    numbers |= {f"count_{name}": i for name, i in by_class.items()}
    texts = _place_columns(table)
    texts |= {name: table.find(name) for name in ("measurementtype", "upperboundflag")}
    columns = table.read(numbers, texts, "readings")
    blank = [""] * len(columns)
    kinds = np.char.lower(columns.texts.get("measurementtype", blank))
    bounds = np.char.lower(columns.texts.get("upperboundflag", blank))
    counts = np.isin(kinds, ("", "link")) & ~np.isin(bounds, TRUE)
    columns = columns.only(counts, "that are no link counts")
    timed = matches(table.header, "time") + matches(table.header, "measured_speed")
    return Counts(
        total=columns.numbers.get("count"),
        by_class={name: columns.numbers[f"count_{name}"] for name in by_class},
        sd=columns.numbers.get("sd"),
        notes=columns.notes,
        source=columns.source,
        time_column=table.header[timed[0]] if timed else "",
        **_places(columns),
    )


def read_times(sheets: Sequence[Sheet]) -> Times:
    """A row a measured time or speed, on one link or along several."""

    def is_header(header: Sequence[str], _: Sequence[str]) -> bool:
        return _names_links(header) and (has(header, "time") or has(header, "measured_speed"))

    needs = "from and to, or link_id, or links, and time or speed"
    table = Table(sheets, is_header, needs, ["time", "speed"])
    numbers = {"time": table.find("time"), "speed": table.find("measured_speed")}
    numbers["sd"] = table.find("time_sd")
    if numbers["sd"] is None and not has_amounts(table.header, ()):
        numbers["sd"] = table.find("sd")
    elif numbers["sd"] is None and table.find("sd") is not None:
        table.notes.append(f"{table.name}: sd is taken for the counts'; name the times' time_sd.")
    columns = table.read(numbers, _place_columns(table), "readings")
    if np.isnan(columns.number("time", columns.number("speed", np.nan))).all():
        raise columns.source.error("there are no times or speeds: every cell is empty")
    notes = columns.notes
    if numbers["time"] is not None and numbers["speed"] is not None:
        header = table.header[numbers["time"]]
        notes += (
            f"{table.name}: column {header!r} is taken for the travel time, and the speed is used "
            "only where it is empty. If it is the time of day, name it observation.",
        )
    return Times(
        time=columns.numbers.get("time"),
        speed=columns.numbers.get("speed"),
        sd=columns.numbers.get("sd"),
        notes=notes,
        source=columns.source,
        **_places(columns),
    )
