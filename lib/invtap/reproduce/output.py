"""Where notebooks write, and how they show figures and tables."""

from __future__ import annotations

import io
import os
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
from IPython.display import Image, display, display_markdown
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


def example_folder() -> Path:
    """The checkout's ``data/example``."""
    return (checkout() or Path()) / "data" / "example"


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
    print(_rounded(table, formats))


def show_table(table: pd.DataFrame, formats: Mapping[str, str] | str = "{:.2%}") -> None:
    """Show figures that move with the processor. nbval skips them, so `claim` their bounds."""
    display_markdown(f"```\n{_rounded(table, formats)}\n```", raw=True)


def _rounded(table: pd.DataFrame, formats: Mapping[str, str] | str) -> str:
    by_column = dict.fromkeys(table, formats) if isinstance(formats, str) else formats
    texts = {name: table[name].map(form.format) for name, form in by_column.items()}
    return table.assign(**texts).to_string()
