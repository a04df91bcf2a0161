"""The iterate of a bipartite form, whose KKT system comes down to one row a source.

Each target's marginal value is a variable of its own, and so is that value net of the multiplier of
its bounds: a vast loss under a cap then costs the prices no digits.
"""

from __future__ import annotations

import numpy as np

from bounded_sec.certificate.driver import Multipliers
from bounded_sec.form import formulas
from bounded_sec.form.arrays import NOTHING, Floats, Indices, on_upper
from bounded_sec.form.standard import Form
from bounded_sec.jit import for_size, kernel
from bounded_sec.solvers.interior.kkt import (
    Elimination,
    Response,
    SchurComplement,
)
from bounded_sec.solvers.interior.path import REGULARISATION, Iterate
from bounded_sec.solvers.interior.start import Point, price_floors, starting_point


class BipartiteIterate(Iterate):
    """The quantities are the edges, the targets' sums and the sources' sums."""

    def __init__(self, form: Form) -> None:
        self._form, edges = form, form.n_edges
        self._system, self._elimination = SchurComplement(form), Elimination(form)
        self._point, bounds, fixed_at, self._mean_gain = starting_point(form)
        self._edges, self._targets = slice(edges), slice(edges, edges + form.targets.size)
        self._sources = slice(self._targets.stop, None)
        self._t, self._shift = form.targets.least_effective.copy(), 1e-15
        fixed_at[self._edges] = np.nan
        super().__init__(self._point[:3], bounds, fixed_at)

    @property
    def objective(self) -> float:
        targets, sources = self._form.sides
        gain = sources.has_utilities and sources.total_utility(self._point.value[self._edges])
        return float(targets.cost(self._t).sum() - gain)

    def rounded(self) -> tuple[Floats, Multipliers, Floats]:
        value, held = self.on_bounds()
        budgets = np.where(held[self._sources], self._point.multiplier, 0.0)
        return value[self._edges], Multipliers(budgets), NOTHING

    def linearise(self) -> None:
        point, (targets, sources) = self._point, self._form.sides
        gain, bend = sources.utility[:2]
        if sources.curved:
            gain, bend = formulas.marginal_utility(
                sources.utility, point.value[self._edges].clip(0)
            )
        self._measure(gain, bend)
        self._follow_curves()
        graph = targets.start, sources.node, targets.effectiveness, targets.best_effectiveness
        for_size(_gradients, len(gain))(graph, point, gain, self.gradient)
        self.diagonal[len(gain) :] = 0.0

    def _measure(self, gain: Floats, bend: Floats) -> None:
        """Bring the sums, the sizes and the levels up to date."""
        point, (targets, sources) = self._point, self._form.sides
        worth, size = point.marginal * targets.best_effectiveness, point.size[self._targets]
        paid = abs(point.net_worth) + self._mean_gain
        floor = self.focus * price_floors(self._form, worth + self._mean_gain, paid, size)
        level = point.level[self._sources]
        if self.focus < 1:  # A price that has fallen too far could not rise past the rounding.
            open_edges = ~on_upper(point.value[self._edges], targets.edge_cap)
            floor += sources.largest(self.gradient[self._edges] * open_edges, 0.0)
        np.maximum(abs(point.multiplier) + floor, level / 100, out=level)
        edges = targets.edge_floor, targets.effectiveness, gain, bend
        for_size(_sums, len(gain))(
            targets.start, sources.node, edges, point, self.diagonal, self._t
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
        self.gradient[self._targets] = point.marginal * best - point.net_worth
        self.gradient[self._sources] = point.multiplier

    def factor(self) -> bool:
        diagonal = self.diagonal
        inverse, columns = self._elimination.prepare(
            diagonal[self._edges], diagonal[self._targets], self._curvature, self._drift
        )
        self._row_inverse = np.where(diagonal[self._sources] > 0, 1 / diagonal[self._sources], 0.0)
        schur_diagonal = np.where(self._row_inverse > 0, inverse + self._row_inverse, 1.0)
        while self._shift < 1e-3:
            try:
                self._solve = self._system.factor(schur_diagonal * (1 + self._shift), columns)
                return True
            except np.linalg.LinAlgError:
                self._shift *= 10
        return False

    def solve(self, exact: bool) -> tuple[Floats, Response]:
        rhs, step = self.rhs, self.step

        def respond(price: Floats) -> Response:
            rhs_parts = rhs[self._edges], rhs[self._targets]
            return self._elimination.respond(*rhs_parts, price, step[self._edges])

        wanted = respond(np.zeros(len(self._row_inverse))).spent
        price = self._solve(wanted - rhs[self._sources] * self._row_inverse)
        targets = respond(price)
        step[self._targets] = targets.received
        step[self._sources] = (rhs[self._sources] + price) * self._row_inverse
        return price, targets

    def advance(self, length: float, rest: tuple[Floats, Response]) -> None:
        point, step, (price, targets) = self._point, self.step[self._edges], rest
        point.value[self._edges] += np.multiply(step, length, out=step)
        point.multiplier[:] += length * price
        marginal = point.marginal + length * targets.marginal
        kept = np.maximum(np.maximum(marginal, point.marginal / 20), 1e-290 * (point.marginal > 0))
        best = self._form.targets.best_effectiveness
        point.net_worth[:] += length * targets.net_worth + best * (kept - marginal)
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
        diagonal[e] = bend[e] + REGULARISATION * level[e] / grown if grown > 0 else np.inf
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
