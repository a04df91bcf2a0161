"""The dual subproblems of one side's nodes, from that side's own data.

At given edge prices a target buys what is best for it alone, and a source sells what is best for
it alone. Built-in nodes have a search in one or two numbers, and so has each custom utility. A
custom curve or constraint takes a small conic solve, and where that is coarse a curve is searched.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from bounded_sec.certificate.driver import Gaps, Terms
from bounded_sec.certificate.projection import worst_violation
from bounded_sec.certificate.search import target_gaps
from bounded_sec.deadline import OutOfTime, is_too_late
from bounded_sec.form import formulas
from bounded_sec.form.arrays import ROUNDING, Floats, Indices, Mask, on_upper
from bounded_sec.form.custom import greatest_gain
from bounded_sec.form.sides import Side, Sources, Targets
from bounded_sec.jit import sum_by

if TYPE_CHECKING:
    from bounded_sec.conic.nodes import NodePrograms

AnySide = TypeVar("AnySide", bound=Side)
_FINE = 1e-8  # a gap this far below what its node pays needs no second look


class DualSubproblems(Generic[AnySide]):
    """``component`` numbers the nodes' components. ``conic`` marks those that need a solver."""

    def __init__(self, side: AnySide, component: Indices, count: int, reach: Floats) -> None:
        self.side = side
        self._component, self._count, self._reach = component, count, reach
        self._gaps: list[Gaps] = []

    @property
    def conic(self) -> Mask:
        return self.side.custom

    def relative_gaps(self, magnitude: Floats, open_: Floats) -> Floats:
        return np.asarray(sum(gaps.relative(magnitude, open_) for gaps in self._gaps))

    @cached_property
    def _programs(self) -> tuple[NodePrograms, Indices]:
        """The programs of the conic nodes, and where their edges stand."""
        from bounded_sec.conic.nodes import NodePrograms

        part, edges = self.side.take(self.conic)
        return NodePrograms(part, proximal=False), edges

    def _conic_gaps(self, amounts: Floats, prices: Floats) -> tuple[Floats, Floats]:
        """The gap of each conic node, and the amounts with theirs replaced by their best."""
        programs, edges = self._programs
        best = amounts.copy()
        gaps = np.full(programs.side.size, np.inf)
        with suppress(OutOfTime):
            best[edges], gaps = programs.best_alone(
                amounts[edges], prices[edges], self._reach[edges]
            )
        return gaps, best

    def _terms(self, objective: float, amounts: Floats, magnitude: Floats, open_: Floats) -> Terms:
        gap = float(sum(gaps.gap.sum() for gaps in self._gaps))
        sums = (sum_by(self._component, v, self._count) for v in (magnitude, open_))
        return Terms(objective, gap, worst_violation(self.side, amounts), *sums)


class TargetDuals(DualSubproblems[Targets]):
    @cached_property
    def _most(self) -> Floats:
        # Within rounding of the most it can get, nothing of a target's loss is open.
        return self.side.most_effective(self._reach) * (1 - ROUNDING)

    def reweigh(self, side: Targets) -> None:
        """Take the same targets with other losses, and keep their programs compiled."""
        self.side = side
        if "_programs" in vars(self):
            self._programs[0].side = side.take(self.conic)[0]

    def bounded(self, prices: Floats) -> Floats:
        """Raise to 0 the price of any edge on which the target would otherwise buy for ever."""
        if prices.min(initial=0.0) >= 0:
            return prices
        return np.where(np.isinf(self.side.edge_reach), np.maximum(prices, 0.0), prices)

    def evaluate(self, amounts: Floats, prices: Floats) -> Terms:
        targets = self.side
        t, gaps = targets.effective(amounts), target_gaps(targets, amounts, prices)
        if (conic := self.conic).any():
            gaps.curve[conic], best = self._conic_gaps(amounts, prices)
            gaps.curve_size[conic] = targets.total(abs(prices) * amounts)[conic]
            gaps.wanted[conic] = targets.effective(best)[conic]
            coarse = ~(abs(gaps.curve) <= _FINE * gaps.curve_size)
            for node in targets.custom_curves.keys() - targets.constraints.keys():
                if coarse[node] and not is_too_late(certifying=True):
                    searched = self._searched_gap(node, amounts, prices)
                    gaps.curve[node] = np.fmin(abs(gaps.curve[node]), searched)
        cost, reached = targets.cost(t), np.maximum(t, gaps.wanted)
        own = np.where(targets.responsive, cost, np.inf)
        self._gaps = [
            Gaps.of(gaps.curve, gaps.curve_size, own, self._component),
            Gaps.of(gaps.edges, gaps.edges_size, own, self._component),
        ]
        unlimited = np.isinf(self._most)
        most = np.where(unlimited, t, self._most)
        reducible = targets.cost_drop(np.minimum(reached, most), most)
        open_ = np.where(targets.responsive, np.where(unlimited, cost, reducible), 0.0)
        return self._terms(float(cost.sum()), amounts, cost, open_)

    def _searched_gap(self, node: int, amounts: Floats, prices: Floats) -> float:
        """The gap of a custom curve from its values alone, at one price for each unit of t."""
        targets, edges = self.side, self.side.edges_of(node)
        curve, loss, gamma = targets.custom_curves[node], targets.loss[node], targets.gamma[node]
        weight = targets.effectiveness[edges]
        t, floor, reach = (weight * v[edges] for v in (amounts, targets.edge_floor, self._reach))
        unit_prices = prices[edges] / weight
        low = max(floor.sum(), targets.lower[node] * weight.min(initial=1.0))
        high = min(reach.sum(), targets.upper[node] * weight.max(initial=0.0))
        if not low <= t.sum() <= high * (1 + ROUNDING) < np.inf:
            return np.inf

        def saved(point: float) -> float:
            return float(-loss * formulas.perceived(max(curve(point), 0.0), gamma))

        def gap(price: float) -> float:
            excess = unit_prices - price
            on_edges = excess @ (t - np.where(excess < 0, reach, floor))
            return float(on_edges + greatest_gain(saved, t.sum(), price, low, max(high, t.sum())))

        cheapest, dearest = unit_prices[t < reach], unit_prices[t > floor]
        tried = {*np.sort(cheapest)[:1], *np.sort(dearest)[-1:]}
        return min(map(gap, tried), default=0.0)


