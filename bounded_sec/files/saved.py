"""A table as it was saved: its header, the cells under it, and where each of them is."""

from __future__ import annotations

import logging
import re
from bisect import bisect
from collections.abc import Collection, Iterator
from itertools import compress, islice
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.errors import Fault, ModelError, did_you_mean, list_names
from bounded_sec.files.columns import COLUMNS, EFFECT, MEASURE, MONEY
from bounded_sec.files.grid import TOML, WORKBOOK, Grid, is_blank, letters, tidy_text
from bounded_sec.files.headings import ROW, Header, Headings, positions_in
from bounded_sec.files.numbers import is_number, is_unit
from bounded_sec.files.vocabulary import says_nothing
from bounded_sec.form.arrays import Floats, Mask
from bounded_sec.model.estimates import FREQUENCIES, LOSSES
from bounded_sec.model.schema import TABLES
from bounded_sec.model.table import MOST_FAULTS_A_RULE

_log = logging.getLogger(__name__)

# A row that holds only these is an empty line of a form.
_NOT_DATA = ("id", "group", "stock", "decay")
_TOTAL = r"(?:sub-?)?totals?|sum|summe|gesamt(?:summe)?|totaa?le?|somme|suma|razem|итого|合计|合計"
SAYS_TOTAL = re.compile(rf"\W*(?:grand |sub )?(?:{_TOTAL})\W*", re.IGNORECASE)
_HINTS_AT_TOTAL = re.compile(rf"\b(?:{_TOTAL}|all|overall)\b|^$", re.IGNORECASE)


def numbered(grid: Grid, row: int, name: str) -> str:
    """How ``leave_out`` lists one of several rows with a name, or with none."""
    return f"row {grid.labels[row]}" + f": {name}" * bool(name)


