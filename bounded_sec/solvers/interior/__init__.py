"""A primal-dual interior method: Mehrotra's predictor-corrector on a weighted central path.

A *quantity* is a variable or the value of a row of G. Each bound on one has a slack s and a dual d,
and the path is

    gradient of the Lagrangian = 0,    s = sign * (quantity - bound),    s * d = mu * weight

A pair's weight is its quantity's size times the level of the prices on it, so the iterates are the
same in any units. See Nocedal and Wright, Numerical Optimization, chapters 14 and 19.

``path`` takes the steps. ``bipartite`` and ``coupled`` linearise a form of their kind, and solve
their KKT systems by ``kkt`` and by ``solvers.least_squares``.
"""

from __future__ import annotations

import numpy as np

from bounded_sec.certificate.certifier import Certifier
from bounded_sec.errors import ModelError, list_names
from bounded_sec.form.standard import Form
from bounded_sec.solvers.cholesky import MOST_DENSE_ROWS, TooDense
from bounded_sec.solvers.interior.bipartite import BipartiteIterate
from bounded_sec.solvers.interior.coupled import CoupledIterate
from bounded_sec.solvers.interior.path import follow_path
from bounded_sec.solvers.progress import Progress
from bounded_sec.solvers.reduction import Reduction

_MOST_PATHS = 6


def solve_interior(form: Form, certifier: Certifier, progress: Progress) -> None:
    if form.custom:
        labels = (side.names[node] for side in form.sides for node in np.flatnonzero(side.custom))
        raise ModelError(
            f"Interior takes built-in curves and utilities and affine constraints only, and "
            f"{list_names(labels)} have other custom terms; use ADMM() or Central()"
        )
    progress.method = "interior"
    try:
        _follow_paths(form, certifier, progress)
    except TooDense:
        progress.reason = (
            f"So many sources share targets that the factor would exceed {MOST_DENSE_ROWS:,} "
            "dense rows; use ADMM()."
        )


@np.errstate(all="ignore")
def _follow_paths(form: Form, certifier: Certifier, progress: Progress) -> None:
    """A coupled path that fails is followed again: with vast losses lowered, then with caution."""
    first = reduction = Reduction.of(form)
    for _ in range(_MOST_PATHS):
        own = reduction.form
        iterate = BipartiteIterate(own) if own.is_bipartite else CoupledIterate(own, cautious=False)
        lowered = follow_path(iterate, reduction, certifier, progress)
        if progress.certified or progress.out_of_time() or form.is_bipartite:
            return
        if lowered is None:
            break
        reduction = lowered
    follow_path(CoupledIterate(first.form, cautious=True), first, certifier, progress)
