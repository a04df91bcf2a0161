"""The answer to a network."""

from __future__ import annotations

import html
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from bounded_sec.form.arrays import Floats


class Status(StrEnum):
    """Why a solve ended. Only ``optimal`` is certified; every plan keeps all budgets and caps."""

    OPTIMAL = "optimal"
    INACCURATE = "inaccurate"
    ROUND_LIMIT = "round_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"


class Round(NamedTuple):
    """A row of ``Plan.history``, and what a callback receives. NaN means not measured."""

    round: int
    objective: float
    primal_residual: float
    dual_residual: float
    gap: float


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Who sends what to whom, what that achieves, and the certificate that judges it.

    No feasible plan has an objective below ``lower_bound``; ``gap`` is the relative distance.
    ``flows`` has the columns source, target and amount. ``targets`` and ``sources`` are indexed
    by name. ``method`` starts with the name of the method that made the plan. ``message`` says
    why a plan is not ``optimal``.
    """

    status: Status
    objective: float
    perceived_loss: float
    true_loss: float
    lower_bound: float
    gap: float
    flows: pd.DataFrame
    targets: pd.DataFrame
    sources: pd.DataFrame
    rounds: int
    history: pd.DataFrame
    method: str
    message: str = ""
    # For a warm start, a row of flows each: the certificate's prices, and ADMM's own corrections.
    _edge_prices: Floats | None = field(default=None, kw_only=True)
    _penalty_scales: Floats | None = field(default=None, kw_only=True)

    def _summary(self) -> str:
        return (
            f"{self.status}, objective {self.objective:.9g}, gap {self.gap:.1e}, "
            f"true loss {self.true_loss:.6g}, by {self.method}"
        )

    def __repr__(self) -> str:
        tables = (table.to_string(max_rows=12) for table in (self.targets, self.sources))
        return "\n".join(filter(None, [f"Plan: {self._summary()}", self.message, *tables]))

    def _repr_html_(self) -> str:
        # Notebooks typeset what stands between dollar signs, unless told not to.
        tables = "".join(t.to_html(max_rows=20) for t in (self.targets, self.sources))
        text = html.escape(f"{self._summary()}. {self.message}")
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>Plan: {text}</p>{tables}</div>'


def history_table(rounds: list[Round]) -> pd.DataFrame:
    """``Plan.history`` for these rounds."""
    values = np.array(rounds, dtype=float).reshape(-1, len(Round._fields))
    columns = dict(zip(Round._fields, values.T, strict=True))
    return pd.DataFrame({**columns, "round": columns["round"].astype(int)})
