"""ADMM as Proposition 4 states it, with a multiplier for each end of an edge."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bounded_sec.form.arrays import Floats
from bounded_sec.form.standard import Form
from bounded_sec.solvers.admm.iteration import PaperIteration
from bounded_sec.solvers.admm.nodes import Nodes, build_nodes


class Iterate(NamedTuple):
    """The state after a round, by edge."""

    request: Floats
    offer: Floats
    amounts: Floats
    target_prices: Floats
    source_prices: Floats


def five_steps(form: Form, eta: float, power: int = 1) -> Iterator[Iterate]:
    """Equations (13) to (17), for ever. A ``power`` of 2 gives (16) and (17) as printed."""
    targets, sources = _nodes(form)
    pi = alpha_t = alpha_s = np.zeros(form.n_edges)
    penalty = np.full(form.n_edges, eta)
    while True:
        pi_t = targets.propose(pi, alpha_t, penalty)  # (13)
        pi_s = sources.propose(pi, alpha_s, penalty)  # (14)
        pi = (pi_t + pi_s) / 2 + (alpha_t - alpha_s) / (2 * eta)  # (15), solved
        alpha_t = alpha_t + eta * (pi_t - pi) ** power  # (16)
        alpha_s = alpha_s + eta * (pi - pi_s) ** power  # (17)
        yield Iterate(pi_t, pi_s, pi, alpha_t, alpha_s)


def four_steps(form: Form, eta: float) -> Iterator[Iterate]:
    """Equations (18) to (21), by the rule that ``ADMM.paper`` runs."""
    targets, sources = _nodes(form)
    iteration = PaperIteration(targets, sources, form.n_edges, eta)
    while True:
        iteration.step()
        assert iteration.proposals is not None
        request, offer, _ = iteration.proposals
        yield Iterate(request, offer, iteration.amounts, iteration.prices, iteration.prices)


def _nodes(form: Form) -> list[Nodes]:
    # Exact to rounding. Over conic solvers, two runs of one iteration drift 1e-4 apart.
    return [build_nodes(side, "compiled", None) for side in form.sides]
