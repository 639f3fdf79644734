"""Large trip tables that hold nothing but plain numbers, read at the speed of compiled code.

Whatever is not plain gives None here and goes to the careful readers, so every message is theirs.
"""

from __future__ import annotations

import io
import os
import re
import warnings
from typing import NamedTuple

import numpy as np

from invtap.model.base import Floats, Ints

LEAST_BYTES = 200_000  # a smaller file is read quickly enough

_NUMBER = b"0123456789.eE+-"


class Pairs(NamedTuple):
    """As in `Demand`. Zones are in the order in which the careful reader meets them."""

    zones: tuple[str, ...]
    origin: Ints
    destination: Ints
    trips: Floats  # column x pair
    lines: Ints


def _body(path: str, skipped: int) -> bytes | None:
    """The file after so many lines, with plain line ends."""
    if not os.path.isfile(path) or os.path.getsize(path) < LEAST_BYTES:
        return None
    with open(path, "rb") as file:
        head = b"".join(file.readline() for _ in range(skipped)).replace(b"\r\n", b"\n")
        body = file.read().replace(b"\r\n", b"\n")
    return None if b"\r" in head or b"\0" in head else body


def _columns(text: bytes, width: int, ids: list[int]) -> list[np.ndarray] | None:
    """Of rows with commas. The columns ``ids`` must be whole numbers with no zeros in front."""
    if not text.strip() or text.translate(None, _NUMBER + b",\n"):
        return None
    kinds = [(str(i), np.int64 if i in ids else float) for i in range(width)]
    try:
        with warnings.catch_warnings(action="ignore"):  # older NumPy warns of 1.0 for an integer
            table = np.loadtxt(io.StringIO(text.decode()), kinds, delimiter=",", ndmin=1)
    except ValueError:
        return None
    codes = np.frombuffer(text, dtype=np.uint8)
    ends = np.flatnonzero((codes == ord(",")) | (codes == ord("\n")))
    if len(ends) != width * len(table):
        return None
    lengths = (np.diff(ends, prepend=-1) - 1).reshape(-1, width)
    for i in ids:  # an id is the text of its number if it has just the digits that this needs
        digits = 1 + np.searchsorted(10 ** np.arange(1, 19), table[str(i)], "right")
        if (digits != lengths[:, i]).any():
            return None
    if b"e" in text or b"E" in text:  # but 1e2 is as long as 100
        marks = np.searchsorted(ends, np.flatnonzero((codes == ord("e")) | (codes == ord("E"))))
        if np.isin(marks % width, ids).any():
            return None
    return [table[str(i)] for i in range(width)]


def _numbered(ids: Ints) -> tuple[tuple[str, ...], Ints]:
    if ids.max() > len(ids):
        zones, ids = np.unique(ids, return_inverse=True)
    else:  # which saves sorting them all
        zones = np.arange(ids.max() + 1)
    first = np.full(len(zones), len(ids))
    np.minimum.at(first, ids, np.arange(len(ids)))
    order = np.argsort(first, kind="stable")
    met = zones[order][: np.count_nonzero(first < len(ids))]
    return tuple(map(str, met.tolist())), np.argsort(order).astype(np.int32)[ids]


def table_pairs(
    path: str, line: int, width: int, ends: list[int], trips: list[int]
) -> Pairs | None:
    """The columns ``ends`` and ``trips`` of the rows after ``line``, which commas split."""
    body = _body(path, line)
    columns = _columns(body.rstrip(b"\n") + b"\n", width, ends) if body else None
    if columns is None:
        return None
    zones, positions = _numbered(np.concatenate([columns[i] for i in ends]))
    origin, destination = np.split(positions, 2)
    lines = np.arange(len(origin), dtype=np.int32) + line + 1
    return Pairs(zones, origin, destination, np.array([columns[i] for i in trips]), lines)


def tntp_pairs(path: str, line: int) -> Pairs | None:
    """The blocks of ``Origin i`` and ``j : trips;`` that start at ``line``."""
    body = _body(path, line - 1)
    parts = re.split(rb"Origin[ \t]+([1-9][0-9]{0,17}|0)[ \t]*\n", body or b"")
    if len(parts) < 3 or parts[0].strip():
        return None
    origins, blocks = np.array(list(map(int, parts[1::2]))), parts[2::2]
    text = b"".join(block + b"\n" for block in blocks)  # the line end of the next Origin
    if not all(block.rstrip(b" \t")[-1:] in (b"", b"\n") for block in blocks[:-1]):
        return None
    packed = text.translate(None, b" \t")
    codes = np.frombuffer(packed, dtype=np.uint8)
    breaks = np.flatnonzero(codes == ord("\n"))
    if (
        b"," in text
        or _runs(text) != _runs(packed)
        or not np.isin(codes[breaks - 1], [*b";\n"]).all()
    ):
        return None  # space inside a number, or an entry over two lines
    columns = _columns(packed.translate(bytes.maketrans(b":;", b",\n"), b"\n"), 2, [0])
    if columns is None:
        return None
    sizes = np.array([block.count(b";") for block in blocks])
    starts = np.cumsum(sizes) - sizes
    zones, positions = _numbered(np.insert(columns[0], starts, origins))
    heads = starts + np.arange(len(starts))
    lines = line + 1 + np.searchsorted(breaks, np.flatnonzero(codes == ord(";"))).astype(np.int32)
    origin, destination = np.repeat(positions[heads], sizes), np.delete(positions, heads)
    return Pairs(zones, origin, destination, columns[1][None], lines)


def _runs(text: bytes) -> int:
    """How many numbers there are."""
    inside = np.frombuffer(text.translate(bytes(c in _NUMBER for c in range(256))), dtype=np.uint8)
    return int(np.count_nonzero(inside[1:] > inside[:-1]) + inside[:1].sum())
