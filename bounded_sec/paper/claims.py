"""Lemmas 1 and 2 and Propositions 1 to 5, each reduced to one number and a limit.

No check relies on the claim that it checks: derivatives are taken by differences, and plans come
from a general method, never from water-filling. Targets must be in the order of Assumption 2.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from bounded_sec.analysis.thresholds import threshold, threshold_sensitivity
from bounded_sec.form.arrays import Floats
from bounded_sec.form.standard import Form
from bounded_sec.model.network import Network, form_of
from bounded_sec.paper import case_study
from bounded_sec.plan import Status
from bounded_sec.solve import solve
from bounded_sec.solvers.admm.iteration import PaperIteration
from bounded_sec.solvers.admm.nodes import Nodes, build_nodes
from bounded_sec.solvers.methods import Central, Method

_ROUNDS = 400
_GAP = 1e-9
_SAME_OPTIMUM = 1e-4  # A gap fixes the amounts only to about its square root.
_SAME_ITERATE = 1e-9


class Claim(NamedTuple):
    """It holds if ``measured`` is on that ``side`` of ``limit``; a failed solve gives NaN."""

    claim: str
    statement: str
    measure: str
    measured: float
    side: str
    limit: float = 0.0

    @property
    def margin(self) -> float:
        return self.measured - self.limit if self.side == "above" else self.limit - self.measured

    @property
    def holds(self) -> bool:
        return bool(self.margin > 0)


def check_claims() -> pd.DataFrame:
    """A row for each claim, checked on the case study."""
    op_a, op_b = case_study.op_a(), case_study.op_b()
    variants = [op_a.replace(gamma=gamma) for gamma in case_study.GAMMAS[::2]]
    five = list(islice(five_steps(form_of(op_b), case_study.ETA), _ROUNDS))
    claims = [
        *(check(variants) for check in (lemma_1, lemma_2)),
        *(check(variants) for check in (proposition_1, proposition_2, proposition_3)),
        proposition_4(op_b, five[-1]),
        proposition_5(five, four_steps(form_of(op_b), case_study.ETA)),
    ]
    table = pd.DataFrame(claims).set_index("claim")
    return table.assign(margin=[c.margin for c in claims], holds=[c.holds for c in claims])


def lemma_1(nets: Sequence[Network]) -> Claim:
    return Claim(
        "Lemma 1",
        "Perceived probability is strictly convex in a target's total",
        "Least second derivative, relative to the value",
        _least(np.diff(cost, 2, axis=0) / step**2 / cost[1:-1] for cost, step in map(_costs, nets)),
        "above",
    )


def lemma_2(nets: Sequence[Network]) -> Claim:
    def slacks(net: Network) -> Iterator[Floats]:
        cost, step = _costs(net)
        marginal = np.diff(cost, axis=0) / step
        yield -marginal / cost[1:]
        yield np.diff(marginal, axis=0) / step / abs(marginal[1:])
        yield np.diff(marginal, axis=1) / abs(marginal[:, 1:])

    return Claim(
        "Lemma 2",
        "Marginal costs are negative, rising, and ordered by loss (6)",
        "Least relative slack in the three inequalities",
        _least(slack for net in nets for slack in slacks(net)),
        "above",
    )


def proposition_1(nets: Sequence[Network]) -> Claim:
    def leads(received: Floats) -> Floats:
        return np.asarray(-np.diff(received)[received[:-1] + received[1:] != 0])

    return Claim(
        "Proposition 1",
        "A target with a greater loss receives more",
        "Least lead over the next target, where either is funded",
        _least(leads(_received(net)) for net in nets),
        "above",
    )


def proposition_2(nets: Sequence[Network]) -> Claim:
    def entries(net: Network) -> Iterator[float]:
        names = form_of(net).targets.names
        for j in range(1, len(names)):
            entry = sum(threshold(net, i, names[j]) for i in names[:j])
            early, late = (_received(net.replace(budget=entry * f))[j] for f in (0.99, 1.01))
            yield -early if early else late

    return Claim(
        "Proposition 2",
        "A target is funded just when the budget passes the sum of the thresholds (8)",
        "Least received at 1% above that sum; negative if any is at 1% below",
        _least(entry for net in nets for entry in entries(net)),
        "above",
    )


def proposition_3(nets: Sequence[Network]) -> Claim:
    def slopes(net: Network, step: float = 1e-6) -> Iterator[float]:
        lower = net.replace(gamma=net.gamma - step)
        for pair in combinations(form_of(net).targets.names, 2):
            yield threshold_sensitivity(net, *pair)
            yield (threshold(net, *pair) - threshold(lower, *pair)) / step

    return Claim(
        "Proposition 3",
        "Thresholds fall as gamma rises, if p(0) < 1/e",
        "Greatest derivative, by (10) corrected and by differences",
        -_least(-slope for net in nets for slope in slopes(net)),
        "below",
    )


def proposition_4(net: Network, last: Iterate) -> Claim:
    proposed = [form_of(net).targets.total(amounts) for amounts in (last.request, last.offer)]
    return Claim(
        "Proposition 4",
        "The five steps (13) to (17), corrected, solve OP-B",
        "Greatest distance of a target's proposed total from the central optimum",
        float(np.max(abs(proposed - _received(net, Central())))),
        "below",
        _SAME_OPTIMUM,
    )


def proposition_5(five: Sequence[Iterate], four: Iterable[Iterate]) -> Claim:
    return Claim(
        "Proposition 5",
        "The four steps (18) to (21) are the same iteration",
        f"Greatest difference in a proposal, amount or price over {len(five)} rounds",
        float(np.max(abs(np.array(five) - np.array(list(islice(four, len(five))))))),
        "below",
        _SAME_ITERATE,
    )


def _costs(net: Network) -> tuple[Floats, float]:
    """Perceived losses at even steps up to the whole budget, by targets, and the step."""
    targets, sources = form_of(net).sides
    amounts, step = np.linspace(0, sources.upper.sum(), 281, retstep=True)
    return np.array([targets.cost(np.full(targets.size, t)) for t in amounts]), float(step)


def _received(net: Network, method: Method | None = None) -> Floats:
    plan = solve(net, method, tol=_GAP)
    if plan.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    known = 1.0 if plan.status is Status.OPTIMAL else np.nan
    return np.asarray(plan.targets["received"].to_numpy() * known)


def _least(values: Iterable[Floats | float]) -> float:
    """Unlike ``min``, it keeps a NaN."""
    return float(np.min([np.min(value) for value in values]))


class Iterate(NamedTuple):
    """ADMM's state after a round, by edge, with a multiplier for each end as in Proposition 4."""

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
    """Equations (18) to (21), by the iteration that ``ADMM.paper`` runs."""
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
