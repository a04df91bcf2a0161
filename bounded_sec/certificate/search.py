"""How much better each built-in target could do alone, buying at given edge prices.

The search only picks multipliers. The gap is then read off the Lagrangian at those multipliers,
so a poor search could overstate a gap but never hide one.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bounded_sec.form.arrays import Floats
from bounded_sec.form.formulas import (
    cost,
    cost_drop,
    curve_of,
    demand,
    log_marginal,
)
from bounded_sec.form.sides import Targets
from bounded_sec.jit import for_size, kernel
from bounded_sec.threads import TARGETS_A_PART, each, parts


class TargetGaps(NamedTuple):
    """By target. The gap has two parts, and each is judged against a size of its own."""

    curve: Floats  # from standing at the wrong point of the curve
    curve_size: Floats
    edges: Floats  # from buying on the wrong edges
    edges_size: Floats
    wanted: Floats  # the t it would buy


def target_gaps(targets: Targets, amounts: Floats, prices: Floats) -> TargetGaps:
    """The gaps of the built-in targets; custom ones get zeros."""
    gaps = TargetGaps(*np.zeros((5, targets.size)))
    nodes = targets.loss, targets.log_weight, targets.lower, targets.upper
    edges = amounts, prices, targets.effectiveness, targets.edge_floor, targets.edge_cap
    size, start, bounded = (
        len(amounts) + targets.size // 5,
        targets.start,
        np.zeros(targets.size, bool),
    )

    def run(search: Callable[..., None], own: slice) -> None:
        curve, own_nodes, out = (tuple(c[own] for c in t) for t in (targets.curve, nodes, gaps))
        masks = targets.custom[own], targets.uneven[own], bounded[own]
        for_size(search, size)(start[own.start :], masks, curve, own_nodes, edges, out)

    # The second search is rare, and is compiled only where it is needed.
    for search in _search, _search_within_bounds:
        if search is _search or bounded.any():
            each(partial(run, search), parts(targets.size, TARGETS_A_PART))
    return gaps


@kernel
def _totals(span: Any, edges: Any, responsive: bool) -> tuple[float, float, float]:
    """A target's t, its plain sum, and what it pays. An edge that its cap holds has no gap, and
    what it brings must hide nothing of the others.
    """
    amounts, prices, effectiveness, _, cap = edges
    t = received = paid = 0.0
    for e in range(span[0], span[1]):
        received += amounts[e]
        t += amounts[e] * (effectiveness[e] if responsive else 1.0)
        paid += amounts[e] * abs(prices[e]) * (amounts[e] < cap[e] or prices[e] > 0)
    return t, received, paid


@kernel
def _search(start: Any, masks: Any, coefficients: Any, nodes: Any, edges: Any, out: Any) -> None:
    """Marks as ``bounded`` each uneven target that would pass a bound on its plain sum."""
    (loss, log_weight, lower, upper), (custom, uneven, bounded) = nodes, masks
    for i in range(len(loss)):
        span, responsive = (start[i], start[i + 1]), log_weight[i] > -np.inf
        if custom[i] or span[0] == span[1]:
            continue
        t, _, paid = _totals(span, edges, responsive)
        curve = loss[i], log_weight[i], curve_of(coefficients, i), t
        # With one effectiveness, a bound on the plain sum is a bound on t.
        unit = edges[2][span[0]] if responsive else 1.0
        bounds = (0.0, np.inf) if uneven[i] else (unit * lower[i], unit * upper[i])
        on_curve, on_edges, price, wanted, total = _buy(span, edges, curve, bounds, 0.0)
        marginal = np.exp(log_marginal(log_weight[i], curve[2], t)[0]) if responsive else 0.0
        out[0][i], out[1][i] = on_curve, max(marginal, abs(price)) * t
        out[2][i], out[3][i], out[4][i] = on_edges, paid + abs(price) * t, wanted
        if uneven[i] and not lower[i] <= total <= upper[i]:
            bounded[i], out[1][i], out[4][i] = True, marginal * t, total


@kernel
def _search_within_bounds(
    start: Any, masks: Any, coefficients: Any, nodes: Any, edges: Any, out: Any
) -> None:
    """Goes on from what ``_search`` left: marginal * t as a size, and the sum that was wanted."""
    loss, log_weight, lower, upper = nodes
    for i in range(len(loss)):
        if not masks[2][i]:
            continue
        span, worth, total = (start[i], start[i + 1]), out[1][i], out[4][i]
        t, received, paid = _totals(span, edges, True)
        curve = loss[i], log_weight[i], curve_of(coefficients, i), t
        bound = upper[i] if total > upper[i] else lower[i]
        first, slack = (0.0, out[0][i] + out[2][i], bound - total), bound - received
        multiplier = _best_multiplier(span, edges, curve, first, slack, bound, paid + worth)
        on_curve, on_edges, price, wanted, _ = _buy(span, edges, curve, (0.0, np.inf), multiplier)
        out[0][i], out[1][i] = on_curve, max(worth, abs(price) * t) + abs(multiplier) * received
        out[2][i], out[3][i], out[4][i] = (
            on_edges + multiplier * slack,
            paid + abs(price) * t,
            wanted,
        )


@kernel
def _wanted(curve: Any, bounds: Any, price: float) -> float:
    """The best t at one price for each unit."""
    _, log_weight, coefficients, t = curve
    if log_weight == -np.inf:
        free = 0.0 if price > 0 else np.inf if price < 0 else t
    else:
        free = demand(log_weight, coefficients, np.log(price), t) if price > 0 else np.inf
    return float(min(max(free, bounds[0]), bounds[1]))


@kernel
def _clearing_price(span: Any, edges: Any, curve: Any, bounds: Any, multiplier: float) -> Any:
    """The price of a unit of t at which the edges offer what the target wants, and that t.

    A quickselect over the edges' unit prices. Without edge caps the first pivot is the answer.
    """
    _, prices, effectiveness, floor, cap = edges
    _, log_weight, coefficients, _ = curve
    responsive = log_weight > -np.inf
    low, high, offer = -np.inf, np.inf, 0.0
    for attempt in range(span[1] - span[0] + 1):
        pivot, rank = np.inf, np.inf
        for e in range(span[0], span[1]):
            unit_price = (prices[e] + multiplier) / (effectiveness[e] if responsive else 1.0)
            if low < unit_price < high and cap[e] > floor[e]:
                key = float(e * 40503 % 65521) if attempt else unit_price
                if key < rank:
                    pivot, rank = unit_price, key
        below = within = 0.0
        for e in range(span[0], span[1]):
            unit = effectiveness[e] if responsive else 1.0
            unit_price = (prices[e] + multiplier) / unit
            open_edge = unit_price < pivot if pivot < np.inf else unit_price <= low
            below += unit * (cap[e] if open_edge else floor[e])
            within += unit * (cap[e] if unit_price <= pivot else floor[e])
        offer = below
        if pivot == np.inf:
            break
        wanted = _wanted(curve, bounds, pivot)
        if wanted < below:
            high = pivot
        elif wanted > within:
            low = pivot
        else:
            return pivot, wanted
    marginal = np.exp(log_marginal(log_weight, coefficients, offer)[0]) if responsive else 0.0
    price = min(max(marginal if offer < np.inf else 0.0, low), high)
    if responsive and price == marginal and bounds[0] <= offer <= bounds[1]:
        return price, offer  # Exactly: a rounding error would be all the gap of a budget of 0.
    return price, _wanted(curve, bounds, price)


@kernel
def _buy(span: Any, edges: Any, curve: Any, bounds: Any, multiplier: float) -> Any:
    """With ``multiplier`` added to every price: both gaps, the unit price, t and the plain sum."""
    amounts, prices, effectiveness, floor, cap = edges
    loss, log_weight, coefficients, t = curve
    responsive = log_weight > -np.inf
    price, wanted = _clearing_price(span, edges, curve, bounds, multiplier)
    on_edges = total = bought = 0.0
    marginal_unit = np.inf
    for e in range(span[0], span[1]):
        unit = effectiveness[e] if responsive else 1.0
        excess = (prices[e] + multiplier) / unit - price
        best = cap[e] if excess < 0 else floor[e]
        on_edges += excess * unit * (amounts[e] - best)
        total, bought = total + best, bought + unit * best
        if excess == 0 and cap[e] > floor[e]:
            marginal_unit = unit
    if wanted == np.inf:
        gain = cost(loss, coefficients, t) + price * t
        return np.inf if price < 0 else gain, on_edges, price, wanted, np.inf
    drop = cost_drop(loss, coefficients, min(t, wanted), max(t, wanted)) if responsive else 0.0
    on_curve = (drop if wanted > t else -drop) + price * (t - wanted)
    return on_curve, on_edges, price, wanted, total + max(wanted - bought, 0.0) / marginal_unit


@kernel
def _best_multiplier(
    span: Any, edges: Any, curve: Any, first: Any, slack: float, bound: float, size: float
) -> float:
    """The multiplier of a bound on the plain sum, where effectiveness differs among the edges.

    The gap is convex in it. Points are (multiplier, gap, slope); tangents bound the gap from below.
    """
    _, prices, _, _, _ = edges
    direction = 1.0 if first[2] < 0 else -1.0
    near, far = first, (direction * np.inf, np.inf, 0.0)
    best, least = 0.0, first[1]
    multiplier = direction * size / max(bound, bound - slack, 1e-300)
    for e in range(span[0], span[1]):
        multiplier = direction * max(abs(multiplier), abs(prices[e]), 1e-300)
    for attempt in range(300):
        on_curve, on_edges, _, _, total = _buy(span, edges, curve, (0.0, np.inf), multiplier)
        point = multiplier, on_curve + on_edges + multiplier * slack, bound - total
        if point[1] < least or not least < np.inf:
            best, least = multiplier, point[1]
        near, far = (point, far) if point[2] * direction < 0 else (near, point)
        if abs(far[0]) == np.inf:
            multiplier *= 8
            if abs(multiplier) > 1e30 * size / max(bound, 1e-300):
                break
            continue
        width = far[0] - near[0]
        step = (near[1] - far[1] + far[2] * width) / (far[2] - near[2])
        if near[1] + near[2] * step >= 0.99 * least or least <= 1e-15 * size:
            break
        multiplier = near[0] + (step if 0 < step / width < 1 and attempt % 4 < 3 else width / 2)
        if multiplier == near[0] or multiplier == far[0]:
            break
    return best
