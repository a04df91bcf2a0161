"""Section IV-B: one source after another pours its budget where the marginal value is highest.

All the work is in log prices, so neither the units nor a loss that underflows can matter.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from bounded_sec.certificate.certifier import Certifier
from bounded_sec.certificate.driver import Multipliers
from bounded_sec.errors import ModelError, list_names
from bounded_sec.form import formulas
from bounded_sec.form.arrays import Floats, Indices, Mask
from bounded_sec.form.sides import Targets
from bounded_sec.form.standard import Form
from bounded_sec.solvers.progress import Progress
from bounded_sec.wording import in_words

_ROUNDING = 4e-15
# Enough targets at a time to hide numpy's overhead, and few enough to stay in the cache.
_BLOCK = 8_192


def solve_water_filling(form: Form, certifier: Certifier, progress: Progress) -> None:
    """Offer the exact plan, as one round."""
    general = "ADMM() or Central()" if form.custom else "Interior() or ADMM()"
    require_pooled(form, "WaterFilling", f"use {general}")
    progress.method = "water-filling"
    targets, sources = form.sides
    spending, rationed = _spending(form)
    sent = np.zeros((sources.size, targets.size))
    for source, amounts in enumerate(pour_in_turn(targets, spending)):
        sent[source] = amounts
        if source + 1 < sources.size and progress.out_of_time():
            break
    else:
        if not rationed and spending.any():
            # The rounding of a large budget can be a real part of a small cap.
            richest = np.argmax(np.where(spending > 0, sources.upper - spending, -1.0))
            sent[richest] += np.maximum(useful_amounts(targets) - sent.sum(axis=0), 0.0)
    multipliers = np.full(sources.size, _price(targets, sent.sum(axis=0)) if rationed else 0.0)
    amounts = sent[sources.node, targets.node]
    certificate = progress.offer(certifier.recover(amounts, Multipliers(multipliers), near=1e-15))
    progress.record(certificate.objective, 0.0, 0.0, certificate.gap)


def useful_amounts(targets: Targets) -> Floats:
    """What each target would take if money were free."""
    return np.where(targets.responsive, targets.upper, targets.lower)


def _spending(form: Form) -> tuple[Floats, bool]:
    """What each source spends, and whether the targets could use more than there is."""
    targets, sources = form.sides
    useful = useful_amounts(targets).sum()
    if useful > sources.upper.sum():
        return sources.upper, True
    spare = sources.upper - sources.lower
    return sources.lower + _in_order(spare, useful - sources.lower.sum()), False


@np.errstate(over="ignore")
def _price(targets: Targets, received: Floats) -> float:
    """The highest marginal value among the targets that could take more."""
    below_cap = received < targets.upper * (1 - _ROUNDING)
    level = targets.log_marginal(received)[0].max(initial=-np.inf, where=below_cap)
    # Rounded up, so that at this price no target would take more than it has.
    return float(np.nan_to_num(np.exp(level + _hair(level) if level > -np.inf else level)))


def _hair(log_price: float) -> float:
    """The least difference from a log price that is more than rounding."""
    return _ROUNDING * max(1.0, abs(log_price))


def pour_in_turn(targets: Targets, budgets: Iterable[float]) -> Iterator[Floats]:
    """What each budget adds to each target, after those before it.

    Floors come first, the most valuable target's foremost. Money that no target can use, which
    only a ``min_spend`` sends, goes to the first targets with room.
    """
    held, owed = np.zeros(targets.size), targets.lower.copy()
    debtors = np.flatnonzero(owed)
    debtors = debtors[np.argsort(-targets.log_marginal(held)[0][debtors], kind="stable")]
    for budget in budgets:
        paid = np.zeros(targets.size)
        paid[debtors] = _in_order(owed[debtors], budget)
        left = budget - owed.sum()
        owed, held = owed - paid, held + paid
        extra = _pour(targets, held, left) if left > _ROUNDING * budget else np.zeros(targets.size)
        held += extra
        yield paid + extra


def _in_order(wishes: Floats, budget: float) -> Floats:
    """Grant the wishes one by one while the budget lasts."""
    before = np.concatenate([[0.0], np.cumsum(wishes)])[:-1]
    left = budget - before
    return np.minimum(np.where(left > _ROUNDING * abs(budget), left, 0.0), wishes)


@np.errstate(all="ignore")
def _pour(targets: Targets, held: Floats, budget: float) -> Floats:
    """The best way to add ``budget`` to what the targets hold."""
    space = np.maximum(targets.upper - held, 0.0)
    useful = np.where(targets.responsive, space, 0.0)
    if (unusable := budget - useful.sum()) >= 0:
        return useful + _in_order(space - useful, unusable * (unusable > _ROUNDING * budget))
    return _Level(targets, held, np.minimum(useful, budget), budget).settle()


class _Level:
    """The search for the log price at which the targets take up a budget.

    At the price ``high`` they take ``under``, too little; at ``low`` they take ``over``, enough.
    """

    def __init__(self, targets: Targets, held: Floats, space: Floats, budget: float) -> None:
        self._targets, self._held, self._space, self._budget = targets, held, space, budget
        brim, self._decay = targets.log_marginal(held)
        self._brim = np.where(space > 0, brim, -np.inf)
        bottom = np.fmax(targets.log_marginal(held + space)[0], -1e300)
        deep = space == budget
        self.high, self.under = self._brim.max(), np.zeros(targets.size)
        self.low = bottom[deep].max() if deep.any() else bottom[space > 0].min()
        self.over = np.where(bottom >= self.low, space, 0.0)

    def settle(self) -> Floats:
        """Close the bracket by Newton's method, or by halving where a kink misleads it."""
        level_with_top = self._brim >= self.high - 1e-9
        price, surplus, slope = self.high, -self._budget, (1 / self._decay[level_with_top]).sum()
        last_steps = [np.inf, np.inf]
        while self.high - self.low > 4 * _hair(price):
            # Stepping a hair past the root closes the bracket from both sides.
            step = surplus / slope + np.copysign(_hair(price), surplus)
            if price + step <= self.low < price and np.isinf(last_steps[1]):
                step = self.low + _hair(self.low) - price
            elif not (self.low < price + step < self.high and abs(step) <= last_steps[0] / 2):
                step = (self.low + self.high) / 2 - price
            price, last_steps = price + step, [last_steps[1], abs(step)]
            taken, slope = self._take(price)
            surplus = taken.sum() - self._budget
            if abs(surplus) <= _ROUNDING / 10 * self._budget:
                return taken
            if surplus > 0:
                self.low, self.over = price, taken
            else:
                self.high, self.under = price, taken
        rise = np.maximum(self.over - self.under, 0.0)
        return np.asarray(self.under + rise / rise.sum() * (self._budget - self.under.sum()))

    def _take(self, price: float) -> tuple[Floats, np.float64]:
        """What each target takes at a log price, and how fast the sum grows as that falls."""
        taken, slope = np.zeros(self._targets.size), np.float64(0.0)
        # The margin leaves a target that is just about to enter with 0, and not with dust.
        wet = np.flatnonzero(self._brim > price + 8 * _hair(price))
        for start in range(0, len(wet), _BLOCK):
            block = wet[start : start + _BLOCK]
            wanted, space = demand_of(self._targets, block, price), self._space[block]
            taken[block] = more = np.clip(wanted - self._held[block], 0.0, space)
            _, decay = formulas.log_marginal(*curves_of(self._targets, block), wanted)
            slope += np.sum(1 / decay, where=more < space)
        return taken, slope


