"""The interior method's starting point.

A *quantity* is an edge's amount, a target's plain sum or a source's, numbered in that order.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bounded_sec.form.arrays import LEAST_ROOM, Floats, Mask
from bounded_sec.form.sides import Side
from bounded_sec.form.standard import Form
from bounded_sec.solvers.estimate import estimate, sweeps_for
from bounded_sec.solvers.interior.inequalities import Inequalities


class Point(NamedTuple):
    """By quantity: ``value``, its natural ``size``, and the ``level`` of the prices on it."""

    value: Floats
    size: Floats
    level: Floats
    marginal: Floats  # by target: -cost'(t), as a variable of its own
    net_worth: Floats  # by target: marginal * best effectiveness - the multiplier of its bounds
    multiplier: Floats  # by source


def price_floors(form: Form, worth: Floats, paid: Floats, size: Floats) -> Floats:
    """By source, the size below which its price is unlikely to matter to its component.

    By target: the ``worth`` of a unit, the price that it has ``paid``, and the ``size`` it gets.
    """
    parts = form.components

    def mean(values: Floats, weights: Floats | Mask) -> Floats:
        label = parts.of_target
        return parts.total(label, values * weights) / parts.total(label, weights)

    logs = np.log(np.where(worth > 0, worth, 1.0))
    typical = mean(logs, worth > 0)
    floor = np.fmax(np.exp(typical) / 10, mean(paid + 1e-10 * worth, size) / 100)
    return np.where(np.isnan(typical), 1.0, floor)[parts.of_source]


def starting_point(form: Form) -> tuple[Point, list[Inequalities], Floats, Floats]:
    """A centred point near the estimate, its inequalities, the value that each quantity is fixed
    at or NaN, and each target's mean |utility'|.
    """
    targets, sources = form.sides
    target, source, floor = targets.node, sources.node, targets.edge_floor
    extra, price = estimate(form, sweeps_for(form))
    room = form.edge_reach - floor
    fixed = room < LEAST_ROOM
    t = targets.effective(floor + np.maximum(extra, 1e-12 * room))
    marginal = np.exp(targets.log_marginal(t)[0].clip(-650, 650)) * targets.responsive
    extra = np.where(fixed, 0.0, _well_inside(form, extra))
    amounts, best = floor + extra, targets.best_effectiveness
    received, spent = targets.total(extra), sources.total(extra)
    lower, upper, fixed_at = _bounds(form, fixed, received > 0, spent > 0)
    value = np.concatenate([amounts, targets.committed + received, sources.committed + spent])
    rows = slice(form.n_edges, form.n_edges + targets.size)
    held = (upper[rows] < value[rows] * 1.01) | ~np.isnan(fixed_at[rows])

    gain = sources.marginal_utility(amounts)
    mean_gain = np.nan_to_num(targets.total(abs(gain) * extra) / received)
    price += np.nan_to_num(sources.total(abs(gain) * extra) / spent)
    paid = np.nan_to_num(targets.total(price[source] * extra) / received)
    least = price_floors(form, marginal * best + mean_gain, paid, received)
    price = np.maximum(price, least / 100)
    edge_level = price[source] + abs(gain)
    paid = np.nan_to_num(targets.total(edge_level * extra) / received, nan=1.0)
    # A small edge is weighted towards its source's usual one. With its own size alone it would
    # settle before the price does, and cut every step short.
    blend = np.sqrt(extra) * np.sqrt(np.maximum(extra, (spent / sources.degree)[source]))
    blend = np.minimum(blend, 1e6 * room)  # Or the duals of a tiny cap would drown all prices.
    size = np.concatenate([blend, targets.total(blend), spent])
    level = np.concatenate([edge_level, paid, price])

    # A target held at its cap may be worth far more than it pays; the cap's dual takes the rest.
    net_worth = np.where(held, np.minimum(marginal * best, paid), marginal * best)
    worth = net_worth[target] - (best[target] - targets.effectiveness) * marginal[target]
    surplus = np.concatenate([worth + gain - price[source], marginal * best - net_worth, price])
    point = Point(value, size, level, marginal, net_worth, np.where(spent > 0, price, 0.0))
    extents = np.concatenate([extra, received, spent])
    bounds = _inequalities((lower, upper), point, extents, surplus, form.n_edges)
    return point, list(bounds), fixed_at, mean_gain


def _well_inside(form: Form, extra: Floats) -> Floats:
    """Move the estimate away from the edges' bounds: an edge that starts at one stays for long."""
    targets, sources = form.sides
    room = form.edge_reach - targets.edge_floor

    def each(side: Side, bound: Floats) -> Floats:
        return np.asarray(np.maximum(bound - side.committed, 0) / side.degree)[side.node]

    least = each(sources, sources.upper)
    pushed = sources.marginal_utility(targets.edge_floor) > 0
    pushed |= (sources.lower > sources.committed)[sources.node]
    own = (targets.natural_amounts / targets.degree)[targets.node]
    least = np.maximum(np.where(pushed, least, np.fmin(own, least)), each(targets, targets.lower))
    extra = np.maximum(extra, np.minimum(np.minimum(least, room), each(targets, targets.upper)) / 2)
    return np.minimum(extra, np.where(targets.edge_cap > form.edge_reach, room, 0.7 * room))


def _bounds(form: Form, fixed: Mask, *movable: Mask) -> tuple[Floats, Floats, Floats]:
    """By quantity: the inequalities that can bind, else infinite, and the equalities, else NaN."""
    floor, cap = form.targets.edge_floor, form.targets.edge_cap
    lower = [np.where(fixed, -np.inf, floor)]
    upper = [np.where(fixed | (cap > form.edge_reach), np.inf, cap)]
    fixed_at = [np.where(fixed, floor, np.nan)]
    for side, moves in zip(form.sides, movable, strict=True):
        equal = moves & (side.lower >= side.upper * (1 - 1e-13))
        lower.append(np.where(moves & ~equal & (side.lower > side.committed), side.lower, -np.inf))
        upper.append(np.where(moves & ~equal, side.upper, np.inf))
        fixed_at.append(np.where(equal, side.upper, np.nan))
    return np.concatenate(lower), np.concatenate(upper), np.concatenate(fixed_at)


def _inequalities(
    bounds: tuple[Floats, Floats], point: Point, extent: Floats, surplus: Floats, edges: int
) -> Iterator[Inequalities]:
    """``surplus`` is the net gain of one more unit of each quantity, which a dual may absorb."""
    for sign, bound in zip((1.0, -1.0), bounds, strict=True):
        bounded = np.flatnonzero(np.isfinite(bound))
        on_edges, on_sums = np.split(bounded, [np.searchsorted(bounded, edges)])
        for where in (w for w in (on_edges, on_sums) if len(w)):
            distance = sign * (point.value[where] - bound[where])
            pressed = np.maximum(-sign * surplus[where], 0.0) * (distance < 2 * extent[where])
            slack = distance if where is on_edges else np.maximum(distance, extent[where] / 2)
            dual = np.maximum(point.size[where] * point.level[where] / slack, pressed)
            yield Inequalities(where, sign, bound[where], slack, dual, edges)
