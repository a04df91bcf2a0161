"""The cells of saved tables as names, choices and numbers."""

from __future__ import annotations

import datetime
import logging
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.errors import Fault
from bounded_sec.files.grid import TOML, Percentage, Unreadable, is_blank
from bounded_sec.files.numbers import COMMA, MONEY, POINT, Reading, read_number
from bounded_sec.files.saved import SavedTable
from bounded_sec.model.checks import faults_of
from bounded_sec.model.schema import TABLES
from bounded_sec.values import NAME_RULE, as_name, as_number
from bounded_sec.wording import show

_log = logging.getLogger(__name__)

_PERCENT = re.compile(r"%|(?<![a-z])(?:per ?cent(?:age)?|pct)(?![a-z])", re.IGNORECASE)


class NumberColumn:
    """A column of numbers, each distinct text read once under both decimal marks."""

    def __init__(self, table: SavedTable, name: str) -> None:
        self.table, self.name, self.cells = table, name, table.cells(name)
        self._readings: dict[str, Reading] = {}
        self._refusals: dict[str, str] = {}
        for text in {cell for cell in self.cells if isinstance(cell, str) and cell.strip()}:
            try:
                self._readings[text] = read_number(text, name)
            except ValueError as error:
                self._refusals[text] = str(error)
        readings = self._readings.values()
        self.units = {reading.unit for reading in readings} - {"", "%"}
        # People type 1.5M by hand whatever their spreadsheet writes, so it is weaker evidence.
        self.marks = {r.proves for r in readings if not r.abbreviated} - {None}
        self.hints = {r.proves for r in readings if r.abbreviated} - {None}
        self.has_commas = any(COMMA in text for text in self._readings)
        self.mark: str | None = None
        self._headed_percent = name not in MONEY and _PERCENT.search(table.heading(name))

    def read(self, cell: Any) -> float:
        """One cell's number, NaN if it is empty. Raises ``ValueError`` with the reason."""
        if is_blank(cell):
            return math.nan
        number = self._typed(cell) if isinstance(cell, str) else as_number(cell)
        if math.isnan(number):
            raise ValueError("it must be a number")
        if isinstance(cell, Percentage) and self.name in MONEY:
            raise ValueError("it is shown as a percentage, and must be an amount")
        if self.name in ("probability", "v") and 1 < number <= 100:
            raise ValueError(
                f"it must be at most 1: for a percentage, write {number:g}% or {number / 100:g}"
            )
        typed = self._readings.get(cell)
        shows_percent = typed.unit == "%" if typed else isinstance(cell, Percentage)
        if self._headed_percent and number and not shows_percent:
            raise ValueError(
                f"under this heading it is ambiguous: write {number:g}% or {100 * number:g}%, "
                "or take the percent out of the heading"
            )
        return number

    def _typed(self, text: str) -> float:
        if text in self._refusals:
            raise ValueError(self._refusals[text])
        try:
            return self._readings[text].value(self.mark)
        except ValueError as error:
            fix = "Write the one you mean, or give --decimal point or --decimal comma"
            raise ValueError(f"{error}. {fix}") from None


def read_cells(
    tables: Sequence[SavedTable], decimal: str | None
) -> tuple[dict[str, pd.DataFrame], list[Fault], set[str]]:
    """A DataFrame for each table, a fault for each cell left empty, and the currencies seen."""
    numbers = {
        (table.kind, name): NumberColumn(table, name)
        for table in tables
        for name in table.columns
        if TABLES[table.kind][name].range
    }
    for column in numbers.values():
        column.mark = decimal or _decimal_mark(column, numbers.values())
    _warn_of_mixtures(numbers.values())
    frames: dict[str, pd.DataFrame] = {}
    faults: list[Fault] = []
    for table in tables:
        read = {}
        for name in table.columns:
            if number := numbers.get((table.kind, name)):
                read[name] = np.array(_column(table, name, number.read, faults), dtype=float)
            else:
                reader = _exact_text if table.grid.format == TOML else _tidy_text
                read[name] = np.array(_column(table, name, reader, faults), dtype=object)
        frames[table.kind] = pd.DataFrame(read)
    return frames, faults, {unit for column in numbers.values() for unit in column.units}


def _decimal_mark(column: NumberColumn, everywhere: Iterable[NumberColumn]) -> str | None:
    """The mark that the nearest evidence shows, or None if it shows both or there is none."""
    saved_as = column.table.grid.format
    alike = [other for other in everywhere if other.table.grid.format == saved_as]
    beside = [other for other in alike if other.table is column.table]
    # Where commas separate, or in TOML, 1.234 is how programs write a fraction.
    plain = saved_as in (",", TOML) and not column.has_commas
    for marks in (
        column.marks,
        {mark for other in beside for mark in other.marks},
        {POINT} if plain else set(),
        {mark for other in alike for mark in other.marks},
        {mark for other in alike for mark in other.hints},
    ):
        if marks:
            return next(iter(marks)) if len(marks) == 1 else None
    return None


def _warn_of_mixtures(columns: Iterable[NumberColumn]) -> None:
    for column in columns:
        if len(column.marks) > 1:
            place = column.table.place(column=column.name)
            _log.warning("%s mixes decimal points and decimal commas; check its numbers", place)


def _column(
    table: SavedTable, name: str, read: Callable[[Any], Any], faults: list[Fault]
) -> list[Any]:
    values, problems = table.cells(name), {}
    for row, cell in enumerate(values):
        try:
            values[row] = read(cell)
        except ValueError as error:
            values[row], problems[row] = None, f"{name} is {_describe(cell, error)}"
    refused = np.zeros(len(values), bool)
    refused[list(problems)] = True
    listed = faults_of(table.kind, (refused, name, problems.__getitem__), str)
    faults += [replace(fault, place=table.place(fault.row, name)) for fault in listed]
    return values


def _describe(cell: Any, error: ValueError) -> str:
    if isinstance(cell, Unreadable):
        return cell.cause
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        return f"the date or time {cell}; format the cell as a number or as text, and retype it"
    return f"{show(cell):.80}; {error}"


def _exact_text(cell: Any) -> str:
    if is_blank(cell):
        return ""
    if (name := as_name(cell)) is None:
        raise ValueError(NAME_RULE)
    return name


def _tidy_text(cell: Any) -> str:
    """Text without the differences that nobody can see in a spreadsheet."""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell.replace("\xa0", " ").strip("\0").strip())
    if isinstance(cell, bool | float):  # A workbook stores the name 1.1 as a number.
        return str(cell).upper().removesuffix(".0")
    return _exact_text(cell)
