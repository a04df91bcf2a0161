"""Mehrotra's predictor-corrector iteration, on a path weighted by each pair's own scale."""

from __future__ import annotations

import numpy as np

from bounded_sec.certificate.fit import fit
from bounded_sec.certificate.judge import Judge
from bounded_sec.errors import ModelError, list_names
from bounded_sec.jit import for_size
from bounded_sec.model.arrays import Model
from bounded_sec.model.table import Floats
from bounded_sec.plan import Status
from bounded_sec.solvers.interior import kernels
from bounded_sec.solvers.interior.linear import MOST_DENSE_ROWS, Solve, SourceSystem, TooDense
from bounded_sec.solvers.interior.state import newton_arrays, price_floors, starting_point
from bounded_sec.solvers.progress import Progress

_MOST_ITERATIONS = 200
_TO_THE_BOUNDARY = 0.995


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
        path = _Path(model)
    # Amounts are as exact as mu, or only its root where a bound barely binds: so aim well below.
    goal, refusals = progress.tol / 100, 0
    for iteration in range(_MOST_ITERATIONS):
        with np.errstate(all="ignore"):
            stuck, gap = not path.step(), np.nan
            close = max(path.mu, path.primal_residual, path.dual_residual * goal**0.5) <= goal
            late = progress.out_of_time() or iteration >= 30 and iteration % 5 == 4
            if close or stuck or late:
                amounts, multipliers = path.rounded()
                amounts = fit(model, amounts, multipliers, near=progress.tol)
                gap = progress.offer(judge.certify(amounts, multipliers)).gap
                refusals += close
            objective = model.objective(path.amounts.clip(0))
        progress.record(objective, path.primal_residual, path.dual_residual, gap)
        if progress.certified or stuck or refusals > 12 or progress.stop is Status.TIME_LIMIT:
            return


class _Path:
    def __init__(self, model: Model) -> None:
        self._model, self._system = model, SourceSystem(model)
        self._graph, self._point, self._pairs, self._taste = starting_point(model)
        self._newton = newton_arrays(model)
        self._u, self._v = np.zeros((2, model.n_edges))
        self._parts = self._graph, self._point, self._pairs, self._newton
        self._shift = 1e-15
        self.amounts = self._point.value[: model.n_edges]
        self.mu = self.primal_residual = self.dual_residual = 0.0
        if len(self._pairs.slack):
            self._linearise()

    def step(self) -> bool:
        """Take one step; False if none can be taken."""
        if not (self.mu > 1e-40 and (solve := self._factor())):
            return False
        _, _, reachable = self._direction(solve, 0.0, 0.0)
        centring = min(max(reachable / self.mu, 0.0), 1.0) ** 3
        aim = max(centring, 1e-4) * self.mu
        price_step, longest, _ = self._direction(solve, aim, 1.0)
        if longest < 0.2:  # The second-order term misleads when the prediction is far off.
            price_step, longest, _ = self._direction(solve, max(aim, self.mu / 3), 0.0)
        if not (longest > 1e-12 and np.isfinite(price_step).all()):
            return False
        # After a short step, keep away from the bound that cut it, and lift the lagging duals.
        share, least = max(_TO_THE_BOUNDARY, 1 - max(self.mu, 1e-4)), 0.0
        if longest < 0.5:
            share, least = 0.8, 0.2 * self.mu
        length = min(1.0, longest * share)
        for_size(kernels.advance, len(self._u))(*self._parts, price_step, length, least)
        self._linearise()
        return True

    def rounded(self) -> tuple[Floats, Floats]:
        """The amounts, on the bounds that bind, and the multipliers, 0 where none does."""
        point, pairs, edges = self._point, self._pairs, len(self._u)
        quantity, first_source = pairs.quantity, len(point.value) - len(point.multiplier)
        binds = pairs.slack * point.level[quantity] < pairs.dual * point.size[quantity]
        value, priced = point.value.copy(), ~np.isnan(self._graph.fixed_at)
        value[quantity[binds]], priced[quantity[binds]] = pairs.bound[binds], True
        return value[:edges], np.where(priced[first_source:], point.multiplier, 0.0)

    def _linearise(self) -> None:
        point, edges = self._point, len(self._u)
        rows = slice(edges, edges + len(point.marginal))
        worth = point.marginal * self._graph.best_effectiveness
        free, paid = point.net_worth > worth / 2, abs(point.net_worth) + self._taste
        floor = price_floors(self._model, worth + self._taste, free, paid, point.size[rows])
        measures = for_size(kernels.linearise, len(self._u))(*self._parts, floor)
        self.mu, self.primal_residual, self.dual_residual = measures

    def _factor(self) -> Solve | None:
        ease = np.empty(len(self._point.multiplier))
        for_size(kernels.eliminate, len(self._u))(self._graph, self._newton, ease, self._u, self._v)
        stiffness = self._newton.stiffness[-len(ease) :]
        diagonal = np.where(stiffness > 0, ease + 1 / stiffness, 1.0)
        while self._shift < 1e-3:
            try:
                return self._system.factor(diagonal * (1 + self._shift), self._u, self._v)
            except np.linalg.LinAlgError:
                self._shift *= 10
        return None

    def _direction(self, solve: Solve, mu: float, bend: float) -> tuple[Floats, float, float]:
        right = np.empty(len(self._point.multiplier))
        for_size(kernels.right_side, len(self._u))(*self._parts, np.array([mu, bend]), right)
        price_step = solve(right)
        return price_step, *for_size(kernels.direction, len(self._u))(*self._parts, price_step)
