"""Penalties that need no tuning: each target's own curvature, times one common factor.

A penalty is a price divided by an amount. Taking both from the node itself is what makes the
rounds the same in any units.
"""

from __future__ import annotations

import numpy as np

from bounded_sec.jit import sum_by
from bounded_sec.model.table import Floats, Indices
from bounded_sec.solvers.admm.nodes import Nodes

# Convergence is guaranteed once the penalties stop changing.
LAST_ADAPTIVE_ROUND = 2_000
import os

P = eval(os.environ.get("BSP", "{}"))


def refresh_is_due(round_: int) -> bool:
    if round_ > LAST_ADAPTIVE_ROUND:
        return False
    return round_ in (1, 2, 4, 7) or round_ % (P.get("every", 10) if round_ <= 100 else 30) == 0


class Curvatures:
    """Suggests a penalty for each edge, from what the two sides say of themselves."""

    def __init__(self, targets: Nodes, sources: Nodes, ends: tuple[Indices, Indices]) -> None:
        self._targets, self._sources, (self._target_of, self._source_of) = targets, sources, ends
        self._count = int(max(ends[0].max(), ends[1].max())) + 1

    def total(self, values: Floats) -> Floats:
        """Each target's sum."""
        return sum_by(self._target_of, values, self._count)

    @np.errstate(all="ignore")
    def suggest(self, amounts: Floats, offer: Floats, prices: Floats | None, opening: Floats) -> Floats:
        """``opening`` is the first offer; with no ``prices``, the targets' own values stand in."""
        target_of, source_of = self._target_of, self._source_of
        received = self.total(amounts)
        size = np.maximum(received, P.get("share", 0.3) * self.total(opening))
        # A curve that starts at p = 1 is infinitely steep there, so gauge a hair above.
        probe = np.maximum(amounts, 1e-8 * opening)
        marginal, decay = self._targets.gauge(probe)
        taste, bend = self._sources.gauge(probe)
        if prices is None:
            usual = np.quantile(marginal[marginal > 0], 0.5, method="lower") if marginal.any() else 0
            level = np.minimum(marginal, P.get("clip", 1e3) * usual)
        else:
            paid = abs(prices)
            if P.get("src", 1):
                spent = sum_by(source_of, offer, self._count)
                going = np.nan_to_num(sum_by(source_of, paid * offer, self._count) / spent)
                paid = np.maximum(paid, going[source_of] * P.get("src", 1)) if P.get("all") else np.where((paid == 0) | (offer == 0), np.maximum(paid,going[source_of]), paid)
            least = np.full(len(size), np.inf)
            np.minimum.at(least, target_of, paid)
            level = np.where(received > 0, self.total(paid * amounts) / received, least)
            level = level[target_of]
        taste = (self.total(taste * probe) / self.total(probe))[target_of]
        level = level + P.get("taste", 1) * taste
        return np.asarray(level * np.maximum(decay, P.get("lin", 0.3) / size[target_of]) + bend)


def common_factor(penalty: Floats, amount_change: Floats, price_change: Floats) -> float:
    """How to scale all penalties so that prices and amounts travel equally far."""
    amounts = np.einsum("i,i,i", amount_change, penalty, amount_change)
    prices = np.einsum("i,i", price_change / penalty, price_change)
    if not (amounts > 0 and prices > 0):
        return 1.0
    return float(np.clip((prices / amounts) ** P.get("pw", 0.25), 0.25, 4.0))
