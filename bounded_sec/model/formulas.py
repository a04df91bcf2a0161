"""The model's arithmetic. Each formula takes numbers or arrays, in Python or in machine code.

A ``shape`` is ``(gamma, a, b, c, d)``: the curve's exponent is h(t) = a + b t + c ln(1 + d t),
with b or c zero, and a target's cost is loss * exp(-h ** gamma), equations (2) and (3).

A ``taste`` is ``(slope, curvature, weight, offset)``: an edge's utility, times its source's tau,
is slope x - curvature x^2 / 2 + weight ln(offset + x), with weight or both the others zero.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bounded_sec.jit import kernel

# Stands in for h = 0, where the slope is infinite if gamma < 1.
TINY = 1e-300


@kernel
def shape_of(shapes: Any, target: int) -> tuple[float, float, float, float, float]:
    """One target's shape, from the columns of all."""
    gamma, a, b, c, d = shapes
    return gamma[target], a[target], b[target], c[target], d[target]


@kernel
def exponent_rise(shape: Any, start: Any, end: Any) -> Any:
    """h(end) - h(start), without cancellation."""
    _, _, b, c, d = shape
    return b * (end - start) + c * np.log1p(d * (end - start) / (1.0 + d * start))


@kernel
def exponent(shape: Any, t: Any) -> Any:
    """h(t) = -ln p(t)."""
    _, a, b, c, d = shape
    return a + b * t + c * np.log1p(d * t)


@kernel
def exponent_slope(shape: Any, t: Any) -> tuple[Any, Any]:
    """h'(t) and -h''(t) / h'(t)."""
    _, _, b, c, d = shape
    bend = d / (1.0 + d * t)
    return b + c * bend, bend


@kernel
def perceived(h: Any, gamma: Any) -> Any:
    """Prelec's weighting, equation (2), of the probability exp(-h)."""
    return np.exp(-(h**gamma))


@kernel
def cost_drop(loss: Any, shape: Any, start: Any, end: Any) -> Any:
    """cost(start) - cost(end) for finite start <= end, keeping the digits of a small change."""
    gamma = shape[0]
    h = np.maximum(exponent(shape, start), TINY)
    rise = exponent_rise(shape, start, end)
    fall = (h + rise) ** gamma * -np.expm1(-gamma * np.log1p(rise / h))
    return -loss * perceived(h, gamma) * np.expm1(-fall)


@kernel
def log_marginal(log_weight: Any, shape: Any, t: Any) -> tuple[Any, Any]:
    """The log of the marginal value -cost'(t), equation (7), and how fast it falls with t.

    ``log_weight`` is ln(loss * gamma * h'(0)). The rate of fall is cost'' / |cost'|.
    """
    gamma, _, _, _, d = shape
    h = np.maximum(exponent(shape, t), TINY)
    slope, bend = exponent_slope(shape, t)
    log_h = np.log(h)
    power = np.exp(gamma * log_h)
    value = log_weight + (gamma - 1.0) * log_h - power - np.log1p(d * t)
    return value, (gamma * power + (1.0 - gamma)) / h * slope + bend


@kernel
def demand(log_weight: Any, shape: Any, log_price: Any) -> Any:
    """The t >= 0 at which the marginal value falls to a finite price: 0 if it starts below.

    In y = ln h the equation is convex and increasing, so Newton's method from above is monotone.
    """
    gamma, a, b, c, d = shape
    per_c = (c > 0) / np.maximum(c, TINY)
    level = log_weight - log_price + a * per_c
    least = np.log(np.maximum(a, TINY))
    top = np.log(np.maximum(level, 1.0))
    y = np.maximum(np.minimum(top / gamma, np.maximum(top - np.log(per_c + TINY), 0.0)), least)
    for _ in range(800):
        power, linear = np.exp(gamma * y), per_c * np.exp(y)
        excess = (1.0 - gamma) * y + power + linear - level
        lower = np.maximum(y - excess / (1.0 - gamma + gamma * power + linear), least)
        settled = np.all(np.logical_not(y - lower > 1e-9))
        y = lower
        if settled:
            break
    rise = np.maximum(np.exp(y) - a, 0.0) * (y > least)
    return (rise * (c == 0) + np.expm1(rise * per_c)) / (b + d)


@kernel
def utility_rise(taste: Any, start: Any, end: Any) -> Any:
    """utility(end) - utility(start), without cancellation."""
    slope, curvature, weight, offset = taste
    step = end - start
    bowed = (slope - curvature * (start + end) / 2) * step
    return bowed + weight * np.log1p(step / (offset + start) * (weight > 0))


@kernel
def marginal_utility(taste: Any, amount: Any) -> tuple[Any, Any]:
    """utility'(amount) and -utility''(amount)."""
    slope, curvature, weight, offset = taste
    share = weight / (offset + amount)
    return slope - curvature * amount + share, curvature + share / (offset + amount)
