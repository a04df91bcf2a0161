"""From a file or folder to DataFrames that remember where their cells came from."""

from __future__ import annotations

import logging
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
from bounded_sec.files.cells import Cells, read_cells
from bounded_sec.files.columns import COLUMNS
from bounded_sec.files.conversions import (
    Conversions,
    HalvingCost,
    read_ratings,
    read_scales,
    unused_keys,
)
from bounded_sec.files.delimited import read_delimited
from bounded_sec.files.grid import Grid
from bounded_sec.files.headings import Headings
from bounded_sec.files.numbers import decimal_mark
from bounded_sec.files.paths import DELIMITED, WORKBOOKS, reading, suffix_of
from bounded_sec.files.registers import Register
from bounded_sec.files.saved import SavedTable
from bounded_sec.files.toml import Document, Pointer, read_toml
from bounded_sec.files.workbook import Workbook
from bounded_sec.model.estimates import FREQUENCIES, LOSSES
from bounded_sec.model.schema import TABLES

_log = logging.getLogger(__name__)

# Leaving one of these unread cannot make another cell look wrong. None is an unknown key.
_OPTIONAL = {None, "gamma", "floor", "cap", "current", "min_spend", "tau", "effectiveness"}
_ESTIMATES = {"probability", "expected_loss", *LOSSES, *FREQUENCIES}
# For a control or an effect that was made from a risk's row, the columns there.
_IN_ROW = {"name": "control", "cost": "control_cost", "target": "name"}


@dataclass(frozen=True)
class Scan:
    """A file's tables, found but not yet read. ``inputs`` must not be written.

    ``document`` has the settings of a TOML file, and ``conversions`` those of the caller too.
    """

    path: Path
    document: Document
    saved: dict[str, SavedTable]
    conversions: Conversions
    mark: str | None
    inputs: tuple[Path, ...]
    faults: list[Fault]

    @property
    def register(self) -> Path:
        """The file or folder that holds the targets."""
        targets = self.document.tables.get("targets")
        is_file = isinstance(targets, Pointer) and not os.path.isdir(self.path)
        return targets.path if is_file else self.path  # type: ignore[union-attr]

    def read(self, conversions: Conversions | None = None) -> Tables:
        """Faults are raised if a column that rows need is in doubt, and otherwise kept."""
        given = conversions or self.conversions
        cells = read_cells(list(self.saved.values()), self.mark, given)
        in_rows = [
            f for kind, table in self.saved.items() for f in table.row_faults(cells.frames[kind])
        ]
        faults = [*self.faults, *in_rows, *_not_covered(cells.faults, in_rows)]
        if any(fault.column not in _OPTIONAL for fault in self.faults):
            raise_faults(sorted(faults, key=_reading_order))
        first_rows = {k: frame.iloc[0].to_dict() for k, frame in cells.frames.items() if len(frame)}
        faults += _not_covered(
            Register(self.path, self.saved, cells.frames, given).restate(), faults
        )
        return Tables(self, cells, first_rows, faults)


@dataclass(frozen=True)
class Tables:
    """What a file holds, not yet checked as a network: ``frames`` has only the tables it has."""

    scan: Scan
    cells: Cells = field(repr=False)
    first_rows: dict[str, dict[Any, Any]] = field(repr=False)
    _unread: list[Fault] = field(repr=False)

    @property
    def frames(self) -> dict[str, pd.DataFrame]:
        return self.cells.frames

    @contextmanager
    def locating_faults(self) -> Iterator[None]:
        """Give the faults of a block that checks ``frames`` their file, row and column.

        Cells that could not be read are raised with them, or alone if the block finds nothing.
        """
        try:
            yield
        except ModelError as error:
            deferred = {(f.table, f.row, f.column): f for f in self.cells.deferred}
            found = _not_covered(map(self._locate, error.faults), self._unread)
            faults = [*self._unread, *(deferred.get((f.table, f.row, f.column), f) for f in found)]
            raise type(error)(*sorted(dict.fromkeys(faults), key=_reading_order)) from None
        raise_faults(sorted(self._unread, key=_reading_order))

    def _locate(self, fault: Fault) -> Fault:
        kind, row, column = fault.table, fault.row, fault.column
        if row is not None and kind in self.frames:
            index = self.frames[kind].index
            row = int(index[row]) if row < len(index) else None
            if row is not None and row < 0:
                kind, row, column = "targets", ~row, _IN_ROW.get(column or "", column)
        table = self.scan.saved.get(kind or "")
        place = str(self.scan.path) if table is None else table.place(row, column)
        names_a_node = fault.place and not fault.place.startswith(tuple(COLUMNS))
        place = f"{place} ({fault.place})" if names_a_node else place
        return Fault(fault.problem, place, kind, row, column)


def _not_covered(faults: Iterable[Fault], known: Iterable[Fault]) -> Iterator[Fault]:
    """Drop the faults of cells, rows and columns that are known to be unreadable."""
    covered = {(fault.table, fault.row, fault.column) for fault in known if fault.table}
    # A cell that was left empty makes its row look incomplete in other ways.
    emptied = {(table, row) for table, row, column in covered if column in _ESTIMATES}
    for fault in faults:
        spans = ((fault.row, fault.column), (fault.row, None), (None, fault.column))
        follows = (fault.table, fault.row) in emptied and " is empty " in fault.problem
        if not follows and not any((fault.table, *span) in covered for span in spans):
            yield fault


