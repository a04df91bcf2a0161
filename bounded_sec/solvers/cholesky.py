"""The Cholesky factor of a dense Schur complement.

A large one is factored a band of rows at a time (Golub and Van Loan, Matrix Computations, section
4.2.9), so that threads can share the work without changing a digit, and a time limit can end it.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf

from bounded_sec.deadline import check_time
from bounded_sec.form.arrays import Floats
from bounded_sec.threads import each, serial_blas

MOST_DENSE_ROWS = 15_000
MOST_SHARED_ROWS = 2_500  # up to which each of two threads fills a copy of its own
_BAND, _LEAST_BANDED_ROWS = 384, 3_000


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
