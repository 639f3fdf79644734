"""How the time and memory of reading grow with the size of a file."""

from __future__ import annotations

import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import invtap
from benchmarks.measure import median_time, print_rows

_ROWS = 100_000, 1_000_000


def _links(rows: int, header: str, row: str) -> Iterator[str]:
    yield header
    yield from (row.format(a // 4 + 1, a // 4 + 2 + a % 4, 900 + a % 7) for a in range(rows))


def _trips(rows: int, header: str, origin: str, row: str) -> Iterator[str]:
    yield header
    zones = range(1, round(rows**0.5) + 1)
    for i in zones:
        yield origin.format(i) + "".join(row.format(i, j) for j in zones)


_FILES: dict[str, tuple[Callable[[Path], object], Callable[[int], Iterator[str]]]] = {
    "links.csv": (
        invtap.read_network,
        partial(_links, header="from,to,capacity,free_flow_time\n", row="{},{},{},1.5\n"),
    ),
    "links.tntp": (
        invtap.read_network,
        partial(_links, header="<END OF METADATA>\n", row="{} {} {} 1 1.5 0.15 4 ;\n"),
    ),
    "trips.csv": (
        invtap.read_demand,
        partial(_trips, header="origin,destination,flow\n", origin="", row="{},{},2.5\n"),
    ),
    "trips.tntp": (
        invtap.read_demand,
        partial(_trips, header="<END OF METADATA>", origin="\nOrigin {}\n", row="{1} : 2.5; "),
    ),
}


def growth() -> None:
    """Memory is the peak of what Python and numpy allocate."""
    table = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (read, lines) in _FILES.items():
            path, seconds, peaks = Path(folder, name), [], []
            for rows in _ROWS:
                path.write_text("".join(lines(rows)))
                seconds.append(median_time(partial(read, path))[0])
                tracemalloc.start()
                read(path)
                peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
                tracemalloc.stop()
            ratios = (f"{large / small:.1f}x" for small, large in (seconds, peaks))
            table.append([name, f"{seconds[1]:.2g} s", f"{peaks[1]:.0f} MB", *ratios])
    header = ["file", "time", "memory", "time, against a tenth", "memory, against a tenth"]
    print_rows(f"Reading {_ROWS[1]:,} links or pairs", header, table)
