"""What one more unit of each budget is worth.

A budget's multiplier is not always unique: a budget of 0, or one that exactly fills some caps, has
a range of them. The worth of one more unit is the least of that range.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpstrf

from bounded_sec.certificate.driver import Certificate
from bounded_sec.deadline import is_too_late
from bounded_sec.form.arrays import ROUNDING, Floats, Indices, Mask, on_lower, on_upper
from bounded_sec.form.coupling import rows_of, scaled, widest
from bounded_sec.form.standard import Form

_MOST_SWEEPS = 200
_MOST_PROGRAMS = _MOST_DENSE_ROWS = 2_500
_MOST_ENTRIES = 50_000
_REACH = 3  # rows between a loss and a budget: a stock or a payment, a rule, and the budget
_INFINITE = 1e9  # stands for an infinite slope in a linear program


@np.errstate(all="ignore")
def least_prices(form: Form, amounts: Floats, multipliers: Floats, tol: float) -> Floats:
    """Replace the multipliers that the plan leaves open by the least valid ones."""
    targets, sources = form.sides
    received, spent = targets.total(amounts), sources.total(amounts)
    can_take = ~on_upper(received, targets.upper, tol)
    can_rise, can_fall = amounts < form.stated_cap, amounts > targets.edge_floor
    # A free edge to a target that is free too ties the multiplier to that target's marginal value.
    free = can_take & (~on_lower(received, targets.lower, tol))
    free[list(targets.constraints)] = True
    tied = sources.total((can_rise & can_fall & free[targets.node]).astype(float)) > 0
    pinned = sources.total((targets.edge_cap < form.stated_cap).astype(float)) > 0
    full = sources.upper <= sources.committed
    open_range = full | ~(tied | sources.custom | ((multipliers == 0) & ~pinned))
    if not open_range.any():
        return multipliers
    above_least = (~on_lower(spent, sources.lower, tol)) | (sources.lower <= sources.committed)
    start = np.where(open_range, np.where(above_least, 0.0, -np.inf), multipliers)
    least = _raise_until_valid(form, amounts, start, open_range, (can_take, can_rise, can_fall))
    if least is None:
        return multipliers
    least = np.where(full, least, np.minimum(least, multipliers))
    return np.where(least > -np.inf, least, np.minimum(multipliers, 0.0))


def _raise_until_valid(
    form: Form, amounts: Floats, prices: Floats, open_range: Mask, room: tuple[Mask, Mask, Mask]
) -> Floats | None:
    """Longest paths: a unit lowers a loss, or frees another source's unit to go elsewhere."""
    targets, sources = form.sides
    can_take, can_rise, can_fall = room
    t = targets.effective(amounts)
    marginal = np.exp(targets.log_marginal(t)[0])
    steep = targets.responsive & (targets.gamma < 1) & (targets.exponent(t) == 0)
    involved = targets.total(open_range[sources.node].astype(float)) > 0
    edges = np.flatnonzero(involved[targets.node])
    target, source = targets.node[edges], sources.node[edges]
    weaker = targets.best_effectiveness[target] - targets.effectiveness[edges]
    bonus = sources.marginal_utility(amounts)[edges] - weaker * marginal[target]
    direct = np.where(steep, np.inf, marginal * targets.best_effectiveness)
    for _ in range(_MOST_SWEEPS):
        worth = np.where(can_take, direct, -np.inf)
        np.maximum.at(worth, target, np.where(can_fall[edges], prices[source] - bonus, -np.inf))
        raised = prices.copy()
        usable = can_rise[edges] & open_range[source]
        np.maximum.at(raised, source, np.where(usable, worth[target] + bonus, -np.inf))
        if np.allclose(raised, prices, rtol=1e-9, atol=0.0):
            return raised
        prices = raised
    return None


@np.errstate(all="ignore")
def least_coupled_prices(
    form: Form, plan: Certificate, budgets: Floats, tol: float, hurried: bool = False
) -> tuple[Floats, Floats]:
    """The prices of the budgets, and of the rules' rows.

    The multipliers of the rows that bind are unique if those rows are independent on the free
    variables. For any others a linear program finds the least, with the attackers' shares held,
    unless the solve is ``hurried`` or its time runs out.
    """
    coupling, (targets, sources) = form.coupling, form.sides
    first, kkt = targets.size + sources.size, _Stationarity(form, plan, budgets, tol)
    paying = np.arange(targets.size, first)
    if coupling.income is not None:
        paying = first + np.r_[coupling.carried]
    rules, y = first + np.r_[coupling.rules], kkt.y.copy()
    sign = np.where(y == 0, np.where(kkt.at_high, 1.0, -1.0), np.sign(y))
    sign[paying] = 1.0
    wanted = np.zeros(len(y), bool)
    wanted[np.r_[paying, rules]] = True
    known = not (sources.constraints or targets.constraints) and np.isfinite(plan.objective)
    if known and not hurried and len(rows := kkt.open_rows(wanted)):
        with suppress(ArithmeticError):  # Beyond the solver's range, the multipliers stand.
            least = kkt.least_valid(rows)
            for k in np.flatnonzero(wanted[rows])[:_MOST_PROGRAMS]:
                if is_too_late(certifying=True):
                    break
                y[rows[k]] = least(k, sign[rows[k]])
    prices = y[paying]
    if coupling.income is not None:
        prices = np.where(kkt.never_runs_out, 0.0, prices) + np.minimum(budgets, 0.0)
    return prices, np.maximum(sign * y, 0.0)[rules]


