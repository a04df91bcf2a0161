"""The cells of saved tables as names, choices and numbers."""

from __future__ import annotations

import datetime
import logging
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.errors import Fault
from bounded_sec.files.columns import COLUMNS, MEASURE, family_of
from bounded_sec.files.conversions import MOST_RATING, MOST_SCORE, Conversions
from bounded_sec.files.grid import TOML, Abbreviated, Percentage, Unreadable, is_blank, tidy_text
from bounded_sec.files.numbers import (
    ANY,
    COMMA,
    POINT,
    Reading,
    read_number,
    read_range,
    says_percent,
    stated_scale,
)
from bounded_sec.files.saved import SavedTable
from bounded_sec.files.vocabulary import says_nothing, tags_of
from bounded_sec.form.arrays import Floats
from bounded_sec.model.table import faults_of
from bounded_sec.values import NAME_RULE, as_flag, as_name, as_number
from bounded_sec.wording import show

_log = logging.getLogger(__name__)

_AS_RATE = "events a year are read as the column frequency"
# Where the two ends of a cell such as 50k-200k go.
_ENDS = {
    "loss": ("loss_low", "loss_high"),
    "loss_after": ("loss_low_after", "loss_high_after"),
    "frequency": ("frequency_min", "frequency_max"),
    "frequency_after": ("frequency_min_after", "frequency_max_after"),
}


