"""Networks, demand and node positions from tables."""

from __future__ import annotations

import re
from array import array
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from invtap.io.parsing.names import simplified
from invtap.io.parsing.sheets import Sheet
from invtap.io.parsing.table import Columns, Table, matches, text_of
from invtap.model.base import InputError, Source, check_size, number_ids, some
from invtap.model.demand import Demand
from invtap.model.network import STOCK_B, STOCK_POWER, Network

_OF_CLASS = re.compile(r"(?:flow|count|volume|trips|demand)[ _.-]+(.+)", re.IGNORECASE)
TRUE, FALSE = ("1", "true", "t", "yes", "y"), ("0", "false", "f", "no", "n")


def has(header: Sequence[str], *meanings: str) -> bool:
    return all(matches(header, meaning) for meaning in meanings)


def has_ends(header: Sequence[str]) -> bool:
    return has(header, "from", "to") or {"a", "b"} <= set(map(simplified, header))


def end_columns(table: Table) -> dict[str, int | None]:
    """Cube calls the two nodes A and B, and TNTP calls the BPR alpha B."""
    tail, head = table.find("from"), table.find("to")
    if head is None and tail is not None and simplified(table.header[tail]) == "a":
        head = next((i for i, name in enumerate(table.header) if simplified(name) == "b"), None)
    return {"from": tail, "to": head}


def require_unique(columns: Columns, name: str) -> list[str]:
    """An id column with no empty cell and no repeat."""
    ids, seen = columns.ids(name), set()
    for row, value in enumerate(ids):
        if value in seen:
            raise columns.source.error(f"{name} {value} is used a second time", row)
        seen.add(value)
    return ids


def read_network(sheets: Sequence[Sheet]) -> Network:
    """A row a directed link."""
    needs = "from, to, capacity and free_flow_time"
    table = Table(sheets, lambda h, _: has_ends(h) and has(h, "capacity"), needs, ["link", "net"])
    texts = end_columns(table) | {"link_id": table.find("link_id")}
    names = ("capacity", "free_flow_time", "length", "toll", "b", "power")
    numbers = {name: table.find(name, texts.values()) for name in names}
    if numbers["power"] is None and (a := table.find("a", texts.values())) is not None:
        numbers["b"], numbers["power"] = a, numbers["b"]  # as in 1 + a z**b
        table.notes.append(f"{table.name}: column {table.header[a]!r} is taken for the BPR alpha.")
    if (numbers["b"] is None) != (numbers["power"] is None):
        name, value = ("b", STOCK_B) if numbers["b"] is None else ("power", STOCK_POWER)
        table.notes.append(
            f"{table.name} has no column for the BPR {name}; it is taken as {value}."
        )
    if numbers["free_flow_time"] is None:
        numbers["speed"] = table.find("speed")
        if None in (numbers["speed"], numbers["length"]):
            raise InputError(
                f"{table.name}, line {table.line}: no column free_flow_time, nor length and speed"
            )
        table.notes.append(f"{table.name}: free-flow times are 60 * length / speed.")
    if has(table.header, "lanes"):
        table.notes.append(f"{table.name}: capacity is taken as the whole link's, not a lane's.")
    texts |= {name: table.find(name) for name in ("fromclosed", "fromzoneid", "tozoneid")}
    attributes = table.others([*texts.values(), *numbers.values()])
    attributes.setdefault("link_type", next(iter(matches(table.header, "link_type")), None))
    columns = table.read(numbers, attributes | texts, "links")
    values = columns.numbers
    for name in attributes:
        if simplified(name) in ("directed", "oneway") and set(FALSE).intersection(
            map(str.casefold, columns.texts[name])
        ):
            raise InputError(
                f"{table.name}, line {table.line}: column {name!r} marks two-way links, but each "
                "row of a table is one direction; list both and drop the column, or use GMNS"
            )
    if "speed" in values:
        columns.source.require(values["speed"] > 0, values["speed"], "speed is {}")
        values["free_flow_time"] = 60 * values["length"] / values["speed"]
    closed = columns.texts.get("fromclosed", ())
    network = Network.from_links(
        columns.ids("from"),
        columns.ids("to"),
        values["capacity"],
        values["free_flow_time"],
        link_ids=_link_ids(columns) if "link_id" in columns.texts else None,
        length=columns.number("length", 0),
        toll=columns.number("toll", 0),
        b=columns.number("b", STOCK_B),
        power=columns.number("power", STOCK_POWER),
        closed=[
            node for node, shut in zip(columns.ids("from"), closed, strict=False) if shut in TRUE
        ],
        attributes={name: v for name, v in columns.texts.items() if name not in texts},
        source=columns.source,
    )
    zones: dict[str, tuple[str, ...]] = {}
    for end in ("from", "to"):
        pairs = zip(columns.texts.get(f"{end}zoneid", ()), columns.texts[end], strict=False)
        zones |= {zone: (node,) for zone, node in pairs if zone}
    return replace(network, zones=zones, notes=columns.notes)


def _link_ids(columns: Columns) -> list[str]:
    """An id may serve a second row only for the other direction."""
    ids = columns.ids("link_id")
    first: dict[str, tuple[str, str] | None] = {}
    for row, ends in enumerate(zip(columns.ids("from"), columns.ids("to"), strict=True)):
        if ids[row] in first and first[ids[row]] != ends[::-1]:
            raise columns.source.error(f"link_id {ids[row]} is used a second time", row)
        first[ids[row]] = None if ids[row] in first else ends
    return ids


