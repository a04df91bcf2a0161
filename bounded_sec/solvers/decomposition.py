"""Water-filling on any network whose money is all alike (Fujishige's decomposition algorithm).

With no utilities, no caps on edges and one effectiveness a target, sources that fund the same
target share one price. So for each *pool* of sources, at first all of them:

    1. find the price at which the sum of the targets' demands is the sum of the budgets
    2. try to meet those demands by a maximum flow
    3. if that fails, the minimum cut splits the pool into a dearer one and a cheaper one

A target belongs to the cheapest pool that reaches it. See Groenevelt (1991), Two algorithms for
maximizing a separable concave function over a polymatroid feasible region.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bounded_sec.certificate.certifier import Certifier
from bounded_sec.certificate.driver import Multipliers
from bounded_sec.form.arrays import Floats, Indices, Mask
from bounded_sec.form.formulas import TINY, curve_of, demand_step, spending_at
from bounded_sec.form.standard import Form
from bounded_sec.jit import COMPILE_FROM_EDGES, for_size, kernel, sum_by
from bounded_sec.solvers.progress import Progress
from bounded_sec.solvers.transport import Transport
from bounded_sec.solvers.vertex import certified_vertex
from bounded_sec.threads import TARGETS_A_PART, each, parts

_MOST_SPLITS, _MOST_NEWTON_STEPS = 60, 100
_LOG_RANGE = 700.0


def can_decompose(form: Form) -> bool:
    """Whether the form is of this kind, and large enough for machine code."""
    targets, sources = form.sides
    if form.n_edges < COMPILE_FROM_EDGES or not form.is_bipartite or form.custom:
        return False
    if sources.has_utilities or targets.uneven.any() or (sources.lower > sources.committed).any():
        return False
    return bool(((targets.edge_cap == np.inf) | (targets.edge_cap <= targets.edge_floor)).all())


@np.errstate(all="ignore")
def solve_by_decomposition(form: Form, certifier: Certifier, progress: Progress) -> None:
    """Each round splits all the pools that need it. Only the last has a plan to certify."""
    progress.method, (targets, sources) = "water-filling (by decomposition)", form.sides
    transport = Transport(targets.node, sources.node, targets.size, sources.size)
    transport.usable[:] = targets.edge_cap > targets.edge_floor
    demands, budget = _Demands(form), np.maximum(sources.upper - sources.committed, 0.0)
    moving = targets.total(transport.usable.astype(float)) > 0
    pool, of_target = np.zeros(sources.size, np.intp), np.zeros(targets.size, np.intp)
    log_price, is_open = np.array([demands.first_guess(budget.sum())]), np.array([True])
    for _ in range(_MOST_SPLITS):
        pooled = sum_by(pool, budget, len(is_open)) * is_open
        log_price = demands.clear(log_price, pooled, of_target, moving)
        excess, behind = transport.solve(demands.amounts, budget * is_open[pool], moving)
        behind |= budget == 0
        short, reached = (np.bincount(pool, v, len(is_open)) > 0 for v in (excess, ~behind))
        splits = is_open & short & reached
        if not splits.any() or progress.out_of_time():
            break
        progress.record(np.nan, excess[is_open[pool]].sum() / budget.sum(), np.nan, np.nan)
        # The dearer part of each pool that splits gets a new number.
        dearer = np.where(splits, len(splits) + np.cumsum(splits) - 1, -1)
        pool = np.where(splits[pool] & behind, dearer[pool], pool)
        graph = targets.start, sources.node, transport.usable
        for_size(_follow_cuts, form.n_edges)(graph, behind, dearer, of_target, moving)
        log_price, is_open = np.r_[log_price, log_price[splits]], np.r_[splits, splits[splits]]
    amounts, multipliers = targets.edge_floor + transport.flow, Multipliers(np.exp(log_price)[pool])
    found = progress.offer(certified_vertex(certifier, amounts, multipliers, progress))
    progress.record(found.objective, 0.0, 0.0, found.gap)


@kernel
def _follow_cuts(
    graph: tuple[Indices, Indices, Mask], behind: Mask, dearer: Indices, pool: Indices, moving: Mask
) -> None:
    """Move each target to its new pool, and close its edges to any other."""
    start, source, usable = graph
    for i in range(len(pool)):
        moving[i] &= dearer[pool[i]] >= 0
        if moving[i]:
            trapped = True
            for e in range(np.uintp(start[i]), np.uintp(start[i + 1])):
                trapped &= behind[np.uintp(source[e])] or not usable[e]
            for e in range(np.uintp(start[i]), np.uintp(start[i + 1])):
                usable[e] &= trapped or not behind[np.uintp(source[e])]
            pool[i] = dearer[pool[i]] if trapped else pool[i]


class _Curves(NamedTuple):
    """By target. Amounts are above the floors of the edges, and y is as in ``demand_step``."""

    level: Floats  # at a price of 1
    least_y: Floats
    y: Floats
    per_t: Floats
    committed: Floats
    least: Floats
    most: Floats
    amounts: Floats
    last_level: Floats  # with the next, it predicts y at a new price
    y_slope: Floats
    slopes: Floats  # how fast the amounts rise as the log price falls


class _Demands:
    def __init__(self, form: Form) -> None:
        targets, size = form.targets, form.targets.size
        self._targets, self._edges = targets, form.n_edges
        _, a, _, c, _ = targets.curve
        level = targets.log_weight + np.log(targets.best_effectiveness) + np.where(c > 0, a / c, 0)
        least = np.maximum(targets.lower - targets.committed, 0.0)
        most = np.where(targets.responsive, np.maximum(targets.upper - targets.committed, 0), least)
        exponents = np.log(np.maximum(a, TINY)), np.log(np.maximum(a, 1.0))
        bounds = 1 / targets.best_effectiveness, targets.committed, least, most
        self._curves = _Curves(level, *exponents, *bounds, *np.zeros((4, size)))
        self.amounts = self._curves.amounts

    def first_guess(self, budget: float) -> float:
        """The mean log marginal value, were the budget shared by the targets' natural amounts."""
        targets, size = self._targets, np.nan_to_num(self._targets.natural_amounts)
        t = targets.least_effective + size * (budget / size.sum()) * targets.best_effectiveness
        worth = targets.log_marginal(t)[0] + np.log(targets.best_effectiveness)
        return float(np.nan_to_num(np.where(size > 0, worth * size, 0.0).sum() / size.sum()))

    def clear(self, log_price: Floats, budget: Floats, pool: Indices, moving: Mask) -> Floats:
        """The log price of each pool with ``moving`` targets, by a safeguarded Newton method."""
        curves, count = self._curves, len(budget)
        least, most = (
            sum_by(pool, np.where(moving, v, 0.0), count) for v in (curves.least, curves.most)
        )
        log_price = np.where((most <= budget) & (budget > 0), -np.inf, log_price)
        low, high, stride = np.full(count, -_LOG_RANGE), np.full(count, _LOG_RANGE), 2.0
        for _ in range(_MOST_NEWTON_STEPS):
            total, slope = self._at(log_price, pool, moving)
            miss = np.where((log_price > -np.inf) & (budget > 0), total - budget, 0.0)
            # On the logarithm of what lies above the floors, which is nearly straight.
            step = np.log((total - least) / (budget - least)) * (total - least) / slope
            done = (abs(miss) <= 1e-15 * budget) | (abs(miss) <= 1e-5 * np.minimum(slope, budget))
            if (done := done | (high - low < 1e-13)).all():
                break
            low, high = np.where(miss > 0, log_price, low), np.where(miss < 0, log_price, high)
            step = np.clip(
                np.where(np.isfinite(step), step, np.sign(miss) * stride), -stride, stride
            )
            moved, stride = log_price + step, 1.5 * stride
            moved = np.where((low < moved) & (moved < high), moved, (low + high) / 2)
            log_price = np.where(done, log_price, moved)
        step = np.nan_to_num(miss / slope, posinf=0.0, neginf=0.0).clip(-1e-4, 1e-4)
        moved = np.clip(curves.amounts - step[pool] * curves.slopes, curves.least, curves.most)
        np.copyto(curves.amounts, moved, where=moving)
        return np.asarray(log_price + step)

    def _at(self, log_price: Floats, pool: Indices, moving: Mask) -> Floats:
        """By pool, the sum of the demands and of their slopes."""
        demand = for_size(_demands, self._edges)

        def part(own: slice) -> Floats:
            sums, curve = np.zeros((2, len(log_price))), tuple(c[own] for c in self._targets.curve)
            demand(
                _Curves(*(c[own] for c in self._curves)),
                curve,
                log_price,
                pool[own],
                moving[own],
                sums,
            )
            return sums

        return np.asarray(sum(each(part, parts(len(pool), TARGETS_A_PART))))


