"""Changed copies of a standard form, made without lowering or checking the network again."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from bounded_sec.certificate.projection import worst_violation
from bounded_sec.errors import InfeasibleError
from bounded_sec.form.arrays import ROUNDING, Floats, Mask
from bounded_sec.form.sides import Side, Targets, pinned_caps
from bounded_sec.form.standard import Form, Rows
from bounded_sec.model.lowering import Lowered
from bounded_sec.model.network import Network, lowered_of, table_of
from bounded_sec.solvers.feasibility import check_feasible

# What a form and its sides work out from who is joined to whom, whatever the losses and bounds.
_STRUCTURE = ("degree", "start", "order", "custom", "best_effectiveness", "components")
_MOST_BISECTIONS = 60

Part = TypeVar("Part", bound=Form | Side)


def _changed(part: Part, **fields: Any) -> Part:
    twin = replace(part, **fields)
    # Which controls join which targets into components depends on the numbers too.
    if not isinstance(part, Form) or part.is_bipartite:
        vars(twin).update({name: getattr(part, name) for name in _STRUCTURE if hasattr(part, name)})
    return twin


def with_losses(
    lowered: Lowered, loss: Floats, attempts: Floats | None = None, exponent: Floats | None = None
) -> Form:
    """By node, other undiscounted losses, attempts, and exponents with nothing spent."""
    form, periods = lowered.form, lowered.periods
    (gamma, a, *slopes), attacks = form.targets.curve, form.attacks
    loss = loss * periods.factors(len(loss) // periods.count)
    targets = _changed(
        form.targets,
        loss=loss * (lowered.attempts if attempts is None else attempts),
        curve=(gamma, a if exponent is None else exponent, *slopes),
    )
    if attacks:
        chance = lowered.chances[lowered.chances > 0][attacks.attacker]
        attacks = replace(attacks, loss=loss[attacks.target] * chance)
    return _changed(form, targets=targets, attacks=attacks)


def with_bounds(form: Form, kind: str, lower: Floats, upper: Floats) -> Form:
    """Other bounds on the sums of the "targets" or of the "sources"."""
    sides = {"targets": form.targets, "sources": form.sources}
    sides[kind] = _changed(sides[kind], lower=lower, upper=upper)
    cap = form.stated_cap
    for side in sides.values():
        cap = pinned_caps(cap, side.edge_floor, side.node, side.upper)
    return _changed(form, **{name: _changed(side, edge_cap=cap) for name, side in sides.items()})


def without_rows(form: Form, dropped: Mask) -> Form:
    """The form without these rows of its rules."""
    assert form.rules is not None
    rows, kept = form.rules, np.flatnonzero(~dropped)
    rest = Rows(rows.matrix[kept], rows.low[kept], rows.high[kept], rows.labels[kept])
    return replace(form, rules=rest if len(kept) else None)


def exposed(form: Form) -> Targets:
    """The targets, with every strike that an attacker could make counted in their losses."""
    return form.coupling.exposed if form.attacks else form.targets


def is_feasible(form: Form) -> bool:
    """Whether some plan meets every limit, if whole controls could be bought in part."""
    try:
        check_feasible(form)
    except InfeasibleError:
        return False
    # With no money there is one plan, which gives the check of custom rules no scale to judge by.
    nothing = np.zeros(form.n_edges)
    return bool(form.edge_reach.any()) or not any(worst_violation(s, nothing) for s in form.sides)


class Totals:
    """Total budgets, shared among a network's sources and periods in today's proportions.

    A total is that of one period, as the table of sources states it. ``shares`` are what each
    source gets of one more unit in each period, and ``unit_cost`` is their sum, discounted by
    ``factors``.
    """

    def __init__(self, net: Network) -> None:
        lowered = lowered_of(net)
        horizon, sources = lowered.form.horizon, lowered.form.sources
        self._periods = count = lowered.periods.count
        self._carried = lowered.periods.carry_over
        income = sources.upper if horizon is None or horizon.income is None else horizon.income
        self.today = float(table_of(net, "sources").numbers("budget").sum() or income.sum() / count)
        self._income = income
        even = np.full(sources.size, count / max(sources.size, 1))
        self.shares = income / self.today if income.any() else even
        self.factors = lowered.periods.factors(sources.size // count)
        self.unit_cost = float(self.shares @ self.factors) if horizon and sources.size else 1.0

    def at(self, form: Form, total: float) -> Form:
        """The form at this total. A ``min_spend`` above its source's share is lowered to it."""
        income = self._income if total == self.today else total * self.shares
        budgets = self._available(income)
        if form.horizon and self._carried:
            form = replace(form, horizon=replace(form.horizon, income=income))
        lower = form.sources.lower
        least = lower if total >= self.today else np.minimum(lower, income)
        return with_bounds(form, "sources", least, budgets)

    @np.errstate(all="ignore")
    def least(self, form: Form, enough: float) -> float:
        """The least total that meets the form's limits, given one that is ``enough``."""
        targets, controls = form.targets, form.controls
        need = np.maximum(targets.lower, targets.committed)
        if controls:
            price = controls.cost * controls.least / targets.best_effectiveness[controls.node]
            need[controls.node] = np.maximum(need[controls.node], price)
        needs, shares = (
            self._available(v).reshape(self._periods, -1).sum(axis=1) for v in (need, self.shares)
        )
        # Shares that add up to 1 but for rounding must leave a round total as it is.
        shares = np.where(abs(shares - 1) < ROUNDING, 1.0, shares)
        low, high = float(np.nan_to_num(needs / shares, posinf=0.0).max()), enough
        if is_feasible(self.at(form, low)):
            return min(low, high)
        for _ in range(_MOST_BISECTIONS):
            if high - low <= 1e-6 * high:
                break
            middle = (low + high) / 2
            low, high = (low, middle) if is_feasible(self.at(form, middle)) else (middle, high)
        # The check lets a total pass that is short by a rounding, but no plan for it is certified.
        return min(high * (1 + 1e-6), enough)

    def _available(self, by_period: Floats) -> Floats:
        if not self._carried:
            return by_period
        return by_period.reshape(self._periods, -1).cumsum(axis=0).ravel()