def has_amounts(header: Sequence[str], classes: Sequence[str]) -> bool:
    named = {name.casefold() for name in classes}.intersection(map(str.casefold, header))
    return bool(named) or has(header, "flow") or any(map(_OF_CLASS.fullmatch, header))


def amount_columns(table: Table, classes: Sequence[str]) -> tuple[int | None, dict[str, int]]:
    """The column of totals, and the columns of classes: ``flow_car``, or ``car`` if known."""
    known, total = [name.casefold() for name in classes], table.find("flow")
    found: dict[str, int] = {}
    for i, name in enumerate(table.header):
        prefixed = _OF_CLASS.fullmatch(name)
        if i != total and (prefixed or name.casefold() in known):
            name = prefixed[1] if prefixed else name
            if name.casefold() in map(str.casefold, found):
                raise InputError(f"{table.name}, line {table.line}: two columns for class {name}")
            if i not in matches(table.header, "sd"):
                found[name] = i
    unknown = [name for name in found if name.casefold() not in known]
    # With a load column, the file is ours and its totals are not what the curve responds to.
    if unknown and total is not None and not has(table.header, "load"):
        left_out = some([table.header[found[name]] for name in unknown])
        found = {name: i for name, i in found.items() if name not in unknown}
        table.notes.append(f"{table.name}: {left_out} not used, as the model has no such class.")
    return total, found


def read_demand(sheets: Sequence[Sheet], classes: Sequence[str] = ()) -> Demand:
    """A row a pair, or a square matrix with a row an origin."""

    def is_long(header: Sequence[str]) -> bool:
        return has(header, "origin", "destination") and has_amounts(header, classes)

    def is_header(header: Sequence[str], below: Sequence[str]) -> bool:
        labels = header[1:] if len(below) <= len(header) else header
        return is_long(header) or (len(labels) > 1 and bool(below) and below[0] in labels)

    needs = "origin, destination and flow, or with the zones of a square matrix"
    table = Table(sheets, is_header, needs, ["demand", "trip", "matrix", "od"])
    if not is_long(table.header):
        return _matrix(table)
    if "linkid" in map(simplified, table.header):
        raise InputError(
            f"{table.name}, line {table.line}: with a column link_id this looks like counts, but "
            "it is given as the demand; the order is network, demand, counts"
        )
    total, by_class = amount_columns(table, classes)
    if total is not None and len(by_class) < len(classes):
        if by_class:
            table.notes.append(f"{table.name}: totals are used, as a class has no column.")
        by_class = {}
    numbers: dict[str, int | None] = {f"flow_{name}": i for name, i in by_class.items()}
    numbers = numbers or {"flow": total}
    ends = {name: table.find(name) for name in ("origin", "destination")}
    columns = table.read(numbers, ends, "origin-destination pairs")
    zones: dict[str, int] = {}
    origin, destination = (number_ids(columns.ids(name), zones) for name in ends)
    trips = np.array([columns.numbers[name] for name in numbers])
    names = tuple(by_class)
    return Demand(tuple(zones), origin, destination, trips, names, columns.notes, columns.source)


def _matrix(table: Table) -> Demand:
    first = next((cells for line, cells in table.sheet.rows() if line > table.line), ())
    cornerless = sum(cell != "" for cell in first) > len(table.header)  # as R writes it
    labels = table.header if cornerless else table.header[1:]
    where = f"{table.name}, line {table.line}"
    check_size(len(labels), "zones", where)
    if not cornerless and matches([re.split(r"[\\/|]", table.header[0])[0]], "destination"):
        raise InputError(
            f"{where}: the corner cell {table.header[0]!r} suggests a row for each destination, "
            "but rows must be origins; transpose the matrix, or empty that cell"
        )
    if "total" in simplified(labels[-1]):
        raise InputError(f"{where}: {labels[-1]!r} is no zone; remove the row and column of totals")
    zones = {zone: i for i, zone in enumerate(labels)}
    if len(zones) < len(labels) or "" in zones:
        raise InputError(f"{where}: read as the zones of a matrix, but one is empty or repeated")
    parser, origins, destinations, lines = table.parser(), array("i"), array("i"), array("i")
    waiting = set(zones)
    for line, cells in table.body(len(labels) + 1):
        if (zone := text_of(cells[0])) not in waiting:
            cause = "has a second row" if zone in zones else "has a row but no column"
            raise InputError(f"{table.name}, line {line}: in this matrix, zone {zone!r} {cause}")
        waiting.remove(zone)
        for j, cell in enumerate(cells[1 : len(labels) + 1]):
            if cell not in ("", "0", "0.0", "-", 0.0):  # a pivot table leaves its zeros empty
                parser.add("trips", cell, line)
                origins.append(zones[zone])
                destinations.append(j)
                lines.append(line)
    if waiting:
        raise InputError(
            f"{where}: zone {some(sorted(waiting))} has a column but no row; "
            "the file looks cut short"
        )
    return Demand(
        tuple(zones),
        np.asarray(origins),
        np.asarray(destinations),
        parser.finish().get("trips", np.empty(0))[None],
        notes=(*table.sheet.notes, *parser.notes),
        source=Source(table.name, lines),
    )


def read_nodes(sheets: Sequence[Sheet]) -> dict[str, tuple[float, float]]:
    """Node id -> (x, y)."""
    table = Table(sheets, lambda h, _: has(h, "node_id", "x", "y"), "node_id, x and y", ["node"])
    columns = table.read({c: table.find(c) for c in "xy"}, {"id": table.find("node_id")}, "nodes")
    places = zip(columns.numbers["x"].tolist(), columns.numbers["y"].tolist(), strict=True)
    return dict(zip(require_unique(columns, "id"), places, strict=True))
