"""Today's spending, held against what the same budgets could do."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.analysis.finding import Finding, Solver, named, node_index
from bounded_sec.analysis.frontier import LeastLoss
from bounded_sec.analysis.spending import Spending, loss_of_spending, obstacles, read_spending
from bounded_sec.form.standard import Form
from bounded_sec.model.network import Network, form_of, lowered_of
from bounded_sec.wording import MOST_LISTED, about


@dataclass(frozen=True, eq=False, repr=False)
class Audit(Finding):
    """The true loss of today's spending, the gamma = 1 plan, the biased plan and an even split.

    ``moves`` has current, recommended and change for each target and control, the largest change
    first. ``equivalent_budget`` is the least total that buys today's level of risk; inf if none
    does. ``obstacles`` says why the network could not deliver today's spending, if it could not.
    Controls have prices, so with them there is no even split, and ``even_loss`` is NaN. Over
    ``periods`` the losses are those of the whole horizon, and the totals those of one period.
    """

    current_loss: float
    optimal_loss: float
    biased_loss: float
    even_loss: float
    moves: pd.DataFrame
    equivalent_budget: float
    obstacles: tuple[str, ...]
    periods: int = field(default=1, kw_only=True)

    @property
    def deliverable(self) -> bool:
        """Whether some plan of the network gives each target what it gets today."""
        return not self.obstacles

    @property
    def spent(self) -> float:
        """Today's total."""
        return float(self.moves["current"].sum() / self.periods)

    @property
    def budget_saving(self) -> float:
        """How much less than today's total buys today's level of risk; negative if more."""
        return self.spent - self.equivalent_budget

    def _sentences(self) -> list[str]:
        moved = self.moves[self.moves["change"].abs() > 1e-6 * self.spent].head(MOST_LISTED)
        even = f" and an even split {about(self.even_loss)}."
        if np.isnan(self.even_loss):
            even = ". An even split cannot buy controls."
        each = " a period" if self.periods > 1 else ""
        unlisted = len(self.obstacles) - MOST_LISTED
        return [
            *(["The network could not deliver today's spending."] if self.obstacles else []),
            *(f"  {obstacle}" for obstacle in self.obstacles[:MOST_LISTED]),
            *([f"  And {unlisted:,} more."] if unlisted > 0 else []),
            f"Today's spending of {about(self.spent)}{each} leaves a true expected loss of "
            f"{about(self.current_loss)}.",
            f"The recommended plan leaves {about(self.optimal_loss)}, the biased plan "
            f"{about(self.biased_loss)}{even}",
            self._budget_sentence(),
            "The largest moves:" if len(moved) else "Nothing needs to move.",
            *(
                f"  {named(name)} from {about(current)} to {about(recommended)}"
                for name, current, recommended, _ in moved.itertuples()
            ),
        ]

    def _budget_sentence(self) -> str:
        if np.isinf(self.equivalent_budget):
            return "No budget would buy today's level of risk within the network's limits."
        side = "less" if self.budget_saving > 0 else "more"
        same = abs(self.budget_saving) <= 1e-5 * self.spent
        change = "the same as" if same else f"{about(abs(self.budget_saving))} {side} than"
        return (
            f"A budget of {about(self.equivalent_budget)} would buy today's level of risk: "
            f"{change} is spent today."
        )


def audit(net: Network, current: Any = "current", **settings: Any) -> Audit:
    """Compare today's spending with the recommended plan, the biased plan and an even split.

    ``current`` is a Series or a mapping by target and control, or "current" for the columns of
    that name. The biased plan is the one at the network's own gamma. ``settings`` go to ``solve``.
    """
    spending, solver = read_spending(net, current), Solver(net, **settings)
    lowered, plain = lowered_of(net), form_of(net.replace(gamma=1.0, tau=0.0))
    best = solver(form_of(net.replace(gamma=1.0)))
    biased = solver(lowered.form) if (lowered.form.targets.gamma < 1).any() else best
    current_loss, even_loss = loss_of_spending(plain, spending, solver), np.nan
    if not plain.controls:
        even_loss = loss_of_spending(plain, _even_split(plain, solver), solver)
    moves = {"current": spending.received, "recommended": best.received}
    moves["change"] = best.received - spending.received
    table = pd.DataFrame(moves, node_index(lowered))
    return Audit(
        *(current_loss, best.true_loss, biased.true_loss, even_loss),
        table.sort_values("change", key=abs, ascending=False, kind="stable"),
        LeastLoss(net, solver).budget_for(current_loss),
        obstacles(plain, spending),
        periods=lowered.periods.count,
        certified=solver.certified,
    )


def _even_split(form: Form, solver: Solver) -> Spending:
    """The amounts as nearly equal as the form allows: its optimum if all targets were alike, each
    with the reciprocal curve, and nothing else set them apart.
    """
    usable = np.minimum(form.sources.upper, form.sources.total(form.edge_reach)).sum()
    ones, horizon = np.ones(form.targets.size), form.horizon
    rate = ones * (form.targets.size / usable if usable else 1.0)
    alike = replace(
        form.targets,
        loss=ones,
        curve=(ones, 0 * ones, 0 * ones, ones, rate),
        custom_curves={},
        effectiveness=np.ones(form.n_edges),
    )
    horizon = horizon and replace(horizon, retention=0 * ones, opening=0 * ones)
    return Spending(solver(replace(form, targets=alike, attacks=None, horizon=horizon)).received)
