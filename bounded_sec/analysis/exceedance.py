"""The chance that a period's losses pass each amount, by Monte Carlo simulation.

Events are drawn with nothing spent. The plan then stops each with the chance that it has removed,
and keeps its part of the loss of the others, so that the two curves share their luck.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.analysis.finding import (
    Finding,
    Solution,
    generator,
    period_position,
    solution_of,
    true_exposure,
)
from bounded_sec.form.arrays import Floats, Indices
from bounded_sec.model.answer import true_reply
from bounded_sec.model.estimates import Spread, estimates_of
from bounded_sec.model.network import Network, lowered_of, table_of
from bounded_sec.plan import Plan
from bounded_sec.wording import about

DRAWS = 20_000
ODDS = (2, 5, 10, 20, 100)
_AMOUNTS = 201
_CELLS = 500_000  # draws times targets, at a time
# Of more events than this at one target in one period, only so many losses are drawn.
_MOST_EVENTS = 30


@dataclass(frozen=True, eq=False, repr=False)
class Exceedance(Finding):
    """``points`` has the columns loss, before and after: the chance that the losses of a period
    pass that amount, with nothing spent and under the plan.

    ``return_periods`` has the losses, before and after, that are passed in one period out of so
    many. ``period`` is the label of the period, or None if the network has no horizon.
    """

    points: pd.DataFrame
    return_periods: pd.DataFrame
    draws: int
    period: Any = None

    def _sentences(self) -> list[str]:
        when = "a period" if self.period is None else f"period {self.period}"
        return [
            f"Over {self.draws:,} draws of {when}, the losses that are passed:",
            *(
                f"  1 time in {odds}: {about(before)} with nothing spent, {about(after)} with the "
                "plan"
                for odds, before, after in self.return_periods.itertuples()
            ),
        ]


def exceedance(
    net: Network, plan: Plan, draws: int = DRAWS, seed: Any = 0, *, period: Any = None
) -> Exceedance:
    """The loss-exceedance curve with nothing spent and under the plan, for the first ``period``
    unless another is named. One ``seed`` gives one answer.

    A target with one attempt is hit or not; the hits of any other are Poisson. Each hit draws its
    loss from the target's range. An attacker comes with its chance and answers the true odds.
    """
    random = generator(draws, seed)
    net, solution = solution_of(net, plan)
    periods, position = lowered_of(net).periods, period_position(lowered_of(net), period)
    events = _Events(net, solution, position, random)
    batch = max(_CELLS // max(events.size, 1), 1)
    totals = np.hstack([events.totals(min(batch, draws - done)) for done in range(0, draws, batch)])
    totals.sort(axis=1)
    top = np.quantile(totals, 0.999, axis=1).max() or totals.max() or 1.0
    # The amounts are closer near 0, where a heavy tail leaves most of the curve.
    amounts = top * np.linspace(0, 1, _AMOUNTS) ** 2
    before, after = (1 - np.searchsorted(own, amounts, side="right") / draws for own in totals)
    odds = pd.Index([odds for odds in ODDS if 2 * odds <= draws], dtype=int, name="one_in")
    passed = np.quantile(totals, 1 - 1 / odds.to_numpy(), axis=1, method="inverted_cdf")
    return Exceedance(
        pd.DataFrame({"loss": amounts, "before": before, "after": after}),
        pd.DataFrame(passed, odds, ["before", "after"]),
        int(draws),
        periods.labels[position] if periods.stated else None,
        certified=solution.certified,
    )


class _Events:
    """One period's targets. ``chance`` and ``kept`` have a row for before and one for after."""

    @np.errstate(all="ignore")
    def __init__(
        self, net: Network, solution: Solution, period: int, random: np.random.Generator
    ) -> None:
        lowered, table, (form, answer, _) = lowered_of(net), table_of(net, "targets"), solution
        self.size, self._random = table.size, random
        first = period * (form.targets.size // lowered.periods.count)
        own = slice(first, first + table.size)
        h, kept = form.exponents(answer.amounts, answer.shares)
        bare = true_exposure(form)
        self._chance = np.array([bare[own], np.exp(-h[own])])
        self._kept = np.array([np.ones(table.size), np.exp(-kept[own])])
        self._loss, self._attempts = lowered.loss[own], lowered.attempts[own]
        self._losses, self._frequencies = (Spread.of(table, name) for name in ("loss", "frequency"))
        # A range follows its number where a schedule changes that.
        stated = estimates_of(table)
        self._loss_scale = np.where(stated.loss > 0, self._loss / stated.loss, 1.0)
        self._per_frequency = np.nan_to_num(1 / (stated.attempts * stated.probability), posinf=0.0)
        self._attackers: list[tuple[float, Indices, Floats]] = []
        if strikes := lowered.strikes:
            shares = np.array(
                [true_reply(lowered, bare), true_reply(lowered, solution.exposure, answer)]
            )
            count = len(lowered.attackers)
            for attacker in range(period * count, (period + 1) * count):
                mine = np.flatnonzero((strikes.attacker == attacker) & shares.any(axis=0))
                targets = strikes.target[mine] - first
                self._attackers.append((lowered.chances[attacker], targets, shares[:, mine]))

    def totals(self, draws: int) -> Floats:
        """The losses of so many periods, before and after."""
        totals = self._background(draws)
        for attacker in self._attackers:
            totals += self._strikes(draws, *attacker)
        return totals

    @np.errstate(all="ignore")
    def _background(self, draws: int) -> Floats:
        random, (before, after) = self._random, self._chance
        uncertain = np.flatnonzero(self._frequencies.given)
        mean = np.tile(self._attempts * before, (draws, 1))
        frequency = self._frequencies.draw(random, np.tile(uncertain, (draws, 1)), 0.0)
        mean[:, uncertain] *= frequency * self._per_frequency[uncertain]
        once = (self._attempts == 1) & ~self._frequencies.given
        hits = np.empty(mean.shape, np.int64)
        hits[:, once] = random.random((draws, once.sum())) < before[once]
        hits[:, ~once] = random.poisson(mean[:, ~once].clip(max=1e18))
        draw, target = np.nonzero(hits)
        hits = hits[draw, target]
        through = random.binomial(hits, (after / before)[target].clip(max=1))
        left, stopped = self._sums(target, through), self._sums(target, hits - through)
        losses = left + stopped, left * self._kept[1, target]
        return np.array([np.bincount(draw, loss, draws) for loss in losses], dtype=float)

    def _strikes(self, draws: int, chance: float, targets: Indices, shares: Floats) -> Floats:
        """Systematic sampling strikes each target with its share, and as many as they add up to."""
        comes, start = self._random.random((2, draws, 1))
        luck = self._random.random((draws, len(targets)))
        losses = self._sums(np.tile(targets, draws), np.ones(luck.size, int)).reshape(luck.shape)
        marks = np.floor(np.pad(shares.cumsum(axis=1), ((0, 0), (1, 0)))[:, None] + start)
        hit = (np.diff(marks) > 0) & (luck < self._chance[:, None, targets]) & (comes < chance)
        return np.asarray((hit * losses * self._kept[:, None, targets]).sum(axis=2))

    def _sums(self, target: Indices, events: Any) -> Floats:
        """For each entry, the loss of so many events at that target."""
        sums = events * self._loss[target]
        ranged = np.flatnonzero(self._losses.given[target] & (events > 0))
        target, events = target[ranged], events[ranged]
        sampled = np.minimum(events, _MOST_EVENTS)
        entry, mean = np.repeat(np.arange(len(target)), sampled), self._losses.mean()[target]
        drawn = np.bincount(entry, self._losses.draw(self._random, target[entry], 0.0), len(target))
        # The sample's deviation is widened to that of all the events, which keeps the variance.
        widened = events * mean + (drawn - sampled * mean) * np.sqrt(events / sampled)
        total = np.where(events > sampled, widened.clip(0), drawn)
        sums[ranged] = total * self._loss_scale[target]
        return np.asarray(sums)
