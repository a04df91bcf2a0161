"""When each target starts to be funded: equations (8) and (10), and Proposition 2."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from bounded_sec.errors import Fault, ModelError, did_you_mean, raise_faults
from bounded_sec.form import formulas
from bounded_sec.form.arrays import Floats, Indices
from bounded_sec.form.sides import Targets
from bounded_sec.model.network import Network, form_of
from bounded_sec.solvers.water_filling import (
    curves_of,
    demand_of,
    pour_in_turn,
    require_pooled,
    useful_amounts,
)
from bounded_sec.values import as_name

_INSTEAD = "sweep(net, budget=[...]) shows who is funded when, on any network"
_NODES = chebyshev.chebpts2(13)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))


def threshold(net: Network, i: str, j: str) -> float:
    """What target ``i`` holds when target ``j`` starts to be funded, equation (8).

    That is where i's marginal value has fallen to j's at zero. Floors and caps play no part.
    """
    return _threshold(*_pair(net, i, j, "threshold"))


def threshold_sensitivity(net: Network, i: str, j: str) -> float:
    """The derivative of ``threshold(net, i, j)`` in gamma: equation (10), corrected.

    Under Proposition 3 it is negative. With p(0) above 1/e it can be positive.
    """
    targets, pair = _pair(net, i, j, "threshold_sensitivity")
    log_weight, shape = curves_of(targets, pair)
    gamma = shape[0]
    if gamma[0] != gamma[1]:
        raise ModelError(
            f"equation (10) needs one gamma for both targets, but {i!r} has {gamma[0]:g} and "
            f"{j!r} has {gamma[1]:g}; net.replace(gamma=...) gives every target the same"
        )
    amounts = np.array([_threshold(targets, pair), 0.0])
    h = formulas.exponent(shape, amounts)
    if not h.all():
        if gamma[0] < 1:  # Both are funded from the start, at every gamma below 1.
            return 0.0
        raise ModelError(
            f"equation (10) needs p(0) below 1, but {targets.label(pair[np.argmin(h)])} has "
            "p(0) = 1, so the threshold jumps as gamma leaves 1; give it some protection in place"
        )
    pull = (h**gamma - 1) * np.log(h)
    _, decay = formulas.log_marginal(log_weight, shape, amounts)  # The paper's Lambda is -decay.
    return float((pull[1] - pull[0]) / decay[0])


def entry_budgets(net: Network) -> pd.Series:
    """By target, the total budget above which it is funded (Proposition 2).

    It is 0 for the first target and for those with a floor, and inf for one never funded.
    """
    form = form_of(net)
    require_pooled(form, "Proposition 2", _INSTEAD)
    targets = form.targets
    opening = _opening_values(targets)
    waiting = (opening > -np.inf) & (targets.lower == 0) & (targets.upper > 0)
    levels, rank = np.unique(opening[waiting], return_inverse=True)
    finite, above_floors = np.isfinite(levels), np.zeros(len(levels))
    above_floors[finite] = _Uptake(targets).at(levels[finite], np.flatnonzero(targets.responsive))
    budgets = np.where(targets.lower > 0, 0.0, np.inf)
    budgets[waiting] = targets.lower.sum() + above_floors[rank]
    return pd.Series(budgets, pd.Index(targets.names, name="name"), name="entry_budget")


def water_levels(net: Network, steps: int = 60) -> pd.DataFrame:
    """What each target receives as the total budget grows from its floors to today's."""
    form = form_of(net)
    require_pooled(form, "water-filling", _INSTEAD)
    targets, total = form.targets, form.sources.upper.sum()
    least = min(targets.lower.sum(), total)
    budgets = np.linspace(least, total, steps + 1)
    if targets.size <= steps:  # Few enough for each corner to have a row of its own.
        budgets = np.append(budgets, entry_budgets(net).clip(least, total))
    budgets = np.unique(budgets)
    useful = np.minimum(budgets, useful_amounts(targets).sum())
    received = np.cumsum([*pour_in_turn(targets, np.diff(useful, prepend=0.0))], axis=0)
    return pd.DataFrame(
        received, pd.Index(budgets, name="budget"), pd.Index(targets.names, name="name")
    )


