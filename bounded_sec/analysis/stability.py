"""How far the recommended plan depends on the estimates of loss and frequency."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.analysis.finding import Finding, Solution, Solver, generator, node_index
from bounded_sec.analysis.variants import exposed, with_losses
from bounded_sec.errors import ModelError, list_names
from bounded_sec.form.arrays import ON_BOUND
from bounded_sec.form.standard import Form
from bounded_sec.model.estimates import Spread, drawn, estimates_of
from bounded_sec.model.horizon import by_period
from bounded_sec.model.network import Network, lowered_of, table_of
from bounded_sec.wording import about, percent

DRAWS = 200
# When time runs out, fewer draws than this say too little to show.
_LEAST_DRAWS = 20
_ROUNDING = 1e-9

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, repr=False)
class Stability(Finding):
    """The gamma = 1 plan, against the best plans for estimates drawn from their ranges.

    ``targets`` has recommended; low, median and high, the 5th, 50th and 95th percentiles of the
    best amount; and chance_funded. ``controls`` has recommended and mean_share, which are shares,
    and chance_bought. ``expected_regret`` is how much lower the objective would be, on average, if
    the estimates were known first. ``regret_error`` is its standard error, and ``expected_loss``
    the recommended plan's mean true loss over the draws.
    """

    targets: pd.DataFrame
    expected_regret: float
    regret_error: float
    expected_loss: float
    draws: int
    controls: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)

    def _sentences(self) -> list[str]:
        share = self.expected_regret / self.expected_loss if self.expected_loss else 0.0
        only_controls = len(self.controls) and not self.targets["chance_funded"].any()
        tables = [self.controls] if only_controls else [self.controls, self.targets]
        return [
            f"Over {self.draws:,} draws of the losses, the plan's expected regret is "
            f"{about(self.expected_regret)}: {percent(share)} of its expected loss.",
            *(table.to_string(max_rows=12) for table in tables if len(table)),
        ]


def has_ranges(net: Network) -> bool:
    """Whether any loss or frequency is uncertain."""
    targets = table_of(net, "targets")
    return any(Spread.of(targets, name).given.any() for name in ("loss", "frequency"))


def stability(net: Network, draws: int = DRAWS, seed: Any = 0, **settings: Any) -> Stability:
    """Solve again, at gamma = 1, for ``draws`` sets of estimates. One ``seed`` gives one answer.

    Each loss and frequency that has a range is drawn on its own: from the lognormal of a 90%
    interval, or the PERT distribution of three points. ``settings`` go to ``solve``.
    """
    random = generator(draws, seed)
    _check_ranges(net)
    net = net.replace(gamma=1.0)
    solver, lowered, draw = Solver(net, **settings), lowered_of(net), _sampler(net, random)
    plan, rows = solver(lowered.form), []
    try:
        for _ in range(draws):
            best = solver(draw())
            kept = Solution(best.form, plan.answer, plan.certified)
            regret = max(kept.objective - best.objective, 0.0)
            rows.append((best.received[lowered.real], best.answer.shares, kept.true_loss, regret))
    except TimeoutError:
        if len(rows) < _LEAST_DRAWS:
            raise
    received, shares, loss, regrets = map(np.array, zip(*rows, strict=True))
    # Far less than would change a target's odds is a solver's rounding, not a decision to fund it.
    natural = np.nan_to_num(exposed(lowered.form).natural_amounts[lowered.real])
    received[received < _ROUNDING * np.minimum(natural, received.sum(axis=1)[:, None])] = 0.0
    index, controls = node_index(lowered), pd.DataFrame()
    table = pd.DataFrame({"recommended": plan.received}, index).iloc[lowered.real].copy()
    table["low"], table["median"], table["high"] = np.quantile(received, [0.05, 0.5, 0.95], axis=0)
    table["chance_funded"] = (received > 0).mean(axis=0)
    if lowered.form.controls:
        columns = {"recommended": plan.answer.shares, "mean_share": shares.mean(axis=0)}
        columns["chance_bought"] = (shares > ON_BOUND).mean(axis=0)
        controls = pd.DataFrame(columns, index[lowered.form.controls.node])
    error = regrets.std(ddof=1) / np.sqrt(len(rows)) if len(rows) > 1 else np.inf
    mean, error, expected = map(float, (regrets.mean(), error, loss.mean()))
    return Stability(
        table, mean, error, expected, len(rows), controls=controls, certified=solver.certified
    )


def _sampler(net: Network, random: np.random.Generator) -> Callable[[], Form]:
    """Makes the network's form with other estimates. Only the targets' numbers are read again."""
    lowered = lowered_of(net)
    tables = {kind: table_of(net, kind) for kind in ("sources", "schedule")}
    custom, real = lowered.form.targets.custom_curves, lowered.real

    def draw() -> Form:
        targets = drawn(table_of(net, "targets"), random)
        targets, _ = by_period({**tables, "targets": targets}, lowered.periods, custom)
        each, tried, (start, *_) = estimates_of(targets)
        stated = lowered.loss, lowered.attempts, lowered.form.targets.curve[1]
        (loss, attempts, exponent), never = (v.copy() for v in stated), np.isinf(start)
        loss[real], attempts[real] = np.where(never, 0.0, each), tried
        exponent[real] = np.where(never, exponent[real], start)
        return with_losses(lowered, loss, attempts, exponent)

    return draw


def _check_ranges(net: Network) -> None:
    lowered_of(net)  # refuses what is not a network
    if not has_ranges(net):
        raise ModelError(
            "no target has loss_low and loss_high, or another range, so there is nothing to draw; "
            "give a 90% interval for each loss that is uncertain, or loss_min, loss_likely and "
            "loss_max"
        )
    targets = table_of(net, "targets")
    loss, low, high = map(targets.numbers, ("loss", "loss_low", "loss_high"))
    if (outside := (loss < low) | (loss > high)).any():
        _log.warning(
            "the loss of %s is not between its loss_low and loss_high; check all three, since "
            "the plan rests on the first and its stability on the others",
            list_names(targets.names[outside]),
        )
