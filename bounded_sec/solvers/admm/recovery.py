"""Turn a round's two proposals into a plan, where one process holds the whole network."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from bounded_sec.certificate.certifier import Certifier
from bounded_sec.certificate.driver import Certificate, Multipliers
from bounded_sec.certificate.projection import project
from bounded_sec.deadline import OutOfTime
from bounded_sec.form.arrays import Floats, Mask, on_lower, on_upper
from bounded_sec.form.sides import Side, Sources
from bounded_sec.form.standard import Form
from bounded_sec.solvers.admm.loop import SMALL_EDGES
from bounded_sec.solvers.interior.kkt import Elimination, SchurComplement


class LocalRecovery:
    def __init__(self, form: Form, certifier: Certifier, tol: float) -> None:
        self._form, self._certifier, self._tol = form, certifier, tol
        polish = Polish(form) if form.n_edges > SMALL_EDGES and not form.custom else None
        self._polish = polish if polish and polish.is_cheap else None
        self._least_error = 1.0

    def objective(self, amounts: Floats) -> float:
        return self._form.objective(amounts)

    def recover(self, request: Floats, offer: Floats, prices: Floats) -> Certificate:
        sources = self._form.sources
        multipliers = multipliers_of(sources, offer, prices)
        amounts, near, found = agreed(sources, request, offer), self._tol / 10, []
        if self._polish is not None:
            with suppress(np.linalg.LinAlgError, OutOfTime):
                mended = self._polish.amounts(amounts, request, multipliers)
                mended = project(self._form, mended, multipliers, near)
                better = self._polish.multipliers(mended, multipliers, max(near, 1e-12))
                found.append(self._certifier.certify(mended, Multipliers(better)))
        # Only the plain plan is sure to converge, so it is checked whenever the other stalls.
        if not (found and found[0].error < max(0.9 * self._least_error, self._tol)):
            found.insert(
                0, self._certifier.recover(amounts, Multipliers(multipliers, prices), near)
            )
        best = min(found, key=lambda certificate: certificate.error)
        self._least_error = min(self._least_error, best.error)
        return best


def agreed(side: Side, request: Floats, offer: Floats) -> Floats:
    """The sources' offer, except on edges where the target asks for a bound."""
    return np.where((request <= side.edge_floor) | (request >= side.edge_cap), request, offer)


@np.errstate(all="ignore")
def multipliers_of(sources: Sources, offer: Floats, prices: Floats) -> Floats:
    """The multiplier of each budget at which the offer is the source's best at these prices."""
    worth = prices + sources.marginal_utility(offer) if sources.has_utilities else prices
    freedom = np.minimum(offer - sources.edge_floor, sources.edge_cap - offer)
    if sources.custom_utilities:
        freedom[sources.kinked(offer)] = 0.0
    weight = sources.total(freedom)
    multipliers = sources.total(freedom * worth) / weight
    spent = sources.total(offer)
    at_upper, at_lower = on_upper(spent, sources.upper, 1e-7), on_lower(spent, sources.lower, 1e-7)
    at_lower &= sources.lower > sources.committed
    if not (weight > 0).all():  # Every edge is on a bound: take the valid multiplier nearest to 0.
        above = below = worth
        if sources.custom_utilities:
            above, below = (prices + sources.marginal_utility(offer * k) for k in (1.0001, 0.9999))
        least = sources.largest(np.where(offer < sources.edge_cap, above, -np.inf))
        most = sources.smallest(np.where(offer > sources.edge_floor, below, np.inf))
        multipliers = np.where(weight > 0, multipliers, np.minimum(np.maximum(least, 0.0), most))
    return np.clip(multipliers, np.where(at_lower, -np.inf, 0.0), np.where(at_upper, np.inf, 0.0))


# Sums are held this much more stiffly than their edges: finitely, since they may contradict.
_FIRM = 1e7
_REWEIGHTINGS = 3


class Polish:
    """Methods raise ``LinAlgError`` if rounding defeats them."""

    def __init__(self, form: Form) -> None:
        self._targets, self._sources = form.sides
        self._system, self._elimination = SchurComplement(form), Elimination(form)

    @property
    def is_cheap(self) -> bool:
        return self._system.is_cheap

    @np.errstate(all="ignore")
    def amounts(self, amounts: Floats, request: Floats, multipliers: Floats) -> Floats:
        """The nearest amounts that meet every bound on a sum that binds."""
        targets, sources = self._targets, self._sources
        asked, received = targets.total(request), targets.total(amounts)
        at_upper = on_upper(np.maximum(asked, received), targets.upper, 1e-9)
        at_lower = on_lower(np.minimum(asked, received), targets.lower, 1e-9)
        freedom = self._freedom(amounts)
        movable = targets.total(freedom)
        if not (held := (at_upper | at_lower) & (movable > 0)).any():
            return amounts
        row = np.where(held, _FIRM / movable, 0.0)
        pull = np.where(
            held, row * (np.where(at_upper, targets.upper, targets.lower) - received), 0
        )
        unspent = np.where(multipliers > 0, sources.upper, sources.lower) - sources.total(amounts)
        diagonal, rhs_parts = (1 / freedom, row, np.zeros(targets.size)), (0 * amounts, pull)
        return amounts + self._balance(diagonal, rhs_parts, multipliers != 0, unspent)[0]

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
        held = (on_upper(received, targets.upper, near)) | (on_lower(received, targets.lower, near))
        row, worth = np.where(held, 1e200, 0.0), marginal[targets.node]
        gain, price = sources.marginal_utility(amounts), multipliers[sources.node]
        level = abs(price) + abs(gain)
        level += 1e-3 * np.minimum(worth, level.mean())
        rhs_parts = worth * targets.effectiveness + gain - price, np.zeros(targets.size)
        reduced_cost = 1e-4 * level
        for _ in range(_REWEIGHTINGS):
            diagonal = np.where(freedom > 0, reduced_cost / freedom, np.inf)
            step, change = self._balance(
                (diagonal, row, curvature), rhs_parts, multipliers != 0, np.zeros(sources.size)
            )
            reduced_cost = np.maximum(abs(step) * diagonal, 1e-6 * level)
        better = multipliers + change
        return np.where(better * multipliers > 0, better, multipliers)

    def _freedom(self, amounts: Floats) -> Floats:
        floor, cap = self._targets.edge_floor, self._targets.edge_cap
        return np.asarray(np.minimum(amounts - floor, cap - amounts).clip(0))

    def _balance(
        self,
        diagonal: tuple[Floats, Floats, Floats],
        rhs_parts: tuple[Floats, Floats],
        priced: Mask,
        unspent: Floats,
    ) -> tuple[Floats, Floats]:
        """The steps of the edges and the prices at which ``priced`` sources spend that much more.

        ``diagonal`` is that of the edges, the targets' sums and their curves; ``rhs_parts`` are on
        the first two.
        """
        sources, step = self._sources, np.empty(len(rhs_parts[0]))
        inverse, columns = self._elimination.prepare(*diagonal, np.zeros(self._targets.size))
        priced = priced & (inverse > 0)
        solve = self._system.factor(np.where(priced, inverse * (1 + 1e-9), 1e290), columns)
        wanted = self._elimination.respond(*rhs_parts, np.zeros(sources.size), step).spent
        change = solve(np.where(priced, wanted - unspent, 0.0))
        self._elimination.respond(*rhs_parts, change, step)
        if not np.isfinite(step.sum() + change.sum()):
            raise np.linalg.LinAlgError
        return step, change
