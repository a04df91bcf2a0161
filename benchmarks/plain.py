"""The model a competent CVXPY user would write: vectorised and sparse, in the user's own units.

It shares no formulation with ``bounded_sec.conic``, and reads only the network's numbers.
"""

from __future__ import annotations

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.answer import Answer, incidence
from bounded_sec.form.custom import build_constraints
from bounded_sec.form.sides import Side, Sources, Targets
from bounded_sec.form.standard import Form

# Clarabel and ECOS aim at 1e-8 by default. SCS aims at 1e-5, so it is asked for what is judged.
_OPTIONS: dict[str, dict[str, Any]] = {
    "CLARABEL": {},
    "ECOS": {"max_iters": 200},
    "SCS": {"eps_abs": 1e-6, "eps_rel": 1e-6},
}


def solve_plain(form: Form, solver: str, power_cones: bool) -> Answer:
    """Without ``power_cones``, CVXPY writes each power as a fraction, in second-order cones."""
    targets, sources = form.sides
    amounts = cp.Variable(form.n_edges)
    spent = incidence(sources) @ amounts
    budgets = spent <= sources.upper
    obliged = np.flatnonzero(sources.lower)
    minimums = [spent[obliged] >= sources.lower[obliged]] if len(obliged) else []
    with warnings.catch_warnings():
        # Of fractions and of inexact answers: the status and the certificate tell both.
        warnings.simplefilter("ignore")
        loss, cones = _perceived_loss(targets, amounts, power_cones)
        constraints = [budgets, *minimums, *cones, *_bounds(targets, amounts)]
        constraints += _custom_constraints(targets, amounts) + _custom_constraints(sources, amounts)
        problem = cp.Problem(cp.Minimize(loss - _utility(sources, amounts)), constraints)
        try:
            problem.solve(solver=solver, **_OPTIONS[solver])
        except cp.SolverError:
            return Answer("solver_error", claimed=False)
    if amounts.value is None:
        return Answer(problem.status, claimed=False)
    multipliers = np.array(budgets.dual_value)
    for minimum in minimums:
        multipliers[obliged] -= minimum.dual_value
    claimed, rounds = problem.status == cp.OPTIMAL, problem.solver_stats.num_iters
    return Answer(problem.status, claimed, amounts.value, multipliers, rounds=rounds)


def _perceived_loss(targets: Targets, amounts: Any, power_cones: bool) -> tuple[Any, list[Any]]:
    """The sum of loss * exp(-h ** gamma), a term for each group of targets that can share one."""
    t = incidence(targets, targets.effectiveness) @ amounts
    terms: list[Any] = []
    cones: list[Any] = []
    for group, h in _exponents(targets, t):
        gamma = targets.gamma[group]
        # One cone constraint takes any mix of gammas; cp.power takes one number.
        kinds = gamma < 1 if power_cones else gamma
        for kind in np.unique(kinds):
            alike = np.flatnonzero(kinds == kind)
            power = h if len(alike) == len(group) else h[alike]
            if gamma[alike[0]] < 1 and power_cones:
                power = _through_cones(power, gamma[alike], cones)
            elif gamma[alike[0]] < 1:
                power = cp.power(power, float(kind))
            terms.append(targets.loss[group[alike]] @ cp.exp(-power))
    return sum(terms), cones


def _exponents(targets: Targets, t: Any) -> list[tuple[Any, Any]]:
    """The targets of each form of curve, and their h = -ln p."""
    _, a, b, c, d = targets.curve
    built_in = targets.loss > 0
    built_in[list(targets.custom_curves)] = False
    groups = [
        (np.array([target]), cp.hstack([curve.expression(t[target])]))
        for target, curve in targets.custom_curves.items()
    ]
    if len(i := np.flatnonzero(built_in & (c == 0))):
        groups.append((i, a[i] + cp.multiply(b[i], t[i])))
    if len(i := np.flatnonzero(built_in & (c > 0))):
        groups.append((i, a[i] + cp.multiply(c[i], cp.log1p(cp.multiply(d[i], t[i])))))
    return groups


def _through_cones(h: Any, gamma: Any, cones: list[Any]) -> Any:
    """A variable held below h ** gamma by constraints that are added to ``cones``."""
    if not h.is_affine():
        below = cp.Variable(h.size)
        cones.append(below <= h)
        h = below
    power = cp.Variable(h.size)
    cones.append(cp.PowCone3D(h, np.ones(h.size), power, gamma))
    return power


def _utility(sources: Sources, amounts: Any) -> Any:
    slope, curvature, weight, offset = sources.utility
    terms = [
        utility.expression(amounts[edge]) for edge, utility in sources.custom_utilities.items()
    ]
    if slope.any():
        terms.append(slope @ amounts)
    if len(i := np.flatnonzero(curvature)):
        terms.append(-curvature[i] / 2 @ cp.square(amounts[i]))
    if len(i := np.flatnonzero(weight)):
        terms.append(weight[i] @ cp.log(offset[i] + amounts[i]))
    return sum(terms)


def _bounds(targets: Targets, amounts: Any) -> list[Any]:
    """Those of the edges and of the targets. A bound that cannot bind gets no row."""
    bounds, received = [amounts >= targets.edge_floor], incidence(targets) @ amounts
    for values, cap in ((amounts, targets.edge_cap), (received, targets.upper)):
        if len(i := np.flatnonzero(cap < np.inf)):
            bounds.append(values[i] <= cap[i])
    if len(i := np.flatnonzero(targets.lower)):
        bounds.append(received[i] >= targets.lower[i])
    return bounds


def _custom_constraints(side: Side, amounts: Any) -> list[Any]:
    return [
        constraint
        for node, custom in side.custom_constraints.items()
        for constraint in build_constraints(
            custom.custom, custom.names, amounts[side.edges_of(node)]
        )
    ]