class _Stationarity:
    """Multipliers y of all the rows are valid if no variable gains by moving where it has room."""

    def __init__(self, form: Form, plan: Certificate, budgets: Floats, tol: float) -> None:
        self._form, self._strikes, coupling = form, plan.multipliers.attacks, form.coupling
        self._matrix, low, high = coupling.with_sums
        self._z = z = coupling.variables(plan.amounts, plan.shares)
        self.y, given = np.zeros(len(low)), np.r_[budgets, plan.multipliers.rows]
        self.y[form.targets.size :][: len(given)] = given
        value, near = self._matrix @ z, tol * (abs(self._matrix) @ abs(z))
        self.at_high = (value >= high - near) | (self.y > 0)
        self._at_low = (value <= low + near) | (self.y < 0)
        floor, cap = coupling.bounds[0], coupling.bounds[1].copy()
        cap[coupling.amounts] = form.stated_cap
        # An interior point ends a hair inside the bounds that hold it.
        hair = tol * abs(z) + ROUNDING * np.nan_to_num(coupling.box[1] - floor, posinf=0.0)
        hair[coupling.savings] = tol * coupling.box[1][coupling.savings]
        self._can_fall, self._can_rise = z > floor + hair, z < cap - hair
        kinked = np.flatnonzero(form.sources.kinked(plan.amounts))
        self._can_fall[kinked] = self._can_rise[kinked] = False
        self._on_implied_bound = bool(((z >= coupling.box[1] * (1 - tol)) & self._can_rise).any())

    @property
    def never_runs_out(self) -> Mask:
        """By source and period, whether some savings are left then and in every later period."""
        coupling = self._form.coupling
        left = coupling.by_period(self._can_fall[coupling.savings])
        return np.asarray(np.logical_and.accumulate(left[::-1])[::-1].ravel())

    def open_rows(self, wanted: Mask) -> Indices:
        """The rows whose multipliers have to be looked for; none if no ``wanted`` one has."""
        binds = self.at_high | self._at_low
        # A certificate also accepts multipliers that lean on bounds which the rows only imply.
        doubtful = self._on_implied_bound or (binds & wanted & (self.y == 0)).any()
        if doubtful and self._matrix.nnz < _MOST_ENTRIES and self._gains(self._residuals[1]).any():
            return np.flatnonzero(binds)
        return _dependent_rows(self._matrix, binds, self._can_fall & self._can_rise, wanted)

    def _gains(self, net: Floats) -> Mask:
        return np.asarray((net > 0) & self._can_rise | (net < 0) & self._can_fall)

    @cached_property
    def _residuals(self) -> tuple[Floats, Floats, Floats]:
        """y with the targets' multipliers; by variable, its net gain and the size of its prices."""
        form, coupling, matrix, z = self._form, self._form.coupling, self._matrix, self._z
        targets, loss, slopes = form.targets, form.targets.loss, coupling.slopes(z)
        if form.attacks:
            loss = loss + form.attacks.expected(self._strikes, len(loss))
        gain = coupling.gradients(slopes)[1].T @ (loss * np.exp(-slopes.q))
        gain[coupling.amounts] += form.sources.marginal_utility(z[coupling.amounts])
        # A plan comes with no multipliers of the targets' sums: any free edge tells them.
        y, free = self.y.copy(), (self._can_fall & self._can_rise)[coupling.amounts].astype(float)
        told = targets.total((gain - matrix.T @ y)[coupling.amounts] * free) / targets.total(free)
        y[: targets.size] = np.nan_to_num(told) * (self.at_high | self._at_low)[: targets.size]
        net, level = gain - matrix.T @ y, abs(gain) + abs(matrix).T @ abs(y)
        return y, np.where((abs(net) < 1e-4 * level) & self._gains(net), 0.0, net), level

    def least_valid(self, rows: Indices) -> Callable[[int, float], float]:
        """A function from one of these rows and a sign to its multiplier of least sign * value."""
        from bounded_sec.conic.highs import LinearProgram

        coupling, (y, net, level) = self._form.coupling, self._residuals
        columns = sparse.csr_array(self._matrix[rows].T)
        read = np.flatnonzero((np.diff(columns.indptr) > 0) & (self._can_fall | self._can_rise))
        # At p = 1 the slope is infinite if gamma < 1, and so is a price that depends on it.
        certain = (coupling.exponents(self._z)[1] == 0) & (coupling.exposed.gamma < 1)
        certain = (certain & (coupling.exposed.loss > 0)).astype(float)
        steep = (coupling.reads.t + coupling.reads.chance).T @ certain > 0
        gains = np.where(self._gains(net) & ~steep, abs(net), 0.0)
        level = _levels(abs(columns), np.where(steep, 0.0, level), gains, steep)
        net, columns = (
            np.where(steep, _INFINITE, net / level)[read],
            scaled(columns, 1 / level)[read],
        )
        unit = np.nan_to_num(1 / widest(sparse.csr_array(columns.T)), posinf=1.0)
        start = y[rows]
        lower = np.where(self._at_low[rows], -np.inf, -start / unit)
        upper = np.where(self.at_high[rows], np.inf, -start / unit)
        limits = (
            np.where(self._can_rise[read], net, -np.inf),
            np.where(self._can_fall[read], net, np.inf),
        )
        columns = scaled(columns, None, unit)
        program = LinearProgram(0 * unit, lower, upper, exact=False)
        program.add_rows(columns, *limits)
        if not program.solve():
            program = LinearProgram(0 * unit, lower, upper, exact=False)
            program.add_rows(columns, *_eased(columns, (lower, upper), *limits))

        one_sided, vanishes = self.at_high[rows] != self._at_low[rows], np.zeros(len(rows), bool)

        def least(row: int, sign: float) -> float:
            if vanishes[row] and (sign > 0) == self.at_high[rows[row]]:
                return 0.0  # An earlier program's point shows that.
            program.set_cost(sign * (np.arange(len(rows)) == row))
            if not program.solve() or program.status != "Optimal":
                unbounded = "Unbounded" in program.status
                return float(sign * min(sign * start[row], 0.0) if unbounded else start[row])
            steps = program.point
            found = start + steps * unit
            found[abs(found) <= 1e-9 * abs(start)] = 0.0
            vanishes[one_sided & (found == 0)] = True
            return sign * np.inf if sign * steps[row] > _INFINITE / 1e3 else float(found[row])

        return least


