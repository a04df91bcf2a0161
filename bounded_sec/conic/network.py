"""OP-B as one vectorised CVXPY problem, centred on a plan and scaled by its neighbourhood."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from bounded_sec.conic.solvers import solve_once
from bounded_sec.conic.terms import (
    Term,
    loss_numbers,
    loss_term,
    utility_numbers,
    utility_term,
)
from bounded_sec.errors import Fault
from bounded_sec.form.arrays import Floats, Indices, Mask
from bounded_sec.form.sides import Side, Targets
from bounded_sec.form.standard import Form

POWER_CONES, SQUARE_ROOTS, NEWTON = "power cones", "second-order cones", "Newton step"


class Frame(NamedTuple):
    """Amounts are ``centre + unit * step``; ``level`` is the size of each edge's price."""

    centre: Floats
    unit: Floats
    level: Floats


class Sums(NamedTuple):
    """Rows that bound some nodes' sums: sign * (sum - bound) / size <= 0, or == 0."""

    nodes: Indices
    per_unit: Floats  # sign / size
    constraint: Any


class Bounds:
    """The amounts as a CVXPY expression, and the constraints of the built-in bounds."""

    def __init__(self, form: Form, centre: Floats, unit: Floats) -> None:
        floor, cap = form.targets.edge_floor, form.targets.edge_cap
        self._centre, self._moves = centre, form.edge_reach > floor
        self.unit = unit = np.where(self._moves, unit, 0.0)
        self.step = cp.Variable(form.n_edges, name="step")
        self.amounts = centre + cp.multiply(unit, self.step)
        self._room = np.where(self._moves, (centre - floor) / unit, 0.0)
        self._capped = np.flatnonzero((cap <= form.edge_reach) | ~self._moves)
        self._cap_room = np.where(self._moves, (cap - centre) / unit, 1.0)[self._capped]
        self._floors = self.step >= -self._room
        self._caps = cp.multiply(1 / np.maximum(self._cap_room, 1), self.step[self._capped]) <= (
            np.minimum(self._cap_room, 1)
        )
        self.target_sums, self.source_sums = (self._sums(side) for side in form.sides)
        self.constraints = [self._floors, *([self._caps] if len(self._capped) else [])]
        self.constraints += [sums.constraint for sums in self.target_sums + self.source_sums]

    def summing(self, side: Side, weights: Floats, nodes: Indices) -> Any:
        """Each of these nodes' weighted sum of its edges' steps."""
        entries = weights, (side.node, np.arange(len(weights)))
        return sparse.csr_array(entries, (side.size, len(weights)))[nodes] @ self.step

    def binding(self, dual_unit: Floats) -> tuple[Mask, Mask]:
        """The edges at their floor and at their cap: those whose dual outweighs the slack."""
        step, at_cap = self.step.value, np.zeros(len(self.unit), bool)
        at_floor = step + self._room < np.minimum(self._floors.dual_value / dual_unit, 1e-3)
        if len(self._capped):
            dual = self._caps.dual_value / dual_unit[self._capped]
            at_cap[self._capped] = self._cap_room - step[self._capped] < np.minimum(dual, 1e-3)
        return at_floor | ~self._moves, at_cap

    def _sums(self, side: Side) -> list[Sums]:
        total, widest = side.total(self._centre), side.largest(self.unit, 0.0)
        equal, made = side.lower == side.upper, []
        for sign, bound, chosen in (
            (1, side.upper, equal),
            (1, side.upper, ~equal & np.isfinite(side.upper)),
            (-1, side.lower, ~equal & (side.lower > side.committed)),
        ):
            if len(nodes := np.flatnonzero(chosen & (widest > 0))):
                per_unit = sign / np.maximum(widest, abs(bound - total))
                rows = self.summing(side, self.unit * per_unit[side.node], nodes)
                room = ((bound - total) * per_unit)[nodes]
                made.append(
                    Sums(nodes, per_unit[nodes], rows == room if chosen is equal else rows <= room)
                )
        return made


