"""A form as one vectorised CVXPY problem, centred on a plan and scaled by its neighbourhood."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from bounded_sec.conic.solvers import solve_once
from bounded_sec.conic.terms import Term, loss_numbers, loss_term, utility_numbers, utility_term
from bounded_sec.errors import Fault
from bounded_sec.form.arrays import NOTHING, Floats, Indices, Mask
from bounded_sec.form.coupling import entries, scaled, widest
from bounded_sec.form.sides import Side
from bounded_sec.form.standard import Attacks, Form

POWER_CONES, SQUARE_ROOTS, NEWTON = "power cones", "second-order cones", "Newton step"


class Frame(NamedTuple):
    """z is ``centre + unit * step``, and ``level`` the size of each edge's price. ``strikes`` are
    the attackers' shares, which weigh the Hessians of a Newton step.
    """

    centre: Floats
    unit: Floats
    level: Floats
    strikes: Floats = NOTHING


class Solution(NamedTuple):
    z: Floats
    multipliers: Floats  # by row of ``Coupling.with_sums``
    edge_prices: Floats
    strikes: Floats


class _Rows(NamedTuple):
    """Some rows of G, as sign * (row - bound) / size <= 0, or == 0."""

    rows: Indices
    per_unit: Floats  # sign / size
    constraint: Any


class Bounds:
    """z as a CVXPY expression, and the constraints of its bounds and of the rows of G."""

    def __init__(self, form: Form, centre: Floats, unit: Floats) -> None:
        coupling = form.coupling
        (floor, cap), moves = coupling.bounds, coupling.box[1] > coupling.box[0]
        self.unit = unit = np.where(moves, unit, 0.0)
        self.step = cp.Variable(coupling.size, name="step")
        self.edge_step = self.step if form.is_bipartite else self.step[coupling.amounts]
        self.amounts = centre[: form.n_edges] + cp.multiply(unit[: form.n_edges], self.edge_step)
        self._sides = []
        # A variable that cannot move has a step that nothing depends on, between 0 and 1.
        for sign, room in (-1, centre - floor), (1, cap - centre):
            room = np.where(unit > 0, room / unit, max(sign, 0))
            where = np.flatnonzero(np.isfinite(room))
            size = np.maximum(room[where], 1.0) if sign > 0 else np.ones(len(where))
            rows = entries(sign / size, np.arange(len(where)), where, (len(where), len(unit)))
            self._sides.append((sign, where, room[where], rows @ self.step <= room[where] / size))
        self.rows = self._rows(*coupling.with_sums, centre)
        self.constraints = [side[-1] for side in self._sides if len(side[1])]
        self.constraints += [rows.constraint for rows in self.rows]

    def binding(self, dual_unit: Floats) -> list[Mask]:
        """The variables at their floor and at their cap: those whose dual outweighs the slack."""
        binds = [self.unit == 0, np.zeros(len(self.unit), bool)]
        for mask, (sign, where, room, constraint) in zip(binds, self._sides, strict=True):
            if len(where):
                dual = np.fmin(constraint.dual_value / dual_unit[where], 1e-3)
                mask[where] |= room - sign * self.step.value[where] < dual
        return binds

    def _rows(self, matrix: Any, low: Floats, high: Floats, centre: Floats) -> list[_Rows]:
        total, matrix = matrix @ centre, scaled(matrix, None, self.unit)
        equal, width, made = low == high, widest(matrix), []
        for sign, bound, chosen in (
            (1, high, equal),
            (1, high, ~equal & np.isfinite(high)),
            (-1, low, ~equal & np.isfinite(low)),
        ):
            if len(rows := np.flatnonzero(chosen & (width > 0))):
                per_unit = (sign / np.maximum(width, abs(bound - total)))[rows]
                value = scaled(matrix[rows], per_unit) @ self.step
                room = (bound - total)[rows] * per_unit
                made.append(
                    _Rows(rows, per_unit, value == room if chosen is equal else value <= room)
                )
        return made


class NetworkProblem:
    """``encoding`` says how the built-in losses enter: exactly, or by their quadratic model."""

    def __init__(self, form: Form, frame: Frame, encoding: str) -> None:
        self._form, self._frame, self._encoding = form, frame, encoding
        (targets, sources), self._edges = form.sides, form.coupling.amounts
        self._bounds = bounds = Bounds(form, frame.centre, frame.unit)
        # Components are independent, so each may have its own unit for the objective.
        parts, unit = form.components, bounds.unit[self._edges]
        part = parts.of_target[targets.node]
        scale = parts.total(part, frame.level * unit) / parts.total(part, unit > 0)
        free = parts.total(parts.of_target, form.losses(form.coupling.exposure(frame.centre)))
        self._scale = np.where(scale > 0, scale, np.where(free > 0, free, 1.0))
        self._edge_scale = self._scale[part]
        # A custom source acts on a copy of its steps. The copy's duals are its edge prices.
        self._copied = np.flatnonzero(sources.custom[sources.node])
        self._typical = (frame.centre + frame.unit)[self._edges]
        terms = [*self._losses(), *self._source_terms(), (0, bounds.constraints)]
        terms.append((0, custom_constraints(targets, bounds.amounts, self._typical)))
        objective = cp.Minimize(sum(term for term, _ in terms))
        self.problem = cp.Problem(objective, [c for _, constraints in terms for c in constraints])

    def solution(self) -> Solution:
        """After a solve: the point, on the bounds that bind, and the multipliers that bind."""
        form, bounds, frame, parts = self._form, self._bounds, self._frame, self._form.components
        (floor, reach), (matrix, low, high) = form.coupling.box, form.coupling.with_sums
        worth = self._scale[form.coupling.component]
        worth[self._edges] = frame.level * frame.unit[self._edges]
        at_floor, at_cap = bounds.binding(worth / self._scale[form.coupling.component])
        z = np.where(at_cap, reach, frame.centre + bounds.unit * bounds.step.value)
        z = np.where(at_floor, floor, np.maximum(z, floor))
        y = np.zeros(len(low))
        for rows, per_unit, constraint in bounds.rows:
            y[rows] += constraint.dual_value * per_unit
        y *= self._scale[np.r_[parts.of_target, parts.of_source, parts.of_others][: len(y)]]
        prices = y[form.targets.size + form.sources.node]
        if len(self._copied):
            per_unit = np.nan_to_num(self._edge_scale / bounds.unit[self._edges], posinf=0.0)
            prices[self._copied] += self._copy.dual_value * per_unit[self._copied]
        slack, size = abs(np.where(y > 0, high, low) - matrix @ z), abs(matrix) @ frame.unit
        binds = (low == high) | (slack * (matrix.astype(bool) @ worth) <= abs(y) * size**2)
        strikes = NOTHING if form.attacks is None else self._covered.dual_value * self._per_harm
        return Solution(z, np.where(binds, y, 0.0), prices, strikes)

    def _losses(self) -> list[Term]:
        """Each term enters by the part of it that is the target's own loss, and by its strikes."""
        form, coupling, bounds, frame = self._form, self._form.coupling, self._bounds, self._frame
        targets, reads, least = coupling.exposed, coupling.reads, coupling.box[0]
        log_scale = np.log(self._scale[form.components.of_target])
        alone = ~(coupling.shared | coupling.struck)
        log_scale += np.where(alone, targets.excess_log_loss(100 * frame.level), 0.0)
        live = (targets.loss > 0) & (sum(matrix @ bounds.unit for matrix in reads) > 0)
        live &= reads.kept @ least < 700
        own, curved = np.nan_to_num(form.targets.loss / targets.loss), live.copy()
        terms: list[Term] = []
        costs = []
        if self._encoding == NEWTON:
            curved[:] = False
            curved[list(targets.custom_curves)] = live[list(targets.custom_curves)]
            if len(nodes := np.flatnonzero(live & ~curved)):
                cost, squares = self._expansion(nodes, log_scale)
                terms.append((squares, []))
                costs.append((nodes, cost))
        for nodes, cost, constraints in self._cones(curved, log_scale):
            terms.append((0, constraints))
            costs.append((nodes, cost))
        terms += [(own[nodes] @ cost, []) for nodes, cost in costs]
        if form.attacks:
            exposure = coupling.exposure(frame.centre)
            every: Any = np.where(live, 0.0, targets.loss * exposure / np.exp(log_scale))
            for nodes, cost in costs:
                placed = entries(1.0, nodes, np.arange(len(nodes)), (targets.size, len(nodes)))
                every = every + placed @ cost
            terms.append(self._attackers(form.attacks, every, exposure))
        return terms

    def _cones(self, chosen: Mask, log_scale: Floats) -> Iterator[tuple[Indices, Any, list[Any]]]:
        """By kind of curve: the targets, their exact costs, and the cones that define those."""
        coupling, bounds, centre = self._form.coupling, self._bounds, self._frame.centre
        targets, reads, step = coupling.exposed, coupling.reads, bounds.step
        t, t_unit = reads.t @ centre, reads.t @ bounds.unit
        near = np.maximum(centre, bounds.unit / 100)
        controlled = reads.chance @ near, reads.kept @ near
        numbers = loss_numbers(
            targets, t, t_unit, np.maximum(t, t_unit / 100), log_scale, controlled
        )
        groups: list[tuple[Any, Indices]] = [
            (f.near(t[i] + t_unit[i]), np.array([i]))
            for i, f in targets.custom_curves.items()
            if chosen[i]
        ]
        chosen, logarithmic = chosen.copy(), targets.curve[3] > 0
        chosen[list(targets.custom_curves)] = False
        groups.append(("log", np.flatnonzero(chosen & logarithmic)))
        groups.append(("linear", np.flatnonzero(chosen & ~logarithmic)))
        # Deeper towers of square roots break ECOS, and a Newton step makes up the difference.
        digits = None if self._encoding == POWER_CONES else 10
        per_t = np.where(t_unit > 0, 1 / t_unit, 0.0)
        for kind, nodes in (group for group in groups if len(group[1])):
            own, moved = {name: column[nodes] for name, column in numbers.items()}, None
            if self._form.controls:
                chance, kept = (
                    scaled(rows, None, bounds.unit) @ step + rows @ (centre - near)
                    for rows in (scaled(reads.chance[nodes], 1 / own["h_unit"]), reads.kept[nodes])
                )
                moved = chance, kept
            t_step = scaled(reads.t[nodes], per_t[nodes], bounds.unit) @ step
            cost, cones = loss_term(own, t_step, kind, targets.gamma[nodes], digits, moved)
            yield nodes, cp.multiply(own["weight"], cost), cones

    def _expansion(self, nodes: Indices, log_scale: Floats) -> tuple[Any, Any]:
        """These costs to first order, and the second-order term of the Lagrangian."""
        form, coupling, bounds = self._form, self._form.coupling, self._bounds
        # At p = 1 the slope is infinite, so expand a hair above.
        slopes = coupling.slopes(np.maximum(self._frame.centre, 1e-10 * bounds.unit))
        of_exponent, of_q = coupling.gradients(slopes)
        loss, weight = coupling.exposed.loss, form.targets.loss
        if form.attacks:
            weight = weight + form.attacks.expected(self._frame.strikes, len(weight))
        cost = np.exp(np.log(loss) - slopes.q - log_scale)
        half = (cost * weight / loss / 2)[nodes]
        by_exponent = (slopes.exponent_bend * slopes.per_exponent)[nodes]
        by_t = (slopes.t_bend * slopes.per_t * slopes.per_exponent)[nodes]
        if form.controls:
            parts = [
                (of_q, np.ones(len(nodes))),
                (of_exponent, by_exponent),
                (coupling.reads.t, by_t),
            ]
        else:  # The three outer products are parallel.
            per_t, per_exponent = slopes.per_t[nodes], slopes.per_exponent[nodes]
            parts = [(coupling.reads.t, per_t**2 * (per_exponent**2 + by_exponent) + by_t)]
        squares = 0
        for rows, bend in parts:
            if len(bent := np.flatnonzero(half * bend > 0)):
                roots = scaled(rows[nodes[bent]], np.sqrt(half * bend)[bent], bounds.unit)
                squares += cp.sum_squares(roots @ bounds.step)
        falls = scaled(of_q[nodes], cost[nodes], bounds.unit) @ bounds.step
        return np.where(coupling.struck, cost, 0.0)[nodes] - falls, squares

    def _attackers(self, attacks: Attacks, costs: Any, exposure: Floats) -> Term:
        """The k largest harms are the least of k * threshold + the excesses over that threshold."""
        form, count = self._form, len(attacks.loss)
        scale = self._scale[form.components.of_target[attacks.target]]
        harm = attacks.loss * exposure[attacks.target] / scale
        unit = np.bincount(attacks.attacker, attacks.best_reply(exposure) * harm) / attacks.count
        unit = np.where(unit > 0, np.minimum(unit, 1e4), 1.0)
        self._per_harm = 1 / unit[attacks.attacker]
        part = np.nan_to_num(attacks.loss / form.coupling.exposed.loss[attacks.target])
        shape = count, form.targets.size
        harms = entries(part * self._per_harm, np.arange(count), attacks.target, shape) @ costs
        threshold, excess = cp.Variable(len(unit), nonneg=True), cp.Variable(count, nonneg=True)
        self._covered = harms <= threshold[attacks.attacker] + excess
        return (attacks.count * unit) @ threshold + unit[attacks.attacker] @ excess, [self._covered]

    def _source_terms(self) -> list[Term]:
        sources, step, terms = self._form.sources, self._bounds.edge_step, []
        centre, unit = self._frame.centre[self._edges], self._bounds.unit[self._edges]
        if count := len(self._copied):
            copy, size = cp.Variable(count), len(unit)
            self._copy = step[self._copied] == copy
            placed = entries(1.0, self._copied, np.arange(count), (size, count))
            step = cp.multiply(1.0 - sources.custom[sources.node], step) + placed @ copy
            terms.append((0, [self._copy]))
        amounts = centre + cp.multiply(unit, step)
        terms.append((0, custom_constraints(sources, amounts, self._typical)))
        if not sources.has_utilities:
            return terms
        numbers = utility_numbers(sources, centre, unit, self._edge_scale)
        logs = np.flatnonzero(sources.utility[2])
        if self._encoding == NEWTON:
            numbers["gain"] += numbers["log_weight"] * numbers["log_slope"]
            numbers["bend"] += numbers["log_weight"] * numbers["log_slope"] ** 2 / 2
            logs = logs[:0]
        custom = {e: f.near(centre[e] + unit[e]) for e, f in sources.custom_utilities.items()}
        shape = bool(numbers["bend"].any()), logs, custom
        return [*terms, utility_term(numbers, step, amounts, shape)]


