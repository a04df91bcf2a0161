"""The z, A and G of a form whose nodes are coupled.

    z = [amounts | shares | stocks | savings]

A target's term is loss * exp(-(kept + (h(t) + chance) ** gamma)), where t, chance and kept are its
three rows of A. A term that reads more than its own edges is *shared*; its t is a variable, the
stock, so that A stays sparse over any number of periods. Beyond the nodes' sums, G holds

    rules      low <= R [amounts, shares] <= high
    payments   cost * share - effective spending = 0                       by control
    stocks     stock - retention * last stock - effective spending = opening
    carried    spent + savings - last savings = income                     by source

so the multiplier of a payment or a stock is the worth of one effective unit.
"""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bounded_sec.form import formulas
from bounded_sec.form.arrays import NOTHING, ROUNDING, Components, Floats, Indices, Mask, on_upper
from bounded_sec.form.sides import Side

if TYPE_CHECKING:
    from bounded_sec.form.standard import Form

# An exponent at which nothing is left of any loss. It stands for a reduction of 100%.
_TOTAL = 2_000.0


class Reads(NamedTuple):
    """The rows of A, as three sparse matrices of targets by z."""

    t: Any
    chance: Any
    kept: Any


class Slopes(NamedTuple):
    """By target, for exposure = exp(-q): q, its slope in the exponent H = h(t) + chance, h'(t),
    and how fast those two slopes fall, each relative to itself.
    """

    q: Floats
    per_exponent: Floats
    per_t: Floats
    exponent_bend: Floats
    t_bend: Floats


def entries(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    """A sparse matrix with these entries; one value serves all."""
    return sparse.csr_array((np.broadcast_to(values, np.shape(rows)), (rows, columns)), shape)


def rows_of(matrix: Any) -> Indices:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def scaled(matrix: Any, by_row: Floats | None = None, by_column: Floats | None = None) -> Any:
    """A CSR matrix with each row, and each column, multiplied by a number of its own."""
    data = matrix.data if by_row is None else matrix.data * by_row[rows_of(matrix)]
    data = data if by_column is None else data * by_column[matrix.indices]
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape, copy=True)


def widest(matrix: Any) -> Floats:
    """The largest magnitude in each row of a CSR matrix."""
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, rows_of(matrix), abs(matrix.data))
    return largest


def consecutive(*sizes: int) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]