def _reading_order(fault: Fault) -> tuple[int, int]:
    return [None, *COLUMNS].index(fault.table), -1 if fault.row is None else fault.row


def scan_tables(
    path: Path,
    document: Document | None = None,
    *,
    columns: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    scale: Mapping[str, Any] | None = None,
    halving_cost: Any = None,
    has_horizon: bool = False,
) -> Scan:
    """Find the tables of a file, or of a ``document`` that is yet to be written there."""
    if document is None:
        document = _document(path, Headings(columns), encoding, decimal, has_horizon)
    headings, mark = Headings(document.columns, columns), decimal_mark(decimal or document.decimal)
    grids = _grids(path, document, headings, sheet, encoding or document.encoding, has_horizon)
    saved = {
        k: SavedTable(k, grids[k], headings, document.leave_out) for k in COLUMNS if k in grids
    }
    given = replace(
        document.conversions, scales={**document.conversions.scales, **read_scales(scale, mark)}
    )
    if halving_cost is not None:
        given = replace(given, halving_cost=HalvingCost.read(halving_cost, mark))
    faults = _heading_faults(path, saved, headings, given)
    for key, years in given.years.items():
        span = f"{years:g} years" if years >= 1 else f"1/{1 / years:g} of a year"
        _log.info("%s: the numbers of %s cover %s, and are converted to a year's", path, key, span)
    if (ratings := saved.pop("ratings", None)) is not None:
        given = _with_ratings(given, ratings, saved, mark, faults)
    inputs = [path, *(t.path for t in document.tables.values() if isinstance(t, Pointer))]
    if os.path.isdir(path):  # A file of such a name would be read the next time.
        inputs += [path / f"{kind}{suffix}" for kind in TABLES for suffix in DELIMITED + WORKBOOKS]
    return Scan(path, document, saved, given, mark, tuple(inputs), faults)


def _heading_faults(
    path: Path, saved: Mapping[str, SavedTable], headings: Headings, given: Conversions
) -> list[Fault]:
    faults = list(headings.unmatched(path))
    explained = {fault.column for fault in faults}
    supplied = {*saved, *given.defaults, *(["halving_cost"] if given.halving_cost else [])}
    if "controls" in saved and "control_reduction" in saved["controls"].columns:
        supplied.add("reduction")
    for table in saved.values():
        table.tell_of_layout()
        faults += [f for f in table.heading_faults(supplied) if f.column not in explained]
    columns = [(kind, name) for kind, table in saved.items() for name in table.columns]
    for what, keys in () if faults else (("is a scale", given.scales), ("are years", given.years)):
        for key in unused_keys(keys, columns):
            problem = f"there {what} for {key}, but no such column is read; map one, or drop it"
            faults.append(Fault(problem, str(path), column=key))
    return faults


def _with_ratings(
    given: Conversions,
    table: SavedTable,
    others: Mapping[str, SavedTable],
    mark: str | None,
    in_headers: list[Fault],
) -> Conversions:
    raise_faults(in_headers if any(fault.table == "ratings" for fault in in_headers) else ())
    cells = read_cells([table], mark, Conversions())
    faults = [*table.row_faults(cells.frames["ratings"]), *cells.faults]
    ratings = read_ratings(table, cells.frames["ratings"], others.values(), faults)
    raise_faults(sorted([*in_headers, *faults], key=_reading_order) if faults else ())
    return replace(given, ratings=ratings)


def _document(
    path: Path, headings: Headings, encoding: str | None, decimal: str | None, has_horizon: bool
) -> Document:
    """Where the tables are. For a workbook that is not known until it is open."""
    with reading(path):
        path.stat()
    if path.is_dir():
        files = layouts.files_in(path, headings, encoding, has_horizon)
        return Document({kind: Pointer(file) for kind, file in files.items()})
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
    path: Path,
    document: Document,
    headings: Headings,
    sheet: str | None,
    encoding: str | None,
    has_horizon: bool,
) -> dict[str, Grid]:
    if suffix_of(path) in WORKBOOKS and not document.tables:
        return layouts.grids_in(Workbook(path), headings, sheet, has_horizon)
    if sheet is not None:
        raise ModelError(f"{path}: sheet is {sheet!r}, but this is not a workbook; drop it")
    open_workbook = cache(Workbook)

    def follow(kind: str, pointer: Pointer) -> Grid:
        if suffix_of(pointer.path) in WORKBOOKS:
            grid = layouts.grid_in(open_workbook(pointer.path), kind, headings, pointer.sheet)
        elif suffix_of(pointer.path) in DELIMITED and pointer.sheet is None:
            grid = read_delimited(pointer.path, kind, headings, encoding)
        else:
            raise ModelError(
                f"{path}: {kind} points to {pointer.path}; it must be a .csv or .txt file, "
                "or a sheet of an .xlsx file"
            )
        return pointer.arrange(grid)

    return {
        kind: follow(kind, table) if isinstance(table, Pointer) else table
        for kind, table in document.tables.items()
    }
