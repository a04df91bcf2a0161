"""Bounds, each as a pair of a slack and a dual.

Slacks are variables of their own, so the start need not be feasible and a slack of 1e-30 keeps its
digits. The central path is slack * dual = mu * weight, with a weight of the pair's own scale.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bounded_sec.form.arrays import Floats, Indices, Mask
from bounded_sec.jit import add_in_any_order, for_size, kernel
from bounded_sec.threads import EDGES_A_PART, each, parts

_RUN = 32


class Pairs(NamedTuple):
    sign: float  # slack = sign * (value - bound)
    bound: Floats
    slack: Floats
    dual: Floats
    weight: Floats
    residual: Floats
    slack_step: Floats
    dual_step: Floats


class _Part(NamedTuple):
    run: Indices | slice
    pairs: Pairs


class Inequalities:
    """Bounds of one sign on the quantities ``where``. Methods take arrays of all quantities."""

    def __init__(
        self, where: Indices, sign: float, bound: Floats, slack: Floats, dual: Floats, edges: int
    ) -> None:
        self.pairs = Pairs(sign, bound, slack, dual, *np.zeros((4, len(where))))
        self._edges, self._left = edges, 0.0
        self._parts: list[_Part] = []
        for part in parts(len(where), EDGES_A_PART):
            own = where[part]
            # A run of quantities is read in place, at the full width of the processor.
            run = slice(own[0], own[-1] + 1) if own[-1] - own[0] == len(own) - 1 else own.copy()
            self._parts.append(_Part(run, Pairs(sign, *(c[part] for c in self.pairs[1:]))))

    def weigh(
        self, value: Floats, size: Floats, level: Floats, gradient: Floats, diagonal: Floats
    ) -> tuple[float, float]:
        """Add to the diagonal. Returns the sum of weighted products, and the worst residual."""
        weigh, self._left = for_size(_weigh, self._edges), 0.0

        def of(part: _Part) -> tuple[float, float]:
            own = [column[part.run] for column in (value, size, level, gradient, diagonal)]
            # A loop that kept a running maximum could not be vectorised.
            residuals = np.empty(len(own[0]))
            products = weigh(part.pairs, residuals, *own)
            diagonal[part.run] = own[-1]
            return products, residuals.max()

        products, residuals = zip(*each(of, self._parts), strict=True)
        return sum(products), max(residuals)

    def add_rhs(self, mu: float, bend: float, rhs: Floats, left: float) -> None:
        """Aim at the path at ``mu``, with ``bend`` times the second-order term, and to leave this
        share of the residuals.
        """
        if left != self._left:
            self.pairs.residual[:] *= (1 - left) / (1 - self._left)
        add, self._left = for_size(_add_rhs, self._edges), left

        def of(part: _Part) -> None:
            own = rhs[part.run]
            add(part.pairs, mu, bend, own)
            rhs[part.run] = own

        each(of, self._parts)

    def follow(self, step: Floats) -> tuple[Floats, float, float]:
        """Complete a step. Returns the steepest relative fall of a slack or a dual in each run of
        pairs, and the products' two slopes.
        """
        follow = for_size(_follow, self._edges)

        def of(part: _Part) -> tuple[float, float, Floats]:
            rates = np.empty(len(part.pairs.slack))
            slopes = follow(part.pairs, step[part.run], rates)
            return *slopes, -np.minimum.reduceat(rates, np.arange(0, len(rates), _RUN))

        linear, square, falls = zip(*each(of, self._parts), strict=True)
        return np.concatenate(falls), sum(linear), sum(square)

    def advance(self, length: float, least: float) -> None:
        """Take the step, and leave no weighted product below ``least``."""
        advance = for_size(_advance, self._edges)
        each(lambda part: advance(part.pairs, length, least), self._parts)

    def put_on_bounds(self, size: Floats, level: Floats, value: Floats, held: Mask) -> None:
        """Where the dual outweighs the slack."""

        def of(part: _Part) -> None:
            pairs = part.pairs
            binds = pairs.slack * level[part.run] < pairs.dual * size[part.run]
            value[part.run] = np.where(binds, pairs.bound, value[part.run])
            held[part.run] |= binds

        each(of, self._parts)


@kernel
def _weigh(
    pairs: Pairs,
    residuals: Floats,
    value: Floats,
    size: Floats,
    level: Floats,
    gradient: Floats,
    diagonal: Floats,
) -> float:
    products = 0.0
    for k in range(len(value)):
        slack, dual, bound = pairs.slack[k], pairs.dual[k], pairs.bound[k]
        residual = pairs.sign * (value[k] - bound) - slack
        # Chasing rounding in the sum would swamp a slack that is smaller than it.
        pairs.residual[k] = residual = residual if abs(residual) > 2e-15 * abs(bound) else 0.0
        # What a bound holds back may be worth far more than it pays.
        pairs.weight[k] = weight = size[k] * max(level[k], min(dual, abs(gradient[k])))
        diagonal[k] += dual / slack
        products = add_in_any_order(products, slack * dual / weight)
        residuals[k] = abs(residual) / max(size[k], slack)
    return products


@kernel
def _add_rhs(pairs: Pairs, mu: float, bend: float, rhs: Floats) -> None:
    for k in range(len(rhs)):
        product = mu * pairs.weight[k] - bend * pairs.slack_step[k] * pairs.dual_step[k]
        pairs.dual_step[k] = dual = (product - pairs.dual[k] * pairs.residual[k]) / pairs.slack[k]
        rhs[k] += pairs.sign * dual


@kernel
def _follow(pairs: Pairs, step: Floats, rates: Floats) -> tuple[float, float]:
    linear = square = 0.0
    for k in range(len(step)):
        slack, dual, move = pairs.slack[k], pairs.dual[k], pairs.sign * step[k]
        pairs.slack_step[k] = slack_step = move + pairs.residual[k]
        pairs.dual_step[k] = dual_step = pairs.dual_step[k] - dual - dual * (move / slack)
        slack_rate, dual_rate = slack_step / slack, dual_step / dual
        product = slack * dual / pairs.weight[k]
        rates[k] = min(slack_rate, dual_rate)
        linear = add_in_any_order(linear, product * (slack_rate + dual_rate))
        square = add_in_any_order(square, product * slack_rate * dual_rate)
    return linear, square


@kernel
def _reflected(positive: float, step: float) -> float:
    """One that a step takes past 0 comes back as far; the next step mends the residual."""
    moved = positive + step
    return moved if moved > 5e-5 * positive else min(max(-moved, positive / 100), positive)


@kernel
def _advance(pairs: Pairs, length: float, least: float) -> None:
    for k in range(len(pairs.slack)):
        pairs.slack[k] = slack = _reflected(pairs.slack[k], length * pairs.slack_step[k])
        dual = _reflected(pairs.dual[k], length * pairs.dual_step[k])
        pairs.dual[k] = max(dual, least * pairs.weight[k] / slack)