class NetworkProblem:
    """``encoding`` says how the built-in losses enter: exactly, or by their quadratic model."""

    def __init__(self, form: Form, frame: Frame, encoding: str) -> None:
        self._form, self._frame, self._encoding = form, frame, encoding
        targets, sources = form.sides
        self._bounds = bounds = Bounds(form, frame.centre, frame.unit)
        # Components are independent, so each may have its own unit for the objective.
        parts = form.components
        part = parts.of_target[targets.node]
        scale = parts.total(part, frame.level * bounds.unit) / parts.total(part, bounds.unit > 0)
        scale = np.where(scale > 0, scale, 1.0)
        self._target_scale, self._source_scale = scale[parts.of_target], scale[parts.of_source]
        self._scale = scale[part]
        # A custom source acts on a copy of its steps. The copy's duals are its edge prices.
        self._copied = np.flatnonzero(sources.custom[sources.node])
        terms = [*self._losses(), *self._source_terms(), (0, bounds.constraints)]
        terms.append((0, custom_constraints(targets, bounds.amounts, frame.centre + frame.unit)))
        objective = cp.Minimize(sum(term for term, _ in terms))
        self.problem = cp.Problem(objective, [c for _, constraints in terms for c in constraints])

    def answer(self) -> tuple[Floats, Floats, Floats]:
        """After a solve: the amounts, the budgets' multipliers and the edge prices."""
        (targets, sources), bounds, frame = self._form.sides, self._bounds, self._frame
        at_floor, at_cap = bounds.binding(frame.level * frame.unit / self._scale)
        amounts = np.where(at_cap, targets.edge_cap, frame.centre + bounds.unit * bounds.step.value)
        amounts = np.where(at_floor, targets.edge_floor, np.maximum(amounts, targets.edge_floor))
        multipliers = np.zeros(sources.size)
        for nodes, per_unit, constraint in bounds.source_sums:
            multipliers[nodes] += constraint.dual_value * per_unit * self._source_scale[nodes]
        prices = multipliers[sources.node]
        if len(self._copied):
            per_unit = np.nan_to_num(self._scale / bounds.unit, posinf=0.0)[self._copied]
            prices[self._copied] += self._copy.dual_value * per_unit
        spent = sources.total(amounts)
        slack = abs(np.where(multipliers > 0, sources.upper, sources.lower) - spent)
        level = sources.total(frame.level * frame.unit) / sources.total(frame.unit)
        binds = slack * level <= abs(multipliers) * sources.total(frame.unit)
        return amounts, np.where(binds, multipliers, 0.0), prices

    def _losses(self) -> list[Term]:
        targets, bounds, frame = self._form.targets, self._bounds, self._frame
        t, t_unit = targets.effective(frame.centre), targets.effective(bounds.unit)
        row = targets.effectiveness * bounds.unit / t_unit[targets.node]
        log_scale = np.log(self._target_scale) + targets.excess_log_loss(100 * frame.level)
        reference = np.maximum(t, t_unit / 100)
        numbers = loss_numbers(targets, t, t_unit, reference, log_scale)
        live = targets.responsive & (t_unit > 0)
        groups: list[tuple[Any, Indices]] = [
            (f.near(t[i] + t_unit[i]), np.array([i]))
            for i, f in targets.custom_curves.items()
            if live[i]
        ]
        live[list(targets.custom_curves)] = False
        terms = []
        if self._encoding == NEWTON and len(nodes := np.flatnonzero(live)):
            step = bounds.summing(targets, row, nodes)
            terms.append(_quadratic_loss(targets, nodes, step, (t, t_unit), log_scale))
        else:
            logarithmic = targets.curve[3] > 0
            groups += [
                ("log", np.flatnonzero(live & logarithmic)),
                ("linear", np.flatnonzero(live & ~logarithmic)),
            ]
        # Deeper towers of square roots break ECOS, and a Newton step makes up the difference.
        digits = None if self._encoding == POWER_CONES else 10
        for kind, nodes in groups:
            if len(nodes):
                own = {name: column[nodes] for name, column in numbers.items()}
                step = bounds.summing(targets, row, nodes)
                terms.append(loss_term(own, step, kind, targets.gamma[nodes], digits))
        return terms

    def _source_terms(self) -> list[Term]:
        sources, bounds, frame = self._form.sources, self._bounds, self._frame
        step, terms = bounds.step, []
        if count := len(self._copied):
            copy, size = cp.Variable(count), len(bounds.unit)
            self._copy = step[self._copied] == copy
            placed = sparse.csr_array(
                (np.ones(count), (self._copied, np.arange(count))), (size, count)
            )
            step = cp.multiply(1.0 - sources.custom[sources.node], step) + placed @ copy
            terms.append((0, [self._copy]))
        amounts = frame.centre + cp.multiply(bounds.unit, step)
        terms.append((0, custom_constraints(sources, amounts, frame.centre + frame.unit)))
        if not sources.has_utilities:
            return terms
        numbers = utility_numbers(sources, frame.centre, bounds.unit, self._scale)
        logs = np.flatnonzero(sources.utility[2])
        if self._encoding == NEWTON:
            numbers["gain"] += numbers["log_weight"] * numbers["log_slope"]
            numbers["bend"] += numbers["log_weight"] * numbers["log_slope"] ** 2 / 2
            logs = logs[:0]
        custom = {
            e: f.near(frame.centre[e] + bounds.unit[e]) for e, f in sources.custom_utilities.items()
        }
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


def _quadratic_loss(
    targets: Targets, nodes: Indices, step: Any, frame: tuple[Floats, Floats], log_scale: Floats
) -> Term:
    t, t_unit = frame
    # At p = 1 the slope is infinite, so expand a hair above.
    log_marginal, decay = targets.log_marginal(np.maximum(t, 1e-10 * t_unit))
    slope = (np.exp(log_marginal - log_scale) * t_unit)[nodes]
    root = np.sqrt(slope * (decay * t_unit)[nodes] / 2)
    return cp.sum_squares(cp.multiply(root, step)) - slope @ step, []


_NOTICEABLE = 1e-7


@np.errstate(all="ignore")
def unmet_constraints(form: Form) -> list[Fault]:
    """Give each constrained node amounts of its own, and bring a plan as near to them as it goes.

    The built-in bounds are known to be feasible. Where no solver can decide, nothing is refused:
    the certificate still guards the answer.
    """
    floor = form.targets.edge_floor
    unit = np.where(form.edge_reach > floor, form.edge_reach - floor, 0.0)
    bounds = Bounds(form, floor, unit)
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
