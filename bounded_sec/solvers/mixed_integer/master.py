"""The master problem: a mixed-integer linear program that is nowhere above the objective.

A target's exposure is its least possible one, plus a linear function of the program's columns:

table   Few whole controls, and nothing else: a weight for each set of them, which is exact.
chain   More of them, where the exposure is a product: q_k = q_(k-1) * (1 - reduction_k * share_k),
        under McCormick's inequalities, which are exact too.
cuts    Anything else: a column that lies above tangents. So do curved utilities.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from bounded_sec.conic.highs import LinearProgram
from bounded_sec.form import formulas
from bounded_sec.form.arrays import NOTHING, Floats, Indices, Mask
from bounded_sec.form.coupling import entries, rows_of, scaled
from bounded_sec.form.standard import Form
from bounded_sec.solvers.feasibility import ScaledRows

_TABLE_OF_A_PRODUCT, _TABLE = 3, 8  # the most controls of a target that gets a table
# A term that passes this many times the best plan's open objective is cut off there. No good plan
# has one, and it would cost the other terms their digits.
_VAST = 1e4
# The best plan's open objective, in the program's units: far above the solver's tolerances.
_OBJECTIVE = 1e3


class Effects:
    """Those of the whole controls that are still to be chosen, by target and then by control."""

    def __init__(self, form: Form, free: Indices) -> None:
        reads = form.coupling.reads
        both = sparse.csr_array(reads.chance[:, free] + 1j * reads.kept[:, free]).sorted_indices()
        self.target, self.control, self.start = rows_of(both), both.indices, both.indptr
        self.chance, self.kept, self.count = both.data.real, both.data.imag, np.diff(both.indptr)
        self._form, self._free = form, free

    def exposure(self, z: Floats, targets: Indices, chance: Floats, kept: Floats) -> Floats:
        """These targets' exposures at z, were the controls' exponents larger by so much."""
        _, h, own = self._form.coupling.exponents(z)
        weight = formulas.perceived(
            (h[targets] + chance).clip(0), self._form.targets.gamma[targets]
        )
        return np.asarray(np.exp(-(own[targets] + kept)) * weight)

    def of_flips(self, z: Floats) -> Floats:
        """By control, how the losses change if it alone is bought, or dropped."""
        form, sign = self._form, (1 - 2 * z[self._free])[self.control]
        here, loss = form.coupling.exposure(z), form.targets.loss
        if form.attacks:
            loss = loss + form.attacks.expected(form.attacks.best_reply(here), len(loss))
        there = self.exposure(z, self.target, sign * self.chance, sign * self.kept)
        change = loss[self.target] * (there - here[self.target])
        return np.bincount(self.control, change, len(self._free)).astype(float)


class Master:
    """Its first columns are z, as in ``ScaledRows``. Values are relative to ``lowest``, the losses
    with everything bought, and ``scale`` is the size of what lies above that in a good plan.
    """

    def __init__(self, form: Form, free: Indices, scale: float) -> None:
        self._form, self._free, self.scale = form, free, scale
        coupling, self._rows = form.coupling, ScaledRows(form)
        floor, reach = coupling.box
        self._most, self._least = coupling.exposure(floor), coupling.exposure(reach)
        self._ceiling = _VAST * scale / coupling.exposed.loss
        self._upper, self._width = [self._rows.upper], coupling.size
        self._cells: list[tuple[Any, Any, Any]] = []  # of the exposures: values, targets, columns
        self._constant = np.zeros(form.targets.size)
        self._pending: list[tuple[Any, Any, list[Any]]] = []
        self._add_terms(Effects(form, free))
        self._add_utilities()
        self._build()

    @property
    def is_exact(self) -> bool:
        return not (len(self._cut) or len(self._curved))

    def in_objective(self, value: float) -> float:
        """A value of the program, as what the objective is above ``lowest``."""
        return value * self.scale / _OBJECTIVE

    def point(self) -> Floats:
        """After a solve, z."""
        floor, reach = self._form.coupling.box
        return np.clip(floor + self._rows.unit * self.program.point[: len(floor)], floor, reach)

    def exclude(self, chosen: Indices, values: Floats) -> None:
        """Refuse every set in which these shares have these values."""
        row = entries(1 - 2 * values, 0 * chosen, chosen, (1, self._width))
        self.program.add_rows(row, 1 - values.sum(), np.inf)

    @np.errstate(all="ignore")
    def add_cuts(self, z: Floats) -> None:
        """Add the tangents at z."""
        coupling, unit = self._form.coupling, self._rows.unit
        floor, whole = coupling.box[0], np.zeros(self._width, bool)
        whole[self._free] = True
        # At p = 1 the slope is infinite, so the tangent is taken a hair above.
        z = np.maximum(z, floor + np.where(whole[: len(z)], 1e-14, 1e-8) * unit)
        slopes, cut = coupling.slopes(z), self._cut
        exposure, gradient = np.exp(-slopes.q[cut]), coupling.gradients(slopes)[1][cut]
        height = exposure * (1 + gradient @ (z - floor)) - self._least[cut]
        per_unit = np.fmin(self._ceiling[cut] / (exposure - self._least[cut]).clip(0), 1.0)
        per_unit /= self._cut_unit
        rows, height = scaled(gradient, exposure * per_unit, unit), height * per_unit
        # No whole control need take away more than all.
        rows.data = np.minimum(
            rows.data, np.where(whole[rows.indices], height[rows_of(rows)], 1e12)
        )
        rows.resize(len(cut), self._width)
        rows += entries(1.0, np.arange(len(cut)), self._cut_columns, rows.shape)
        kept = np.flatnonzero((height > 1e-9) & (height < 1e12) & np.isfinite(rows.sum(axis=1)))
        self.program.add_rows(rows[kept], height[kept], np.inf)
        if len(edges := self._curved):
            sources, amounts = self._form.sources, z[coupling.amounts]
            slope = sources.marginal_utility(amounts)[edges] * _OBJECTIVE / self.scale
            value = sources.utility_values(amounts)[edges] * _OBJECTIVE / self.scale
            height, count = value - slope * (z - floor)[edges], np.arange(len(edges))
            rows = entries(-slope * unit[edges], count, edges, (len(edges), self._width))
            rows += entries(1.0, count, self._gains, rows.shape)
            kept = np.flatnonzero(abs(height) + abs(slope * unit[edges]) < 1e12)
            self.program.add_rows(rows[kept], -np.inf, height[kept])

    def _columns(self, count: int, upper: float = np.inf) -> Indices:
        self._upper.append(np.full(count, upper))
        self._width += count
        return np.arange(self._width - count, self._width)

    def _require(self, low: Any, high: Any, *cells: tuple[Any, Indices, Indices]) -> None:
        """Add rows, numbered from 0, that have these values in these rows and columns."""
        self._pending.append((low, high, [np.broadcast_arrays(*cell) for cell in cells]))

    def _add_terms(self, effects: Effects) -> None:
        form, coupling = self._form, self._form.coupling
        continuous = self._rows.upper.copy()
        continuous[self._free] = 0.0
        varies = (coupling.exposed.loss > 0) & (self._most > self._least)
        whole = varies & (sum(matrix @ continuous for matrix in coupling.reads) == 0)
        by_chance = np.bincount(effects.target, effects.chance, len(whole)) > 0
        product = ((form.targets.gamma == 1) | ~by_chance) & (self._most < self._ceiling)
        table = whole & (effects.count <= np.where(product, _TABLE_OF_A_PRODUCT, _TABLE))
        table &= effects.count > 0
        for count in np.unique(effects.count[table]):
            self._add_tables(effects, np.flatnonzero(table & (effects.count == count)), count)
        self._add_chains(effects, chain := whole & product & ~table & (effects.count > 0))
        self._cut = cut = np.flatnonzero(varies & ~table & ~chain)
        self._cut_unit = np.minimum(self._most - self._least, self._ceiling / _VAST / 100)[cut]
        self._cut_columns = self._columns(len(cut))
        self._cells.append((self._cut_unit, cut, self._cut_columns))

    def _add_tables(self, effects: Effects, targets: Indices, count: int) -> None:
        """Targets with the same controls share their weights."""
        own = effects.start[targets, None] + np.arange(count)
        sets = (np.arange(2**count)[:, None] >> np.arange(count)) & 1
        added = effects.chance[own] @ sets.T, effects.kept[own] @ sets.T
        exposure = effects.exposure(self._form.coupling.box[0], targets[:, None], *added)
        table = np.clip(exposure - self._least[targets, None], 0.0, self._ceiling[targets, None])
        controls, which = np.unique(effects.control[own], axis=0, return_inverse=True)
        if count == 1:
            self._constant[targets] = table[:, 0]
            shares = self._free[effects.control[own[:, 0]]]
            self._cells.append((table[:, 1] - table[:, 0], targets, shares))
            return
        weights = self._columns(len(controls) * len(sets), 1.0).reshape(len(controls), -1)
        self._cells.append((table, targets[:, None], weights[which.ravel()]))
        rows = np.arange(len(controls))
        self._require(1.0, 1.0, (1.0, rows[:, None], weights))
        for k in range(count):
            bought = 1.0, rows[:, None], weights[:, sets[:, k] == 1]
            self._require(0.0, 0.0, bought, (-1.0, rows, self._free[controls[:, k]]))

    def _add_chains(self, effects: Effects, chosen: Mask) -> None:
        own = np.flatnonzero(chosen[effects.target])
        if not len(own):
            return
        exponent = effects.chance + effects.kept
        own = own[np.lexsort((-exponent[own], effects.target[own]))]
        target, exponent, rows = effects.target[own], exponent[own], np.arange(len(own))
        first, shares = np.diff(target, prepend=-1) > 0, self._free[effects.control[own]]
        before = np.cumsum(exponent) - exponent
        least = np.exp(before[np.searchsorted(target, target)] - before)
        q, reduction, later = self._columns(len(own), 1.0), -np.expm1(-exponent), ~first
        itself = 1.0, rows, q
        earlier = rows[later], q[later] - 1
        self._require(first * 1.0, np.inf, itself, (-1.0, *earlier), (reduction, rows, shares))
        cells = (reduction[later] - 1, *earlier), (reduction * least, rows, shares)
        self._require(np.where(first, -np.inf, reduction * least), np.inf, itself, *cells)
        last = np.r_[first[1:], True]
        self._constant[target[last]] = -self._least[target[last]]
        self._cells.append((self._most[target[last]], target[last], q[last]))

    def _add_utilities(self) -> None:
        sources = self._form.sources
        curved = (sources.utility[1] != 0) | (sources.utility[2] != 0)
        curved[list(sources.custom_utilities)] = True
        self._curved = np.flatnonzero(curved & (self._rows.upper[: len(curved)] > 0))
        self._gains = self._columns(len(self._curved))

    def _build(self) -> None:
        form, per_scale = self._form, _OBJECTIVE / self.scale
        attacks, sources, floor = form.attacks, form.sources, form.targets.edge_floor
        counts = (len(attacks.count), len(attacks.loss)) if attacks else (0, 0)
        thresholds, excesses = map(self._columns, counts)
        exposures = self._matrix([np.broadcast_arrays(*c) for c in self._cells], len(self._least))
        cost = exposures.T @ form.targets.loss * per_scale
        offset = float(form.targets.loss @ self._constant)
        linear = np.ones(form.n_edges, bool)
        linear[self._curved] = False
        gain = sources.utility[0] * self._rows.unit[: form.n_edges]
        cost[: form.n_edges] -= np.where(linear, gain, 0.0) * per_scale
        offset -= float(sources.utility_values(floor)[linear].sum())
        lower, upper = np.zeros(self._width), np.concatenate(self._upper)
        cost[self._gains], lower[self._gains] = -1.0, -np.inf
        above = NOTHING
        if attacks:
            # Harms count from the threshold that everything bought would leave.
            harm, best = attacks.loss * self._least[attacks.target], attacks.best_reply(self._least)
            threshold = np.full(counts[0], np.inf)
            np.minimum.at(threshold, attacks.attacker, np.where(best > 0, harm, np.inf))
            above = (harm - threshold[attacks.attacker]) * per_scale
            cost[thresholds], cost[excesses] = attacks.count, 1.0
            lower[excesses] = -np.minimum(above.clip(0), 1e15)
        self.program = LinearProgram(cost, lower, upper, offset * per_scale, exact=False)
        self.program.add_rows(self._rows.matrix, self._rows.low, self._rows.high)
        for low, high, cells in self._pending:
            height = 1 + max(rows.max(initial=-1) for _, rows, _ in cells)
            self.program.add_rows(self._matrix(cells, height), low, high)
        if attacks:
            harms, rows = (
                scaled(exposures[attacks.target], attacks.loss * per_scale),
                np.arange(counts[1]),
            )
            covered = np.r_[thresholds[attacks.attacker], excesses]
            rest = attacks.loss * self._constant[attacks.target] * per_scale + np.minimum(above, 0)
            self.program.add_rows(
                entries(1.0, np.r_[rows, rows], covered, harms.shape) - harms, rest, np.inf
            )

    def _matrix(self, cells: list[Any], height: int) -> Any:
        values, rows, columns = (np.concatenate([np.ravel(c[k]) for c in cells]) for k in range(3))
        return entries(values, rows, columns, (height, self._width))
