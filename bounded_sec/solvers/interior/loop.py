"""Follow the central path until the certificate accepts a plan."""

from __future__ import annotations

import numpy as np

from bounded_sec.certificate.fit import fit
from bounded_sec.certificate.judge import Judge
from bounded_sec.errors import ModelError, list_names
from bounded_sec.model.arrays import Model
from bounded_sec.plan import Status
from bounded_sec.solvers.interior.linear import MOST_DENSE_ROWS, TooDense
from bounded_sec.solvers.interior.path import Path
from bounded_sec.solvers.progress import Progress

_MOST_ITERATIONS = 300
_FEW_EDGES = 20_000


def solve_interior(model: Model, judge: Judge, progress: Progress) -> None:
    """Iterate until the certificate accepts a plan, or no step helps."""
    if model.custom:
        labels = (side.names[node] for side in model.sides for node in np.flatnonzero(side.custom))
        raise ModelError(
            f"Interior takes built-in curves and utilities only, and {list_names(labels)} have "
            "custom terms; use ADMM() or Central()"
        )
    progress.method = "interior"
    try:
        _iterate(model, judge, progress)
    except TooDense:
        progress.reason = (
            f"The sources are so many and so entwined that the factor would exceed "
            f"{MOST_DENSE_ROWS:,} dense rows; use ADMM()."
        )


def _iterate(model: Model, judge: Judge, progress: Progress) -> None:
    with np.errstate(all="ignore"):
        path = Path(model)
    # Amounts are as exact as mu, or only its root where a bound barely binds. So aim well below
    # tol, and settle for less only where iterations are dear.
    goal, converged = max(progress.tol / 100, 1e-20), False
    enough = max(progress.tol, goal) if model.n_edges > _FEW_EDGES else goal
    for iteration in range(_MOST_ITERATIONS):
        with np.errstate(all="ignore"):
            stuck, gap = not path.step(), np.nan
            late = progress.out_of_time() or (iteration >= 30 and iteration % 5 == 4)
            if path.is_within(enough) or stuck or late:
                amounts, multipliers = path.rounded()
                amounts = fit(model, amounts, multipliers, near=progress.tol)
                gap = progress.offer(judge.certify(amounts, multipliers)).gap
            objective = path.objective
        progress.record(objective, path.primal_residual, path.dual_residual, gap)
        if progress.certified or stuck or progress.stop is Status.TIME_LIMIT:
            return
        if converged := converged or path.is_within(goal):
            path.look_closer()
