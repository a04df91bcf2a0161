"""Column storage for one table, and the faults of its rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.errors import Fault, did_you_mean
from bounded_sec.form.arrays import Floats, Indices, Mask, Names
from bounded_sec.model.schema import SCHEMA
from bounded_sec.values import split_labels
from bounded_sec.wording import show

MOST_FAULTS_A_RULE = 100

# The rows that break a rule, the column to blame, and what to say of one row.
Breach = tuple[Mask, str, Callable[[int], str]]
Place = Callable[[int], str]


class Table:
    """Rows kept as arrays, which are never changed in place.

    An empty cell is NaN, or None among names and labels, and a column with no cells is absent. A
    choice is stored as its position among the column's choices, and a flag as 0 or 1. A name that
    refers to a row is stored as its number; an edge to control k has the target ``~k``.
    """

    def __init__(self, kind: str, size: int = 0, cells: Mapping[str, Any] | None = None) -> None:
        self.kind = kind
        self.size = size
        # Rows added one at a time wait here, so that adding n rows costs n, not n squared.
        self._chunks = [(size, dict(cells or {}))]
        self._indexes: dict[str, tuple[Any, pd.Index]] = {}

    @property
    def cells(self) -> dict[str, Any]:
        if len(self._chunks) > 1:
            chunks = [(size, cells) for size, cells in self._chunks if size]
            empty = {name: _empty_cell(v) for _, cells in chunks for name, v in cells.items()}
            joined = {
                name: np.concatenate(
                    [cells[name] if name in cells else np.full(n, filler) for n, cells in chunks]
                )
                for name, filler in empty.items()
            }
            self._chunks = [(self.size, joined)]
        return self._chunks[0][1]

    @property
    def names(self) -> Names:
        return self.texts("name")

    def extend(self, rows: Table) -> None:
        self._chunks.append((rows.size, rows.cells))
        self.size += rows.size

    def replace(self, **columns: Any) -> Table:
        return self._with_cells({**self.cells, **columns})

    def _with_cells(self, cells: dict[str, Any]) -> Table:
        table = Table(self.kind, self.size, cells)
        table._indexes = {n: kept for n, kept in self._indexes.items() if kept[0] is cells.get(n)}
        return table

    def index(self, name: str, make: Callable[[], pd.Index]) -> pd.Index:
        """A column of names as pandas holds them. That is slow to ``make``, and so is kept."""
        cells = self.cells.get(name)
        if name not in self._indexes or self._indexes[name][0] is not cells:
            self._indexes[name] = cells, make()
        return self._indexes[name][1]

    def put(self, rows: Mask, **columns: Any) -> Table:
        """A copy with other numbers in these rows. NaN empties a cell."""
        if not rows.any():
            return self
        cells = dict(self.cells)
        for name, values in columns.items():
            cells[name] = np.where(rows, values, cells.get(name, np.nan))
            if np.isnan(cells[name]).all():
                del cells[name]
            if unreadable_key(name) in cells:
                cells[unreadable_key(name)] = np.where(rows, None, cells[unreadable_key(name)])
        return self._with_cells(cells)

    def take(self, rows: Indices) -> Table:
        return Table(self.kind, len(rows), {name: v[rows] for name, v in self.cells.items()})

    def repeated(self, times: int) -> Table:
        """All the rows, so many times over."""
        if times == 1:
            return self
        cells = {name: np.tile(values, times) for name, values in self.cells.items()}
        return Table(self.kind, self.size * times, cells)

    def given(self, *names: str) -> Mask:
        """Which rows have a value of their own in any of these columns."""
        rows = np.zeros(self.size, bool)
        for name in self.cells.keys() & names:
            values = self.cells[name]
            rows |= pd.notna(values) if values.dtype == object else ~np.isnan(values)
        return rows

    def numbers(self, name: str, default: Any = None) -> Floats:
        """The column with its empty cells filled: by ``default``, the schema's, or NaN."""
        if default is None:
            default = SCHEMA[self.kind][name].default
        filler = np.nan if default is None else default
        if name not in self.cells:
            # Zeros that are never written take no memory.
            return np.full(self.size, filler, float) if np.any(filler) else np.zeros(self.size)
        return np.where(np.isnan(self.cells[name]), filler, self.cells[name])

    def flags(self, name: str) -> Mask:
        return self.numbers(name) > 0

    def texts(self, name: str) -> Names:
        return self.cells[name] if name in self.cells else np.full(self.size, None)

    def chooses(self, name: str, choice: str) -> Mask:
        """Which rows make this choice; an empty cell makes the first."""
        position = SCHEMA[self.kind][name].choices.index(choice)
        if name not in self.cells:
            return np.full(self.size, position == 0)
        return np.asarray(self.numbers(name, 0.0) == position)

    def positions(self, name: str) -> Indices:
        """The row numbers in a column that refers to another table."""
        return np.asarray(self.cells.get(name, ()), dtype=np.intp)

    def place(self, row: int) -> str:
        """A row, as a message names it."""
        name = self.names[row] if self.kind != "schedule" else None
        return f"{self.kind[:-1]} {name!r}" if name else f"{self.kind}, row {row + 1}"

    def fault(self, row: int, column: str, problem: str) -> Fault:
        return Fault(problem, self.place(row), self.kind, int(row), column)

    def breach(self, rows: Mask, name: str, rule: str) -> Breach:
        """These rows' numbers in the column break the rule."""
        return rows, name, lambda row: f"{name} is {show(self.cells[name][row])}; {rule}"


