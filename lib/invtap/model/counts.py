"""Link counts, as a file gives them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from invtap.model.base import Floats, Source, some
from invtap.model.places import Rows


@dataclass(frozen=True, eq=False, repr=False)
class Counts(Rows):
    """Counts as a file gives them: a row a detector, named by link id, by end nodes or by both.

    Every array has an entry a row, and NaN means unobserved.
    """

    total: Floats | None = None  # vehicles of all classes
    by_class: Mapping[str, Floats] = field(default_factory=dict)
    link_ids: tuple[str, ...] | None = None
    ends: tuple[tuple[str, str], ...] | None = None
    sd: Floats | None = None  # standard deviation of the counts in each row
    in_link_order: bool = False  # rows with the same ends stand for parallel links, in turn
    notes: tuple[str, ...] = ()
    source: Source = field(default_factory=lambda: Source("counts"))
    links: tuple[tuple[str, ...], ...] | None = None  # a count over several links is their sum
    observation: tuple[str, ...] | None = None
    time_column: str = ""  # the header of any times or speeds in the same table
    sides: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        columns = [*self.by_class.values(), *([] if self.total is None else [self.total])]
        if not columns or not (len(self) or self.observation is not None):
            raise self.source.error("there are no counts")
        for column in columns:
            if column.shape != (len(self),):
                raise self.source.error(f"{column.size} counts for {len(self)} links")
            self.source.require_amounts(np.where(np.isnan(column), 0, column), "the count")
        for row, ids in enumerate(self.links or ()):
            if len(set(ids)) < len(ids):
                raise self.source.error(f"a link is named twice in {self.label(row)}", row)
        if self.sd is not None:
            seen = ~np.isnan(columns).all(axis=0)
            good = ~seen | ((self.sd > 0) & np.isfinite(self.sd))
            cause = "the standard deviation is {}; it must be above 0, also for a count of 0"
            self.source.require(good, self.sd, cause)

    def _columns(self, classes: Sequence[str]) -> dict[int, Floats]:
        """The columns to use, by class position; -1 is the total. No vehicle is used twice."""
        names = [name.casefold() for name in classes]
        given = {name.casefold(): column for name, column in self.by_class.items()}
        if unknown := [name for name in given if name not in names]:
            raise self.source.error(
                f"there are counts of class {some(unknown)}, but the model has "
                f"{', '.join(classes) if len(names) > 1 else 'one'}; "
                "give the classes (--classes), or only vehicle totals"
            )
        columns = {names.index(name): column for name, column in given.items()}
        if self.total is not None:
            implied = np.sum([~np.isnan(c) for c in columns.values()], axis=0) == len(names)
            columns[-1] = np.where(implied, np.nan, self.total)
        return columns

    def __repr__(self) -> str:
        return f"Counts({len(self):,} rows)"


def geh(counted: Floats, modelled: Floats) -> Floats:
    """The GEH statistic. Below 5 is the usual mark of a good match of hourly flows."""
    return np.abs(modelled - counted) * np.sqrt(2 / (modelled.clip(0) + counted).clip(1e-300))
