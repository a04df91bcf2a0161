"""Whom the attackers would strike, and what it would cost to plan as if they did not adapt."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.analysis.finding import (
    Finding,
    Solution,
    Solver,
    named,
    solution_of,
    true_exposure,
)
from bounded_sec.errors import ModelError
from bounded_sec.form.arrays import ON_BOUND
from bounded_sec.form.standard import Form
from bounded_sec.model.answer import true_reply
from bounded_sec.model.network import Network, lowered_of
from bounded_sec.plan import Plan
from bounded_sec.wording import about, listed


@dataclass(frozen=True, eq=False, repr=False)
class AttackResponse(Finding):
    """``strikes`` has a row for each target that an attacker strikes with nothing spent or under
    the plan: attacker, target, before and after (its shares of the strikes), and harm_before and
    harm_after (the expected loss of one strike).

    ``ignoring_loss`` is the true loss of the best plan that ignores the attackers, once they
    answer it. ``true_loss`` is the plan's own.
    """

    strikes: pd.DataFrame
    ignoring_loss: float
    true_loss: float

    def _sentences(self) -> list[str]:
        def struck(when: str) -> str:
            rows = self.strikes[self.strikes[when] > 0].sort_values(when, ascending=False)
            return listed(list(map(named, rows["target"].unique()))) or "nothing"

        return [
            f"With nothing spent, the attacks fall on {struck('before')}.",
            f"Under the plan, they fall on {struck('after')}.",
            f"The plan leaves a true loss of {about(self.true_loss)}; one that ignored the "
            f"attackers would leave {about(self.ignoring_loss)}.",
        ]


def attack_response(net: Network, plan: Plan, **settings: Any) -> AttackResponse:
    """Whom the attackers strike before and after the plan, and the cost of ignoring them.

    They answer the true odds. The plan that ignores them is for the background threat alone or,
    if there is none, for attacks that fall evenly. ``settings`` go to ``solve``.
    """
    net, solution = solution_of(net, plan)
    strikes, solver = strikes_of(net, solution), Solver(net, **settings)
    ignoring = solver(_unaware(solution.form)) if solution.form.attacks else solution
    return AttackResponse(
        strikes,
        ignoring._replace(form=solution.form).true_loss,
        solution.true_loss,
        certified=solver.certified and solution.certified,
    )


def strikes_of(net: Network, solution: Solution) -> pd.DataFrame:
    """``AttackResponse.strikes``, by attacker and period, the greatest harm first."""
    lowered = lowered_of(net)
    if (strikes := lowered.strikes) is None:
        raise ModelError("the network has no attacker; add one with add_attacker")
    bare, exposure = true_exposure(solution.form), solution.exposure
    before, after = true_reply(lowered, bare), true_reply(lowered, exposure, solution.answer)
    period, attacker = np.divmod(strikes.attacker, len(lowered.attackers))
    loss, table = lowered.loss[strikes.target], {}
    if lowered.periods.stated:
        table["period"] = pd.Index(lowered.periods.labels)[period]
    table |= {
        "attacker": lowered.attackers[attacker],
        "target": solution.form.targets.names[strikes.target],
        "before": before,
        "after": np.where(after > ON_BOUND, after.clip(max=1), 0.0),
        "harm_before": loss * bare[strikes.target],
        "harm_after": loss * exposure[strikes.target],
    }
    order = np.lexsort((-table["harm_before"], strikes.attacker))
    order = order[((before > 0) | (after > ON_BOUND))[order]]
    return pd.DataFrame(table).iloc[order].reset_index(drop=True)


def _unaware(form: Form) -> Form:
    assert form.attacks is not None
    attacks, loss = form.attacks, form.targets.loss
    if not loss.any():
        evenly = (attacks.count / np.bincount(attacks.attacker))[attacks.attacker]
        loss = attacks.expected(evenly, len(loss))
    return replace(form, targets=replace(form.targets, loss=loss), attacks=None)
