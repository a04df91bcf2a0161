"""The network as a smooth programme for IPOPT, through casadi, with its numbers brought near 1.

Each target's t is a variable of its own, which keeps the Hessian diagonal.
"""

from __future__ import annotations

from typing import Any

import casadi
import numpy as np
from scipy import sparse

from benchmarks.answer import Answer, incidence
from bounded_sec.errors import ModelError
from bounded_sec.form.arrays import Floats, Indices
from bounded_sec.form.sides import Sources, Targets
from bounded_sec.form.standard import Form

_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "bound_relax_factor": 0.0,  # A power of an exponent below 0 is not a number.
        "jac_c_constant": "yes",
        "jac_d_constant": "yes",
    },
}


def solve_ipopt(form: Form) -> Answer:
    if form.custom:
        raise ModelError("IPOPT cannot take custom CVXPY terms")
    targets, sources = form.sides
    unit = _or_one(np.fmin(targets.natural_amounts[targets.node], form.edge_reach))
    t_unit = _or_one(targets.largest(targets.effectiveness * unit))
    scale = float(_or_one(targets.cost(np.zeros(targets.size)).mean()))
    live = np.flatnonzero(targets.responsive & (targets.most_effective(form.edge_reach) > 0))

    x, t = casadi.MX.sym("x", form.n_edges), casadi.MX.sym("t", len(live))
    objective = _perceived_loss(targets, live, t * t_unit[live]) - _utility(sources, x * unit)
    rows, lower, upper = _rows(form, live, unit, t_unit)
    variables = casadi.vertcat(x, t)
    sums = casadi.densify(casadi.DM(rows) @ variables)  # A node with no edge leaves a hole.
    programme = {"x": variables, "f": objective / scale, "g": sums}
    solver = casadi.nlpsol("network", "ipopt", programme, _OPTIONS)
    found = solver(
        x0=0.1,
        lbx=np.r_[targets.edge_floor / unit, np.zeros(len(live))],
        ubx=np.r_[targets.edge_cap / unit, np.full(len(live), np.inf)],
        lbg=lower,
        ubg=upper,
    )
    amounts = found["x"].full().ravel()[: form.n_edges] * unit
    multipliers = found["lam_g"].full().ravel()[: sources.size] * scale / _or_one(sources.upper)
    status, rounds = solver.stats()["return_status"], solver.stats()["iter_count"]
    return Answer(status, status == "Solve_Succeeded", amounts, multipliers, rounds=rounds)


def _or_one(sizes: Floats) -> Floats:
    return np.where(sizes > 0, sizes, 1.0)


def _perceived_loss(targets: Targets, live: Indices, t: Any) -> Any:
    gamma, a, b, c, d = (column[live] for column in targets.curve)
    h = t * b + a
    if c.any():
        h += casadi.log1p(t * d) * c
    return casadi.dot(casadi.exp(-(h**gamma)), targets.loss[live])


def _utility(sources: Sources, amounts: Any) -> Any:
    slope, curvature, weight, offset = sources.utility
    utility = casadi.dot(amounts, slope)
    if sources.curved:
        utility += casadi.dot(casadi.log(amounts + offset), weight)
        utility -= casadi.dot(amounts**2, curvature / 2)
    return utility


def _rows(form: Form, live: Indices, unit: Floats, t_unit: Floats) -> tuple[Any, Floats, Floats]:
    """The scaled rows and their bounds: budgets, then bounded targets, then what each t is."""
    targets, sources = form.sides
    bounded = np.flatnonzero((targets.lower > 0) | (targets.upper < np.inf))
    blocks, lower, upper = [], [], []
    for side, nodes, size in (
        (sources, np.arange(sources.size), _or_one(sources.upper)),
        (targets, bounded, _or_one(targets.largest(unit))),
    ):
        blocks.append([incidence(side, unit / size[side.node])[nodes], None])
        lower.append(np.where(side.lower > 0, side.lower / size, -np.inf)[nodes])
        upper.append((side.upper / size)[nodes])
    effect = incidence(targets, targets.effectiveness * unit / t_unit[targets.node])
    blocks.append([effect[live], -sparse.eye_array(len(live))])
    matrix, zeros = sparse.csc_matrix(sparse.block_array(blocks)), np.zeros(len(live))
    return matrix, np.concatenate([*lower, zeros]), np.concatenate([*upper, zeros])
