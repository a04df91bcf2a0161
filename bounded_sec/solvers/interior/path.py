"""Follow the central path until the certificate accepts a plan."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from bounded_sec.certificate.certifier import Certifier
from bounded_sec.certificate.driver import Multipliers
from bounded_sec.deadline import OutOfTime
from bounded_sec.form.arrays import Floats, Mask
from bounded_sec.plan import Status
from bounded_sec.solvers.interior.inequalities import Inequalities
from bounded_sec.solvers.progress import Progress
from bounded_sec.solvers.reduction import Reduction
from bounded_sec.solvers.vertex import certified_vertex

# Relative to level / size. The first bounds the inverse of the barrier diagonal, and with it all
# cancellation.
REGULARISATION = 1e-9
_EQUALITY_WEIGHT = 1e18
_TO_THE_BOUNDARY = 0.995
_LEAST_MU, _LEAST_FOCUS = 1e-24, 1e-250
_MOST_ITERATIONS, _ROUNDINGS = 300, 4
_FEW_EDGES = 20_000
# Among a million pairs a few always cut the step short, so iterations would grow with size. One in
# a thousand may therefore overshoot. None may after so many iterations, as the theory asks, or
# once mu is so small that only the residual which they leave is in the way.
_PAIRS_AN_OUTLIER, _LAST_OVERSHOOT, _LEAST_OVERSHOOT_MU = 1_000, 40, 1e-9


class Iterate:
    """A point near the path. Its arrays are by quantity.

    ``gradient`` is what one more unit gains, net of all multipliers but the quantity's own duals,
    and ``diagonal`` the barrier diagonal. ``fixed_at`` is NaN except on rows that are equalities.
    """

    # Whether residuals fall only as fast as mu, which keeps the duals bounded where rows leave no
    # interior (Mizuno, Todd and Ye, 1995).
    keeps_pace = False
    wants_reduction = False  # whether to start again with any vast loss under a cap lowered

    def __init__(
        self, columns: tuple[Floats, Floats, Floats], bounds: list[Inequalities], fixed_at: Floats
    ) -> None:
        (self.value, self.size, self.level), self.bounds = columns, bounds
        self.gradient, self.diagonal = np.zeros((2, len(fixed_at)))
        self.rhs, self.step = np.zeros((2, len(fixed_at)))
        self._equal = np.flatnonzero(~np.isnan(fixed_at))
        self._equal_to = fixed_at[self._equal]
        self._pairs = sum(len(bounds.pairs.slack) for bounds in self.bounds)
        self.mu = self.primal_residual = self.dual_residual = 0.0
        self.focus = 1.0  # below 1, smaller prices count too
        self.outliers = self._pairs // _PAIRS_AN_OUTLIER
        if self._pairs:
            self._weigh()

    @property
    def objective(self) -> float:
        raise NotImplementedError

    def rounded(self) -> tuple[Floats, Multipliers, Floats]:
        """The amounts, on the bounds that bind; the multipliers, 0 where none does; the shares."""
        raise NotImplementedError

    def unrounded(self) -> tuple[Floats, Multipliers, Floats] | None:
        """The point as it is, where a slack and its dual can both vanish and mislead rounding."""
        return None

    def linearise(self) -> None:
        """Bring all but the bounds' part of the arrays up to date, and the dual residual."""
        raise NotImplementedError

    def factor(self) -> bool:
        """Factor the KKT system; False if rounding defeats that."""
        raise NotImplementedError

    def solve(self, exact: bool) -> Any:
        """Fill in ``step`` from ``rhs``, and return the rest of the step for ``advance``.

        A step that is only a prediction need not be ``exact``.
        """
        raise NotImplementedError

    def advance(self, length: float, rest: Any) -> None:
        raise NotImplementedError

    def is_within(self, goal: float, lag: float = 1.0) -> bool:
        return max(self.mu, self.primal_residual / lag, self.dual_residual * goal**0.5) <= goal

    def on_bounds(self) -> tuple[Floats, Mask]:
        """The values, moved onto the bounds that bind, and which quantities those hold."""
        # The certificate comes next, and needs the memory: zeros take none until they are written.
        self.rhs, self.step = np.zeros((2, len(self.value)))
        value, held = self.value.copy(), np.zeros(len(self.value), bool)
        held[self._equal] = True
        for bounds in self.bounds:
            bounds.put_on_bounds(self.size, self.level, value, held)
        return value, held

    def take_step(self) -> bool:
        """False if no step can be taken."""
        if not (self.mu > 0 and self.factor()):
            return False
        _, predicted, _ = self._direction(0.0, 0.0)
        aim = max(max(min(max(predicted / self.mu, 0.0), 1.0) ** 3, 1e-4) * self.mu, _LEAST_MU)
        longest, mu, rest = self._direction(aim, 1.0)
        if longest < 0.2:  # The second-order term misleads when the prediction is poor.
            longest, mu, rest = self._direction(max(aim, self.mu / 3), 0.0)
        if not (longest > 1e-12 and np.isfinite(mu)):
            return False
        share, least = max(_TO_THE_BOUNDARY, 1 - max(self.mu, 1e-4)), 0.0
        if longest < 0.5:  # Keep away from the bound that cut it, and lift lagging duals.
            share, least = 0.8, 0.2 * self.mu
        length = min(1.0, longest * share)
        for bounds in self.bounds:
            bounds.advance(length, least)
        self.advance(length, rest)
        self._weigh()
        return True

    def _weigh(self) -> None:
        self.linearise()
        equal = self._equal
        self.diagonal[equal] = _EQUALITY_WEIGHT * self.level[equal] / self.size[equal]
        columns = self.value, self.size, self.level, self.gradient, self.diagonal
        products, residuals = zip(*(bounds.weigh(*columns) for bounds in self.bounds), strict=True)
        missed = np.max(abs(self._missed()) / self.size[equal], initial=0.0)
        self.mu, self.primal_residual = sum(products) / self._pairs, max(*residuals, missed)

    def _missed(self) -> Floats:
        miss = self._equal_to - self.value[self._equal]
        return np.where(abs(miss) > 2e-15 * abs(self._equal_to), miss, 0.0)

    def _direction(self, mu: float, bend: float) -> tuple[float, float, Any]:
        """The Newton step to the path at ``mu``, with ``bend`` times the second-order term.

        Returns the longest step that keeps all pairs but the outliers positive, mu at its end, and
        the rest of it.
        """
        np.copyto(self.rhs, self.gradient)
        left = min(mu / self.mu, 0.9) if self.keeps_pace else 0.0
        self.rhs[self._equal] = (1 - left) * self._missed() * self.diagonal[self._equal]
        for bounds in self.bounds:
            bounds.add_rhs(mu, bend, self.rhs, left)
        rest = self.solve(mu > 0 and self.mu < 1e-2)
        falls, linear, square = zip(*(b.follow(self.step) for b in self.bounds), strict=True)
        ranked = np.sort(np.concatenate(falls))
        outliers = self.outliers if self.mu > _LEAST_OVERSHOOT_MU else 0
        fall = float(max(ranked[-1] / 10, ranked[-1 - outliers], 1e-3))
        length = 1 / max(fall, 1.0)
        change = length * (sum(linear) + length * sum(square)) / self._pairs
        return 1 / fall, self.mu + change, rest


