"""Column storage for one of the three tables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bounded_sec.form.arrays import Floats, Indices, Mask
from bounded_sec.model.schema import TABLES


class Table:
    """Rows kept as arrays, which are never changed in place.

    An empty cell is NaN and a column with no cells is absent. A choice is stored as its position
    among the column's choices, and an edge's ends as row numbers.
    """

    def __init__(self, kind: str, size: int = 0, cells: Mapping[str, Any] | None = None) -> None:
        self.kind = kind
        self.size = size
        # Rows added one at a time wait here, so that adding n rows costs n, not n squared.
        self._chunks = [(size, dict(cells or {}))]

    @property
    def cells(self) -> dict[str, Any]:
        if len(self._chunks) > 1:
            chunks = [(size, cells) for size, cells in self._chunks if size]
            joined = {
                name: np.concatenate(
                    [cells[name] if name in cells else np.full(n, np.nan) for n, cells in chunks]
                )
                for name in TABLES[self.kind]
                if any(name in cells for _, cells in chunks)
            }
            self._chunks = [(self.size, joined)]
        return self._chunks[0][1]

    def extend(self, rows: Table) -> None:
        self._chunks.append((rows.size, rows.cells))
        self.size += rows.size

    def replace(self, **columns: Any) -> Table:
        return Table(self.kind, self.size, {**self.cells, **columns})

    def given(self, name: str) -> Mask:
        """Which rows have a value of their own in this column."""
        return ~np.isnan(self.cells[name]) if name in self.cells else np.zeros(self.size, bool)

    def numbers(self, name: str, default: Any = None) -> Floats:
        """The column with its empty cells filled: by ``default``, the schema's, or NaN."""
        if default is None:
            default = TABLES[self.kind][name].default
        filler = np.nan if default is None else default
        if name not in self.cells:
            return np.full(self.size, filler, dtype=float)
        return np.where(self.given(name), self.cells[name], filler)

    def chooses(self, name: str, choice: str) -> Mask:
        """Which rows make this choice; an empty cell makes the first."""
        position = TABLES[self.kind][name].choices.index(choice)
        if name not in self.cells:
            return np.full(self.size, position == 0)
        return np.asarray(self.numbers(name, 0.0) == position)

    def positions(self, name: str) -> Indices:
        """The row numbers in ``source`` or ``target``."""
        return np.asarray(self.cells.get(name, ()), dtype=np.intp)
