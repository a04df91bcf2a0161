"""The KKT system of a diagonal quadratic under weighted rows, factored many times on one pattern.

    [ diag(d)   R'        ] [ x ]   [ a ]
    [ R        -diag(c)   ] [ y ] = [ b ]          d > 0,  c >= 0

Variables with few entries are eliminated first, which leaves the normal equations R d^-1 R' + c.
Those that many rows read, such as a control's share, would fill that matrix, and stay beside it.
The result is quasi-definite, so LDL' needs no pivoting (Vanderbei, 1995).

QDLDL factors it, unless it is large and leaves a dense Schur complement, which suits ``frontal``.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from bounded_sec.form.arrays import Floats, Indices, Mask
from bounded_sec.form.coupling import rows_of
from bounded_sec.solvers.frontal import FrontalNormal

_LEAST_FRONTAL_ENTRIES = 20_000


class LeastSquares:
    """``matrix`` is R, in CSR. Its values may be changed in place between factorisations.

    ``block`` is by variable, and -1 for those that stay beside the normal equations.
    """

    def __init__(self, matrix: Any, block: Indices) -> None:
        kept = block < 0
        self.matrix, self._kept = matrix, np.flatnonzero(kept)
        self._transposed = matrix.T
        frontal = FrontalNormal(matrix, block) if matrix.nnz >= _LEAST_FRONTAL_ENTRIES else None
        self._normal = frontal if frontal and frontal.is_dense else _SparseNormal(matrix, kept)
        self.compiled_entries = matrix.nnz if frontal else 0  # that machine code has read
        self._shift = 1e-15

    def factor(self, d: Floats, c: Floats, least: Floats | float = 0.0) -> bool:
        """False if rounding defeats it, whatever is added to the diagonal.

        The factor has c raised to ``least``, and refinement makes up for that.
        """
        self._d, self._c, self._inverse = d, c, 1 / d
        self._inverse[self._kept] = 0.0
        while self._shift < 1e-3:
            if self._normal.factor(self._inverse, np.maximum(c, least), d[self._kept], self._shift):
                return True
            self._shift *= 10
        return False

    def solve(self, a: Floats, b: Floats, refine: bool = True) -> tuple[Floats, Floats]:
        x, y = self._solve(a, b)
        if refine:  # x is a difference of large numbers where d is small.
            left = np.zeros(len(a))
            if len(self._kept):
                left[self._kept] = (a - self._d * x - self._transposed @ y)[self._kept]
            more_x, more_y = self._solve(left, b - self.matrix @ x + self._c * y)
            x, y = x + more_x, y + more_y
        return x, y

    def _solve(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        found = self._normal.solve(np.r_[self.matrix @ (a * self._inverse) - b, -a[self._kept]])
        y = found[: len(b)]
        x = (a - self._transposed @ y) * self._inverse
        x[self._kept] = found[len(b) :]
        return x, y


class _SparseNormal:
    """The normal equations with their border, by QDLDL in a minimum-degree order."""

    def __init__(self, matrix: Any, kept: Mask) -> None:
        self._matrix = matrix
        self._factors: Any = None
        self._n_rows, row, column = matrix.shape[0], rows_of(matrix), matrix.indices
        self._size = size = self._n_rows + int(kept.sum())
        self._border = np.flatnonzero(kept[column])
        others = np.flatnonzero(~kept[column])
        by_column = others[np.argsort(column[others], kind="stable")]
        self._first, self._second = (by_column[k] for k in _pairs_within(column[by_column]))
        self._column = column[self._first]
        beside = self._n_rows + np.cumsum(kept)[column[self._border]] - 1
        keys = [
            row[self._second] * size + row[self._first],
            beside * size + row[self._border],
            np.arange(size) * (size + 1),
        ]
        distinct, self._position = np.unique(np.concatenate(keys), return_inverse=True)
        starts = np.searchsorted(distinct, np.arange(size + 1) * size)
        self._upper = sparse.csc_matrix(
            (np.ones(len(distinct)), distinct % size, starts), (size, size)
        )
        self._diagonal = starts[1:] - 1

    def factor(self, inverse: Floats, c: Floats, d: Floats, shift: float) -> bool:
        import qdldl

        values = self._matrix.data
        products = values[self._first] * values[self._second] * inverse[self._column]
        terms = np.concatenate([products, -values[self._border], c, -d])
        data = self._upper.data = np.bincount(self._position, terms, self._upper.nnz) + 0.0
        # A row that only such a border reads would have no pivot of its own.
        data[self._diagonal] += np.where(
            data[self._diagonal] == 0, 1e-200, shift * data[self._diagonal]
        )
        if not self._size:
            return True
        if not np.isfinite(data).all():
            return False
        try:
            if self._factors is None:
                self._factors = qdldl.Solver(self._upper, upper=True)
            else:
                self._factors.update(self._upper, upper=True)
        except (RuntimeError, ValueError):  # A pivot of 0.
            return False
        _, pivots, order = self._factors.factors()
        return bool((np.where(order < self._n_rows, pivots, -pivots) > 0).all())

    def solve(self, rhs: Floats) -> Floats:
        return rhs if self._factors is None else np.asarray(self._factors.solve(rhs))


def _pairs_within(labels: Indices) -> tuple[Indices, Indices]:
    """Every i <= j with equal labels, which are sorted."""
    counts = np.arange(len(labels)) - np.searchsorted(labels, labels) + 1
    second = np.repeat(np.arange(len(labels)), counts)
    return second - (np.arange(len(second)) - np.repeat(np.cumsum(counts) - counts, counts)), second
