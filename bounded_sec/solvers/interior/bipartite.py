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
from bounded_sec.solvers.interior.start import price_floors, starting_point
from bounded_sec.threads import each


class BipartiteIterate(Iterate):
    """The quantities are the edges, the targets' sums and the sources' sums."""

    def __init__(self, form: Form) -> None:
        self._form, edges = form, form.n_edges
        self._system, self._elimination = SchurComplement(form), Elimination(form)
        self._point, bounds, fixed_at, self._mean_gain = starting_point(form)
        self._edges, self._targets = slice(edges), slice(edges, edges + form.targets.size)
        self._sources = slice(self._targets.stop, None)
        self._t, self._shift = form.targets.least_effective.copy(), 1e-15
        self._drift, self._curvature = np.zeros((2, form.targets.size))
        fixed_at[self._edges] = np.nan
        super().__init__(self._point[:3], bounds, fixed_at)

    @property
    def objective(self) -> float:
        targets, sources = self._form.sides
        gain = sources.has_utilities and sources.total_utility(self._point.value[self._edges])
        return float(targets.cost(self._t).sum() - gain)

    def rounded(self) -> tuple[Floats, Multipliers, Floats]:
        self._elimination = Elimination(self._form)  # Its memory is free until the next step.
        value, held = self.on_bounds()
        budgets = np.where(held[self._sources], self._point.multiplier, 0.0)
        return value[self._edges], Multipliers(budgets), NOTHING

    def linearise(self) -> None:
        point, (targets, sources) = self._point, self._form.sides
        paid, size = abs(point.net_worth) + self._mean_gain, point.size[self._targets]
        worth = point.marginal * targets.best_effectiveness + self._mean_gain
        floor = self.focus * price_floors(self._form, worth, paid, size)
        if self.focus < 1:  # A price that has fallen too far could not rise past the rounding.
            open_edges = ~on_upper(point.value[self._edges], targets.edge_cap)
            floor += sources.largest(self.gradient[self._edges] * open_edges, 0.0)
        level = point.level[self._sources]
        np.maximum(abs(point.multiplier) + floor, level / 100, out=level)
        spent, residuals = zip(*each(self._linearise, targets.parts), strict=True)
        point.value[self._sources], self.dual_residual = sum(spent), max(residuals)
        self.gradient[self._sources], self.diagonal[self._edges.stop :] = point.multiplier, 0.0

    def _linearise(self, part: tuple[slice, slice]) -> tuple[Floats, float]:
        """For a run of targets. Returns what each source spends on them, and their residual."""
        (run, own), point, (targets, sources) = part, self._point, self._form.sides
        gain, bend = sources.utility[0][own], sources.utility[1][own]
        if sources.curved:
            utility = tuple(column[own] for column in sources.utility)
            gain, bend = formulas.marginal_utility(utility, point.value[own].clip(0))
        graph = (
            targets.start[run.start : run.stop + 1],
            sources.node[own],
            targets.effectiveness[own],
        )
        by_edge = *(column[own] for column in point[:3]), self.diagonal[own]
        by_target = *(column[self._targets][run] for column in point[:3]), self._t[run]
        spent, terms = np.zeros(sources.size), (targets.edge_floor[own], gain, bend)
        for_size(_sums, self._edges.stop)(
            graph, terms, by_edge, by_target, point.level[self._sources], spent
        )
        residual = self._follow_curves(run, by_target[2])
        worth = point.net_worth[run], point.marginal[run], targets.best_effectiveness[run]
        for_size(_gradients, self._edges.stop)(
            graph, worth, point.multiplier, gain, self.gradient[own]
        )
        return spent, residual

    def _follow_curves(self, run: slice, level: Floats) -> float:
        """Model each marginal value as a line in t."""
        targets, marginal, net_worth = (
            self._form.targets,
            self._point.marginal[run],
            self._point.net_worth[run],
        )
        best, curve = targets.best_effectiveness[run], tuple(c[run] for c in targets.curve)
        level += abs(marginal * best - net_worth)
        log_true, decay = formulas.log_marginal(targets.log_weight[run], curve, self._t[run])
        # A marginal that is lost beside the prices may as well follow the curve at once.
        lag = np.maximum(np.minimum(np.exp(log_true), 1e-4 * level / best) - marginal, 0.0)
        marginal += lag
        net_worth += lag * best
        # The chord from the curve at t to the curve at this marginal: unlike the tangent, it lets
        # either one catch up with the other in a single step.
        distance = np.fmin(np.fmax(log_true - np.log(marginal), -700.0), 30.0)
        self._drift[run] = drift = marginal * np.expm1(distance)
        chord = np.where(abs(distance) > 1e-9, drift / distance, marginal)
        self._curvature[run] = np.where(chord > 0, np.minimum(decay * chord, 1e200), 0.0)
        self.gradient[self._targets][run] = marginal * best - net_worth
        return float(np.max(abs(drift) * best / level, initial=0.0))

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
        point, (price, response) = self._point, rest
        point.multiplier[:] += length * price

        def of(part: tuple[slice, slice]) -> None:
            run, own = part
            point.value[own] += length * self.step[own]
            last, best = point.marginal[run], self._form.targets.best_effectiveness[run]
            marginal = last + length * response.marginal[run]
            kept = np.maximum(np.maximum(marginal, last / 20), 1e-290 * (last > 0))
            point.net_worth[run] += length * response.net_worth[run] + best * (kept - marginal)
            point.marginal[run] = kept

        each(of, self._form.targets.parts)


# Of a run of targets: where each one's edges start, and each edge's source and effectiveness.
_Graph = tuple[Indices, Indices, Floats]


@kernel
def _sums(
    graph: _Graph,
    terms: tuple[Floats, Floats, Floats],
    by_edge: tuple[Floats, ...],
    by_target: tuple[Floats, ...],
    of_source: Floats,
    spent: Floats,
) -> None:
    """Each edge's level, size and own diagonal, and each node's sums of them."""
    (start, source, effectiveness), (floor, gain, bend) = graph, terms
    value, size, level, diagonal = by_edge
    for e in range(len(source)):
        level[e] = of_source[np.uint32(source[e])] + abs(gain[e])
        spent[np.uint32(source[e])] += value[e]
    for e in range(len(source)):
        size[e] = grown = max(size[e], value[e] - floor[e])
        diagonal[e] = bend[e] + REGULARISATION * level[e] / grown if grown > 0 else np.inf
    for i in range(len(start) - 1):
        effective = received = paid = spread = 0.0
        for e in range(np.uint32(start[i] - start[0]), np.uint32(start[i + 1] - start[0])):
            effective, received = effective + effectiveness[e] * value[e], received + value[e]
            paid, spread = paid + level[e] * size[e], spread + size[e]
        by_target[0][i], by_target[1][i], by_target[3][i] = received, spread, max(effective, 0.0)
        by_target[2][i] = paid / spread if spread > 0 else 1.0


@kernel
def _gradients(
    graph: _Graph,
    worth: tuple[Floats, Floats, Floats],
    multiplier: Floats,
    gain: Floats,
    gradient: Floats,
) -> None:
    """What one more unit on each edge gains, net of the multipliers at its two ends."""
    start, source, effectiveness = graph
    for i in range(len(start) - 1):
        net_worth, marginal, top = worth[0][i], worth[1][i], worth[2][i]
        for e in range(np.uint32(start[i] - start[0]), np.uint32(start[i + 1] - start[0])):
            own = net_worth - (top - effectiveness[e]) * marginal
            gradient[e] = own + gain[e] - multiplier[np.uint32(source[e])]
