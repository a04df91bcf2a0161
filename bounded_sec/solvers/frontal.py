"""The normal equations of ``least_squares``, by frontal matrices and a dense Schur complement.

A row whose variables all lie in one *block*, such as a target through all its periods, is
eliminated in that block's small frontal matrix (Duff and Reid, 1983). What is left links the
blocks: budgets, rules and shares. It is dense, and goes to LAPACK.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dsyrk, dtrsm, dtrsv

from bounded_sec.deadline import check_time
from bounded_sec.form.arrays import Floats, Indices
from bounded_sec.form.coupling import rows_of
from bounded_sec.jit import add_in_any_order, for_size, kernel
from bounded_sec.solvers.cholesky import MOST_DENSE_ROWS, MOST_SHARED_ROWS, cholesky, dense_rows
from bounded_sec.threads import serial_blas, sum_of_halves

_LEAST_SHARED_ENTRIES = 100_000
_ENTRIES_A_CHECK = 2_000_000  # of the factor, between two readings of the clock


class _Blocks(NamedTuple):
    """Runs of numbers, each with its starts by block. Unknowns are rows, then kept variables."""

    column_start: Indices
    columns: Indices
    row_start: Indices
    rows: Indices
    outer_start: Indices
    outer: Indices  # the unknowns of the Schur complement that a block reads
    dense: Indices  # by unknown, its place in the Schur complement, or -1
    place: Indices  # by unknown, its place in the frontal matrix at hand


class _Entries(NamedTuple):
    """R by column, as positions in its CSR values, and the same for kept entries by row."""

    start: Indices
    row: Indices
    position: Indices
    kept_start: Indices
    kept_unknown: Indices
    kept_position: Indices


class FrontalNormal:
    def __init__(self, matrix: Any, block: Indices) -> None:
        self._matrix, (n_rows, _) = matrix, matrix.shape
        kept, row, own = block < 0, rows_of(matrix), block[matrix.indices]
        beside = np.flatnonzero(own < 0)
        # A row that reads only kept variables is a block of its own.
        count = int(block.max(initial=0)) + 1
        row_block = count + np.arange(n_rows)
        inside = slice(None) if not len(beside) else own >= 0
        row_block[row[inside]] = own[inside]
        linking = np.zeros(n_rows, bool)
        linking[row[(own != row_block[row]) & (own >= 0)]] = True
        self._unknowns = np.flatnonzero(np.r_[linking, np.ones(kept.sum(), bool)])
        self._n_linking, size = int(linking.sum()), len(self._unknowns)
        dense = np.full(n_rows + size - self._n_linking, -1)
        dense[self._unknowns] = np.arange(size)

        used = np.zeros(count + n_rows, bool)
        used[block[~kept]] = used[row_block[~linking]] = True
        number, count = np.cumsum(used) - 1, int(used.sum())

        def runs(members: Indices, labels: Indices) -> tuple[Indices, Indices]:
            starts = np.r_[0, np.cumsum(np.bincount(number[labels], minlength=count))]
            return starts, members[np.argsort(labels, kind="stable")]

        columns, rows = np.flatnonzero(~kept), np.flatnonzero(~linking)
        outer = np.zeros(count + 1, np.intp), np.empty(matrix.nnz, np.intp)
        self._blocks = blocks = _Blocks(
            *runs(columns, block[columns]),
            *runs(rows, row_block[rows]),
            *outer,
            dense,
            dense * 0 - 1,
        )
        numbered = sparse.csr_array(
            (np.arange(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape
        ).tocsc()
        unknown = n_rows + np.cumsum(kept)[matrix.indices[beside]] - 1
        parts = numbered.indptr, numbered.indices, numbered.data
        border = np.searchsorted(beside, matrix.indptr), unknown, beside
        self._entries = _Entries(*(np.asarray(part, np.intp) for part in (*parts, *border)))
        for_size(_find_outer, matrix.nnz)(blocks, self._entries)
        pivots, others = np.diff(blocks.row_start), np.diff(blocks.outer_start)
        self._stored = np.r_[0, np.cumsum(pivots * (pivots + others))]
        self._widest = int((pivots + others).max(initial=0))
        self._shared = matrix.nnz >= _LEAST_SHARED_ENTRIES and size <= MOST_SHARED_ROWS
        own_border = np.flatnonzero(linking[row[beside]])
        self._border = (
            dense[row[beside[own_border]]],
            dense[unknown[own_border]],
            beside[own_border],
        )

    @property
    def is_dense(self) -> bool:
        """Whether this way is quicker than a sparse factor."""
        size, starts = len(self._unknowns), self._blocks.outer_start
        if size > MOST_DENSE_ROWS or self._widest > 3_000:
            return False
        # In nanoseconds, roughly: the dense factor, against the products that fill it.
        if size**3 / 100 < 1e6 + 500 * np.square(np.diff(starts), dtype=float).sum():
            return True
        read = self._blocks.dense[self._blocks.outer[: starts[-1]]]
        border = sparse.csr_array((np.ones(len(read)), read, starts), (len(starts) - 1, size))
        # On the rows that fill in, QDLDL is some fifteen times slower than LAPACK.
        return 15 * dense_rows(border) ** 3 > size**3

    @functools.cached_property
    def _store(self) -> Floats:
        """The blocks' parts of the factor."""
        return np.empty(self._stored[-1])

    def factor(self, inverse: Floats, c: Floats, d: Floats, shift: float) -> bool:
        size, first, values = len(self._unknowns), self._n_linking, self._matrix.data
        eliminate, store = for_size(_eliminate, len(values)), self._store

        def of(run: slice) -> Floats:
            blocks = self._blocks._replace(place=np.empty_like(self._blocks.place))
            front, schur = np.empty(self._widest**2), np.zeros((size, size))
            stride = max(_ENTRIES_A_CHECK * len(self._stored) // (len(store) + 1), 1)
            for start in range(run.start, run.stop, stride):
                check_time()
                some, out = (start, min(start + stride, run.stop)), store[self._stored[start] :]
                given = values, inverse, c, shift
                if not eliminate(blocks, self._entries, given, some, (out, front, schur)):
                    raise np.linalg.LinAlgError
            return schur

        try:
            schur = sum_of_halves(of, len(self._stored) - 1, self._shared)
            schur[self._border[:2]] -= values[self._border[2]]
            schur.flat[:: size + 1] += np.r_[c[self._unknowns[:first]], -d]
            schur[first:, first:] *= -1
            schur.flat[:: size + 1] *= 1 + shift
            self._rows = cholesky(schur[:first, :first])
            self._link, rest = schur[:first, first:], schur[first:, first:]
            if first and size > first:
                with serial_blas(size):
                    self._link = dtrsm(1.0, self._rows, self._link, lower=1)
                    rest = dsyrk(1.0, self._link, 1.0, rest.T, trans=1, lower=1).T
            self._kept = cholesky(rest)
        except np.linalg.LinAlgError:
            return False
        return True

    def solve(self, rhs: Floats) -> Floats:
        first, sweep = self._n_linking, for_size(_substitute, self._matrix.nnz)
        own = np.empty(self._widest)
        sweep(self._blocks, self._store, rhs, own, True)
        rows, kept = np.split(rhs[self._unknowns], [first])
        rows = _triangular(self._rows, rows, 0)
        kept = np.einsum("ij,i", self._link, rows) - kept
        kept = _triangular(self._kept, _triangular(self._kept, kept, 0), 1)
        rows = _triangular(self._rows, rows - np.einsum("ij,j", self._link, kept), 1)
        rhs[self._unknowns] = np.r_[rows, kept]
        sweep(self._blocks, self._store, rhs, own, False)
        return rhs


def _triangular(lower: Floats, rhs: Floats, transposed: int) -> Floats:
    return np.asarray(dtrsv(lower, rhs, lower=1, trans=transposed)) if len(rhs) else rhs


@kernel
def _find_outer(blocks: _Blocks, entries: _Entries) -> None:
    count, last = 0, blocks.place
    for b in range(len(blocks.row_start) - 1):
        for k in range(blocks.column_start[b], blocks.column_start[b + 1]):
            for e in range(entries.start[blocks.columns[k]], entries.start[blocks.columns[k] + 1]):
                row = entries.row[e]
                if blocks.dense[row] >= 0 and last[row] != b:
                    last[row], blocks.outer[count] = b, row
                    count += 1
        for k in range(blocks.row_start[b], blocks.row_start[b + 1]):
            for e in range(
                entries.kept_start[blocks.rows[k]], entries.kept_start[blocks.rows[k] + 1]
            ):
                kept = entries.kept_unknown[e]
                if last[kept] != b:
                    last[kept], blocks.outer[count] = b, kept
                    count += 1
        blocks.outer_start[b + 1] = count
        # In order, so that a frontal matrix adds to the upper triangle row by row.
        for k in range(blocks.outer_start[b] + 1, count):
            unknown, j = blocks.outer[k], k
            while j > blocks.outer_start[b] and blocks.outer[j - 1] > unknown:
                blocks.outer[j], j = blocks.outer[j - 1], j - 1
            blocks.outer[j] = unknown


@kernel
def _eliminate(
    blocks: _Blocks,
    entries: _Entries,
    given: tuple[Floats, Floats, Floats, float],
    run: tuple[int, int],
    out: tuple[Floats, Floats, Floats],
) -> bool:
    """Store each block's rows of L', with the inverse pivots, and add what is left to ``schur``."""
    (values, inverse, c, shift), place, stored, u = given, blocks.place, 0, np.uintp
    store, front, schur = out
    for b in range(run[0], run[1]):
        first, outer = blocks.row_start[b], blocks.outer_start[b]
        pivots = blocks.row_start[b + 1] - first
        size = pivots + blocks.outer_start[b + 1] - outer
        for k in range(size * size):
            front[u(k)] = 0.0
        for k in range(pivots, size):
            place[u(blocks.outer[u(outer + k - pivots)])] = k
        for k in range(pivots):
            row = u(blocks.rows[u(first + k)])
            place[row], front[u(k * size + k)] = k, c[row]
            for e in range(
                entries.kept_start[row], entries.kept_start[blocks.rows[u(first + k)] + 1]
            ):
                front[u(k * size + place[u(entries.kept_unknown[e])])] = -values[
                    entries.kept_position[e]
                ]
        for k in range(blocks.column_start[b], blocks.column_start[b + 1]):
            column = blocks.columns[u(k)]
            start = entries.start[u(column)]
            for e in range(start, entries.start[u(column + 1)]):
                i = place[u(entries.row[u(e)])]
                weighted = values[u(entries.position[u(e)])] * inverse[u(column)]
                for f in range(start, e + 1):
                    j = place[u(entries.row[u(f)])]
                    front[u(min(i, j) * size + max(i, j))] += (
                        weighted * values[u(entries.position[u(f)])]
                    )
        for k in range(pivots):
            front[u(k * size + k)] = front[u(k * size + k)] * (1 + shift) + 1e-250
        # The outer rows' own diagonal is shifted here, before cancellation has made it small.
        for k in range(pivots, size):
            front[u(k * size + k)] *= 1 + shift
        for k in range(pivots):
            pivot = front[u(k * size + k)]
            if not pivot > 0:
                return False
            store[u(stored + k)] = per_pivot = 1 / pivot
            for i in range(k + 1, size):
                store[u(stored + i)] = factor = front[u(k * size + i)] * per_pivot
                if factor != 0:
                    for j in range(i, size):
                        front[u(i * size + j)] -= factor * front[u(k * size + j)]
            stored += size
        for i in range(pivots, size):
            row = u(blocks.dense[u(blocks.outer[u(outer + i - pivots)])])
            for j in range(i, size):
                schur[row, u(blocks.dense[u(blocks.outer[u(outer + j - pivots)])])] += front[
                    u(i * size + j)
                ]
    return True


@kernel
def _substitute(blocks: _Blocks, store: Floats, x: Floats, own: Floats, forward: bool) -> None:
    """Solve with the blocks' part of L and D or, once the rest is known, with that of L'.

    ``own`` is room for one block's part of ``x``.
    """
    stored, u = 0, np.uintp
    for b in range(len(blocks.row_start) - 1):
        first, outer = blocks.row_start[b], blocks.outer_start[b]
        pivots = blocks.row_start[b + 1] - first
        size = pivots + blocks.outer_start[b + 1] - outer
        for j in range(pivots):
            own[u(j)] = x[u(blocks.rows[u(first + j)])]
        for j in range(pivots, size):
            own[u(j)] = x[u(blocks.outer[u(outer + j - pivots)])]
        for step in range(pivots):
            k = step if forward else pivots - 1 - step
            value, row = own[u(k)], stored + k * size
            if forward:
                for j in range(k + 1, size):
                    own[u(j)] -= store[u(row + j)] * value
                value *= store[u(row + k)]
            else:
                for j in range(k + 1, size):
                    value = add_in_any_order(value, -store[u(row + j)] * own[u(j)])
            own[u(k)] = x[u(blocks.rows[u(first + k)])] = value
        for j in range(pivots, size if forward else 0):
            x[u(blocks.outer[u(outer + j - pivots)])] = own[u(j)]
        stored += pivots * size
