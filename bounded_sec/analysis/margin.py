"""One target's next unit of money: what it would save, what it would cost, and when it pays."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bounded_sec.analysis.finding import Solver
from bounded_sec.form.arrays import ON_BOUND, Floats, Indices, Mask, on_lower, on_upper
from bounded_sec.form.sides import Side
from bounded_sec.form.standard import Form
from bounded_sec.model.network import Network, form_of, with_columns
from bounded_sec.plan import Plan

_SEARCH_STEPS = (0.01, 0.1, 1.0, 3.0, 10.0, 20.0)  # in the log of the loss


@dataclass(frozen=True, eq=False)
class Margin:
    """A plan, seen from the target in row ``row`` of its network."""

    net: Network
    plan: Plan
    row: int

    @cached_property
    def form(self) -> Form:
        return form_of(self.net)

    @cached_property
    def amounts(self) -> Floats:
        return self.form.in_form_order(self.plan.flows["amount"].to_numpy())

    @property
    def received(self) -> float:
        return float(self.plan.targets["received"].iloc[self.row])

    @cached_property
    def edges(self) -> Indices:
        return self.form.targets.edges_of(self.row)

    @cached_property
    def open_edges(self) -> Indices:
        """The edges that could carry more, if their sources took it from other targets."""
        return self.edges[(~on_upper(self.amounts, self.form.edge_reach))[self.edges]]

    def at_upper(self, side: Side) -> Mask:
        return on_upper(side.total(self.amounts), side.upper)

    def at_lower(self, side: Side) -> Mask:
        return (on_lower(side.total(self.amounts), side.lower)) & (side.lower > 0)

    @cached_property
    def constrained(self) -> list[str]:
        """The target and those of its sources that have custom constraints."""
        targets, sources = self.form.sides
        own = [targets.label(self.row)] if self.row in targets.constraints else []
        funders = sources.node[self.edges].tolist()
        return own + [sources.label(s) for s in funders if s in sources.constraints]

    def value_at(self, loss: float) -> float:
        """The perceived loss that one more effective unit would save, if the loss were this."""
        targets = form_of(with_loss(self.net, self.row, loss)).targets
        t = targets.effective(self.amounts)
        steep = targets.gamma[self.row] < 1 and targets.exponent(t)[self.row] == 0
        value = math.exp(min(targets.log_marginal(t)[0][self.row], 700))
        return math.inf if steep and value else value

    @cached_property
    def costs(self) -> Floats:
        """What one more effective unit would cost the rest of the plan, by each open edge."""
        targets, sources = self.form.sides
        price = self.plan.sources["price"].to_numpy()[sources.node]
        cost = price - sources.marginal_utility(self.amounts)
        # Where a utility alone justifies the edge, the two cancel but for rounding.
        cost[abs(cost) < ON_BOUND * abs(price)] = 0.0
        return np.asarray((cost / targets.effectiveness)[self.open_edges])

    @cached_property
    def costs_are_exact(self) -> bool:
        """Whether a unit taken from each source costs what one more unit would be worth to it.

        It does if the source has money to spare, or pays another target that no bound holds.
        """
        targets, sources = self.form.sides
        loose = ~(self.at_upper(targets) | self.at_lower(targets))
        loose[[self.row, *targets.constraints]] = False
        above = ~on_lower(self.amounts, targets.edge_floor)
        free = above & (~on_upper(self.amounts, targets.edge_cap)) & loose[targets.node]
        spare = ~(self.at_upper(sources) | self.at_lower(sources))
        settled = spare | (sources.total(free.astype(float)) > 0)
        # Where it matters who pays, a rising loss changes that before it changes the amount.
        uneven = self.received > 0 and np.ptp(targets.effectiveness[self.edges]) > 0
        return bool(settled[sources.node[self.open_edges]].all()) and not (
            self.constrained or uneven
        )


def with_loss(net: Network, row: int, loss: float) -> Network:
    losses = form_of(net).targets.loss.copy()
    losses[row] = loss
    return with_columns(net, "targets", loss=losses)


def entry_of(margin: Margin, solver: Solver) -> tuple[float, float]:
    """What the target would get with no loss at all, and the loss above which it gets more."""
    bare = margin
    if margin.received > 0 or margin.plan.status != "optimal":
        net = with_loss(margin.net, margin.row, 0.0)
        bare = Margin(net, solver(net), margin.row)
    value = bare.value_at(1.0)
    if bare.at_upper(bare.form.targets)[bare.row] or not len(bare.open_edges) or value == 0:
        return bare.received, math.inf
    estimate = max(float(bare.costs.min()), 0.0) / value
    if bare.costs_are_exact:
        return bare.received, estimate
    losses = margin.form.targets.loss
    start = float(estimate or losses[margin.row] or losses.max() or 1.0)
    return bare.received, _search(bare, start, solver)


def _search(bare: Margin, start: float, solver: Solver) -> float:
    """Find the entry loss by solving again: step away from ``start``, then bisect."""
    # Less than this is rounding: it is far below what would change the target's odds.
    reach = bare.form.edge_reach[bare.edges].sum()
    targets = form_of(with_loss(bare.net, bare.row, 1.0).replace(gamma=1.0)).targets
    decay = targets.log_marginal(targets.effective(bare.amounts))[1][bare.row]
    enough = bare.received * (1 + ON_BOUND) + 1e-5 / max(decay, 1 / reach)

    def funded(log_loss: float) -> bool:
        plan = solver(with_loss(bare.net, bare.row, math.exp(log_loss)))
        return bool(plan.targets["received"].iloc[bare.row] > enough)

    near = math.log(start)
    at_start = funded(near)
    for step in _SEARCH_STEPS:
        far = math.log(start) + (-step if at_start else step)
        if funded(far) != at_start:
            break
        near = far
    else:
        return 0.0 if at_start else math.inf
    while abs(far - near) > 1e-4:
        middle = (near + far) / 2
        near, far = (middle, far) if funded(middle) == at_start else (near, middle)
    return math.exp((near + far) / 2)
