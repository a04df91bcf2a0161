"""One side's share of the certificate, from that side's own data.

For any edge prices, the sum over all nodes of the best each could do alone is a lower bound on
the optimum. A node's *gap* is how far its part of the plan is from that best. Summing gaps, and
not subtracting totals, keeps the digits when one loss dwarfs the rest.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np

from bounded_sec.certificate.projection import worst_violation
from bounded_sec.certificate.search import target_gaps
from bounded_sec.form.arrays import Floats, Indices
from bounded_sec.form.sides import Side, Sources, Targets

if TYPE_CHECKING:
    from bounded_sec.conic.nodes import NodePrograms

AnySide = TypeVar("AnySide", bound=Side)

# Below this, prices and their products run out of exponent.
_UNDERFLOW = 1e-260


class Terms(NamedTuple):
    """Sums over a side's nodes; the last two are by component."""

    objective: float
    gap: float
    violation: float
    magnitude: Floats  # the objective's terms, without their signs
    stake: Floats  # the part of that which a plan could change


class DualSubproblem(Generic[AnySide]):
    """Examines a side's part of a plan. ``component`` numbers its nodes' components."""

    def __init__(self, side: AnySide, component: Indices, count: int, reach: Floats) -> None:
        self.side = side
        self._component, self._count, self._reach = component, count, reach
        self._parts: list[tuple[Floats, Floats]] = []

    def relative_gaps(self, magnitude: Floats, stake: Floats) -> Floats:
        """The last examined gaps by component, each relative to what is at stake there.

        A node that is larger than the stake is measured against itself: it may be as wrong as
        rounding makes it without hiding the others or failing the plan.
        """
        magnitude, stake = magnitude[self._component], stake[self._component]
        shares = np.zeros(self.side.size)
        for gap, size in self._parts:
            scale = np.maximum(np.minimum(magnitude, np.maximum(stake, size)), gap)
            shares += np.where(gap < np.inf, gap / np.maximum(scale, _UNDERFLOW), np.inf)
        return self._by_component(shares)

    @cached_property
    def custom_nodes(self) -> tuple[NodePrograms, Indices]:
        """The programs of the custom nodes, and where their edges stand."""
        from bounded_sec.conic.nodes import NodePrograms

        part, edges = self.side.take(self.side.custom)
        return NodePrograms(part, proximal=False), edges

    def _custom_gaps(self, amounts: Floats, prices: Floats) -> tuple[Floats, Floats]:
        """The gap of each custom node, and the amounts with theirs replaced by their best."""
        programs, edges = self.custom_nodes
        best = amounts.copy()
        best[edges], gaps = programs.best_alone(amounts[edges], prices[edges], self._reach[edges])
        return gaps, best

    def _by_component(self, values: Floats) -> Floats:
        return np.bincount(self._component, values, self._count).astype(float, copy=False)

    def _terms(self, objective: float, amounts: Floats, magnitude: Floats, stake: Floats) -> Terms:
        self._parts = [(np.where(np.isnan(g), np.inf, abs(g)), size) for g, size in self._parts]
        gap = float(sum(gap.sum() for gap, _ in self._parts))
        sums = self._by_component(magnitude), self._by_component(stake)
        return Terms(objective, gap, worst_violation(self.side, amounts), *sums)


