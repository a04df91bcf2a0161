"""Spending that is known only by target: reading it, and finding who could have paid it."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.analysis.budgets import is_feasible
from bounded_sec.analysis.finding import Solver
from bounded_sec.errors import Fault, ModelError, did_you_mean, list_names, raise_faults
from bounded_sec.form import formulas
from bounded_sec.form.arrays import Floats
from bounded_sec.form.sides import Targets
from bounded_sec.model.checks import MOST_FAULTS_A_RULE
from bounded_sec.model.network import Network, form_of, frames_of, with_columns
from bounded_sec.plan import Plan
from bounded_sec.solvers.feasibility import starved
from bounded_sec.values import NONNEGATIVE, as_name, as_number
from bounded_sec.wording import show

_log = logging.getLogger(__name__)

# A plan copied from a page is rounded, and must still count as deliverable.
ROUNDED = 1e-5


def read_spending(net: Network, current: Any) -> pd.Series:
    """``current`` as an amount for each target, in the network's order."""
    names = pd.Index(form_of(net).targets.names, name="name")
    if current is None or isinstance(current, str):
        stated = _own_column(net, current or "current")
    else:
        stated = _checked(_pairs(current, names), names)
    if unstated := list(names.difference(stated.index, sort=False)):
        _log.warning("no current spending is given for %s; taken as 0", list_names(unstated, 5))
    return stated.reindex(names, fill_value=0.0).rename("current")


def _own_column(net: Network, column: str) -> pd.Series:
    if column != "current":
        raise ModelError(
            f"current is {column!r}; give 'current' for the targets' column of that name, "
            "or a Series by target"
        )
    stated = frames_of(net)[0].set_index("name")["current"].dropna()
    if stated.empty:
        raise ModelError(
            "no target has a value in the column current; fill it with today's spending, "
            "or pass a Series by target"
        )
    return stated


def _pairs(current: Any, names: pd.Index) -> list[tuple[Any, Any]]:
    if isinstance(current, Plan):
        current = current.targets["received"]
    if isinstance(current, pd.DataFrame) and "current" in current:
        current = (current.set_index("name") if "name" in current else current)["current"]
    if hasattr(current, "items") and not isinstance(current, pd.DataFrame):
        return list(current.items())
    if isinstance(current, list | tuple | np.ndarray) and np.size(current) == len(names):
        return list(zip(names, np.ravel(np.array(current, dtype=object)), strict=True))
    raise ModelError(
        f"current is a {type(current).__name__}; give a Series or a mapping by target, "
        f"or an amount for each of the {len(names):,} targets in order"
    )


def _checked(pairs: list[tuple[Any, Any]], names: pd.Index) -> pd.Series:
    amounts: dict[str | None, float] = {}
    faults: list[Fault] = []
    for key, value in pairs:
        name, place = as_name(key), f"current, target {key!r}"
        if name not in names:
            hint = "" if faults[5:] else did_you_mean(key, names)
            faults.append(Fault(f"there is no such target{hint}; use the network's names", place))
        elif name in amounts:
            faults.append(Fault("the name is repeated; give each target one amount", place))
        elif not NONNEGATIVE.holds(as_number(value)):
            problem = f"the amount is {show(value)}; it must be {NONNEGATIVE.words}"
            faults.append(Fault(problem, place))
        amounts[name] = as_number(value)
    raise_faults(faults[:MOST_FAULTS_A_RULE])
    return pd.Series(amounts, dtype=float)


def true_losses(targets: Targets, t: Floats) -> Floats:
    """Each target's expected loss at the effective spending t."""
    return np.asarray(targets.loss * formulas.perceived(targets.exponent(t), 1.0))


def loss_of_spending(net: Network, received: Floats, solver: Solver) -> Floats:
    """Each target's true loss, if it receives this from the sources that make the total least.

    What the network could not deliver is valued at each target's best effectiveness.
    """
    targets = form_of(net).targets
    t = received * targets.best_effectiveness
    if targets.uneven.any() and (pinned := _pinned_if_feasible(net, received)):
        plan = solver(pinned.replace(gamma=1.0, tau=0.0))
        amounts = form_of(net).in_form_order(plan.flows["amount"].to_numpy())
        routed = targets.total(amounts)
        t = received * targets.effective(amounts) / np.where(routed > 0, routed, 1.0)
    return true_losses(targets, t)


def _pinned(net: Network, received: Floats, slack: float) -> Network:
    return with_columns(net, "targets", floor=received * (1 - slack), cap=received * (1 + slack))


def _pinned_if_feasible(net: Network, received: Floats) -> Network | None:
    return next(filter(is_feasible, (_pinned(net, received, s) for s in (0.0, ROUNDED))), None)


def obstacles(net: Network, received: Floats) -> tuple[str, ...]:
    """A sentence for each reason why no plan of the network gives the targets these amounts."""
    pinned = _pinned(net, received, ROUNDED)
    found = [*_broken_bounds(form_of(net).targets, received), *_shortfalls(pinned, received)]
    if not found and not is_feasible(pinned):
        custom = [side.names[node] for side in form_of(net).sides for node in side.constraints]
        found = [f"No way of paying it meets the custom constraints of {list_names(custom)}."]
    return tuple(found)


def _broken_bounds(targets: Targets, received: Floats) -> Iterator[str]:
    least = np.maximum(targets.lower, targets.committed)
    for words, bound, broken in (
        ("above its cap", targets.upper, received * (1 - ROUNDED) > targets.upper),
        ("below its floor", least, received * (1 + ROUNDED) < least),
    ):
        for i in np.flatnonzero(broken):
            yield f"{targets.names[i]!r} gets {_exact(received[i])}, {words} of {_exact(bound[i])}."


def _shortfalls(pinned: Network, received: Floats) -> Iterator[str]:
    targets, sources = form_of(pinned).sides
    for group, funders, _, most in starved(targets, sources):
        gets = "gets" if len(group) == 1 else "together get"
        limit = f"{list_names(funders, 3)} can send at most {_exact(most)}"
        yield (
            f"{list_names(targets.names[group], 3)} {gets} {_exact(received[group].sum())}, "
            f"but {limit if len(funders) else 'no source is connected'}."
        )
    for group, _, wanted, most in starved(sources, targets):
        yield (
            f"The min_spend of {list_names(sources.names[group], 3)} is {_exact(wanted)}, "
            f"but this spending has room for {_exact(most / (1 + ROUNDED))}."
        )


def _exact(amount: float) -> str:
    return f"{amount:,.10g}"
