"""Mehrotra's predictor-corrector step, on a path weighted by each bound's own scale."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bounded_sec.certificate.driver import Certifier
from bounded_sec.certificate.projection import project
from bounded_sec.errors import ModelError, list_names
from bounded_sec.form import formulas
from bounded_sec.form.arrays import Floats, Indices, on_upper
from bounded_sec.form.standard import Form
from bounded_sec.jit import for_size, kernel
from bounded_sec.plan import Status
from bounded_sec.solvers.interior.kkt import (
    MOST_DENSE_ROWS,
    Elimination,
    Response,
    SchurComplement,
    Solve,
    TooDense,
)
from bounded_sec.solvers.interior.start import Point, price_floors, starting_point
from bounded_sec.solvers.progress import Progress

_TO_THE_BOUNDARY = 0.995
# Relative to level / size. The first bounds the ease, and with it all cancellation.
_REGULARISATION = 1e-9
_EQUALITY_WEIGHT = 1e18
_LEAST_MU = 1e-24


class _Direction(NamedTuple):
    price: Floats
    targets: Response
    longest: float  # the longest step that keeps all pairs positive
    mu: float  # at its end


class Path:
    """The iterate. Its arrays by quantity have three parts: edges, targets and sources."""

    def __init__(self, form: Form) -> None:
        self._form, edges = form, form.n_edges
        self._system, self._elimination = SchurComplement(form), Elimination(form)
        self._point, self._bounds, fixed_at, self._mean_gain = starting_point(form)
        self._edges, self._targets = slice(edges), slice(edges, edges + form.targets.size)
        self._sources = slice(self._targets.stop, None)
        self._equal = edges + np.flatnonzero(~np.isnan(fixed_at[edges:]))
        self._equal_to = fixed_at[self._equal]
        self._gradient, self._diagonal, self._rhs, self._step = np.zeros((4, len(fixed_at)))
        self._pairs = sum(len(bounds.pairs.slack) for bounds in self._bounds)
        self._t, self._shift = form.targets.least_effective.copy(), 1e-15
        self.mu = self.primal_residual = self.dual_residual = 0.0
        self._focus = 1.0
        if self._pairs:
            self._linearise()

    @property
    def objective(self) -> float:
        targets, sources = self._form.sides
        gain = sources.has_utilities and sources.total_utility(self._point.value[self._edges])
        return float(targets.cost(self._t).sum() - gain)

    def is_within(self, goal: float) -> bool:
        return max(self.mu, self.primal_residual, self.dual_residual * goal**0.5) <= goal

    def step(self) -> bool:
        """Take one step; False if none can be taken."""
        if not (self.mu > 0 and (solve := self._factor())):
            return False
        predicted = self._direction(solve, 0.0, 0.0)
        aim = max(min(max(predicted.mu / self.mu, 0.0), 1.0) ** 3, 1e-4) * self.mu
        aim = max(aim, _LEAST_MU)
        direction = self._direction(solve, aim, 1.0)
        if direction.longest < 0.2:  # The second-order term misleads when the prediction is poor.
            direction = self._direction(solve, max(aim, self.mu / 3), 0.0)
        if not (direction.longest > 1e-12 and np.isfinite(direction.mu + direction.price.sum())):
            return False
        self._advance(direction)
        self._linearise()
        return True

    def look_closer(self) -> None:
        """Let smaller prices count: the targets that set their scale may all be at their caps."""
        self._focus = max(self._focus * 1e-4, 1e-250)

    def rounded(self) -> tuple[Floats, Floats]:
        """The amounts, on the bounds that bind, and the multipliers, 0 where none does."""
        point = self._point
        value, priced = point.value.copy(), np.zeros(len(point.value), bool)
        priced[self._equal] = True
        for bounds in self._bounds:
            where, bound = bounds.binding(point.size, point.level)
            value[where], priced[where] = bound, True
        return value[self._edges], np.where(priced[self._sources], point.multiplier, 0.0)

    def _linearise(self) -> None:
        point, (targets, sources) = self._point, self._form.sides
        gain, bend = sources.utility[:2]
        if sources.curved:
            gain, bend = formulas.marginal_utility(
                sources.utility, point.value[self._edges].clip(0)
            )
        self._measure(gain, bend)
        self._follow_curves()
        graph = targets.start, sources.node, targets.effectiveness, targets.best_effectiveness
        for_size(_gradients, len(gain))(graph, point, gain, self._gradient)
        self._diagonal[len(gain) :] = 0.0
        self._diagonal[self._equal] = (
            _EQUALITY_WEIGHT * point.level[self._equal] / point.size[self._equal]
        )
        columns = point.value, point.size, point.level, self._gradient, self._diagonal
        products, residuals = zip(*(bounds.weigh(*columns) for bounds in self._bounds), strict=True)
        self.mu, self.primal_residual = sum(products) / self._pairs, max(residuals)

    def _measure(self, gain: Floats, bend: Floats) -> None:
        """Bring the sums, the sizes and the levels up to date."""
        point, (targets, sources) = self._point, self._form.sides
        worth, size = point.marginal * targets.best_effectiveness, point.size[self._targets]
        paid = abs(point.net_worth) + self._mean_gain
        floor = self._focus * price_floors(self._form, worth + self._mean_gain, paid, size)
        level = point.level[self._sources]
        if self._focus < 1:  # A price that has fallen too far could not rise past the rounding.
            open_edges = ~on_upper(point.value[self._edges], targets.edge_cap)
            floor += sources.largest(self._gradient[self._edges] * open_edges, 0.0)
        np.maximum(abs(point.multiplier) + floor, level / 100, out=level)
        edges = targets.edge_floor, targets.effectiveness, gain, bend
        for_size(_sums, len(gain))(
            targets.start, sources.node, edges, point, self._diagonal, self._t
        )
        point.value[self._sources] = sources.total(point.value[self._edges])
        point.level[self._targets] += abs(worth - point.net_worth)

    def _follow_curves(self) -> None:
        """Model each marginal value as a line in t."""
        point, targets = self._point, self._form.targets
        best, level = targets.best_effectiveness, point.level[self._targets]
        log_true, decay = targets.log_marginal(self._t)
        # A marginal that is lost beside the prices may as well follow the curve at once.
        lag = np.maximum(np.minimum(np.exp(log_true), 1e-4 * level / best) - point.marginal, 0.0)
        point.marginal[:] += lag
        point.net_worth[:] += lag * best
        # The chord from the curve at t to the curve at this marginal: unlike the tangent, it lets
        # either one catch up with the other in a single step.
        distance = np.fmin(np.fmax(log_true - np.log(point.marginal), -700.0), 30.0)
        self._drift = point.marginal * np.expm1(distance)
        chord = np.where(abs(distance) > 1e-9, self._drift / distance, point.marginal)
        self._curvature = np.where(chord > 0, np.minimum(decay * chord, 1e200), 0.0)
        self.dual_residual = float(np.max(abs(self._drift) * best / level, initial=0.0))
        self._gradient[self._targets] = point.marginal * best - point.net_worth
        self._gradient[self._sources] = point.multiplier

    def _factor(self) -> Solve | None:
        diagonal = self._diagonal
        inverse, columns = self._elimination.prepare(
            diagonal[self._edges], diagonal[self._targets], self._curvature, self._drift
        )
        self._row_inverse = np.where(diagonal[self._sources] > 0, 1 / diagonal[self._sources], 0.0)
        schur_diagonal = np.where(self._row_inverse > 0, inverse + self._row_inverse, 1.0)
        while self._shift < 1e-3:
            try:
                return self._system.factor(schur_diagonal * (1 + self._shift), columns)
            except np.linalg.LinAlgError:
                self._shift *= 10
        return None

    def _direction(self, solve: Solve, mu: float, bend: float) -> _Direction:
        """The Newton step to the path at ``mu``, with ``bend`` times the second-order term."""
        rhs, step, equal = self._rhs, self._step, self._equal
        np.copyto(rhs, self._gradient)
        miss = self._equal_to - self._point.value[equal]
        rhs[equal] = np.where(abs(miss) > 2e-15 * self._equal_to, miss, 0) * self._diagonal[equal]
        for bounds in self._bounds:
            bounds.add_rhs(mu, bend, rhs)

        def respond(price: Floats) -> Response:
            rhs_parts = rhs[self._edges], rhs[self._targets]
            return self._elimination.respond(*rhs_parts, price, step[self._edges])

        wanted = respond(np.zeros(len(self._row_inverse))).spent
        price = solve(wanted - rhs[self._sources] * self._row_inverse)
        targets = respond(price)
        step[self._targets] = targets.received
        step[self._sources] = (rhs[self._sources] + price) * self._row_inverse
        falls, linear, square = zip(*(bounds.follow(step) for bounds in self._bounds), strict=True)
        length = 1 / max(*falls, 1.0)
        change = length * (sum(linear) + length * sum(square)) / self._pairs
        return _Direction(price, targets, 1 / max(*falls, 1e-3), self.mu + change)

    def _advance(self, direction: _Direction) -> None:
        point, step = self._point, self._step[self._edges]
        share, least = max(_TO_THE_BOUNDARY, 1 - max(self.mu, 1e-4)), 0.0
        if direction.longest < 0.5:  # Keep away from the bound that cut it, and lift lagging duals.
            share, least = 0.8, 0.2 * self.mu
        length = min(1.0, direction.longest * share)
        for bounds in self._bounds:
            bounds.advance(length, least)
        point.value[self._edges] += np.multiply(step, length, out=step)
        point.multiplier[:] += length * direction.price
        marginal = point.marginal + length * direction.targets.marginal
        kept = np.maximum(np.maximum(marginal, point.marginal / 20), 1e-290 * (point.marginal > 0))
        best = self._form.targets.best_effectiveness
        point.net_worth[:] += length * direction.targets.net_worth + best * (kept - marginal)
        point.marginal[:] = kept


@kernel
def _sums(
    start: Indices,
    source: Indices,
    edges: tuple[Floats, Floats, Floats, Floats],
    point: Point,
    diagonal: Floats,
    t: Floats,
) -> None:
    """Each edge's level, size and own stiffness, and each target's sums of them."""
    (floor, effectiveness, gain, bend), (value, size, level, _, _, _) = edges, point
    count = len(source)
    of_source = level[count + len(t) :]
    for e in range(count):
        level[e] = of_source[np.uint32(source[e])] + abs(gain[e])
    for e in range(count):
        size[e] = grown = max(size[e], value[e] - floor[e])
        diagonal[e] = bend[e] + _REGULARISATION * level[e] / grown if grown > 0 else np.inf
    for i in range(len(t)):
        effective = received = paid = spread = 0.0
        for e in range(np.uint32(start[i]), np.uint32(start[i + 1])):
            effective, received = effective + effectiveness[e] * value[e], received + value[e]
            paid, spread = paid + level[e] * size[e], spread + size[e]
        t[i], value[count + i], size[count + i] = max(effective, 0.0), received, spread
        level[count + i] = paid / spread if spread > 0 else 1.0


@kernel
def _gradients(
    graph: tuple[Indices, Indices, Floats, Floats], point: Point, gain: Floats, gradient: Floats
) -> None:
    """What one more unit on each edge gains, net of the multipliers at its two ends."""
    start, source, effectiveness, best = graph
    for i in range(len(best)):
        net_worth, marginal, top = point.net_worth[i], point.marginal[i], best[i]
        for e in range(np.uint32(start[i]), np.uint32(start[i + 1])):
            worth = net_worth - (top - effectiveness[e]) * marginal
            gradient[e] = worth + gain[e] - point.multiplier[np.uint32(source[e])]


_MOST_ITERATIONS = 300
_FEW_EDGES = 20_000


def solve_interior(form: Form, certifier: Certifier, progress: Progress) -> None:
    """Iterate until the certificate accepts a plan, or no step helps."""
    if form.custom:
        labels = (side.names[node] for side in form.sides for node in np.flatnonzero(side.custom))
        raise ModelError(
            f"Interior takes built-in curves and utilities only, and {list_names(labels)} have "
            "custom terms; use ADMM() or Central()"
        )
    progress.method = "interior"
    try:
        _iterate(form, certifier, progress)
    except TooDense:
        progress.reason = (
            f"The sources are so many and so entwined that the factor would exceed "
            f"{MOST_DENSE_ROWS:,} dense rows; use ADMM()."
        )


def _iterate(form: Form, certifier: Certifier, progress: Progress) -> None:
    with np.errstate(all="ignore"):
        path = Path(form)
    # Amounts are as exact as mu, or only its root where a bound barely binds. So aim well below
    # tol, and settle for less only where iterations are dear.
    goal, converged = max(progress.tol / 100, 1e-20), False
    enough = max(progress.tol, goal) if form.n_edges > _FEW_EDGES else goal
    for iteration in range(_MOST_ITERATIONS):
        with np.errstate(all="ignore"):
            stuck, gap = not path.step(), np.nan
            late = progress.out_of_time() or (iteration >= 30 and iteration % 5 == 4)
            if path.is_within(enough) or stuck or late:
                amounts, multipliers = path.rounded()
                amounts = project(form, amounts, multipliers, near=progress.tol)
                gap = progress.offer(certifier.certify(amounts, multipliers)).gap
            objective = path.objective
        progress.record(objective, path.primal_residual, path.dual_residual, gap)
        if progress.certified or stuck or progress.stop is Status.TIME_LIMIT:
            return
        if converged := converged or path.is_within(goal):
            path.look_closer()
