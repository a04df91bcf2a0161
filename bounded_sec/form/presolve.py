"""Fix the variables that a forcing row leaves no room (Andersen and Andersen, 1995).

Such a row has no interior, so its multiplier could grow without limit, at the cost of every digit.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bounded_sec.form.arrays import LEAST_ROOM, ROUNDING
from bounded_sec.form.coupling import rows_of
from bounded_sec.form.standard import Form


def presolved(form: Form) -> Form:
    """The same plans under tighter bounds. Only the prices need the form as it was stated."""
    if form.is_bipartite:
        return form
    coupling = form.coupling
    rows = slice(coupling.payments.stop)
    matrix, (floor, reach) = coupling.matrix[rows], (bound.copy() for bound in coupling.box)
    row, column, stated = rows_of(matrix), matrix.indices, np.r_[floor, reach]
    is_share, changed = np.arange(len(floor)) >= form.n_edges, True
    while changed:
        reach, changed = np.where(reach - floor < LEAST_ROOM, floor, reach), False
        for sign, bound in (1.0, coupling.high[rows]), (-1.0, -coupling.low[rows]):
            if not np.isfinite(bound).any():
                continue
            rises = sign * matrix.data > 0
            terms = sign * matrix.data * np.where(rises, floor[column], reach[column])
            least, size = (np.bincount(row, v, len(bound)) for v in (terms, abs(terms)))
            forced = (abs(least - bound) <= ROUNDING / 100 * size)[row]
            if (forced := forced & (reach > floor)[column] & (rises | is_share[column])).any():
                reach[column[forced & rises]] = floor[column[forced & rises]]
                floor[column[forced & ~rises]], changed = reach[column[forced & ~rises]], True
    if np.array_equal(stated, np.r_[floor, reach]):
        return form
    edges, shares = coupling.amounts, coupling.shares
    cap = np.where(reach[edges] > floor[edges], form.targets.edge_cap, floor[edges])
    return replace(
        form,
        targets=replace(form.targets, edge_cap=cap),
        sources=replace(form.sources, edge_cap=cap),
        controls=form.controls and replace(form.controls, least=floor[shares], most=reach[shares]),
    )
