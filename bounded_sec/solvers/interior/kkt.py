"""The KKT system of a bipartite form, reduced to a Schur complement with one row a source.

Each target is eliminated in closed form. Let d be the inverse barrier diagonal of its edges,
W = sum(d), its effectiveness e = mean + delta (the mean weighted by d), h its curvature and G the
barrier diagonal of its sum. For right-hand sides q on its edges and r on its sum,

    sum(dx) = (mean(q) + mean * dm0 + r) / (1 / W + h' * mean^2 + G)
    dx      = d * (q - mean(q) + delta * dm + sum(dx) / W),        h' = h / (1 + h * sum(d delta^2))

where dm is the step of its marginal value. Means are taken in differences from the edge of
greatest d. The textbook Sherman-Morrison form cancels catastrophically near the optimum.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.lapack import dpotrs

from bounded_sec.form.arrays import Floats, Indices, Mask
from bounded_sec.form.standard import Form
from bounded_sec.jit import for_size, kernel
from bounded_sec.solvers.cholesky import (
    FEW_ROWS,
    MOST_SHARED_ROWS,
    bordered,
    cholesky,
    dense_rows,
    independent_sets,
)
from bounded_sec.threads import TARGETS_A_PART, each, serial_blas, sum_of_halves

# Unsigned, so that machine code need not allow for counting from the end.
Positions = NDArray[np.uint32]


class _Edges(NamedTuple):
    start: Positions
    source: Positions
    effectiveness: Floats
    inverse: Floats
    delta: Floats  # empty if no target's edges differ in effectiveness
    lead: Positions  # by target, its edge of greatest d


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
        # A target with no edge gets the lead of another, and a d of 0.
        self._edges = _Edges(
            *(targets.start.astype(np.uint32), form.sources.node.astype(np.uint32)),
            *(targets.effectiveness, np.zeros(count), np.zeros(count * targets.uneven.any())),
            np.zeros(targets.size, np.uint32),
        )
        self._by_target = np.zeros((6, targets.size))
        self._columns = np.zeros((1 + int(targets.uneven.any()), count))

    def prepare(
        self, diagonal: Floats, row: Floats, curvature: Floats, drift: Floats
    ) -> tuple[Floats, list[Floats]]:
        """Leave the sources' system as diag(sum of d) - the sum of u u' over targets and columns u.

        ``diagonal`` is by edge. By target, ``row`` is the diagonal of its sum, and its marginal
        value moves by ``drift - curvature * dt``.
        """
        edges, moments = self._edges, for_size(_moments, len(diagonal))
        self._blocks = blocks = _Blocks(*self._by_target)
        columns = list(self._columns)

        def of(part: tuple[slice, slice]) -> Floats:
            run, own = part
            np.divide(1.0, diagonal[own], out=edges.inverse[own])
            sums, given = np.zeros(self._sources.size), (row[run], curvature[run], drift[run])
            out = _Blocks(*(column[run] for column in blocks))
            best = self._targets.best_effectiveness[run]
            moments(_of_run(edges, run), best, given, out, (columns[0], columns[-1]), sums)
            return sums

        return np.asarray(sum(each(of, self._targets.parts))), [
            c for c in columns if c is columns[0] or c.any()
        ]

    def respond(self, rhs: Floats, row_rhs: Floats, price: Floats, step: Floats) -> Response:
        """Fill in the edges' ``step``, given the step of each source's ``price``."""
        received, marginal, net_worth = np.empty((3, self._targets.size))
        respond = for_size(_respond, len(step))

        def of(part: tuple[slice, slice]) -> Floats:
            run, spent = part[0], np.zeros(len(price))
            blocks = _Blocks(*(column[run] for column in self._blocks))
            out = Response(received[run], marginal[run], net_worth[run], spent)
            respond(_of_run(self._edges, run), blocks, (rhs, row_rhs[run], price), step, out)
            return spent

        spent = np.asarray(sum(each(of, self._targets.parts)))
        return Response(received, marginal, net_worth, spent)


def _of_run(edges: _Edges, run: slice) -> _Edges:
    return edges._replace(start=edges.start[run.start :], lead=edges.lead[run])


@kernel
def _moments(
    edges: _Edges,
    best: Floats,
    given: tuple[Floats, Floats, Floats],
    blocks: _Blocks,
    columns: tuple[Floats, Floats],
    sums: Floats,
) -> None:
    """Each target's block, its columns of the Schur complement, and each source's sum of d."""
    (start, source, effectiveness, inverse, delta, leads), (along, across) = edges, columns
    for i in range(len(best)):
        lead, greatest, total = leads[i], 0.0, 0.0
        for e in range(start[i], start[i + 1]):
            lead = np.uint32(e) if inverse[e] > greatest else lead
            greatest, total = max(greatest, inverse[e]), total + inverse[e]
            sums[source[e]] += inverse[e]
        above = variance = 0.0
        if len(delta) and total > 0:
            for e in range(start[i], start[i + 1]):
                above += inverse[e] * (effectiveness[lead] - effectiveness[e])
            above /= total
            for e in range(start[i], start[i + 1]):
                delta[e] = effectiveness[e] - effectiveness[lead] + above
                variance += inverse[e] * delta[e] ** 2
        row, damping = given[0][i], 1 / (1 + given[1][i] * variance)
        mean, curvature = effectiveness[lead] - above, given[1][i] * damping
        bend = curvature * mean**2 + row
        per_total, per_pivot = (1 / total, 1 / (1 / total + bend)) if total > 0 else (0.0, 0.0)
        leads[i], blocks.mean[i], blocks.weaker[i] = (
            lead,
            mean,
            best[i] - effectiveness[lead] + above,
        )
        blocks.curvature[i], blocks.drift[i] = curvature, given[2][i] * damping
        blocks.per_pivot[i], blocks.per_total[i] = per_pivot, per_total
        root = np.sqrt(bend * per_pivot * per_total)
        for e in range(start[i], start[i + 1]):
            along[e] = root * inverse[e]
        if len(delta):
            tilt = curvature * mean / bend if bend > 0 else 0.0
            root = np.sqrt(tilt * row / mean) if variance > 0 else 0.0
            for e in range(start[i], start[i + 1]):
                along[e] *= 1 + tilt * delta[e]
                across[e] = root * inverse[e] * delta[e]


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


class SchurComplement:
    def __init__(self, form: Form) -> None:
        self._targets, self._source = form.targets, form.sources.node
        self._size, edges = form.sources.size, form.n_edges
        self._full = edges >= 1_000 and edges >= 0.1 * self._size * form.targets.size
        products = 0 if self._full else float(np.square(form.targets.degree, dtype=float).sum())
        # In nanoseconds, roughly: dense factor and assembly, against sparse passes over the edges.
        self.is_cheap = self._size**3 / 100 + products < 500 * edges
        self._dense = self._size <= FEW_ROWS or self.is_cheap
        self._levels: dict[int, list[Mask]] = {}  # by the number of columns

    @property
    def is_dear(self) -> bool:
        """Whether the factors of a whole path would take several times as long as all of ADMM."""
        edges = len(self._source)
        most_rows = (100 * max(3_000 * edges, 2e7)) ** (1 / 3)
        return bool(self._size > most_rows and dense_rows(self._border(np.ones(edges))) > most_rows)

    def factor(self, diagonal: Floats, columns: list[Floats]) -> Solve:
        """Raises ``LinAlgError`` if rounding has made the matrix indefinite."""
        if not self._dense:
            return self._factor_bordered(diagonal, columns)
        matrix = np.diag(diagonal)
        if self._full:
            with serial_blas(self._size):
                for block in (self._border(column).toarray() for column in columns):
                    matrix -= block.T @ block
            return _cholesky(matrix)
        subtract, both = for_size(_subtract_products, len(self._source)), (columns[0], columns[-1])
        start, weight = self._targets.start, float(len(columns) - 1)

        def of(run: slice) -> Floats:
            own = matrix if run.start == 0 else np.zeros_like(matrix)
            subtract((start[run.start : run.stop + 1], self._source), both, weight, own)
            return own

        count = self._targets.size
        shared = count >= 2 * TARGETS_A_PART and self._size <= MOST_SHARED_ROWS
        return _cholesky(sum_of_halves(of, count, shared))

    def _border(self, column: Floats) -> Any:
        shape = self._targets.size, self._size
        return sparse.csr_array((column, self._source, self._targets.start), shape)

    def _bordered(self, diagonal: Floats, columns: list[Floats]) -> Any:
        return bordered(diagonal, sparse.vstack([self._border(column) for column in columns]))

    def _factor_bordered(self, diagonal: Floats, columns: list[Floats]) -> Solve:
        if (count := len(columns)) not in self._levels:
            ones = [np.ones_like(column) for column in columns]
            self._levels[count] = independent_sets(self._bordered(np.ones(self._size), ones))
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


def _cholesky(matrix: Floats) -> Solve:
    factor = cholesky(matrix)
    return lambda right: np.asarray(dpotrs(factor, right, lower=1)[0])


@kernel
def _subtract_products(
    graph: tuple[Indices, Indices], columns: tuple[Floats, Floats], second: float, matrix: Floats
) -> None:
    """Subtract each target's outer products from the upper triangle."""
    (start, source), (along, across) = graph, columns
    for i in range(len(start) - 1):
        first, last = np.uint32(start[i]), np.uint32(start[i + 1])
        for e in range(first, last):
            j, one, other = np.uint32(source[e]), along[e], second * across[e]
            for f in range(e, last):
                k = np.uint32(source[f])
                matrix[min(j, k), max(j, k)] -= one * along[f] + other * across[f]
