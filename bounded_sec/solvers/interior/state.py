"""The interior method's arrays, and its starting point.

A *quantity* is an edge's amount, a target's plain sum or a source's, numbered in that order.
Each inequality on one is a *pair* of a slack and a dual. Slacks are variables of their own, so the
start need not be feasible and a slack of 1e-30 keeps its digits.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bounded_sec.model.arrays import Model
from bounded_sec.model.table import Floats, Indices, Mask
from bounded_sec.solvers.estimate import estimate, sweeps_for

# No price counts as smaller than this share of its component's typical one.
PRICE_FLOOR = 1e-3


class Graph(NamedTuple):
    """What never changes."""

    start: Indices
    source: Indices
    floor: Floats
    effectiveness: Floats
    best_effectiveness: Floats
    log_weight: Floats
    shape: Any
    taste: Any
    curved: bool
    fixed_at: Floats  # by quantity: the value it must have, or NaN


class Pairs(NamedTuple):
    quantity: Indices
    sign: Floats  # slack = sign * (value - bound)
    bound: Floats
    slack: Floats
    dual: Floats
    weight: Floats  # the central path is slack * dual = mu * weight
    residual: Floats
    slack_step: Floats
    dual_step: Floats


class Point(NamedTuple):
    """By quantity: ``value``, its natural ``size``, and the ``level`` of the prices on it."""

    value: Floats
    size: Floats
    level: Floats
    marginal: Floats  # by target: -cost'(t), as a variable of its own
    net_worth: Floats  # by target: marginal * best effectiveness - the multiplier of its bounds
    multiplier: Floats  # by source


class Newton(NamedTuple):
    """The linearisation at a point. Fields up to ``step`` are by quantity."""

    stiffness: Floats
    pull: Floats
    step: Floats
    ease: Floats  # by edge: 1 / stiffness
    gradient: Floats
    blocks: Floats  # by target, a row of the coefficients of its elimination
    marginal_step: Floats
    worth_step: Floats


def typical_prices(model: Model, worth: Floats) -> Floats:
    """By source, the geometric mean of the positive worths of its component's targets, or 1."""
    parts, counted = model.components, worth > 0
    logs = parts.total(parts.of_target, np.log(np.where(counted, worth, 1.0)))
    mean = logs / np.maximum(parts.total(parts.of_target, counted.astype(float)), 1)
    return np.asarray(np.exp(mean)[parts.of_source])


def starting_point(model: Model) -> tuple[Graph, Point, Pairs, Floats]:
    """A centred point near the estimate, and each target's mean |utility'|."""
    targets, sources = model.sides
    target, source, floor = targets.node, sources.node, targets.edge_floor
    extra, price = estimate(model, sweeps_for(model))
    fixed = model.edge_reach <= floor
    extra = np.where(fixed, 0.0, np.maximum(extra, 1e-12 * (model.edge_reach - floor)))
    amounts = floor + extra
    received, spent = targets.total(extra), sources.total(extra)
    marginal = np.exp(targets.log_marginal(targets.effective(amounts))[0].clip(-650, 650))
    marginal = np.where(targets.responsive, marginal, 0.0)
    gain = sources.marginal_utility(amounts)
    taste = np.nan_to_num(targets.total(abs(gain) * extra) / received)
    best = targets.best_effectiveness
    price = np.maximum(price, PRICE_FLOOR * typical_prices(model, marginal * best + taste))
    price += np.nan_to_num(sources.total(abs(gain) * extra) / spent)
    edge_level = price[source] + abs(gain)
    paid = np.nan_to_num(targets.total(edge_level * extra) / received, nan=1.0)

    lower, upper, fixed_at = _bounds(model, fixed, received > 0, spent > 0)
    value = np.concatenate([amounts, targets.committed + received, sources.committed + spent])
    size = np.concatenate([extra, received, spent])
    level = np.concatenate([edge_level, paid, price])

    # A target held at its cap may be worth far more than it pays; the cap's dual takes the rest.
    rows = slice(model.n_edges, model.n_edges + targets.size)
    held = (upper[rows] < value[rows] * 1.01) | ~np.isnan(fixed_at[rows])
    net_worth = np.where(held, np.minimum(marginal * best, paid), marginal * best)
    worth = net_worth[target] - (best[target] - targets.effectiveness) * marginal[target]
    surplus = np.concatenate([worth + gain - price[source], marginal * best - net_worth, price])
    pairs = _pairs(lower, upper, value, size, level, surplus)
    graph = Graph(
        *(targets.start, source, floor, targets.effectiveness, best, targets.log_weight),
        *(targets.shape, sources.taste, sources.curved, fixed_at),
    )
    multiplier = np.where(spent > 0, price, 0.0)
    return graph, Point(value, size, level, marginal, net_worth, multiplier), pairs, taste


def _bounds(model: Model, fixed: Mask, *movable: Mask) -> tuple[Floats, Floats, Floats]:
    """By quantity: the inequalities that can bind, else infinite, and the equalities, else NaN."""
    floor, cap = model.targets.edge_floor, model.targets.edge_cap
    lower = [np.where(fixed, -np.inf, floor)]
    upper = [np.where(fixed | (cap > model.edge_reach), np.inf, cap)]
    fixed_at = [np.where(fixed, floor, np.nan)]
    for side, moves in zip(model.sides, movable, strict=True):
        equal = moves & (side.lower >= side.upper * (1 - 1e-13))
        lower.append(np.where(moves & ~equal & (side.lower > side.committed), side.lower, -np.inf))
        upper.append(np.where(moves & ~equal, side.upper, np.inf))
        fixed_at.append(np.where(equal, side.upper, np.nan))
    return np.concatenate(lower), np.concatenate(upper), np.concatenate(fixed_at)


def _pairs(
    lower: Floats, upper: Floats, value: Floats, size: Floats, level: Floats, surplus: Floats
) -> Pairs:
    below, above = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
    quantity = np.concatenate([below, above])
    sign = np.repeat([1.0, -1.0], [len(below), len(above)])
    bound = np.concatenate([lower[below], upper[above]])
    size, level, distance = size[quantity], level[quantity], sign * (value[quantity] - bound)
    pressed = np.maximum(-sign * surplus[quantity], 0.0) * (distance < 2 * size)
    slack = np.maximum(distance, size * level / np.maximum(level, pressed))
    dual = np.maximum(size * level / slack, pressed)
    return Pairs(quantity, sign, bound, slack, dual, *np.zeros((4, len(quantity))))


def newton_arrays(model: Model) -> Newton:
    edges, targets = model.n_edges, model.targets.size
    by_quantity = np.zeros((3, edges + targets + model.sources.size))
    return Newton(
        *by_quantity, *np.zeros((2, edges)), np.zeros((targets, 8)), *np.zeros((2, targets))
    )
