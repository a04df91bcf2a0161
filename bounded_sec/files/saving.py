"""``save``: a network in each form that ``load`` reads, or a plan."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bounded_sec.atomic import write_atomically
from bounded_sec.errors import ModelError
from bounded_sec.files.delimited import delimited_bytes, read_delimited
from bounded_sec.files.headings import Headings
from bounded_sec.files.layouts import has_columns_of
from bounded_sec.files.paths import (
    PathLike,
    as_path,
    check_size,
    make_folder,
    suffix_of,
)
from bounded_sec.files.plans import save_plan
from bounded_sec.files.toml import toml_text
from bounded_sec.files.workbook import workbook_bytes
from bounded_sec.model.network import Network, is_first_format, table_of
from bounded_sec.model.schema import SCHEMA, TABLES
from bounded_sec.plan import Plan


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
        text = toml_text(
            1 if is_first_format(content) else 2, content.gamma, stated_rows(content, content.gamma)
        )
        _write_readable({path: text.encode(errors="backslashreplace")}, "TOML")
    elif suffix_of(path) == ".xlsx":
        _write_readable({path: workbook_bytes(stated_rows(content))}, "workbook")
    elif not path.suffix or os.path.isdir(path):
        tables = stated_rows(content)
        make_folder(path)
        _write_readable({path / f"{k}.csv": delimited_bytes(v) for k, v in tables.items()}, "CSV")
        _remove_other_tables(path, tables)
    else:
        raise ModelError(f"{path}: a network is saved as .toml, .xlsx or a folder with no suffix")


def _remove_other_tables(folder: Path, written: Iterable[str]) -> None:
    """A table that an earlier network left in the folder would be read as a part of this one."""
    for kind in SCHEMA.keys() - written:
        path = folder / f"{kind}.csv"
        try:
            if has_columns_of(read_delimited(path, kind, Headings(), "utf-8"), kind, Headings()):
                path.unlink()
        except ModelError:
            continue
        except OSError as error:
            raise ModelError(f"{path}: belongs to another network; remove it") from error


def _write_readable(files: Mapping[Path, bytes], kind: str) -> None:
    """Write the files, unless one is too large to be loaded again."""
    for path, content in files.items():
        check_size(path, len(content), kind)
    for path, content in files.items():
        write_atomically(path, content)


def stated_rows(network: Network, gamma: float = 1.0) -> dict[str, list[list[Any]]]:
    """Each table as a header and rows, without the cells and columns that hold only defaults."""
    if not is_first_format(network):
        return _rows_as_given(network, gamma)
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


def _rows_as_given(network: Network, gamma: float) -> dict[str, list[list[Any]]]:
    frames = network.tables
    if network.gamma != gamma:
        frames["targets"]["gamma"] = table_of(network, "targets").numbers("gamma", network.gamma)
    # A reader knows these tables by their columns.
    if "attackers" in frames and "attacks" not in frames["attackers"]:
        frames["attackers"]["attacks"] = 1
    if "controls" in frames:
        frames.setdefault("effects", pd.DataFrame(columns=["control", "target", "reduction"]))
    tables = {}
    for kind in filter(frames.__contains__, SCHEMA):
        cells = frames[kind].astype(object).where(frames[kind].notna(), None)
        tables[kind] = [
            list(cells),
            *(list(map(_shortest, row)) for row in cells.to_numpy().tolist()),
        ]
    return tables


def _shortest(cell: Any) -> Any:
    """12 for 12.0."""
    return int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else cell
