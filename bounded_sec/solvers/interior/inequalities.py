"""Bounds, each as a pair of a slack and a dual.

Slacks are variables of their own, so the start need not be feasible and a slack of 1e-30 keeps its
digits. The central path is slack * dual = mu * weight, with a weight of the pair's own scale.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bounded_sec.form.arrays import Floats, Indices
from bounded_sec.jit import for_size, kernel, reduction


class Pairs(NamedTuple):
    sign: float  # slack = sign * (value - bound)
    bound: Floats
    slack: Floats
    dual: Floats
    weight: Floats
    residual: Floats
    slack_step: Floats
    dual_step: Floats
    scratch: Floats  # a loop that keeps a running maximum cannot be vectorised


class Inequalities:
    """Bounds of one sign on the quantities ``where``. Methods take arrays of all quantities."""

    def __init__(
        self, where: Indices, sign: float, bound: Floats, slack: Floats, dual: Floats, edges: int
    ) -> None:
        # A run of quantities is read in place, at the full width of the processor.
        run = where[-1] - where[0] == len(where) - 1
        self.where = slice(where[0], where[-1] + 1) if run else where
        self.pairs = Pairs(sign, bound, slack, dual, *np.zeros((5, len(where))))
        self._edges, self._left = edges, 0.0

    def weigh(
        self, value: Floats, size: Floats, level: Floats, gradient: Floats, diagonal: Floats
    ) -> tuple[float, float]:
        """Add to the diagonal. Returns the sum of weighted products, and the worst residual."""
        own = tuple(column[self.where] for column in (value, size, level, gradient, diagonal))
        products = for_size(_weigh, self._edges)(self.pairs, *own)
        diagonal[self.where], self._left = own[-1], 0.0
        return products, self.pairs.scratch.max()

    def add_rhs(self, mu: float, bend: float, rhs: Floats, left: float) -> None:
        """Aim at the path at ``mu``, with ``bend`` times the second-order term, and to leave this
        share of the residuals.
        """
        if left != self._left:
            self.pairs.residual[:] *= (1 - left) / (1 - self._left)
            self._left = left
        own = rhs[self.where]
        for_size(_add_rhs, self._edges)(self.pairs, mu, bend, own)
        rhs[self.where] = own

    def follow(self, step: Floats) -> tuple[float, float, float]:
        """Complete a step. Returns the steepest relative fall, and the products' two slopes."""
        terms = for_size(_follow, self._edges)(self.pairs, step[self.where])
        return -self.pairs.scratch.min(), *terms

    def advance(self, length: float, least: float) -> None:
        """Take the step, and leave no weighted product below ``least``."""
        for_size(_advance, self._edges)(self.pairs, length, least)

    def binding(self, size: Floats, level: Floats) -> tuple[Indices, Floats]:
        """The quantities whose dual outweighs the slack, and their bounds."""
        pairs = self.pairs
        binds = np.flatnonzero(pairs.slack * level[self.where] < pairs.dual * size[self.where])
        where = binds + self.where.start if isinstance(self.where, slice) else self.where[binds]
        return where, pairs.bound[binds]


@reduction
def _sum(total: float, term: float) -> float:
    return total + term


@kernel
def _weigh(
    pairs: Pairs, value: Floats, size: Floats, level: Floats, gradient: Floats, diagonal: Floats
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
        products = _sum(products, slack * dual / weight)
        pairs.scratch[k] = abs(residual) / max(size[k], slack)
    return products


@kernel
def _add_rhs(pairs: Pairs, mu: float, bend: float, rhs: Floats) -> None:
    for k in range(len(rhs)):
        product = mu * pairs.weight[k] - bend * pairs.slack_step[k] * pairs.dual_step[k]
        pairs.dual_step[k] = dual = (product - pairs.dual[k] * pairs.residual[k]) / pairs.slack[k]
        rhs[k] += pairs.sign * dual


@kernel
def _follow(pairs: Pairs, step: Floats) -> tuple[float, float]:
    linear = square = 0.0
    for k in range(len(step)):
        slack, dual, move = pairs.slack[k], pairs.dual[k], pairs.sign * step[k]
        pairs.slack_step[k] = slack_step = move + pairs.residual[k]
        pairs.dual_step[k] = dual_step = pairs.dual_step[k] - dual - dual * (move / slack)
        slack_rate, dual_rate = slack_step / slack, dual_step / dual
        product = slack * dual / pairs.weight[k]
        pairs.scratch[k] = min(slack_rate, dual_rate)
        linear = _sum(linear, product * (slack_rate + dual_rate))
        square = _sum(square, product * slack_rate * dual_rate)
    return linear, square


@kernel
def _advance(pairs: Pairs, length: float, least: float) -> None:
    for k in range(len(pairs.slack)):
        pairs.slack[k] = slack = pairs.slack[k] + length * pairs.slack_step[k]
        dual = pairs.dual[k] + length * pairs.dual_step[k]
        pairs.dual[k] = max(dual, least * pairs.weight[k] / slack)
