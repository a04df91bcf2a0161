"""Rows of cells as a file holds them, before any is given a meaning."""

from __future__ import annotations

import re
import unicodedata
from bisect import bisect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

# Besides these, a grid's format may be the separator of a text file.
WORKBOOK, TOML = "workbook", "TOML"

# A header is looked for among this many filled rows.
TOP_ROWS = 100


@dataclass(frozen=True)
class Unreadable:
    """A cell that holds something, but no value."""

    cause: str


class Percentage(float):
    """A workbook's number that is shown as a percentage."""


class Abbreviated(float):
    """A workbook's number whose format writes a scale after it, as ``0"k"`` does."""

    scale: float

    def __new__(cls, value: float, scale: float) -> Abbreviated:
        number = super().__new__(cls, value)
        number.scale = scale
        return number


def letters(position: int) -> str:
    """A column's name in a spreadsheet: A for 0, AA for 26."""
    rest, last = divmod(position, 26)
    return (letters(rest - 1) if rest else "") + chr(ord("A") + last)


def position_of(text: str) -> int:
    """The position of the column that these letters name, or -1."""
    if not re.fullmatch("[A-Z]{1,3}", text):
        return -1
    return sum((ord(letter) - ord("A") + 1) * 26**i for i, letter in enumerate(text[::-1])) - 1


def tidy_text(cell: object) -> str:
    """Any cell as text, without the differences that nobody can see in a spreadsheet."""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell.replace("\xa0", " ").strip("\0").strip())
    if isinstance(cell, bool | float):  # A workbook stores the name 1.1 as a number.
        return str(cell).upper().removesuffix(".0")
    return "" if cell is None or isinstance(cell, Unreadable) else str(cell)


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


@dataclass
class Grid:
    """The filled rows of a file or sheet. ``labels`` holds each one's number, or its place.

    A sheet may hide rows, by number, and columns; ``merged`` has each block's rows and columns.
    ``header`` is the number of the header's row where the user has given it, or 0 for none.
    With ``fill_merged``, a cell that is merged down several rows of data counts in each.
    """

    place: str
    format: str
    rows: list[Sequence[Any]] = field(default_factory=list)
    labels: list[int | str] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: list[range] = field(default_factory=list)
    merged: list[tuple[range, range]] = field(default_factory=list)
    header: int | None = None
    fill_merged: bool = False

    @property
    def width(self) -> int:
        return max(map(len, self.rows[:TOP_ROWS]), default=0)

    def column(self, position: int, rows: Iterable[int]) -> list[Any]:
        """The cells of these rows at one position; None where a row ends before it."""
        found = map(self.rows.__getitem__, rows)
        return [row[position] if position < len(row) else None for row in found]

    def place_of(self, row: int) -> str:
        label = self.labels[row]
        return f"{self.place}, {f'row {label}' if isinstance(label, int) else label}"

    def filled_down(self, first: int) -> Grid:
        """With each cell that is merged down, from the row ``first`` on, in all of its rows."""
        rows, kept = list(self.rows), []
        numbers = [label for label in self.labels if isinstance(label, int)]
        for down, across in self.merged:
            start, stop, at = bisect(numbers, down[0] - 1), bisect(numbers, down[-1]), across[0]
            if start < first or stop - start < 2 or len(across) > 1:
                kept.append((down, across))
                continue
            for row in range(start + 1, stop):
                cells = [*rows[row], *[None] * (at + 1 - len(rows[row]))]
                cells[at] = self.column(at, [start])[0]
                rows[row] = cells
        return replace(self, rows=rows, merged=kept)

    def add(self, rows: Iterable[tuple[int, Sequence[Any]]]) -> Grid:
        """Keep those of the numbered rows that hold anything."""
        for number, row in rows:
            if not all(map(is_blank, row)):
                self.rows.append(row)
                self.labels.append(number)
        return self
