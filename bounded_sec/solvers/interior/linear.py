"""Solve the sources' system, diag(diagonal) - U U', where U has a column or two a target.

Few sources make a small dense matrix. With many, the system is kept in its bordered form
[[diagonal, U], [U', I]], and sets of unconnected unknowns are eliminated until a dense core is
left. That eliminates whichever side is cheaper, and hands the fill to LAPACK.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dpotrs
from threadpoolctl import ThreadpoolController

from bounded_sec.jit import for_size, kernel
from bounded_sec.model.arrays import Model
from bounded_sec.model.table import Floats, Indices, Mask

Solve = Callable[[Floats], Floats]

MOST_DENSE_ROWS = 15_000
_SMALL = 500


class TooDense(Exception):
    """The factor would not fit in memory."""


class SourceSystem:
    def __init__(self, model: Model) -> None:
        self._targets, self._source = model.targets, model.sources.node
        self._size, edges = model.sources.size, model.n_edges
        self._full = edges >= 1_000 and edges >= 0.1 * self._size * model.targets.size
        products = 0 if self._full else float(np.square(model.targets.degree, dtype=float).sum())
        # In nanoseconds, roughly: dense factor and assembly, against sparse passes over the edges.
        self.is_cheap = self._size**3 / 100 + products < 500 * edges
        self._dense = self._size <= _SMALL or self.is_cheap
        self._levels: dict[int, list[Mask]] = {}  # by the number of columns

    def factor(self, diagonal: Floats, columns: list[Floats]) -> Solve:
        """Raises ``LinAlgError`` if rounding has made the matrix indefinite."""
        if not self._dense:
            return self._factor_bordered(diagonal, columns)
        matrix = np.diag(diagonal)
        for column in columns:
            if self._full:
                block = self._border(column).toarray()
                matrix -= block.T @ block
            else:
                for_size(_subtract_products, len(column))(
                    self._targets.start, self._source, column, matrix
                )
        return _cholesky(matrix)

    def _border(self, column: Floats) -> Any:
        shape = self._targets.size, self._size
        return sparse.csr_array((column, self._source, self._targets.start), shape)

    def _bordered(self, diagonal: Floats, columns: list[Floats]) -> Any:
        border = sparse.vstack([self._border(column) for column in columns])
        blocks = [
            [sparse.diags_array(diagonal), border.T],
            [border, sparse.eye_array(border.shape[0])],
        ]
        return sparse.block_array(blocks, format="csr")

    def _factor_bordered(self, diagonal: Floats, columns: list[Floats]) -> Solve:
        if (count := len(columns)) not in self._levels:
            ones = [np.ones_like(column) for column in columns]
            self._levels[count] = _independent_sets(self._bordered(np.ones(self._size), ones))
        matrix, steps = self._bordered(diagonal, columns), []
        padding = np.zeros(matrix.shape[0] - self._size)
        for gone in self._levels[count]:
            pivots, kept = matrix.diagonal()[gone], matrix[~gone]
            if not (pivots > 0).all():
                raise np.linalg.LinAlgError
            link = kept[:, gone]
            steps.append((gone, pivots, link))
            matrix = kept[:, ~gone] - link @ sparse.diags_array(1 / pivots) @ link.T
        core = _cholesky(matrix.toarray())

        def solve(right: Floats) -> Floats:
            right, own = np.concatenate([right, padding]), []
            for gone, pivots, link in steps:
                own.append(right[gone] / pivots)
                right = right[~gone] - link @ own[-1]
            answer = core(right)
            for (gone, pivots, link), part in zip(steps[::-1], own[::-1], strict=True):
                whole = np.empty(len(gone))
                whole[~gone], whole[gone] = answer, part - link.T @ answer / pivots
                answer = whole
            return answer[: self._size].copy()

        return solve


def _independent_sets(pattern: Any) -> list[Mask]:
    """Rounds of minimum degree: each takes the unknowns of less degree than their neighbours."""
    levels, rng = [], np.random.default_rng(0)
    while (size := pattern.shape[0]) > _SMALL:
        degree = np.diff(pattern.indptr)
        key = degree + rng.random(size)
        gone = key <= np.minimum.reduceat(key[pattern.indices], pattern.indptr[:-1])
        gone &= degree <= 2 * np.median(degree)
        gone[np.argmax(key)] = False
        work = 40 * (pattern.nnz + np.square(degree[gone], dtype=float).sum())
        if work > (size**3 - int(size - gone.sum()) ** 3) / 100 and size <= MOST_DENSE_ROWS:
            break
        if work > 4e9 or not gone.any():
            raise TooDense
        kept = pattern[~gone]
        pattern = (kept[:, ~gone] + kept[:, gone] @ kept[:, gone].T).tocsr()
        pattern.data[:] = 1.0
        levels.append(gone)
    return levels


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _cholesky(matrix: Floats) -> Solve:
    # Threads gain nothing on a modest matrix, and on a busy machine they cost twentyfold.
    with _blas().limit(limits=1) if 64 <= len(matrix) < 1_500 else contextlib.nullcontext():
        factor, failed = dpotrf(matrix.T, lower=1, overwrite_a=1, clean=0)
    if failed:
        raise np.linalg.LinAlgError
    return lambda right: np.asarray(dpotrs(factor, right, lower=1)[0])


@kernel
def _subtract_products(start: Indices, source: Indices, column: Floats, matrix: Floats) -> None:
    """Subtract each target's outer product from the upper triangle."""
    for i in range(len(start) - 1):
        first = np.uint32(start[i])
        for e in range(first, np.uint32(start[i + 1])):
            j, own = np.uint32(source[e]), column[e]
            for f in range(first, e):
                k = np.uint32(source[f])
                matrix[min(j, k), max(j, k)] -= own * column[f]
            matrix[j, j] -= own * own
