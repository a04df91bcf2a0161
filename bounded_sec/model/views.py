"""Checked tables as a user sees them again: as DataFrames, and by their names."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.model.checks import reads
from bounded_sec.model.schema import SCHEMA, Column
from bounded_sec.model.table import Table, Tables, unreadable_key


def stated_frame(tables: Tables, kind: str) -> pd.DataFrame:
    """A table with only the columns and cells that were given."""
    table = tables[kind]
    columns = {
        name: _written(tables, table, column)
        for name, column in SCHEMA[kind].items()
        if column.required or table.given(name, unreadable_key(name)).any()
    }
    return pd.DataFrame(columns)


def filled_frame(tables: Tables, table: Table, **known: Any) -> pd.DataFrame:
    """A table with defaults filled in where they apply, and with the new columns that it uses."""
    columns = {}
    for name, column in SCHEMA[table.kind].items():
        if name in known:
            columns[name] = known[name]
        elif column.new and not table.given(name, unreadable_key(name)).any():
            continue
        elif column.choices:
            positions = table.numbers(name, 0.0).astype(np.intp)
            columns[name] = pd.Index(column.choices).take(positions)
        elif column.range and not column.new:
            columns[name] = np.where(reads(table, name), table.numbers(name), np.nan)
        else:
            columns[name] = _written(tables, table, column)
    return pd.DataFrame(columns)


def names_in(tables: Tables, table: Table, name: str = "name") -> pd.Index:
    """A table's own names, or those in a column that refers to other tables."""

    def make() -> pd.Index:
        if not (kinds := SCHEMA[table.kind][name].refers):
            return pd.Index(table.names)
        own, *others = (names_in(tables, tables[kind]) for kind in kinds)
        # Reversed at the end, control k is at ~k.
        return joined(own, *(names[::-1] for names in others)).take(table.positions(name))

    return table.index(name, make)


def place_of(tables: Tables, kind: str, row: int) -> str:
    """A row as a message names it: an edge or an effect by its two ends."""
    ends = [names_in(tables, tables[kind], n)[row] for n, c in SCHEMA[kind].items() if c.refers]
    return f"{kind[:-1]} {' -> '.join(map(repr, ends))}" if ends else tables[kind].place(row)


def joined(*names: pd.Index) -> pd.Index:
    first, *others = [part for part in names if len(part)] or names[:1]
    return first.append(others) if others else first


def _written(tables: Tables, table: Table, column: Column) -> Any:
    name = column.name
    if column.refers:
        return names_in(tables, table, name).copy(deep=True)
    if column.holds in ("name", "labels"):
        texts = table.texts(name)
        is_count = name == "periods" and table.size and texts[0].isdecimal()
        return [int(texts[0])] if is_count else pd.Index(texts)
    values = table.cells.get(name, np.full(table.size, np.nan))
    if column.holds != "number":
        words = np.array([*(column.choices or (False, True)), None], dtype=object)
        return words[np.nan_to_num(values, nan=-1).astype(np.intp)].tolist()
    if column.flag and np.isinf(values).any():
        return np.where(np.isinf(values), np.array(True, dtype=object), values)
    if (texts_given := table.given(unreadable_key(name))).any():
        return np.where(texts_given, table.texts(unreadable_key(name)), values)
    return values
