"""Forms with the same plan, and without the numbers that would cost a method every digit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bounded_sec.form.arrays import LEAST_ROOM, ROUNDING
from bounded_sec.form.coupling import rows_of
from bounded_sec.form.standard import Form

_VAST = 1e4  # times the marginal value of everything else


def presolved(form: Form) -> Form:
    """Fix the variables that a forcing row leaves no room (Andersen and Andersen, 1995).

    Such a row has no interior, so its multiplier could grow without limit. Only the prices need
    the form as it was stated.
    """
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


@np.errstate(all="ignore")
def with_modest_utilities(form: Form) -> Form:
    """Replace each utility that holds its edge on a bound, by a vast margin, with a modest slope
    that holds it there too. The plan is still certified against the form as it was stated.
    """
    (targets, sources), floor, reach = form.sides, form.targets.edge_floor, form.edge_reach
    if not (sources.has_utilities and form.is_bipartite):
        return form
    at_floor, at_reach = sources.marginal_utility(floor), sources.marginal_utility(reach)
    holding = np.where(at_reach > 0, at_reach, np.minimum(at_floor, 0.0))
    early = floor + np.fmin(reach - floor, targets.natural_amounts[targets.node]) / 100
    level = np.exp(targets.log_marginal(targets.effective(early))[0]) * targets.responsive
    level, slopes = (level * targets.best_effectiveness)[targets.node], abs(holding)
    slopes = np.where(holding == 0, abs(sources.marginal_utility(early)), slopes)
    part, vast = form.components.of_target[targets.node], np.ones(form.n_edges, bool)
    while True:  # Utilities of an ordinary size raise the level in turn.
        top = np.zeros(form.components.count)
        np.fmax.at(top, part, np.where(vast, level, np.fmax(level, slopes)))
        still = vast & (abs(holding) > _VAST * top[part]) & (top[part] > 0)
        if np.array_equal(still, vast):
            break
        vast = still
    # Where such edges may use up a budget, or be forced to carry money, its price is vast too.
    claimed = np.maximum(np.where(vast & (holding > 0), reach, floor), targets.lower[targets.node])
    free = (sources.total(claimed) < 0.999 * sources.upper) & (sources.lower <= sources.committed)
    free[list(sources.constraints)] = False
    if not (vast := vast & free[sources.node]).any():
        return form
    modest = np.sign(holding) * 10 * top[part] * np.log10(abs(holding) / top[part])
    utility = (
        np.where(vast, *pair) for pair in zip((modest, 0, 0, 1), sources.utility, strict=True)
    )
    custom = {edge: f for edge, f in sources.custom_utilities.items() if not vast[edge]}
    changed: Any = {"utility": tuple(utility), "custom_utilities": custom}
    return replace(form, sources=replace(sources, **changed))
