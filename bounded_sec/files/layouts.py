"""Which sheet of a workbook, or which file of a folder, holds which table."""

from __future__ import annotations

import contextlib
import difflib
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path

from bounded_sec.errors import Fault, ModelError, did_you_mean, list_names, raise_faults
from bounded_sec.files.columns import COLUMNS, EFFECT
from bounded_sec.files.delimited import read_delimited
from bounded_sec.files.grid import TOP_ROWS, Grid
from bounded_sec.files.headings import Headings
from bounded_sec.files.paths import DELIMITED, WORKBOOKS, reading, suffix_of
from bounded_sec.files.workbook import Workbook
from bounded_sec.model.checks import LIMITS
from bounded_sec.model.schema import TABLES, plain_heading

_log = logging.getLogger(__name__)

_NEWER = [kind for kind in COLUMNS if kind not in TABLES]
# The tables that are read only beside another.
_BESIDE = {"controls": "effects", "effects": "controls", "schedule": "horizon"}


def files_in(
    folder: Path, headings: Headings, encoding: str | None, has_horizon: bool = False
) -> dict[str, Path]:
    """The folder's file for each table that it has."""

    def grid_of(name: str, kind: str) -> Grid:
        if suffix_of(folder / name) in WORKBOOKS:
            return grid_in(Workbook(folder / name), kind, headings, None)
        return read_delimited(folder / name, kind, headings, encoding, top_only=True)

    stems = {path.name: path.stem for path in tables_in(folder)}
    found = _newer_tables(folder, stems, grid_of, headings, has_horizon)
    found |= _named_tables(
        folder, {n: s for n, s in stems.items() if n not in found.values()}, "file"
    )
    if not found.keys() & TABLES.keys():
        problem = "the folder must hold targets.csv, sources.csv and edges.csv"
        raise ModelError(Fault(problem, str(folder), "targets" if stems else None))
    _note_unread(folder, "file", stems, found)
    return {kind: folder / name for kind, name in found.items()}


def tables_in(folder: Path) -> list[Path]:
    """The folder's files that may hold a table."""
    with reading(folder):
        files = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    return [path for path in files if suffix_of(path) in DELIMITED + WORKBOOKS]


def grids_in(
    book: Workbook, headings: Headings, sheet: str | None, has_horizon: bool = False
) -> dict[str, Grid]:
    """The workbook's grid for each table that it has. ``sheet`` names that of the targets."""
    found = {} if sheet is None else {"targets": sheet_named(book.path, book.sheets, sheet)}

    def others() -> dict[str, str]:
        return {name: name for name in book.sheets if name not in found.values()}

    newer = _newer_tables(
        book.path, others(), lambda name, _: book.grid(name, TOP_ROWS), headings, has_horizon
    )
    found |= newer
    found = _named_tables(book.path, others(), "sheet", found)
    if "targets" not in found:
        rest = list(others())
        register = _recognise(book, rest, "targets", headings)
        if not register and not found.keys() & TABLES.keys():
            # With no table at all, reading the fullest sheet gives the most useful message.
            register = sorted(rest, key=lambda name: -sum(map(len, book.grid(name, TOP_ROWS).rows)))
        if register:
            found["targets"] = register[0]
    _note_unread(book.path, "sheet", book.sheets, found)
    return {kind: book.grid(name) for kind, name in found.items()}


def has_columns_of(grid: Grid, kind: str, headings: Headings) -> bool:
    """Whether a grid has the columns that make it the table ``kind``."""
    named = headings.match(headings.find(grid, kind)[0].cells, kind).positions.keys()
    needed = _needs(kind)
    if kind == "rules":
        # A table of targets has a floor and a cap too.
        return not named.isdisjoint(needed) and headings.find(grid, "targets")[1] <= len(named)
    # What is left after a control serves in place of a reduction.
    return named | ({"reduction"} if named & {*EFFECT} else set()) >= set(needed)


def _needs(kind: str) -> Sequence[str]:
    special = {
        "rules": LIMITS,
        "attackers": ("name", "attacks"),
        "effects": ("control", "target", "reduction"),
    }
    return special.get(kind) or [name for name, column in COLUMNS[kind].items() if column.required]


def _newer_tables(
    place: Path,
    stems: Mapping[str, str],
    grid_of: Callable[[str, str], Grid],
    headings: Headings,
    has_horizon: bool,
) -> dict[str, str]:
    """The tables that format 1 lacks. Their names were free, so one counts only if it is whole."""
    found: dict[str, str] = {}
    for name, stem in stems.items():
        if (kind := plain_heading(stem)) in _NEWER:
            with contextlib.suppress(ModelError):
                if has_columns_of(grid_of(name, kind), kind, headings):
                    found.setdefault(kind, name)
    present = {*found, *(["horizon"] if has_horizon else [])}
    found = {kind: name for kind, name in found.items() if _BESIDE.get(kind, kind) in present}
    for name, stem in stems.items():
        if name in found.values():
            continue
        for kind in difflib.get_close_matches(plain_heading(stem), _NEWER, n=1, cutoff=0.8):
            _log.info(
                "%s: %r is not read as the table %s, which needs that name to itself, and the "
                "columns %s%s",
                *(place, name, kind, (" or " if kind == "rules" else ", ").join(_needs(kind))),
                f", and a table of {_BESIDE[kind]}" if kind in _BESIDE else "",
            )
    return found


def grid_in(book: Workbook, kind: str, headings: Headings, sheet: str | None) -> Grid:
    """The grid of one table: the ``sheet`` given, the one named after it, or the one like it."""
    if sheet is not None:
        return book.grid(sheet_named(book.path, book.sheets, sheet))
    named = [name for name in book.sheets if plain_heading(name) == kind]
    candidates = named or _recognise(book, book.sheets, kind, headings) or book.sheets
    return book.grid(candidates[0]) if candidates else Grid(str(book.path), "")


def sheet_named(path: Path, sheets: Sequence[str], sheet: str) -> str:
    for name in sorted(sheets, key=lambda name: name != sheet):
        if plain_heading(name) == plain_heading(sheet):
            return name
    raise ModelError(
        f"{path}: there is no sheet {sheet!r}{did_you_mean(sheet, sheets)}; "
        f"the sheets are {list_names(sheets)}"
    )


def _recognise(book: Workbook, sheets: list[str], kind: str, headings: Headings) -> list[str]:
    """The one sheet whose header is that of the table, if there is one."""
    if len(sheets) == 1 == len(book.sheets):
        return sheets
    grids = {name: book.grid(name, TOP_ROWS) for name in sheets}
    headers = {name: headings.find(grid, kind)[0].cells for name, grid in grids.items()}
    columns = {
        name: headings.match(cells, kind).positions.keys() for name, cells in headers.items()
    }
    named = {name: len(found & TABLES.get(kind, {}).keys()) for name, found in columns.items()}
    # Three columns make a table of targets; a summary or a legend may name one or two.
    if max(named.values(), default=0) < 3:
        named = {name: len(found) for name, found in columns.items()}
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
    raise_faults(Fault(problem, str(place), "targets") for problem in faults)
    return found


def _note_unread(place: Path, what: str, names: Collection[str], found: Mapping[str, str]) -> None:
    if unread := [name for name in names if name not in (*found.values(), "notes")]:
        _log.info("%s: %ss not used: %s", place, what, list_names(unread))
