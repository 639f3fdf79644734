"""One look for all figures, and files that a second run does not change."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl

# Okabe-Ito colours. Each also has its own marker and dashes, so greyscale print loses nothing.
LINES: tuple[dict[str, Any], ...] = (
    {"color": "#0072B2", "marker": "o", "linestyle": "-"},
    {"color": "#D55E00", "marker": "s", "linestyle": "--"},
    {"color": "#009E73", "marker": "^", "linestyle": "-."},
    {"color": "#CC79A7", "marker": "D", "linestyle": ":"},
    {"color": "#8C6D00", "marker": "v", "linestyle": (0, (5, 1, 1, 1, 1, 1))},
)
REFERENCE: dict[str, Any] = {
    "color": "0.75",
    "linewidth": 4.5,
    "solid_capstyle": "butt",
    "zorder": 1,
}

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 4.5,
    "lines.markerfacecolor": "white",
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.hashsalt": "invtap",
}


@contextmanager
def house_style() -> Iterator[None]:
    """Draw and save inside this; the user's own matplotlib settings stay as they are."""
    with mpl.rc_context(_STYLE):
        yield


def line(i: int, of: int = 1, every: int = 28) -> dict[str, Any]:
    """The style of line ``i``. Markers are staggered, so that lines that coincide all show."""
    return {**LINES[i % len(LINES)], "markevery": (every * (2 * i + 1) // (2 * of), every)}
