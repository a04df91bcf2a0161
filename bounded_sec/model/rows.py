"""Turn the arguments of one call, such as ``add_target``, into one checked row."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bounded_sec.errors import Fault, raise_faults
from bounded_sec.model.checks import check_rows
from bounded_sec.model.schema import TABLES
from bounded_sec.model.table import Table
from bounded_sec.values import as_number
from bounded_sec.wording import show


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
