"""The analyses behind a report: each that the input allows, for as long as there is time."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from bounded_sec import analysis
from bounded_sec.analysis import Audit, Explanation, Frontier, GammaFit, Stability
from bounded_sec.analysis.budgets import LeastLoss, Point
from bounded_sec.analysis.finding import Solver
from bounded_sec.analysis.spending import read_spending
from bounded_sec.model.network import Network, form_of, frames_of
from bounded_sec.plan import Plan, Round, Status

_BUDGET_FACTORS = (0.5, 0.75, 0.9, 1.0, 1.1, 1.25, 1.5, 2.0)
_MOST_EXPLAINED = 5


class Misperception(NamedTuple):
    """The plan of a planner who misjudges the odds, as stated or as today's spending suggests."""

    plan: Plan
    fitted: bool

    @property
    def certified(self) -> bool:
        return self.plan.status is Status.OPTIMAL


@dataclass
class Study:
    """``plan`` is the gamma = 1 plan of ``net``. ``unfinished`` says why analyses are missing."""

    net: Network
    plan: Plan
    frontier: Frontier | None = None
    other_budgets: list[Point] = field(default_factory=list)
    unfunded: list[Explanation] = field(default_factory=list)
    audit: Audit | None = None
    fit: GammaFit | None = None
    misperception: Misperception | None = None
    stability: Stability | None = None
    unfinished: str = ""

    @property
    def certified(self) -> bool:
        """Whether every solve behind every figure is."""
        parts = (self.frontier, self.audit, self.fit, self.misperception, self.stability)
        return self.plan.status is Status.OPTIMAL and all(
            part.certified for part in (*parts, *self.other_budgets, *self.unfunded) if part
        )


def make_study(
    net: Network,
    plan: Plan,
    draws: int,
    seed: int,
    deadline: float = math.inf,
    callback: Callable[[Round], object] | None = None,
) -> Study:
    """Run the analyses until they end, Ctrl-C is pressed or ``time.monotonic()`` passes a time."""
    study = Study(net, plan)
    if plan.status is not Status.OPTIMAL:
        study.unfinished = "they would rest on a plan that is not certified"
        return study

    def watch(latest: Round) -> None:
        if time.monotonic() > deadline:
            raise TimeoutError
        if callback:
            callback(latest)

    settings = {"callback": watch, "time_limit": max(deadline - time.monotonic(), 0.0)}
    try:
        _analyse(study, draws, seed, settings)
    except TimeoutError:
        study.unfinished = "the time limit was reached"
    except KeyboardInterrupt:
        study.unfinished = "the run was interrupted"
    return study


def _analyse(study: Study, draws: int, seed: int, settings: dict[str, Any]) -> None:
    net, stated = study.net, frames_of(study.net)[0]
    study.frontier = analysis.frontier(net, **settings)
    study.other_budgets = list(_other_budgets(LeastLoss(net, Solver(**settings))))
    study.unfunded = [
        analysis.explain(net, study.plan, name, **settings) for name in _unfunded(study.plan)
    ]
    if stated["current"].notna().any():
        spending = read_spending(net, "current")
        study.audit = analysis.audit(net, spending, **settings)
        study.fit = analysis.fit_gamma(net, spending, **settings)
    study.misperception = _misperception(net, study.fit, Solver(**settings))
    if draws and stated["loss_low"].notna().any():
        study.stability = analysis.stability(net, draws, seed, **settings)


def _other_budgets(curve: LeastLoss) -> Iterator[Point]:
    totals = (factor * curve.today for factor in _BUDGET_FACTORS if curve.today)
    return (curve.at(total) for total in totals if total >= curve.least_budget)


def _unfunded(plan: Plan) -> pd.Index:
    """The largest risks that get nothing: those that a meeting will ask about."""
    losses = plan.targets.loc[plan.targets["received"] == 0, "expected_loss"]
    return losses[losses > 0].nlargest(_MOST_EXPLAINED).index


def _misperception(net: Network, fit: GammaFit | None, solver: Solver) -> Misperception | None:
    if (form_of(net).targets.gamma < 1).any():
        return Misperception(solver(net), fitted=False)
    if fit and fit.biased:
        return Misperception(solver(net.replace(gamma=fit.gamma)), fitted=True)
    return None
