"""Which sheet of a workbook, or which file of a folder, holds which table."""

from __future__ import annotations

import difflib
import logging
from collections.abc import Collection, Mapping
from pathlib import Path

from bounded_sec.errors import Fault, ModelError, did_you_mean, list_names, raise_faults
from bounded_sec.files.grid import TOP_ROWS, Grid
from bounded_sec.files.headings import Headings
from bounded_sec.files.paths import DELIMITED, WORKBOOKS, reading, suffix_of
from bounded_sec.files.workbook import Workbook
from bounded_sec.model.schema import TABLES, plain_heading

_log = logging.getLogger(__name__)


def files_in(folder: Path) -> dict[str, Path]:
    """The folder's file for each table that it has."""
    with reading(folder):
        files = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    stems = {path.name: path.stem for path in files if suffix_of(path) in DELIMITED + WORKBOOKS}
    found = _named_tables(folder, stems, "file")
    if not found:
        raise ModelError(f"{folder}: the folder must hold targets.csv, sources.csv and edges.csv")
    _note_unread(folder, "file", stems, found)
    return {kind: folder / name for kind, name in found.items()}


def grids_in(book: Workbook, headings: Headings, sheet: str | None) -> dict[str, Grid]:
    """The workbook's grid for each table that it has. ``sheet`` names that of the targets."""
    chosen = {} if sheet is None else {"targets": _sheet_named(book, sheet)}
    others = {name: name for name in book.sheets if name not in chosen.values()}
    found = _named_tables(book.path, others, "sheet", chosen)
    if "targets" not in found:
        rest = [name for name in book.sheets if name not in found.values()]
        # With no table at all, reading the first sheet gives the most useful message.
        if register := _recognise(book, rest, "targets", headings) or (
            rest[:1] if not found else []
        ):
            found["targets"] = register[0]
    _note_unread(book.path, "sheet", book.sheets, found)
    return {kind: book.grid(name) for kind, name in found.items()}


def grid_in(book: Workbook, kind: str, headings: Headings, sheet: str | None) -> Grid:
    """The grid of one table: the ``sheet`` given, the one named after it, or the one like it."""
    if sheet is not None:
        return book.grid(_sheet_named(book, sheet))
    named = [name for name in book.sheets if plain_heading(name) == kind]
    candidates = named or _recognise(book, book.sheets, kind, headings) or book.sheets
    return book.grid(candidates[0]) if candidates else Grid(str(book.path), "")


def _sheet_named(book: Workbook, sheet: str) -> str:
    for name in sorted(book.sheets, key=lambda name: name != sheet):
        if plain_heading(name) == plain_heading(sheet):
            return name
    raise ModelError(
        f"{book.path}: there is no sheet {sheet!r}{did_you_mean(sheet, book.sheets)}; "
        f"the sheets are {list_names(book.sheets)}"
    )


def _recognise(book: Workbook, sheets: list[str], kind: str, headings: Headings) -> list[str]:
    """The one sheet whose header is that of the table, if there is one."""
    if len(sheets) == 1 == len(book.sheets):
        return sheets
    named = {name: headings.find(book.grid(name, TOP_ROWS), kind)[1] for name in sheets}
    # Three columns make a table of targets; a summary or a legend may name one or two.
    enough = min(3, max(named.values(), default=0))
    alike = [name for name in sheets if named[name] >= max(enough, 2)]
    alike = [name for name in alike if not book.is_hidden(name)] or alike
    if len(alike) > 1:
        raise ModelError(
            f"{book.path}: the sheets {list_names(alike)} could each be the {kind}; "
            f"name one {kind!r}, or choose it with --sheet"
        )
    return alike


def _named_tables(
    place: Path, stems: Mapping[str, str], what: str, settled: Mapping[str, str] | None = None
) -> dict[str, str]:
    """The sheet or file named after each table. A misspelt ``edges`` would connect everything."""
    found, faults = dict(settled or {}), []
    for kind in [kind for kind in TABLES if kind not in found]:
        names = [name for name, stem in stems.items() if plain_heading(stem) == kind]
        if len(names) > 1:
            faults.append(f"{list_names(names)} are both the {kind}; keep one")
        if names:
            found[kind] = names[0]
            continue
        for name, stem in stems.items():
            word = plain_heading(stem)
            close = difflib.get_close_matches(word, [kind], cutoff=0.8)
            if (close or kind in word.split("_")) and word != "resources":
                faults.append(
                    f"unknown {what} {name!r} (did you mean {kind!r}?); rename it to that, "
                    "or to something unlike it"
                )
    raise_faults(Fault(problem, str(place)) for problem in faults)
    return found


def _note_unread(place: Path, what: str, names: Collection[str], found: Mapping[str, str]) -> None:
    if unread := [name for name in names if name not in (*found.values(), "notes")]:
        _log.info("%s: %ss not used: %s", place, what, list_names(unread))