class SourceDuals(DualSubproblems[Sources]):
    @cached_property
    def conic(self) -> Mask:
        conic = np.zeros(self.side.size, bool)
        conic[list(self.side.constraints)] = True
        return conic

    def edge_prices(self, amounts: Floats, multipliers: Floats, offered: Floats | None) -> Floats:
        """The prices at which each source is content, given the multiplier of its budget.

        Custom constraints have no such formula, nor has a custom utility at a kink or a bound:
        there the ``offered`` prices stand.
        """
        sources = self.side
        prices = multipliers[sources.node]
        if sources.has_utilities:
            prices -= sources.marginal_utility(amounts)
        if offered is None or not sources.custom.any():
            return prices
        prices = np.where(self.conic[sources.node] | sources.kinked(amounts), offered, prices)
        for edge in sources.custom_utilities:
            if amounts[edge] <= sources.edge_floor[edge] and not self.conic[sources.node[edge]]:
                prices[edge] = np.fmax(prices[edge], offered[edge])
        return prices

    def evaluate(self, amounts: Floats, prices: Floats, multipliers: Floats) -> Terms:
        sources, conic = self.side, self.conic
        spent, paid = sources.total(amounts), multipliers[sources.node]
        gap = multipliers * (np.where(multipliers > 0, sources.upper, sources.lower) - spent)
        size = abs(multipliers) * spent
        # What a unit on the edge brings the source, net of its budget's multiplier.
        margin = prices - (
            paid - sources.marginal_utility(amounts) if sources.has_utilities else paid
        )
        if conic.any():
            gap[conic], _ = self._conic_gaps(amounts, prices)
            # What an edge brings at the cap that holds it must hide nothing of the other edges.
            loose = ~(on_upper(amounts, sources.edge_cap, ROUNDING) & (margin + paid > 0))
            loose |= (sources.total(loose.astype(float)) == 0)[sources.node]
            size[conic] = sources.total(abs(margin + paid) * amounts * loose)[conic]
        sizes = sources.utility_sizes(amounts) if sources.has_utilities else np.zeros(0)
        own = np.where(conic, np.inf, 0.0)
        self._gaps = [Gaps.of(gap, size, own, self._component)]
        if margin.any() or sources.custom_utilities:
            gains = np.where(conic[sources.node], 0.0, self._gains(amounts, margin, prices - paid))
            terms = np.where(sizes > 0, sizes, np.inf) if len(sizes) else np.inf
            turnover = abs(prices - paid) * amounts
            self._gaps.append(Gaps.of(gains, turnover, terms, self._component[sources.node]))
        del margin
        if not sources.has_utilities:
            return self._terms(0.0, amounts, np.zeros(sources.size), np.zeros(sources.size))
        # A utility that is worth far more than its money is held by a bound, unless it is sated.
        sated = abs(prices - paid) * amounts < 1e-3 * sizes
        open_ = np.where(sated, sizes, np.minimum(sizes, 10 * abs(paid) * amounts))
        held = on_upper(amounts, self._reach, ROUNDING) | (amounts <= sources.edge_floor)
        sums = sources.total(sizes), sources.total(np.where(held, 0.0, open_))
        return self._terms(-sources.total_utility(amounts), amounts, *sums)

    def with_conic_prices(self, multipliers: Floats, amounts: Floats, prices: Floats) -> Floats:
        """The multipliers, with those of the conic sources read from their own programs."""
        if not self.conic.any():
            return multipliers
        programs, edges = self._programs
        multipliers = multipliers.copy()
        with suppress(OutOfTime):
            multipliers[self.conic] = programs.multipliers(amounts[edges], prices[edges])
        return multipliers

    def _gains(self, amounts: Floats, margin: Floats, net_price: Floats) -> Floats:
        """What each edge could gain by carrying more or less."""
        sources, surplus = self.side, np.maximum(margin, 0.0)
        step = np.maximum(self._reach - amounts, 0.0)
        gains = surplus * step
        if sources.curved:
            _, curvature, weight, offset = sources.utility
            slope = sources.marginal_utility(amounts)
            by_log = np.where(
                slope > surplus, (offset + amounts) * surplus / (slope - surplus), step
            )
            step = np.fmin(np.where(weight > 0, by_log, surplus / curvature), step)
            gain = sources.built_in_rise(amounts, amounts + step) + (surplus - slope) * step
            gains = np.where(surplus > 0, np.clip(gain, 0.0, surplus * step), 0.0)
        gains += np.maximum(-margin, 0.0) * (amounts - sources.edge_floor)
        for edge, utility in sources.custom_utilities.items():
            if not self.conic[sources.node[edge]]:
                span = sources.edge_floor[edge], self._reach[edge]
                gains[edge] = greatest_gain(utility, amounts[edge], -net_price[edge], *span)
        return gains