def curves_of(targets: Targets, chosen: Indices) -> tuple[Floats, tuple[Floats, ...]]:
    """The ``log_weight`` and ``shape`` of some targets, as the formulas take them."""
    return targets.log_weight[chosen], tuple(column[chosen] for column in targets.curve)


@np.errstate(all="ignore")
def demand_of(targets: Targets, chosen: Indices, log_price: Floats | float) -> Floats:
    """``Targets.demand`` for some responsive targets; inf where it overflows."""
    return np.asarray(np.fmin(formulas.demand(*curves_of(targets, chosen), log_price), np.inf))


def require_pooled(form: Form, subject: str, instead: str, among: Mask | None = None) -> None:
    """Raise ``ModelError`` with every assumption of ``subject`` that the network breaks.

    With ``among``, only those targets and the sources that reach them are examined.
    """
    targets, sources = form.sides
    if not form.is_bipartite:
        additions = in_words(form.additions)
        raise ModelError(f"{subject} does not take a network with {additions}; {instead}")
    if among is None:
        among, funders = np.ones(targets.size, bool), np.ones(sources.size, bool)
    else:
        funders = sources.total(among[targets.node].astype(float)) > 0
    broken = [
        *_missing_edges(form, among, funders),
        *_unlike_edges(form, among),
        *_custom_nodes(form, among, funders),
    ]
    if broken:
        raise ModelError(*(f"{subject} needs {assumption}; {instead}" for assumption in broken))


def _missing_edges(form: Form, among: Mask, funders: Mask) -> Iterator[str]:
    targets, sources = form.sides
    # A target with no curve, or a cap of 0, takes no money and needs no edge.
    missing = np.where(among & (targets.upper > 0), funders.sum() - targets.degree, 0)
    if missing.any():
        target, absent = int(np.argmax(missing > 0)), funders.copy()
        absent[sources.node[targets.node == target]] = False
        yield (
            f"a complete network, but {sources.label(int(np.argmax(absent)))} has no edge to "
            f"{targets.label(target)}{_and_more(missing.sum(), 'missing')}"
        )


def _unlike_edges(form: Form, among: Mask) -> Iterator[str]:
    targets, sources = form.sides
    slope, curvature, weight, _ = sources.utility
    valued = (slope != 0) | (curvature != 0) | (weight != 0)
    valued[list(sources.custom_utilities)] = True
    bounded = (targets.edge_floor > 0) | np.isfinite(form.stated_cap)
    examined = among[targets.node]
    for assumption, has, unlike in (
        ("a network without utilities", "a utility", valued),
        ("an effectiveness of 1 on every edge", "another", targets.effectiveness != 1),
        ("edges without bounds", "a floor or a cap", bounded),
    ):
        if len(edges := np.flatnonzero(unlike & examined)):
            source, target = sources.node[edges[0]], targets.node[edges[0]]
            edge = f"edge {sources.names[source]!r} -> {targets.names[target]!r}"
            yield f"{assumption}, but {edge} has {has}{_and_more(len(edges), 'such')}"


def _custom_nodes(form: Form, among: Mask, funders: Mask) -> Iterator[str]:
    targets, sources = form.sides
    if curved := [targets.names[node] for node in targets.custom_curves if among[node]]:
        yield f"built-in curves, but there is a custom curve at {list_names(curved)}"
    ruled = [
        side.names[node]
        for side, examined in ((targets, among), (sources, funders))
        for node in side.constraints
        if examined[node]
    ]
    if ruled:
        yield f"a network without custom constraints, but there are some at {list_names(ruled)}"


def _and_more(count: int, kind: str) -> str:
    return f" (one of {count:,} {kind} edges)" if count > 1 else ""