class NumberColumn:
    """A column of numbers, each distinct text read once under both decimal marks.

    As a part of a sum or a product, it may be in any unit and has no ratings.
    """

    def __init__(self, table: SavedTable, name: str, position: int, given: Conversions) -> None:
        self.table, self.name, self.position = table, name, position
        self.cells = table.grid.column(position, table.rows)
        self._column = COLUMNS[table.kind][name]
        self._is_part = name in table.joins and name not in table.largest
        self._ratings = None if self._is_part else given.ratings_of(name)
        self.scale = given.scale_of(table.kind, name)
        self._readings: dict[str, Reading] = {}
        self._ranges: dict[str, tuple[Reading, Reading]] = {}
        self._refusals: dict[str, str] = {}
        read_as = ANY if self._is_part or table.kind == "ratings" else name
        for text in {cell for cell in self.cells if isinstance(cell, str) and cell.strip()}:
            if self._ratings and self._ratings.value(text) is not None:
                continue
            try:
                self._readings[text] = read_number(text, read_as)
            except ValueError as error:
                self._refusals[text] = str(error)
                has_ends = name in _ENDS and name not in table.joins and table.kind != "schedule"
                if has_ends and (ends := read_range(text, name)):
                    self._ranges[text] = ends
        readings = [*self._readings.values(), *(end for e in self._ranges.values() for end in e)]
        # A column that format 1 did not read must not change how it read the others.
        self.is_aside = table.is_first_format and self._column.new
        self.units = {reading.unit for reading in readings} - {"", "%"}
        # People type 1.5M by hand whatever their spreadsheet writes, so it is weaker evidence.
        self.marks = {r.proves for r in readings if not r.abbreviated} - {None}
        self.hints = {r.proves for r in readings if r.abbreviated} - {None}
        self.has_commas = any(COMMA in text for text in (*self._readings, *self._ranges))
        self.mark: str | None = None
        self.heading = f"{table.heading(position)} {table.units.get(position) or ''}".strip()
        bare = not (self._column.money or self._is_part or self.scale)
        self._headed_percent = bare and says_percent(self.heading)
        self._advice: str | None = None

    def read(self, cell: Any) -> Any:
        """One cell's number, NaN if it is empty. Raises ``ValueError`` with the reason."""
        if is_blank(cell):
            return math.nan
        if self._ratings and (value := self._ratings.value(cell)) is not None:
            return value
        if cell in self._refusals if isinstance(cell, str) else isinstance(cell, bool):
            return self._other_than_number(cell)
        typed = self._readings[cell] if isinstance(cell, str) else None
        number = self._value(typed) if typed else as_number(cell)
        if math.isnan(number):
            raise ValueError("it must be a number")
        if isinstance(cell, Percentage) and self._column.money and not self._is_part:
            raise ValueError("it is shown as a percentage, and must be an amount")
        shows_percent = typed.unit == "%" if typed else isinstance(cell, Percentage)
        is_bare = not (shows_percent or (typed and (typed.unit or typed.abbreviated)))
        if self._ratings and is_bare and not self.scale and self._ratings.could_be_one(number):
            raise ValueError(self._ratings.lacking)
        if self._is_part:
            return number
        if self.scale and not (shows_percent or (typed and typed.abbreviated)):
            number = times(number, self.scale)
        if family_of(self.name) in ("probability", "v") and 1 < number <= 100 and not shows_percent:
            is_rate = typed and not self.scale and cell.strip()[-1].isalpha() and is_bare
            advice = f": {_AS_RATE}" if is_rate else self._why_above_one(number)
            raise ValueError(f"it must be at most 1{advice}")
        if self._headed_percent and number and not shows_percent:
            raise ValueError(
                f"under this heading it is ambiguous: write {number:g}% or {100 * number:g}%, "
                f"or give --scale {self.name}=0.01 or --scale {self.name}=1"
            )
        return number

    def _other_than_number(self, cell: Any) -> Any:
        if self._column.flag and not math.isnan(as_flag(cell)):
            return bool(as_flag(cell))
        if cell in self._ranges or (
            self.name in (*MEASURE, "control_reduction") and says_nothing(cell)
        ):
            return math.nan
        reason = self._refusals.get(cell, "it must be a number")
        raise ValueError(self._ratings.lacking if self._ratings else reason)

    def read_ends(self, cell: Any) -> list[float]:
        """The two numbers of a cell that holds a range, and otherwise NaN."""
        if not (isinstance(cell, str) and cell in self._ranges):
            return [math.nan, math.nan]
        ends = self._ranges[cell]
        return [self._value(end) * (1 if end.abbreviated else self.scale or 1) for end in ends]

    @property
    def has_ranges(self) -> bool:
        return bool(self._ranges)

    def _value(self, reading: Reading) -> float:
        try:
            return reading.value(self.mark)
        except ValueError as error:
            fix = "Write the one you mean, or give --decimal point or --decimal comma"
            raise ValueError(f"{error}. {fix}") from None

    def _bare_numbers(self) -> list[float]:
        typed = [r.value(self.mark or POINT) for r in self._readings.values() if not r.unit]
        return typed + [float(cell) for cell in self.cells if type(cell) in (int, float)]

    def _why_above_one(self, number: float) -> str:
        """The whole column shows whether a 3 is a rating, a yearly rate or a percentage."""
        if self._advice is None:
            numbers = self._bare_numbers()
            self._advice = ""
            if max(numbers, default=0) <= MOST_RATING and not self._headed_percent:
                whole = all(value.is_integer() for value in numbers)
                rating = "a rating needs its value in a table of ratings, and " * whole
                self._advice = f": {rating}{_AS_RATE}"
            elif "frequency" in tags_of(self.heading):
                self._advice = f": {_AS_RATE}"
        return self._advice or f": for a percentage, write {number:g}% or {number / 100:g}"

    def holds_scores(self) -> bool:
        """Whether a column that is read as amounts has the heading and the numbers of ratings."""
        if self.name not in ("loss", "expected_loss") or self._ratings or self.scale or self.units:
            return False
        tags, numbers = tags_of(self.heading), self._bare_numbers()
        if "currency" in tags or not tags & {"impact", "score"} or stated_scale(self.heading) > 1:
            return False
        if any(reading.abbreviated for reading in self._readings.values()):
            return False
        most = MOST_SCORE if "score" in tags else MOST_RATING
        return len(numbers) > 1 and all(n.is_integer() and 0 <= n <= most for n in numbers)

    def scale_in_text(self) -> tuple[str, float] | None:
        """What the heading, a title or the cells' format says of a scale that was not applied."""
        if not self._column.money or self.scale or self._ratings or self.is_aside:
            return None
        for text in (self.heading, *self.table.titles):
            if (scale := stated_scale(text)) > 1:
                return repr(text.strip()[:80]), scale
        shown = next((cell for cell in self.cells if isinstance(cell, Abbreviated)), None)
        return None if shown is None else ("the format of its cells", shown.scale)


