"""Turn a round's two proposals into a plan, where one process holds the whole network."""

from __future__ import annotations

import numpy as np

from bounded_sec.certificate.fit import fit
from bounded_sec.certificate.judge import Certificate, Judge
from bounded_sec.model.arrays import Model, Side, Sources
from bounded_sec.model.table import Floats


class LocalReferee:
    def __init__(self, model: Model, judge: Judge, tol: float) -> None:
        self._model, self._judge, self._tol = model, judge, tol

    def objective(self, amounts: Floats) -> float:
        return self._model.objective(amounts)

    def certify(self, request: Floats, offer: Floats, prices: Floats) -> Certificate:
        sources = self._model.sources
        multipliers = multipliers_of(sources, offer, prices)
        amounts = fit(self._model, agreed(sources, request, offer), multipliers, self._tol / 10)
        return self._judge.certify(amounts, multipliers, prices)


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
