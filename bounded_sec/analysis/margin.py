"""One target's next unit of money: what it would save, what it would cost, and when it pays."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bounded_sec.analysis.finding import Solution, Solver
from bounded_sec.analysis.variants import exposed, with_losses
from bounded_sec.form.arrays import ON_BOUND, Floats, Indices, Mask, on_lower, on_upper
from bounded_sec.form.sides import Side
from bounded_sec.form.standard import Form
from bounded_sec.model.lowering import Lowered

_SEARCH_STEPS = (0.01, 0.1, 1.0, 3.0, 10.0, 20.0)  # in the log of the loss


@dataclass(frozen=True, eq=False)
class Margin:
    """A priced solution, seen from the node ``row`` of its form."""

    lowered: Lowered
    solution: Solution
    row: int

    @property
    def form(self) -> Form:
        return self.solution.form

    @property
    def amounts(self) -> Floats:
        return self.solution.answer.amounts

    @cached_property
    def received(self) -> float:
        return float(self.solution.received[self.row])

    @cached_property
    def edges(self) -> Indices:
        return self.form.targets.edges_of(self.row)

    @cached_property
    def open_edges(self) -> Indices:
        """The edges that could carry more, if their sources took it from other targets."""
        return self.edges[(~on_upper(self.amounts, self.form.edge_reach))[self.edges]]

    @cached_property
    def rows(self) -> Indices:
        """The same target in every period."""
        size = self.form.targets.size // self.lowered.periods.count
        return np.arange(self.row % size, self.form.targets.size, size)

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

    def with_loss(self, loss: float) -> Form:
        """The form in which this is the target's loss. Other periods keep their proportions."""
        losses = self.lowered.loss.copy()
        own = losses[self.row]
        losses[self.rows] = loss * (losses[self.rows] / own if own else 1.0)
        return with_losses(self.lowered, losses)

    def value_at(self, loss: float) -> float:
        """The perceived loss that one more effective unit would save, if the loss were this."""
        form = self.with_loss(loss)
        targets, t = form.targets, form.stock(self.amounts)
        if form.controls or form.attacks or form.horizon:
            value = self._coupled_value(form)
        else:
            value = math.exp(min(targets.log_marginal(t)[0][self.row], 700))
        h, _ = form.exponents(self.amounts, self.solution.answer.shares)
        return math.inf if targets.gamma[self.row] < 1 and h[self.row] == 0 and value else value

    def _coupled_value(self, form: Form) -> float:
        """With the attackers' shares held, in this period and in those that its stock reaches."""
        answer, loss = self.solution.answer, form.targets.loss
        if form.attacks:
            loss = loss + form.attacks.expected(answer.attack_shares, len(loss))
        slopes = form.coupling.slopes(form.coupling.variables(answer.amounts, answer.shares))
        unit = np.arange(len(loss)) == self.row
        lasting = form.accumulated(1.0 * unit, opening=False)[self.rows]
        q, per_exponent, per_t = (values[self.rows] for values in slopes[:3])
        return float(lasting @ (loss[self.rows] * np.exp(-q) * per_exponent * per_t))

    @cached_property
    def multipliers(self) -> Floats:
        """By row of the rules: its price, below 0 where a floor binds."""
        rules, answer, owners = self.form.rules, self.solution.answer, self.lowered.rules
        assert rules is not None
        z = np.concatenate([self.amounts, answer.shares])
        below, above = abs(rules.matrix @ z - rules.low), abs(rules.high - rules.matrix @ z)
        signed = np.zeros(len(below))
        if owners is None:
            return signed
        # A plan has one price for a rule, which belongs to the row that is nearest its bound.
        owner = self.lowered.periods.repeated(owners.rule, len(owners.names))
        order = np.lexsort((np.minimum(below, above)[: len(owner)], owner))
        first = np.diff(owner, prepend=-1) > 0
        signed[order[first]] = np.bincount(owner, answer.rule_prices[: len(owner)])[owner[first]]
        return np.where(below < above, -signed, signed)

    @cached_property
    def binding_rules(self) -> list[str]:
        """The rules that have a price and count the target's money."""
        if (rules := self.form.rules) is None:
            return []
        counted = abs(rules.matrix[:, self.edges]).sum(axis=1) > 0
        return list(dict.fromkeys(rules.labels[counted & (self.multipliers != 0)]))

    @cached_property
    def costs(self) -> Floats:
        """What one more effective unit would cost the rest of the plan, by each open edge."""
        targets, sources = self.form.sides
        price = self.solution.answer.source_prices[sources.node]
        cost = price - sources.marginal_utility(self.amounts)
        if rules := self.form.rules:
            cost += (rules.matrix.T @ self.multipliers)[: len(cost)]
        # Where a utility alone justifies the edge, the two cancel but for rounding.
        cost[abs(cost) < ON_BOUND * abs(price)] = 0.0
        return np.asarray((cost / targets.effectiveness)[self.open_edges])

    @cached_property
    def costs_are_exact(self) -> bool:
        """Whether a unit taken from each source costs what one more unit would be worth to it.

        It does if the source has money to spare, or pays another target that no bound holds.
        """
        if not self.form.is_bipartite:
            return False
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


def entry_of(margin: Margin, solver: Solver) -> tuple[float, float]:
    """What the target would get with no loss at all, and the loss above which it gets more."""
    bare = margin
    if margin.received > 0 or not margin.solution.certified:
        bare = replace(margin, solution=solver(margin.with_loss(0.0), priced=True))
    responds = exposed(bare.with_loss(1.0)).responsive[bare.rows].any()
    if bare.at_upper(bare.form.targets)[bare.row] or not (len(bare.open_edges) and responds):
        return bare.received, math.inf
    value = bare.value_at(1.0)
    if value == 0 and not bare.form.attacks:  # An attacker may turn to it at a larger loss.
        return bare.received, math.inf
    estimate = max(float(bare.costs.min()), 0.0) / value if value else 0.0
    if bare.costs_are_exact:
        return bare.received, estimate
    losses = margin.lowered.loss
    usual = float(losses[margin.row] or losses.max() or 1.0)
    # An estimate that is all but 0 is the rounding of prices that cancel, and says nothing.
    start = estimate if estimate > ON_BOUND * usual else usual
    return bare.received, _search(bare, start, solver)


def _search(bare: Margin, start: float, solver: Solver) -> float:
    """Find the entry loss by solving again: step away from ``start``, then bisect."""
    # Less than this is rounding: it is far below what would change the target's odds.
    reach, targets = bare.form.edge_reach[bare.edges].sum(), bare.form.targets
    ones = np.ones(targets.size)
    targets = replace(targets, loss=ones, curve=(ones, *targets.curve[1:]))
    decay = targets.log_marginal(bare.form.stock(bare.amounts))[1][bare.row]
    enough = bare.received * (1 + ON_BOUND) + 1e-5 / max(decay, 1 / reach)

    def funded(log_loss: float) -> bool:
        return bool(solver(bare.with_loss(math.exp(log_loss))).received[bare.row] > enough)

    near = math.log(start)
    at_start = funded(near)
    # Where a rule sends money that no one else can take, any loss at all attracts it.
    steps = _SEARCH_STEPS[:-1] if at_start and bare.form.rules else _SEARCH_STEPS
    for step in steps:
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
