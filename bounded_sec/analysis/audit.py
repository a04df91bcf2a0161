"""Today's spending, held against what the same budgets could do."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.analysis.budgets import LeastLoss
from bounded_sec.analysis.finding import Finding, Solver
from bounded_sec.analysis.spending import loss_of_spending, obstacles, read_spending
from bounded_sec.form.arrays import Floats
from bounded_sec.model.network import Network, form_of, with_columns
from bounded_sec.model.schema import CURVES
from bounded_sec.wording import about

_MOST_LISTED = 5


@dataclass(frozen=True, eq=False, repr=False)
class Audit(Finding):
    """The true loss of today's spending, the gamma = 1 plan, the biased plan and an even split.

    ``moves`` has current, recommended and change for each target, the largest change first.
    ``equivalent_budget`` is the least total that buys today's level of risk; inf if none does.
    ``obstacles`` says why the network could not deliver today's spending, if it could not.
    """

    current_loss: float
    optimal_loss: float
    biased_loss: float
    even_loss: float
    moves: pd.DataFrame
    equivalent_budget: float
    obstacles: tuple[str, ...]

    @property
    def deliverable(self) -> bool:
        """Whether some plan of the network gives each target what it gets today."""
        return not self.obstacles

    @property
    def spent(self) -> float:
        """Today's total."""
        return float(self.moves["current"].sum())

    @property
    def budget_saving(self) -> float:
        """How much less than today's total buys today's level of risk; negative if more."""
        return self.spent - self.equivalent_budget

    def _sentences(self) -> list[str]:
        moved = self.moves[self.moves["change"].abs() > 1e-6 * self.spent].head(_MOST_LISTED)
        unlisted = len(self.obstacles) - _MOST_LISTED
        return [
            *(["The network could not deliver today's spending."] if self.obstacles else []),
            *(f"  {obstacle}" for obstacle in self.obstacles[:_MOST_LISTED]),
            *([f"  There are {unlisted:,} more obstacles."] if unlisted > 0 else []),
            f"Today's spending of {about(self.spent)} leaves a true expected loss of "
            f"{about(self.current_loss)}.",
            f"The recommended plan leaves {about(self.optimal_loss)}, the biased plan "
            f"{about(self.biased_loss)} and an even split {about(self.even_loss)}.",
            self._budget_sentence(),
            "The largest moves:" if len(moved) else "Nothing needs to move.",
            *(
                f"  {name!r} from {about(current)} to {about(recommended)}"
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

    ``current`` is a Series or a mapping by target, or "current" for the column of that name. The
    biased plan is the one at the network's own gamma. ``settings`` go to ``solve``.
    """
    spending, solver = read_spending(net, current), Solver(**settings)
    best = solver(net.replace(gamma=1.0))
    biased = solver(net) if (form_of(net).targets.gamma < 1).any() else best
    current_loss, even_loss = (
        float(loss_of_spending(net, received, solver).sum())
        for received in (spending.to_numpy(), _even_split(net, solver))
    )
    moves = pd.DataFrame({"current": spending, "recommended": best.targets["received"]})
    moves["change"] = moves["recommended"] - moves["current"]
    return Audit(
        *(current_loss, best.true_loss, biased.true_loss, even_loss),
        moves.sort_values("change", key=abs, ascending=False, kind="stable"),
        LeastLoss(net, solver).budget_for(current_loss),
        obstacles(net, spending.to_numpy()),
        certified=solver.certified,
    )


def _even_split(net: Network, solver: Solver) -> Floats:
    """The amounts as nearly equal as the network allows: its optimum if all targets were alike."""
    form = form_of(net)
    usable = np.minimum(form.sources.upper, form.sources.total(form.edge_reach)).sum()
    rate = form.targets.size / usable if usable else 1.0
    curve = list(CURVES).index("reciprocal")
    alike = with_columns(net, "targets", curve=curve, r=1.0, rate=rate, loss=1.0, gamma=1.0)
    alike = with_columns(alike, "edges", effectiveness=1.0).replace(tau=0.0)
    return np.asarray(solver(alike).targets["received"])
