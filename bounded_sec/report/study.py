"""The analyses behind a report: each that the input allows, for as long as there is time."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bounded_sec import analysis
from bounded_sec.analysis import (
    AttackResponse,
    Audit,
    ControlExplanation,
    Exceedance,
    Explanation,
    Frontier,
    GammaFit,
    Purchases,
    RuleExplanation,
    Stability,
)
from bounded_sec.analysis.controls import explain_control, purchases_of
from bounded_sec.analysis.exceedance import DRAWS
from bounded_sec.analysis.explain import explain_target, rule_costs
from bounded_sec.analysis.finding import Solution, Solver, solution_of
from bounded_sec.analysis.frontier import LeastLoss, Point
from bounded_sec.analysis.spending import Spending, has_spending, read_spending
from bounded_sec.analysis.stability import has_ranges
from bounded_sec.errors import ModelError, SolverError
from bounded_sec.files.networks import Assumption
from bounded_sec.model.estimates import has_curve
from bounded_sec.model.network import Network, form_of, lowered_of, table_of
from bounded_sec.plan import Plan, Round, Status
from bounded_sec.wording import MOST_LISTED, Money

_BUDGET_FACTORS = (1.0, 2.0, 0.5, 1.5, 0.75, 1.25, 0.9, 1.1)  # from coarse to fine
# With no time limit, an analysis gets the time of so many solves, kept within these seconds but
# never below that of a few. Whole controls get only the few: one solve can be long on any network.
_SOLVES, _FEW_SOLVES = 60, 4
_LEAST_SECONDS, _MOST_SECONDS = 30.0, 120.0
# Simulated periods times targets.
_MOST_CELLS = 3e7


class Misperception(NamedTuple):
    """The plan of a planner who misjudges the odds, as stated or as today's spending suggests."""

    solution: Solution
    fitted: bool

    @property
    def certified(self) -> bool:
        return self.solution.certified


@dataclass
class Assumed:
    """An assumed value, and the plan when it is halved and when it is doubled, by that factor.

    None stands for a factor at which there is no plan.
    """

    description: str
    plans: dict[float, Solution | None] = field(default_factory=dict)

    @property
    def certified(self) -> bool:
        return all(plan.certified for plan in self.plans.values() if plan)


@dataclass
class Study:
    """``plan`` is the gamma = 1 plan of ``net``. ``unfinished`` says why the analyses ended early,
    and ``left_out`` which were given up by themselves, and why.
    """

    net: Network
    plan: Plan
    solution: Solution
    assumed: list[Assumed] = field(default_factory=list)
    purchases: Purchases | None = None
    missed: list[ControlExplanation] = field(default_factory=list)
    rules: list[RuleExplanation] = field(default_factory=list)
    attack: AttackResponse | None = None
    exceedance: Exceedance | None = None
    frontier: Frontier | None = None
    other_budgets: list[Point] = field(default_factory=list)
    unfunded: list[Explanation] = field(default_factory=list)
    audit: Audit | None = None
    fit: GammaFit | None = None
    misperception: Misperception | None = None
    stability: Stability | None = None
    unfinished: str = ""
    left_out: list[str] = field(default_factory=list)

    @property
    def certified(self) -> bool:
        """Whether every solve behind every figure is."""
        parts: list[Any] = [self.attack, self.frontier, self.audit, self.fit, self.misperception]
        parts += [self.stability, *self.assumed, *self.missed, *self.rules, *self.unfunded]
        return self.plan.status is Status.OPTIMAL and all(
            part.certified for part in (*parts, *self.other_budgets) if part
        )


def make_study(
    net: Network,
    plan: Plan,
    draws: int,
    seed: int,
    deadline: float = math.inf,
    callback: Callable[[Round], object] | None = None,
    *,
    assumptions: Sequence[Assumption] = (),
    currency: str = "",
    solve_seconds: float = 0.0,
) -> Study:
    """Run the analyses until they end, Ctrl-C is pressed or ``time.monotonic()`` passes a time.

    With no ``deadline`` each has its own, which follows the ``solve_seconds`` that the plan took.
    """
    unbiased, solution = solution_of(net.replace(gamma=1.0), plan)
    study = Study(net, plan, solution, [Assumed(each.description) for each in assumptions])
    if plan.status is not Status.OPTIMAL:
        study.unfinished = "they would rest on a plan that is not certified"
        return study
    usual = min(_SOLVES * solve_seconds, _MOST_SECONDS) if solution.form.is_convex else 0.0
    seconds = max(_LEAST_SECONDS, usual, _FEW_SOLVES * solve_seconds)
    analyses = _Analyses(study, unbiased, assumptions, draws, seed, Money(currency))
    for name, run in analyses.that_apply():
        ends = deadline if deadline < math.inf else time.monotonic() + seconds
        try:
            if time.monotonic() < deadline:
                run({"callback": callback, "deadline": ends})
        except TimeoutError:
            if ends < deadline:
                study.left_out.append(f"{name} would take long; --time-limit sets how long to wait")
        except (ModelError, SolverError, ArithmeticError) as error:
            study.left_out.append(f"{name} could not be worked out: {error}")
        except KeyboardInterrupt:
            study.unfinished = "the run was interrupted"
        if time.monotonic() >= deadline:
            study.unfinished = "the time limit was reached"
        if study.unfinished:
            break
    return study