Tables = Mapping[str, Table]


def _empty_cell(values: Any) -> float | None:
    return None if values.dtype == object else np.nan


def unreadable_key(name: str) -> str:
    """Where a table keeps the cells of a lenient column that are not numbers."""
    return f"{name} as text"


def missing(rows: Mask, name: str, fix: str) -> Breach:
    return rows, name, lambda _: f"{name} is empty or NaN; {fix}"


def ordered(table: Table, low: str, high: str) -> Iterator[Breach]:
    if low in table.cells and high in table.cells:
        lows, highs = table.cells[low], table.cells[high]
        yield (
            (lows > highs) & (highs >= 0),
            low,
            lambda row: (
                f"{low} is {show(lows[row])}; it must be at most {high}, {show(highs[row])}"
            ),
        )


def faults_of(kind: str, breach: Breach, place: Place) -> Iterator[Fault]:
    """One fault for each row that breaks a rule."""
    broken, column, problem = breach
    rows = np.flatnonzero(broken)
    for row in rows[:MOST_FAULTS_A_RULE].tolist():
        yield Fault(problem(row), place(row), kind, row, column)
    if len(rows) > MOST_FAULTS_A_RULE:
        rest = len(rows) - MOST_FAULTS_A_RULE
        yield Fault(f"{rest:,} more rows have that fault in {column}", kind, kind, None, column)


class Groups:
    """Which rows carry each label of a column. The rows of several tables are numbered on."""

    def __init__(self, column: str, *tables: Table) -> None:
        codes, cells = pd.factorize(np.concatenate([table.texts(column) for table in tables]))
        order = np.argsort(codes, kind="stable")
        ends = np.searchsorted(codes[order], np.arange(len(cells) + 1))
        self.size = len(codes)
        self._parts: dict[str, list[Indices]] = {}
        self._members: dict[str, Indices] = {}
        for code, cell in enumerate(cells):
            for label in split_labels(cell):
                self._parts.setdefault(label, []).append(order[ends[code] : ends[code + 1]])

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def members(self, labels: str | None) -> Indices:
        """The rows with any of these labels, in order; all rows for None."""
        if labels is None:
            return np.arange(self.size)
        if labels not in self._members:
            parts = [part for label in split_labels(labels) for part in self._parts.get(label, ())]
            rows = np.concatenate([np.empty(0, np.intp), *parts])
            self._members[labels] = np.unique(rows) if len(parts) > 1 else rows
        return self._members[labels]

    def unknown(self, table: Table, holders: str) -> Breach:
        """The rows of the table whose ``group`` names one that is empty."""
        cells = table.texts("group")

        def stray(cell: str | None) -> list[str]:
            labels = [] if cell is None else split_labels(cell) or [cell]
            return [label for label in labels if label not in self._parts]

        def problem(row: int) -> str:
            label = stray(cells[row])[0]
            hint = did_you_mean(label, self._parts)
            return f"group {label!r} is empty{hint}; first give that group to some {holders}"

        return np.array([bool(stray(cell)) for cell in cells], bool), "group", problem
