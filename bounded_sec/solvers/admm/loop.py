"""The ADMM loop. It knows neither the kind of node nor where the nodes run."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from bounded_sec.certificate.driver import Certificate
from bounded_sec.form.arrays import Floats
from bounded_sec.plan import Status
from bounded_sec.solvers.admm.iteration import Iteration
from bounded_sec.solvers.progress import Progress

# Up to here a round costs so little that every one is certified, and some are spent on digits.
SMALL_EDGES = 200


class Recovery(Protocol):
    def objective(self, amounts: Floats) -> float:
        """For the history; NaN if no one knows it."""

    @property
    def recover(self) -> Callable[..., Certificate]:
        """Makes a plan of a round's proposals, and certifies it."""


def run_rounds(
    iteration: Iteration,
    recovery: Recovery,
    progress: Progress,
    max_rounds: int,
    each_round: Callable[[], None],
) -> None:
    """Negotiate until a plan is certified, a limit is reached or nothing moves any more."""
    schedule = _Schedule(len(iteration.amounts), progress.tol)
    for left in reversed(range(max_rounds)):
        iteration.step()
        assert iteration.proposals is not None
        residual, gap = max(iteration.primal_residual, iteration.dual_residual), np.nan
        last = progress.out_of_time() or not left
        if last or schedule.is_due(residual):
            certificate = progress.offer(recovery.recover(*iteration.proposals))
            schedule.note(certificate.error, residual)
            gap = certificate.gap
        objective = recovery.objective(iteration.amounts)
        progress.record(objective, iteration.primal_residual, iteration.dual_residual, gap)
        each_round()
        if progress.stop is Status.TIME_LIMIT or schedule.is_over(progress.certified, residual):
            return
    progress.stop = Status.ROUND_LIMIT


class _Schedule:
    """When to pay for a certificate, and when to stop."""

    def __init__(self, n_edges: int, tol: float) -> None:
        self._small, self._tol = n_edges <= SMALL_EDGES, tol
        self._round = self._noted = self._certified_at = self._still = 0
        self._error, self._residual = 0.02, 1.0

    def is_due(self, residual: float) -> bool:
        self._round += 1
        waited = self._round - self._noted
        # The residual can stall while the error falls, so wait only as long as a digit may take.
        digits = np.log10(np.clip(self._error / self._tol, 1, 1e4))
        if self._small or waited >= max(2 + 8 * digits, self._round // 8):
            return True
        # The error falls at least as fast as the residual, and at best as its square.
        hoped = self._error * (residual / self._residual) ** (1.5 if self._noted else 2)
        return hoped <= self._tol and waited >= 1 + self._round // 15

    def note(self, error: float, residual: float) -> None:
        self._noted, self._error, self._residual = self._round, error, max(residual, 1e-300)

    def is_over(self, certified: bool, residual: float) -> bool:
        self._still = self._still + 1 if residual < 1e-15 else 0
        if not certified:
            return self._still > 100
        # A gap of tol fixes the amounts only to its root. Where rounds are cheap, get the digits.
        self._certified_at = self._certified_at or self._round
        settling = self._round < 2 * self._certified_at + 10
        return not (self._small and residual > self._tol / 2 and settling)
