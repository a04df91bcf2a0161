"""The problem as a smooth programme for IPOPT, through casadi.

Each t is a variable of its own, which keeps the Hessian diagonal.
"""

from __future__ import annotations

from typing import Any

import casadi
import numpy as np
from scipy import sparse

from benchmarks.problem import Answer, Problem

_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "bound_relax_factor": 0.0,  # A power of an exponent below 0 is not a number.
        "jac_c_constant": "yes",
    },
}


def solve_ipopt(p: Problem) -> Answer:
    n, live = len(p.floor), np.flatnonzero(p.stock(p.reach) > 0)
    z, t = casadi.MX.sym("z", n), casadi.MX.sym("t", len(live))
    gamma, a, b, c, d = (column[live] for column in (p.gamma, *p.curve))
    h = t * b + a
    if c.any():
        h += casadi.log1p(t * d) * c
    chance = casadi.exp(-(h**gamma if (gamma < 1).any() else h))
    objective = casadi.dot(chance, p.loss[live]) - _utility(p, z)
    stocks = (p.carried - sparse.eye_array(len(p.loss))).tocsr()[live][:, live]
    # MUMPS is several times as fast when each budget is 1 as when each of its entries is.
    size = np.where((p.high > 0) & (p.high < np.inf), p.high, np.maximum(abs(p.rows).sum(1), 1))
    size[p.n_priced :] = 1
    limits = sparse.diags_array(1 / size) @ p.rows
    matrix = sparse.csc_matrix(sparse.block_array([[limits, None], [p.effects[live], stocks]]))
    zeros, unbounded = np.zeros(len(live)), np.full(len(live), np.inf)
    # Each with its lower and upper bounds. A node with no edge leaves a hole in the sums.
    variables: list[Any] = [(z, p.floor, p.cap), (t, zeros, unbounded)]
    sums = casadi.densify(casadi.DM(matrix) @ casadi.vertcat(z, t))
    rows: list[Any] = [(sums, np.r_[p.low / size, zeros], np.r_[p.high / size, zeros])]
    if p.attacks:
        theta, excess = casadi.MX.sym("theta"), casadi.MX.sym("excess", len(live))
        objective += p.attacks * theta + casadi.sum1(excess)
        variables += [(theta, [0.0], [np.inf]), (excess, zeros, unbounded)]
        rows.append((chance * p.struck_loss[live] - theta - excess, -unbounded, zeros))
    (x, lbx, ubx), (g, lbg, ubg) = (
        [casadi.vertcat(*parts) for parts in zip(*blocks, strict=True)]
        for blocks in (variables, rows)
    )
    settings = _OPTIONS["ipopt"] | {"jac_d_constant": "no" if p.attacks else "yes"}
    programme = {"x": x, "f": objective, "g": g}
    solver = casadi.nlpsol("network", "ipopt", programme, _OPTIONS | {"ipopt": settings})
    found = solver(x0=0.1, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
    duals, shares = found["lam_g"].full().ravel(), np.zeros(len(p.loss))
    if p.attacks:
        shares[live] = duals[-len(live) :]
    status, rounds = solver.stats()["return_status"], solver.stats()["iter_count"]
    best, multipliers = found["x"].full().ravel()[:n], duals[: len(size)] / size
    return Answer(status, status == "Solve_Succeeded", best, multipliers, shares, rounds)


def _utility(p: Problem, z: Any) -> Any:
    slope, curvature, weight, offset = p.utility
    utility = casadi.dot(z, slope)
    if curvature.any() or weight.any():
        utility += casadi.dot(casadi.log(z + offset), weight) - casadi.dot(z**2, curvature / 2)
    return utility
