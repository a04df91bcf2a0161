"""The plan as the coordinator knows it, and each party's part of it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bounded_sec.form.arrays import Floats
from bounded_sec.negotiation.roster import Roster
from bounded_sec.plan import Plan


@dataclass(frozen=True, eq=False, repr=False)
class Negotiation(Plan):
    """The whole plan. ``parts`` holds, by party, the rows of its own nodes and their edges.

    What only a party can work out is NaN here: its targets' probabilities and expected losses, and
    its own share of the totals. The files that the parties write have them; ``written`` says where
    each party put its own, on its own machine.
    """

    parts: Mapping[str, Plan] = field(kw_only=True)
    written: Mapping[str, str] = field(kw_only=True, default_factory=dict)


def public_tables(
    roster: Roster, amounts: Floats, worth: Floats
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """A plan's flows, targets and sources. ``worth`` has each source's price on its edges."""
    targets, sources = roster.targets.names, roster.sources.names
    flows = {
        "source": sources.take(roster.source_of),
        "target": targets.take(roster.target_of),
        "amount": amounts + 0.0,
    }
    private = dict.fromkeys(("probability", "perceived_probability", "expected_loss"), np.nan)
    received = np.bincount(roster.target_of, amounts, len(targets))
    spent, price = np.bincount(roster.source_of, amounts, len(sources)), np.zeros(len(sources))
    price[roster.source_of] = worth + 0.0
    return (
        pd.DataFrame(flows),
        pd.DataFrame({"received": received, **private}, index=targets),
        pd.DataFrame({"spent": spent, "price": price}, index=sources),
    )


def with_parts(plan: Plan, roster: Roster) -> Negotiation:
    parts = {party: _part(plan, roster, member) for member, party in enumerate(roster.parties)}
    return Negotiation(**vars(plan), parts=parts)


def _part(plan: Plan, roster: Roster, member: int) -> Plan:
    return dataclasses.replace(
        plan,
        objective=np.nan,
        perceived_loss=np.nan,
        true_loss=np.nan,
        lower_bound=np.nan,
        flows=plan.flows.take(np.union1d(*roster.places[member])).reset_index(drop=True),
        targets=plan.targets[roster.targets.member == member],
        sources=plan.sources[roster.sources.member == member],
        _edge_prices=None,
    )
