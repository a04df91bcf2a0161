"""What a party's targets, or its sources, answer. Edge vectors go in and come out.

Amounts and prices are exact. Every other figure is quantised, and a term of the certificate always
in the direction that makes the certificate harder to earn.
"""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Generic

import numpy as np

from bounded_sec.certificate import projection
from bounded_sec.certificate.driver import Terms
from bounded_sec.certificate.duals import AnySide, DualSubproblems, SourceDuals, TargetDuals
from bounded_sec.form.arrays import Floats, Indices
from bounded_sec.form.sides import Side, Sources, Targets
from bounded_sec.negotiation.privacy import at_least, at_most, roughly
from bounded_sec.solvers.admm.nodes import build_nodes
from bounded_sec.solvers.admm.recovery import agreed, multipliers_of


class PartySide(Generic[AnySide]):
    """One side of one party. It knows only the bounds that the party itself puts on an edge."""

    def __init__(self, side: AnySide, kind: str, solver: str | None) -> None:
        self.side = side
        self._nodes = build_nodes(side, kind, solver)
        self._duals: DualSubproblems[AnySide] | None = None

    def propose(self, centre: Floats, price: Floats, penalty: Floats) -> Floats:
        return self._nodes.propose(centre, price, penalty)

    def opening(self, wishes: Floats) -> Floats:
        return np.asarray(roughly(self._nodes.opening(wishes)))

    def gauge(self, amounts: Floats) -> Floats:
        return np.asarray(roughly(self._nodes.gauge(amounts)))

    def trim(self, amounts: Floats, held: Floats) -> Floats:
        """Keep the party's floors and upper bounds, lowering no edge below ``held``."""
        side = self.side
        floor = np.clip(held, side.edge_floor, side.edge_cap)
        return projection.trim(dataclasses.replace(side, edge_floor=floor), self._inside(amounts))

    def relative_gaps(self, magnitude: Floats, open_: Floats) -> Floats:
        if self._duals is None:  # The party was rebuilt halfway through this certificate.
            return np.full(len(magnitude), np.inf)
        return np.asarray(at_least(self._duals.relative_gaps(magnitude, open_)))

    def leeway(self, proposal: Floats, direction: Floats) -> float:
        """The most by which the party's own bounds let ``direction @ proposal`` fall."""
        order = self.side.order
        return float(at_least(self._indifferent.evaluate(proposal[order], direction[order]).gap))

    @cached_property
    def _indifferent(self) -> TargetDuals:
        """These nodes as targets with no loss, whose gap is what they could save at some prices."""
        side, order, zeros = self.side, self.side.order, np.zeros(self.side.size)
        targets = Targets(
            *(side.names, side.lower, side.upper, side.constraints),
            *(side.node[order], side.neighbour[order], side.neighbour_names),
            *(side.edge_floor[order], side.edge_cap[order]),
            loss=zeros,
            curve=(zeros + 1, zeros, zeros + 1, zeros, zeros),
            custom_curves={},
            effectiveness=np.ones(len(order)),
        )
        return TargetDuals(targets, np.zeros(side.size, np.intp), 1, targets.edge_reach)

    def _inside(self, amounts: Floats) -> Floats:
        return np.clip(amounts, self.side.edge_floor, self.side.edge_reach)


class PartyTargets(PartySide[Targets]):
    _duals: TargetDuals | None

    def agree(self, request: Floats, offer: Floats) -> Floats:
        return agreed(self.side, request, offer)

    def settle(self, amounts: Floats, near: float) -> Floats:
        return projection.settle(self.side, self._inside(amounts), near=near)

    def evaluate(
        self, amounts: Floats, prices: Floats, component: Floats, count: int
    ) -> tuple[Floats, Terms]:
        """The prices as the targets must have them, and the terms at those."""
        if self._duals is None:
            cap = np.where(np.isnan(prices), self.side.edge_floor, self.side.edge_cap)
            side = dataclasses.replace(self.side, edge_cap=cap)
            labels = _labels(side, component, count)
            self._duals = TargetDuals(side, labels, count, side.edge_reach)
        prices = self._duals.bounded(np.where(np.isnan(prices), 0.0, prices))
        return prices, _quantised(self._duals.evaluate(amounts, prices))


class PartySources(PartySide[Sources]):
    """A source's multiplier travels as an edge vector, repeated on each of its edges."""

    _duals: SourceDuals | None

    def settle(self, amounts: Floats, offer: Floats, prices: Floats) -> Floats:
        """Two rows: the amounts moved onto the budgets that bind, and the multipliers."""
        side = self.side
        multipliers = multipliers_of(side, offer, prices)
        return np.array(
            [projection.settle(side, self._inside(amounts), multipliers), multipliers[side.node]]
        )

    def edge_prices(
        self, amounts: Floats, multipliers: Floats, offer: Floats, prices: Floats
    ) -> Floats:
        """Prices at which the sources are content. A target does not know of a bound that a source
        puts on an edge, so where one binds, the negotiated price stands in for it. An edge that
        can carry nothing has the price NaN: no price would be high enough for a curve that starts
        infinitely steep.
        """
        side = self.side
        asked = self._pricing.edge_prices(amounts, _by_node(side, multipliers), prices)
        capped, floored = offer >= side.edge_cap, (offer <= side.edge_floor) & (offer > 0)
        asked = np.where(np.where(prices > asked, capped, floored), prices, asked)
        return np.where(side.edge_cap > 0, np.where(np.isnan(asked), prices, asked), np.nan)

    def evaluate(
        self, amounts: Floats, prices: Floats, multipliers: Floats, component: Floats, count: int
    ) -> Terms:
        side = self.side
        if self._duals is None:
            self._duals = SourceDuals(side, _labels(side, component, count), count, side.edge_reach)
        return _quantised(self._duals.evaluate(amounts, prices, _by_node(side, multipliers)))

    def worth(self, amounts: Floats, prices: Floats, multipliers: Floats) -> Floats:
        """The price of each budget. A source with nothing to spend never learns its own."""
        side = self.side
        worth = self._pricing.with_conic_prices(_by_node(side, multipliers), amounts, prices)
        return np.where(side.upper > side.committed, worth, np.nan)[side.node]

    @cached_property
    def _pricing(self) -> SourceDuals:
        side = self.side
        return SourceDuals(side, np.zeros(side.size, np.intp), 1, side.edge_reach)


def _by_node(side: Side, values: Floats, without_edges: float = 0.0) -> Floats:
    by_node = np.full(side.size, without_edges, dtype=float)
    by_node[side.node] = values
    return by_node


def _labels(side: Side, component: Floats, count: int) -> Indices:
    return _by_node(side, component, count - 1).astype(np.intp)


def _quantised(terms: Terms) -> Terms:
    return Terms(
        float(roughly(terms.objective)),
        float(at_least(terms.gap)),
        float(at_least(terms.violation)),
        at_most(terms.magnitude),
        at_most(terms.open),
    )
