"""GMNS folders: the General Modeling Network Specification, and its dialects."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

from invtap.io.links import Folder, read_links
from invtap.io.nodes import read_nodes
from invtap.io.parsing.choices import choices
from invtap.io.parsing.names import BEARING_FILES, unit_size
from invtap.io.parsing.sheets import text_sheets
from invtap.io.parsing.table import Columns, Table
from invtap.io.turns import with_turns
from invtap.model.base import InputError, some
from invtap.model.network import Network


def members(folder: Path) -> dict[str, Path]:
    """The tables of a folder, by their names in lower case."""
    try:
        paths = sorted(folder.iterdir(), reverse=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}") from None
    return {p.stem.casefold(): p for p in paths if p.suffix.casefold() == ".csv"}


def read_network(folder: Path) -> Network:
    """The links of the roads, with their nodes and turns. Times are in minutes."""
    files = {name: path for name, path in members(folder).items() if not choices().ignores(name)}
    names = ("link", "node", "config", "use_group", "movement")
    link, node, config, use_group, movement = (files.pop(name, None) for name in names)
    if link is None:
        raise InputError(f"{folder}: a GMNS folder needs a link.csv")
    nodes = read_nodes(text_sheets(str(node)), bare=True) if node else None
    groups = _groups(use_group) if use_group else {}
    known = Folder(_units(config) if config else {}, groups, nodes.centroids if nodes else ())
    network = read_links(text_sheets(str(link)), known)
    if nodes:
        ids = set(nodes.table.texts["node_id"])
        for a, ends in enumerate(network.ends()):
            if not ids.issuperset(ends):
                raise network.source.error(f"node {min(set(ends) - ids)} is not in {node}", a)
        network = nodes.on(network)
    if movement and any(islice(text_sheets(str(movement))[0].rows(), 1, 2)):  # not just a header
        network = with_turns(network, text_sheets(str(movement)), groups)

    unused = [path.name for name, path in files.items() if name not in ("demand", "measurement")]
    source = replace(network.source, others=tuple(sorted(unused)))
    if bearing := [path.name for name, path in files.items() if re.fullmatch(BEARING_FILES, name)]:
        source = source.warning(
            f"beside it, {some(sorted(bearing))} would change routes or costs, and cannot be "
            "applied; --ignore says that this is meant"
        )
    return replace(network, source=source)


def _settings(path: Path, *names: str) -> Columns:
    table = Table(text_sheets(str(path)), lambda h, _: len(h) > 1 or "_" in h[0], "its settings")
    return table.read({}, {name: table.find(name.replace("_", "")) for name in names}, "links")


def _groups(path: Path) -> dict[str, str]:
    texts = _settings(path, "use_group", "uses").texts
    if len(texts) < 2:
        raise InputError(f"{path}, line 1: no header with use_group and uses")
    return dict(zip(map(str.casefold, texts["use_group"]), texts["uses"], strict=True))


def _units(path: Path) -> dict[str, float]:
    config, units = _settings(path, "long_length", "speed"), {}
    for name, kind, ours in (("long_length", "length", "length"), ("speed", "speed", "free_speed")):
        if name in config.texts and (unit := str(config.words(name)[0])):
            if not (size := unit_size(unit, kind) or unit_size(unit, "length")):
                raise config.source.error(
                    f"{name} is {unit!r}; use mile, km, foot, m, mph or kph", 0
                )
            units[ours] = size
    return units
