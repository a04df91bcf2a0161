"""Decide whether the custom constraints can be met, and if not, whose cannot."""

from __future__ import annotations

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from bounded_sec.conic.network import Bounds
from bounded_sec.conic.once import solve_once
from bounded_sec.errors import Fault
from bounded_sec.model.arrays import Model, Side
from bounded_sec.model.table import Floats

_NOTICEABLE = 1e-7


@np.errstate(all="ignore")
def unmet_constraints(model: Model) -> list[Fault]:
    """Give each constrained node amounts of its own, and bring a plan as near to them as it goes.

    The built-in bounds are known to be feasible. Where no solver can decide, nothing is refused:
    the certificate still guards the answer.
    """
    floor = model.targets.edge_floor
    unit = np.where(model.edge_reach > floor, model.edge_reach - floor, 0.0)
    bounds = Bounds(model, floor, unit)
    own, constraints = {}, []
    for side in model.sides:
        for node, rule in side.rules.items():
            if len(edges := side.edges_of(node)):
                size = np.where(unit[edges] > 0, unit[edges], model.edge_reach.max() or 1.0)
                shift = cp.Variable(len(edges))
                amounts = bounds.amounts[edges] + cp.multiply(size, shift)
                own[side, node] = shift, size
                constraints += [amounts / size >= 0, *rule.scaled(amounts, floor[edges] + size)]
    if not own:
        return []
    distance = cp.Minimize(sum(cp.norm1(shift) for shift, _ in own.values()))
    if not solve_once(cp.Problem(distance, bounds.constraints + constraints), "CLARABEL", True):
        return [fault for side in model.sides for fault in _contradictions(side, floor + unit)]
    plan = np.maximum(bounds.amounts.value, 0.0)
    return [
        Fault(
            "its custom constraints cannot be met within the network's budgets, bounds and other "
            f"constraints: the nearest plan is {abs(shift.value) @ size:.6g} away; relax them",
            side.label(node),
        )
        for (side, node), (shift, size) in own.items()
        if abs(shift.value).sum() > _NOTICEABLE
        and side.rules[node].violation(plan[side.edges_of(node)]) > _NOTICEABLE
    ]


def _contradictions(side: Side, typical: Floats) -> Iterator[Fault]:
    for node, rule in side.rules.items():
        if len(edges := side.edges_of(node)):
            size = np.where(typical[edges] > 0, typical[edges], 1.0)
            share = cp.Variable(len(edges), nonneg=True)
            problem = cp.Problem(cp.Minimize(0), rule.scaled(cp.multiply(size, share), size))
            if not solve_once(problem, "CLARABEL", cautious=True):
                cause = "no amounts of 0 or more meet its custom constraints; relax them"
                yield Fault(cause, side.label(node))
