"""One check for every contender's answer, ours included. It shares no code with the product.

For any multipliers y of the rows, shares s of the attacks and prices p of the stocks, weak duality
bounds the optimum from below by

    sum_i min_t [f_i(t) + p_i t]  +  min_z [(G'y - A'p) z - utility(z)]  -  y (the bounds of G z)

where t = A z, and f_i counts the attacks at their shares. An answer only suggests y, s and p, so no
answer can make the bound false.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.problem import Answer, Floats, Problem

TOL, WHOLE_TOL = 1e-6, 1e-4
# Every solver misses its bounds a little, and that is charged at their multipliers. More is not.
MENDABLE = 1e-3
_ROUNDING = 1e-9
_AT_BOUND = 1e-5
_BISECTIONS = 46


class Verdict(NamedTuple):
    certified: bool
    error: float  # the mended objective less the bound, over the size of the terms
    breach: float  # of a bound, by the answer as it came
    objective: float


class Check:
    """Judges the answers to one problem, by the best bound that any of them has led to.

    ``reference`` gives one more answer, for a right plan whose own multipliers are poor.
    """

    def __init__(self, problem: Problem, reference: Callable[[], Answer] | None = None) -> None:
        self._problem, self._reference = problem, reference
        self._bound, self._multipliers = -np.inf, np.zeros(len(problem.low))
        self._least = np.inf
        self.tol = WHOLE_TOL if problem.whole else TOL

    def verdict(self, answer: Answer) -> Verdict:
        problem = self._problem
        if answer.z is None or not np.isfinite(answer.z).all():
            return Verdict(False, np.nan, np.nan, np.nan)
        if problem.whole:
            return self._of_whole(answer.z, answer.bound)
        z, breach = np.clip(answer.z, problem.floor, problem.cap), worst_breach(problem, answer.z)
        objective, size = problem.objective(z)

        def error() -> float:
            return (objective + self._mending(z) - self._bound) / (size or 1.0)

        if error() > self.tol:
            self._learn(answer)
        if error() > self.tol and self._reference is not None:
            self._learn(self._reference())
            self._reference = None
        return Verdict(error() <= self.tol and breach <= MENDABLE, error(), breach, objective)

    def _of_whole(self, z: Floats, proved: float) -> Verdict:
        """The set and its cost are checked exactly. The bound is the solver's own, unless another
        answer has beaten it.
        """
        bought = np.round(z)
        breach = worst_breach(self._problem, bought)
        feasible = breach <= _ROUNDING and abs(z - bought).max() <= MENDABLE
        objective, size = self._problem.objective(bought)
        if feasible:
            self._least = min(self._least, objective)
        error = float(objective - np.minimum(proved, self._least)) / size
        return Verdict(bool(feasible and error <= self.tol), error, breach, objective)

    def _learn(self, answer: Answer) -> None:
        if answer.z is not None and answer.multipliers is not None:
            bound, multipliers = lower_bound(self._problem, answer)
            if bound > self._bound:
                self._bound, self._multipliers = bound, multipliers

    def _mending(self, z: Floats) -> float:
        """What moving onto the priced bounds that are near would add, to first order."""
        problem, y = self._problem, self._multipliers
        miss = problem.rows @ z - _priced_bounds(problem, y)
        return float(y @ np.where(abs(miss) <= MENDABLE * (abs(problem.rows) @ z), miss, 0.0))


def worst_breach(problem: Problem, z: Floats) -> float:
    """The furthest that z lies outside any bound, relative to that bound.

    A bound of 0 has no size, so a budget's mean amount an edge stands in for it.
    """
    rows, budgets = abs(problem.rows), problem.rows[: problem.n_priced]
    limits = np.nan_to_num(problem.high[: problem.n_priced], posinf=0.0)
    typical = budgets.T @ (limits / np.maximum(np.diff(budgets.indptr), 1))
    typical = problem.cap if problem.controls else np.where(typical > 0, typical, 1.0)
    worst = 0.0
    for values, low, high, stand_in in (
        (z, problem.floor, problem.cap, typical),
        (problem.rows @ z, problem.low, problem.high, rows @ typical),
    ):
        nearest = np.clip(values, low, high)
        outside = values != nearest
        size = np.where(nearest > 0, nearest, stand_in)[outside]
        worst = max(worst, np.max(abs(values - nearest)[outside] / size, initial=0.0))
    return float(worst)


@np.errstate(all="ignore")
def lower_bound(problem: Problem, hint: Answer) -> tuple[float, Floats]:
    """A bound on the optimum, and the multipliers of all rows that give it."""
    assert hint.z is not None
    assert hint.multipliers is not None
    p, z = problem, np.clip(np.nan_to_num(hint.z), problem.floor, problem.reach)
    loss = p.loss
    if p.attacks and hint.attack_shares is not None:
        shares = np.clip(np.nan_to_num(hint.attack_shares), 0, 1)
        loss = loss + shares * p.struck_loss * p.attacks / max(shares.sum(), p.attacks)
    y = np.zeros(len(p.low))
    given = hint.multipliers[: p.n_priced]  # A plan does not price custom constraints.
    y[: len(given)] = np.nan_to_num(given, posinf=0.0, neginf=0.0)
    y = np.clip(y, np.where(p.low > -np.inf, -np.inf, 0), np.where(p.high < np.inf, np.inf, 0))
    gains, slopes = p.utilities(z)  # A concave utility lies below its tangent.
    worth = loss * p.exposure(p.stock(z))[1]
    if not p.controls:
        free = z < p.cap * (1 - _AT_BOUND)
        y[p.n_priced :] = _target_multipliers(
            p, z, free, p.effects.T @ worth - p.rows.T @ y + slopes
        )
        worth = _worth_of_spending(p, z, free, worth, p.rows.T @ y - slopes)
    reduced = p.rows.T @ y - slopes - p.effects.T @ worth
    linear = np.minimum(reduced * p.floor, reduced * p.reach).sum() - (gains - slopes * z).sum()
    terms = _least_terms(p, loss, worth - p.carried.T @ worth)
    return float(terms + linear - y @ _priced_bounds(p, y)), y


def _priced_bounds(problem: Problem, y: Floats) -> Floats:
    return np.where(y > 0, problem.high, np.where(y < 0, problem.low, 0.0))


def _target_multipliers(p: Problem, z: Floats, free: Any, surplus: Floats) -> Floats:
    """For a target on a bound, what its best edge that has room would gain from one unit more."""
    rows, low, high = p.rows[p.n_priced :], p.low[p.n_priced :], p.high[p.n_priced :]
    best = np.nan_to_num(-_least(rows, np.where(free, -surplus, np.inf)[rows.indices]), neginf=0)
    total = rows @ z
    held = np.where(best > 0, total >= high * (1 - _AT_BOUND), total <= low * (1 + _AT_BOUND))
    return np.where(held, best, 0.0)


def _worth_of_spending(p: Problem, z: Floats, free: Any, saving: Floats, cost: Floats) -> Floats:
    """A'p by term: the price of its cheapest edge where it buys, and else what it would save."""
    effects = p.effects
    cheapest = _least(effects, np.where(free, cost, np.inf)[effects.indices] / effects.data)
    bought = effects @ ((z - p.floor) * free) / p.natural_stock
    worth, later = np.empty(len(saving)), np.zeros(1)
    for terms in reversed(np.split(np.arange(len(saving)), p.periods)):
        own, price = saving[terms] + p.retention * later, cheapest[terms]
        buys = bought[terms] > 1 - own / price  # Of a complementary pair, the smaller is 0.
        later = worth[terms] = np.where(buys & (price < np.inf), price, np.minimum(own, price))
    return worth


def _least(matrix: Any, entries: Floats) -> Floats:
    """By row of a CSR matrix, the least of these values in the places of its entries."""
    least, filled = np.full(matrix.shape[0], np.inf), np.diff(matrix.indptr) > 0
    least[filled] = np.minimum.reduceat(entries, matrix.indptr[:-1][filled])
    return least


def _least_terms(p: Problem, loss: Floats, prices: Floats) -> float:
    """The sum of min f(t) + price t, from the tangent at a t that bisection puts near the best."""
    most = p.stock(p.reach)
    low, t = np.zeros(len(most)), most
    for _ in range(_BISECTIONS):
        middle = (low + t) / 2
        rising = prices >= loss * p.exposure(middle)[1]
        low, t = np.where(rising, low, middle), np.where(rising, middle, t)
    chance, fall = p.exposure(t)
    slope = prices - loss * fall
    return float((loss * chance + prices * t + np.minimum(-slope * t, slope * (most - t))).sum())