class Coupling:
    """``matrix``, ``low`` and ``high`` are the rows of G beyond the nodes' sums.

    ``exposed`` is the targets with every strike counted in their losses.
    """

    def __init__(self, form: Form) -> None:
        self.form, targets = form, form.targets
        loss = targets.loss
        if form.attacks:
            loss = loss + form.attacks.expected(np.ones(len(form.attacks.loss)), targets.size)
        self.exposed = dataclasses.replace(targets, loss=loss) if form.attacks else targets
        self.shared, self.stocked = self._shared_terms()
        self.income = None if form.horizon is None else form.horizon.income
        n_shares = len(form.controls.cost) if form.controls else 0
        counts = n_shares, len(self.stocked), 0 if self.income is None else len(self.income)
        self.amounts, self.shares, self.stocks, self.savings = consecutive(form.n_edges, *counts)
        self.size = self.savings.stop
        n_rules = len(form.rules.low) if form.rules else 0
        self.rules, self.payments, self.stock_rows, self.carried = consecutive(n_rules, *counts)
        blocks = [self._rules(), self._payments(), self._stocks(), self._carried()]
        self.matrix = sparse.vstack([block[0] for block in blocks], format="csr")
        self.matrix.eliminate_zeros()
        self.low, self.high = (np.concatenate([block[k] for block in blocks]) for k in (1, 2))

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        """Finite bounds on z that every feasible plan keeps."""
        form, targets, controls = self.form, self.form.targets, self.form.controls
        least, most = (controls.least, controls.most) if controls else (NOTHING, NOTHING)
        lowest = form.accumulated(targets.least_effective)[self.stocked]
        highest = form.accumulated(targets.most_effective(form.edge_reach))[self.stocked]
        saved = NOTHING if self.income is None else form.sources.upper
        return (
            np.concatenate([targets.edge_floor, least, lowest, 0 * saved]),
            np.concatenate([form.edge_reach, most, highest, saved]),
        )

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """As ``box``, but infinite where the rows of G imply the bound."""
        (floor, cap), stated = (b.copy() for b in self.box), self.form.targets.edge_cap
        cap[self.amounts] = np.where(stated > self.form.edge_reach, np.inf, stated)
        floor[self.stocks], cap[self.stocks.start :] = -np.inf, np.inf
        return floor, cap

    @cached_property
    def moves(self) -> Floats:
        """By variable, 1 if it has room and else 0."""
        return (self.box[1] > self.box[0]).astype(float)

    @cached_property
    def struck(self) -> Mask:
        """The targets that an attacker may choose."""
        struck = np.zeros(self.form.targets.size, bool)
        struck[self.form.attacks.target if self.form.attacks else []] = True
        return struck

    @cached_property
    def reads(self) -> Reads:
        form, targets = self.form, self.form.targets
        shape = targets.size, self.size
        own = np.flatnonzero((self.exposed.responsive & ~self.shared)[targets.node])
        t = entries(targets.effectiveness[own], targets.node[own], own, shape)
        t += entries(1.0, self.stocked, self._range(self.stocks), shape)
        if form.controls is None:
            return Reads(t, sparse.csr_array(shape), sparse.csr_array(shape))
        chance, kept = (sparse.coo_array(m) for m in (form.controls.chance, form.controls.kept))
        values, rows, columns = (
            np.concatenate([getattr(chance, name), getattr(kept, name)])
            for name in ("data", "row", "col")
        )
        counts = (values > 0) & (form.controls.most[columns] > 0) & (self.exposed.loss[rows] > 0)
        # Whether the chance or the loss falls to nothing is all one, at any gamma.
        of_chance = (np.arange(len(values)) < chance.nnz) & np.isfinite(values)
        values, columns = np.minimum(values, _TOTAL), columns + self.shares.start
        masks = counts & of_chance, counts & ~of_chance
        return Reads(t, *(entries(values[m], rows[m], columns[m], shape) for m in masks))

    @cached_property
    def magnitudes(self) -> Any:
        """|G|, for the size of each row."""
        return abs(self.matrix)

    @cached_property
    def components(self) -> Components:
        """As for a bipartite form, with what shares a term, a row or an attacker joined too."""
        form, (targets, sources) = self.form, self.form.sides
        ends = [(targets.node, targets.size + sources.node)]
        first = targets.size + sources.size
        for matrix in self.reads.chance, self.reads.kept:
            ends.append((rows_of(matrix), self.owner[matrix.indices]))
        ends.append((first + rows_of(self.matrix), self.owner[self.matrix.indices]))
        first += len(self.low)
        if form.attacks:
            ends.append((first + form.attacks.attacker, form.attacks.target))
            first += len(form.attacks.count)
        tails, heads = map(np.concatenate, zip(*ends, strict=True))
        graph = entries(True, tails, heads, (first, first))
        count, labels = connected_components(graph, directed=False)
        parts = np.split(labels.astype(np.intp), np.cumsum([targets.size, sources.size]))
        return Components(count + 1, *parts)

    @cached_property
    def owner(self) -> Indices:
        """By variable, a node that it belongs to: a target or, numbered after those, a source."""
        form = self.form
        paid = form.controls.node if form.controls else self.stocked[:0]
        savers = form.targets.size + np.arange(self.size - self.savings.start)
        return np.concatenate([form.targets.node, paid, self.stocked, savers])

    @cached_property
    def block(self) -> Indices:
        """By variable, its node through all the periods; -1 for a share, which many nodes read."""
        block = self.block_of(self.owner)
        block[self.shares] = -1
        return block

    def block_of(self, nodes: Indices) -> Indices:
        if self.form.horizon is None:
            return nodes.copy()
        targets, sources = (side.size // self.form.horizon.periods for side in self.form.sides)
        beyond = nodes - self.form.targets.size
        return np.where(beyond < 0, nodes % max(targets, 1), targets + beyond % max(sources, 1))

    @cached_property
    def component(self) -> Indices:
        """By variable."""
        parts = self.form.components
        return np.concatenate([parts.of_target, parts.of_source])[self.owner]

    @cached_property
    def with_sums(self) -> tuple[Any, Floats, Floats]:
        """All of G, with its bounds: the targets' sums, the sources' sums, and ``matrix``.

        A bound that others imply is infinite here, so that it takes no share of their multiplier.
        """
        (targets, sources), controls = self.form.sides, self.form.controls
        upper = targets.upper.copy(), sources.upper + (0 if self.income is None else np.inf)
        if controls:
            upper[0][controls.node] = np.inf
        lower = [np.where(s.lower > s.committed, s.lower, -np.inf) for s in (targets, sources)]
        sums = [self.sums(side, np.arange(side.size)) for side in (targets, sources)]
        matrix = sparse.vstack([*sums, self.matrix], format="csr")
        return matrix, np.concatenate([*lower, self.low]), np.concatenate([*upper, self.high])

    def sums(self, side: Side, nodes: Indices, weights: Any = 1.0) -> Any:
        """The rows that add up these nodes' edges."""
        return entries(weights, side.node, self._range(self.amounts), (side.size, self.size))[nodes]

    def variables(self, amounts: Floats, shares: Floats) -> Floats:
        """The whole of z, of which the stocks and savings follow from the amounts."""
        saved = NOTHING
        if self.income is not None:
            left = self.income - self.form.sources.total(amounts)
            saved = self.by_period(left).cumsum(axis=0).ravel()
        return np.concatenate([amounts, shares, self.form.stock(amounts)[self.stocked], saved])

    @np.errstate(all="ignore")
    def shares_paid(self, amounts: Floats, of_free: Floats) -> Floats:
        """The shares that the amounts buy. Controls that cost nothing take theirs ``of_free``."""
        if (controls := self.form.controls) is None:
            return NOTHING
        paid = self.form.targets.effective(amounts)[controls.node] / controls.cost
        of_free = np.nan_to_num(of_free) if len(of_free) else controls.least
        shares = np.where(controls.cost > 0, paid, of_free)
        shares = np.where(on_upper(shares, controls.most, ROUNDING), controls.most, shares)
        return np.asarray(np.maximum(shares, controls.least))

    @np.errstate(all="ignore")
    def units(self, of_edges: Floats) -> Floats:
        """By variable, how far it moves when the edges move this far; 0 if it cannot."""
        form, (floor, reach) = self.form, self.box
        effective = form.targets.largest(form.targets.effectiveness * of_edges, 0.0)
        shares = effective[form.controls.node] / form.controls.cost if form.controls else NOTHING
        stocks = form.accumulated(effective, opening=False)[self.stocked]
        unit = np.concatenate([of_edges, np.where(shares > 0, shares, 1.0), stocks])
        return np.fmin(np.r_[unit, reach[self.savings]], reach - floor).clip(0)

    def exponents(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """By target: t, H = h(t) + chance, and kept."""
        t = (self.reads.t @ z).clip(0)
        return t, self.form.targets.exponent(t) + self.reads.chance @ z, self.reads.kept @ z

    def exposure(self, z: Floats) -> Floats:
        _, h, kept = self.exponents(z)
        return np.asarray(np.exp(-kept) * formulas.perceived(h, self.form.targets.gamma))

    def slopes(self, z: Floats) -> Slopes:
        return self.slopes_at(*self.exponents(z))

    @np.errstate(all="ignore")
    def slopes_at(self, t: Floats, h: Floats, kept: Floats) -> Slopes:
        targets, gamma = self.form.targets, self.form.targets.gamma
        h = np.maximum(h, 1e-150)  # At p = 1 the slope is infinite if gamma < 1.
        per_t, t_bend = formulas.exponent_slope(targets.curve, t)
        for target, curve in targets.custom_curves.items():
            per_t[target], bend = curve.slopes(t[target])
            t_bend[target] = bend / per_t[target] if per_t[target] > 0 else 0.0
        power = h**gamma
        return Slopes(power + kept, gamma * power / h, per_t, (1 - gamma) / h, t_bend)

    def gradients(self, slopes: Slopes) -> tuple[Any, Any]:
        """Those of H and of q, with a row for each target."""
        exponent = scaled(self.reads.t, slopes.per_t) + self.reads.chance
        return exponent, scaled(exponent, slopes.per_exponent) + self.reads.kept

    def row_sizes(self, z: Floats) -> Floats:
        """What a row's error is relative to: its bound, or its terms with every share whole."""
        whole = abs(z)
        whole[self.shares] = 1.0
        bounds = np.nan_to_num([self.low, self.high], posinf=0.0, neginf=0.0)
        return np.asarray(np.maximum(self.magnitudes @ whole, abs(bounds).max(axis=0)))

    def by_period(self, values: NDArray[Any]) -> NDArray[Any]:
        return values.reshape(self.form.horizon.periods if self.form.horizon else 1, -1)

    def _range(self, part: slice) -> Indices:
        return np.arange(part.start, part.stop)

    def _shared_terms(self) -> tuple[Any, Indices]:
        """Which terms are shared, and the targets that have a stock among the variables."""
        form = self.form
        shared = np.zeros(form.targets.size, bool)
        if form.controls:
            for effects in form.controls.chance, form.controls.kept:
                shared |= np.diff(sparse.csr_array(effects).indptr) > 0
        if form.horizon:
            shared |= (form.horizon.retention > 0) | (form.horizon.opening > 0)
        # A stock is read by the next period's, so a target has one in every period or in none.
        shared, curved = (
            np.broadcast_to(mask.any(axis=0), mask.shape).ravel()
            for mask in map(self.by_period, (shared, self.exposed.responsive))
        )
        return shared, np.flatnonzero(shared & curved)

    def _none(self) -> tuple[Any, Floats, Floats]:
        return sparse.csr_array((0, self.size)), NOTHING, NOTHING

    def _rules(self) -> tuple[Any, Floats, Floats]:
        if (rules := self.form.rules) is None:
            return self._none()
        matrix = sparse.csr_array(rules.matrix, dtype=float, copy=True)
        matrix.resize(len(rules.low), self.size)
        return matrix, rules.low, rules.high

    def _payments(self) -> tuple[Any, Floats, Floats]:
        if (controls := self.form.controls) is None:
            return self._none()
        count, targets = len(controls.cost), self.form.targets
        own = entries(controls.cost, np.arange(count), self._range(self.shares), (count, self.size))
        paid = self.sums(targets, controls.node, targets.effectiveness)
        return own - paid, np.zeros(count), np.zeros(count)

    def _stocks(self) -> tuple[Any, Floats, Floats]:
        count, targets, horizon = len(self.stocked), self.form.targets, self.form.horizon
        if not count:
            return self._none()
        retention = horizon.retention[self.stocked] if horizon else np.zeros(count)
        opening = horizon.opening[self.stocked] if horizon else np.zeros(count)
        spent = self.sums(targets, self.stocked, targets.effectiveness)
        return self._increments(self.stocks, retention) - spent, opening, opening

    def _carried(self) -> tuple[Any, Floats, Floats]:
        if self.income is None:
            return self._none()
        sources = self.form.sources
        saved = self._increments(self.savings, np.ones(sources.size))
        return saved + self.sums(sources, np.arange(sources.size)), self.income, self.income

    def _increments(self, part: slice, retention: Floats) -> Any:
        """Rows of each variable less ``retention`` times itself a period before."""
        columns = self._range(part)
        rows, shape = columns - part.start, (len(columns), self.size)
        step = self.by_period(retention).shape[1]
        before = entries(retention[step:], rows[step:], columns[:-step], shape)
        return entries(1.0, rows, columns, shape) - before
