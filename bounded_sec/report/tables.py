"""The report's tables, each with the rows that matter most first."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bounded_sec.form.arrays import ON_BOUND, Floats, on_lower, on_upper
from bounded_sec.form.sides import Targets
from bounded_sec.model.answer import target_table
from bounded_sec.model.network import Network, form_of, frames_of
from bounded_sec.plan import Plan


def assets(net: Network, plan: Plan) -> pd.DataFrame:
    """Each target as it was stated, with nothing spent on it, and under the plan."""
    form = form_of(net)
    bare = target_table(form.targets, np.zeros(form.n_edges))
    table = frames_of(net)[0].set_axis(plan.targets.index)
    table["chance_before"], table["loss_before"] = bare["probability"], bare["expected_loss"]
    table["chance"], table["loss_left"] = plan.targets["probability"], plan.targets["expected_loss"]
    table["received"] = plan.targets["received"]
    table["at_cap"] = on_upper(table["received"], table["cap"])
    table["at_floor"] = (on_lower(table["received"], table["floor"])) & (table["floor"] > 0)
    table["first_halving"] = _first_halving(form.targets)
    return table.sort_values(["received", "loss_before"], ascending=False)


@np.errstate(divide="ignore", over="ignore")
def _first_halving(targets: Targets) -> Floats:
    """The spending that first halves each chance; not finite for a flat or a custom curve."""
    _, _, b, c, d = targets.curve
    t = np.where(c > 0, np.expm1(np.log(2) / c) / d, np.log(2) / b)
    t[list(targets.custom_curves)] = np.nan
    return t


def budgets(net: Network, plan: Plan) -> pd.DataFrame:
    """Each source's budget, what it spends, and the worth of one more unit."""
    table = plan.sources.assign(budget=form_of(net).sources.upper)
    table["spare"] = ~on_upper(table["spent"], table["budget"])
    # Money that is forced out has a negative price, but a larger budget would force out no more.
    table["forced"], table["worth"] = table["price"] < 0, table["price"].clip(lower=0)
    return table.sort_values("budget", ascending=False, kind="stable")


def payments(plan: Plan) -> pd.DataFrame:
    """The flows above 0, by source: the largest spender first, and its largest payment first."""
    paid = plan.flows[plan.flows["amount"] > 0]
    paid = paid.assign(spent=paid["source"].map(plan.sources["spent"]))
    order = paid.sort_values(["spent", "source", "amount"], ascending=[False, True, False])
    return order.set_index("source")


def moves(start: pd.Series, end: pd.Series) -> pd.DataFrame:
    """The targets whose amounts differ, the largest change first."""
    table = pd.DataFrame({"start": start, "end": end, "change": end - start})
    moved = table["change"].abs() > ON_BOUND * max(start.max(), end.max())
    return table[moved].sort_values("change", key=abs, ascending=False, kind="stable")