def custom_constraints(side: Side, amounts: Any, typical: Floats) -> list[Any]:
    """The custom constraints of all of a side's nodes that have edges."""
    return [
        constraint
        for node, custom in side.custom_constraints.items()
        if len(edges := side.edges_of(node))
        for constraint in custom.scaled(amounts[edges], typical[edges])
    ]


_NOTICEABLE = 1e-7


@np.errstate(all="ignore")
def unmet_constraints(form: Form) -> list[Fault]:
    """Give each constrained node amounts of its own, and bring a plan as near to them as it goes.

    The built-in bounds are known to be feasible. Where no solver can decide, nothing is refused:
    the certificate still guards the answer.
    """
    floor = form.targets.edge_floor
    unit = np.where(form.edge_reach > floor, form.edge_reach - floor, 0.0)
    bounds = Bounds(form, form.coupling.box[0], form.coupling.units(unit))
    own, constraints = {}, []
    for side in form.sides:
        for node, custom in side.custom_constraints.items():
            if len(edges := side.edges_of(node)):
                size = np.where(unit[edges] > 0, unit[edges], form.edge_reach.max() or 1.0)
                shift = cp.Variable(len(edges))
                amounts = bounds.amounts[edges] + cp.multiply(size, shift)
                own[side, node] = shift, size
                constraints += [amounts / size >= 0, *custom.scaled(amounts, floor[edges] + size)]
    if not own:
        return []
    distance = cp.Minimize(sum(cp.norm1(shift) for shift, _ in own.values()))
    if not solve_once(cp.Problem(distance, bounds.constraints + constraints), "CLARABEL", True):
        return [fault for side in form.sides for fault in _contradictions(side, floor + unit)]
    plan = np.maximum(bounds.amounts.value, 0.0)
    return [
        Fault(
            "its custom constraints cannot be met within the network's budgets, bounds and other "
            f"constraints: the nearest plan is {abs(shift.value) @ size:.6g} away; relax them",
            side.label(node),
        )
        for (side, node), (shift, size) in own.items()
        if abs(shift.value).sum() > _NOTICEABLE
        and side.custom_constraints[node].violation(plan[side.edges_of(node)]) > _NOTICEABLE
    ]


def _contradictions(side: Side, typical: Floats) -> Iterator[Fault]:
    for node, custom in side.custom_constraints.items():
        if len(edges := side.edges_of(node)):
            size = np.where(typical[edges] > 0, typical[edges], 1.0)
            share = cp.Variable(len(edges), nonneg=True)
            problem = cp.Problem(cp.Minimize(0), custom.scaled(cp.multiply(size, share), size))
            if not solve_once(problem, "CLARABEL", cautious=True):
                cause = "no amounts of 0 or more meet its custom constraints; relax them"
                yield Fault(cause, side.label(node))
