"""Text tables: commas, semicolons or tabs between the cells."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from bounded_sec.errors import ModelError
from bounded_sec.files.grid import TOP_ROWS, Grid
from bounded_sec.files.headings import Headings
from bounded_sec.files.text import read_text

MOST_COLUMNS = 16_384

_SEPARATORS = ",;\t|"
_SAMPLE_CHARACTERS = 100_000
# A spreadsheet runs a cell that begins so as a formula, unless an apostrophe stands before it.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")


def read_delimited(
    path: Path, kind: str, headings: Headings, encoding: str | None, top_only: bool = False
) -> Grid:
    """The file's rows, split at the separator under which its header names the most columns.

    Where it names none, the separator is the one that gives the most rows the same width.
    """
    text = read_text(path, "CSV", encoding)

    def top(separator: str) -> Grid:
        sample = Grid(str(path), separator)
        for row in _rows(path, text[:_SAMPLE_CHARACTERS], separator, strict=False):
            if len(sample.add([row]).rows) == TOP_ROWS:
                break
        return sample

    def merit(separator: str) -> tuple[int, int, int]:
        header, named = headings.find(sample := top(separator), kind)
        if named > 1:
            return named, len(header.cells), 0
        widths = Counter(len(row) for row in sample.rows if len(row) > 1)
        width, count = max(widths.items(), key=lambda pair: pair[::-1], default=(0, 0))
        # A comma is the likeliest of the separators to stand inside cells.
        return int(width > 0), count, 2 * width + (separator != ",")

    separator = max(_SEPARATORS, key=merit)
    if kind == "horizon" and len(headings.find(top(separator), kind)[0].cells) == 1:
        separator = ","  # Under a lone heading, each ; stands between two periods' labels.
    if top_only:
        return top(separator)
    # Strictly, or a quote left open would swallow the rows after it.
    return Grid(str(path), separator).add(_rows(path, text, separator, strict=True))


def _rows(path: Path, text: str, separator: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    number, guarded = 0, "'" in text
    try:
        for number, row in enumerate(reader, 1):
            if len(row) > MOST_COLUMNS:
                raise ModelError(
                    f"{path}, row {number}: too wide; the limit is {MOST_COLUMNS:,} columns"
                )
            yield number, [_unguard(cell) for cell in row] if guarded else row
    except csv.Error as error:
        raise ModelError(
            f"{path}, row {number + 1}: a quote is left open or out of place, or a cell is too "
            f'long ({error}); put the whole cell in quotes, and write a quote inside it as ""'
        ) from None


def _unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _guard(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def delimited_bytes(rows: Iterable[Sequence[Any]], separator: str = ",") -> bytes:
    """The rows as UTF-8, with the mark that Excel needs where they are not plain ASCII."""
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=separator).writerows(map(_guard, row) for row in rows)
    text = buffer.getvalue()
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "backslashreplace")
