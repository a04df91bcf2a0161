"""The answer to a network."""

from __future__ import annotations

import html
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from bounded_sec.form.arrays import ON_BOUND, Floats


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


def _no_rows(by_name: bool, **columns: type) -> Callable[[], pd.DataFrame]:
    table = pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in columns.items()})
    return (table.set_axis(pd.Index([], dtype=str, name="name")) if by_name else table).copy


_NO_RULES = _no_rows(True, amount=float, price=float)
_NO_CONTROLS = _no_rows(True, bought=bool, share=float, received=float, loss_removed=float)
_NO_ATTACKS = _no_rows(False, attacker=str, target=str, share=float)


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Who sends what to whom, what that achieves, and its certificate.

    No feasible plan has an objective below ``lower_bound``; ``gap`` is the relative distance.
    ``flows`` has the columns source, target and amount, and ``attacks`` attacker, target and
    share. ``targets``, ``sources``, ``rules`` and ``controls`` are indexed by name. Over periods
    the first two gain the column ``period``, and the others are indexed by (period, name).
    ``method`` starts with the name of the method that made the plan. ``message`` says why a plan
    is not ``optimal``, and which targets nothing can protect.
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
    rules: pd.DataFrame = field(default_factory=_NO_RULES, kw_only=True)
    controls: pd.DataFrame = field(default_factory=_NO_CONTROLS, kw_only=True)
    attacks: pd.DataFrame = field(default_factory=_NO_ATTACKS, kw_only=True)
    # For a warm start, a row of flows each: the amounts before they were moved to a vertex, the
    # certificate's prices, and ADMM's own corrections.
    _spread_amounts: Floats | None = field(default=None, kw_only=True)
    _edge_prices: Floats | None = field(default=None, kw_only=True)
    _penalty_scales: Floats | None = field(default=None, kw_only=True)

    def _summary(self) -> str:
        return (
            f"{self.status}, objective {self.objective:.9g}, gap {self.gap:.1e}, "
            f"true loss {self.true_loss:.6g}, by {self.method}"
        )

    def _shown(self) -> list[pd.DataFrame]:
        struck = self.attacks[self.attacks["share"] > ON_BOUND]
        tables = self.controls, self.targets, self.sources, self.rules, struck
        return [table for table in tables if len(table)]

    def __repr__(self) -> str:
        tables = (table.to_string(max_rows=12) for table in self._shown())
        return "\n".join(filter(None, [f"Plan: {self._summary()}", self.message, *tables]))

    def _repr_html_(self) -> str:
        # Notebooks typeset what stands between dollar signs, unless told not to.
        tables = "".join(table.to_html(max_rows=20) for table in self._shown())
        text = html.escape(f"{self._summary()}. {self.message}")
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>Plan: {text}</p>{tables}</div>'


def history_table(rounds: list[Round]) -> pd.DataFrame:
    """``Plan.history`` for these rounds."""
    values = np.array(rounds, dtype=float).reshape(-1, len(Round._fields))
    columns = dict(zip(Round._fields, values.T, strict=True))
    return pd.DataFrame({**columns, "round": columns["round"].astype(int)})
