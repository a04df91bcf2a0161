"""Rows that add up other rows, and would be funded as if they were assets."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bounded_sec.errors import Fault
from bounded_sec.files.grid import TOML
from bounded_sec.files.numbers import MONEY
from bounded_sec.files.saved import SavedTable
from bounded_sec.form.arrays import Floats
from bounded_sec.model.checks import MOST_FAULTS_A_RULE

_WORD = r"(?:sub-?)?totals?|sum|summe|gesamt(?:summe)?|totaa?le?|somme|suma|razem|итого|合计|合計"
_SAYS_TOTAL = re.compile(rf"\W*(?:grand |sub )?(?:{_WORD})\W*", re.IGNORECASE)
_HINTS_AT_TOTAL = re.compile(rf"\b(?:{_WORD}|all|overall)\b|^$", re.IGNORECASE)


def total_faults(table: SavedTable, frame: pd.DataFrame) -> Iterator[Fault]:
    """A name alone is not enough, since a firm may be called Total; nor is a sum, as 1, 2, 3."""
    if table.grid.format == TOML or "name" not in frame:
        return
    names = frame["name"].fillna("").tolist()
    suspects = [row for row, name in enumerate(names) if _HINTS_AT_TOTAL.search(name)]
    amounts = {name: np.nan_to_num(frame[name], posinf=0, neginf=0) for name in MONEY & {*frame}}
    start = 0
    for row in suspects[:MOST_FAULTS_A_RULE]:
        plain = _SAYS_TOTAL.fullmatch(names[row])
        fewest = 1 if plain else 2
        sums = sorted(n for n, values in amounts.items() if _adds_up(values, row, start, fewest))
        if sums or (plain and 0 < row == len(names) - 1):
            cause = f"its {sums[0]} is the sum of other rows" if sums else "it comes last"
            problem = (
                f"this looks like a totals row, as {cause}; delete it, or rename it if it is "
                f"a real {table.kind[:-1]}"
            )
            yield Fault(problem, table.place(row, "name"), table.kind, row)
            start = row + 1


@np.errstate(over="ignore", invalid="ignore")
def _adds_up(values: Floats, row: int, start: int, fewest: int) -> bool:
    """Whether the row is the sum of its section, of all rows above it, or of all below."""
    return values[row] > 0 and any(
        np.count_nonzero(part) >= fewest and np.isclose(part.sum(), values[row], rtol=1e-4, atol=0)
        for part in (values[start:row], values[:row], values[row + 1 :] if row == 0 else values[:0])
    )
