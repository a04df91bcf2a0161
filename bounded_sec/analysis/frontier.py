"""What more or less money would buy."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.analysis.budgets import LeastLoss, Point, is_feasible, with_total
from bounded_sec.analysis.finding import Finding, Solver
from bounded_sec.errors import InfeasibleError, ModelError
from bounded_sec.model.network import Network
from bounded_sec.values import NONNEGATIVE, checked_number
from bounded_sec.wording import about

_POINTS = 21


@dataclass(frozen=True, eq=False, repr=False)
class Frontier(Finding):
    """The least true loss that each total budget can buy.

    ``points`` has the columns budget, true_loss, marginal_saving (from one more unit) and
    certified. Beyond ``break_even``, one more unit saves less than one unit. ``budget`` is today's
    total, and ``least_budget`` the least that meets the floors.
    """

    points: pd.DataFrame
    break_even: float
    budget: float
    least_budget: float

    def _sentences(self) -> list[str]:
        return [
            f"Beyond a budget of {about(self.break_even)}, one more unit saves less than one unit "
            f"of expected loss. The budget is {about(self.budget)}.",
            self.points.to_string(index=False, max_rows=30),
        ]


def frontier(net: Network, budgets: Iterable[float] | None = None, **settings: Any) -> Frontier:
    """The least true loss against the total budget, and the budget at which spending stops paying.

    Sources share each total in today's proportions; gamma is 1 and utilities are set aside. By
    default the ``budgets`` run from the least feasible to at least twice today's. ``settings``
    go to ``solve``.
    """
    solver = Solver(**settings)
    curve = LeastLoss(net, solver)
    asked = None if budgets is None else _checked(budgets, net, curve)
    break_even = curve.break_even()
    points = pd.DataFrame(map(curve.at, asked or _spread(curve, break_even)), columns=Point._fields)
    return Frontier(points, break_even, curve.today, curve.least_budget, certified=solver.certified)


def _checked(budgets: Any, net: Network, curve: LeastLoss) -> list[float]:
    listed = list(budgets) if np.iterable(budgets) and not isinstance(budgets, str) else []
    if not (listed := [budgets] if isinstance(budgets, Real) else listed):
        raise ModelError(f"budgets is {budgets!r}; give a list of totals, such as [1e6, 2e6]")
    totals = [checked_number("a budget", total, NONNEGATIVE) for total in listed]
    if not is_feasible(with_total(net, min(totals))):
        raise InfeasibleError(
            f"a budget of {min(totals):.12g} cannot meet the floors and constraints, which need "
            f"{curve.least_budget:.7g}; leave it out"
        )
    return totals


def _spread(curve: LeastLoss, break_even: float) -> list[float]:
    """Even steps that take in the break-even, unless today's budget would be lost to view."""
    top = max(2 * curve.today, min(1.25 * break_even, 10 * curve.scale)) or curve.scale
    marks = np.array([curve.least_budget, curve.today, min(break_even, top)])
    steps = np.linspace(curve.least_budget, top, _POINTS)
    distinct = abs(steps[:, None] - marks).min(axis=1) > 1e-6 * top
    return sorted({*marks.tolist(), *steps[distinct].tolist()})
