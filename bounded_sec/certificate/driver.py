"""Put the sides' terms together into a verdict."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from bounded_sec.certificate.duals import SourceDuals, TargetDuals, Terms
from bounded_sec.form.arrays import Floats
from bounded_sec.form.standard import Form


@dataclass(frozen=True, eq=False)
class Certificate:
    """A plan, the prices that bound it, and what they prove."""

    amounts: Floats
    edge_prices: Floats
    objective: float
    lower_bound: float
    gaps: Floats  # relative, by component
    violation: float  # of a lower bound or a custom constraint, relative to its size
    multipliers: Floats | None = None  # of the budgets

    @property
    def gap(self) -> float:
        return float(self.gaps.max())

    @property
    def error(self) -> float:
        """The least ``tol`` at which the plan is optimal."""
        return max(self.gap, self.violation)

    @staticmethod
    def of(
        amounts: Floats,
        edge_prices: Floats,
        terms: Iterable[Terms],
        relative_gaps: Callable[[Floats, Floats], Iterable[Floats]],
        multipliers: Floats | None = None,
    ) -> Certificate:
        """Sum the terms, then ask their examiners for the gaps relative to those sums."""
        objectives, gaps, violations, magnitudes, stakes = zip(*terms, strict=True)
        relative = np.sum([*relative_gaps(np.sum(magnitudes, 0), np.sum(stakes, 0))], axis=0)
        objective, relative = sum(objectives), np.where(np.isnan(relative), np.inf, relative)
        bound = objective - sum(gaps)
        return Certificate(
            amounts, edge_prices, objective, bound, relative, max(violations), multipliers
        )


class Certifier:
    """Certifies plans for one model, and keeps the custom nodes compiled between calls."""

    def __init__(self, form: Form) -> None:
        parts, reach = form.components, form.edge_reach
        self.targets = TargetDuals(form.targets, parts.of_target, parts.count, reach)
        self.sources = SourceDuals(form.sources, parts.of_source, parts.count, reach)
        self._component = parts.of_source

    @np.errstate(all="ignore")
    def certify(
        self, amounts: Floats, multipliers: Floats, offered: Floats | None = None
    ) -> Certificate:
        """Judge the amounts as they stand, by the budgets' multipliers.

        ``offered`` holds edge prices, of which those of custom sources are used.
        """
        found = self._certify(amounts, multipliers, offered)
        # Where nothing is at stake, a price of 1e-30 is wrong by all of itself, and 0 is right.
        doubtful = found.gaps[self._component] > 0.1
        if not doubtful.any():
            return found
        if offered is not None:
            offered = np.where(doubtful[self.sources.side.node], 0.0, offered)
        free = self._certify(amounts, np.where(doubtful, 0.0, multipliers), offered)
        return free if free.gap < found.gap else found

    def _certify(self, amounts: Floats, multipliers: Floats, offered: Floats | None) -> Certificate:
        prices = self.targets.amend(self.sources.quote(amounts, multipliers, offered))
        terms = (
            self.targets.examine(amounts, prices),
            self.sources.examine(amounts, prices, multipliers),
        )

        def relative_gaps(magnitude: Floats, stake: Floats) -> list[Floats]:
            return [side.relative_gaps(magnitude, stake) for side in (self.targets, self.sources)]

        return Certificate.of(amounts, prices, terms, relative_gaps, multipliers)