def _pair(net: Network, i: str, j: str, subject: str) -> tuple[Targets, Indices]:
    form = form_of(net)
    targets = form.targets
    if not form.is_bipartite:  # Refused before the names are looked for, which periods repeat.
        require_pooled(form, subject, _INSTEAD)
    pair = pd.Index(targets.names).get_indexer([as_name(i), as_name(j)])
    raise_faults(
        Fault(f"there is no target {name!r}{did_you_mean(name, targets.names)}; give its name")
        for name, position in zip((i, j), pair, strict=True)
        if position < 0
    )
    require_pooled(form, subject, _INSTEAD, among=np.isin(np.arange(targets.size), pair))
    raise_faults(
        Fault(
            "equation (8) needs a loss above 0 that spending can lower (Assumptions 1 and 2)",
            targets.label(target),
        )
        for target in np.unique(pair)
        if not targets.responsive[target]
    )
    return targets, pair


def _threshold(targets: Targets, pair: Indices) -> float:
    first, second = _opening_values(targets)[pair]
    if np.isclose(first, second, rtol=1e-15, atol=1e-15):
        return 0.0
    if first < second:
        i, j = targets.names[pair]
        raise ModelError(
            f"equation (8) needs the targets in the order of Assumption 2, but {j!r} is funded "
            f"before {i!r}, as its first unit is worth more; swap them"
        )
    return float(demand_of(targets, pair[0], second))


def _opening_values(targets: Targets) -> Floats:
    """The log of each target's marginal value at zero: inf where p(0) = 1 and gamma < 1."""
    nothing = np.zeros(targets.size)
    steep = targets.responsive & (targets.gamma < 1) & (targets.exponent(nothing) == 0)
    return np.where(steep, np.inf, targets.log_marginal(nothing)[0])


class _Uptake:
    """What the targets take above their floors at many log prices, in time n log n.

    Over a run of prices with none of its corners, a target's uptake is a polynomial to within
    rounding, and polynomials add. The other targets are tried again on each half of the run.
    """

    def __init__(self, targets: Targets) -> None:
        self._targets = targets
        capped = np.isfinite(targets.upper)
        at_floor, at_cap = (
            targets.log_marginal(np.where(known, t, 0.0))[0]
            for known, t in ((True, targets.lower), (capped, targets.upper))
        )
        self._brim = np.where(targets.lower > 0, at_floor, _opening_values(targets))
        self._bottom = np.where(capped, at_cap, -np.inf)

    @np.errstate(all="ignore")
    def at(self, prices: Floats, chosen: Indices) -> Floats:
        """The sum over the chosen targets, at each of the ascending log prices."""
        chosen = chosen[self._brim[chosen] > prices.min(initial=np.inf)]
        if len(prices) <= 4 * len(_NODES) or not len(chosen):
            return np.asarray(self._each(prices, chosen).sum(axis=1))
        low, high = prices[0], prices[-1]
        brim, bottom = self._brim[chosen], self._bottom[chosen]
        smooth = (brim > high) & ((bottom <= low) | (bottom >= high))
        samples = self._each(low + (high - low) * (_NODES + 1) / 2, chosen[smooth])
        coefficients = _TO_COEFFICIENTS @ samples
        fits = abs(coefficients[-2:]).sum(axis=0) < 1e-12 * samples.max(axis=0)
        smooth[smooth] = fits
        halves = [self.at(half, chosen[~smooth]) for half in np.array_split(prices, 2)]
        fitted = chebyshev.Chebyshev(coefficients[:, fits].sum(axis=1), (low, high))
        return np.asarray(fitted(prices) + np.concatenate(halves))

    def _each(self, prices: Floats, chosen: Indices) -> Floats:
        """Prices by targets."""
        floor, cap = self._targets.lower[chosen], self._targets.upper[chosen]
        wanted = demand_of(self._targets, chosen, prices[:, None])
        return np.where(self._brim[chosen] > prices[:, None], wanted.clip(floor, cap) - floor, 0.0)
