"""What a contender hands to the judge."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

if TYPE_CHECKING:
    from bounded_sec import Plan
    from bounded_sec.form.arrays import Floats
    from bounded_sec.form.sides import Side
    from bounded_sec.form.standard import Form


class Answer(NamedTuple):
    """A solver's word and its numbers, if it has any. Edge vectors are in the model's order."""

    status: str
    claimed: bool  # whether the solver itself calls this optimal
    amounts: Floats | None = None
    multipliers: Floats | None = None  # of the budgets; negative where min_spend binds
    edge_prices: Floats | None = None  # which the certificate needs for custom sources only
    rounds: int | None = None

    @staticmethod
    def of_plan(plan: Plan, form: Form) -> Answer:
        prices = plan._edge_prices if form.custom else None
        return Answer(
            str(plan.status),
            plan.status == "optimal",
            form.in_form_order(plan.flows["amount"].to_numpy()),
            plan.sources["price"].to_numpy(),
            None if prices is None else form.in_form_order(prices),
            plan.rounds,
        )


def incidence(side: Side, weights: Floats | float = 1.0) -> sparse.csr_array:
    """The matrix that takes edge amounts to each node's weighted sum."""
    count = len(side.node)
    entries = np.broadcast_to(weights, count), (side.node, np.arange(count))
    return sparse.csr_array(entries, shape=(side.size, count))
