"""A table in a sheet: its header among title lines, its columns by meaning, its values."""

from __future__ import annotations

import re
import sys
from array import array
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from invtap.io.parsing.names import SYNONYMS, simplified
from invtap.io.parsing.numbers import Numbers
from invtap.io.parsing.sheets import Cell, Sheet
from invtap.model.base import Bools, Floats, InputError, Source, as_id, check_size, some

_TITLE_ROWS = 60
_DEFUSED = re.compile(r"'+[=+\-@]")  # as our own CSV files keep text from becoming a formula

# Whether a row is the header, given its cells and those of the next row.
IsHeader = Callable[[Sequence[str], Sequence[str]], bool]


def text_of(cell: Cell) -> str:
    """A cell as an id or a label."""
    text = as_id(cell)
    return text[1:] if text[:1] == "'" and _DEFUSED.match(text) else text


def matches(header: Sequence[str], meaning: str) -> list[int]:
    """The columns that may have this meaning, the likeliest first."""
    words = [simplified(name) for name in header]
    return [i for s in SYNONYMS.get(meaning, (meaning,)) for i, w in enumerate(words) if w == s]


@dataclass(frozen=True)
class Columns:
    """What was read. An empty number is NaN."""

    numbers: dict[str, Floats]
    texts: dict[str, list[str]]
    source: Source
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(next(iter(self.texts.values())))

    def ids(self, name: str) -> list[str]:
        """A text column in which no cell may be empty."""
        if "" in self.texts[name]:
            raise self.source.error(f"{name} is empty", self.texts[name].index(""))
        return self.texts[name]

    def only(self, kept: Bools, others_are: str) -> Columns:
        """The rows ``kept``, with a note on the others."""
        if kept.all():
            return self
        rows = np.flatnonzero(kept)
        note = f"{self.source.name}: {len(kept) - len(rows):,} rows {others_are} are left out."
        return Columns(
            {name: values[rows] for name, values in self.numbers.items()},
            {name: [values[row] for row in rows] for name, values in self.texts.items()},
            Source(self.source.name, np.asarray(self.source.lines)[rows]),
            (*self.notes, note),
        )

    def number(self, name: str, default: float | Floats) -> Floats:
        """A column with ``default`` where it is empty or absent."""
        values = self.numbers.get(name, np.full(len(self), np.nan))
        return np.where(np.isnan(values), default, values)


class Table:
    """The one table among ``sheets`` that has a header by ``is_header``.

    Of several worksheets with one, that whose title has a word of ``titles`` is taken.
    """

    def __init__(
        self, sheets: Sequence[Sheet], is_header: IsHeader, needs: str, titles: Sequence[str] = ()
    ) -> None:
        found, failure = [], None
        for sheet in sheets:
            try:
                if header := _header(sheet, is_header):
                    found.append((sheet, *header))
            except InputError as error:
                failure = failure or error
            if found and sheet.delimiter:
                break
        if not found:
            raise failure or _no_header(sheets, needs)
        named = [f for f in found if any(word in f[0].title.casefold() for word in titles)]
        if len(named or found) > 1:
            raise InputError(
                f"{found[0][0].name.rpartition('#')[0]}: several sheets could be meant; "
                f"name one: {some([sheet.name for sheet, *_ in found])}"
            )
        self.sheet, self.line, self.header = (named or found)[0]
        self.name = self.sheet.name
        self.notes: list[str] = []

    def find(self, meaning: str, taken: Collection[int | None] = ()) -> int | None:
        """The column with this meaning, if there is one."""
        found = [i for i in matches(self.header, meaning) if i not in taken]
        if len(found) > 1:
            one, other = (self.header[i] for i in found[:2])
            if simplified(one) == simplified(other):
                raise InputError(
                    f"{self.name}, line {self.line}: columns {one!r} and {other!r} both give "
                    f"{meaning}; remove or rename one"
                )
            if simplified(one) != simplified(meaning):
                note = f"column {one!r} is taken for {meaning}, not {other!r}"
                self.notes.append(f"{self.name}: {note}.")
        return found[0] if found else None

    def body(self, width: int | None = None) -> Iterator[tuple[int, Sequence[Cell]]]:
        """The rows below the header, each with at least its ``width``, and none shifted."""
        width, usual = width or len(self.header), 0
        for line, cells in self.sheet.rows():
            if line <= self.line:
                continue
            if not self.sheet.delimiter:
                yield line, [*cells, *[""] * (width - len(cells))]
                continue
            if len(cells) == 1 and str(cells[0]).startswith("#"):
                continue
            usual = usual or len(cells)
            extra = len(cells) > width and any(str(cell).strip() for cell in cells[width:])
            if len(cells) < width or len(cells) != usual or extra:
                expected = width if extra or len(cells) < width else usual
                cause = f"{len(cells)} fields where {expected} are expected"
                if len(cells) < expected:
                    cause += "; the row or the file looks cut short"
                elif self.sheet.delimiter == ",":
                    cause += "; a comma inside a value, as in 1,200, splits it in two"
                raise InputError(f"{self.name}, line {line}: {cause}")
            yield line, cells

    def parser(self) -> Numbers:
        """For the numbers of this table."""
        return Numbers(self.name, semicolons=self.sheet.delimiter == ";")

    def read(
        self, numbers: Mapping[str, int | None], texts: Mapping[str, int | None], rows_are: str
    ) -> Columns:
        """The columns at these positions; None is skipped. ``rows_are`` names the size limit."""
        parser, lines = self.parser(), array("i")
        numeric = [(name, i) for name, i in numbers.items() if i is not None]
        textual = {name: i for name, i in texts.items() if i is not None}
        text: dict[str, list[str]] = {name: [] for name in textual}
        for line, cells in self.body():
            for name, i in numeric:
                parser.add(name, cells[i], line)
            for name, i in textual.items():
                text[name].append(sys.intern(text_of(cells[i])))
            lines.append(line)
            if not len(lines) % 4096:
                check_size(len(lines), rows_are, f"{self.name}, line {line}")
        if not lines:
            raise InputError(f"{self.name}, line {self.line}: there are no rows below the header")
        values = parser.finish()
        notes = (*self.sheet.notes, *self.notes, *parser.notes)
        return Columns(values, text, Source(self.name, lines), notes)

    def others(self, taken: Collection[int | None]) -> dict[str, int | None]:
        """The named columns that are not ``taken``, except geometry."""
        found: dict[str, int | None] = {}
        for i, name in enumerate(self.header):
            if name and i not in taken and simplified(name) not in ("geometry", "wkt", "geom"):
                found.setdefault(name, i)
        return found


def _header(sheet: Sheet, is_header: IsHeader) -> tuple[int, list[str]] | None:
    rows, line, header = sheet.rows(), 0, list[str]()
    for number, cells in islice(rows, _TITLE_ROWS):
        following = [text_of(cell) for cell in cells]
        while following and not following[-1]:
            following.pop()
        if header and is_header(header, following):
            return line, header
        line, header = number, following
    return (line, header) if header and is_header(header, []) else None


def _no_header(sheets: Sequence[Sheet], needs: str) -> InputError:
    line, cells = next(sheets[0].rows(), (1, ()))
    start = ",".join(map(text_of, cells))[:80]
    return InputError(f"{sheets[0].name}, line {line}: no header with {needs}; found {start!r}")