Settings = dict[str, Any]


@dataclass
class _Analyses:
    """Each fills in its part of the study. Those that a meeting needs most come first."""

    study: Study
    net: Network  # at gamma 1
    assumptions: Sequence[Assumption]
    draws: int
    seed: int
    money: Money

    def that_apply(self) -> Iterator[tuple[str, Callable[[Settings], None]]]:
        lowered = lowered_of(self.net)
        form, today = lowered.form, has_spending(self.net)
        steps = (
            ("The effect of the assumed values", self._assumed, self.assumptions),
            ("What just missed the cut", self._purchases, form.controls),
            ("The cost of each rule", self._rules, lowered.rules),
            ("The attackers' response", self._attack, form.attacks),
            ("What more or less money would buy", self._frontier, True),
            ("The chance of a bad period", self._exceedance, True),
            ("Why some assets get nothing", self._unfunded, True),
            ("The audit", self._audit, today),
            ("The bias behind today's spending", self._fit, today and form.is_convex),
            ("The cost of misperception", self._misperception, True),
            ("The stability", self._stability, self.draws and has_ranges(self.net)),
        )
        return ((name, run) for name, run, applies in steps if applies)

    def _assumed(self, settings: Settings) -> None:
        for assumption, found in zip(self.assumptions, self.study.assumed, strict=True):
            for factor in (0.5, 2.0):
                try:
                    changed = assumption.scaled(factor).replace(gamma=1.0)
                    found.plans[factor] = Solver(changed, **settings)(form_of(changed))
                except ModelError:
                    found.plans[factor] = None

    def _purchases(self, settings: Settings) -> None:
        study, solver = self.study, Solver(self.net, **settings)
        study.purchases = purchases_of(self.net, study.solution, self.money.about)
        missed, names = study.purchases.missed, table_of(self.net, "controls").names.tolist()
        for name in missed.index[missed["would_remove"] > 0][:MOST_LISTED]:
            study.missed.append(
                explain_control(self.net, study.solution, names.index(name), solver)
            )

    def _rules(self, settings: Settings) -> None:
        for rule in rule_costs(self.net, self.study.solution, Solver(self.net, **settings)):
            self.study.rules.append(rule)

    def _attack(self, settings: Settings) -> None:
        self.study.attack = analysis.attack_response(self.net, self.study.plan, **settings)

    def _frontier(self, settings: Settings) -> None:
        curve = LeastLoss(self.net, Solver(self.net, **settings))
        totals = [factor * curve.today for factor in _BUDGET_FACTORS if curve.today]
        curve.at(curve.least_budget)
        points = []
        with suppress(TimeoutError):
            for total in (total for total in totals if total >= curve.least_budget):
                points.append(curve.at(total))
        self.study.frontier = curve.frontier()
        self.study.other_budgets = sorted(point for point in points if point.true_loss < math.inf)

    def _exceedance(self, _: Settings) -> None:
        size = table_of(self.net, "targets").size
        draws = min(DRAWS, int(_MOST_CELLS / max(size, 1)) // 200 * 200)
        if not draws:
            raise ModelError("there are too many assets to simulate here; use analysis.exceedance")
        if self.study.solution.form.losses(np.ones(self.study.solution.form.targets.size)).any():
            self.study.exceedance = analysis.exceedance(self.net, self.study.plan, draws, self.seed)

    def _unfunded(self, settings: Settings) -> None:
        """The largest risks that could take money and get none: a meeting will ask about them."""
        study, table = self.study, table_of(self.net, "targets")
        received, loss = (
            study.plan.targets[column].to_numpy().reshape(-1, max(table.size, 1)).sum(axis=0)
            for column in ("received", "expected_loss")
        )
        rows = np.flatnonzero((received == 0) & (loss > 0) & has_curve(table))
        solver = Solver(self.net, **settings)
        for row in rows[np.argsort(-loss[rows], kind="stable")][:MOST_LISTED].tolist():
            study.unfunded.append(explain_target(self.net, study.solution, row, 0, solver))

    @cached_property
    def _spending(self) -> Spending:
        return read_spending(self.net, "current")

    def _audit(self, settings: Settings) -> None:
        self.study.audit = analysis.audit(self.net, self._spending, **settings)

    def _fit(self, settings: Settings) -> None:
        self.study.fit = analysis.fit_gamma(self.net, self._spending, **settings)

    def _misperception(self, settings: Settings) -> None:
        net, fit = self.study.net, self.study.fit
        stated = bool((form_of(net).targets.gamma < 1).any())
        if not stated and fit and fit.biased:
            net = net.replace(gamma=fit.gamma)
        elif not stated:
            return
        self.study.misperception = Misperception(Solver(net, **settings)(form_of(net)), not stated)

    def _stability(self, settings: Settings) -> None:
        self.study.stability = analysis.stability(self.net, self.draws, self.seed, **settings)
        if self.study.stability.draws < self.draws:
            raise TimeoutError
