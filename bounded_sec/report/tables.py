"""The tables of a report, each with the rows that matter most first.

Over several periods a row is the whole horizon: money is added up, and losses are discounted as
the plan's totals are.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bounded_sec.analysis import RuleExplanation
from bounded_sec.analysis.explain import rule_in_words
from bounded_sec.analysis.finding import Solution, true_exposure
from bounded_sec.form.arrays import ON_BOUND, Floats, on_lower, on_upper
from bounded_sec.form.sides import Targets
from bounded_sec.form.standard import Form
from bounded_sec.model.estimates import Spread, has_curve
from bounded_sec.model.network import Network, lowered_of, table_of
from bounded_sec.plan import Plan


def _by_period(net: Network, values: Any) -> Floats:
    """Periods by rows."""
    count = lowered_of(net).periods.count
    return np.asarray(values).reshape(count, len(values) // count)


def _discounted(net: Network, values: Any) -> Floats:
    return np.asarray(lowered_of(net).periods.factors(1) @ _by_period(net, values))


def by_name(values: pd.Series) -> pd.Series:
    """A column of a plan or an analysis, added up over the periods."""
    return values.groupby(level=-1, sort=False).sum() if values.index.nlevels > 1 else values


def money_of(solution: Solution) -> pd.Series:
    """What each target and control gets."""
    received = pd.Series(solution.received, solution.form.targets.names)
    return received.groupby(level=0, sort=False).sum()


def bought_in(solution: Solution) -> list[str]:
    """The controls that are bought in any period."""
    controls, names = solution.form.controls, solution.form.targets.names
    bought = names[controls.node[solution.answer.shares > ON_BOUND]] if controls else ()
    return list(dict.fromkeys(bought))


def loss_before(form: Form) -> Floats:
    """By node, the true loss with nothing spent."""
    return form.losses(true_exposure(form))


def assets(net: Network, plan: Plan) -> pd.DataFrame:
    """Each target as it was stated, with nothing spent on it, and under the plan.

    Chances are the means over the periods, and the estimates those of the first.
    """
    lowered, stated = lowered_of(net), table_of(net, "targets")
    form, real, first = lowered.form, lowered.real, slice(stated.size)
    targets, bare = form.targets, _by_period(net, true_exposure(form)[real])
    received, attempts = plan.targets["received"].to_numpy(), lowered.attempts[real]
    losses, frequencies = (Spread.of(stated, name) for name in ("loss", "frequency"))
    floor, cap, curved = targets.lower[real], targets.upper[real], has_curve(stated)
    columns = {
        "loss": lowered.loss[first],
        "loss_low": losses.low,
        "loss_likely": losses.likely,
        "loss_high": losses.high,
        "frequency_low": frequencies.low,
        "frequency_high": frequencies.high,
        "attempts": attempts[first],
        "stated_chance": bare[0],
        "curved": curved,
        "first_halving": _first_halving(targets)[first],
        "floor": floor[first],
        "cap": np.where(curved, cap[first], np.inf),
        "chance_before": bare.mean(axis=0),
        "chance": _by_period(net, plan.targets["probability"]).mean(axis=0),
        "loss_before": _by_period(net, loss_before(form)[real]).sum(axis=0),
        "loss_left": _discounted(net, plan.targets["expected_loss"]),
        "received": _by_period(net, received).sum(axis=0),
        "at_cap": _by_period(net, on_upper(received, cap)).all(axis=0) & curved,
        "at_floor": _by_period(net, on_lower(received, floor) & (floor > 0)).all(axis=0),
        "protected_by": _protectors(net, plan),
    }
    table = pd.DataFrame(columns, pd.Index(stated.names, name="name"))
    return table.sort_values(["received", "loss_before"], ascending=False)


@np.errstate(divide="ignore", over="ignore")
def _first_halving(targets: Targets) -> Floats:
    """The spending that first halves each chance; not finite for a flat or a custom curve."""
    _, _, b, c, d = targets.curve
    t = np.where(c > 0, np.expm1(np.log(2) / c) / d, np.log(2) / b)
    t[list(targets.custom_curves)] = np.nan
    return t


def _protectors(net: Network, plan: Plan) -> pd.Series:
    """By target, the controls that are bought and protect it."""
    own = effects(net)
    own = own[by_name(plan.controls["bought"]).reindex(own.index).to_numpy() > 0]
    found = grouped(zip(own["target"], own.index, strict=True))
    names = table_of(net, "targets").names
    return pd.Series([found.get(name, []) for name in names], names, dtype=object)


def grouped(pairs: Iterable[tuple[Any, Any]]) -> dict[Any, list[Any]]:
    """For each first of a pair its seconds, each once. For any other key there are none."""
    found = defaultdict(list)
    for key, value in dict.fromkeys(pairs):
        found[key].append(value)
    return found


def effects(net: Network) -> pd.DataFrame:
    """By control: target, reduction, and whether that is of the loss."""
    table = table_of(net, "effects")
    control, target = (
        table_of(net, f"{end}s").names[table.positions(end)] for end in ("control", "target")
    )
    columns = {"target": target, "reduction": table.numbers("reduction")}
    columns["of_loss"] = table.chooses("reduces", "loss")
    found = pd.DataFrame(columns, pd.Index(control, dtype=object))
    return found.iloc[np.argsort(table.positions("control"), kind="stable")]


def controls(net: Network, plan: Plan) -> pd.DataFrame:
    """Each control as it was stated and under the plan, those that remove most first."""
    stated, table = table_of(net, "controls"), plan.controls
    shares, paid = _by_period(net, table["share"]), payments(plan)
    paid = paid[paid["target"].isin(stated.names)]
    payers = grouped((row.target, (row.Index, row.amount)) for row in paid.itertuples())
    periods = (shares > ON_BOUND).sum(axis=0)
    share = shares.sum(axis=0) / periods.clip(1)  # in the periods in which it is bought
    columns = {
        "cost": stated.numbers("cost"),
        "whole": ~stated.flags("divisible"),
        "required": stated.flags("required"),
        "one_of": pd.Series(stated.texts("one_of"), stated.names).fillna(""),
        "requires": pd.Series(stated.texts("requires"), stated.names).fillna(""),
        "share": np.where(share > 1 - ON_BOUND, 1.0, share),
        "periods": periods,
        "received": _by_period(net, table["received"]).sum(axis=0),
        "removed": _discounted(net, table["loss_removed"]),
        "payers": pd.Series([payers[name] for name in stated.names], stated.names, dtype=object),
    }
    found = pd.DataFrame(columns, pd.Index(stated.names, name="name"))
    return found.sort_values("removed", ascending=False, kind="stable")


def budgets(net: Network, plan: Plan) -> pd.DataFrame:
    """Each source's budget, what it spends, and the worth of one more unit where that is most."""
    price = _by_period(net, plan.sources["price"])
    columns = {"budget": _incomes(net), "spent": _by_period(net, plan.sources["spent"])}
    names = pd.Index(table_of(net, "sources").names, name="name")
    table = pd.DataFrame({name: values.sum(axis=0) for name, values in columns.items()}, names)
    table["spare"] = ~on_upper(table["spent"], table["budget"])
    # Money that is forced out has a negative price, but a larger budget would force out no more.
    table["forced"] = (price < 0).all(axis=0)
    table["worth"] = (price / lowered_of(net).periods.factors(1)[:, None]).max(axis=0).clip(0)
    return table.sort_values("budget", ascending=False, kind="stable")


