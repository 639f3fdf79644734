"""Counts and times from tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from invtap.io.parsing.headers import SIDES, TRUE, has, has_ends, matches
from invtap.io.parsing.sheets import Sheet
from invtap.io.parsing.sides import (
    by_direction,
    direction_column,
    end_columns,
    given_sides,
    open_sides,
    sided,
)
from invtap.io.parsing.table import Columns, Table, text_of
from invtap.io.tabular import amount_columns, has_amounts
from invtap.model.counts import Counts
from invtap.model.times import Times


def _names_links(header: Sequence[str]) -> bool:
    return has_ends(header) or has(header, "link_id") or has(header, "links")


def _read(
    table: Table, numbers: dict[str, int | None], texts: dict[str, int | None]
) -> tuple[Columns, dict[str, Any]]:
    """A row for each reading, and the fields of `Rows`."""
    texts = texts | (end_columns(table) if has_ends(table.header) else {})
    texts |= {name: table.find(name) for name in ("link_id", "links", "observation")}
    numbers = numbers | {"percent_observed": table.find("percent_observed")}
    columns = table.read(numbers, texts | direction_column(table), "readings")
    on_links = np.isin(columns.words("measurement_type"), ("", "link"))
    on_links &= ~np.isin(columns.words("upper_bound"), TRUE)
    columns = columns.only(on_links, "that are no link counts")
    measured = columns.number("percent_observed", 100) > 0
    columns = columns.only(measured, "with 0 in % Observed are imputed, and")

    # A value for one direction is a reading of its own. Any other goes by the row's direction.
    columns, sides, known = open_sides(columns)
    own = given_sides(columns)
    both = known & sides.all(axis=1) & ~own.any(axis=1)
    by_side = known | own.any(axis=1)
    sides[own.any(axis=1) & ~known] = True
    sides[own.any(axis=1)] &= own[own.any(axis=1)]
    sides[both | ~by_side] = True, False
    rows = np.nonzero(sides)[0]
    columns, backward = by_direction(columns, sides)
    side = np.select([both[rows], ~by_side[rows], backward], ["both", "", "ba"], "ab")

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
    places = {"link_ids": ids, "ends": ends, "links": links, "observation": days}
    return columns, places | {"sides": tuple(side.tolist()) if by_side.any() else None}


def read_counts(sheets: Sequence[Sheet], classes: Sequence[str] = ()) -> Counts:
    """A row a counted link. This also reads the ``measurement.csv`` of Path4GMNS."""

    def is_header(header: Sequence[str], _: Sequence[str]) -> bool:
        return _names_links(header) and has_amounts(header, classes)

    table = Table(sheets, is_header, "from and to, or link_id, and count", ["count", "flow", "obs"])
    totals, by_class = amount_columns(table, classes)
    numbers = {name.replace("flow", "count"): i for name, i in totals.items()}
    numbers |= sided(table, {"sd": "sd"}) | {f"count_{name}": i for name, i in by_class.items()}
    texts = {name: table.find(name) for name in ("measurement_type", "upper_bound")}
    columns, places = _read(table, numbers, texts)
    names = dict.fromkeys(name[:-3] if name.endswith(SIDES) else name for name in by_class)
    timed = matches(table.header, "time") + matches(table.header, "speed")
    return Counts(
        total=columns.numbers.get("count"),
        by_class={name: columns.numbers[f"count_{name}"] for name in names},
        sd=columns.numbers.get("sd"),
        notes=columns.notes,
        source=columns.source,
        time_column=table.header[timed[0]] if timed else "",
        **places,
    )


def read_times(sheets: Sequence[Sheet]) -> Times:
    """A row a measured time or speed, on one link or along several."""

    def is_header(header: Sequence[str], _: Sequence[str]) -> bool:
        return _names_links(header) and (has(header, "time") or has(header, "speed"))

    needs = "from and to, or link_id, or links, and time or speed"
    table = Table(sheets, is_header, needs, ["time", "speed"])
    numbers = sided(table, {"time": "time", "speed": "speed"})
    numbers["sd"] = table.find("time_sd")
    if numbers["sd"] is None and not has_amounts(table.header, ()):
        numbers["sd"] = table.find("sd")
    elif numbers["sd"] is None and has(table.header, "sd"):
        table.notes.append(f"{table.name}: sd is taken for the counts'; name the times' time_sd.")
    columns, places = _read(table, numbers, {})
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
        **places,
    )
