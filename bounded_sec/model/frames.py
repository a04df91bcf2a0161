"""From what a user gives (DataFrames, or the arguments of one call) to checked tables.

There is no loop over the rows of valid numbers.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.errors import Fault, ModelError, did_you_mean, raise_faults
from bounded_sec.form.arrays import Floats, Indices, Mask, Names
from bounded_sec.model import estimates
from bounded_sec.model.checks import OVER_PERIODS, check_rows, ranges
from bounded_sec.model.schema import (
    SCHEMA,
    Column,
    near_miss,
    near_new_column,
    plain_heading,
)
from bounded_sec.model.table import Breach, Place, Table, Tables, faults_of, unreadable_key
from bounded_sec.values import NAME_RULE, as_flag, as_labels, as_name, as_number
from bounded_sec.wording import show

_log = logging.getLogger(__name__)

# Comparing a name with every known one is slow, so only so many comparisons are made.
_MOST_COMPARISONS = 200_000
# A table is read after those that it refers to.
_ORDER = ("targets", "sources", "controls", *SCHEMA)
_TEXT = pd.Index(["text"]).dtype
SAME_NAME = "a target and a control have this name; give each its own"
REPEATED_EFFECT = "the effect is repeated; keep one for each control, target and `reduces`"


def read_frames(frames: Mapping[str, Any]) -> dict[str, Table]:
    """Check the frames, keyed by table, and raise one ``ModelError`` with all their faults."""
    frames = {kind: _as_frame(kind, frames[kind]) for kind in _ORDER if kind in frames}
    raise_faults(f for kind, frame in frames.items() for f in _heading_faults(kind, frame))
    tables: dict[str, Table] = {}
    faults: list[Fault] = []
    for kind, frame in frames.items():
        frame = frame.loc[:, ~frame.columns.duplicated()] if not frame.columns.is_unique else frame
        tables[kind], breaches = _read_frame(kind, frame, tables)
        place = _place(kind, frame)
        unread = [fault for breach in breaches for fault in faults_of(kind, breach, place)]
        faults += check_rows(tables[kind], place, unread)
    raise_faults(faults)
    if "targets" in tables:
        log_intervals(tables["targets"])
    return tables


def checked_row(kind: str, place: str, values: Mapping[str, Any], faults: list[Fault]) -> Table:
    """One row of the table ``kind``, or a ``ModelError`` with its faults and those given."""
    cells: dict[str, Any] = {}
    unread = []
    for name, value in values.items():
        column = SCHEMA[kind][name]
        if value is None:
            continue
        if column.holds in ("name", "labels"):
            text = as_labels(value) if column.labels else as_name(value)
            cells[name] = np.array([text], dtype=object)
            if text is None and name == "group" and kind in ("rules", "attackers"):
                problem = f"group is {value!r}; name one, or leave it out to mean all"
                unread.append(Fault(problem, place, kind, 0, name))
            continue
        number = math.nan if column.range and isinstance(value, str) else _read_cell(value, column)
        if math.isnan(number):
            problem = f"{name} is {show(value)}; it must be {column.allowed}"
            unread.append(Fault(problem, place, kind, 0, name))
        cells[name] = np.array([number], dtype=float)
    row = Table(kind, 1, cells)
    if kind == "targets":
        for breach in ranges(row, OVER_PERIODS):
            unread += faults_of(kind, breach, lambda _: place)
        row = _leave_unread(row, {})
    raise_faults(faults + check_rows(row, lambda _: place, unread))
    return row


def log_intervals(targets: Table) -> None:
    for is_warning, note in estimates.interval_notes(targets):
        _log.log(logging.WARNING if is_warning else logging.INFO, "%s", note)


def _as_frame(kind: str, frame: Any) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        frame = _converted(kind, frame)
    required = [name for name, column in SCHEMA[kind].items() if column.required]
    if frame.shape == (0, 0):
        return pd.DataFrame(columns=required)
    keys = [*required, "name"] if kind == "rules" else required
    indexed = [name for name in frame.index.names if name in keys and name not in frame]
    return frame.reset_index(indexed) if indexed else frame


def _converted(kind: str, table: Any) -> pd.DataFrame:
    """A dict of columns, a list of rows, or a table of Polars or Arrow."""
    try:
        if isinstance(table, Mapping):
            return pd.DataFrame([table] if _is_one_row(kind, table) else dict(table))
        if isinstance(table, list | tuple) and all(isinstance(row, Mapping) for row in table):
            return pd.DataFrame(list(table))
        table = table.collect() if type(table).__name__ == "LazyFrame" else table
        names = getattr(table, "column_names", None) or getattr(table, "columns", None)
        if names is not None:
            return pd.DataFrame({name: np.asarray(table[name]) for name in names})
    except (TypeError, ValueError) as error:
        raise ModelError(f"{kind} cannot be read as a table: {error}") from None
    raise ModelError(
        f"{kind} is a {type(table).__name__}; it must be a DataFrame, an Arrow table or a dict of "
        "columns"
    )


def _is_one_row(kind: str, table: Mapping[str, Any]) -> bool:
    lists = {name for name, cell in table.items() if pd.api.types.is_list_like(cell)}
    # A horizon has one row, so several periods in a list are its labels.
    labelled = kind == "horizon" and lists == {"periods"} and len(table["periods"]) > 1
    return bool(table) and (labelled or not lists)


def _heading_faults(kind: str, frame: pd.DataFrame) -> Iterator[Fault]:
    columns, headings = SCHEMA[kind], list(frame.columns)
    meant = {name: near_miss(name, kind) for name in headings if name not in columns}
    for heading, name in meant.items():
        if name:
            problem = f"unknown column {heading!r} (did you mean {name!r}?); rename or drop it"
            yield Fault(problem, kind, kind, None, str(heading))
        elif kind == "schedule" and any(heading in table for table in SCHEMA.values()):
            problem = (
                f"{heading!r} cannot differ by period; only numbers of targets and sources can"
            )
            yield Fault(problem, kind, kind, None, str(heading))
        elif name := near_new_column(heading, kind):
            _log.warning("%s: column %r is not read; did you mean %r?", kind, heading, name)
    for name, column in columns.items():
        if column.required and name not in headings and name not in meant.values():
            yield Fault(f"there is no column {name!r}; add it", kind, kind, None, name)
        if headings.count(name) > 1:
            if kind == "targets" and (column.lenient or column.labels):
                _log.warning("%s: column %r appears twice; the first is read", kind, name)
            else:
                yield Fault(f"column {name!r} appears twice; keep one", kind, kind, None, name)


def _place(kind: str, frame: pd.DataFrame) -> Place:
    ends = [name for name, column in SCHEMA[kind].items() if column.refers]
    keys = ends or (["name"] if "name" in frame and kind not in ("schedule", "horizon") else [])

    def place(row: int) -> str:
        names = [as_name(frame[key].iloc[row]) for key in keys]
        if names and all(names):
            return f"{kind[:-1]} {' -> '.join(map(repr, names))}"
        return f"{kind}, row {row + 1}"

    return place


def _refuse(rows: Mask, series: pd.Series, rule: str) -> Breach:
    return rows, series.name, lambda row: f"{series.name} is {show(series.iloc[row])}; {rule}"


def _read_frame(kind: str, frame: pd.DataFrame, known: Tables) -> tuple[Table, list[Breach]]:
    cells: dict[str, Any] = {}
    unreadable: dict[str, Mask] = {}
    breaches: list[Breach] = []
    headings = set(frame.columns)
    for name, column in SCHEMA[kind].items():
        if name not in headings:
            continue
        series = frame[name]
        if column.refers:
            cells[name], unknown = _read_references(series, column, known)
            breaches.append(unknown)
        elif column.labels or name == "period":  # A period may be a date.
            cells[name] = _labels(series)
        elif column.holds == "name":
            cells[name], blank = _read_names(series, column)
            breaches.append(_refuse(blank, series, NAME_RULE))
        elif column.range and series.dtype.kind in "iuf":
            cells[name] = _numbers(series)
        else:
            cells[name], unreadable[name] = _read_objects(series, column)
    table = Table(kind, len(frame), cells)
    for name in ("source", "target") if kind == "edges" else {"name"} & headings:
        if isinstance(frame[name].dtype, pd.StringDtype) and frame[name].dtype == _TEXT:
            table.index(name, partial(pd.Index, frame[name].array, copy=True))
    if kind == "targets":
        for name in unreadable.keys() & OVER_PERIODS:
            texts = np.where(unreadable.pop(name), _labels(frame[name]), None)  # type: ignore[call-overload]
            table = table.replace(**{unreadable_key(name): texts})
        table = _leave_unread(table, unreadable)
    values = [
        _refuse(rows, frame[name], f"it must be {SCHEMA[kind][name].allowed}")
        for name, rows in unreadable.items()
    ]
    return table, [*values, *breaches, *_repeats(table, known, breaches)]


def _leave_unread(targets: Table, unreadable: Mapping[str, Mask]) -> Table:
    targets, notes = estimates.leave_unread(targets, unreadable)
    for note in notes:
        _log.warning("%s", note)
    return targets


def _numbers(series: pd.Series) -> Floats:
    if series.dtype.kind == "f" and series.dtype.itemsize < 8:  # As in ``as_number``.
        short = series.to_numpy(dtype=f"f{series.dtype.itemsize}", na_value=np.nan)
        return np.asarray(short.astype(str).astype(float))
    return np.array(series.to_numpy(dtype=float, na_value=np.nan))


def _read_cell(value: object, column: Column) -> float:
    if column.choices:
        choice = plain_heading(as_name(value))
        return column.choices.index(choice) if choice in column.choices else math.nan
    if not column.range:
        return as_flag(value)
    try:
        number = float(value) if isinstance(value, str) else as_number(value)
    except ValueError:
        number = math.nan
    if column.flag and math.isnan(number):  # True stands for all of the amount, however large.
        return math.inf if as_flag(value) == 1 else as_flag(value)
    return number


def _read_objects(series: pd.Series, column: Column) -> tuple[Floats, Mask]:
    if column.choices or series.dtype == bool:
        codes, distinct = pd.factorize(series.astype(str).where(series.notna()))
    else:  # Not factorised, which would take True for 1.
        codes, distinct = np.where(series.isna(), -1, np.arange(len(series))), series.tolist()
    values = np.array([*(_read_cell(v, column) for v in distinct), np.nan], dtype=float)[codes]
    blank = np.array([*(isinstance(v, str) and not v.strip() for v in distinct), True])[codes]
    return values, np.isnan(values) & ~blank


def _texts(series: pd.Series) -> Names:
    """The names in a column, with None for a cell that holds no name."""
    values = np.asarray(series, dtype=object)
    # A member of an Enum may be a str as well, and a column of them holds no others.
    if pd.api.types.infer_dtype(values, skipna=False) == "string" and type(values[0]) is str:
        return values
    return np.array([as_name(value) for value in values], dtype=object)


def _labels(series: pd.Series) -> Names:
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError):  # Lists have no hash.
        codes, distinct = np.where(series.isna(), -1, np.arange(len(series))), series.tolist()
    return np.array([*map(as_labels, distinct), None], dtype=object)[codes]


def _read_names(series: pd.Series, column: Column) -> tuple[Names, Mask]:
    names = _texts(series).copy()
    blank = np.fromiter((not name or name.isspace() for name in names), bool, len(names))
    names[blank] = None
    if not column.required:
        blank &= pd.notna(_labels(series))
    return names, blank


def _read_references(series: pd.Series, column: Column, tables: Tables) -> tuple[Indices, Breach]:
    own, *others = (tables.get(kind, Table(kind)) for kind in column.refers)
    known = np.concatenate([table.names for table in (own, *others)])
    # One factorisation of both lists gives each cell the code of the row it names.
    codes, distinct = pd.factorize(np.concatenate([known, _texts(series)]))
    rows = np.full(len(distinct) + 1, len(known), dtype=np.intp)
    rows[codes[: len(known)]] = np.concatenate(
        [np.arange(own.size), ~np.arange(len(known) - own.size)]
    )
    rows[-1] = len(known)
    positions = rows[codes[len(known) :]]
    unknown = positions == len(known)
    suggest = np.flatnonzero(unknown)[: max(1, _MOST_COMPARISONS // (len(known) + 1))]

    def problem(row: int) -> str:
        value = series.iloc[row]
        hint = did_you_mean(value, filter(None, known)) if row in suggest else ""
        where = " or ".join(table.kind for table in (own, *others) if table is own or table.size)
        return f"there is no {column.name} {show(value)}{hint}; use a name from the {where} table"

    return positions, (unknown, column.name, problem)


def _repeats(table: Table, known: Tables, unknown: list[Breach]) -> Iterator[Breach]:
    kind = table.kind
    if kind in ("edges", "effects") and table.size:
        payer = table.positions("source" if kind == "edges" else "control")
        keys = table.positions("target") * (payer.max() + 1) + payer
        if kind == "effects":
            keys = 2 * keys + table.chooses("reduces", "loss")
        ranked = np.sort(keys)
        if (ranked[1:] == ranked[:-1]).any():
            rows = pd.Index(keys).duplicated() & ~np.any([b[0] for b in unknown], axis=0)
            problem = "the edge is repeated; keep one row for each pair"
            yield rows, "target", lambda _: problem if kind == "edges" else REPEATED_EFFECT
    elif "name" in table.cells and kind != "schedule":
        names = pd.Index(table.names, dtype=object)
        if (rows := names.duplicated()).any():
            problem = f"the name is repeated; give each {kind[:-1]} its own"
            yield rows & names.notna(), "name", lambda _: problem
        if kind == "controls":
            yield names.isin(known["targets"].names) & names.notna(), "name", lambda _: SAME_NAME
