"""Solve one network at several values of gamma, tau or the total budget."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from bounded_sec.analysis.finding import node_index
from bounded_sec.errors import InfeasibleError, ModelError, SolverError
from bounded_sec.model.network import Network, form_of, lowered_of
from bounded_sec.plan import Plan, Status
from bounded_sec.solve import solve
from bounded_sec.solvers.methods import Method
from bounded_sec.values import FRACTION, NONNEGATIVE, checked_number

_RANGES = {"gamma": FRACTION, "tau": NONNEGATIVE, "budget": NONNEGATIVE}
_TOTALS = ("objective", "perceived_loss", "true_loss")
_COLUMNS = ("status", *_TOTALS, "funded_targets", "cost_of_misperception", "gap", "message")

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """Both tables have a row for each value of ``parameter``, in the order given.

    ``received`` has a column for each target and control, in each period. In ``summary``,
    ``cost_of_misperception`` is the true loss above that of the gamma = 1 plan for the same tau and
    budget. A value with no plan has NaN for numbers, and a ``status`` and ``message`` that say why.
    """

    parameter: str
    summary: pd.DataFrame
    received: pd.DataFrame

    def __repr__(self) -> str:
        table = self.summary.drop(columns="message").to_string(max_rows=30)
        return f"Sweep of {self.parameter}\n{table}"


class _Solve(Protocol):
    def __call__(self, net: Network, *, warm_start: Plan | None) -> Plan: ...


class _Outcome(NamedTuple):
    status: str
    message: str
    plan: Plan | None = None


_SKIPPED = _Outcome(Status.INTERRUPTED, "The sweep was interrupted before this value.")


def sweep(
    net: Network,
    method: Method | str | None = None,
    *,
    gamma: Iterable[float] | None = None,
    tau: Iterable[float] | None = None,
    budget: Iterable[float] | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
) -> Sweep:
    """Solve the network at each value of one of ``gamma``, ``tau`` and ``budget``.

    A gamma goes to every target and a tau to every source. A budget is a total, shared among the
    sources in today's proportions. ``method``, ``tol`` and ``time_limit`` serve each solve, which
    starts from the plan before it. Ctrl-C returns the values solved so far.
    """
    lowered = lowered_of(net)
    targets, controls = lowered.form.targets, lowered.form.controls
    parameter, values = _chosen({"gamma": gamma, "tau": tau, "budget": budget})
    if parameter == "tau" and not form_of(net.replace(tau=1.0)).sources.has_utilities:
        _log.warning("the network has no utilities, so tau changes nothing")
    run = partial(solve, method=method, tol=tol, time_limit=time_limit)
    plans, unbiased_plans = _Chain(net, run), _Chain(net, run)
    rows = [_row(_SKIPPED, _SKIPPED) for _ in values]
    received = np.full((len(values), targets.size), np.nan)
    for position, value in enumerate(values):
        change = {parameter: value}
        unbiased = outcome = plans.at(change)
        if outcome.plan is not None:
            received[position, lowered.real] = outcome.plan.targets["received"]
            if controls:
                received[position, controls.node] = outcome.plan.controls["received"]
            biased = np.any(change.get("gamma", targets.gamma) < 1)
            if biased and outcome.status != Status.INTERRUPTED:
                unbiased = unbiased_plans.at({**change, "gamma": 1.0})
        rows[position] = _row(outcome, unbiased)
        if Status.INTERRUPTED in (outcome.status, unbiased.status):
            break
    index = pd.Index(values, name=parameter)
    summary = pd.DataFrame(rows, index, [*_COLUMNS, *(["bought_controls"] if controls else [])])
    return Sweep(parameter, summary, pd.DataFrame(received, index.copy(), node_index(lowered)))


def _chosen(arguments: Mapping[str, Any]) -> tuple[str, list[float]]:
    given = [name for name, values in arguments.items() if values is not None]
    if len(given) != 1:
        raise ModelError(
            f"sweep got {' and '.join(given) or 'no values'}; give exactly one of gamma, tau and "
            "budget, such as gamma=[0.3, 0.6, 1]"
        )
    return given[0], checked_values(given[0], arguments[given[0]])


def checked_values(name: str, values: Any) -> list[float]:
    """One or more valid values of gamma, tau or budget, as a list."""
    if isinstance(values, str | Mapping) or not np.iterable(values):
        values = [values]
    if not (numbers := [checked_number(name, value, _RANGES[name]) for value in values]):
        raise ModelError(f"{name} is empty; give at least one value")
    return numbers


class _Chain:
    """Solves variants of a network, each warm-started from the last that was certified."""

    def __init__(self, net: Network, run: _Solve) -> None:
        self._net, self._run = net, run
        self._start: Plan | None = None
        self._last: tuple[dict[str, float], _Outcome] = {}, _SKIPPED

    def at(self, change: dict[str, float]) -> _Outcome:
        if change != self._last[0]:
            self._last = change, self._solve(change)
        return self._last[1]

    def _solve(self, change: dict[str, float]) -> _Outcome:
        try:
            plan = self._run(self._net.replace(**change), warm_start=self._start)
        except ModelError as error:
            # Only a budget can make one value infeasible and leave the others alone.
            short = all(fault.column == "min_spend" for fault in error.faults)
            if "budget" in change and (short or isinstance(error, InfeasibleError)):
                return _Outcome("infeasible", str(error))
            raise
        except SolverError as error:
            return _Outcome("failed", str(error))
        except KeyboardInterrupt:
            return _SKIPPED
        if plan.status is Status.OPTIMAL:
            self._start = plan
        return _Outcome(plan.status, plan.message, plan)


def _row(outcome: _Outcome, unbiased: _Outcome) -> dict[str, Any]:
    row: dict[str, Any] = {"status": str(outcome.status), "message": outcome.message}
    if (plan := outcome.plan) is None:
        return row
    row |= {name: getattr(plan, name) for name in (*_TOTALS, "gap")}
    row["funded_targets"] = _count(plan.targets["received"] > 0)
    row["bought_controls"] = _count(plan.controls["bought"])
    if unbiased.plan is not None and unbiased.status == Status.OPTIMAL:
        row["cost_of_misperception"] = plan.true_loss - unbiased.plan.true_loss
    elif not outcome.message:
        row["message"] = f"The gamma = 1 plan is not certified. {unbiased.message}"
    return row


def _count(chosen: pd.Series) -> int:
    """How many names are chosen in any period."""
    return int(chosen.index[chosen.to_numpy()].get_level_values(-1).nunique())
