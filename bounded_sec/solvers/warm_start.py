"""Carry a plan over to a changed network, matching edges by the names of their ends."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from bounded_sec.errors import ModelError
from bounded_sec.form.arrays import Floats
from bounded_sec.form.sides import Sources, Targets
from bounded_sec.plan import Plan


class WarmStart(NamedTuple):
    """An earlier plan on today's edges, with NaN on those it did not have."""

    amounts: Floats
    edge_prices: Floats
    penalty_scales: Floats | None = None


def carry_over(plan: Plan | None, targets: Targets, sources: Sources) -> WarmStart | None:
    if plan is None:
        return None
    if not isinstance(plan, Plan):
        raise ModelError(f"warm_start is a {type(plan).__name__}; it must be a Plan from solve")
    flows = plan.flows
    target = pd.Index(targets.names).get_indexer(flows["target"])
    source = pd.Index(sources.names).get_indexer(flows["source"])
    known = np.flatnonzero((target >= 0) & (source >= 0))
    today = pd.Index(targets.node * sources.size + sources.node)
    edge = today.get_indexer(target[known] * sources.size + source[known])
    rows, edge = known[edge >= 0], edge[edge >= 0]
    if not len(edge):
        return None
    amounts, prices, scales = carried = np.full((3, len(today)), np.nan)
    old = flows["amount"].to_numpy(float), plan._edge_prices, plan._penalty_scales
    for column, values in zip(carried, old, strict=True):
        if values is not None and len(values) == len(flows):
            column[edge] = values[rows]
    # A new edge of an old source starts empty, at that source's price.
    worth = plan.sources["price"].reindex(sources.names).to_numpy(float)[sources.node]
    with np.errstate(all="ignore"):
        quoted = worth - sources.marginal_utility(np.fmax(amounts, sources.edge_floor))
    prices = np.where(np.isnan(prices), quoted, prices)
    return WarmStart(amounts, np.where(np.isfinite(prices), prices, np.nan), scales)