@kernel
def _demands(
    curves: _Curves,
    columns: tuple[Floats, ...],
    log_price: Floats,
    pool: Indices,
    moving: Mask,
    sums: Floats,
) -> None:
    for i in range(len(pool)):
        if not moving[i]:
            continue
        curve, level = curve_of(columns, i), curves.level[i] - log_price[np.uintp(pool[i])]
        amount, slope = curves.most[i], 0.0
        if curves.least[i] < curves.most[i] and level < np.inf:
            y, least = curves.y[i], curves.least_y[i]
            y = max(
                y + min(max((level - curves.last_level[i]) * curves.y_slope[i], -0.5), 0.5), least
            )
            for _ in range(800):
                last = y
                y, steepness = demand_step(curve, level, y)
                y = max(y, least)
                if abs(y - last) < 3e-5:  # The next step would be its square.
                    break
            t, per_y = spending_at(curve, y)
            curves.y[i], amount = y, t * (y > least) * curves.per_t[i] - curves.committed[i]
            curves.last_level[i], curves.y_slope[i] = level, (y > least) / steepness
            inside = curves.least[i] < amount < curves.most[i] and y > least
            slope = per_y / steepness * curves.per_t[i] if inside else 0.0
            amount = min(max(amount, curves.least[i]), curves.most[i])
        curves.amounts[i], curves.slopes[i] = amount, slope
        sums[0, np.uintp(pool[i])] += amount
        sums[1, np.uintp(pool[i])] += slope
