"""Anderson acceleration of a fixed-point iteration, with a safeguard."""

from __future__ import annotations

import numpy as np

from bounded_sec.model.table import Floats

_MEMORY = 5
# Beyond this many edges, one extrapolation for all saves about as much time as it takes.
_MOST_EDGES = 20_000


class Anderson:
    """Turns each plain move into the one that the last few suggest would leave least residual.

    If an extrapolated move leaves a larger residual than there was before it, it is taken back.
    """

    def __init__(self, size: int) -> None:
        self._used = size <= _MOST_EDGES
        self._residual_changes, self._point_changes = np.empty((2, _MEMORY, size * self._used))
        self._gram = np.zeros((_MEMORY, _MEMORY))
        self.forget()

    def forget(self) -> None:
        self._count = 0
        self._root: Floats | None = None
        self._last: tuple[Floats, float, Floats | None] | None = None

    def move(self, plain: Floats, weights: Floats) -> Floats:
        if not self._used:
            return plain
        if self._root is None:
            self._root = np.sqrt(weights)
        residual = plain * self._root
        length = float(np.einsum("i,i", residual, residual))
        last, self._last = self._last, (residual, length, None)
        if last is None:
            return plain
        last_residual, last_length, leap = last
        if leap is not None and length > last_length:
            self._count, self._last = 0, (last_residual, last_length, None)
            return -leap
        slot, used = self._count % _MEMORY, min(self._count + 1, _MEMORY)
        self._count += 1
        np.subtract(residual, last_residual, out=self._residual_changes[slot])
        self._point_changes[slot] = plain if leap is None else plain + leap
        changes = self._residual_changes[:used]
        self._gram[slot, :used] = self._gram[:used, slot] = _products(changes, changes[slot])
        gram = self._gram[:used, :used]
        ridge = 1e-8 * (np.trace(gram) + length) + 1e-300
        mix = np.linalg.solve(gram + ridge * np.eye(used), _products(changes, residual))
        leap = _products(self._point_changes[:used].T, -mix)
        self._last = residual, length, leap
        return np.asarray(plain + leap)


def _products(rows: Floats, vector: Floats) -> Floats:
    # Not `@`: BLAS would wake its threads, which on a busy machine costs more than a round.
    return np.asarray(np.einsum("ij,j", rows, vector))
