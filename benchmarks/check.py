"""One check for every contender's answer, ours included: the product's certificate."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import bounded_sec as bs
from benchmarks.answer import Answer
from bounded_sec.certificate.certifier import Certifier
from bounded_sec.certificate.driver import Certificate, Multipliers
from bounded_sec.certificate.projection import project
from bounded_sec.form.arrays import Floats
from bounded_sec.form.standard import Form
from bounded_sec.model.network import form_of

# Every solver misses its bounds a little, and that is mended before judging. More than this is not.
MENDABLE = 1e-3
_REFERENCE_SECONDS = 300


class Verdict(NamedTuple):
    certified: bool
    error: float  # the least tolerance at which the mended plan is optimal
    breach: float  # of a bound, by the answer as it came
    objective: float


class Check:
    """Judges answers to one network."""

    def __init__(self, network: bs.Network) -> None:
        self._network, self._form = network, form_of(network)
        self._certifier = Certifier(self._form)

    @cached_property
    def _reference(self) -> Answer:
        """The default solve, whose prices give the best lower bound known."""
        plan = solve_or_stop(self._network, time_limit=_REFERENCE_SECONDS)
        return Answer.of_plan(plan, self._form)

    def verdict(self, answer: Answer, tol: float) -> Verdict:
        """Judge by the answer's own prices and, if they do not suffice, by the reference's.

        Any prices give a true lower bound, so a right plan with poor duals passes and no wrong
        plan can.
        """
        if answer.amounts is None or not np.isfinite(answer.amounts).all():
            return Verdict(False, np.nan, np.nan, np.nan)
        best = self._certify(answer.amounts, answer, tol)
        if best.error > tol:
            helped = self._certify(answer.amounts, self._reference, tol)
            best = min(best, helped, key=lambda certificate: certificate.error)
        breach = worst_breach(self._form, answer.amounts)
        return Verdict(best.error <= tol and breach <= MENDABLE, best.error, breach, best.objective)

    def _certify(self, amounts: Floats, prices: Answer, tol: float) -> Certificate:
        assert prices.multipliers is not None
        sources = self._form.sources
        multipliers = np.nan_to_num(prices.multipliers, posinf=0.0, neginf=0.0)
        # `fit` moves a priced source onto its bound from any distance, which would be solving.
        bound = np.where(multipliers > 0, sources.upper, sources.lower)
        close = abs(sources.total(amounts) - bound) <= MENDABLE * bound
        mended = project(self._form, amounts, np.where(close, multipliers, 0.0), near=tol / 10)
        return self._certifier.certify(mended, Multipliers(multipliers, prices.edge_prices))


def solve_or_stop(network: bs.Network, **settings: Any) -> bs.Plan:
    """``solve`` takes Ctrl-C for itself; here it must end the whole run."""
    plan = bs.solve(network, **settings)
    if plan.status == "interrupted":
        raise KeyboardInterrupt
    return plan


def worst_breach(form: Form, amounts: Floats) -> float:
    """The furthest that the amounts lie outside any bound, relative to that bound.

    A bound of 0 has no size, so the mean amount of an edge's source stands in for it.
    """
    targets, sources = form.sides
    typical = sources.upper / np.maximum(sources.degree, 1)
    typical = np.where(typical > 0, typical, typical.mean() or 1.0)[sources.node]
    checks = [(amounts, targets.edge_floor, targets.edge_cap, typical)]
    checks += [(s.total(amounts), s.lower, s.upper, s.total(typical)) for s in form.sides]
    worst = 0.0
    for values, lower, upper, stand_in in checks:
        nearest = np.clip(values, lower, upper)
        outside = values != nearest
        size = np.where(nearest > 0, nearest, stand_in)[outside]
        worst = max(worst, np.max(abs(values - nearest)[outside] / size, initial=0.0))
    return float(worst)