def _incomes(net: Network) -> Floats:
    form = lowered_of(net).form
    carried = form.horizon.income if form.horizon else None
    return _by_period(net, form.sources.upper if carried is None else carried)


def payments(plan: Plan) -> pd.DataFrame:
    """The flows above 0, by source: the largest spender first, and its largest payment first."""
    paid = plan.flows[plan.flows["amount"] > 0]
    if "period" in paid:
        paid = paid.groupby(["source", "target"], sort=False, as_index=False)["amount"].sum()
    paid = paid.assign(spent=paid["source"].map(by_name(plan.sources["spent"])))
    order = paid.sort_values(["spent", "source", "amount"], ascending=[False, True, False])
    return order.set_index("source")


def rules(
    net: Network, plan: Plan, costs: Sequence[RuleExplanation], money: Callable[[float], str]
) -> pd.DataFrame:
    """Each rule in words, the money that it counts, its highest price and, if known, its cost."""
    stated = lowered_of(net).rules
    names = pd.Index(stated.names if stated else [], name="name")
    table = pd.DataFrame(
        {"limits": [rule_in_words(net, k, money) for k in range(len(names))]}, names
    )
    table["amount"] = _by_period(net, plan.rules["amount"]).sum(axis=0)
    table["price"] = _by_period(net, plan.rules["price"]).max(axis=0)
    table["cost"] = pd.Series({rule.rule: rule.cost for rule in costs}, dtype=float)
    if lowered_of(net).form.is_convex:
        table.loc[table["price"] == 0, "cost"] = table["cost"].fillna(0.0)
    return table.sort_values(["cost", "price"], ascending=False, kind="stable")


