"""Between DataFrames and checked tables, with no loop over the rows of valid input."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.errors import Fault, ModelError, did_you_mean, raise_faults
from bounded_sec.form.arrays import Floats, Mask
from bounded_sec.model.checks import Breach, Place, check_rows, faults_of, halving_rows
from bounded_sec.model.schema import CURVES, TABLES, UTILITIES, Column, near_miss, plain_heading
from bounded_sec.model.table import Table
from bounded_sec.values import NAME_RULE, as_name, as_number
from bounded_sec.wording import show

# Comparing a name with every known one is slow, so only so many comparisons are made.
_MOST_COMPARISONS = 200_000


def read_frames(frames: Mapping[str, Any]) -> dict[str, Table]:
    """Check the frames, keyed by table, and raise one ``ModelError`` with all their faults."""
    frames = {kind: _as_frame(kind, frame) for kind, frame in frames.items()}
    raise_faults(f for kind, frame in frames.items() for f in _heading_faults(kind, frame))
    tables: dict[str, Table] = {}
    faults: list[Fault] = []
    for kind, frame in frames.items():
        cells: dict[str, Any] = {}
        breaches = list(_read_values(kind, frame, cells))
        if kind == "edges":
            breaches += _read_ends(frame, tables, cells)
        else:
            breaches += _read_names(kind, frame, cells)
        tables[kind] = Table(kind, len(frame), cells)
        place = _place(kind, frame)
        unread = [fault for breach in breaches for fault in faults_of(kind, breach, place)]
        faults += check_rows(tables[kind], place, unread)
    raise_faults(faults)
    return tables


def _as_frame(kind: str, frame: Any) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        raise ModelError(f"{kind} is a {type(frame).__name__}; it must be a pandas DataFrame")
    required = [name for name, column in TABLES[kind].items() if column.required]
    if frame.shape == (0, 0):
        return pd.DataFrame(columns=required)
    indexed = [name for name in frame.index.names if name in required and name not in frame]
    return frame.reset_index(indexed) if indexed else frame


def _heading_faults(kind: str, frame: pd.DataFrame) -> Iterator[Fault]:
    columns = TABLES[kind]
    meant = {name: near_miss(name, kind) for name in frame.columns if name not in columns}
    for heading, name in meant.items():
        if name:
            problem = f"unknown column {heading!r} (did you mean {name!r}?); rename or drop it"
            yield Fault(problem, kind, kind, None, str(heading))
    for name, column in columns.items():
        if column.required and name not in frame.columns and name not in meant.values():
            yield Fault(f"there is no column {name!r}; add it", kind, kind, None, name)
        if (frame.columns == name).sum() > 1:
            yield Fault(f"column {name!r} appears twice; keep one", kind, kind, None, name)


def _place(kind: str, frame: pd.DataFrame) -> Place:
    def name(column: str, row: int) -> str | None:
        return as_name(frame[column].iloc[row])

    def place(row: int) -> str:
        if kind == "edges" and name("source", row) and name("target", row):
            return f"edge {name('source', row)!r} -> {name('target', row)!r}"
        if kind != "edges" and name("name", row):
            return f"{kind[:-1]} {name('name', row)!r}"
        return f"{kind}, row {row + 1}"

    return place


def _refuse(rows: Mask, series: pd.Series, rule: str) -> Breach:
    return rows, series.name, lambda row: f"{series.name} is {show(series.iloc[row])}; {rule}"


def _read_values(kind: str, frame: pd.DataFrame, cells: dict[str, Any]) -> Iterator[Breach]:
    for name, column in TABLES[kind].items():
        if name not in frame.columns or not (column.range or column.choices):
            continue
        series = frame[name]
        if column.range and series.dtype.kind in "iuf":
            cells[name] = np.array(series.to_numpy(dtype=float, na_value=np.nan))
            continue
        cells[name], unreadable = _read_objects(series, column)
        words = column.range.words if column.range else "one of " + ", ".join(column.choices)
        yield _refuse(unreadable, series, f"it must be {words}")


def _read_objects(series: pd.Series, column: Column) -> tuple[Floats, Mask]:
    def read(value: object) -> float:
        if column.choices:
            choice = plain_heading(value)
            return column.choices.index(choice) if choice in column.choices else np.nan
        try:
            return float(value) if isinstance(value, str) else as_number(value)
        except ValueError:
            return np.nan

    if column.choices:
        codes, distinct = pd.factorize(series.astype(str).where(series.notna()))
    else:  # Not factorised, which would take True for 1.
        codes, distinct = np.where(series.isna(), -1, np.arange(len(series))), series.tolist()
    values = np.array([*map(read, distinct), np.nan], dtype=float)[codes]
    blank = np.array([*(isinstance(v, str) and not v.strip() for v in distinct), True])[codes]
    return values, np.isnan(values) & ~blank


def _texts(series: pd.Series) -> Any:
    """The names in a column, with None for a cell that holds no name."""
    values = np.asarray(series, dtype=object)
    if pd.api.types.infer_dtype(values, skipna=False) == "string":
        return values
    return np.array([as_name(value) for value in values], dtype=object)


def _read_names(kind: str, frame: pd.DataFrame, cells: dict[str, Any]) -> Iterator[Breach]:
    names = cells["name"] = _texts(frame["name"]).copy()
    blank = np.fromiter((not name or name.isspace() for name in names), bool, len(names))
    yield _refuse(blank, frame["name"], NAME_RULE)
    repeated = pd.Index(names, dtype=object).duplicated() & ~blank
    yield repeated, "name", lambda _: f"the name is repeated; give each {kind[:-1]} its own"


def _read_ends(
    frame: pd.DataFrame, nodes: Mapping[str, Table], cells: dict[str, Any]
) -> Iterator[Breach]:
    for end in ("source", "target"):
        known = nodes[f"{end}s"].cells["name"]
        # One factorisation of both lists gives each end the code of the node it names.
        codes, distinct = pd.factorize(np.concatenate([known, _texts(frame[end])]))
        rows = np.full(len(distinct) + 1, -1, dtype=np.intp)
        rows[codes[: len(known)]] = np.arange(len(known))
        rows[-1] = -1
        cells[end] = rows[codes[len(known) :]]
        yield _unknown(frame[end], cells[end] < 0, known)
    pairs = cells["target"] * (nodes["sources"].size + 1) + cells["source"]  # Unknown ends are -1.
    ordered = np.sort(pairs)
    if (ordered[1:] == ordered[:-1]).any():
        repeated = pd.Index(pairs).duplicated() & (cells["source"] >= 0) & (cells["target"] >= 0)
        yield repeated, "target", lambda _: "the edge is repeated; keep one row for each pair"


def _unknown(series: pd.Series, rows: Mask, known: Any) -> Breach:
    suggest = np.flatnonzero(rows)[: max(1, _MOST_COMPARISONS // (len(known) + 1))]

    def problem(row: int) -> str:
        end, value = series.name, series.iloc[row]
        hint = did_you_mean(value, filter(None, known)) if row in suggest else ""
        return f"there is no {end} {show(value)}{hint}; use a name from the {end}s table"

    return rows, series.name, problem


def write_frame(table: Table, **known: Any) -> pd.DataFrame:
    """The table with every column, and defaults filled in where they apply."""
    columns = {}
    for name, column in TABLES[table.kind].items():
        if name in known:
            columns[name] = known[name]
        elif column.choices:
            positions = table.numbers(name, 0.0).astype(np.intp)
            columns[name] = pd.Index(column.choices).take(positions)
        else:
            columns[name] = np.where(_applies(table, name), table.numbers(name), np.nan)
    return pd.DataFrame(columns)


def _applies(table: Table, name: str) -> Mask | bool:
    """Which rows read this column."""
    selector, forms = ("curve", CURVES) if table.kind == "targets" else ("utility_form", UTILITIES)
    if name in ("probability", "halving_cost"):
        return halving_rows(table)
    readers = [table.chooses(selector, form) for form, names in forms.items() if name in names]
    if not readers:
        return True
    rows = np.asarray(np.any(readers, axis=0))
    return rows & ~halving_rows(table) if table.kind == "targets" else rows
