"""A matrix of controls against risks, as a table with a row for each of its cells."""

from __future__ import annotations

import re
import sys
from dataclasses import replace

from bounded_sec.errors import ModelError
from bounded_sec.files.grid import Grid, position_of
from bounded_sec.files.headings import header_by_cells
from bounded_sec.files.vocabulary import meaning_of, says_nothing

HEADING, CELL = "Matrix heading", "Matrix cell"


def listed(grid: Grid, matrix: str) -> Grid:
    """Each filled cell of a range, such as "C:F" or "C9:F9", in a copy of its row.

    The range's first two columns then hold its heading and the cell, and the others go.
    """
    ends = re.fullmatch(r"([A-Z]+)(\d{0,7}):([A-Z]+)(\d{0,7})", matrix)
    first, last = (position_of(ends[1]), position_of(ends[3])) if ends else (0, 0)
    if not (ends and 0 <= first < last < grid.width):
        raise ModelError(
            f'{grid.place}: matrix is {matrix!r}; give its first and last column, as in "C:F"'
        )
    numbers = range(int(ends[2] or 0), int(ends[4] or sys.maxsize - 1) + 1)
    top = (
        grid.labels.index(grid.header) if grid.header in grid.labels else header_by_cells(grid).row
    )
    top = max(top, 0)
    header, *body = ([*row, *[None] * (last + 1 - len(row))] for row in grid.rows[top:])
    rows, labels = [[*header[:first], HEADING, CELL, *header[last + 1 :]]], [grid.labels[top]]
    for label, row in zip(grid.labels[top + 1 :], body, strict=True):
        for at in range(first, last + 1) if label in numbers else ():
            # A 0 is no effect, but it is a price.
            if not (says_nothing(row[at]) or (not ends[2] and meaning_of(row[at]) == "no")):
                rows.append([*row[:first], header[at], row[at], *row[last + 1 :]])
                labels.append(label)
    return replace(grid, rows=[*rows], labels=labels, merged=[], hidden_columns=[])
