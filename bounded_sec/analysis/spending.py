"""Spending that is known only by target and control: reading it, and who could have paid it."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bounded_sec.analysis.finding import Solver, node_index
from bounded_sec.analysis.variants import exposed, is_feasible, with_bounds
from bounded_sec.errors import Fault, ModelError, did_you_mean, list_names, raise_faults
from bounded_sec.form.arrays import NOTHING, Floats, Indices
from bounded_sec.form.standard import Form, Rows
from bounded_sec.model.controls import owned_shares
from bounded_sec.model.estimates import has_curve
from bounded_sec.model.horizon import by_period
from bounded_sec.model.network import Network, lowered_of, table_of
from bounded_sec.model.table import MOST_FAULTS_A_RULE
from bounded_sec.plan import Plan
from bounded_sec.solvers.feasibility import conflicts, starved
from bounded_sec.values import NONNEGATIVE, as_name, as_number
from bounded_sec.wording import show

_log = logging.getLogger(__name__)

# A plan copied from a page is rounded, and must still count as deliverable.
ROUNDED = 1e-5


class Spending(NamedTuple):
    """The money of each node of a form, and the share of each control that is owned.

    What money buys of a divisible control depends on who pays: from ``least_shares`` to ``shares``.
    """

    received: Floats
    shares: Floats = NOTHING
    least_shares: Floats = NOTHING


def has_spending(net: Network) -> bool:
    """Whether the network says anything of what is spent or owned today."""
    return any(table_of(net, k).given("current").any() for k in ("targets", "controls", "schedule"))


def read_spending(net: Network, current: Any) -> Spending:
    """``current`` in the order of the network's form. One amount serves every period."""
    if isinstance(current, Spending):
        return current
    lowered = lowered_of(net)
    form, count, index = lowered.form, lowered.periods.count, node_index(lowered)
    if current is None or isinstance(current, str):
        stated = _own_columns(net, current or "current")
    else:
        stated = _checked(_pairs(net, current), index, table_of(net, "targets").size)
    takes_money = np.zeros(len(index), bool)
    takes_money[lowered.real] = np.tile(has_curve(table_of(net, "targets")), count)
    if len(unstated := pd.unique(form.targets.names[takes_money & np.isnan(stated)])):
        _log.warning("no current spending is given for %s; taken as 0", list_names(unstated, 5))
    received = np.nan_to_num(stated, posinf=0.0)
    if (controls := form.controls) is None:
        return Spending(received)
    table = table_of(net, "controls").repeated(count)
    best, worst = (values[controls.node] for values in _effectiveness(form))
    shares, least = (
        np.nan_to_num(owned_shares(table.replace(current=stated[controls.node] * effectiveness)))
        for effectiveness in (best, worst)
    )
    if isinstance(current, Plan):  # A control that costs nothing receives nothing.
        free = _owned_in(current, index[controls.node]) * (controls.cost == 0)
        shares, least = np.maximum(shares, free), np.maximum(least, free)
    cheapest, dearest = shares * controls.cost / best, least * controls.cost / worst
    received[controls.node] = np.clip(received[controls.node], cheapest, dearest)
    return Spending(received, shares, least)


def _effectiveness(form: Form) -> tuple[Floats, Floats]:
    """By node, that of its best edge and of its worst."""
    targets, best = form.targets, form.targets.best_effectiveness
    return best, np.where(targets.degree > 0, targets.smallest(targets.effectiveness), best)


def _owned_in(plan: Plan, controls: pd.Index) -> Floats:
    shares = plan.controls["share"]
    names = controls if shares.index.nlevels == controls.nlevels else controls.get_level_values(-1)
    return np.asarray(shares.reindex(names, fill_value=0.0), dtype=float)


def _own_columns(net: Network, column: str) -> Floats:
    if column != "current":
        raise ModelError(
            f"current is {column!r}; give 'current' for the targets' column of that name, "
            "or a Series by target"
        )
    if not has_spending(net):
        raise ModelError(
            "no target has a value in the column current, nor has any control; fill it with "
            "today's spending, or pass a Series by name"
        )
    lowered = lowered_of(net)
    form, tables = lowered.form, {k: table_of(net, k) for k in ("targets", "sources", "schedule")}
    targets, _ = by_period(tables, lowered.periods, form.targets.custom_curves)
    stated = np.empty(form.targets.size)
    stated[lowered.real] = targets.numbers("current")
    if form.controls:
        owned = table_of(net, "controls").numbers("current")
        stated[form.controls.node] = np.tile(owned, lowered.periods.count)
    return stated


