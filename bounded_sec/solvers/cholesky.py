"""The Cholesky factor of a dense Schur complement, and the sparse elimination that leaves one.

A large one is factored a band of rows at a time (Golub and Van Loan, Matrix Computations, section
4.2.9), so that threads can share the work without changing a digit, and a time limit can end it.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf

from bounded_sec.deadline import check_time
from bounded_sec.form.arrays import Floats, Mask
from bounded_sec.threads import each, serial_blas

FEW_ROWS, MOST_DENSE_ROWS = 500, 15_000
MOST_SHARED_ROWS = 2_500  # up to which each of two threads fills a copy of its own
_BAND, _LEAST_BANDED_ROWS = 384, 3_000


class TooDense(Exception):
    """The factor would not fit in memory."""


def cholesky(matrix: Floats) -> Floats:
    """The lower factor, in LAPACK's order, from the upper triangle, which it may overwrite.

    Raises ``LinAlgError`` if rounding has made the matrix indefinite.
    """
    with serial_blas(size := len(matrix)):
        if size < _LEAST_BANDED_ROWS:
            return _by_lapack(matrix)
        matrix = np.ascontiguousarray(matrix)
        for first in range(0, size, _BAND):
            check_time()
            own, last = slice(first, first + _BAND), first + _BAND
            matrix[own, own] = (corner := _by_lapack(matrix[own, own])).T
            if last < size:
                band = dtrsm(1.0, corner, matrix[own, last:].T, side=1, lower=1, trans_a=1).T
                matrix[own, last:] = band
                each(partial(_update, matrix[last:, last:], band), range(0, size - last, _BAND))
    return matrix.T


def _update(rest: Floats, band: Floats, row: int) -> None:
    rest[row : row + _BAND, row:] -= band[:, row : row + _BAND].T @ band[:, row:]


def _by_lapack(matrix: Floats) -> Floats:
    factor, failed = dpotrf(matrix.T, lower=1, overwrite_a=1, clean=0)
    if failed or not np.isfinite(factor.trace()):
        raise np.linalg.LinAlgError
    return np.asarray(factor)


def bordered(diagonal: Floats, border: Any) -> Any:
    """The sparse matrix whose Schur complement is diag(diagonal) - border' border."""
    blocks = [[sparse.diags_array(diagonal), border.T], [border, sparse.eye_array(border.shape[0])]]
    return sparse.block_array(blocks, format="csr")


def independent_sets(pattern: Any) -> list[Mask]:
    """Rounds of minimum degree: each takes the unknowns of less degree than their neighbours.

    What is left goes to LAPACK. QDLDL has no dense kernel, and takes 3 to 13 times as long where
    thousands of sources share targets at random.
    """
    levels, rng = [], np.random.default_rng(0)
    while (size := pattern.shape[0]) > FEW_ROWS:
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


def dense_rows(border: Any) -> int:
    """About how many rows of such a complement no sparse elimination would take."""
    try:
        levels = independent_sets(bordered(np.ones(border.shape[1]), border))
    except TooDense:
        levels = []
    return min(int(np.count_nonzero(~levels[-1])), border.shape[1]) if levels else border.shape[1]
