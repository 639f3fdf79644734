"""Where notebooks write, and how they show figures and tables."""

from __future__ import annotations

import io
import os
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
from IPython.display import Image, display
from matplotlib.figure import Figure

from invtap.datasets import checkout
from invtap.views.style import house_style


def figure_folder(folder: str | None = None) -> Path:
    """``folder``, else ``INVTAP_FIGURES``, else the checkout's ``figures``.

    nbval passes no parameters, so the tests use the variable to keep ``figures`` as it is.
    """
    path = Path(folder or os.environ.get("INVTAP_FIGURES") or (checkout() or Path()) / "figures")
    path.mkdir(parents=True, exist_ok=True)
    return path


def publish(figure: Figure, name: str, folder: str | None = None) -> None:
    """Save as PDF and PNG, with no date or version in them, and show the figure."""
    target = figure_folder(folder)
    with house_style():
        blank = {"Creator": None, "Producer": None, "CreationDate": None}
        figure.savefig(target / f"{name}.pdf", metadata=blank)
        figure.savefig(target / f"{name}.png", dpi=300, metadata={"Software": None})
    show(figure)


def show(figure: Figure) -> None:
    """Show a figure at screen resolution."""
    picture = io.BytesIO()
    with house_style():
        figure.savefig(picture, format="png", dpi=110, metadata={"Software": None})
    display(Image(picture.getvalue()))


def print_table(table: pd.DataFrame, formats: Mapping[str, str] | str = "{:.2%}") -> None:
    """Print rounded figures as plain text, which is what nbval compares."""
    by_column = dict.fromkeys(table, formats) if isinstance(formats, str) else formats
    rounded = table.assign(**{name: table[name].map(f.format) for name, f in by_column.items()})
    print(rounded.to_string())
