"""The model's arithmetic. Each formula takes numbers or arrays, in Python or in machine code.

A ``curve`` is ``(gamma, a, b, c, d)``: the curve's exponent is h(t) = a + b t + c ln(1 + d t),
with b or c zero, and a target's cost is loss * exp(-h ** gamma), equations (2) and (3).

A ``utility`` is ``(slope, curvature, weight, offset)``: an edge's utility, times its source's tau,
is slope x - curvature x^2 / 2 + weight ln(offset + x), with weight or both the others zero.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bounded_sec.jit import kernel

# Stands in for h = 0, where the slope is infinite if gamma < 1.
TINY = 1e-300


@kernel
def curve_of(curves: Any, target: int) -> tuple[float, float, float, float, float]:
    """One target's curve, from the columns of all."""
    gamma, a, b, c, d = curves
    return gamma[target], a[target], b[target], c[target], d[target]


@kernel
def exponent_rise(curve: Any, start: Any, end: Any) -> Any:
    """h(end) - h(start), without cancellation."""
    _, _, b, c, d = curve
    return b * (end - start) + c * np.log1p(d * (end - start) / (1.0 + d * start))


@kernel
def exponent(curve: Any, t: Any) -> Any:
    """h(t) = -ln p(t)."""
    _, a, b, c, d = curve
    return a + b * t + c * np.log1p(d * t)


@kernel
def exponent_slope(curve: Any, t: Any) -> tuple[Any, Any]:
    """h'(t) and -h''(t) / h'(t)."""
    _, _, b, c, d = curve
    bend = d / (1.0 + d * t)
    return b + c * bend, bend


@kernel
def perceived(h: Any, gamma: Any) -> Any:
    """Prelec's weighting, equation (2), of the probability exp(-h)."""
    return np.exp(-(h**gamma))


@kernel
def cost(loss: Any, curve: Any, t: Any) -> Any:
    return loss * perceived(exponent(curve, t), curve[0])


@kernel
def cost_drop(loss: Any, curve: Any, start: Any, end: Any) -> Any:
    """cost(start) - cost(end) for finite start <= end, keeping the digits of a small change."""
    gamma = curve[0]
    h = np.maximum(exponent(curve, start), TINY)
    rise = exponent_rise(curve, start, end)
    fall = (h + rise) ** gamma * -np.expm1(-gamma * np.log1p(rise / h))
    return -loss * perceived(h, gamma) * np.expm1(-fall)


@kernel
def log_marginal(log_weight: Any, curve: Any, t: Any) -> tuple[Any, Any]:
    """The log of the marginal value -cost'(t), equation (7), and how fast it falls with t.

    ``log_weight`` is ln(loss * gamma * h'(0)). The rate of fall is cost'' / |cost'|.
    """
    gamma, _, _, _, d = curve
    h = np.maximum(exponent(curve, t), TINY)
    slope, bend = exponent_slope(curve, t)
    log_h = np.log(h)
    power = np.exp(gamma * log_h)
    value = log_weight + (gamma - 1.0) * log_h - power - np.log1p(d * t)
    return value, (gamma * power + (1.0 - gamma)) / h * slope + bend


@kernel
def demand(log_weight: Any, curve: Any, log_price: Any, near: Any = 0.0) -> Any:
    """The t >= 0 at which the marginal value falls to a finite price: 0 if it starts below.

    The search starts from the t that is ``near``.
    """
    _, a, _, c, _ = curve
    level = log_weight - log_price + a * (c > 0) / np.maximum(c, TINY)
    least = np.log(np.maximum(a, TINY))
    y = np.log(np.maximum(exponent(curve, near), 1e-6))
    for _ in range(800):
        last = y
        y = np.maximum(demand_step(curve, level, y)[0], least)
        if np.all(np.logical_not(np.abs(y - last) > 1e-9)):
            break
    return spending_at(curve, y)[0] * (y > least)


@kernel
def demand_step(curve: Any, level: Any, y: Any) -> tuple[Any, Any]:
    """A Newton step on (1 - gamma) y + h ** gamma + h / c = level, in y = ln h; and the slope.

    The left side is convex and increasing, so after the first step the others fall monotonically.
    """
    gamma, _, _, c, _ = curve
    per_c = (c > 0) / np.maximum(c, TINY)
    power = np.exp(gamma * y)
    linear = per_c * np.exp(y) if np.any(c > 0) else 0.0 * power
    slope = 1.0 - gamma + gamma * power + linear
    moved = y - ((1.0 - gamma) * y + power + linear - level) / slope
    if np.any(np.abs(moved - y) > 0.5):  # From far off, start again at a bound on the root.
        top = np.log(np.maximum(level, 1.0))
        bound = np.minimum(top / gamma, np.maximum(top - np.log(per_c + TINY), 0.0))
        moved = np.fmin(moved, bound)
    return moved, slope


@kernel
def spending_at(curve: Any, y: Any) -> tuple[Any, Any]:
    """The t at which ln h = y, and its slope in y."""
    _, a, b, c, d = curve
    h = np.exp(y)
    rise = np.maximum(h - a, 0.0)
    if not np.any(c > 0):
        return rise / b, h / b
    per_c = (c > 0) / np.maximum(c, TINY)
    grown = np.expm1(rise * per_c)
    return (rise * (c == 0) + grown) / (b + d), h * ((c == 0) + (1.0 + grown) * per_c) / (b + d)


@kernel
def utility_rise(utility: Any, start: Any, end: Any) -> Any:
    """utility(end) - utility(start), without cancellation."""
    slope, curvature, weight, offset = utility
    step = end - start
    bowed = (slope - curvature * (start + end) / 2) * step
    return bowed + weight * np.log1p(step / (offset + start) * (weight > 0))


@kernel
def marginal_utility(utility: Any, amount: Any) -> tuple[Any, Any]:
    """utility'(amount) and -utility''(amount)."""
    slope, curvature, weight, offset = utility
    share = weight / (offset + amount)
    return slope - curvature * amount + share, curvature + share / (offset + amount)
