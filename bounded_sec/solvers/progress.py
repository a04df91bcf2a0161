"""What every method reports to: the clock, the history and the best plan so far."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from bounded_sec.certificate.driver import Certificate
from bounded_sec.deadline import Deadline
from bounded_sec.errors import ModelError
from bounded_sec.form.arrays import Floats
from bounded_sec.plan import Plan, Round, Status, history_table
from bounded_sec.solvers.methods import Method
from bounded_sec.values import LIMIT, Range, checked_number

_TOLERANCE = Range("above 0 and below 1", 0, 1)


class Progress:
    """A solve in progress. Methods offer plans; only a certificate can make one the best."""

    def __init__(
        self,
        tol: float | None,
        time_limit: float | None,
        callback: Callable[[Round], object] | None,
    ) -> None:
        if callback is not None and not callable(callback):
            raise ModelError(f"callback is {callback!r}; it must be a function of one round")
        seconds = np.inf if time_limit is None else checked_number("time_limit", time_limit, LIMIT)
        self._asked_tol = None if tol is None else checked_number("tol", tol, _TOLERANCE)
        self.tol = 0.0
        self.history: list[Round] = []
        self.best: Certificate | None = None
        self.method = ""  # what is running
        self.best_method = ""
        self.stop = Status.INACCURATE  # why it ended, unless the best plan is certified
        self.reason = ""
        self.penalty_scales: Floats | None = None  # left by ADMM for a warm start
        self.deadline = Deadline(seconds)
        self._callback = callback
        self._tried: list[str] = []

    def begin(self, method: Method) -> None:
        self.tol = self._asked_tol or method.default_tol
        self.method, self.stop, self.reason = method.name, Status.INACCURATE, ""
        self._tried.append(method.name)

    @property
    def certified(self) -> bool:
        return self.best is not None and self.best.error <= self.tol

    @property
    def seconds_left(self) -> float:
        return self.deadline.seconds_left

    def out_of_time(self) -> bool:
        """Whether the time limit has passed, which then becomes the reason to stop."""
        if self.seconds_left <= 0:
            self.stop = Status.TIME_LIMIT
        return self.stop is Status.TIME_LIMIT

    def offer(self, certificate: Certificate) -> Certificate:
        """Keep the plan if it is the best so far."""
        if self.best is None or _rank(certificate) < _rank(self.best):
            self.best, self.best_method = certificate, self.method
        return certificate

    def record(self, objective: float, primal: float, dual: float, gap: float) -> None:
        """End a round."""
        row = Round(len(self.history) + 1, *map(float, (objective, primal, dual, gap)))
        self.history.append(row)
        if self._callback is not None:
            self._callback(row)

    def plan(
        self,
        flows: pd.DataFrame,
        targets: pd.DataFrame,
        sources: pd.DataFrame,
        losses: tuple[float, float],
        edge_prices: Floats,
        penalty_scales: Floats | None = None,
    ) -> Plan:
        """Label the best plan, given its tables and its perceived and true loss."""
        assert self.best is not None
        others = [name for name in self._tried if name != self.best_method.split()[0]]
        return Plan(
            Status.OPTIMAL if self.certified else self.stop,
            self.best.objective,
            *losses,
            self.best.lower_bound,
            self.best.gap,
            flows,
            targets,
            sources,
            rounds=len(self.history),
            history=history_table(self.history),
            method=self.best_method + (f"; also tried {', '.join(others)}" if others else ""),
            message="" if self.certified else self._explain(self.best),
            _edge_prices=edge_prices,
            _penalty_scales=penalty_scales,
        )

    def _explain(self, best: Certificate) -> str:
        found = f"The gap is {best.gap:.1e} against a tol of {self.tol:g}"
        if best.violation > self.tol:
            found += (
                f", and a lower bound or constraint is missed by {best.violation:.1e} of itself"
            )
        return f"{self.reason or _REASONS[self.stop]} {found}. Every budget and cap is kept."


_REASONS = {
    Status.INACCURATE: "The method could get no closer; try another, or a larger tol.",
    Status.ROUND_LIMIT: "The rounds ran out; raise max_rounds, or go on from this plan.",
    Status.TIME_LIMIT: "The time ran out; raise the limit, or go on from this plan.",
    Status.INTERRUPTED: "The solve was interrupted; this is the best plan so far.",
}


def _rank(certificate: Certificate) -> tuple[float, float]:
    # A relative gap above 1 says little, so there the objective decides.
    return max(min(certificate.gap, 1.0), certificate.violation), certificate.objective
