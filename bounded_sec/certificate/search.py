"""How much better each built-in target could do alone, buying at given edge prices.

The search only picks multipliers. The gap is then read off the Lagrangian at those multipliers,
so a poor search could overstate a gap but never hide one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bounded_sec.form.arrays import Floats
from bounded_sec.form.formulas import cost_drop, curve_of, demand, exponent, log_marginal, perceived
from bounded_sec.form.sides import Targets
from bounded_sec.jit import for_size, kernel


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
    for_size(_search, len(amounts) + targets.size // 5)(
        targets.start,
        targets.custom,
        targets.uneven,
        targets.curve,
        nodes,
        edges,
        tuple(gaps),
    )
    return gaps


@kernel
def _search(
    start: Any, skip: Any, uneven: Any, all_coefficients: Any, nodes: Any, edges: Any, out: Any
) -> None:
    loss, log_weight, lower, upper = nodes
    amounts, prices, effectiveness, _, _ = edges
    for i in range(len(loss)):
        span = start[i], start[i + 1]
        if skip[i] or span[0] == span[1]:
            continue
        responsive = log_weight[i] > -np.inf
        t = received = paid = 0.0
        for e in range(span[0], span[1]):
            received += amounts[e]
            t += amounts[e] * (effectiveness[e] if responsive else 1.0)
            paid += amounts[e] * abs(prices[e])
        curve = loss[i], log_weight[i], curve_of(all_coefficients, i), t
        # With one effectiveness, a bound on the plain sum is a bound on t.
        unit = effectiveness[span[0]] if responsive else 1.0
        bounds = (0.0, np.inf) if uneven[i] else (unit * lower[i], unit * upper[i])
        on_curve, on_edges, price, wanted, total = _buy(span, edges, curve, bounds, 0.0)
        marginal = np.exp(log_marginal(log_weight[i], curve[2], t)[0]) if responsive else 0.0
        multiplier = 0.0
        if uneven[i] and not lower[i] <= total <= upper[i]:
            bound = upper[i] if total > upper[i] else lower[i]
            first = 0.0, on_curve + on_edges, bound - total
            size = paid + marginal * t
            multiplier = _best_multiplier(span, edges, curve, first, bound - received, bound, size)
            on_curve, on_edges, price, wanted, _ = _buy(span, edges, curve, bounds, multiplier)
            on_edges += multiplier * (bound - received)
        out[0][i], out[1][i] = on_curve, max(marginal, abs(price)) * t + abs(multiplier) * received
        out[2][i], out[3][i] = on_edges, paid + abs(price) * t
        out[4][i] = wanted


@kernel
def _wanted(curve: Any, bounds: Any, price: float) -> float:
    """The best t at one price for each unit."""
    _, log_weight, coefficients, t = curve
    if log_weight == -np.inf:
        free = 0.0 if price > 0 else np.inf if price < 0 else t
    else:
        free = demand(log_weight, coefficients, np.log(price)) if price > 0 else np.inf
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
        cost = loss * perceived(exponent(coefficients, t), coefficients[0])
        return np.inf if price < 0 else cost + price * t, on_edges, price, wanted, np.inf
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
