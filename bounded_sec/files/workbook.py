"""Excel workbooks. Formulas are never run: a cell gives the value that was stored with it."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from functools import cache
from itertools import islice, repeat
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.cell import WriteOnlyCell
from openpyxl.reader.excel import ExcelReader
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter, range_boundaries

from bounded_sec.errors import ModelError
from bounded_sec.files.grid import WORKBOOK, Abbreviated, Grid, Percentage, Unreadable
from bounded_sec.files.numbers import stated_scale
from bounded_sec.files.paths import check_size, read_bytes

MOST_ROWS = 1_048_576
MOST_CELLS = 20_000_000

_FORMULA = re.compile(rb"<(?:\w{1,9}:)?f[ >/]")
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
# XML cannot hold control characters, so a workbook spells them as _x001B_.
_SPELT = re.compile(r"_x(00[01][0-9A-F]|005F|FFF[EF])_")
_TO_SPELL = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
# Strict Open XML differs from the usual kind, for our purposes, only in its namespaces.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/(main|relationships)")
_HIDDEN = re.compile(rb"<(?:\w{1,9}:)?(row|col)\s([^<>]*\bhidden=.(?:1|true)[^<>]*)>")
_MERGED = re.compile(rb"<(?:\w{1,9}:)?mergeCell\s+ref=.([A-Z]+\d+:[A-Z]+\d+)")
# The parts of a number format that are shown as they stand, or that only set colour and spacing.
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]')


class Workbook:
    """A workbook open for reading."""

    def __init__(self, path: Path) -> None:
        self.path = path
        content = read_bytes(path, "workbook")
        with self._reading(), zipfile.ZipFile(io.BytesIO(content)) as archive:
            parts = archive.infolist()
            check_size(path, sum(part.file_size for part in parts), "workbook", " unpacked")

            if any(_STRICT.search(archive.read(p)) for p in parts if p.filename == "_rels/.rels"):
                content = _transitional(archive)

            def holds(folder: str, pattern: re.Pattern[bytes]) -> bool:
                return any(pattern.search(archive.read(p)) for p in parts if folder in p.filename)

            # Libraries that cannot calculate store 0 for every formula, and set this flag.
            self._never_calculated = holds("workbook.xml", _NEVER_CALCULATED)
            self._values = _open(content, data_only=True)
            self._formulas = _open(content, data_only=False) if holds("sheet", _FORMULA) else None
        self._content = content
        self.sheets: list[str] = [sheet.title for sheet in self._values.worksheets]

    def is_hidden(self, sheet: str) -> bool:
        return bool(self._values[sheet].sheet_state != "visible")

    def grid(self, sheet: str, most_rows: int | None = None) -> Grid:
        """The filled rows of a sheet, or of its top."""
        grid = Grid(f"{self.path}, sheet {sheet!r}", WORKBOOK)
        with self._reading():
            grid.add(islice(self._rows(sheet, grid.place), most_rows))
            if most_rows is None:
                _add_layout(grid, self._xml_of(sheet))
        return grid

    def _xml_of(self, sheet: str) -> bytes:
        """openpyxl tells of hidden and merged cells only if it holds a whole workbook in memory."""
        reader = ExcelReader(io.BytesIO(self._content), read_only=True, keep_links=False)
        with reader.archive as archive:
            reader.read_manifest()
            reader.read_workbook()
            parts = {entry.name: link.target for entry, link in reader.parser.find_sheets()}
            return bytes(archive.read(parts[sheet]))

    def _rows(self, sheet: str, place: str) -> Iterator[tuple[int, list[Any]]]:
        formulas = _rows_of(self._formulas[sheet]) if self._formulas else repeat(None)
        cells = 0
        rows = zip(_rows_of(self._values[sheet]), formulas, strict=False)
        for number, (row, written) in enumerate(rows, 1):
            cells += len(row)
            if cells > MOST_CELLS or number > MOST_ROWS:
                raise ModelError(
                    f"{place}: too large; the size limit is {MOST_ROWS:,} rows and {MOST_CELLS:,} "
                    "cells. Delete the rows and columns beyond the table, or save it as CSV"
                )
            yield number, list(map(self._value, row, written or row))

    def _value(self, cell: Any, written: Any) -> Any:
        value = cell.value
        # A formula whose result is empty text has the type "str".
        unset = cell.data_type != "str" if value is None else self._never_calculated and value == 0
        if unset and written.data_type == "f":
            return Unreadable(
                "a formula with no stored value; open the workbook in a spreadsheet program and "
                "save it, or type the value"
            )
        if cell.data_type == "e":
            return Unreadable(f"the spreadsheet error {value}; mend the cell")
        if isinstance(value, str):
            return _SPELT.sub(lambda found: chr(int(found[1], 16)), value)
        if value is None or cell.data_type != "n":
            return value
        shown = cell.number_format
        if isinstance(value, int) and shown.startswith("00") and not shown.strip("0"):
            return str(value).zfill(len(shown))
        return _as_shown(value, shown)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                # These tell of styles and extensions that would be lost on saving.
                warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
                yield
        except (ModelError, MemoryError):
            raise
        except Exception as error:  # A damaged workbook raises errors of a dozen kinds.
            raise ModelError(
                f"{self.path}: cannot be read as a workbook ({error!s:.100}); it may be damaged, "
                "locked with a password or of another format. Save it again as .xlsx or CSV"
            ) from error


def _as_shown(value: float, number_format: str) -> float:
    codes, literals = _format_parts(number_format, value < 0)
    if "%" in codes:
        return Percentage(value)
    if "%" in literals:  # The sign is only written after the number, which is not multiplied.
        return Percentage(Decimal(repr(value)).scaleb(-2))
    # Each comma after the last digit shows the number divided by a thousand.
    if literals and not re.search(r"[0#?],+\s*$", codes) and (scale := stated_scale(literals)) > 1:
        return Abbreviated(value, scale)
    return value


@cache
def _format_parts(number_format: str, negative: bool) -> tuple[str, str]:
    """The codes and the literal text in the format's section for numbers of this sign."""
    sections = [["", ""]]
    for part in re.finditer(rf"{_LITERAL.pattern}|(.)", number_format):
        if part[4] == ";":
            sections.append(["", ""])
        else:
            sections[-1][0] += part[4] or ""
            sections[-1][1] += part[1] or part[2] or part[3] or ""
    codes, literals = sections[negative and len(sections) > 1]
    return codes, literals.strip()