def _pairs(net: Network, current: Any) -> list[tuple[Any, Any]]:
    names = table_of(net, "targets").names
    if isinstance(current, Plan):
        return [*current.targets["received"].items(), *current.controls["received"].items()]
    if isinstance(current, pd.DataFrame) and "current" in current:
        keys = [key for key in ("period", "name") if key in current]
        current = (current.set_index(keys) if "name" in keys else current)["current"]
    if hasattr(current, "items") and not isinstance(current, pd.DataFrame):
        return list(current.items())
    if isinstance(current, list | tuple | np.ndarray) and np.size(current) == len(names):
        return list(zip(names, np.ravel(np.array(current, dtype=object)), strict=True))
    raise ModelError(
        f"current is a {type(current).__name__}; give a Series or a mapping by target, "
        f"or an amount for each of the {len(names):,} targets in order"
    )


def _checked(pairs: list[tuple[Any, Any]], index: pd.Index, n_targets: int) -> Floats:
    """By node, with NaN where nothing is said. A key is a name, or a period and a name."""
    names = index.unique(-1) if index.nlevels > 1 else index
    labels = list(map(str, index.unique(0))) if index.nlevels > 1 else []
    columns = {name: column for column, name in enumerate(names)}
    amounts = np.full((len(labels) or 1, len(names)), np.nan)
    faults: list[Fault] = []
    for key, value in pairs:
        *period, name = map(as_name, key if isinstance(key, tuple) and len(key) == 2 else [key])
        place = f"current, target {key!r}"
        if name not in columns:
            hint = "" if faults[5:] else did_you_mean(name or key, names)
            faults.append(Fault(f"there is no such target{hint}; use the network's names", place))
            continue
        if period and period[0] not in labels:
            faults.append(Fault("the network has no such period; use its labels", place))
            continue
        cells = labels.index(str(period[0])) if period else slice(None), columns[name]
        if not np.isnan(amounts[cells]).all():
            faults.append(Fault("the name is repeated; give each target one amount", place))
        elif isinstance(value, bool | np.bool_) and columns[name] >= n_targets:
            amounts[cells] = np.inf if value else 0.0
        elif NONNEGATIVE.holds(as_number(value)):
            amounts[cells] = as_number(value)
        else:
            problem = f"the amount is {show(value)}; it must be {NONNEGATIVE.words}"
            faults.append(Fault(problem, place))
    raise_faults(faults[:MOST_FAULTS_A_RULE])
    return amounts.ravel()


def loss_of_spending(form: Form, spending: Spending, solver: Solver) -> float:
    """The true loss, if the money comes from the sources that make it least.

    The form is at gamma 1 and has no utilities. What it could not deliver is valued at each
    target's best effectiveness.
    """
    targets, (received, shares, least_shares) = form.targets, spending
    t = received * targets.best_effectiveness
    if exposed(form).uneven.any() or (least_shares < shares).any():
        # Exact amounts that use up the budgets leave no interior, which coupled forms need.
        slacks = (0.0, ROUNDED) if form.is_bipartite else (ROUNDED,)
        pinned = (_pinned(form, spending, slack) for slack in slacks)
        if deliverable := next(filter(is_feasible, pinned), None):
            answer = solver(deliverable).answer
            routed = targets.total(answer.amounts)
            t = received * targets.effective(answer.amounts) / np.where(routed > 0, routed, 1.0)
            shares = np.clip(answer.shares, least_shares, shares)
    h, kept = form.exponents(np.zeros(form.n_edges), shares)
    rise = targets.exponent(form.accumulated(t)) - targets.exponent(form.accumulated(0 * t))
    return float(form.losses(np.exp(-(h + rise + kept))).sum())


