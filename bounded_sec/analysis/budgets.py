"""A network at other total budgets, shared among its sources in today's proportions."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from bounded_sec.analysis.finding import Solver
from bounded_sec.certificate.projection import worst_violation
from bounded_sec.errors import InfeasibleError
from bounded_sec.model.network import Network, form_of, with_columns
from bounded_sec.solvers.feasibility import check_feasible

_PRECISION = 1e-8
_GROWTH = 4.0
_MOST_STEPS = 60


def with_total(net: Network, total: float) -> Network:
    """The network at this total. A ``min_spend`` above its source's share is lowered to it."""
    budgets = total * _shares(net)
    least = np.minimum(form_of(net).sources.lower, budgets)
    return with_columns(net, "sources", budget=budgets, min_spend=least)


def _shares(net: Network) -> np.ndarray:
    budgets = form_of(net).sources.upper
    weights = budgets if budgets.any() else np.ones_like(budgets)
    return np.asarray(weights / weights.sum())


def is_feasible(net: Network) -> bool:
    form = form_of(net)
    try:
        check_feasible(form)
    except InfeasibleError:
        return False
    # With no money there is one plan, which gives the check of custom rules no scale to judge by.
    nothing = np.zeros(form.n_edges)
    return bool(form.edge_reach.any()) or not any(worst_violation(s, nothing) for s in form.sides)


class Point(NamedTuple):
    budget: float
    true_loss: float
    marginal_saving: float  # from one more unit of the total
    certified: bool


class LeastLoss:
    """The least true loss at each total budget: gamma is 1, and utilities are set aside."""

    def __init__(self, net: Network, solver: Solver) -> None:
        check_feasible(form_of(net))
        self._net = net.replace(gamma=1.0, tau=0.0)
        self._solver = solver
        self._points: dict[float, Point] = {}
        self.today = float(form_of(net).sources.upper.sum())

    def at(self, budget: float) -> Point:
        if budget not in self._points:
            plan = self._solver(with_total(self._net, budget))
            # A negative price belongs to a min_spend, which more budget does not move.
            saving = float(_shares(self._net) @ plan.sources["price"].clip(lower=0).to_numpy())
            self._points[budget] = Point(budget, plan.true_loss, saving, plan.status == "optimal")
        return self._points[budget]

    @cached_property
    def least_budget(self) -> float:
        """The least total that meets the floors and the custom constraints."""
        targets = form_of(self._net).targets
        low, high = float(np.maximum(targets.lower, targets.committed).sum()), self.today
        if is_feasible(with_total(self._net, low)):
            return min(low, high)
        for _ in range(_MOST_STEPS):
            if high - low <= 1e-6 * high:
                break
            middle = (low + high) / 2
            feasible = is_feasible(with_total(self._net, middle))
            low, high = (low, middle) if feasible else (middle, high)
        # The check lets a total pass that is short by a rounding, but no plan for it is certified.
        return min(high * (1 + 1e-6), self.today)

    @cached_property
    def scale(self) -> float:
        """Today's total or, if that is 0, one that would make a difference to every target."""
        targets = form_of(self._net).targets
        _, decay = targets.log_marginal(np.zeros(targets.size))
        return self.today or float((1 / decay[decay > 0]).sum()) or 1.0

    def break_even(self) -> float:
        """The total beyond which one more unit saves less than one unit."""
        return self._first_budget(lambda point: _log_ratio(point.marginal_saving, 1.0))

    def budget_for(self, true_loss: float) -> float:
        """The least total that brings the true loss down to this; inf if none does."""
        # The margin settles a loss that caps make the same over a range of budgets.
        return self._first_budget(lambda point: _log_ratio(point.true_loss, true_loss) - 1e-10)

    def _first_budget(self, excess: Callable[[Point], float]) -> float:
        """The least total at which a falling ``excess`` is 0 or less."""
        low, high = self.least_budget, self.scale
        if excess(self.at(low)) <= 0:
            return low
        for _ in range(_MOST_STEPS):
            if excess(self.at(high)) <= 0:
                precision = {"xtol": _PRECISION**2 * high, "rtol": _PRECISION, "maxiter": 500}
                return float(brentq(lambda total: excess(self.at(total)), low, high, **precision))
            if self.at(high).marginal_saving == 0:
                break
            low, high = high, high * _GROWTH
        return np.inf


def _log_ratio(value: float, goal: float) -> float:
    """In logs, losses and savings are nearly straight in the budget: few solves find a root."""
    logs = np.log(np.clip([value, goal], 1e-300, 1e300))
    return float(logs[0] - logs[1])