def _levels(columns: Any, level: Floats, gains: Floats, steep: Mask) -> Floats:
    """By variable, the size of its prices once the multipliers have met the ``gains``. A variable
    with no price yet takes the size from those that share a row with it, in its own units.
    """
    inverse = sparse.csr_array(columns.T, copy=True)
    inverse.data = 1 / inverse.data

    def passed_on(sizes: Floats) -> Floats:
        return widest(scaled(columns, None, widest(scaled(inverse, None, sizes))))

    for _ in range(_REACH):
        gains = np.maximum(gains, passed_on(gains))
    level = np.maximum(level, 1e-3 * gains)
    for last_resort in steep, 1.0:
        for _ in range(_REACH):
            level = np.where(level > 0, level, passed_on(level))
        level = np.where(level > 0, level, last_resort)
    return level


def _eased(
    matrix: Any, bounds: tuple[Floats, Floats], low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """The rows' limits, eased as little as lets them be met: a plan is only optimal to its tol."""
    from bounded_sec.conic.highs import LinearProgram

    (count, width), eye = matrix.shape, sparse.eye_array(matrix.shape[0])
    cost, zeros = np.r_[np.zeros(width), np.ones(2 * count)], np.zeros(2 * count)
    program = LinearProgram(cost, np.r_[bounds[0], zeros], np.r_[bounds[1], zeros + np.inf])
    program.add_rows(sparse.hstack([matrix, eye, -eye]), low, high)
    short, over = (program.point[width:] if program.solve() else zeros).reshape(2, -1)
    return low - short, high + over


def _dependent_rows(matrix: Any, binds: Mask, free: Mask, wanted: Mask) -> Indices:
    """The binding rows whose multipliers the free variables leave open, if any is ``wanted``."""
    rows = np.flatnonzero(binds)
    matrix = scaled(matrix[rows], None, free.astype(float))
    matrix.eliminate_zeros()
    # A free variable that only one open row reads fixes that row's multiplier.
    while wanted[rows].any():
        alone = np.bincount(matrix.indices, minlength=len(free))[matrix.indices] == 1
        fixed = np.bincount(rows_of(matrix), alone, len(rows)) > 0
        if not fixed.any():
            break
        rows, matrix = rows[~fixed], matrix[np.flatnonzero(~fixed)]
    if not wanted[rows].any():
        return rows[:0]
    read = np.flatnonzero(np.diff(matrix.indptr))
    if 0 < len(read) <= _MOST_DENSE_ROWS and len(read) == len(rows):
        matrix = scaled(matrix, 1 / widest(matrix))
        gram = (matrix @ matrix.T).toarray()
        if dpstrf(gram, tol=1e-11 * gram.max())[2] == len(rows):
            return rows[:0]
    return rows if len(rows) <= _MOST_DENSE_ROWS or matrix.nnz < _MOST_ENTRIES else rows[:0]
