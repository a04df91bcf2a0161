"""Turn a round's two proposals into a plan, where one process holds the whole network."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from bounded_sec.certificate.fit import fit
from bounded_sec.certificate.judge import Certificate, Judge
from bounded_sec.model.arrays import Model, Side, Sources
from bounded_sec.model.table import Floats
from bounded_sec.solvers.admm.loop import SMALL_EDGES
from bounded_sec.solvers.admm.polish import Polish


class LocalReferee:
    def __init__(self, model: Model, judge: Judge, tol: float) -> None:
        self._model, self._judge, self._tol = model, judge, tol
        polish = Polish(model) if model.n_edges > SMALL_EDGES and not model.custom else None
        self._polish = polish if polish and polish.is_cheap else None
        self._least_error = 1.0

    def objective(self, amounts: Floats) -> float:
        return self._model.objective(amounts)

    def certify(self, request: Floats, offer: Floats, prices: Floats) -> Certificate:
        sources = self._model.sources
        multipliers = multipliers_of(sources, offer, prices)
        amounts, near, found = agreed(sources, request, offer), self._tol / 10, []
        if self._polish is not None:
            with suppress(np.linalg.LinAlgError):
                mended = self._polish.amounts(amounts, request, multipliers)
                mended = fit(self._model, mended, multipliers, near)
                better = self._polish.multipliers(mended, multipliers, max(near, 1e-12))
                found.append(self._judge.certify(mended, better))
        # Only the plain plan is sure to converge, so it is judged whenever the other stalls.
        if not (found and found[0].error < max(0.9 * self._least_error, self._tol)):
            amounts = fit(self._model, amounts, multipliers, near)
            found.insert(0, self._judge.certify(amounts, multipliers, prices))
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
    weight = sources.total(freedom)
    multipliers = sources.total(freedom * worth) / weight
    spent = sources.total(offer)
    at_upper, at_lower = spent >= sources.upper * (1 - 1e-7), spent <= sources.lower * (1 + 1e-7)
    at_lower &= sources.lower > sources.committed
    if not (weight > 0).all():  # Every edge is on a bound: take the valid multiplier nearest to 0.
        least = sources.largest(np.where(offer < sources.edge_cap, worth, -np.inf))
        most = sources.smallest(np.where(offer > sources.edge_floor, worth, np.inf))
        multipliers = np.where(weight > 0, multipliers, np.minimum(np.maximum(least, 0.0), most))
    return np.clip(multipliers, np.where(at_lower, -np.inf, 0.0), np.where(at_upper, np.inf, 0.0))