class TargetDuals(DualSubproblem[Targets]):
    @cached_property
    def _most(self) -> Floats:
        # Within rounding of the most it can get, a target has nothing left at stake.
        return self.side.most_effective(self._reach) * (1 - 1e-12)

    def amend(self, prices: Floats) -> Floats:
        """Raise to 0 the price of any edge on which the target would otherwise buy for ever."""
        if prices.min(initial=0.0) >= 0:
            return prices
        return np.where(np.isinf(self.side.edge_reach), np.maximum(prices, 0.0), prices)

    def examine(self, amounts: Floats, prices: Floats) -> Terms:
        targets = self.side
        t, gaps = targets.effective(amounts), target_gaps(targets, amounts, prices)
        if (custom := targets.custom).any():
            gaps.curve[custom], best = self._custom_gaps(amounts, prices)
            gaps.curve_size[custom] = targets.total(abs(prices) * amounts)[custom]
            gaps.wanted[custom] = targets.effective(best)[custom]
        self._parts = [(gaps.curve, gaps.curve_size), (gaps.edges, gaps.edges_size)]
        cost, reached = targets.cost(t), np.maximum(t, gaps.wanted)
        unlimited = np.isinf(self._most)
        most = np.where(unlimited, t, self._most)
        reducible = targets.cost_drop(np.minimum(reached, most), most)
        stake = np.where(targets.responsive, np.where(unlimited, cost, reducible), 0.0)
        return self._terms(float(cost.sum()), amounts, cost, stake)


class SourceDuals(DualSubproblem[Sources]):
    def quote(self, amounts: Floats, multipliers: Floats, offered: Floats | None) -> Floats:
        """The edge prices at which each source is content, given the price of its budget.

        A custom source has no such formula, and keeps the ``offered`` prices.
        """
        sources = self.side
        prices = multipliers[sources.node]
        if sources.has_utilities:
            prices -= sources.marginal_utility(amounts)
        if offered is not None and sources.custom.any():
            return np.where(sources.custom[sources.node], offered, prices)
        return prices

    def examine(self, amounts: Floats, prices: Floats, multipliers: Floats) -> Terms:
        sources = self.side
        spent = sources.total(amounts)
        gap = multipliers * (np.where(multipliers > 0, sources.upper, sources.lower) - spent)
        size = abs(multipliers) * spent
        surplus = prices - self.quote(amounts, multipliers, prices)
        if surplus.any():
            # Below its quote an edge would rather carry less, by at most down to its floor.
            shed = np.maximum(-surplus, 0.0) * (amounts - sources.edge_floor)
            gap += sources.total(self._gains(amounts, np.maximum(surplus, 0.0)) + shed)
        if (custom := sources.custom).any():
            gap[custom], _ = self._custom_gaps(amounts, prices)
            size[custom] = sources.total(abs(prices) * amounts)[custom]
        self._parts = [(gap, size)]
        if not sources.has_utilities:
            return self._terms(0.0, amounts, np.zeros(sources.size), np.zeros(sources.size))
        stake = abs(sources.utility_rise(sources.edge_floor, amounts))
        magnitude = np.maximum(abs(sources.utility_rise(np.zeros_like(amounts), amounts)), stake)
        return self._terms(
            -sources.total_utility(amounts), amounts, sources.total(magnitude), sources.total(stake)
        )

    def with_custom_prices(self, multipliers: Floats, amounts: Floats, prices: Floats) -> Floats:
        """The multipliers, with those of the custom sources read from their own programs."""
        if not self.side.custom.any():
            return multipliers
        programs, edges = self.custom_nodes
        multipliers = multipliers.copy()
        multipliers[self.side.custom] = programs.multipliers(amounts[edges], prices[edges])
        return multipliers

    def _gains(self, amounts: Floats, surplus: Floats) -> Floats:
        """What each edge could gain by carrying more, at a price ``surplus`` above its quote."""
        sources = self.side
        room = np.maximum(sources.edge_reach - amounts, 0.0)
        if not sources.curved:
            return surplus * room
        _, curvature, weight, offset = sources.utility
        slope = sources.marginal_utility(amounts)
        log_step = np.where(slope > surplus, (offset + amounts) * surplus / (slope - surplus), room)
        step = np.fmin(np.where(weight > 0, log_step, surplus / curvature), room)
        gain = sources.utility_rise(amounts, amounts + step) + (surplus - slope) * step
        return np.where(surplus > 0, np.clip(gain, 0.0, surplus * step), 0.0)
