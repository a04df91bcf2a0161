"""How far the recommended plan depends on the estimates of loss."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.analysis.finding import Finding, Solver
from bounded_sec.errors import ModelError, list_names
from bounded_sec.model.estimates import lognormal_of
from bounded_sec.model.network import Network, form_of, frames_of, with_columns
from bounded_sec.wording import about, percent

DRAWS = 200

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, repr=False)
class Stability(Finding):
    """The gamma = 1 plan, against the best plans for losses drawn from their intervals.

    ``targets`` has recommended; low, median and high, the 5th, 50th and 95th percentiles of the
    best amount; and chance_funded. ``expected_regret`` is how much lower the objective would be,
    on average, if the losses were known first. ``regret_error`` is its standard error, and
    ``expected_loss`` the recommended plan's mean true loss over the draws.
    """

    targets: pd.DataFrame
    expected_regret: float
    regret_error: float
    expected_loss: float
    draws: int

    def _sentences(self) -> list[str]:
        share = self.expected_regret / self.expected_loss if self.expected_loss else 0.0
        return [
            f"Over {self.draws:,} draws of the losses, the plan's expected regret is "
            f"{about(self.expected_regret)}: {percent(share)} of its expected loss.",
            self.targets.to_string(max_rows=12),
        ]


def stability(net: Network, draws: int = DRAWS, seed: Any = 0, **settings: Any) -> Stability:
    """Solve again, at gamma = 1, for ``draws`` sets of losses. One ``seed`` gives one answer.

    Each loss is drawn on its own from the lognormal whose 90% interval is ``loss_low`` to
    ``loss_high``; a target with no interval keeps its loss. ``settings`` go to ``solve``.
    """
    if isinstance(draws, bool) or not isinstance(draws, Integral) or draws < 1:
        raise ModelError(f"draws is {draws!r}; it must be a whole number, 1 or more")
    solver, random, (centre, spread) = Solver(**settings), _generator(seed), _lognormals(net)
    net = net.replace(gamma=1.0)
    plan, stated = solver(net), form_of(net).targets.loss
    odds, utility = plan.targets["probability"].to_numpy(), plan.true_loss - plan.objective
    received, (loss, regret) = np.empty((draws, len(stated))), np.empty((2, draws))
    for draw in range(draws):
        drawn = np.exp(centre + spread * random.standard_normal(len(stated)))
        drawn = np.where(np.isnan(drawn), stated, drawn)
        best = solver(with_columns(net, "targets", loss=drawn))
        received[draw], loss[draw] = best.targets["received"], drawn @ odds
        regret[draw] = max(loss[draw] - utility - best.objective, 0.0)
    table = plan.targets[["received"]].set_axis(["recommended"], axis="columns")
    table["low"], table["median"], table["high"] = np.quantile(received, [0.05, 0.5, 0.95], axis=0)
    table["chance_funded"] = (received > 0).mean(axis=0)
    error = regret.std(ddof=1) / np.sqrt(draws) if draws > 1 else np.inf
    figures = map(float, (regret.mean(), error, loss.mean()))
    return Stability(table, *figures, draws=int(draws), certified=solver.certified)


def _generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise ModelError(f"seed is {seed!r}; it must be a whole number, 0 or more") from error


def _lognormals(net: Network) -> tuple[np.ndarray, np.ndarray]:
    """NaN where a target has no interval."""
    form_of(net)  # refuses what is not a network
    targets = frames_of(net)[0]
    if targets["loss_low"].isna().all():
        raise ModelError(
            "no target has loss_low and loss_high, so there is nothing to draw; "
            "give a 90% interval for each loss that is uncertain"
        )
    outside = (targets["loss"] < targets["loss_low"]) | (targets["loss"] > targets["loss_high"])
    if outside.any():
        _log.warning(
            "the loss of %s is not between its loss_low and loss_high; check all three, since "
            "the plan rests on the first and its stability on the others",
            list_names(targets["name"][outside]),
        )
    return lognormal_of(targets["loss_low"].to_numpy(), targets["loss_high"].to_numpy())