class SavedTable:
    """The table ``kind`` in a grid. Rows count from 0, as in its DataFrame and in a ``Fault``.

    A table ``is_first_format`` if format 1 has all that its rows need. It then gives the plan that
    it always gave, whatever else it holds. ``left_out`` has the names and ids of the rows that
    ``leave_out`` names.
    """

    def __init__(
        self, kind: str, grid: Grid, headings: Headings, leave_out: Collection[str] = ()
    ) -> None:
        if not grid.rows:
            required = ", ".join(name for name, column in COLUMNS[kind].items() if column.required)
            raise ModelError(f"{grid.place}: it is empty; {kind} need a header with {required}")
        self.kind, self.grid, self._headings = kind, grid, headings
        self._top, self._header = _header_of(grid, kind, headings)
        if grid.fill_merged:
            self.grid = grid.filled_down(self._top + 1)
        self._match = headings.claim(self._header, kind, 0 if grid.format == TOML else grid.width)
        self.columns = {name: positions[0] for name, positions in self._match.positions.items()}
        self.joins, self.mapped = self._match.joins, self._match.mapped
        self.largest = self._match.largest
        self.rows = list(range(self._top + 1, len(grid.rows)))
        self.units: dict[int, Any] = {}
        self._unread: list[str] = []
        self.is_first_format = False
        self.left_out: list[str] = []
        if grid.format != TOML:
            self._choose_rows()
        if leave_out and kind in ("targets", "controls") and "name" in self.columns:
            self._leave_out(set(leave_out))

    def __len__(self) -> int:
        return len(self.rows)

    def _filled(self, *names: str) -> Mask:
        filled = np.zeros(len(self.rows), bool)
        for name in self.columns.keys() & names:
            for at in (
                positions_in(self._match, name) if name in self.largest else [self.columns[name]]
            ):
                cells = self.grid.column(at, self.rows)
                filled |= ~np.fromiter(map(is_blank, cells), bool, len(cells))
        return filled

    def _choose_rows(self) -> None:
        if self.kind == "targets" and self.mapped <= TABLES["targets"].keys():
            filled, has = self._filled(*TABLES["targets"]), self._filled
            complete = has("loss", "loss_low") & (has("r", "v") | has("halving_cost"))
            complete &= has("r", "v", "probability")
            self.is_first_format = bool(filled.any() and complete[filled].all())
        if self.is_first_format:
            twins = {name for name, at in self._match.positions.items() if len(at) > 1}
            unread = {*MEASURE, *twins} - TABLES["targets"].keys()
            self._unread = [name for name in self.columns if name in unread]
            self.columns = {name: at for name, at in self.columns.items() if name not in unread}
        else:
            if len(self._match.positions.get("id", ())) > 1 and "id" not in self.mapped:
                del self.columns["id"]
            unread = set(_NOT_DATA if self.kind in ("targets", "controls") else ())
            filled = self._filled(*self.columns.keys() - unread)
        self.rows = list(compress(self.rows, filled))
        if self.rows and self.rows[0] == self._top + 1 and self._holds_units(self.rows[0]):
            self.units = dict(enumerate(self.grid.rows[self.rows.pop(0)]))

    def _holds_units(self, row: int) -> bool:
        """Whether the row under the header is more of it, as ``USD`` and ``1/year`` are."""
        cells = {name: self.grid.column(at, [row])[0] for name, at in self.columns.items()}
        numbers = [c for n, c in cells.items() if COLUMNS[self.kind][n].range and not is_blank(c)]
        if not numbers or not all(isinstance(c, str) and not is_number(c) for c in numbers):
            return False
        key = next(iter(COLUMNS[self.kind]))
        return all(map(is_unit, numbers)) or (key in cells and is_blank(cells[key]))

    def _leave_out(self, names: set[str]) -> None:
        own = list(map(tidy_text, self.cells("name")))
        gone, shown, is_risk_gone = [], [], False
        for row, name, is_further in zip(self.rows, own, self.further_measures(), strict=True):
            in_full = numbered(self.grid, row, name)
            is_listed = name in names or in_full in names
            is_risk_gone = is_risk_gone if is_further else is_listed
            gone.append(is_listed or is_risk_gone)
            shown.append(name if name and name in names else in_full)
        if any(gone):
            rows = list_names(compress(shown, gone))
            _log.warning("%s: left out, as leave_out says: %s", self.grid.place, rows)
        kept = [not out for out in gone]
        for column in self.columns.keys() & {"name", "id"}:
            keys = list(map(tidy_text, self.cells(column)))
            self.left_out += set(compress(keys, gone)) - set(compress(keys, kept))
        self.rows = list(compress(self.rows, kept))

    def further_measures(self) -> Mask:
        """The rows that hold only a named measure, for the risk that is directly above them."""
        if self.kind != "targets" or "control" not in self.columns:
            return np.zeros(len(self), bool)
        is_named = ~np.fromiter(map(says_nothing, self.cells("control")), bool, len(self))
        follows = np.diff(self.rows, prepend=-2) == 1
        return np.asarray(is_named & follows & ~self._filled(*self.columns.keys() - {*MEASURE}))

    def cells(self, column: str) -> list[Any]:
        if column not in self.joins or COLUMNS[self.kind][column].range:
            return self.grid.column(self.columns[column], self.rows)
        numbers = [f"row {self.grid.labels[row]}" for row in self.rows]
        parts = [
            numbers if at == ROW else map(tidy_text, self.grid.column(at, self.rows))
            for _, (at,), _ in self.joins[column]
        ]
        return [": ".join(filter(None, texts)) for texts in zip(*parts, strict=True)]

    def heading(self, position: int) -> str:
        cell = self._header[position] if position < len(self._header) else None
        return "" if cell is None else str(cell).strip()

    @property
    def titles(self) -> list[str]:
        """The text above the header."""
        above = self.grid.rows[: self._top + (not self._header)]
        return [cell for row in above for cell in row if isinstance(cell, str)]

    def place(self, row: int | None = None, column: str | int | None = None) -> str:
        """The file, sheet, row and column, as far as they are known."""
        place = self.grid.place if row is None else self.grid.place_of(self.rows[row])
        position = self.columns.get(column) if isinstance(column, str) else column
        return place if position is None else f"{place}, {self._column_at(position)}"

    def _column_at(self, position: int) -> str:
        heading = self.heading(position)
        if self.grid.format == TOML:
            return f"key {heading!r}"
        return f"column {letters(position)}" + (f" {heading!r}" if heading else "")

    def heading_faults(self, supplied: Collection[str]) -> Iterator[Fault]:
        """Columns that are repeated, misspelt, or missing and not ``supplied`` by a setting.

        Others are noted, and left unread.
        """
        used = {at for name in self._match.positions for at in positions_in(self._match, name)}
        unread = [i for i, cell in enumerate(self._header) if i not in used and not is_blank(cell)]
        suspects = {i: self._headings.suspect(self._header[i], self.kind) for i in unread}
        for name in self.columns:
            first, *others = self._match.positions[name]
            for position in others:
                problem = (
                    f"{name} appears twice, also as {self._column_at(first)}; keep one, or choose "
                    f"by its letter, as in --column {name}={letters(first)}"
                )
                yield self._heading_fault(problem, position, name)
        for position, suspect in suspects.items():
            if unknown := self._unknown(self.heading(position), suspect):
                yield self._heading_fault(unknown, position, suspect)
        spare = list_names(self._header[i] for i in unread)
        for name in self._missing({*self.columns, *suspects.values(), *supplied}):
            problem = (
                f"there is no column for {name!r}{f' (not in use: {spare})' if spare else ''}; "
                f'add it, or say which it is with --column {name}="Your heading"'
            )
            if name == "halving_cost":
                problem += ". Nothing can be bought without it, a control_cost or --halving-cost"
            yield self._heading_fault(problem, None, name)
        if unread and not any(suspects.values()) and self.grid.format != TOML:
            _log.info("%s: columns not used: %s", self.grid.place, spare)
            for heading in map(self.heading, unread):
                if near := self._headings.resembles(heading, self.kind):
                    fix = f'--column {near}="{heading}"'
                    _log.info(
                        "%s: if %r is %s, say so with %s", self.grid.place, heading, near, fix
                    )

    def _unknown(self, heading: str, suspect: str | None) -> str | None:
        if self.grid.format == TOML:
            hint = did_you_mean(suspect or heading, COLUMNS[self.kind])
            keys = ", ".join(name for name in COLUMNS[self.kind] if not name.endswith("_after"))
            return f"unknown key{hint}; {self.kind} have {keys}"
        return suspect and (
            f"unknown column (did you mean {suspect!r}?); rename it, read its numbers as they "
            f'stand with --column {suspect}="{heading}", or leave it out with --column {suspect}='
        )

    def _missing(self, present: set[str | None]) -> list[str]:
        needed = [name for name, column in COLUMNS[self.kind].items() if column.required]
        # One fault for a column, where the model would give one for each of its rows.
        if self.kind == "targets" and self.grid.format != TOML:
            curve = {"curve", "r", "v"}
            needed += [] if present & {*LOSSES, "expected_loss"} else ["loss"]
            needed += [] if present & {*FREQUENCIES, "expected_loss", *curve} else ["probability"]
            needed += [] if present & {"control_cost", "controls", *curve} else ["halving_cost"]
        if self.kind == "effects" and self.rows and not present & {*EFFECT}:
            needed.append("reduction")
        return [name for name in needed if name not in present]

    def _heading_fault(self, problem: str, position: int | None, name: str | None) -> Fault:
        row = self._top
        if position is None:
            place = self.grid.place_of(row) if self._header else self.grid.place
            return Fault(problem, place, self.kind, None, name)
        if self.grid.format == TOML:  # Point at the first entry that has the key.
            row = next((i for i in self.rows if self.grid.rows[i][position] is not None), row)
        place = f"{self.grid.place_of(row)}, {self._column_at(position)}"
        return Fault(problem, place, self.kind, None, name)

    def tell_of_layout(self) -> None:
        """Say what a reader of the file might not expect to be read as it is."""
        grid = self.grid
        if self._match.by_letter and self.rows:
            _log.info("%s is read as the first row of %s", self.place(0), self.kind)
        if self.units:
            _log.info("%s is read as a part of the header", grid.place_of(self._top + 1))
        if self._unread:
            name = "control_cost" if "control_cost" in self._unread else self._unread[0]
            _log.info(
                "%s: not read, as every row is complete without them: %s. To read them, map one "
                "by its heading or letter, as in --column %s=%s",
                *(grid.place, list_names(self._unread), name),
                letters(self._match.positions[name][0]),
            )
        if grid.hidden_rows or grid.hidden_columns or grid.merged:
            self._warn_of_unseen_cells()

    def _warn_of_unseen_cells(self) -> None:
        grid = self.grid
        numbers = [label for i in self.rows if isinstance(label := grid.labels[i], int)]
        if hidden := [number for number in numbers if number in grid.hidden_rows]:
            _log.warning(
                "%s: hidden rows are read like the others: %s; delete those that should not count",
                *(grid.place, list_names(hidden)),
            )
        for at in sorted({at for name in self.columns for at in positions_in(self._match, name)}):
            if any(at in columns for columns in grid.hidden_columns):
                _log.warning("%s is hidden, and is read like the others", self.place(None, at))
            covered = [
                number
                for rows, columns in grid.merged
                if at in columns and (len(rows) > 1 or at > columns.start)
                for number in numbers[bisect(numbers, rows.start - 1) : bisect(numbers, rows[-1])]
            ]
            if covered:
                _log.warning(
                    "%s has merged cells in rows %s. Each counts in its first cell only, and the "
                    "others are empty; unmerge them, and fill each",
                    *(self.place(None, at), list_names(sorted(covered))),
                )

    def row_faults(self, frame: pd.DataFrame) -> list[Fault]:
        """Rows that are no rows of the table, or whose cells may have shifted."""
        if self.grid.format == TOML:
            return []
        faults = [] if self.grid.format == WORKBOOK else list(self._split_rows())
        if self.kind in ("targets", "sources", "controls") and "name" in frame:
            faults += self._totals(frame)
        if self.kind == "targets" and "name" in frame and len(self.columns) > 1:
            bare = ~self._filled(*self.columns.keys() - {"name", *_NOT_DATA})
            bare[[fault.row for fault in faults if fault.row is not None]] = False
            problem = (
                "the row has only a name; give its loss and curve, or delete it if it is a note"
            )
            rows = np.flatnonzero(bare)[:MOST_FAULTS_A_RULE].tolist()
            faults += [Fault(problem, self.place(row), self.kind, row) for row in rows]
        return faults

    def _split_rows(self) -> Iterator[Fault]:
        """Rows of a text file with more cells than the header."""
        rows = [self.grid.rows[i] for i in self.rows]
        width = len(self._header or (rows[0] if rows else ()))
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

    def _totals(self, frame: pd.DataFrame) -> Iterator[Fault]:
        """Rows that add up other rows, and would be funded as if they were assets.

        A name alone is not enough, since a firm may be called Total; nor is a sum, as 1, 2, 3.
        """
        names = frame["name"].fillna("").tolist()
        suspects = [row for row, name in enumerate(names) if _HINTS_AT_TOTAL.search(name)]
        amounts = {
            name: np.nan_to_num(frame[name], posinf=0, neginf=0)
            for name in MONEY & {*(TABLES["targets"] if self.is_first_format else frame)}
            if name in frame and frame[name].dtype == float
        }
        start = 0
        for row in suspects[:MOST_FAULTS_A_RULE]:
            plain = SAYS_TOTAL.fullmatch(names[row])
            fewest = 1 if plain else 2
            sums = sorted(
                n for n, values in amounts.items() if _adds_up(values, row, start, fewest)
            )
            if sums or (plain and 0 < row == len(names) - 1):
                cause = f"its {sums[0]} is the sum of other rows" if sums else "it comes last"
                problem = (
                    f"this looks like a totals row, as {cause}; delete it, or rename it if it is "
                    f"a real {self.kind[:-1]}"
                )
                yield Fault(problem, self.place(row, "name"), self.kind, row)
                start = row + 1


def _header_of(grid: Grid, kind: str, headings: Headings) -> Header:
    if grid.header is None:
        return headings.find(grid, kind)[0]
    if grid.header == 0:
        return Header(-1, ())
    if grid.header not in grid.labels:
        raise ModelError(
            f"{grid.place}: header is {grid.header}, but that row is empty; correct it"
        )
    index = grid.labels.index(grid.header)
    return Header(index, grid.rows[index])


@np.errstate(over="ignore", invalid="ignore")
def _adds_up(values: Floats, row: int, start: int, fewest: int) -> bool:
    """Whether the row is the sum of its section, of all rows above it, or of all below."""
    return values[row] > 0 and any(
        np.count_nonzero(part) >= fewest and np.isclose(part.sum(), values[row], rtol=1e-4, atol=0)
        for part in (values[start:row], values[:row], values[row + 1 :] if row == 0 else values[:0])
    )