def times(number: float, scale: float) -> float:
    """The product, such that 7 at a scale of 0.01 is the same float as 0.07."""
    return number * scale if abs(scale) >= 1 else number / (1 / scale)


@dataclass
class Cells:
    """What the tables hold, with a fault for each cell that was left empty as unreadable.

    The model checks a lenient column only in the rows that need it, so such cells go to it as
    text, and their faults wait in ``deferred``.
    """

    frames: dict[str, pd.DataFrame] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    deferred: list[Fault] = field(default_factory=list)
    currencies: set[str] = field(default_factory=set)
    marks: set[str | None] = field(default_factory=set)


def read_cells(tables: Sequence[SavedTable], decimal: str | None, given: Conversions) -> Cells:
    numbers = {
        (table.kind, name, at): NumberColumn(table, name, at, given)
        for table in tables
        for name, position in table.columns.items()
        if COLUMNS[table.kind][name].range
        for at in [p for t in table.joins.get(name, ()) for p in t.times + t.over] or [position]
    }
    evidence = [column for column in numbers.values() if not column.is_aside]
    for column in numbers.values():
        column.mark = decimal or _decimal_mark(column, evidence)
    cells = Cells(
        currencies={unit for column in evidence for unit in column.units},
        marks={mark for column in evidence for mark in column.marks},
    )
    _warn_of_doubts(evidence, cells)
    for table in tables:
        read: dict[str, Any] = {}
        for name, position in table.columns.items():
            if (table.kind, name, position) not in numbers:
                texts = _each(
                    table, name, table.cells(name), _text_reader(table, name), cells.faults
                )
                read[name] = np.array(texts, dtype=object)
            elif name in table.joins:
                parts = {
                    at: part for (k, n, at), part in numbers.items() if (k, n) == (table.kind, name)
                }
                read[name] = _joined(table, name, parts, cells.faults)
            else:
                read[name] = _numbers(numbers[table.kind, name, position], cells)
        for (kind, _, _), column in numbers.items():
            if kind == table.kind and column.has_ranges and not column.is_aside:
                _add_ends(column, read, cells.faults)
        cells.frames[table.kind] = pd.DataFrame(
            {name: given.yearly(table.kind, name, values) for name, values in read.items()}
        )
    return cells


def _numbers(column: NumberColumn, cells: Cells) -> Any:
    table, name = column.table, column.name
    schema = COLUMNS[table.kind][name]
    lenient = schema.lenient and name not in table.mapped
    values = _each(
        table, name, column.cells, column.read, cells.deferred if lenient else cells.faults
    )
    if lenient and None in values:
        values = [
            _no_number(c) if v is None else v for c, v in zip(column.cells, values, strict=True)
        ]
    is_mixed = (lenient or schema.flag) and any(isinstance(v, str | bool) for v in values)
    return np.array(values, dtype=object if is_mixed else float)


def _no_number(cell: Any) -> str:
    """A cell as text that the model cannot take for a number."""
    text = cell.cause if isinstance(cell, Unreadable) else tidy_text(cell)
    return f"{text}?" if re.fullmatch(r"[-+\d_.e]+", text, re.IGNORECASE) else text


