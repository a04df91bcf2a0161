"""A table as it was saved: its header, the cells under it, and where each of them is."""

from __future__ import annotations

import logging
from bisect import bisect
from collections.abc import Iterator
from itertools import islice
from typing import Any

from bounded_sec.errors import Fault, ModelError, did_you_mean, list_names
from bounded_sec.files.grid import TOML, WORKBOOK, Grid, is_blank, letters
from bounded_sec.files.headings import Headings
from bounded_sec.files.numbers import MONEY, stated_scale
from bounded_sec.model.checks import MOST_FAULTS_A_RULE
from bounded_sec.model.schema import TABLES

_log = logging.getLogger(__name__)


class SavedTable:
    """The table ``kind`` in a grid. Rows count from 0, as in its DataFrame and in a ``Fault``."""

    def __init__(self, kind: str, grid: Grid, headings: Headings) -> None:
        if not grid.rows:
            required = ", ".join(name for name, column in TABLES[kind].items() if column.required)
            raise ModelError(f"{grid.place}: it is empty; {kind} need a header with {required}")
        self.kind, self.grid, self._headings = kind, grid, headings
        self._top, _ = headings.find(grid, kind)
        self._header = grid.rows[self._top]
        self._matched = headings.claim(self._header, kind)
        self.columns = {name: positions[0] for name, positions in self._matched.items()}
        self._rows = [i for i in range(self._top + 1, len(grid.rows)) if self._has_data(i)]

    def __len__(self) -> int:
        return len(self._rows)

    def _has_data(self, index: int) -> bool:
        row = self.grid.rows[index]
        for position in self.columns.values():
            if position < len(row) and not is_blank(row[position]):
                return True
        return self.grid.format == TOML

    def cells(self, column: str) -> list[Any]:
        return self.grid.column(self.columns[column], self._rows)

    def heading(self, column: str) -> str:
        return str(self._header[self.columns[column]])

    def place(self, row: int | None = None, column: str | None = None) -> str:
        """The file, sheet, row and column, as far as they are known."""
        place = self.grid.place if row is None else self.grid.place_of(self._rows[row])
        if column not in self.columns:
            return place
        return f"{place}, {self._column_at(self.columns[column])}"

    def _column_at(self, position: int) -> str:
        heading = str(self._header[position]).strip()
        if self.grid.format == TOML:
            return f"key {heading!r}"
        return f"column {letters(position)} {heading!r}"

    def heading_faults(self) -> Iterator[Fault]:
        """Columns that are repeated, misspelt or missing. Others are noted, and left unread."""
        used = {position for positions in self._matched.values() for position in positions}
        unread = [i for i, cell in enumerate(self._header) if i not in used and not is_blank(cell)]
        suspects = {i: self._headings.suspect(self._header[i], self.kind) for i in unread}
        for name, (first, *others) in self._matched.items():
            for position in others:
                problem = f"{name} appears twice, also as {self._column_at(first)}; keep one"
                yield self._heading_fault(problem, position, name)
        for position, suspect in suspects.items():
            if unknown := self._unknown(str(self._header[position]).strip(), suspect):
                yield self._heading_fault(unknown, position, suspect)
        spare = list_names(self._header[i] for i in unread)
        for name in self._missing({*self.columns, *suspects.values()}):
            problem = (
                f"there is no column for {name!r}{f' (not in use: {spare})' if spare else ''}; "
                f'add it, or say which it is with --column {name}="Your heading"'
            )
            yield self._heading_fault(problem, None, name)
        if unread and not any(suspects.values()) and self.grid.format != TOML:
            _log.info("%s: columns not used: %s", self.grid.place, spare)

    def _unknown(self, heading: str, suspect: str | None) -> str | None:
        if self.grid.format == TOML:
            hint = did_you_mean(suspect or heading, TABLES[self.kind])
            return f"unknown key{hint}; {self.kind} have {', '.join(TABLES[self.kind])}"
        return suspect and (
            f"unknown column (did you mean {suspect!r}?); rename it, read its numbers as they "
            f'stand with --column {suspect}="{heading}", or leave it out with --column {suspect}='
        )

    def _missing(self, present: set[str | None]) -> list[str]:
        needed = [name for name, column in TABLES[self.kind].items() if column.required]
        # One fault for a column, where the model would give one for each of its rows.
        if self.kind == "targets" and self.grid.format != TOML:
            needed += [] if present & {"loss_low", "loss_high"} else ["loss"]
            needed += [] if present & {"curve", "r", "v"} else ["probability", "halving_cost"]
        return [name for name in needed if name not in present]

    def _heading_fault(self, problem: str, position: int | None, name: str | None) -> Fault:
        row = self._top
        if position is None:
            return Fault(problem, self.grid.place_of(row), self.kind, None, name)
        if self.grid.format == TOML:  # Point at the first entry that has the key.
            row = next(i for i in self._rows if self.grid.rows[i][position] is not None)
        place = f"{self.grid.place_of(row)}, {self._column_at(position)}"
        return Fault(problem, place, self.kind, None, name)

    def warn_of_scales(self) -> None:
        """A title or a mapped heading may say that amounts are in thousands. They stay as typed."""
        titles = (cell for row in self.grid.rows[: self._top] for cell in row)
        for text in map(str, [*titles, *map(self.heading, sorted(MONEY & self.columns.keys()))]):
            if stated_scale(text) > 1:
                _log.warning(
                    "%s: %r states a scale, but numbers are read as they stand; "
                    "give the budget and all other amounts in that same scale",
                    *(self.grid.place, text.strip()[:80]),
                )
                return

    def warn_of_layout(self) -> None:
        """Cells that a sheet hides are read, and a merged cell counts only where it begins."""
        grid, read = self.grid, sorted(set(self.columns.values()))
        numbers = [label for i in self._rows if isinstance(label := grid.labels[i], int)]
        if hidden := [number for number in numbers if number in grid.hidden_rows]:
            _log.warning(
                "%s: hidden rows are read like the others: %s; delete those that should not count",
                *(grid.place, list_names(hidden)),
            )
        for position in read:
            place = f"{grid.place}, {self._column_at(position)}"
            if any(position in columns for columns in grid.hidden_columns):
                _log.warning("%s is hidden, and is read like the others", place)
            covered = [
                number
                for rows, columns in grid.merged
                if position in columns and (len(rows) > 1 or position > columns.start)
                for number in numbers[bisect(numbers, rows.start - 1) : bisect(numbers, rows[-1])]
            ]
            if covered:
                _log.warning(
                    "%s has merged cells in rows %s. Each counts in its first cell only, and the "
                    "others are empty; unmerge them, and fill each",
                    *(place, list_names(sorted(covered))),
                )

    def bare_row_faults(self, known: list[Fault]) -> list[Fault]:
        """Rows that hold only a name, as a section's title or a footnote does."""
        if self.grid.format == TOML or "name" not in self.columns or len(self.columns) < 2:
            return []
        others = zip(*(self.cells(name) for name in self.columns if name != "name"), strict=True)
        taken = {fault.row for fault in known if fault.table == self.kind}
        bare = (i for i, cells in enumerate(others) if all(map(is_blank, cells)) and i not in taken)
        problem = "the row has only a name; give its loss and curve, or delete it if it is a note"
        return [
            Fault(problem, self.place(row), self.kind, row)
            for row in islice(bare, MOST_FAULTS_A_RULE)
        ]

    def split_row_faults(self) -> Iterator[Fault]:
        """Rows of a text file with more cells than the header: their values may have shifted."""
        if self.grid.format in (WORKBOOK, TOML):
            return
        width, rows = len(self._header), [self.grid.rows[i] for i in self._rows]
        # Empty cells at the end are harmless if every row has as many.
        shortest = max(width, min(map(len, rows), default=0))
        split = (
            (row, len(cells))
            for row, cells in enumerate(rows)
            if len(cells) > width and (len(cells) > shortest or "".join(cells[width:]).strip())
        )
        for row, count in islice(split, MOST_FAULTS_A_RULE):
            problem = (
                f"the row has {count} cells and the header has {width}; put quotes around a "
                f"value that holds {self.grid.format!r}, or remove the extra cells"
            )
            yield Fault(problem, self.place(row), self.kind, row)
