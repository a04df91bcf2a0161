"""Plans as files. JSON holds a plan whole; a workbook and CSV are for people."""

from __future__ import annotations

import json
import math
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bounded_sec.atomic import write_atomically
from bounded_sec.errors import ModelError
from bounded_sec.files.delimited import delimited_bytes
from bounded_sec.files.paths import PathLike, as_path, suffix_of
from bounded_sec.files.text import read_text
from bounded_sec.files.workbook import workbook_bytes
from bounded_sec.plan import Plan, Round, Status

if TYPE_CHECKING:
    from bounded_sec.verify import Verification

FORMATS = (1, 2)

_FIELDS = {
    "status": Status,
    **dict.fromkeys(("objective", "perceived_loss", "true_loss", "lower_bound", "gap"), float),
    "rounds": int,
    "method": str,
    "message": str,
}
_TABLES = {
    "targets": ("name", "received", "probability", "perceived_probability", "expected_loss"),
    "sources": ("name", "spent", "price"),
    "flows": ("source", "target", "amount"),
    "history": Round._fields,
}
# Format 2 has these where they have rows, and over periods the columns period and stock.
_NEWER_TABLES = {
    "rules": ("name", "amount", "price"),
    "controls": ("name", "bought", "share", "received", "loss_removed"),
    "attacks": ("attacker", "target", "share"),
}
_BY_FLOW = ("edge_prices", "penalty_scales", "spread_amounts")
_NOT_FLOATS = dict.fromkeys(("name", "source", "target", "attacker"), str) | {
    "round": int,
    "bought": bool,
}


def check_format(path: Path | None) -> None:
    if path is not None and suffix_of(path) not in (".csv", ".xlsx", ".json"):
        raise ModelError(f"{path}: a plan is written as .csv, .xlsx or .json; end the name so")


def save_plan(plan: Plan, path: Path) -> None:
    check_format(path)
    if suffix_of(path) == ".json":
        write_atomically(path, json_text(plan_record(plan)))
    elif suffix_of(path) == ".csv":
        write_atomically(path, delimited_bytes(_rows(plan, "flows")))
    else:
        sheets = {table: _rows(plan, table) for table in _tables_of(plan) if table != "history"}
        summary = [("field", "value"), *_summary(plan).items()]
        write_atomically(path, workbook_bytes({**sheets, "summary": summary}))


def _tables_of(plan: Plan) -> list[str]:
    return [*_TABLES, *(table for table in _NEWER_TABLES if len(getattr(plan, table)))]


def _format_of(plan: Plan) -> int:
    return 1 if _tables_of(plan) == [*_TABLES] and "period" not in plan.flows else 2


def _header(table: str, present: Collection[Any]) -> list[str]:
    usual = (_TABLES | _NEWER_TABLES)[table]
    known = [name for name in present if name in (*usual, "period", "stock")]
    return [*known, *(name for name in usual if name not in known)]


def _rows(plan: Plan, table: str) -> list[tuple[Any, ...]]:
    frame = getattr(plan, table)
    if "name" in _header(table, ()):
        frame = frame.rename_axis(["period", "name"][-frame.index.nlevels :]).reset_index()
    header = _header(table, frame.columns)
    return [tuple(header), *zip(*(frame[name].tolist() for name in header), strict=True)]


def _summary(plan: Plan) -> dict[str, Any]:
    return {name: _strict(kind(getattr(plan, name))) for name, kind in _FIELDS.items()}


def _strict(value: Any) -> Any:
    """JSON has no NaN and no infinity: the first becomes null, the second "inf" or "-inf"."""
    if not isinstance(value, float) or math.isfinite(value):
        return value
    return None if math.isnan(value) else str(value)


def plan_record(plan: Plan) -> dict[str, Any]:
    """The plan's fields as plain data, with the tables as lists of records."""
    record = {"format": _format_of(plan), **_summary(plan)}
    for table in _tables_of(plan):
        header, *rows = _rows(plan, table)
        record[table] = [dict(zip(header, map(_strict, row), strict=True)) for row in rows]
    for key in _BY_FLOW:
        values = getattr(plan, f"_{key}")
        if values is not None or key != "spread_amounts":
            record[key] = None if values is None else list(map(_strict, values.tolist()))
    return record


def verification_record(check: Verification) -> dict[str, Any]:
    return {
        "format": _format_of(check.central),
        "passed": bool(check.passed),
        "message": check.message,
        "objective_difference": _strict(float(check.objective_difference)),
        "allocation_difference": _strict(float(check.allocation_difference)),
        "central": plan_record(check.central),
        "distributed": plan_record(check.distributed),
    }


def json_text(record: dict[str, Any]) -> str:
    """Strict JSON in ASCII, which any terminal can print."""
    return json.dumps(record, allow_nan=False) + "\n"


def load_plan(path: PathLike) -> Plan:
    """Read a plan that was saved as JSON, for instance to give it to ``solve`` as ``warm_start``.

    The plan is not certified again: its status is the one in the file.
    """
    path = as_path(path)
    text = read_text(path, "plan")
    try:
        record = json.loads(text)
        if record["format"] in FORMATS:
            return _plan_from(record)
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else f"{error}"
        raise ModelError(
            f"{path}: not a plan in JSON ({cause:.100}); write one with --out plan.json"
        ) from error
    raise ModelError(
        f"{path}: format is {record['format']!r}, and this version reads formats 1 and 2; "
        "upgrade bounded_sec"
    )


def _plan_from(record: dict[str, Any]) -> Plan:
    fields: dict[str, Any] = {name: _read(record[name], kind) for name, kind in _FIELDS.items()}
    for table in [*_TABLES, *(table for table in _NEWER_TABLES if record.get(table))]:
        rows, columns = record[table], {}
        for name in _header(table, rows[0] if rows else ()):
            kind = type(rows[0][name]) if name == "period" else _NOT_FLOATS.get(name, float)
            columns[name] = pd.Series([_read(row[name], kind) for row in rows], dtype=kind)
        frame, index = (
            pd.DataFrame(columns),
            [name for name in ("period", "name") if name in columns],
        )
        fields[table] = frame.set_index(index) if "name" in index else frame
    for key in _BY_FLOW:
        if (values := record.get(key)) is not None:
            if len(values) != len(fields["flows"]):
                raise ValueError(f"{key} and flows differ in length")
            fields[f"_{key}"] = np.array([_read(value, float) for value in values])
    return Plan(**fields)


def _read(value: Any, kind: Any) -> Any:
    return math.nan if value is None and kind is float else kind(value)
