"""Remove the errors that keep a round's plan from being certified long after it is good enough.

While the two sides still differ by r, their plan is only about r^2 from the optimum. But rescaling
node by node loses r where sources and targets both have bounds that bind, and prices that are off
by r prove no more than r. Each has a cure in a weighted least-squares problem over the edges that
are off their bounds. Neither changes the rounds.
"""

from __future__ import annotations

import numpy as np

from bounded_sec.model.arrays import Model
from bounded_sec.model.table import Floats, Mask
from bounded_sec.solvers.interior.elimination import Elimination
from bounded_sec.solvers.interior.linear import SourceSystem

# Sums are held this much more stiffly than their edges: finitely, since they may contradict.
_FIRM = 1e7
_REWEIGHTINGS = 3


class Polish:
    """Methods raise ``LinAlgError`` if rounding defeats them."""

    def __init__(self, model: Model) -> None:
        self._targets, self._sources = model.sides
        self._system, self._elimination = SourceSystem(model), Elimination(model)

    @property
    def is_cheap(self) -> bool:
        return self._system.is_cheap

    @np.errstate(all="ignore")
    def amounts(self, amounts: Floats, request: Floats, multipliers: Floats) -> Floats:
        """The nearest amounts that meet every bound on a sum that binds."""
        targets, sources = self._targets, self._sources
        asked, received = targets.total(request), targets.total(amounts)
        at_upper = np.maximum(asked, received) >= targets.upper * (1 - 1e-9)
        at_lower = np.minimum(asked, received) <= targets.lower * (1 + 1e-9)
        freedom = self._freedom(amounts)
        movable = targets.total(freedom)
        if not (held := (at_upper | at_lower) & (movable > 0)).any():
            return amounts
        row = np.where(held, _FIRM / movable, 0.0)
        pull = np.where(
            held, row * (np.where(at_upper, targets.upper, targets.lower) - received), 0
        )
        unspent = np.where(multipliers > 0, sources.upper, sources.lower) - sources.total(amounts)
        stiffness, forces = (1 / freedom, row, np.zeros(targets.size)), (0 * amounts, pull)
        return amounts + self._balance(stiffness, forces, multipliers != 0, unspent)[0]

    @np.errstate(all="ignore")
    def multipliers(self, amounts: Floats, multipliers: Floats, near: float) -> Floats:
        """The budgets' multipliers that best explain the amounts.

        The gap is about the sum over edges of freedom * |reduced cost|. Reweighted least squares
        minimises that, so that a few edges that should be empty do not bend the prices.
        """
        targets, sources = self._targets, self._sources
        freedom, received = self._freedom(amounts), targets.total(amounts)
        log_marginal, decay = targets.log_marginal(targets.effective(amounts))
        marginal = np.where(targets.total(freedom) > 0, np.exp(log_marginal), 0.0)
        curvature = np.where(marginal > 0, marginal * decay, 0.0)
        held = (received >= targets.upper * (1 - near)) | (received <= targets.lower * (1 + near))
        row, worth = np.where(held, 1e200, 0.0), marginal[targets.node]
        gain, price = sources.marginal_utility(amounts), multipliers[sources.node]
        level = abs(price) + abs(gain)
        level += 1e-3 * np.minimum(worth, level.mean())
        forces = worth * targets.effectiveness + gain - price, np.zeros(targets.size)
        reduced_cost = 1e-4 * level
        for _ in range(_REWEIGHTINGS):
            stiffness = np.where(freedom > 0, reduced_cost / freedom, np.inf)
            step, change = self._balance(
                (stiffness, row, curvature), forces, multipliers != 0, np.zeros(sources.size)
            )
            reduced_cost = np.maximum(abs(step) * stiffness, 1e-6 * level)
        better = multipliers + change
        return np.where(better * multipliers > 0, better, multipliers)

    def _freedom(self, amounts: Floats) -> Floats:
        floor, cap = self._targets.edge_floor, self._targets.edge_cap
        return np.asarray(np.minimum(amounts - floor, cap - amounts).clip(0))

    def _balance(
        self,
        stiffness: tuple[Floats, Floats, Floats],
        forces: tuple[Floats, Floats],
        priced: Mask,
        unspent: Floats,
    ) -> tuple[Floats, Floats]:
        """The steps of the edges and the prices at which ``priced`` sources spend that much more.

        ``stiffness`` is that of the edges, the targets' sums and their curves; ``forces`` are on
        the first two.
        """
        sources, step = self._sources, np.empty(len(forces[0]))
        ease, columns = self._elimination.prepare(*stiffness, np.zeros(self._targets.size))
        priced = priced & (ease > 0)
        solve = self._system.factor(np.where(priced, ease * (1 + 1e-9), 1e290), columns)
        wanted = self._elimination.respond(*forces, np.zeros(sources.size), step).spent
        change = solve(np.where(priced, wanted - unspent, 0.0))
        self._elimination.respond(*forces, change, step)
        if not np.isfinite(step.sum() + change.sum()):
            raise np.linalg.LinAlgError
        return step, change
