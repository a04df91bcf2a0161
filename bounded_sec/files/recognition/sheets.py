"""The tables of a register, each with its header and a sample of its rows."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from bounded_sec.errors import ModelError
from bounded_sec.files.delimited import read_delimited
from bounded_sec.files.grid import Grid, is_blank, tidy_text
from bounded_sec.files.headings import Header, Headings, header_by_cells
from bounded_sec.files.layouts import sheet_named, tables_in
from bounded_sec.files.numbers import (
    is_number,
    is_unit,
    stated_scale,
)
from bounded_sec.files.paths import DELIMITED, WORKBOOKS, reading, suffix_of
from bounded_sec.files.recognition.fields import NAMING, QUANTITIES, Field
from bounded_sec.files.recognition.ratings import is_rating
from bounded_sec.files.saved import SAYS_TOTAL
from bounded_sec.files.vocabulary import read_heading
from bounded_sec.files.workbook import Workbook

_log = logging.getLogger(__name__)

# So many rows, spread over the table, show what kind of cells a column holds.
_SAMPLE_ROWS = 1000
_MOST_COLUMNS = 300


@dataclass(eq=False)
class Sheet:
    """One table of a register: a text file, or the sheet ``name`` of a workbook."""

    path: Path
    name: str | None
    grid: Grid
    is_hidden: bool = False

    @property
    def title(self) -> str:
        return self.name or self.path.stem

    @cached_property
    def header(self) -> Header:
        """The row that looks the part, unless another has clearly more of a register's words."""
        by_cells, top = header_by_cells(self.grid), self.grid.rows[:50]
        merits = list(map(_merit_as_header, top))
        best = int(np.argmax(merits))
        needed = _merit_as_header(by_cells.cells) + 3
        return Header(best, top[best]) if merits[best] >= needed else by_cells

    @cached_property
    def _below(self) -> Sequence[Any]:
        """The row under the header, if it is more of it: units, or Min and Max under Loss."""
        rows = self.grid.rows[self.header.row + 1 :][:2]
        if len(rows) < 2 or not self.header.cells or any(map(is_number, rows[0])):
            return ()
        words = [str(cell) for cell in rows[0] if not is_blank(cell)]
        first = next(i for i, cell in enumerate(self.header.cells) if not is_blank(cell))
        starts_blank = first >= len(rows[0]) or is_blank(rows[0][first])
        fitting = sum(is_unit(w) or not (is_rating(w) or read_heading(w)[1]) for w in words)
        return (
            rows[0]
            if 2 * fitting >= len(words) and (starts_blank or any(map(is_unit, words)))
            else ()
        )

    @cached_property
    def rows(self) -> range:
        return range(self.header.row + 1 + bool(self._below), len(self.grid.rows))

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
        rows = [list(map(tidy_text, row)) for row in (above, self.header.cells, self._below)]
        first = next((i for i, text in enumerate(rows[1]) if text), 0)
        if not any(rows[0][first + 1 :]):  # A title, and no heading of a group.
            rows[0] = []
        if any(text and not is_unit(text) for text in rows[2]) and not all(
            rows[1][first : len(rows[2])]
        ):
            rows = [rows[1], rows[2], []]
        fields, group = [], ""
        columns = zip_longest(range(min(self.grid.width, _MOST_COLUMNS)), *rows, fillvalue="")
        for position, (_, upper, own, unit) in zip(range(_MOST_COLUMNS), columns, strict=False):
            group = str(upper or group) if own else ""
            heading = " ".join(f"{own or upper} {unit}".split())
            fields.append(Field(self, position, heading, group))
        return fields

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
