"""What the analyses share: a plan in its form, solves that are kept track of, and results that
read well.

An analysis lowers its network once, and then solves changed copies of that form.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bounded_sec.certificate.projection import worst_violation
from bounded_sec.errors import ModelError
from bounded_sec.form.arrays import NOTHING, Floats
from bounded_sec.form.standard import Answer, Form
from bounded_sec.model.answer import answer_of, warm_start_of
from bounded_sec.model.lowering import Lowered
from bounded_sec.model.network import Network, lowered_of
from bounded_sec.plan import Plan, Status
from bounded_sec.solve import solve_form
from bounded_sec.values import as_name
from bounded_sec.wording import about, listed

UNCERTIFIED = "Not certified: a solve behind these figures fell short of a certified optimum."


class Solution(NamedTuple):
    """A plan in the arrays of its form."""

    form: Form
    answer: Answer
    certified: bool

    @property
    def received(self) -> Floats:
        """By node."""
        return self.form.targets.total(self.answer.amounts)

    @property
    def exposure(self) -> Floats:
        return true_exposure(self.form, self.answer.amounts, self.answer.shares)

    @property
    def true_loss(self) -> float:
        return float(self.form.losses(self.exposure).sum())

    @property
    def objective(self) -> float:
        return self.form.objective(self.answer.amounts, self.answer.shares)


def true_exposure(form: Form, amounts: Floats | None = None, shares: Floats = NOTHING) -> Floats:
    """By node, the true chance times the part of the loss that is kept; by default, with nothing
    spent.
    """
    h, kept = form.exponents(np.zeros(form.n_edges) if amounts is None else amounts, shares)
    return np.exp(-h - kept)


def solution_of(net: Network, plan: Plan) -> tuple[Network, Solution]:
    """The network at the gamma that the plan was made for, its own or 1, and the plan in it."""
    lowered_of(net)  # refuses what is not a network
    if not isinstance(plan, Plan):
        raise ModelError(f"plan is a {type(plan).__name__}; give the Plan that solve returned")
    for candidate in (net, net.replace(gamma=1.0)):
        form = lowered_of(candidate).form
        if len(plan.flows) != form.n_edges or len(plan.sources) != form.sources.size:
            break
        found = Solution(form, answer_of(candidate, plan), plan.status is Status.OPTIMAL)
        if any(math.isinf(worst_violation(side, found.answer.amounts)) for side in form.sides):
            break
        rounding = 1e-9 * plan.perceived_loss
        if math.isclose(found.objective, plan.objective, rel_tol=1e-9, abs_tol=rounding):
            return candidate, found
    raise ModelError("the plan was made for another network; solve this one, and give that plan")


def node_index(lowered: Lowered) -> pd.Index:
    """The targets and then the controls of each period, as a plan's tables would index them."""
    names = lowered.form.targets.names
    return lowered.periods.index(pd.Index(names[: len(names) // lowered.periods.count]))


def period_position(lowered: Lowered, period: object) -> int:
    """Which period has this label; the first for None."""
    labels = [str(label) for label in lowered.periods.labels]
    if period is not None and as_name(period) not in labels:
        raise ModelError(f"period is {period!r}; it must be one of {', '.join(labels)}")
    return 0 if period is None else labels.index(str(as_name(period)))


def generator(draws: object, seed: Any) -> np.random.Generator:
    """The source of so many random draws, once both settings are checked."""
    if isinstance(draws, bool) or not isinstance(draws, Integral) or int(draws) < 1:
        raise ModelError(f"draws is {draws!r}; it must be a whole number, 1 or more")
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise ModelError(f"seed is {seed!r}; it must be a whole number, 0 or more") from error


class Solver:
    """Solves forms of one network with ``solve``'s settings, and remembers if any fell short.

    Once ``time.monotonic()`` passes the ``deadline`` it raises ``TimeoutError``.
    """

    def __init__(self, net: Network, deadline: float = math.inf, **settings: Any) -> None:
        lowered_of(net, afresh=True)
        start = warm_start_of(net, settings.pop("warm_start", None))
        self._settings, self._deadline = {**settings, "start": start}, deadline
        self.certified = True

    def __call__(self, form: Form, priced: bool = False) -> Solution:
        """Only a ``priced`` solution has the prices of its budgets and rules."""
        if (seconds := self._deadline - time.monotonic()) <= 0:
            raise TimeoutError
        answer, status = solve_form(form, priced, **{"time_limit": seconds, **self._settings})
        if status is Status.INTERRUPTED:
            raise KeyboardInterrupt  # or Ctrl-C would end only one solve of many
        if status is not Status.OPTIMAL and time.monotonic() >= self._deadline:
            raise TimeoutError
        self.certified &= status is Status.OPTIMAL
        return Solution(form, answer, status is Status.OPTIMAL)


@dataclass(frozen=True, eq=False, repr=False)
class Finding:
    """A result that prints as sentences. It is ``certified`` if every solve behind it is."""

    certified: bool = field(kw_only=True)

    def _sentences(self) -> list[str]:
        raise NotImplementedError

    def __str__(self) -> str:
        return "\n".join([*([] if self.certified else [UNCERTIFIED]), *self._sentences()])

    def __repr__(self) -> str:
        return f"{type(self).__name__}: {self}"


def paid_by(solution: Solution, node: int) -> pd.Series:
    """What each source pays to a target or a control, the largest first."""
    targets, sources = solution.form.sides
    edges = targets.edges_of(node)
    paid = pd.Series(solution.answer.amounts[edges], sources.names[sources.node[edges]])
    return paid[paid > 0].sort_values(ascending=False, kind="stable").rename("amount")


def changes(net: Network, solution: Solution, other: Solution) -> pd.Series:
    """What each target and control gets in the other plan less in this, the largest first."""
    before, after = solution.received, other.received
    change = pd.Series(after - before, node_index(lowered_of(net)), name="change")
    noise = 1e-4 * np.maximum(before, after) + 1e-9 * before.sum()
    return change[abs(change) > noise].sort_values(key=abs, ascending=False, kind="stable")


def moved(change: pd.Series) -> str:
    """Those ``changes`` as a sentence about the other plan."""
    parts = [
        f"{about(abs(amount))} {'more' if amount > 0 else 'less'} on {named(key)}"
        for key, amount in change.items()
    ]
    return f"It spends {listed(parts)}." if parts else ""


def named(key: Any) -> str:
    """A label of ``node_index``, for a sentence."""
    return f"{key[1]!r} in period {key[0]}" if isinstance(key, tuple) else repr(key)
