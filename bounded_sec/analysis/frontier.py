"""What more or less money would buy, and what a level of risk would cost.

On a convex network the least loss is a convex function of the total budget. Whole controls make it
fall in steps, each of which starts at the least total that pays for some set.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from bounded_sec.analysis.finding import Finding, Solver, true_exposure
from bounded_sec.analysis.variants import Totals, exposed, is_feasible
from bounded_sec.errors import InfeasibleError, ModelError, SolverError
from bounded_sec.form.arrays import NOTHING, ON_BOUND, ROUNDING, Floats
from bounded_sec.model.network import Network, form_of
from bounded_sec.solvers.feasibility import check_feasible
from bounded_sec.values import NONNEGATIVE, checked_number
from bounded_sec.wording import about

_POINTS = 21
_PRECISION = 1e-8
_GROWTH = 4.0
_MOST_STEPS = 60
# How far below a step, relative to its budget, the step before it is looked for.
_JUST_BELOW = 1e-5


class Point(NamedTuple):
    """``true_loss`` is inf at a total with no plan. ``bought`` names the controls."""

    budget: float
    true_loss: float
    marginal_saving: float  # from one more unit of the total
    certified: bool
    bought: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Frontier(Finding):
    """The least true loss that each total budget can buy.

    ``points`` has the columns budget, true_loss, marginal_saving (from one more unit), certified
    and, with controls, bought. ``break_even`` is the total at which the loss and the money come to
    least. ``budget`` is today's total, and ``least_budget`` the least that meets the floors. A
    ``stepped`` frontier is flat from each point to the next. One that is not ``complete`` may
    lack steps, or a better break-even, between its points.
    """

    points: pd.DataFrame
    break_even: float
    budget: float
    least_budget: float
    stepped: bool = field(default=False, kw_only=True)
    complete: bool = field(default=True, kw_only=True)

    def _sentences(self) -> list[str]:
        beyond = "one more unit saves less than one unit of expected loss"
        if "bought" in self.points:
            beyond = "more money saves less expected loss than it costs"
        return [
            f"Beyond a budget of {about(self.break_even)}, {beyond}. "
            f"The budget is {about(self.budget)}.",
            *([] if self.complete else ["Not every step between these points was looked for."]),
            self.points.to_string(index=False, max_rows=30, max_colwidth=60),
        ]


def frontier(net: Network, budgets: Iterable[float] | None = None, **settings: Any) -> Frontier:
    """The least true loss against the total budget, and the budget at which spending stops paying.

    Sources share each total in today's proportions; gamma is 1 and utilities are set aside. By
    default the ``budgets`` run from the least feasible to at least twice today's, and take in the
    totals at which whole controls are bought. ``settings`` go to ``solve``.
    """
    return LeastLoss(net, Solver(net, **settings)).frontier(budgets)


def budget_for(net: Network, loss: float, **settings: Any) -> float:
    """The least total budget at which the true loss is at most ``loss``; inf if there is none.

    Totals are shared out as for ``frontier``. ``settings`` go to ``solve``; if a solve is not
    certified, neither would the answer be, and ``SolverError`` is raised.
    """
    goal, solver = checked_number("loss", loss, NONNEGATIVE), Solver(net, **settings)
    total = LeastLoss(net, solver).budget_for(goal)
    if not solver.certified:
        raise SolverError(
            f"the budget seems to be {about(total)}, but a solve behind it is not certified; "
            "allow more time, a larger tol or another method"
        )
    return total


class LeastLoss:
    """The least true loss at each total budget: gamma is 1, and utilities are set aside."""

    def __init__(self, net: Network, solver: Solver) -> None:
        check_feasible(form_of(net))
        self._form = form = form_of(net.replace(gamma=1.0, tau=0.0))
        self._solver, self._totals = solver, Totals(net)
        self._points: dict[float, Point] = {}
        self._shares: dict[float, Floats] = {}
        self._starts: dict[bytes, float] = {}
        self.today = self._totals.today
        self._curved = exposed(form).responsive & (form.targets.degree > 0)
        all_whole = form.controls is not None and bool(form.controls.whole.all())
        self.stepped = all_whole and not (form.is_convex or self._curved.any())

    def at(self, budget: float) -> Point:
        if budget not in self._points:
            self._points[budget] = self._solved(budget)
        return self._points[budget]

    def _solved(self, budget: float) -> Point:
        try:
            found = self._solver(self._totals.at(self._form, budget), priced=not self.stepped)
        except InfeasibleError:
            return Point(budget, math.inf, math.inf, True)
        # A negative price belongs to a min_spend, which more budget does not move.
        prices = found.answer.source_prices.clip(0)
        saving = 0.0 if self.stepped else float(self._totals.shares @ prices)
        self._shares[budget], bought = found.answer.shares, self._form.targets.names[:0]
        if controls := self._form.controls:
            bought = self._form.targets.names[controls.node[found.answer.shares > ON_BOUND]]
        return Point(budget, found.true_loss, saving, found.certified, (*dict.fromkeys(bought),))

    def frontier(self, budgets: Iterable[float] | None = None) -> Frontier:
        """When time runs out, the points found so far still make a frontier."""
        asked = None if budgets is None else self._checked(budgets)
        totals, break_even, complete = asked or [self.least_budget, self.today], math.nan, False
        for total in totals:
            self.at(total)
        try:
            break_even = self._break_even()
            totals = asked or self._spread(break_even)
            for total in totals:
                self.at(total)
            complete = bool(asked) or self._form.is_convex or self._find_steps(max(totals))
        except TimeoutError:
            top = max(2 * self.today, *totals)
            totals = asked or [point.budget for point in self._known() if point.budget <= top]
        if math.isnan(break_even) or not self._form.is_convex:
            break_even = self._best_known()
        if asked is None:
            totals = (
                sorted(totals) if self._form.is_convex else self._with_steps(totals, break_even)
            )
        points = pd.DataFrame([p for p in map(self.at, totals) if p.true_loss < math.inf])
        if not self._form.controls:
            points = points.drop(columns="bought")
        least = min(point.budget for point in self._known())
        return Frontier(
            points,
            break_even,
            self.today,
            least if self.least_budget in self._points else self.least_budget,
            stepped=self.stepped and asked is None,
            complete=complete,
            certified=self._solver.certified,
        )

    def _checked(self, budgets: Any) -> list[float]:
        given = list(budgets) if np.iterable(budgets) and not isinstance(budgets, str) else []
        if not (given := [budgets] if isinstance(budgets, Real) else given):
            raise ModelError(f"budgets is {budgets!r}; give a list of totals, such as [1e6, 2e6]")
        totals = [checked_number("a budget", total, NONNEGATIVE) for total in given]
        for total in sorted(totals):
            if not is_feasible(self._totals.at(self._form, total)):
                raise InfeasibleError(
                    f"a budget of {total:.12g} cannot meet the floors and constraints, which need "
                    f"{self.least_budget:.7g}; leave it out"
                )
            if self.at(total).true_loss == math.inf:
                raise InfeasibleError(
                    f"at a budget of {total:.12g} no set of whole controls meets the floors and "
                    "rules; leave it out"
                )
        return totals

    def _spread(self, break_even: float) -> list[float]:
        """Even steps that take in the break-even, unless today's budget would be lost to view.

        They come from coarse to fine.
        """
        top = max(2 * self.today, min(1.25 * break_even, 10 * self.scale)) or self.scale
        marks = np.array([self.least_budget, self.today, min(break_even, top)])
        order = np.argsort(-np.gcd(np.arange(_POINTS), _POINTS - 1), kind="stable")
        steps = np.linspace(self.least_budget, top, _POINTS)[order]
        distinct = abs(steps[:, None] - marks).min(axis=1) > 1e-6 * top
        return list(dict.fromkeys([*marks.tolist(), *steps[distinct].tolist()]))

    @cached_property
    def least_budget(self) -> float:
        """The least total that meets the floors, the rules and the custom constraints."""
        return self._totals.least(self._form, self.today)

    @cached_property
    def scale(self) -> float:
        """Today's total or, if that is 0, one that would make a difference to every target."""
        targets, controls = exposed(self._form), self._form.controls
        _, decay = targets.log_marginal(np.zeros(targets.size))
        wanted = (1 / decay[decay > 0]).sum() + (controls.cost.sum() if controls else 0.0)
        return self.today or float(wanted / (self._totals.shares.sum() or 1.0)) or 1.0

    @cached_property
    def _ample(self) -> float:
        """A total at which any source could pay for every control by itself."""
        if (controls := self._form.controls) is None:
            return 0.0
        return self._for_each_source(self._form.targets.upper[controls.node].sum()) + self.today

    def _for_each_source(self, amount: float) -> float:
        """The total that gives this much to every source whose share is more than rounding."""
        shares = self._totals.shares
        return float(amount / shares[shares > ROUNDING].min(initial=1.0))

    def _break_even(self) -> float:
        cost = self._totals.unit_cost
        if self._form.is_convex:
            return self._first_budget(lambda point: _log_ratio(point.marginal_saving, cost))
        with suppress(InfeasibleError):
            self.at(self._worth_spending())
        return self._best_known()

    def _worth_spending(self) -> float:
        """The total behind the best plan when money is ample but counts against the loss."""
        form = self._form
        # No more is worth spending than there is to lose, and controls alone take only so much.
        useful = form.losses(true_exposure(form)).sum() if self._curved.any() else 0.0
        most = self._ample + self._for_each_source(useful)
        ample = self._totals.at(form, most)
        utility = ample.sources.utility
        cost = self._totals.factors[form.sources.node]
        found = self._solver(
            replace(ample, sources=replace(ample.sources, utility=(-cost, *utility[1:])))
        )
        total = float(found.answer.amounts @ cost) / self._totals.unit_cost
        return max(total, self._start_of(found.answer.shares, most))

    def _known(self) -> list[Point]:
        return sorted(point for point in self._points.values() if point.true_loss < math.inf)

    def _best_known(self) -> float:
        """Of the totals tried, the one at which the loss and the money come to least."""
        for point in self._known() if self.stepped else ():
            self._step_of(point)
        cost = self._totals.unit_cost
        return min(self._known(), key=lambda point: point.true_loss + cost * point.budget).budget

    def _start_of(self, shares: Floats, enough: float) -> float:
        """The least total that pays for the whole controls among these shares."""
        assert self._form.controls is not None
        whole = self._form.controls.whole
        if (key := (shares[whole] > 0).tobytes()) not in self._starts:
            self._starts[key] = self._totals.least(self._form.with_shares(whole, shares), enough)
        return min(self._starts[key], enough)

    def _step_of(self, point: Point) -> Point:
        """The point at which the whole controls of this one can first be paid for."""
        start = self._start_of(self._shares[point.budget], point.budget)
        if self.stepped and start not in self._points:
            self._points[start] = point._replace(budget=start)
            self._shares[start] = self._shares[point.budget]
        return self.at(start)

    def _find_steps(self, top: float) -> bool:
        """Look just below each step for the one before, the largest falls first. True if that has
        found them all.
        """
        for _ in range(_MOST_STEPS):
            falls = {}
            for before, after in pairwise(p for p in self._known() if p.budget <= top):
                start = self._start_of(self._shares[after.budget], after.budget)
                if start > before.budget:
                    self._step_of(after)
                below = start * (1 - _JUST_BELOW)
                if below > before.budget and below not in self._points:
                    falls[below] = before.true_loss - after.true_loss
            if not falls:
                return True
            self.at(max(falls, key=falls.__getitem__))
        return False

    def _with_steps(self, totals: list[float], break_even: float) -> list[float]:
        known = [point for point in self._known() if point.budget <= max(totals)]
        if not self.stepped:
            return [point.budget for point in known]
        # Within the gap of its solve, a larger budget's set may be no better than a smaller one's.
        least = np.minimum.accumulate([math.inf, *(point.true_loss for point in known)])
        steps = [p.budget for p, before in zip(known, least, strict=False) if p.true_loss < before]
        return sorted({*steps, self.today, max(totals), min(break_even, max(totals))})

    def budget_for(self, true_loss: float) -> float:
        """The least total that brings the true loss down to this; inf if none does."""

        def excess(point: Point) -> float:
            # The margin settles a loss that is the same over a range of budgets.
            return _log_ratio(point.true_loss, true_loss) - 1e-10

        if self._is_out_of_reach(true_loss):
            return math.inf
        if self._form.is_convex:
            return self._first_budget(excess)
        low, high = self._bracket(excess)
        while low < high * (1 - _PRECISION) and high < math.inf:
            step = self._step_of(self.at(high))
            if low < step.budget and excess(step) <= 0:
                high, below = step.budget, step.budget * (1 - _JUST_BELOW)
                if below <= low or excess(self.at(below)) > 0:
                    break
                high = below
            elif not self.stepped:
                # Within one step the loss is smooth. Of the totals tried, the least that is enough.
                self._root(excess, max(low, step.budget), high)
                return self._narrowed(excess, low, high)[1]
            middle = (low + high) / 2
            low, high = (middle, high) if excess(self.at(middle)) > 0 else (low, middle)
        return high

    def _is_out_of_reach(self, true_loss: float) -> bool:
        """Whether all the controls, and no end of money on each curve, leave more than this."""
        form = self._form
        exposure = true_exposure(form, shares=form.controls.most if form.controls else NOTHING)
        least = form.losses(np.where(self._curved, 0.0, exposure)).sum()
        never_quite = form.attacks is None or least == 0
        if never_quite and (self._curved & (exposure > 0)).any():
            return bool(true_loss <= least)
        return bool(true_loss < least * (1 - 1e-10))

    def _first_budget(self, excess: Callable[[Point], float]) -> float:
        """The least total at which a falling ``excess`` is 0 or less."""
        low, high = self._bracket(excess)
        return high if low == high or high == math.inf else self._root(excess, low, high)

    def _root(self, excess: Callable[[Point], float], low: float, high: float) -> float:
        precision = {"xtol": _PRECISION**2 * high, "rtol": _PRECISION, "maxiter": 500}
        return float(brentq(lambda total: excess(self.at(total)), low, high, **precision))

    def _bracket(self, excess: Callable[[Point], float]) -> tuple[float, float]:
        low, high = self.least_budget, self.scale
        if excess(self.at(low)) <= 0:
            return low, low
        for _ in range(_MOST_STEPS):
            if excess(self.at(high)) <= 0:
                return self._narrowed(excess, low, high)
            if self.at(high).marginal_saving == 0 and high >= self._ample:
                break
            low, high = high, high * _GROWTH
        return low, math.inf

    def _narrowed(
        self, excess: Callable[[Point], float], low: float, high: float
    ) -> tuple[float, float]:
        """The bracket, narrowed by the totals that are solved already."""
        inside = [point for point in self._known() if low < point.budget < high]
        high = min((point.budget for point in inside if excess(point) <= 0), default=high)
        return max((point.budget for point in inside if point.budget < high), default=low), high


def _log_ratio(value: float, goal: float) -> float:
    """In logs, losses and savings are nearly straight in the budget: few solves find a root."""
    logs = np.log(np.clip([value, goal], 1e-300, 1e300))
    return float(logs[0] - logs[1])
