"""Turn a solver's nearly feasible amounts into a plan that keeps every budget and cap."""

from __future__ import annotations

import numpy as np

from bounded_sec.form.arrays import ROUNDING, Floats, on_lower, on_upper
from bounded_sec.form.coupling import rows_of
from bounded_sec.form.sides import Side
from bounded_sec.form.standard import Controls, Form

# Sums this close to their goal are left alone: rescaling would only trade one rounding for another.
_CLOSE = 4e-16
_SWEEPS = 3


def project(form: Form, amounts: Floats, multipliers: Floats, near: float) -> Floats:
    """Rescale the amounts node by node. Zeros stay zeros.

    A source with a multiplier is brought to the bound that it prices, and so is a target that is
    within ``near`` of one. The last step only lowers amounts, so no budget or cap is exceeded.
    """
    targets, sources = form.sides
    amounts = np.clip(np.nan_to_num(amounts, posinf=0.0), targets.edge_floor, form.edge_reach)
    if form.is_bipartite and not targets.responsive.all():
        amounts = _without_waste(form, amounts, multipliers)
    bounded = targets.lower.any() or np.isfinite(targets.upper).any()
    for _ in range(_SWEEPS if bounded else 1):
        amounts = settle(sources, amounts, multipliers)
        if bounded:
            amounts = settle(targets, amounts, near=near)
        if form.controls:
            amounts = _paying_what_is_due(form, form.controls, amounts)
    amounts = trim(sources, trim(targets, amounts) if bounded else amounts)
    return amounts if form.is_bipartite else _within_rows(form, amounts)


def _paying_what_is_due(form: Form, controls: Controls, amounts: Floats) -> Floats:
    """Raise the amounts of each control that has less than its least share."""
    targets = form.targets
    paid, due = targets.effective(amounts), np.zeros(targets.size)
    due[controls.node] = controls.cost * controls.least
    free = np.where(amounts < targets.edge_cap, amounts - targets.edge_floor, 0.0)
    with np.errstate(all="ignore"):
        rise = np.nan_to_num((due - paid) / targets.effective(free), posinf=0.0).clip(0)
    return np.minimum(amounts + free * rise[targets.node], targets.edge_cap)


@np.errstate(all="ignore")
def _within_rows(form: Form, amounts: Floats) -> Floats:
    """Lower the amounts that overpay a control, pass a rule's cap, or spend what is not saved."""
    (targets, sources), coupling, floor = form.sides, form.coupling, form.targets.edge_floor
    if form.controls:
        most = np.full(targets.size, np.inf)
        most[form.controls.node] = form.controls.cost * form.controls.most
        cut = (most - targets.least_effective) / targets.effective(amounts - floor)
        amounts = _lowered(amounts, floor, cut[targets.node])
    if form.rules:
        rows = coupling.matrix[coupling.rules]
        plain = np.bincount(
            rows_of(rows), (rows.data < 0) | (rows.indices >= len(floor)), len(form.rules.low)
        )
        rows, high = rows[plain == 0][:, coupling.amounts], form.rules.high[plain == 0]
        cut = np.ones(len(floor))
        np.fmin.at(
            cut, rows.indices, ((high - rows @ floor) / (rows @ (amounts - floor)))[rows_of(rows)]
        )
        amounts = _lowered(amounts, floor, cut)
    if coupling.income is not None:
        spent, left = coupling.by_period(sources.total(amounts)), 0.0
        # Floors of later periods are set aside first.
        due = coupling.by_period(sources.committed) - coupling.by_period(coupling.income)
        reserve = np.zeros_like(due)
        for period in reversed(range(len(due) - 1)):
            reserve[period] = np.maximum(reserve[period + 1] + due[period + 1], 0.0)
        for period, income in enumerate(coupling.by_period(coupling.income)):
            spent[period] = np.minimum(spent[period], left + income - reserve[period])
            left += income - spent[period]
        cut = (spent.ravel() - sources.committed) / sources.total(amounts - floor)
        amounts = _lowered(amounts, floor, cut[sources.node])
    return amounts


def _lowered(amounts: Floats, floor: Floats, cut: Floats) -> Floats:
    return np.where(cut < 1 - _CLOSE, floor + (amounts - floor) * np.maximum(cut, 0.0), amounts)


@np.errstate(all="ignore")
def _without_waste(form: Form, amounts: Floats, multipliers: Floats) -> Floats:
    """Take back spare money that lowers no loss and pleases no one, as far as the floors allow."""
    targets, sources = form.sides
    useless = (~targets.responsive & ~targets.custom)[targets.node]
    useless &= ((multipliers == 0) & ~sources.custom)[sources.node]
    useless &= ~np.any(sources.utility[:3], axis=0)
    waste = np.where(useless, amounts - targets.edge_floor, 0.0)
    needed = [
        ((side.lower - side.total(amounts - waste)) / side.total(waste))[side.node]
        for side in form.sides
    ]
    kept = np.fmin(np.fmax(np.fmax(*needed), 0.0), 1.0)
    return np.where(useless, targets.edge_floor + kept * waste, amounts)


def settle(
    side: Side, amounts: Floats, multipliers: Floats | None = None, near: float = 0.0
) -> Floats:
    """Move each node's sum into its bounds, or onto the one that binds, by its free edges."""
    total = side.total(amounts)
    at_upper, at_lower = on_upper(total, side.upper, near), on_lower(total, side.lower, near)
    if multipliers is not None:
        at_upper, at_lower = at_upper | (multipliers > 0), at_lower | (multipliers < 0)
    goal = np.where(at_upper, side.upper, np.where(at_lower, side.lower, total))
    free = np.where(amounts < side.edge_cap, amounts - side.edge_floor, 0.0)
    return _rescale(side, amounts, free, total, goal)


def trim(side: Side, amounts: Floats) -> Floats:
    """Scale down the edges of each node that is above its upper bound."""
    total = side.total(amounts)
    return _rescale(side, amounts, amounts - side.edge_floor, total, np.minimum(total, side.upper))


def _rescale(side: Side, amounts: Floats, free: Floats, total: Floats, goal: Floats) -> Floats:
    moved = abs(goal - total) > _CLOSE * total
    if not moved.any():
        return amounts
    movable = side.total(free)
    with np.errstate(all="ignore"):
        # As a factor and not as a change, so that a deep cut keeps its digits.
        factor = (goal - side.total(amounts - free)) / movable
    factor = np.where(moved & np.isfinite(factor), np.maximum(factor, 0.0), 1.0)
    return np.clip((amounts - free) + free * factor[side.node], side.edge_floor, side.edge_cap)


def worst_violation(side: Side, amounts: Floats) -> float:
    """The largest shortfall relative to its bound; inf if a budget or a cap is exceeded."""
    total = side.total(amounts)
    inside = (amounts >= side.edge_floor) & (amounts <= side.edge_cap)
    if not (inside.all() and (total <= side.upper * (1 + ROUNDING)).all()):
        return np.inf
    short = total < side.lower
    worst = float(np.max(1 - total[short] / side.lower[short], initial=0.0))
    custom = (
        custom.violation(amounts[side.edges_of(node)])
        for node, custom in side.custom_constraints.items()
    )
    return max([worst, *custom])
