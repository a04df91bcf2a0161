"""``load`` and ``save``."""

from __future__ import annotations

import logging
import os
import runpy
import sys
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from bounded_sec.atomic import write_atomically
from bounded_sec.errors import ModelError
from bounded_sec.files.delimited import delimited_bytes
from bounded_sec.files.numbers import typed_setting, warn_of_currencies
from bounded_sec.files.paths import (
    PathLike,
    as_path,
    check_size,
    make_folder,
    read_bytes,
    suffix_of,
)
from bounded_sec.files.plans import save_plan
from bounded_sec.files.tables import Tables, scan_tables
from bounded_sec.files.toml import toml_text
from bounded_sec.files.workbook import workbook_bytes
from bounded_sec.model.network import Network
from bounded_sec.model.schema import TABLES
from bounded_sec.plan import Plan

_log = logging.getLogger(__name__)

SOLE_SOURCE = "budget"


@dataclass(frozen=True)
class Assumption:
    """A value that stands in for something the register lacks, and is no finding.

    ``key`` is its entry in the TOML file's ``assumed``; ``ratings`` gives one assumption for each
    rated column. ``description`` is a clause to follow "It is assumed that", and may hold the
    user's text. ``scaled(factor)`` is the network as loaded, but with this value multiplied by
    ``factor``; a chance or a reduction stops at 100%. It logs nothing.
    """

    key: str
    description: str
    scaled: Callable[[float], Network]


@dataclass(frozen=True)
class Loaded:
    """A network, and what a report must say of where it came from.

    ``register`` names the file or folder that holds the targets, without its path: for a TOML file
    that points to a register, the register. No result may be written over one of the ``inputs``.
    """

    network: Network
    register: str
    assumptions: tuple[Assumption, ...]
    inputs: tuple[Path, ...]