def attackers(net: Network) -> pd.DataFrame:
    table = table_of(net, "attackers")
    columns = {name: table.numbers(name) for name in ("attacks", "chance")}
    return pd.DataFrame({**columns, "group": table.texts("group")}, table.names).fillna(
        {"group": ""}
    )


class Timeline(NamedTuple):
    """``totals`` has a row for each period. The others have a column for each, and a row for
    each target or control that gets anything. Nothing here is discounted.
    """

    totals: pd.DataFrame
    spending: pd.DataFrame
    chances: pd.DataFrame


def timeline(net: Network, plan: Plan, solution: Solution) -> Timeline:
    lowered = lowered_of(net)
    labels, form = pd.Index(lowered.periods.labels), lowered.form
    factors, n_targets = lowered.periods.factors(1), table_of(net, "targets").size
    columns = {
        "budget": _incomes(net),
        "spent": _by_period(net, plan.sources["spent"]),
        "stock": _by_period(net, plan.targets["stock"]),
        "loss_before": _by_period(net, loss_before(form)) / factors.clip(1e-300)[:, None],
        "loss_left": _by_period(net, plan.targets["expected_loss"]),
    }
    totals = pd.DataFrame({name: values.sum(axis=1) for name, values in columns.items()}, labels)
    received = _by_period(net, solution.received).T
    names = pd.Index(form.targets.names[: len(received)])
    order = np.argsort(-received.sum(axis=1), kind="stable")[: received.any(axis=1).sum()]
    chances = _by_period(net, plan.targets["probability"]).T
    risks = np.argsort(-_by_period(net, loss_before(form)).sum(axis=0)[:n_targets], kind="stable")
    return Timeline(
        totals,
        pd.DataFrame(received, names, labels).iloc[order],
        pd.DataFrame(chances, names[:n_targets], labels).iloc[risks],
    )


def moves(start: pd.Series, end: pd.Series) -> pd.DataFrame:
    """The targets and controls whose amounts differ, the largest change first."""
    table = pd.DataFrame({"start": by_name(start), "end": by_name(end)}).fillna(0.0)
    table["change"] = table["end"] - table["start"]
    moved = table["change"].abs() > ON_BOUND * table[["start", "end"]].max(axis=None)
    return table[moved].sort_values("change", key=abs, ascending=False, kind="stable")


def side_by_side(plans: Sequence[Solution]) -> pd.DataFrame:
    """A column for each plan, and a row for each target or control that any of them pays."""
    table = pd.concat(map(money_of, plans), axis=1).fillna(0.0)
    largest = table.max(axis=1)
    return table.loc[largest[largest > 0].sort_values(ascending=False, kind="stable").index]
