"""Turn the arguments of one call, such as ``add_target``, into one checked row."""

from __future__ import annotations

import math
from collections.abc import Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from bounded_sec.errors import Fault, ModelError, raise_faults
from bounded_sec.model.checks import check_rows, show
from bounded_sec.model.schema import TABLES, Range
from bounded_sec.model.table import Table

NAME_RULE = "a name is text that is not blank, or a whole number"


def as_number(value: object) -> float:
    """The value as a float, or NaN if it is not a number. True and False are not."""
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.nan


def as_name(value: object) -> str | None:
    """The value as a node's name, or None if it cannot be one."""
    if isinstance(value, str):
        return str(value) if value.strip() else None
    if isinstance(value, Integral) and not isinstance(value, bool):
        return str(value)
    return str(int(value)) if isinstance(value, float) and value.is_integer() else None


def checked_number(name: str, value: object, allowed: Range) -> float:
    """A setting as a float, or a ``ModelError`` that says what it must be."""
    number = as_number(value)
    if not allowed.holds(number):
        raise ModelError(f"{name} is {show(value)}; it must be {allowed.words}")
    return number


def checked_row(kind: str, place: str, values: Mapping[str, Any], faults: list[Fault]) -> Table:
    """One row of the table ``kind``, or a ``ModelError`` with its faults and those given."""
    cells, unread = {}, []
    for name, value in values.items():
        column = TABLES[kind][name]
        if value is None:
            continue
        number = column.choices.index(value) if column.choices else as_number(value)
        if column.range and math.isnan(number):
            problem = f"{name} is {show(value)}; it must be {column.range.words}"
            unread.append(Fault(problem, place, kind, 0, name))
        cells[name] = np.array([number], dtype=float)
    row = Table(kind, 1, cells)
    raise_faults(faults + check_rows(row, lambda _: place, unread))
    return row
