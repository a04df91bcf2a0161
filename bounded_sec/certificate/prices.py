"""What one more unit of each budget is worth.

A budget's multiplier is not always unique: a budget of 0, or one that exactly fills some caps, has
a range of them. The worth of one more unit is the least of that range.
"""

from __future__ import annotations

import numpy as np

from bounded_sec.form.arrays import Floats, Mask, on_lower, on_upper
from bounded_sec.form.standard import Form

_MOST_SWEEPS = 200


@np.errstate(all="ignore")
def least_prices(form: Form, amounts: Floats, multipliers: Floats, tol: float) -> Floats:
    """Replace the multipliers that the plan leaves open by the least valid ones."""
    targets, sources = form.sides
    received, spent = targets.total(amounts), sources.total(amounts)
    can_take = ~on_upper(received, targets.upper, tol)
    can_rise, can_fall = amounts < form.stated_cap, amounts > targets.edge_floor
    # A free edge to a target that is free too ties the multiplier to that target's marginal value.
    free = can_take & (~on_lower(received, targets.lower, tol))
    free[list(targets.constraints)] = True
    tied = sources.total((can_rise & can_fall & free[targets.node]).astype(float)) > 0
    pinned = sources.total((targets.edge_cap < form.stated_cap).astype(float)) > 0
    full = sources.upper <= sources.committed
    open_range = full | ~(tied | sources.custom | ((multipliers == 0) & ~pinned))
    if not open_range.any():
        return multipliers
    above_least = (~on_lower(spent, sources.lower, tol)) | (sources.lower <= sources.committed)
    start = np.where(open_range, np.where(above_least, 0.0, -np.inf), multipliers)
    least = _raise_until_valid(form, amounts, start, open_range, (can_take, can_rise, can_fall))
    if least is None:
        return multipliers
    least = np.where(full, least, np.minimum(least, multipliers))
    return np.where(least > -np.inf, least, np.minimum(multipliers, 0.0))


def _raise_until_valid(
    form: Form, amounts: Floats, prices: Floats, open_range: Mask, room: tuple[Mask, Mask, Mask]
) -> Floats | None:
    """Longest paths: a unit lowers a loss, or frees another source's unit to go elsewhere."""
    targets, sources = form.sides
    can_take, can_rise, can_fall = room
    t = targets.effective(amounts)
    marginal = np.exp(targets.log_marginal(t)[0])
    steep = targets.responsive & (targets.gamma < 1) & (targets.exponent(t) == 0)
    involved = targets.total(open_range[sources.node].astype(float)) > 0
    edges = np.flatnonzero(involved[targets.node])
    target, source = targets.node[edges], sources.node[edges]
    weaker = targets.best_effectiveness[target] - targets.effectiveness[edges]
    bonus = sources.marginal_utility(amounts)[edges] - weaker * marginal[target]
    direct = np.where(steep, np.inf, marginal * targets.best_effectiveness)
    for _ in range(_MOST_SWEEPS):
        worth = np.where(can_take, direct, -np.inf)
        np.maximum.at(worth, target, np.where(can_fall[edges], prices[source] - bonus, -np.inf))
        raised = prices.copy()
        usable = can_rise[edges] & open_range[source]
        np.maximum.at(raised, source, np.where(usable, worth[target] + bonus, -np.inf))
        if np.allclose(raised, prices, rtol=1e-9, atol=0.0):
            return raised
        prices = raised
    return None
