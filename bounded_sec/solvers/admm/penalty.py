"""Penalties that need no tuning.

A penalty is a price divided by an amount. Each edge's is its target's own curvature at the going
price, which makes the rounds the same in any units, times two corrections that make prices and
amounts travel about equally far: one for the whole network, and one for each target.
"""

from __future__ import annotations

import numpy as np

from bounded_sec.form.arrays import Floats, Indices
from bounded_sec.jit import sum_by
from bounded_sec.solvers.admm.nodes import Nodes

# Convergence is guaranteed once the penalties stop changing.
LAST_ADAPTIVE_ROUND = 2_000


def refresh_is_due(round_: int) -> bool:
    return round_ in (1, 2, 4, 7) or balance_is_due(round_)


def balance_is_due(round_: int) -> bool:
    period = 5 if round_ <= 30 else 10 if round_ <= 100 else 30
    return round_ <= LAST_ADAPTIVE_ROUND and round_ % period == 0


class Penalties:
    """Suggests penalties from what the two sides say of themselves. Vectors are by edge."""

    def __init__(self, targets: Nodes, sources: Nodes, ends: tuple[Indices, Indices]) -> None:
        self._targets, self._sources = targets, sources
        self._target_of, self._source_of = ends
        self._n_targets, self._n_sources = (int(end.max(initial=0)) + 1 for end in ends)

    @np.errstate(all="ignore")
    def curvature(self, amounts: Floats, opening: Floats, going: Floats | None) -> Floats:
        """``opening`` is the first offer. With no ``going`` prices, marginal values stand in."""
        target_of, received = self._target_of, self._by_target(amounts)
        # A curve that starts at p = 1 is infinitely steep there, so gauge a hair above.
        probe = np.maximum(amounts, 1e-8 * opening)
        level, decay = self._targets.gauge(probe)
        gain, bend = self._sources.gauge(probe)
        if going is not None:
            least = np.full(self._n_targets, np.inf)
            np.minimum.at(least, target_of, going)
            paid = self._by_target(going * amounts) / received
            level = np.where(received > 0, paid, least)[target_of]
        if gain.any():
            level = level + (self._by_target(gain * probe) / self._by_target(probe))[target_of]
        # A target with little curvature of its own, or none, is bent over the size of what it gets.
        size = np.maximum(received, 0.3 * self._by_target(opening))
        return np.asarray(level * np.maximum(decay, (0.3 / size)[target_of]) + bend)

    @np.errstate(all="ignore")
    def going_prices(self, offer: Floats, prices: Floats) -> Floats:
        """Each edge's price, or its source's mean one: an idle edge's own price says little."""
        paid, spent = (
            sum_by(self._source_of, values, self._n_sources)
            for values in (abs(prices) * offer, offer)
        )
        return np.asarray(np.fmax(abs(prices), (paid / spent)[self._source_of]))

    @np.errstate(all="ignore")
    def rebalance(
        self, own: Floats, penalty: Floats, amounts: Floats, changes: tuple[Floats, Floats]
    ) -> tuple[float, Floats]:
        """From the recent ``changes`` of amounts and prices: how to scale all the penalties, and
        the next value of each target's ``own`` correction.
        """
        moved = self._by_target(changes[0] ** 2 * penalty)
        repriced = self._by_target(changes[1] ** 2 / penalty)
        rounding = 1e-18 * self._by_target(amounts**2 * penalty)
        step = np.where(repriced > 4 * moved + rounding, 3.0, 1.0)
        step = np.where(moved > 4 * repriced + rounding, 0.7, step)[self._target_of]
        own = np.power(own, 0.8, out=own * step, where=(step == 1) & (own != 1)).clip(1e-6, 1e12)
        ratio = repriced.sum() / moved.sum()
        return float(np.clip(ratio**0.25, 0.25, 4.0)) if 0 < ratio < np.inf else 1.0, own

    def _by_target(self, values: Floats) -> Floats:
        return np.asarray(sum_by(self._target_of, values, self._n_targets))