def load(
    path: PathLike,
    *,
    budget: float | str | Mapping[str, float] | None = None,
    gamma: float | str | Mapping[str, float] | None = None,
    columns: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Network:
    """Read a network from TOML, a workbook, a CSV file or a folder of them, or run a .py file.

    ``budget`` is a total, such as ``2e6`` or ``"2M"``: that of the one source of a lone table of
    targets, else shared among the sources in their proportions. ``gamma`` replaces the file's.
    ``columns`` maps our names to your headings. ``sheet`` (of the targets), ``decimal`` ("point"
    or "comma") and ``encoding`` settle what a file leaves open.
    """
    settings = {"columns": columns, "sheet": sheet, "decimal": decimal, "encoding": encoding}
    return read_network(path, budget, gamma, "", **settings).network


def read_network(
    path: PathLike, budget: Any, gamma: Any, currency: str = "", **settings: Any
) -> Loaded:
    """``load``, with what is known of the network's origin.

    ``currency`` is the one in which results will be shown.
    """
    path, stated = as_path(path), [currency, budget if isinstance(budget, str) else ""]
    inputs: tuple[Path, ...] = (path,)
    if suffix_of(path) == ".py":
        if given := [name for name, value in settings.items() if value]:
            raise ModelError(f"{path}: {given[0]} does not apply to a Python file; drop it")
        budget, gamma = typed_setting("budget", budget), typed_setting("gamma", gamma)
        network = run_script(path)
    else:
        tables = scan_tables(path, **settings)
        budget = tables.budget if budget is None else typed_setting("budget", budget, tables.mark)
        gamma = typed_setting("gamma", gamma, tables.mark)
        network, inputs = _build(tables, budget is not None), tables.inputs
        stated += tables.currencies
    warn_of_currencies(stated)
    if budget is not None or gamma is not None:
        network = network.replace(budget=budget, gamma=gamma)
    return Loaded(network, path.absolute().name, (), inputs)


def _build(tables: Tables, has_budget: bool) -> Network:
    frames = tables.frames
    with tables.locating_faults():
        if len(frames.get("targets", ())) == 0:
            raise ModelError("there are no targets; add a table of targets, with a row an asset")
        if "sources" not in frames and "edges" in frames:
            raise ModelError("there are edges but no sources; add a table of sources")
        if "sources" in frames and frames["sources"].empty:
            raise ModelError("the table of sources has no rows; add one, or remove the table")
        sources = frames.get("sources", pd.DataFrame({"name": [SOLE_SOURCE], "budget": [0.0]}))
        network = Network.from_tables(frames["targets"], sources, frames.get("edges"), tables.gamma)
    if "sources" not in frames and not has_budget:
        raise ModelError(
            f"{tables.path}: there are targets but no sources; give the total to spend, "
            'as --budget 2M or budget="2M", or add a table named sources'
        )
    if "edges" in frames and frames["edges"].empty:
        _log.warning("%s: the table of edges has no rows; remove it to connect all", tables.path)
    return network


def run_script(path: Path) -> Network:
    """Run the file as Python would, though not as ``__main__``, and return its ``network``."""
    read_bytes(path, "Python")
    folder, arguments = os.path.dirname(os.path.abspath(path)), sys.argv
    sys.path.insert(0, folder)
    sys.argv = [str(path)]
    try:
        names = runpy.run_path(str(path))
    except ModelError as error:
        place = _place(path, error)
        faults = (replace(f, place=f"{place}, {f.place}".rstrip(", ")) for f in error.faults)
        raise type(error)(*faults) from error
    except (Exception, SystemExit) as error:
        raise ModelError(f"{_place(path, error)}: {type(error).__name__}: {error}") from error
    finally:
        sys.argv = arguments
        if folder in sys.path:
            sys.path.remove(folder)
    network = names.get("network")
    if not isinstance(network, Network):
        found = f"is a {type(network).__name__}" if "network" in names else "is not defined"
        raise ModelError(f"{path}: `network` {found}; the file must set network = bs.Network(...)")
    return network


def _place(path: Path, error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    return f"{path}, line {lines[-1]}" if lines else str(path)


def save(content: Network | Plan, path: PathLike) -> None:
    """Write a network as .toml, .xlsx or a folder of CSV files, or a plan as .json, .xlsx or .csv.

    Each file is replaced in one step. A network with custom terms can only be kept as Python.
    """
    if isinstance(content, Plan):
        save_plan(content, as_path(path))
        return
    if not isinstance(content, Network):
        kind = type(content).__name__
        raise ModelError(f"save takes a Network or a Plan and then a path, not a {kind}")
    path = as_path(path)
    if suffix_of(path) == ".toml":
        text = toml_text(content.gamma, stated_rows(content, content.gamma))
        _write_readable({path: text.encode(errors="backslashreplace")}, "TOML")
    elif suffix_of(path) == ".xlsx":
        _write_readable({path: workbook_bytes(stated_rows(content))}, "workbook")
    elif not path.suffix or os.path.isdir(path):
        tables = stated_rows(content)
        make_folder(path)
        _write_readable({path / f"{k}.csv": delimited_bytes(v) for k, v in tables.items()}, "CSV")
    else:
        raise ModelError(f"{path}: a network is saved as .toml, .xlsx or a folder with no suffix")


def _write_readable(files: Mapping[Path, bytes], kind: str) -> None:
    """Write the files, unless one is too large to be loaded again."""
    for path, content in files.items():
        check_size(path, len(content), kind)
    for path, content in files.items():
        write_atomically(path, content)


def stated_rows(network: Network, gamma: float = 1.0) -> dict[str, list[list[Any]]]:
    """Each table as a header and rows, without the cells and columns that hold only defaults."""
    tables = {}
    for kind, frame in zip(TABLES, network.to_tables(), strict=True):
        columns = []
        for name, column in TABLES[kind].items():
            cells = frame[name]
            stated = cells.notna() & (cells != (gamma if name == "gamma" else column.default))
            if name == "utility":  # The default weight of a log is not 0.
                stated |= frame["utility_form"] != "linear"
            if column.required or stated.any():
                columns.append([name, *map(_shortest, cells.astype(object).where(stated, None))])
        tables[kind] = [list(row) for row in zip(*columns, strict=True)]
    return tables


def _shortest(cell: Any) -> Any:
    """12 for 12.0."""
    return int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else cell
