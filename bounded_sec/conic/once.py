"""Solve a CVXPY problem once, for a caller that will judge the answer itself."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

CAUTIOUS_CLARABEL = {"max_step_fraction": 0.8, "min_switch_step_length": 1e-3}

_OPTIONS: dict[str, dict[str, Any]] = {
    "CLARABEL": dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    | dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"), 1e-2)
    | {"accept_unknown": True, "equilibrate_min_scaling": 1e-8, "equilibrate_max_scaling": 1e8},
    "ECOS": dict.fromkeys(("feastol", "abstol", "reltol"), 1e-11)
    | dict.fromkeys(("feastol_inacc", "abstol_inacc", "reltol_inacc"), 1e-2)
    | {"max_iters": 200},
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 5_000},
}
_TIME_LIMITS = {"CLARABEL": "time_limit", "SCS": "time_limit_secs"}  # ECOS has none.


def solve_once(problem: Any, solver: str, cautious: bool = False, seconds: float = np.inf) -> bool:
    """Whether the solver left a point in the problem's variables, however inexact.

    ``Problem.solve`` would warn of an inexact point, and keep the old values after a failure.
    """
    options = _OPTIONS[solver] | (CAUTIOUS_CLARABEL if cautious and solver == "CLARABEL" else {})
    if solver in _TIME_LIMITS and seconds < np.inf:
        options[_TIME_LIMITS[solver]] = max(seconds, 1e-3)
    try:
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=dict(options))
        raw = chain.solve_via_data(problem, data, solver_opts=options)
    except (cp.SolverError, ValueError):  # A cone that the solver lacks, or data past its range.
        return False
    # These two catch Ctrl-C themselves, and report it as a status.
    if isinstance(raw, dict) and (
        raw["info"].get("exitFlag") == -4 if solver == "ECOS" else raw["info"]["status_val"] == -5
    ):
        raise KeyboardInterrupt
    solution = chain.invert(raw, inverse)
    if solution.status not in cp.settings.SOLUTION_PRESENT:
        return False
    if not all(np.isfinite(value).all() for value in solution.primal_vars.values()):
        return False
    with np.errstate(all="ignore"):
        problem.unpack(solution)
    return True
