"""GMNS folders: the General Modeling Network Specification, and the dialect of Path4GMNS."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from invtap.io.parsing.sheets import text_sheets
from invtap.io.parsing.table import Columns, Table, matches
from invtap.io.tabular import FALSE, TRUE, require_unique
from invtap.model.base import Bools, Floats, InputError, Source
from invtap.model.network import STOCK_B, STOCK_POWER, Network

_METRES = {
    **dict.fromkeys(("mi", "mile", "miles", "mph", "mi/h", "mi/hr"), 1609.344),
    **dict.fromkeys(("km", "kilometer", "kilometre", "kilometers", "kilometres"), 1000.0),
    **dict.fromkeys(("kph", "kmh", "kmph", "km/h", "km/hr"), 1000.0),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
    **dict.fromkeys(("m", "meter", "metre", "meters", "metres"), 1.0),
    "m/s": 3600.0,
}  # a speed is in metres an hour
_NO_CARS = {"walk", "w", "ped", "pedestrian", "foot", "bike", "b", "bicycle"} | {
    *("bus", "transit", "rail", "railway", "tram", "aeroway", "none")
}
_LINK_NUMBERS = {
    "length": "length",
    "capacity": "capacity",
    "lanes": "lanes",
    "free_speed": "speed",
    "toll": "toll",
    **{f"VDF_{name}": f"vdf_{name}" for name in ("fftt", "cap", "alpha", "beta")},
}


def member(folder: Path, name: str) -> Path | None:
    """The file ``name`` of a folder, in any letter case."""
    try:
        return next((p for p in sorted(folder.iterdir()) if p.name.casefold() == name), None)
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}") from None


def _table(path: Path, *meanings: str) -> Table:
    sheets, needs = text_sheets(str(path)), " and ".join(meanings)
    return Table(sheets, lambda header, _: all(matches(header, m) for m in meanings), needs)


def read_network(folder: Path) -> Network:
    """The links that cars may use. Times are in minutes, and capacity is that of all lanes."""
    path = member(folder, "link.csv")
    if path is None:
        raise InputError(f"{folder}: a GMNS folder needs a link.csv")
    table = _table(path, "from", "to")
    texts = {name: table.find(name) for name in ("link_id", "from", "to")}
    texts |= {name: table.find(name.replace("_", "")) for name in ("directed", "allowed_uses")}
    attributes = table.others(texts.values())
    numbers = {name: table.find(meaning) for name, meaning in _LINK_NUMBERS.items()}
    links = table.read(numbers, attributes | texts, "links")
    notes, size = list(links.notes), len(links)

    def note(rows: Bools, text: str) -> None:
        if rows.any():
            notes.append(f"{path}: {text.format(f'{rows.sum():,} of {size:,} links')}.")

    uses = [re.findall(r"\w+", u.casefold()) for u in links.texts.get("allowed_uses", [""] * size)]
    lanes = links.number("lanes", 1)
    kept = np.array([not use or not _NO_CARS.issuperset(use) for use in uses]) & (lanes != 0)
    note(~kept, "{} are closed to cars or have no lanes, and are left out")
    capacity = links.number("VDF_cap", links.number("capacity", np.inf) * np.where(kept, lanes, 1))
    note(kept & np.isinf(capacity), "{} have no capacity, and are given a constant cost")
    laneless = np.isnan(links.number("VDF_cap", links.number("lanes", np.nan)))
    note(kept & laneless & np.isfinite(capacity), "{} give no lanes, and are taken to have one")

    directed = [text.casefold() for text in links.texts.get("directed", [""] * size)]
    for row, text in enumerate(directed):
        if text not in ("", "nan", *TRUE, *FALSE):
            raise links.source.error(f"directed is {text!r}; it must be true or false", row)
    note(kept & np.isin(directed, ("", "nan")), "{} have no 'directed', and are taken as one-way")
    back = np.flatnonzero(kept & np.isin(directed, FALSE))
    rows = np.sort(np.append(np.flatnonzero(kept), back))  # a two-way link's directions adjoin
    reverse = np.diff(rows, prepend=-1) == 0
    tail, head = (np.array(links.ids(end), dtype=object)[rows] for end in ("from", "to"))
    ids = require_unique(links, "link_id") if "link_id" in links.texts else range(1, size + 1)
    network = Network.from_links(
        np.where(reverse, head, tail),
        np.where(reverse, tail, head),
        capacity[rows],
        _minutes(folder, links, kept, notes)[rows],
        link_ids=[ids[row] for row in rows],
        length=links.number("length", 0)[rows],
        toll=links.number("toll", 0)[rows],
        b=links.number("VDF_alpha", STOCK_B)[rows],
        power=links.number("VDF_beta", STOCK_POWER)[rows],
        attributes={name: [links.texts[name][row] for row in rows] for name in attributes},
        source=Source(str(path), np.asarray(links.source.lines)[rows]),
    )
    nodes = member(folder, "node.csv")
    return _with_nodes(network, nodes, notes) if nodes else replace(network, notes=tuple(notes))


def _minutes(folder: Path, links: Columns, kept: Bools, notes: list[str]) -> Floats:
    given, speed = links.number("VDF_fftt", np.nan), links.number("free_speed", np.nan)
    needed = kept & np.isnan(given)
    if not needed.any():
        return given
    length, why = links.number("length", np.nan), " is {}, and the free-flow time needs it"
    links.source.require(~needed | (speed > 0), speed, "free_speed" + why)
    links.source.require(~needed | (length >= 0), length, "length" + why)
    units = _units(folder)
    if units is None:
        notes.append(f"{folder} gives no units; speeds are taken as units of length an hour.")
    with np.errstate(all="ignore"):
        minutes = np.where(needed, 60 * (units or 1) * length / speed, given)
    if (typical := np.median(minutes[needed])) > 60:
        notes.append(
            f"{links.source.name}: the free-flow times are implausible, {typical:,.0f} minutes for "
            "a typical link. Lengths may be in feet or metres; set long_length in config.csv. "
            "The curve does not depend on it, but times and distance weights do."
        )
    return minutes


def _units(folder: Path) -> float | None:
    """Hours for one unit of length at one unit of speed, if ``config.csv`` gives both."""
    path = member(folder, "config.csv")
    if path is None:
        return None
    table = Table(text_sheets(str(path)), lambda h, _: len(h) > 1 or "_" in h[0], "its settings")
    wanted = {"long_length": table.find("longlength"), "speed": table.find("speed")}
    config = table.read({}, wanted, "links")
    units = {name: values[0].casefold() for name, values in config.texts.items() if values[0]}
    for name, unit in units.items():
        if unit not in _METRES:
            raise config.source.error(f"{name} is {unit!r}; use mile, km, foot, m, mph or kph", 0)
    return _METRES[units["long_length"]] / _METRES[units["speed"]] if len(units) == 2 else None


def _with_nodes(network: Network, path: Path, notes: list[str]) -> Network:
    table = _table(path, "node_id")
    texts = {"node_id": table.find("node_id")}
    texts |= {name: table.find(name) for name in ("zoneid", "nodetype")}
    nodes = table.read({axis: table.find(axis) for axis in "xy"}, texts, "nodes")
    ids = require_unique(nodes, "node_id")
    known = set(ids)
    for link, ends in enumerate(network.ends()):
        if not known.issuperset(ends):
            raise network.source.error(f"node {min(set(ends) - known)} is not in {path}", link)
    kinds = nodes.texts.get("nodetype", [""] * len(ids))
    centroids = {node for node, kind in zip(ids, kinds, strict=True) if "centroid" in kind.lower()}
    members = defaultdict(list)
    for node, zone in zip(ids, nodes.texts.get("zoneid", ()), strict=False):
        if zone:
            members[zone].append(node)
    zones, guessed = {}, 0
    for zone, inside in members.items():
        home = [node for node in inside if node in centroids]
        if not home and len(inside) > 1 and zone in inside:
            home, guessed = [zone], guessed + 1
        zones[zone] = tuple(home or inside)
    if guessed:
        notes.append(f"{path}: {guessed:,} zones have several nodes; trips use that with their id.")
    if centroids:
        notes.append(f"{path}: routes may cross centroids unless zones are closed to them.")
    xy = zip(*(nodes.number(axis, np.nan).tolist() for axis in "xy"), strict=True)
    network = replace(network, zones=zones, notes=(*notes, *nodes.notes))
    return network.with_coordinates(dict(zip(ids, xy, strict=True)))
