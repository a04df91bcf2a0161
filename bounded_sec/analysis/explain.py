"""Why a target gets what it gets."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.analysis.finding import Finding, Solver
from bounded_sec.analysis.margin import Margin, entry_of
from bounded_sec.certificate.projection import worst_violation
from bounded_sec.errors import ModelError, did_you_mean, list_names
from bounded_sec.model.network import Network, form_of
from bounded_sec.plan import Plan, Status
from bounded_sec.values import as_name
from bounded_sec.wording import about

_MOST_LISTED = 5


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

    def _sentences(self) -> list[str]:
        payers = _listed([f"{about(paid)} from {name!r}" for name, paid in self.paid_by.items()])
        if len(self.paid_by) == 1:
            payers = f"all from {self.paid_by.index[0]!r}"
        gets = f"{about(self.received)}: {payers}" if self.received else "nothing"
        return [
            f"{self.target!r} gets {gets}.",
            self.reason,
            f"What binds: {_listed(list(self.binding)) or 'no budget, floor or cap'}.",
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


def explain(net: Network, plan: Plan, target: str, **settings: Any) -> Explanation:
    """Say why the target gets this much or nothing, what binds, and what loss would get it funded.

    ``plan`` is a plan for the network, at its own gamma or at gamma = 1. ``settings`` go to
    ``solve``.
    """
    names, name = pd.Index(form_of(net).targets.names, name="name"), as_name(target)
    if name not in names:
        raise ModelError(f"there is no target {target!r}{did_you_mean(target, names)}")
    margin, solver = Margin(_planned(net, plan), plan, names.get_loc(name)), Solver(**settings)
    targets, sources = margin.form.sides
    paid = pd.Series(margin.amounts[margin.edges], sources.names[sources.node[margin.edges]])
    loss = float(targets.loss[margin.row])
    value = margin.value_at(loss)
    baseline, entry_loss = entry_of(margin, solver)
    return Explanation(
        target=str(name),
        received=margin.received,
        paid_by=paid[paid > 0].sort_values(ascending=False, kind="stable").rename("amount"),
        marginal_value=value * float(targets.best_effectiveness[margin.row]),
        binding=tuple(_binding(margin)),
        reason=_plain_reason(margin) or _weighed_reason(margin, value),
        loss=loss,
        baseline=baseline,
        entry_loss=entry_loss,
        certified=solver.certified and plan.status is Status.OPTIMAL,
    )


def _planned(net: Network, plan: Plan) -> Network:
    """The network, at the gamma that the plan was made for."""
    if not isinstance(plan, Plan):
        raise ModelError(f"plan is a {type(plan).__name__}; give the Plan that solve returned")
    for candidate in (net, net.replace(gamma=1.0)):
        if _belongs(plan, candidate):
            return candidate
    raise ModelError("the plan was made for another network; solve this one, and explain that plan")


def _belongs(plan: Plan, net: Network) -> bool:
    form = form_of(net)
    if len(plan.flows) != form.n_edges:
        return False
    for side, table in zip(form.sides, (plan.targets, plan.sources), strict=True):
        ends = side.names[form.in_user_order(side.node)]
        if not (
            np.array_equal(side.names, table.index) and np.array_equal(ends, plan.flows[side.kind])
        ):
            return False
    amounts = form.in_form_order(plan.flows["amount"].to_numpy())
    if any(math.isinf(worst_violation(side, amounts)) for side in form.sides):
        return False
    rounding = 1e-9 * plan.perceived_loss
    return math.isclose(form.objective(amounts), plan.objective, rel_tol=1e-9, abs_tol=rounding)


def _binding(margin: Margin) -> Iterator[str]:
    (targets, sources), row = margin.form.sides, margin.row
    if margin.at_upper(targets)[row]:
        yield f"its cap of {about(targets.upper[row])}"
    if margin.at_lower(targets)[row]:
        yield f"its floor of {about(targets.lower[row])}"
    spent, forced = margin.at_upper(sources), margin.at_lower(sources)
    for edge in margin.edges:
        source, amount = sources.node[edge], margin.amounts[edge]
        name = sources.names[source]
        if math.isclose(amount, margin.form.stated_cap[edge], rel_tol=1e-6):
            yield f"the cap of {about(amount)} on the edge from {name!r}"
        elif amount > 0 and math.isclose(amount, targets.edge_floor[edge], rel_tol=1e-6):
            yield f"the floor of {about(amount)} on the edge from {name!r}"
        if forced[source] and (not spent[source] or margin.plan.sources["price"].iloc[source] < 0):
            yield f"the min_spend of {name!r} ({about(sources.lower[source])})"
        elif spent[source]:
            yield f"the budget of {name!r} ({about(sources.upper[source])})"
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
    if targets.loss[row] == 0 and not margin.received:
        return "Its loss is 0, so money spent on it saves nothing."
    return ""


def _weighed_reason(margin: Margin, value: float) -> str:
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
    if margin.plan.status is not Status.OPTIMAL:
        return f"{saves}, and {worth}."
    if margin.received and math.isclose(here, cost, rel_tol=1e-2):
        return f"It is funded until money does as much good elsewhere. {saves}, and {worth}."
    if here > cost or (here == 0 and cost == 0):
        return f"{saves}, but the plan's limits leave that unit no way to come without more loss."
    held = "It gets only what the network's rules require. " if margin.received else ""
    return f"{held}{saves}, but {worth}."


def _listed(items: list[str]) -> str:
    rest = len(items) - _MOST_LISTED
    return "; ".join(items[:_MOST_LISTED]) + (f"; and {rest:,} more" if rest > 0 else "")