def follow_path(
    iterate: Iterate, reduction: Reduction, certifier: Certifier, progress: Progress
) -> Reduction | None:
    """Iterate until the certificate accepts a plan, or no step helps. Or else stop early, and
    return a simpler form whose path is more likely to end well.
    """
    # Amounts are as exact as mu, or only its root where a bound barely binds. So aim well below
    # tol, and settle for less only where iterations are dear.
    goal, converged = max(progress.tol / 100, 1e-20), False
    is_large = certifier.form.n_edges > _FEW_EDGES
    # What the outliers leave of the residual is gone when the plan is projected.
    enough, lag = (10 * goal, 1e5) if is_large else (goal, 1.0)
    overdue = _LAST_OVERSHOOT if is_large else 30
    rounding = _Rounding(iterate, reduction, certifier, progress)
    for iteration in range(_MOST_ITERATIONS):
        iterate.outliers *= iteration < _LAST_OVERSHOOT
        with np.errstate(all="ignore"):
            stuck, gap = True, np.nan
            with suppress(OutOfTime):
                stuck = not iterate.take_step()
            stuck |= iterate.focus == _LEAST_FOCUS and iterate.is_within(goal)
            period = 20 if is_large and iterate.mu > progress.tol else 5
            late = iteration >= overdue and iteration % period == period - 1
            late |= progress.out_of_time()
            if (near := iterate.is_within(enough, lag)) or stuck or late:
                at_vertex = is_large and near and not progress.out_of_time()
                gap = rounding.offer(at_vertex, all_points=stuck or late)
                enough = max(enough / 100, goal / 1e3) if is_large and near else enough
            objective = iterate.objective + reduction.offset
        progress.record(objective, iterate.primal_residual, iterate.dual_residual, gap)
        if progress.certified or progress.stop is Status.TIME_LIMIT:
            return None
        if iterate.is_within(goal) and not converged and iterate.wants_reduction:
            amounts, _, shares = iterate.rounded()
            if lowered := reduction.lowered(amounts, shares):
                return lowered
        if stuck:
            return None
        if converged := converged or iterate.is_within(goal):
            # The targets that set the prices' scale may all be at their caps.
            iterate.focus = max(iterate.focus * 1e-4, _LEAST_FOCUS)
    return None


class _Rounding:
    """Makes plans of the iterate. An unrounded point pays a trace on every edge, so it is held back
    until rounding has failed a few times.
    """

    def __init__(
        self, iterate: Iterate, reduction: Reduction, certifier: Certifier, progress: Progress
    ) -> None:
        self._restored = reduction.restored
        self._iterate, self._certifier, self._progress = iterate, certifier, progress
        self._unrounded: list[tuple[Floats, Multipliers, Floats]] = []

    def offer(self, at_vertex: bool, all_points: bool) -> float:
        """Returns the least gap of what was offered."""
        certifier, progress, unrounded = self._certifier, self._progress, self._unrounded
        amounts, multipliers, shares = self._iterate.rounded()
        multipliers = self._restored(multipliers)
        if at_vertex:
            found = certified_vertex(certifier, amounts, multipliers, progress, shares)
        else:
            found = certifier.recover(amounts, multipliers, progress.tol, shares)
        gap = progress.offer(found).gap
        unrounded += filter(None, [self._iterate.unrounded()])
        is_due = all_points or len(unrounded) >= _ROUNDINGS
        while is_due and unrounded and not progress.certified:
            amounts, multipliers, shares = unrounded.pop()
            plain = certifier.recover(amounts, self._restored(multipliers), None, shares)
            gap = min(gap, progress.offer(plain).gap)
        return gap