def _pinned(form: Form, spending: Spending, slack: float) -> Form:
    lower, upper = spending.received * (1 - slack), spending.received * (1 + slack)
    if controls := form.controls:
        _, shares, least = spending
        # A known share says what it takes. Else the money is held, by a row: solvers take a
        # control's own bounds to follow from its price.
        if len(held := controls.node[least < shares]):
            form = replace(form, rules=_with_totals(form, held, lower[held], upper[held]))
        cheapest = least * controls.cost / form.targets.best_effectiveness[controls.node]
        lower[controls.node] = cheapest * (1 - slack)
        upper[controls.node] = form.targets.upper[controls.node]
        least = np.where(controls.whole, least, least * (1 - slack))
        form = replace(form, controls=replace(controls, least=least, most=shares))
    return with_bounds(form, "targets", lower, upper)


def _with_totals(form: Form, nodes: Indices, low: Floats, high: Floats) -> Rows:
    """The form's rules, and a row for the money of each of these nodes."""
    assert form.controls is not None
    edges = np.arange(form.n_edges)
    shape = form.targets.size, form.n_edges + len(form.controls.node)
    matrix = sparse.csr_array((np.ones(len(edges)), (form.targets.node, edges)), shape)[nodes]
    labels = np.array([f"the amount of {_named(form, [node])}" for node in nodes], dtype=object)
    if rules := form.rules:
        matrix = sparse.vstack([rules.matrix, matrix], format="csr")
        low, high = np.append(rules.low, low), np.append(rules.high, high)
        labels = np.append(rules.labels, labels)
    return Rows(matrix, low, high, labels)


def obstacles(form: Form, spending: Spending) -> tuple[str, ...]:
    """A sentence for each reason why no plan of the form spends so."""
    targets, received = form.targets, spending.received
    idle = (received > 0) & (targets.upper == 0) & (targets.degree == 0)
    found = [
        f"{_named(form, [i])} gets {_exact(received[i])}, but only controls can protect it."
        for i in np.flatnonzero(idle)
    ]
    spending = spending._replace(received=np.where(idle, 0.0, received))
    pinned = _pinned(form, spending, ROUNDED)
    found += [*_broken_bounds(form, spending), *_shortfalls(pinned, spending.received)]
    found = found or [f"No way of paying it meets {fault.place}." for fault in conflicts(pinned)]
    if not found and not is_feasible(pinned):
        custom = dict.fromkeys(side.names[node] for side in form.sides for node in side.constraints)
        limits = f"the custom constraints of {list_names(custom)}" if custom else "every limit"
        found = [f"No way of paying it meets {limits}."]
    return tuple(dict.fromkeys(found))


def _broken_bounds(form: Form, spending: Spending) -> Iterator[str]:
    targets, (received, shares, _) = form.targets, spending
    least, upper = np.maximum(targets.lower, targets.committed), targets.upper.copy()
    if controls := form.controls:
        upper[controls.node] = np.inf
        for k in np.flatnonzero(shares * (1 + ROUNDED) < controls.least):
            yield f"{_named(form, [controls.node[k]])} is required, but not owned."
    for words, bound, broken in (
        ("above its cap", upper, received * (1 - ROUNDED) > upper),
        ("below its floor", least, received * (1 + ROUNDED) < least),
    ):
        for i in np.flatnonzero(broken):
            yield f"{_named(form, [i])} gets {_exact(received[i])}, {words} of {_exact(bound[i])}."


def _shortfalls(pinned: Form, received: Floats) -> Iterator[str]:
    targets, sources = pinned.sides
    for group, funders, _, most in starved(targets, sources):
        gets = "gets" if len(group) == 1 else "together get"
        limit = f"{list_names(funders, 3)} can send at most {_exact(most)}"
        yield (
            f"{_named(pinned, group)} {gets} {_exact(received[group].sum())}, "
            f"but {limit if len(funders) else 'no source is connected'}."
        )
    for group, _, wanted, most in starved(sources, targets):
        yield (
            f"The min_spend of {list_names(sources.names[group], 3)} is {_exact(wanted)}, "
            f"but this spending has room for {_exact(most / (1 + ROUNDED))}."
        )


def _named(form: Form, nodes: Any) -> str:
    """Nodes of one period."""
    period = form.targets.label(nodes[0]).rpartition(" in period ")[2] if form.horizon else ""
    return list_names(form.targets.names[nodes], 3) + (period and f" in period {period}")


def _exact(amount: float) -> str:
    return f"{amount:,.10g}"
