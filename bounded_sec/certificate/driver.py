"""The one driver of every certificate, for a whole network and for parties alike.

Weak duality: at any multipliers, the sum over nodes of the best that each could do alone is a lower
bound. A node's *gap* is how far its part of the plan is from that best, so

    objective - lower_bound = sum of gap_n

Summing gaps, and not subtracting totals, keeps the digits when one term dwarfs the rest. In each
connected component the relative gap is

    sum of gap_n / min(magnitude, max(size_n, min(open, spread * own_n)))

``magnitude`` is the sum of the absolute values of the objective's terms at the plan, so a relative
gap of tol always means objective - lower_bound <= tol * magnitude. The rest only makes it stricter:
``open`` is the part of the magnitude that spending could still change, size_n what the node pays at
these prices, and own_n that together with its own term.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bounded_sec.form.arrays import NOTHING, Floats, Indices, Mask
from bounded_sec.form.standard import Form

# Below this, prices and their products run out of exponent.
_UNDERFLOW = 1e-260
# A node is never taken to be smaller than this share of what is open: doubles resolve no more.
_RESOLUTION = 1e-13


class Multipliers(NamedTuple):
    """The dual point that a method offers. Any values give a true bound."""

    budgets: Floats
    edges: Floats | None = None  # the prices of sources that have no formula for them
    rows: Floats = NOTHING  # of the rows of ``Coupling.matrix``
    attacks: Floats = NOTHING  # the attackers' shares, by strike

    @staticmethod
    def of(form: Form, y: Floats, edges: Floats | None, attacks: Floats) -> Multipliers:
        """From those of all the rows of ``Coupling.with_sums``."""
        _, budgets, rows = np.split(y, np.cumsum([side.size for side in form.sides]))
        return Multipliers(budgets, edges, rows, attacks)


class Terms(NamedTuple):
    """Sums over some nodes; the last two are by component."""

    objective: float
    gap: float
    violation: float
    magnitude: Floats
    open: Floats


class Gaps(NamedTuple):
    """One kind of gap, by node. ``own`` is inf where a node has no term to be judged by."""

    gap: Floats
    size: Floats
    own: Floats | float
    component: Indices

    @staticmethod
    def of(gap: Floats, size: Floats, own: Floats | float, component: Indices) -> Gaps:
        # A gap below 0 comes from a missed bound, and is as much in doubt as one above.
        return Gaps(np.where(np.isnan(gap), np.inf, abs(gap)), size, own, component)

    def relative(self, magnitude: Floats, open_: Floats) -> Floats:
        """The sum of the relative gaps in each component."""
        count, spread = len(magnitude), 100 * max(len(self.gap), 10)
        magnitude, open_ = magnitude[self.component], open_[self.component]
        local = np.minimum(open_, spread * np.fmax(self.own + self.size, _RESOLUTION * open_))
        scale = np.fmin(magnitude, np.fmax(self.size, local))
        scale = np.maximum(np.fmax(scale, self.gap), _UNDERFLOW)
        shares = np.where(self.gap < np.inf, self.gap / scale, np.inf)
        return np.bincount(self.component, shares, count).astype(float, copy=False)


@dataclass(frozen=True, eq=False)
class Certificate:
    """A plan, the multipliers that bound it, and what they prove."""

    amounts: Floats
    shares: Floats
    multipliers: Multipliers
    edge_prices: Floats
    objective: float
    lower_bound: float
    gaps: Floats  # relative, by component
    violation: float  # of a lower bound, a rule or a custom constraint, relative to its size
    spread: Floats | None = None  # the amounts before they were moved to a vertex, if they were

    @property
    def gap(self) -> float:
        return float(self.gaps.max())

    @property
    def error(self) -> float:
        """The least ``tol`` at which the plan is optimal."""
        return max(self.gap, self.violation)


class Driver:
    """Subclasses reach the nodes' dual subproblems, in this process or on the parties' workers."""

    @np.errstate(all="ignore")
    def certify(
        self, amounts: Floats, multipliers: Multipliers, shares: Floats = NOTHING
    ) -> Certificate:
        """Judge the amounts and shares as they stand."""
        found = self._certify(amounts, shares, multipliers)
        # Where nothing is open, a price of 1e-30 is wrong by all of itself, and 0 is right.
        doubtful = found.gaps > 0.1
        if not doubtful.any() or (zeroed := self.zeroed(multipliers, doubtful)) is None:
            return found
        free = self._certify(amounts, shares, zeroed)
        return free if free.gap < found.gap else found

    def evaluate(
        self, amounts: Floats, shares: Floats, multipliers: Multipliers
    ) -> tuple[Multipliers, Floats, list[Terms]]:
        """The multipliers as they were used, the edges' prices, and every node's terms."""
        raise NotImplementedError

    def relative_gaps(self, magnitude: Floats, open_: Floats) -> Iterable[Floats]:
        """The gaps of the last evaluation, relative to these sums."""
        raise NotImplementedError

    def zeroed(self, multipliers: Multipliers, components: Mask) -> Multipliers | None:
        """The multipliers with zeros in these components; None if that is not worth a try."""
        raise NotImplementedError

    def _certify(self, amounts: Floats, shares: Floats, multipliers: Multipliers) -> Certificate:
        multipliers, prices, terms = self.evaluate(amounts, shares, multipliers)
        objectives, gaps, violations, magnitudes, opens = zip(*terms, strict=True)
        relative = np.sum([*self.relative_gaps(np.sum(magnitudes, 0), np.sum(opens, 0))], axis=0)
        objective, relative = sum(objectives), np.where(np.isnan(relative), np.inf, relative)
        bound, violation = objective - sum(gaps), float(np.max(violations))
        if not np.isfinite(objective) or np.isnan(violation):
            objective, bound, violation = np.inf, -np.inf, np.inf
            relative = np.full_like(relative, np.inf)
        return Certificate(
            amounts, shares, multipliers, prices, objective, bound, relative, violation
        )