@np.errstate(all="ignore")
def _joined(
    table: SavedTable, name: str, parts: Mapping[int, NumberColumn], faults: list[Fault]
) -> Floats:
    """The largest part, or a sum of products, where an empty term with no weight counts as 0."""
    values = {
        at: np.array(_each(table, name, part.cells, part.read, faults, at), dtype=float)
        for at, part in parts.items()
    }
    if name in table.largest:
        return np.asarray(np.fmax.reduce(list(values.values())))
    total, given = np.zeros(len(table)), np.zeros(len(table), bool)
    for factor, above, below in table.joins[name]:
        term = (
            factor * math.prod(values[at] for at in above) / math.prod(values[at] for at in below)
        )
        total += np.where(np.isnan(term) & (factor == 1), 0.0, term)
        given |= ~np.isnan(term) & bool(above + below)
    return np.where(given, total, np.nan) * (next(iter(parts.values())).scale or 1)


def _add_ends(column: NumberColumn, read: dict[str, Any], faults: list[Fault]) -> None:
    table, names = column.table, _ENDS[column.name]
    pairs = _each(table, column.name, column.cells, column.read_ends, faults)
    ends = np.array([pair or [math.nan] * 2 for pair in pairs]).T
    for name, values in zip(names, ends, strict=True):
        read[name] = np.where(np.isnan(values), read.get(name, math.nan), values)
    place = table.place(None, column.position)
    _log.info("%s: each range is read as a 90%% interval, as %s and %s", place, *names)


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


def _warn_of_doubts(columns: Sequence[NumberColumn], cells: Cells) -> None:
    unscaled: dict[tuple[str, str, float], list[str]] = {}
    for column in columns:
        table, name = column.table, column.name
        place = table.place(None, column.position)
        if len(column.marks) > 1:
            _log.warning("%s mixes decimal points and decimal commas; check its numbers", place)
        if stated := column.scale_in_text():
            unscaled.setdefault((table.grid.place, *stated), []).append(family_of(name))
        if column.holds_scores():
            problem = (
                f"these look like scores, not amounts; give each a value in a table of ratings, "
                f"or confirm that they are amounts with --scale {name}=1"
            )
            if table.is_first_format or table.grid.format == TOML:
                _log.warning("%s: %s", place, problem)
            else:
                cells.faults.append(Fault(problem, place, table.kind, None, name))
    for (place, text, scale), names in unscaled.items():
        _log.warning(
            "%s: %s states a scale, but numbers are read as they stand; give the budget and all "
            "other amounts in that same scale, or apply it with %s",
            *(place, text, " ".join(f"--scale {n}={scale:.0f}" for n in dict.fromkeys(names))),
        )


def _each(
    table: SavedTable,
    name: str,
    cells: Sequence[Any],
    read: Callable[[Any], Any],
    faults: list[Fault],
    position: int | None = None,
) -> list[Any]:
    """Each cell as it is read, or None and a fault."""
    values, problems = list(cells), {}
    for row, cell in enumerate(cells):
        try:
            values[row] = read(cell)
        except ValueError as error:
            values[row], problems[row] = None, f"{name} is {_describe(cell, error)}"
    refused = np.zeros(len(values), bool)
    refused[list(problems)] = True
    listed = faults_of(table.kind, (refused, name, problems.__getitem__), str)
    column = name if position is None else position
    faults += [replace(fault, place=table.place(fault.row, column)) for fault in listed]
    return values


def _describe(cell: Any, error: ValueError) -> str:
    if isinstance(cell, Unreadable):
        return cell.cause
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        return f"the date or time {cell}; format the cell as a number or as text, and retype it"
    return f"{show(cell):.80}; {error}"


def _text_reader(table: SavedTable, name: str) -> Callable[[Any], Any]:
    column, exact = COLUMNS[table.kind][name], table.grid.format == TOML
    if name == "id" or (column.new and table.is_first_format):
        return tidy_text

    def read(cell: Any) -> Any:
        if is_blank(cell):
            return ""
        if isinstance(cell, Unreadable):
            raise ValueError
        if column.labels and exact:
            return str(cell)
        # A workbook stores the name 1.1 as a number.
        if (
            column.holds != "name"
            or name == "rating"
            or (not exact and isinstance(cell, str | bool | float))
        ):
            return tidy_text(cell)
        if (text := as_name(cell)) is None:
            raise ValueError(NAME_RULE)
        return text

    return read
