"""Why a target gets what it gets, and what a rule costs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.analysis.controls import ControlExplanation, explain_control
from bounded_sec.analysis.finding import (
    Finding,
    Solution,
    Solver,
    changes,
    moved,
    paid_by,
    period_position,
    solution_of,
)
from bounded_sec.analysis.margin import Margin, entry_of
from bounded_sec.analysis.variants import exposed, without_rows
from bounded_sec.errors import ModelError, did_you_mean, list_names
from bounded_sec.form.arrays import ON_BOUND, Floats
from bounded_sec.form.formulas import TINY
from bounded_sec.form.standard import Rows
from bounded_sec.model.estimates import has_curve
from bounded_sec.model.network import Network, lowered_of, table_of
from bounded_sec.plan import Plan
from bounded_sec.values import as_name
from bounded_sec.wording import about, listed

_MOST_COSTED = 12
_TIED = 1e-9  # Objectives this near, relative to their size, are the same to a solver.


@dataclass(frozen=True, eq=False, repr=False)
class Explanation(Finding):
    """Why ``target`` gets ``received``; ``str()`` tells it in sentences.

    ``paid_by`` has the amounts by source. One more unit would save ``marginal_value`` of perceived
    loss here. ``binding`` names the limits in force. With no loss at all the target would get
    ``baseline``, usually 0; it gets more once its ``loss`` is above ``entry_loss``, which is inf
    if no loss would do.
    """

    target: str
    received: float
    paid_by: pd.Series
    marginal_value: float
    binding: tuple[str, ...]
    reason: str
    loss: float
    baseline: float
    entry_loss: float
    period: Any = field(default=None, kw_only=True)
    has_curve: bool = field(default=True, kw_only=True)

    def _sentences(self) -> list[str]:
        payers = listed([f"{about(paid)} from {name!r}" for name, paid in self.paid_by.items()])
        if len(self.paid_by) == 1:
            payers = f"all from {self.paid_by.index[0]!r}"
        gets = f"{about(self.received)}: {payers}" if self.received else "nothing"
        first = [f"{self.target!r} gets {gets}{_in(self.period)}.", self.reason]
        if not self.has_curve:
            return first
        return [
            *first,
            f"What binds: {listed(list(self.binding)) or 'no budget, floor or cap'}.",
            self._entry_sentence(),
        ]

    def _entry_sentence(self) -> str:
        if math.isinf(self.entry_loss):
            return f"No loss, however large, would bring it {'more' if self.baseline else 'money'}."
        funded = f"get more than {about(self.baseline)}" if self.baseline else "be funded"
        return (
            f"It starts to {funded} at a loss above {about(self.entry_loss)}; "
            f"its loss is {about(self.loss)}."
        )


@dataclass(frozen=True, eq=False, repr=False)
class RuleExplanation(Finding):
    """What ``rule`` costs; ``str()`` tells it in sentences.

    It counts ``amount``, and easing it by one unit would lower the objective by ``price``. Without
    it, in any period, the objective would be lower by ``cost`` and the true loss by ``loss_added``.
    ``moves`` has what that plan pays to each target and control, less what this one does.
    """

    rule: str
    limits: str
    amount: float
    price: float
    cost: float
    loss_added: float
    moves: pd.Series
    period: Any = None

    @property
    def binding(self) -> bool:
        """Whether the plan would be better without the rule."""
        return self.cost > 0

    def _sentences(self) -> list[str]:
        first = (
            f"Rule {self.rule!r} asks for {self.limits}. The plan sends "
            f"{about(self.amount)}{_in(self.period)}."
        )
        if not self.binding:
            return [first, "It costs nothing: the plan would be no better without it."]
        same = math.isclose(self.cost, self.loss_added, rel_tol=1e-3)
        cost = f"{about(self.cost)} of {'true loss' if same else 'the objective'}"
        if not same:
            cost += f", and changes the true loss by {about(self.loss_added)}"
        eased = f" Easing it by one unit would save {about(self.price)}." if self.price > 0 else ""
        other = moved(self.moves).replace("It spends", "The best plan without it spends", 1)
        return [first, f"It binds, and costs {cost}.{eased}", *filter(None, [other])]


def _in(period: object) -> str:
    return "" if period is None else f" in period {period}"


def explain(
    net: Network, plan: Plan, target: str, *, period: Any = None, **settings: Any
) -> Explanation | ControlExplanation | RuleExplanation:
    """Say why a target gets this much or nothing, why a control is bought or not, or what a rule
    costs. The name is looked for in that order.

    ``plan`` is a plan for the network, at its own gamma or at gamma = 1. ``period`` is a label,
    by default the first. ``settings`` go to ``solve``.
    """
    lowered, name = lowered_of(net), as_name(target)
    targets, controls = (table_of(net, kind).names.tolist() for kind in ("targets", "controls"))
    rules = lowered.rules.names.tolist() if lowered.rules else []
    if name not in (names := [*targets, *controls, *rules]):
        kinds = "target, control or rule" if controls or rules else "target"
        raise ModelError(f"there is no {kinds} {target!r}{did_you_mean(target, names)}")
    position, (net, solution) = period_position(lowered, period), solution_of(net, plan)
    solver = Solver(net, **settings)
    if name in targets:
        return explain_target(net, solution, targets.index(name), position, solver)
    if name in controls:
        control = position * len(controls) + controls.index(name)
        return explain_control(net, solution, control, solver)
    return explain_rule(net, solution, rules.index(name), position, solver)


def explain_target(
    net: Network, solution: Solution, row: int, period: int, solver: Solver
) -> Explanation:
    lowered, targets = lowered_of(net), solution.form.targets
    node = period * (targets.size // lowered.periods.count) + row
    margin, loss = Margin(lowered, solution, node), float(lowered.loss[node])
    value, (baseline, entry_loss) = margin.value_at(loss), entry_of(margin, solver)
    if curved := has_curve(table_of(net, "targets"))[row]:
        reason = _plain_reason(margin) or _weighed_reason(margin, value, baseline)
    else:
        reason = "It has no curve, so it takes no money itself."
    return Explanation(
        target=str(targets.names[node]),
        received=margin.received,
        paid_by=paid_by(solution, node),
        marginal_value=value * float(targets.best_effectiveness[node]),
        binding=tuple(_binding(margin)) if curved else (),
        reason=" ".join([reason, *_protection(solution, node)]),
        loss=loss,
        baseline=baseline,
        entry_loss=entry_loss,
        period=lowered.periods.labels[period] if lowered.periods.stated else None,
        has_curve=bool(curved),
        certified=solver.certified and solution.certified,
    )


def _protection(solution: Solution, node: int) -> Iterator[str]:
    if (controls := solution.form.controls) is None:
        return
    own = np.sort((controls.chance[[node]] + controls.kept[[node]]).indices)
    names = solution.form.targets.names[controls.node[own]]
    bought = solution.answer.shares[own] > ON_BOUND
    if not len(own):
        yield "No control protects it."
    if bought.any():
        yield f"It is protected by {list_names(names[bought], 5)}."
    if not bought.all():
        yield f"The plan does not buy {list_names(names[~bought], 5)}, which would protect it."


def explain_rule(
    net: Network, solution: Solution, rule: int, period: int, solver: Solver
) -> RuleExplanation:
    lowered, (form, answer, certified) = lowered_of(net), solution
    rules, periods, rows = lowered.rules, lowered.periods, form.rules
    assert rules is not None
    own, eased, price = np.tile(rules.rule == rule, periods.count), solution, 0.0
    if rows is not None and own.any():
        prices = answer.rule_prices[: len(own)] * own
        price = float(prices.reshape(periods.count, -1)[period].sum())
        own = np.pad(own, (0, len(rows.low) - len(own)))
        # A slack rule changes nothing in a convex network, but it may bar a better set of controls.
        if prices.any() or (_slack(rows, solution)[own] <= ON_BOUND).any() or not form.is_convex:
            eased = solver(without_rows(form, own))
        # A better plan that keeps the rule too shows only the gap of the first solve.
        if (_slack(rows, eased)[own] >= -ON_BOUND).all():
            eased = solution
    cost = solution.objective - eased.objective
    if cost <= _TIED * abs(solution.objective):
        eased, cost = solution, 0.0
    amount = rules.counted[[rule]] @ answer.amounts.reshape(periods.count, -1)[period]
    return RuleExplanation(
        *(str(rules.names[rule]), rule_in_words(net, rule), float(amount[0]), price, cost),
        *(solution.true_loss - eased.true_loss, changes(net, solution, eased)),
        period=periods.labels[period] if periods.stated else None,
        certified=certified and solver.certified,
    )


def _slack(rows: Rows, solution: Solution) -> Floats:
    """By row, the room to its nearer bound, relative to its terms; below 0 where it is broken."""
    z = np.concatenate([solution.answer.amounts, solution.answer.shares])
    value, size = rows.matrix @ z, abs(rows.matrix) @ z
    room = np.minimum(value - rows.low, rows.high - value)
    return np.asarray(room / np.maximum(np.maximum(size, abs(room)), TINY))


def rule_costs(net: Network, solution: Solution, solver: Solver) -> Iterator[RuleExplanation]:
    """The rules that may cost most, those with the highest prices first."""
    lowered = lowered_of(net)
    if (rules := lowered.rules) is None:
        return
    prices = solution.answer.rule_prices[: len(rules.rule) * lowered.periods.count]
    by_rule = np.bincount(np.tile(rules.rule, lowered.periods.count), prices, len(rules.names))
    for rule in np.argsort(-by_rule, kind="stable")[:_MOST_COSTED].tolist():
        yield explain_rule(net, solution, rule, 0, solver)


def rule_in_words(net: Network, rule: int, money: Callable[[float], str] = about) -> str:
    """Such as: at least 25% of the spending from 'state' to 'rural'."""
    table = table_of(net, "rules").take(np.array([rule]))
    floor, cap, least, most = (
        float(table.numbers(name)[0]) for name in ("floor", "cap", "floor_share", "cap_share")
    )
    limits = {
        f"at least {money(floor)}": floor > 0,
        f"at most {money(cap) if cap < math.inf else ''}": cap < math.inf,
        f"at least {100 * least:.4g}% of the spending": least > 0,
        f"at most {100 * most:.4g}% of the spending": most < 1,
    }
    source, group = table.texts("source")[0], table.texts("group")[0]
    return (
        (" and ".join(words for words, stated in limits.items() if stated) or "any amount")
        + ("" if source is None else f" from {source!r}")
        + ("" if group is None else f" to {group!r}")
    )


def _binding(margin: Margin) -> Iterator[str]:
    (targets, sources), row = margin.form.sides, margin.row
    if margin.at_upper(targets)[row]:
        yield f"its cap of {about(targets.upper[row])}"
    if margin.at_lower(targets)[row]:
        yield f"its floor of {about(targets.lower[row])}"
    spent, forced = margin.at_upper(sources), margin.at_lower(sources)
    carried = margin.lowered.periods.carry_over
    for edge in margin.edges:
        source, amount = sources.node[edge], margin.amounts[edge]
        name = sources.names[source]
        if math.isclose(amount, margin.form.stated_cap[edge], rel_tol=1e-6):
            yield f"the cap of {about(amount)} on the edge from {name!r}"
        elif amount > 0 and math.isclose(amount, targets.edge_floor[edge], rel_tol=1e-6):
            yield f"the floor of {about(amount)} on the edge from {name!r}"
        if forced[source] and (
            not spent[source] or margin.solution.answer.source_prices[source] < 0
        ):
            yield f"the min_spend of {name!r} ({about(sources.lower[source])})"
        elif carried and margin.solution.answer.source_prices[source] > 0:
            yield f"the budget of {name!r}, with what it carries over"
        elif spent[source]:
            yield f"the budget of {name!r} ({about(sources.upper[source])})"
    yield from margin.binding_rules
    yield from (f"perhaps the custom constraints of {label}" for label in margin.constrained)


def _plain_reason(margin: Margin) -> str:
    """A reason that needs no prices, if there is one."""
    (targets, sources), row = margin.form.sides, margin.row
    funders = sources.node[margin.edges]
    if not len(funders):
        return "No source is connected to it."
    if not sources.upper[funders].any():
        return f"It can be paid only by {list_names(sources.names[funders], 3)}, with no budget."
    if margin.at_upper(targets)[row]:
        return "It is at its cap, so it may not have more."
    if not len(margin.open_edges):
        return "Each of its sources already sends it all that it can."
    if not (exposed(margin.form).loss[margin.rows].any() or margin.received):
        cause = "Nothing attacks it" if margin.lowered.loss[row] else "Its loss is 0"
        return f"{cause}, so money spent on it saves nothing."
    return ""


def _weighed_reason(margin: Margin, value: float, baseline: float) -> str:
    """What the next unit saves here, against what it does elsewhere, by the cheapest edge."""
    (targets, sources), cheapest = margin.form.sides, int(margin.costs.argmin())
    edge = margin.open_edges[cheapest]
    here, cost = (x * targets.effectiveness[edge] for x in (value, margin.costs[cheapest]))
    loss = "perceived loss" if (targets.gamma < 1).any() else "expected loss"
    saves = (
        f"{'One more' if margin.received else 'The first'} unit from "
        f"{sources.names[sources.node[edge]]!r} would save {about(here)} of {loss} here"
    )
    worth = f"is worth {about(cost)} elsewhere"
    if sources.has_utilities:
        worth += ", counting the sources' utilities"
    if margin.binding_rules:
        worth += ", counting the prices of the rules"
    if margin.form.attacks:
        saves += " against the attackers' shares"
    if margin.form.horizon:
        saves += " over the periods that it lasts"
    if not margin.solution.certified:
        return f"{saves}, and {worth}."
    held = "It gets only what the network's rules require. " if margin.received else ""
    if margin.received and math.isclose(here, cost, rel_tol=1e-2):
        # A rule's price evens the two out even where the rule alone brings the money.
        if not (margin.binding_rules and math.isclose(baseline, margin.received, rel_tol=1e-4)):
            held = "It is funded until money does as much good elsewhere. "
        return f"{held}{saves}, and {worth}."
    if here > cost or (here == 0 and cost == 0):
        return f"{saves}, but the plan's limits leave that unit no way to come without more loss."
    return f"{held}{saves}, but {worth}."
