"""Eliminate the targets from a Newton step, each in closed form.

With ease d on its edges, W = sum(d), effectiveness e = mean + delta (the mean weighted by d),
curvature h and a row stiffness G, a target answers the forces q on its edges with

    sum(dx) = (mean(q) + mean * dm0 + row force) / (1 / W + h' * mean^2 + G)
    dx      = d * (q - mean(q) + delta * dm + sum(dx) / W),        h' = h / (1 + h * sum(d delta^2))

where dm is the step of its marginal value. Means are taken in differences from the edge of
greatest ease. The textbook Sherman-Morrison form cancels catastrophically near the optimum.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dpotrs

from bounded_sec.form.arrays import Floats, Indices, Mask
from bounded_sec.form.standard import Form
from bounded_sec.jit import for_size, kernel
from bounded_sec.solvers.frontal import MOST_DENSE_ROWS, one_thread_if_small

# Unsigned, so that machine code need not allow for counting from the end.
Positions = NDArray[np.uint32]


class _Edges(NamedTuple):
    start: Positions
    source: Positions
    effectiveness: Floats
    inverse: Floats
    delta: Floats  # empty if no target's edges differ in effectiveness
    lead: Positions  # by target, its edge of greatest ease


class _Blocks(NamedTuple):
    """By target, what its response needs."""

    mean: Floats
    weaker: Floats  # its best effectiveness less the mean
    curvature: Floats  # h'
    drift: Floats
    per_pivot: Floats  # the inverse of the divisor of sum(dx)
    per_total: Floats  # 1 / W


class Response(NamedTuple):
    """Steps: by target of its sum, marginal value and net worth; by source of its sum."""

    received: Floats
    marginal: Floats
    net_worth: Floats
    spent: Floats


class Elimination:
    def __init__(self, form: Form) -> None:
        targets, count = form.targets, form.n_edges
        self._targets, self._sources = form.sides
        # A target with no edge gets the lead of another, and an ease of 0.
        self._edges = _Edges(
            *(targets.start.astype(np.uint32), form.sources.node.astype(np.uint32)),
            *(targets.effectiveness, np.zeros(count), np.zeros(count * targets.uneven.any())),
            np.zeros(targets.size, np.uint32),
        )
        self._moments = np.zeros((3, targets.size))

    def prepare(
        self, diagonal: Floats, row: Floats, curvature: Floats, drift: Floats
    ) -> tuple[Floats, list[Floats]]:
        """Leave the sources' system as diag(ease) - the sum of u u' over targets and columns u.

        ``diagonal`` is by edge. By target, ``row`` is the stiffness of its sum, and its marginal
        value moves by ``drift - curvature * dt``.
        """
        edges, target = self._edges, self._targets.node
        np.divide(1.0, diagonal, out=edges.inverse)
        for_size(_moments, len(target))(edges, *self._moments)
        total, offset, variance = self._moments
        lead = edges.effectiveness[edges.lead]
        mean, weaker = lead - offset, self._targets.best_effectiveness - lead + offset
        if len(edges.delta):
            damping = 1 / (1 + curvature * variance)
            curvature, drift = curvature * damping, drift * damping
        row_curvature = curvature * mean**2 + row
        per_pivot, per_total = 1 / (1 / total + row_curvature), np.where(total > 0, 1 / total, 0.0)
        self._blocks = _Blocks(mean, weaker, curvature, drift, per_pivot, per_total)
        along = np.sqrt(row_curvature * per_pivot * per_total).take(target)
        columns = [np.multiply(along, edges.inverse, out=along)]
        if len(edges.delta):
            tilt = np.where(row_curvature > 0, curvature * mean / row_curvature, 0.0)
            along *= 1 + tilt[target] * edges.delta
            across = np.where(variance > 0, np.sqrt(tilt * row / mean), 0.0)
            columns += [across[target] * edges.inverse * edges.delta] if across.any() else []
        return self._sources.total(edges.inverse), columns

    def respond(self, rhs: Floats, row_rhs: Floats, price: Floats, step: Floats) -> Response:
        """Fill in the edges' ``step``, given the step of each source's ``price``."""
        received, marginal, net_worth = np.empty((3, self._targets.size))
        response = Response(received, marginal, net_worth, np.zeros(len(price)))
        for_size(_respond, len(step))(
            self._edges, self._blocks, (rhs, row_rhs, price), step, response
        )
        return response


@kernel
def _moments(edges: _Edges, total: Floats, offset: Floats, variance: Floats) -> None:
    """Each target's lead, W, the lead's effectiveness above the mean, and sum(d delta^2)."""
    start, _, effectiveness, inverse, delta, leads = edges
    for i in range(len(total)):
        lead, greatest, whole = leads[i], 0.0, 0.0
        for e in range(start[i], start[i + 1]):
            lead = np.uint32(e) if inverse[e] > greatest else lead
            greatest, whole = max(greatest, inverse[e]), whole + inverse[e]
        leads[i], total[i] = lead, whole
        if len(delta) and whole > 0:
            above = squares = 0.0
            for e in range(start[i], start[i + 1]):
                above += inverse[e] * (effectiveness[lead] - effectiveness[e])
            above /= whole
            for e in range(start[i], start[i + 1]):
                delta[e] = effectiveness[e] - effectiveness[lead] + above
                squares += inverse[e] * delta[e] ** 2
            offset[i], variance[i] = above, squares


@kernel
def _respond(
    edges: _Edges,
    blocks: _Blocks,
    given: tuple[Floats, Floats, Floats],
    step: Floats,
    response: Response,
) -> None:
    start, source, _, inverse, delta, leads = edges
    rhs, row_rhs, price = given
    for i in range(len(leads)):
        lead_rhs = rhs[leads[i]] - price[source[leads[i]]]
        excess = covariance = 0.0
        for e in range(start[i], start[i + 1]):
            step[e] = apart = rhs[e] - price[source[e]] - lead_rhs
            excess += inverse[e] * apart
            if len(delta):
                covariance += inverse[e] * apart * delta[e]
        mean, curvature = blocks.mean[i], blocks.curvature[i]
        excess, drift = excess * blocks.per_total[i], blocks.drift[i] - curvature * covariance
        received = (lead_rhs + excess + mean * drift + row_rhs[i]) * blocks.per_pivot[i]
        marginal = drift - curvature * mean * received
        common = received * blocks.per_total[i] - excess
        for e in range(start[i], start[i + 1]):
            moved = inverse[e] * (step[e] + common + (delta[e] * marginal if len(delta) else 0.0))
            step[e] = moved
            response.spent[source[e]] += moved
        response.received[i], response.marginal[i] = received, marginal
        response.net_worth[i] = common - lead_rhs + blocks.weaker[i] * marginal


Solve = Callable[[Floats], Floats]

_SMALL = 500


class TooDense(Exception):
    """The factor would not fit in memory."""


class SchurComplement:
    def __init__(self, form: Form) -> None:
        self._targets, self._source = form.targets, form.sources.node
        self._size, edges = form.sources.size, form.n_edges
        self._full = edges >= 1_000 and edges >= 0.1 * self._size * form.targets.size
        products = 0 if self._full else float(np.square(form.targets.degree, dtype=float).sum())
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


def _cholesky(matrix: Floats) -> Solve:
    with one_thread_if_small(len(matrix)):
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
