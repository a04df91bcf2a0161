"""What one more unit of each budget is worth.

A budget's multiplier is not always unique: a budget of 0, or one that exactly fills some caps, has
a range of them. The worth of one more unit is the least of that range.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpstrf

from bounded_sec.certificate.driver import Certificate
from bounded_sec.form.arrays import Floats, Indices, Mask, on_lower, on_upper
from bounded_sec.form.coupling import rows_of, scaled, widest
from bounded_sec.form.standard import Form

_MOST_SWEEPS = 200
_MOST_PROGRAMS = _MOST_DENSE_ROWS = 2_500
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
    form: Form, plan: Certificate, budgets: Floats, tol: float
) -> tuple[Floats, Floats]:
    """The prices of the budgets, and of the rules' rows.

    The multipliers of the rows that bind are unique if those rows are independent on the free
    variables. For any others a linear program finds the least, with the attackers' shares held.
    """
    coupling, (targets, sources) = form.coupling, form.sides
    (matrix, low, high), z = coupling.with_sums, coupling.variables(plan.amounts, plan.shares)
    y = np.zeros(len(low))
    y[targets.size :][: sources.size + len(plan.multipliers.rows)] = np.r_[
        budgets, plan.multipliers.rows
    ]
    first = targets.size + sources.size
    paying = (
        np.arange(targets.size, first)
        if coupling.income is None
        else first + np.r_[coupling.carried]
    )
    rules = first + np.r_[coupling.rules]
    value, size = matrix @ z, abs(matrix) @ abs(z)
    at_high, at_low = value >= high - tol * size, value <= low + tol * size
    sign = np.where(y == 0, np.where(at_high, 1.0, -1.0), np.sign(y))
    sign[paying] = 1.0
    binds = at_high | at_low | (y != 0)
    if not (sources.constraints or targets.constraints) and np.isfinite(plan.objective):
        floor, cap = (bound.copy() for bound in coupling.bounds)
        floor[coupling.stocks], cap[coupling.amounts] = -np.inf, form.stated_cap
        room = z > floor + tol * abs(z), z < cap
        free = room[0] & room[1]
        free[list(sources.custom_utilities)] &= ~sources.kinked(plan.amounts)[
            list(sources.custom_utilities)
        ]
        wanted = np.zeros(len(y), bool)
        wanted[np.r_[paying, rules]] = True
        if len(rows := _dependent_rows(matrix, binds, free, wanted)):
            signs = np.where(at_low, -np.inf, 0.0), np.where(at_high, np.inf, 0.0)
            with suppress(ArithmeticError):  # Beyond the solver's range, the multipliers stand.
                program = _ValidMultipliers(form, z, y, plan.multipliers.attacks, rows, room, signs)
                for k in np.flatnonzero(wanted[rows])[:_MOST_PROGRAMS]:
                    y[rows[k]] = program.least(k, sign[rows[k]])
    prices = y[paying] + (0.0 if coupling.income is None else np.minimum(budgets, 0.0))
    return prices, np.maximum(sign * y, 0.0)[rules]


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
    return rows if len(rows) <= _MOST_DENSE_ROWS or matrix.nnz < 50_000 else rows[:0]


class _ValidMultipliers:
    """The multipliers of these rows under which no variable gains by moving where it has room."""

    def __init__(
        self,
        form: Form,
        z: Floats,
        y: Floats,
        strikes: Floats,
        rows: Indices,
        room: tuple[Mask, Mask],
        signs: tuple[Floats, Floats],
    ) -> None:
        from bounded_sec.conic.highs import LinearProgram

        coupling, loss = form.coupling, form.targets.loss
        matrix, slopes = coupling.with_sums[0], coupling.slopes(z)
        if form.attacks:
            loss = loss + form.attacks.expected(strikes, len(loss))
        gain = coupling.gradients(slopes)[1].T @ (loss * np.exp(-slopes.q))
        gain[coupling.amounts] += form.sources.marginal_utility(z[coupling.amounts])
        # A plan comes with no multipliers of the targets' sums: any free edge tells them.
        targets, y = form.targets, y.copy()
        net, free = gain - matrix.T @ y, (room[0] & room[1])[coupling.amounts]
        held = signs[0] < signs[1]
        told = np.nan_to_num(
            targets.total(net[coupling.amounts] * free) / targets.total(free.astype(float))
        )
        y[: targets.size] = np.where(held[: targets.size], told, 0.0)
        net, level = gain - matrix.T @ y, abs(gain) + abs(matrix).T @ abs(y)
        net[(abs(net) < 1e-4 * level) & ((net > 0) & room[1] | (net < 0) & room[0])] = 0.0
        columns = sparse.csr_array(matrix[rows].T)
        read = np.flatnonzero((np.diff(columns.indptr) > 0) & (room[0] | room[1]))
        columns, net, level = columns[read], net[read], level[read]
        # At p = 1 the slope is infinite if gamma < 1, and so is a price that depends on it.
        certain = (coupling.exponents(z)[1] == 0) & (targets.gamma < 1) & (loss > 0)
        steep = ((coupling.reads.t + coupling.reads.chance).T @ certain.astype(float) > 0)[read]
        finite = level[(level > 0) & ~steep]
        typical = float(np.median(finite)) if len(finite) else 1.0
        net = np.where(steep, _INFINITE * typical, net)
        level = np.where((level > 0) & ~steep, level, typical)
        columns = scaled(columns, 1 / level)
        self._unit = np.nan_to_num(1 / widest(sparse.csr_array(columns.T)), posinf=typical)
        self._start = y[rows]
        lower, upper = ((bound[rows] - self._start) / self._unit for bound in signs)
        self._program = LinearProgram(0 * self._unit, lower, upper, exact=False)
        limits = (
            np.where(room[1][read], net / level, -np.inf),
            np.where(room[0][read], net / level, np.inf),
        )
        self._program.add_rows(scaled(columns, None, self._unit), *limits)

    def least(self, row: int, sign: float) -> float:
        """The valid multiplier that is least once multiplied by ``sign``."""
        cost, start = np.zeros(len(self._unit)), float(self._start[row])
        cost[row] = sign
        self._program.set_cost(cost)
        if not self._program.solve() or self._program.status != "Optimal":
            return sign * min(sign * start, 0.0) if "Unbounded" in self._program.status else start
        step = self._program.point[row]
        found = start + step * self._unit[row]
        if sign * step > _INFINITE / 1e3:
            return sign * np.inf
        return float(found) if abs(found) > 1e-9 * abs(start) else 0.0
