"""The tables of a register, each with its header and a sample of its rows."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, takewhile, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bounded_sec.errors import ModelError
from bounded_sec.files.delimited import read_delimited
from bounded_sec.files.grid import Grid, is_blank, letters, tidy_text
from bounded_sec.files.headings import Header, Headings, header_by_cells
from bounded_sec.files.layouts import sheet_named, tables_in
from bounded_sec.files.matrices import listed
from bounded_sec.files.numbers import (
    is_number,
    is_unit,
    stated_scale,
)
from bounded_sec.files.paths import DELIMITED, WORKBOOKS, reading, suffix_of
from bounded_sec.files.recognition.fields import (
    BOUNDS,
    CHANCES,
    HARMS,
    NAMING,
    QUANTITIES,
    STAGES,
    Field,
)
from bounded_sec.files.recognition.ratings import is_rating, is_scale
from bounded_sec.files.saved import SAYS_TOTAL
from bounded_sec.files.vocabulary import read_heading, tags_of
from bounded_sec.files.workbook import Workbook

_log = logging.getLogger(__name__)

# So many rows, spread over the table, show what kind of cells a column holds.
_SAMPLE_ROWS = 1000
_MOST_COLUMNS = 300


class Prices(NamedTuple):
    """A row of the grid that holds the price of each of its ``columns``."""

    row: int
    columns: range
    label: str


@dataclass(eq=False)
class Sheet:
    """One table of a register: a text file, or the sheet ``name`` of a workbook."""

    path: Path
    name: str | None
    grid: Grid
    is_hidden: bool = False
    matrix: str | None = None  # the columns of ``source`` whose cells are its rows
    source: Sheet | None = None

    @property
    def title(self) -> str:
        return self.name or self.path.stem

    @cached_property
    def header(self) -> Header:
        """The row that looks the part, unless another has clearly more of a register's words."""
        by_cells, top = header_by_cells(self.grid), self.grid.rows[:50]
        merits = [
            0 if _heads_legend(top[i:]) else _merit_as_header(row) for i, row in enumerate(top)
        ]
        best = int(np.argmax(merits))
        is_legend = by_cells.cells and _heads_legend(self.grid.rows[by_cells.row :][:4])
        needed = 3 + (0 if is_legend else _merit_as_header(by_cells.cells))
        return Header(best, top[best]) if merits[best] >= needed else by_cells

    @cached_property
    def _below(self) -> list[Sequence[Any]]:
        """The rows under the header that are more of it: units, or Min and Max under Loss."""
        rows = self.grid.rows[self.header.row + 1 : self.header.row + 4][:-1]
        return list(takewhile(self._is_heading, rows)) if self.header.cells else []

    def _is_heading(self, row: Sequence[Any]) -> bool:
        words = [str(cell) for cell in row if not is_blank(cell)]
        first = next(i for i, cell in enumerate(self.header.cells) if not is_blank(cell))
        starts_blank = first >= len(row) or is_blank(row[first])
        fitting = sum(is_unit(w) or not (is_rating(w) or read_heading(w)[1]) for w in words)
        # Some of these are ratings too, but no row of a register holds only them.
        is_range = len(set(words)) > 1 and all(tags_of(w) & {*BOUNDS} for w in words)
        fits = 2 * fitting >= len(words) or is_range or {"C", "I", "A"} <= set(words)
        is_apart = starts_blank or any(map(is_unit, words))
        return fits and is_apart and not any(map(is_number, row))

    @cached_property
    def rows(self) -> range:
        """Those of the table, which ends where a legend or another table starts below a gap."""
        first, labels = self.header.row + 1 + len(self._below), self.grid.labels
        gaps = (i for i in range(first + 1, len(labels)) if int(labels[i]) > int(labels[i - 1]) + 1)
        return range(first, next(filter(self._starts_table, gaps), len(labels)))

    def _starts_table(self, row: int) -> bool:
        """Whether the row is a legend's title, or it or the next is a header unlike this one."""
        first, *more = (
            {tidy_text(cell) for cell in cells} - {""} for cells in self.grid.rows[row : row + 2]
        )
        if len(first) == 1:
            tags, others = read_heading(min(first))
            if "legend" in tags and not others and tags.isdisjoint(NAMING - {"id"}):
                return True
        texts = more[0] if more and len(first) == 1 else first
        if any(is_number(text) or is_rating(text) for text in texts):
            return False
        known = {text for text in texts if tags_of(text) and not read_heading(text)[1]}
        is_new = 2 * len(known - set(map(tidy_text, self.header.cells))) > len(texts)
        return is_new and _merit_as_header(list(texts)) >= 3

    @cached_property
    def prices(self) -> Prices | None:
        """The first or last rows may price measures that each have a column."""
        for row in (*self.rows[:2], *self.rows[-3:]) if not self.matrix else ():
            label, *cells = (p for p in enumerate(self.grid.rows[row]) if not is_blank(p[1]))
            tags, others = read_heading(str(label[1]))
            is_price = "cost" in tags and others < 2 and tags.isdisjoint({"total", "risk", "loss"})
            if is_price and len(cells) > 1 and all(is_number(cell) for _, cell in cells):
                columns = range(cells[0][0], min(cells[-1][0] + 1, len(self.fields)))
                headings = (tags_of(self.fields[at].heading) for at in columns)
                if len(columns) > 1 and all(
                    t.isdisjoint({*CHANCES, *HARMS, "cost"}) for t in headings
                ):
                    return Prices(row, columns, str(label[1]))
        return None

    @cached_property
    def body(self) -> Grid:
        """The grid, with a cell that is merged down the table in each of its rows."""
        return self.grid.filled_down(self.rows.start) if self.grid.merged else self.grid

    def listing(self, columns: range, row: int | None = None) -> Sheet:
        """The sheet with a row for each cell of these columns, or for each in one row."""
        number = "" if row is None else self.grid.labels[row]
        matrix = f"{letters(columns[0])}{number}:{letters(columns[-1])}{number}"
        grid = listed(replace(self.grid, header=int(self.grid.labels[self.header.row])), matrix)
        sheet = Sheet(self.path, self.name, grid, matrix=matrix, source=self)
        sheet.header = Header(0, grid.rows[0])
        if self.prices and row is None:
            label = self.grid.labels[self.prices.row]
            sheet.sample = [i for i in sheet.sample if grid.labels[i] != label]
        return sheet

    @cached_property
    def sample(self) -> list[int]:
        """Rows that are like most: no totals, titles of sections or repeats of the header."""
        spread = self.rows[:: len(self.rows) // _SAMPLE_ROWS + 1]
        filled = {i: [cell for cell in self.grid.rows[i] if not is_blank(cell)] for i in spread}
        return [
            i
            for i, cells in filled.items()
            if len(cells) > 1
            and not SAYS_TOTAL.fullmatch(str(cells[0])[:50])
            and self.grid.rows[i] != self.header.cells
        ]

    @cached_property
    def fields(self) -> list[Field]:
        above = (
            self.grid.rows[self.header.row - 1] if self.header.row > 0 and self.header.cells else ()
        )
        rows = [list(map(tidy_text, row)) for row in (above, self.header.cells, *self._below)]
        first = next((i for i, text in enumerate(rows[1]) if text), 0)
        if not any(rows[0][first + 1 :]):  # A title, and no heading of a group.
            rows[0] = []
        names_more = len(rows) > 2 and any(text and not is_unit(text) for text in rows[2])
        if names_more and not all(rows[1][first : len(rows[2])]):
            del rows[0]
        fields: list[Field] = []
        group = middle = ""
        columns = zip_longest(range(min(self.grid.width, _MOST_COLUMNS)), *rows, fillvalue="")
        for position, (_, upper, own, *lower) in zip(range(_MOST_COLUMNS), columns, strict=False):
            # "Loss" stands over all of "Min", "Likely" and "Max".
            spans = not upper and any(text and not is_unit(str(text)) for text in lower)
            middle = str(own or (middle if spans else ""))
            group = str(upper or group) if middle else ""
            heading = " ".join(" ".join(map(str, [middle or upper, *lower])).split())
            fields.append(Field(self, position, heading, group))
        return fields[: next(_legends_beside(fields), None)]

    def holding(self, *quantities: str) -> list[Field]:
        return [field for field in self.fields if field.quantity in quantities]

    @cached_property
    def scale(self) -> float:
        titles = self.grid.rows[: max(self.header.row + (not self.header.cells), 0)]
        # The row above may hold the headings of groups, each of which speaks for its own columns.
        lone = [
            row for row in titles if row is not titles[-1] or sum(not is_blank(c) for c in row) == 1
        ]
        return max(
            (stated_scale(c) for row in lone for c in row if isinstance(c, str)), default=1.0
        )

    @cached_property
    def mark(self) -> str | None:
        marks = {r.proves for f in self.fields for r in f.readings.values() if not r.abbreviated}
        return next(iter(marks - {None})) if len(marks - {None}) == 1 else None


def _legends_beside(fields: Sequence[Field]) -> Iterator[int]:
    """The empty columns that part the table from a scale of ratings."""
    longest = 0
    for gap, f in pairwise(fields):
        longest = max(longest, len(gap.filled))
        is_apart = longest and not (gap.heading or gap.filled) and len(f.filled) <= 10
        # A gap may also set off the measures, and what they leave.
        is_apart = is_apart and not any(g.has("control", *STAGES) for g in fields[f.position :])
        if is_apart and (len(f.filled) != longest or f.tags <= {"score", "legend"}):
            yield from [gap.position] * is_scale(list(map(tidy_text, f.filled)))


def _heads_legend(rows: Sequence[Sequence[Any]]) -> bool:
    """Whether the first row names no risks, and stands over a scale of ratings."""
    firsts = [next(tidy_text(cell) for cell in row if not is_blank(cell)) for row in rows[:4]]
    tags = {tag for cell in rows[0][:_MOST_COLUMNS] for tag in tags_of(cell)}
    return (
        tags.isdisjoint({"id", "risk", "threat", "asset"})
        and is_scale(firsts[1:])
        and bool(tags_of(firsts[0]))
    )


def _merit_as_header(row: Sequence[Any]) -> int:
    cells = [cell for cell in row[:_MOST_COLUMNS] if not is_blank(cell)]
    if len(cells) < 2 or 4 * sum(map(is_number, cells)) > len(cells):
        return 0
    readings = [read_heading(cell[:200]) for cell in cells if isinstance(cell, str)]
    tags = {tag for found, others in readings if others <= 2 for tag in found}
    return 2 * len(tags & QUANTITIES) + len(tags & NAMING)


def sheets_in(
    path: Path, sheet: str | None, encoding: str | None
) -> tuple[list[Sheet], Sheet | None]:
    """Every table of a file or a folder, and the one that ``sheet`` names."""
    with reading(path):
        path.stat()
    if not path.is_dir() and suffix_of(path) not in DELIMITED + WORKBOOKS:
        raise ModelError(f"{path}: a register is an .xlsx, .csv or .txt file, or a folder of them")
    if sheet is not None and suffix_of(path) not in WORKBOOKS:
        raise ModelError(f"{path}: sheet is {sheet!r}, but this is not a workbook; drop it")
    sheets: list[Sheet] = []
    for file in tables_in(path) if path.is_dir() else [path]:
        try:
            sheets += _sheets_of(file, encoding)
        except ModelError as error:
            if file is path:
                raise
            _log.warning("not read: %s", error)
    if sheet is not None:
        sheet = sheet_named(path, [found.title for found in sheets], sheet)
    sheets = [found for found in sheets if found.grid.rows]
    return sheets, next((found for found in sheets if sheet and found.name == sheet), None)


def _sheets_of(path: Path, encoding: str | None) -> Iterator[Sheet]:
    if suffix_of(path) in DELIMITED:
        yield Sheet(path, None, read_delimited(path, "targets", Headings(), encoding))
        return
    book = Workbook(path)
    for name in book.sheets:
        yield Sheet(path, name, book.grid(name), book.is_hidden(name))