def _add_layout(grid: Grid, xml: bytes) -> None:
    for kind, attributes in _HIDDEN.findall(xml) if b"hidden=" in xml else ():
        numbers = {key: int(n) for key, n in re.findall(rb"\b(r|min|max)=.(\d+)", attributes)}
        if kind == b"row":
            grid.hidden_rows.add(numbers.get(b"r", 0))
        else:
            grid.hidden_columns.append(range(numbers.get(b"min", 1) - 1, numbers.get(b"max", 0)))
    for cells in _MERGED.findall(xml) if b"mergeCell" in xml else ():
        left, top, right, bottom = range_boundaries(cells.decode())
        grid.merged.append((range(top, bottom + 1), range(left - 1, right)))


def _transitional(archive: zipfile.ZipFile) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            usual = _STRICT.sub(
                rb"http://schemas.openxmlformats.org/\1/2006/\2", archive.read(name)
            )
            copy.writestr(name, usual)
    return buffer.getvalue()


def _open(content: bytes, data_only: bool) -> Any:
    file = io.BytesIO(content)
    return openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)


def _rows_of(sheet: Any) -> Iterator[Any]:
    # The size that a sheet states may be too small, or the whole grid.
    sheet.reset_dimensions()
    return iter(sheet.iter_rows())


def workbook_bytes(sheets: Mapping[str, Iterable[Sequence[Any]]]) -> bytes:
    """A workbook of these sheets, each with its first row in bold."""
    listed = {title: list(islice(rows, MOST_ROWS + 1)) for title, rows in sheets.items()}
    for title, rows in listed.items():
        if len(rows) > MOST_ROWS:
            raise ModelError(f"{title} need more than a sheet's {MOST_ROWS:,} rows; write CSV")
    book = openpyxl.Workbook(write_only=True)
    for title, rows in listed.items():
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2"
        for position, column in enumerate(zip(*rows[:200], strict=False), 1):
            longest = max(len(cell) if isinstance(cell, str) else 12 for cell in column)
            sheet.column_dimensions[get_column_letter(position)].width = min(longest, 80) + 3
        for number, row in enumerate(rows):
            sheet.append([_cell(sheet, value, bold=number == 0) for value in row])
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _cell(sheet: Any, value: Any, bold: bool) -> Any:
    if value is None or value != value:
        return None
    # Left to itself openpyxl takes "=1+1" for a formula, and drops a float's last digit.
    text = _TO_SPELL.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
    cell = WriteOnlyCell(sheet, text.encode(errors="backslashreplace").decode())
    cell.data_type = "s" if isinstance(value, str | bool) or abs(value) == float("inf") else "n"
    if cell.data_type == "n" and abs(value) >= 1000:
        cell.number_format = "#,##0"
    if bold:
        cell.font = Font(bold=True)
    return cell
