"""The iterate of a coupled form.

An attacker's k largest harms are the least of k * threshold + sum(excess), over a threshold and an
excess for each strike with threshold + excess >= harm. Those rows' multipliers are its shares.

A term is W exp(-q(A z)), so its Hessian is W exp(-q) (q' q'^T - q''): up to three outer products,
each of which becomes a weighted row of the KKT system. The exposure exp(-q) is a variable of its
own, which follows the curve along a chord.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from bounded_sec.certificate.driver import Multipliers
from bounded_sec.form import formulas
from bounded_sec.form.arrays import LEAST_ROOM, NOTHING, Floats, Indices, Mask
from bounded_sec.form.coupling import consecutive, entries, rows_of
from bounded_sec.form.standard import Attacks, Form
from bounded_sec.solvers.estimate import uncoupled
from bounded_sec.solvers.interior.inequalities import Inequalities
from bounded_sec.solvers.interior.path import REGULARISATION, Iterate
from bounded_sec.solvers.interior.start import starting_point
from bounded_sec.solvers.least_squares import LeastSquares

# Relative to size / level. A row on shares alone would else swamp their block of the factor.
_ROW_REGULARISATION = 1e-11
_NONE = np.zeros(0, np.intp)
_NO_ATTACKS = Attacks(_NONE, _NONE, _NONE, NOTHING)


class _Gradients:
    """Rows of the form per_exponent * (per_t * A_t + A_chance) + A_kept, on a fixed pattern."""

    def __init__(self, reads: list[Any], terms: Indices) -> None:
        parts = [matrix[terms] for matrix in reads]
        self.terms, self.pattern = terms, sum(parts[1:], parts[0]).sorted_indices()
        row, width = rows_of(self.pattern), self.pattern.shape[1]
        self._term, keys = terms[row], row * width + self.pattern.indices
        self._parts = []
        for part in parts:
            values = np.zeros(len(keys))
            values[np.searchsorted(keys, rows_of(part) * width + part.indices)] = part.data
            self._parts.append(values if part.nnz else 0.0)

    def values(self, per_exponent: Floats, per_t: Floats) -> Floats:
        t, chance, kept = self._parts
        values = np.zeros(len(self._term)) + kept
        for slope, part in (per_exponent * per_t, t), (per_exponent, chance):
            if np.ndim(part):
                values += slope[self._term] * part
        return values


class CoupledIterate(Iterate):
    """The quantities are z, the thresholds and the excesses; then G's rows, and the strikes'.

    Variables with no room, and rows that hold no other, are left out. A ``cautious`` iterate, for a
    last try, lets no pair overshoot, heeds small prices from the start, and is followed to its end.
    """

    keeps_pace = True
    _z: Floats
    _y: Floats  # by row
    _offset: Floats  # by row: what the variables that were left out add to it
    _exposure: Floats  # by target, as are the next two
    _drift: Floats  # the curve's exposure less the variable
    _chord: Floats
    _curvature: Floats  # by outer product

    def __init__(self, form: Form, cautious: bool) -> None:
        self._form, self._coupling, self._cautious = form, form.coupling, cautious
        self._attacks = attacks = form.attacks or _NO_ATTACKS
        coupling, (floor, reach) = self._coupling, self._coupling.box
        self._moves = moves = np.flatnonzero(reach - floor >= LEAST_ROOM)
        matrix, low, high = coupling.with_sums
        bounded = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        self._rows = bounded[np.diff(matrix[bounded][:, moves].indptr) > 0]
        self._matrix, self._low, self._high = (part[self._rows] for part in (matrix, low, high))
        counts = (
            len(moves),
            len(attacks.count),
            len(attacks.loss),
            len(self._rows),
            len(attacks.loss),
        )
        self._own, self._thresholds, self._excesses, self._sums, self._strikes = consecutive(
            *counts
        )
        self._variables, self._all_rows = slice(self._excesses.stop), slice(self._sums.start, None)
        self._edges = slice(int(np.searchsorted(moves, form.n_edges)))
        self._build_system()
        self._start()
        self.wants_reduction = not cautious
        if cautious:
            self.outliers = 0

    @property
    def objective(self) -> float:
        return self._form.objective(self._z[self._coupling.amounts], self._z[self._coupling.shares])

    def rounded(self) -> tuple[Floats, Multipliers, Floats]:
        return self._plan(*self.on_bounds())

    def unrounded(self) -> tuple[Floats, Multipliers, Floats]:
        return self._plan(self.value, np.ones(len(self.value), bool))

    def _plan(self, value: Floats, held: Mask) -> tuple[Floats, Multipliers, Floats]:
        coupling, z = self._coupling, self._z.copy()
        z[self._moves] = value[self._own]
        priced = np.where(held[self._all_rows], self._y, 0.0)
        y = np.zeros(len(coupling.with_sums[1]))
        y[self._rows] = priced[: len(self._rows)]
        strikes = np.where(held[self._excesses], -priced[len(self._rows) :], 1.0)
        return z[coupling.amounts], Multipliers.of(self._form, y, None, strikes), z[coupling.shares]

    def linearise(self) -> None:
        attacks, sources, moves = self._attacks, self._form.sources, self._moves
        # The curves end at the floors, so a variable that overshot comes back as its slack did.
        own, floor = self.value[self._own], self._floor[self._own]
        self._z[moves] = own = np.where(own < floor, 2 * floor - own, own)
        self.value[self._own] = own
        amounts = self._z[self._coupling.amounts]
        self._z = self._coupling.variables(amounts, self._z[self._coupling.shares])
        self.value[self._stocks] = self._z[moves[self._stocks]]
        weight = self._weights(-self._y[len(self._rows) :])
        self._follow_curves(weight)
        saved = self._by_variable(weight * self._exposure)
        gain, bend = self._cost.copy(), np.zeros(len(self._cost))
        if sources.has_utilities:
            slopes = formulas.marginal_utility(sources.utility, amounts)
            gain[self._edges], bend[self._edges] = (part[moves[self._edges]] for part in slopes)
        self.value[self._all_rows] = self._linear @ self.value[self._variables] + self._offset
        self.value[self._strikes] -= attacks.loss * self._exposure[attacks.target]
        self.gradient[self._variables] = saved + gain - self._linear_columns @ self._y
        self.gradient[self._all_rows] = self._y
        self._measure(abs(gain) + self._magnitude_columns @ abs(self._y), saved)
        level, size = self.level[self._variables], self.size[self._variables]
        self.diagonal[self._variables] = bend + REGULARISATION * level / size
        self.diagonal[self._all_rows] = 0.0
        drift = self._by_variable(abs(weight * self._drift))
        self.dual_residual = float(np.max(drift / np.maximum(level, saved), initial=0.0))
        self._drift_gradient = self._by_variable(weight * self._drift)

    def factor(self) -> bool:
        self._row_inverse = 1 / self.diagonal[self._all_rows]
        inverse = np.concatenate([self._row_inverse, np.minimum(1 / self._curvature, 1e250)])
        least = np.zeros(len(inverse))
        least[: len(self._y)] = _ROW_REGULARISATION * (self.size / self.level)[self._all_rows]
        return self._system.factor(self.diagonal[self._variables], inverse, least)

    def solve(self, exact: bool) -> tuple[Floats, Floats]:
        attacks, count = self._attacks, len(self._y)
        rhs = np.zeros(self._system.matrix.shape[0])
        rhs[:count] = self.rhs[self._all_rows] * self._row_inverse
        rhs[len(self._rows) : count] += attacks.loss * self._drift[attacks.target]
        step, y = self._system.solve(self.rhs[self._variables] + self._drift_gradient, rhs, exact)
        self.step[self._variables] = step
        self.step[self._all_rows] = (self.rhs[self._all_rows] + y[:count]) * self._row_inverse
        return y[:count], step

    def advance(self, length: float, rest: tuple[Floats, Floats]) -> None:
        self._y += length * rest[0]
        self.value[self._variables] += length * rest[1]
        change = self._drift.copy()
        terms = self._gradients[0].terms
        change[terms] -= self._chord[terms] * (self._term_rows @ rest[1])
        self._exposure = np.maximum(self._exposure + length * change, self._exposure / 20)

    def _by_variable(self, by_target: Floats) -> Floats:
        return np.asarray(self._term_columns @ by_target[self._gradients[0].terms])

    def _weights(self, strikes: Floats) -> Floats:
        strikes = np.maximum(strikes, 1e-200)
        return self._form.targets.loss + self._attacks.expected(strikes, self._form.targets.size)

    def _follow_curves(self, weight: Floats) -> None:
        """Fill in the rows of the terms and the strikes, and the terms' curvatures."""
        slopes, attacks, matrix = self._coupling.slopes(self._z), self._attacks, self._system.matrix
        whole, exponent, stock, struck = self._gradients
        one = np.ones(len(weight))
        self._term_rows.data = whole.values(slopes.per_exponent, slopes.per_t)
        self._term_columns.data = self._term_rows.data
        true = np.maximum(np.exp(-slopes.q), 1e-290)
        # A term that is lost beside the prices may as well follow its curve at once.
        lost = np.full(len(weight), np.inf)
        lost[whole.terms] = 1e-4 / (self._term_rows @ (1 / self.level[self._variables]))
        self._exposure = np.maximum(
            self._exposure, np.minimum(true, np.where(self._coupling.struck, 1e-290, lost / weight))
        )
        self._exposure = np.where(self._is_live, self._exposure, true)
        distance = np.clip(np.log(true / self._exposure), -700.0, 30.0)
        self._drift = self._exposure * np.expm1(distance)
        self._chord = np.where(abs(distance) > 1e-9, self._drift / distance, self._exposure)
        # The Hessian's other two outer products are folded into the first where they are parallel.
        by_exponent = slopes.exponent_bend * slopes.per_exponent
        by_t = slopes.t_bend * slopes.per_t * slopes.per_exponent
        folded = [
            by_exponent / slopes.per_exponent**2,
            np.nan_to_num(by_t / (slopes.per_exponent * slopes.per_t) ** 2),
        ]
        folded[0][exponent.terms], folded[1][stock.terms] = 0.0, 0.0
        folded[0][~self._reads_exponent], folded[1][~self._reads_t] = 0.0, 0.0
        parts = 1 + folded[0] + folded[1], by_exponent, by_t
        scale = weight * self._chord
        self._curvature = np.concatenate(
            [(scale * p)[g.terms] for p, g in zip(parts, self._gradients, strict=False)]
        )
        harm = (attacks.loss * self._chord[attacks.target])[rows_of(struck.pattern)]
        matrix.data[self._struck_entries] = harm * struck.values(slopes.per_exponent, slopes.per_t)
        values = [self._term_rows.data, exponent.values(one, slopes.per_t), stock.values(one, one)]
        matrix.data[matrix.indptr[len(self._y)] :] = np.concatenate(values)

    def _measure(self, paid: Floats, saved: Floats) -> None:
        """Bring the sizes and the levels up to date. A size times a level is a loss."""
        size, level = self.size[self._variables], self.level[self._variables]
        np.maximum(size, self.value[self._variables] - self._floor, out=size)
        strikes = self._measure_strikes()
        parts, label = self._form.components, self._component
        worth = np.log((paid + saved) * size)
        known = np.isfinite(worth)
        typical = parts.total(label, np.where(known, worth, 0.0)) / parts.total(label, known)
        least = 1e-3 * np.exp(np.nan_to_num(typical))
        if not self._cautious:  # Where one target decides a game, the typical price tends to 0.
            mean = parts.total(label, paid * size) / parts.total(label, known)
            least = np.fmax(least, mean / 100)
        np.maximum(paid + self.focus * least[label] / size, level / 100, out=level)
        self.size[self._all_rows] = rows = self._magnitudes @ size
        usual = np.exp((self._pattern @ np.log(level * size)) / np.diff(self._pattern.indptr))
        self.level[self._all_rows] = abs(self._y) + usual / rows
        self.size[self._strikes], self.level[self._strikes] = strikes

    def _measure_strikes(self) -> tuple[Floats, Floats]:
        """Each strike weighs as its share of the harm does. Were each to weigh a whole strike,
        their barriers would outweigh the attacker. Returns the size and the level of their rows.
        """
        attacks, thresholds = self._attacks, self.value[self._thresholds]
        even = attacks.count / np.bincount(attacks.attacker)
        share = abs(self._y[len(self._rows) :]) + 0.2 * even[attacks.attacker]
        harm = attacks.loss * self._exposure[attacks.target]
        size = thresholds[attacks.attacker] + harm
        self.size[self._thresholds], self.size[self._excesses] = thresholds, 0.5 * share * size
        return size, share

    def _build_system(self) -> None:
        coupling, attacks, moves = self._coupling, self._attacks, self._moves
        width, strikes = self._variables.stop, np.arange(len(attacks.loss))

        def widened(matrix: Any) -> Any:
            matrix = matrix[:, moves].sorted_indices()
            matrix.resize(matrix.shape[0], width)
            return matrix

        t, chance, _ = reads = [widened(matrix) for matrix in coupling.reads]
        self._reads_t, by_chance, by_kept = (np.diff(matrix.indptr) > 0 for matrix in reads)
        self._reads_exponent = self._reads_t | by_chance
        self._is_live = (self._reads_exponent | by_kept) & (coupling.exposed.loss > 0)
        targets, none = self._form.targets, sparse.csr_array(t.shape)
        mixed = self._is_live & self._reads_exponent & by_kept & (targets.gamma < 1)
        bent = self._is_live & self._reads_t & (by_chance | by_kept) & (targets.curve[4] > 0)
        self._gradients = [
            _Gradients(reads, np.flatnonzero(self._is_live)),
            _Gradients([t, chance, none], np.flatnonzero(mixed)),
            _Gradients([t, none, none], np.flatnonzero(bent)),
            _Gradients(reads, attacks.target),
        ]
        columns = np.r_[self._thresholds.start + attacks.attacker, self._excesses.start + strikes]
        covered = entries(1.0, np.r_[strikes, strikes], columns, (len(strikes), width))
        self._linear = sparse.vstack([widened(self._matrix), covered], format="csr")
        self._magnitudes, self._pattern = abs(self._linear), self._linear.astype(bool).astype(float)
        rows = [widened(self._matrix), covered + self._gradients[3].pattern]
        matrix = sparse.vstack([*rows, *(g.pattern for g in self._gradients[:3])], format="csr")
        matrix.sort_indices()
        first, last = matrix.indptr[[len(self._rows), self._linear.shape[0]]]
        self._struck_entries = first + np.flatnonzero(matrix.indices[first:last] < len(moves))
        self._term_rows = self._gradients[0].pattern.copy()
        self._term_columns = self._term_rows.T
        self._linear_columns, self._magnitude_columns = self._linear.T, self._magnitudes.T
        self._stocks = slice(*np.searchsorted(moves, [coupling.stocks.start, coupling.stocks.stop]))
        block = np.r_[
            coupling.block[moves], -np.ones_like(attacks.count), coupling.block_of(attacks.target)
        ]
        self._system = LeastSquares(matrix, block)
        attackers = coupling.components.of_others[len(coupling.low) :]
        self._component = np.r_[coupling.component[moves], attackers, attackers[attacks.attacker]]
        self._cost = -np.r_[np.zeros(len(moves)), attacks.count, np.ones(len(strikes))]

    def _start(self) -> None:
        """Begin where the bipartite method would, were the nodes not coupled."""
        form, coupling, attacks, moves = self._form, self._coupling, self._attacks, self._moves
        (floor, reach), edges = coupling.box, form.n_edges
        point = starting_point(uncoupled(form))[0]
        shares = coupling.shares_paid(point.value[:edges], (floor + reach)[coupling.shares] / 2)
        room = (reach - floor)[coupling.shares]
        shares = np.clip(
            shares, floor[coupling.shares] + 1e-9 * room, reach[coupling.shares] - room / 4
        )
        self._z = z = coupling.variables(point.value[:edges], shares)
        z[coupling.savings] = np.maximum(z[coupling.savings], reach[coupling.savings] / 10)
        price = point.level[edges + form.targets.size :]
        self._exposure = np.maximum(coupling.exposure(z), 1e-290)
        strikes, thresholds, excesses = _opening_attack(attacks, self._exposure)
        value = np.concatenate([z[moves], thresholds, excesses])
        self._floor = np.r_[floor[moves], np.zeros(len(value) - len(moves))]
        size = np.maximum(value - self._floor, 1e-12 * value)
        size[self._edges] = point.size[moves[self._edges]]

        # Each equality that defines a variable starts at the price of what it pays for.
        targets, y = form.targets, np.zeros(len(coupling.with_sums[1]))
        unit = point.level[edges : edges + targets.size] / targets.best_effectiveness
        own = y[targets.size + form.sources.size :]
        own[coupling.stock_rows] = unit[coupling.stocked]
        own[coupling.payments] = unit[form.controls.node] if form.controls else 0.0
        if coupling.income is None:
            y[targets.size :][: len(price)] = price
        else:
            own[coupling.carried] = price
        self._y = np.r_[y[self._rows], -strikes]
        paid = self._magnitude_columns @ abs(self._y) + abs(self._cost)
        paid[self._edges] = point.level[moves[self._edges]]

        fixed = z.copy()
        fixed[moves] = 0.0
        self._offset = np.r_[self._matrix @ fixed, np.zeros(len(strikes))]
        rows = self._linear @ value + self._offset
        rows[len(self._rows) :] -= attacks.loss * self._exposure[attacks.target]
        self.value, self.size = np.r_[value, rows], np.r_[size, rows]
        self.level, self.focus = np.r_[paid, rows], 1.0
        self._measure(paid, np.zeros(len(paid)))

        (least, most), more = coupling.bounds, len(value) - len(moves)
        lower = np.r_[least[moves], np.zeros(more), self._low, np.zeros(len(strikes))]
        upper = np.r_[most[moves], np.full(more, np.inf), self._high, np.full(len(strikes), np.inf)]
        equal = np.isfinite(lower) & (lower >= upper - 1e-13 * abs(lower))
        equal[self._variables] = False
        fixed_at = np.where(equal, upper, np.nan)
        bounds, work = [], max(edges, self._system.compiled_entries)
        for sign, bound in (1.0, lower), (-1.0, upper):
            bounded = np.flatnonzero(np.isfinite(bound) & ~equal)
            for where in np.split(
                bounded, np.searchsorted(bounded, [self._edges.stop, len(value)])
            ):
                if len(where):
                    slack = sign * (self.value[where] - bound[where])
                    if where[0] >= len(value):
                        slack = np.maximum(slack, self.size[where] / 4)
                    dual = self.size[where] * self.level[where] / slack
                    bounds.append(Inequalities(where, sign, bound[where], slack, dual, work))
        super().__init__((self.value, self.size, self.level), bounds, fixed_at)


def _opening_attack(attacks: Attacks, exposure: Floats) -> tuple[Floats, Floats, Floats]:
    """Shares that add up to each count, with the thresholds and excesses of their central path."""
    harm, attacker = attacks.loss * exposure[attacks.target], attacks.attacker
    threshold = np.bincount(attacker, attacks.best_reply(exposure) * harm) / attacks.count
    threshold = np.where(threshold > 0, threshold, 1.0)
    even = (attacks.count / np.bincount(attacker))[attacker]
    for _ in range(20):
        own = threshold[attacker]
        weight, above = even * own * 0.5 + harm * 0.03, harm - own
        excess = weight + (above + np.hypot(above, 2 * weight)) / 2
        shares = np.clip(weight / (excess - above), 1e-9, 0.99)
        threshold = (
            threshold * np.clip(np.bincount(attacker, shares) / attacks.count, 0.9, 2.0) ** 0.5
        )
    return shares, threshold, np.maximum(excess, harm - threshold[attacker] + weight)
