"""The kinds of array, when a sum counts as on its bound, and sums by connected component."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bounded_sec.jit import sum_by

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Names = NDArray[np.object_]

NOTHING: Floats = np.zeros(0)

# Relative to a bound: by how much a sum may pass it, and how near a sum must be to count as on it.
ROUNDING = 1e-12
ON_BOUND = 1e-6
# Less room than this is none: a barrier's diagonal goes with 1 / room^2, which must not overflow.
LEAST_ROOM = 1e-150


def on_upper(values: Any, upper: Any, near: float = ON_BOUND) -> Any:
    return values >= upper * (1 - near)


def on_lower(values: Any, lower: Any, near: float = ON_BOUND) -> Any:
    return values <= lower * (1 + near)


@dataclass(frozen=True, eq=False)
class Components:
    """The connected parts of a network, numbered. Targets with no edge share the last number."""

    count: int
    of_target: Indices
    of_source: Indices
    # Of the rows that couple nodes, and then of the attackers.
    of_others: Indices = field(default_factory=lambda: np.zeros(0, np.intp))

    @staticmethod
    def of(target: Indices, source: Indices, n_targets: int, n_sources: int) -> Components:
        """Label the network whose edges, in target order, join these ends."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        # Join each edge's source to the one before it at the same target.
        shared = target[1:] == target[:-1]
        pairs = source[:-1][shared] * n_sources + source[1:][shared]
        if n_sources**2 <= 16 * len(pairs):
            seen = np.zeros(n_sources**2, bool)
            seen[pairs] = True
            pairs = np.flatnonzero(seen)
        links = (np.ones(len(pairs)), np.divmod(pairs, max(n_sources, 1)))
        count, labels = connected_components(csr_array(links, (n_sources,) * 2), directed=False)
        of_target = np.full(n_targets, count, dtype=np.intp)
        of_target[target] = labels[source]
        return Components(count + 1, of_target, labels.astype(np.intp))

    def total(self, labels: Indices, values: Floats | Mask) -> Floats:
        if self._is_whole:
            return np.array([values.sum(), 0.0])
        return sum_by(labels, values, self.count)

    @cached_property
    def _is_whole(self) -> bool:
        return self.count == 2 and not (self.of_target.any() or self.of_others.any())
