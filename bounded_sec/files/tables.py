"""From a file or folder to DataFrames that remember where their cells came from."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from bounded_sec.errors import Fault, ModelError, raise_faults
from bounded_sec.files import layouts
from bounded_sec.files.cells import read_cells
from bounded_sec.files.delimited import read_delimited
from bounded_sec.files.grid import Grid
from bounded_sec.files.headings import Headings
from bounded_sec.files.numbers import decimal_mark, warn_of_currencies
from bounded_sec.files.paths import DELIMITED, WORKBOOKS, PathLike, as_path, reading, suffix_of
from bounded_sec.files.saved import SavedTable
from bounded_sec.files.toml import Document, Pointer, read_toml
from bounded_sec.files.totals import total_faults
from bounded_sec.files.workbook import Workbook
from bounded_sec.model.schema import TABLES

# Leaving one of these unread cannot make another cell look wrong. None is an unknown key.
_OPTIONAL = {None, "gamma", "floor", "cap", "current", "min_spend", "tau", "effectiveness"}


@dataclass(frozen=True)
class Tables:
    """What a file holds, not yet checked as a network: ``frames`` has only the tables it has.

    ``gamma`` and ``budget`` are None unless the file states them. ``inputs`` must not be written.
    """

    path: Path
    frames: dict[str, pd.DataFrame]
    gamma: float | None
    budget: float | None
    inputs: tuple[Path, ...]
    currencies: set[str]
    mark: str | None
    _saved: dict[str, SavedTable] = field(repr=False)
    _unread: list[Fault] = field(repr=False)

    @contextmanager
    def locating_faults(self) -> Iterator[None]:
        """Give the faults of a block that checks ``frames`` their file, row and column.

        Cells that could not be read are raised with them, or alone if the block finds nothing.
        """
        try:
            yield
        except ModelError as error:
            faults = [*self._unread, *map(self._locate, _not_covered(error.faults, self._unread))]
            raise type(error)(*sorted(faults, key=_reading_order)) from None
        raise_faults(sorted(self._unread, key=_reading_order))

    def _locate(self, fault: Fault) -> Fault:
        table = self._saved.get(fault.table or "")
        place = str(self.path) if table is None else table.place(fault.row, fault.column)
        names_a_node = fault.place and not fault.place.startswith(tuple(TABLES))
        return replace(fault, place=f"{place} ({fault.place})" if names_a_node else place)


def _not_covered(faults: Iterable[Fault], known: Iterable[Fault]) -> Iterator[Fault]:
    """Drop the faults of cells, rows and columns that are known to be unreadable."""
    covered = {(fault.table, fault.row, fault.column) for fault in known if fault.table}
    for fault in faults:
        spans = ((fault.row, fault.column), (fault.row, None), (None, fault.column))
        if not any((fault.table, *span) in covered for span in spans):
            yield fault


def _reading_order(fault: Fault) -> tuple[int, int]:
    return [None, *TABLES].index(fault.table), -1 if fault.row is None else fault.row


def read_tables(path: PathLike, **settings: Any) -> Tables:
    """Read any format but Python, with ``load``'s columns, sheet, decimal and encoding.

    The file may hold any of the three tables. Raises ``ModelError`` for what cannot be read.
    """
    tables = scan_tables(as_path(path), **settings)
    warn_of_currencies(tables.currencies)
    with tables.locating_faults():
        return tables


def scan_tables(
    path: Path,
    *,
    columns: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Tables:
    """As ``read_tables``, but faults in single cells wait for ``locating_faults``."""
    layout = _layout(path, encoding, decimal)
    headings = Headings(layout.columns, columns)
    mark = decimal_mark(decimal or layout.decimal)
    grids = _grids(path, layout, headings, sheet, encoding or layout.encoding)
    saved = {kind: SavedTable(kind, grids[kind], headings) for kind in TABLES if kind in grids}
    frames, faults, currencies = _read(saved, list(headings.unmatched(path)), mark)
    inputs = [path, *(table.path for table in layout.tables.values() if isinstance(table, Pointer))]
    if os.path.isdir(path):  # A file of such a name would be read the next time.
        inputs += [path / f"{kind}{suffix}" for kind in TABLES for suffix in DELIMITED + WORKBOOKS]
    return Tables(
        path, frames, layout.gamma, layout.budget, tuple(inputs), currencies, mark, saved, faults
    )


def _read(
    saved: Mapping[str, SavedTable], unmatched: list[Fault], mark: str | None
) -> tuple[dict[str, pd.DataFrame], list[Fault], set[str]]:
    """Frames, faults and currencies. Faults are raised if a column that rows need is in doubt."""
    for table in saved.values():
        table.warn_of_layout()
    explained = {fault.column for fault in unmatched}
    in_header = [
        *unmatched,
        *(
            f
            for table in saved.values()
            for f in table.heading_faults()
            if f.column not in explained
        ),
    ]
    frames, in_cells, currencies = read_cells(list(saved.values()), mark)
    in_rows = [fault for table in saved.values() for fault in table.split_row_faults()]
    in_rows += [
        fault for kind, table in saved.items() for fault in total_faults(table, frames[kind])
    ]
    in_rows += saved["targets"].bare_row_faults(in_rows) if "targets" in saved else ()
    faults = [*in_header, *in_rows, *_not_covered(in_cells, in_rows)]
    if any(fault.column not in _OPTIONAL for fault in in_header):
        raise_faults(sorted(faults, key=_reading_order))
    for table in saved.values():
        table.warn_of_scales()
    return frames, faults, currencies


def _layout(path: Path, encoding: str | None, decimal: str | None) -> Document:
    """Where the tables are. For a workbook that is not known until it is open."""
    with reading(path):
        path.stat()
    if path.is_dir():
        return Document({kind: Pointer(file) for kind, file in layouts.files_in(path).items()})
    if suffix_of(path) == ".toml":
        return read_toml(path, encoding, decimal)
    if suffix_of(path) in DELIMITED:
        return Document({"targets": Pointer(path)})
    if suffix_of(path) in WORKBOOKS:
        return Document({})
    raise ModelError(
        f"{path}: this kind of file cannot be read; save it as .xlsx, .csv, .txt or .toml"
    )


def _grids(
    path: Path, layout: Document, headings: Headings, sheet: str | None, encoding: str | None
) -> dict[str, Grid]:
    if suffix_of(path) in WORKBOOKS and not layout.tables:
        return layouts.grids_in(Workbook(path), headings, sheet)
    if sheet is not None:
        raise ModelError(f"{path}: sheet is {sheet!r}, but this is not a workbook; drop it")
    open_workbook = cache(Workbook)

    def follow(kind: str, pointer: Pointer) -> Grid:
        if suffix_of(pointer.path) in WORKBOOKS:
            return layouts.grid_in(open_workbook(pointer.path), kind, headings, pointer.sheet)
        if suffix_of(pointer.path) in DELIMITED and pointer.sheet is None:
            return read_delimited(pointer.path, kind, headings, encoding)
        raise ModelError(
            f"{path}: {kind} points to {pointer.path}; it must be a .csv or .txt file, "
            "or a sheet of an .xlsx file"
        )

    return {
        kind: follow(kind, table) if isinstance(table, Pointer) else table
        for kind, table in layout.tables.items()
    }
