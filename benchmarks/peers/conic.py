"""A vectorised, sparse CVXPY model."""

from __future__ import annotations

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.check import TOL, WHOLE_TOL
from benchmarks.problem import Answer, Problem

# Clarabel and ECOS aim at 1e-8 by default. SCS aims at 1e-5, so it is asked for what is judged.
_OPTIONS: dict[str, dict[str, Any]] = {
    "CLARABEL": {},
    "ECOS": {"max_iters": 200},
    "ECOS_BB": {"mi_rel_eps": WHOLE_TOL, "mi_max_iters": 10_000},
    "SCS": {"eps_abs": TOL, "eps_rel": TOL},
}


def solve_cvxpy(p: Problem, solver: str, power_cones: bool) -> Answer:
    """Without ``power_cones``, CVXPY writes each power as a fraction, in second-order cones."""
    z = cp.Variable(len(p.floor), boolean=p.whole)
    above, below = np.flatnonzero(p.high < np.inf), np.flatnonzero(p.low > -np.inf)
    highs = [p.rows[above] @ z <= p.high[above]] if len(above) else []
    lows = [p.rows[below] @ z >= p.low[below]] if len(below) else []
    constraints = [*highs, *lows, z >= p.floor]
    if len(i := np.flatnonzero(p.cap < np.inf)):
        constraints.append(z[i] <= p.cap[i])
    t = p.effects @ z
    if p.periods > 1:
        spending, t = t, cp.Variable(len(p.loss))
        constraints.append(t == p.carried @ t + spending)
    with warnings.catch_warnings():
        # Of fractions and of inexact answers: the status and the check tell both.
        warnings.simplefilter("ignore")
        chances = _chances(p, t, power_cones, constraints)
        if p.attacks:
            # The sum of the k largest c is the least of k theta + sum(max(c - theta, 0)).
            chance, excess = (cp.Variable(len(p.loss), nonneg=True) for _ in range(2))
            theta = cp.Variable()
            strikes = cp.multiply(p.struck_loss, chance) <= theta + excess
            constraints += [strikes, *(values <= chance[group] for group, values in chances)]
            loss = p.loss @ chance + p.attacks * theta + cp.sum(excess)
        else:
            loss = sum(p.loss[group] @ values for group, values in chances)
        model = cp.Problem(cp.Minimize(loss - _utility(p, z)), constraints)
        solver = "ECOS_BB" if p.whole else solver
        try:
            model.solve(solver=solver, **_OPTIONS[solver])
        except cp.SolverError:
            return Answer("solver_error", claimed=False)
    claimed = model.status == cp.OPTIMAL
    if z.value is None:
        return Answer(model.status, claimed=False)
    if p.whole:  # ECOS_BB gives no bound; its word stands for one.
        return Answer(model.status, claimed, z.value, bound=np.inf if claimed else np.nan)
    multipliers = np.zeros(len(p.low))
    multipliers[above] += sum(row.dual_value for row in highs)
    multipliers[below] -= sum(row.dual_value for row in lows)
    shares = strikes.dual_value if p.attacks else None
    return Answer(model.status, claimed, z.value, multipliers, shares, model.solver_stats.num_iters)


def _chances(p: Problem, t: Any, power_cones: bool, cones: list[Any]) -> list[tuple[Any, Any]]:
    """Each group of terms that can share one expression, and its exp(-h ** gamma)."""
    a, b, c, d = p.curve
    # One cone constraint takes any mix of gammas; cp.power takes one number.
    kinds = np.column_stack([c > 0, p.gamma < 1 if power_cones else p.gamma])
    chances = []
    for kind in np.unique(kinds, axis=0):
        i = np.flatnonzero((kinds == kind).all(axis=1))
        own, gamma = t if len(i) == len(kinds) else t[i], p.gamma[i]
        if kind[0]:
            h = a[i] + cp.multiply(c[i], cp.log1p(cp.multiply(d[i], own)))
        else:
            h = a[i] + cp.multiply(b[i], own)
        if gamma[0] < 1:
            h = _through_cones(h, gamma, cones) if power_cones else cp.power(h, float(gamma[0]))
        chances.append((i, cp.exp(-h)))
    return chances


def _through_cones(h: Any, gamma: Any, cones: list[Any]) -> Any:
    """A variable held below h ** gamma by constraints that are added to ``cones``."""
    if not h.is_affine():
        below = cp.Variable(h.size)
        cones.append(below <= h)
        h = below
    power = cp.Variable(h.size)
    cones.append(cp.PowCone3D(h, np.ones(h.size), power, gamma))
    return power


def _utility(p: Problem, z: Any) -> Any:
    slope, curvature, weight, offset = p.utility
    terms = [slope @ z] if slope.any() else []
    if len(i := np.flatnonzero(curvature)):
        terms.append(-curvature[i] / 2 @ cp.square(z[i]))
    if len(i := np.flatnonzero(weight)):
        terms.append(weight[i] @ cp.log(offset[i] + z[i]))
    return sum(terms)
