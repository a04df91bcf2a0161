"""Plans and verifications as tables for a terminal."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from rich import box
from rich.console import Group, JustifyMethod, RenderableType
from rich.table import Table
from rich.text import Text

from bounded_sec.errors import SolverError
from bounded_sec.form.arrays import ON_BOUND
from bounded_sec.wording import MOST_LISTED, figure, listed, printable

if TYPE_CHECKING:
    from bounded_sec.model.network import Network
    from bounded_sec.plan import Plan
    from bounded_sec.verify import Verification

MOST_ROWS = 30
_MOST_EDGES_TO_COST, _SECONDS_TO_COST = 10_000, 3.0


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 1) -> Table:
    """A table whose first ``labels`` columns are text. No cell is cut short or read as markup."""
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, heading in enumerate(headings):
        justify: JustifyMethod = "left" if position < labels else "right"
        drawn.add_column(Text(printable(heading)), justify=justify, overflow="fold")
    for row in rows:
        drawn.add_row(*(Text(figure(c) if isinstance(c, float) else printable(c)) for c in row))
    return drawn


def plan_view(plan: Plan, net: Network | None = None) -> RenderableType:
    """What to buy, the largest rows of each of the plan's tables, the totals and the verdict.

    With the plan's network, also what just missed the cut and what each rule costs.
    """
    net = net if plan.status == "optimal" else None
    targets, sources = _flat(plan.targets, "target"), _flat(plan.sources, "source")
    if targets["perceived_probability"].equals(targets["probability"]):
        targets = targets.drop(columns="perceived_probability")
    if len(plan.controls) and not targets["received"].any():
        targets = targets.drop(columns="received")
    paid = plan.flows[plan.flows["amount"] > 0]
    paid = paid[~paid["target"].isin(plan.controls.index.get_level_values(-1))]
    struck = plan.attacks[plan.attacks["share"] > ON_BOUND]
    return Group(
        *(_purchases(plan, net) if len(plan.controls) else ()),
        *_largest(targets, "received" if "received" in targets else "expected_loss"),
        *_largest(sources, "spent"),
        # With one source the flows repeat what the targets receive.
        *(_largest(paid, "amount") if sources["source"].nunique() > 1 and len(paid) else ()),
        *(_rules(plan, net) if len(plan.rules) else ()),
        *([_heading("The attackers' shares"), *_largest(struck, "share")] if len(struck) else ()),
        *(_periods(plan) if "period" in sources else ()),
        *_conclusion(plan),
    )


def _purchases(plan: Plan, net: Network | None) -> list[RenderableType]:
    bought, paid = plan.controls[plan.controls["bought"]], plan.flows[plan.flows["amount"] > 0]
    payers: dict[object, list[tuple[str, float]]] = {key: [] for key in bought.index}
    for *period, source, control, amount in paid.itertuples(index=False):
        payers.get((*period, control) if period else control, []).append((source, amount))
    buy = _flat(bought[[]], "control").assign(
        paid_by=[_payers(own) for own in payers.values()],
        **{name: bought[name].to_numpy() for name in ("share", "received", "loss_removed")},
    )
    when = pd.factorize(buy["period"])[0] if "period" in buy else np.zeros(len(buy))
    buy = buy.rename(columns={"received": "cost"}).iloc[np.lexsort((-buy["loss_removed"], when))]
    if (buy["share"] == 1).all():
        buy = buy.drop(columns="share")
    views = [_heading("Buy"), *_largest(buy, "cost")] if len(buy) else [_heading("Buy no control")]
    if net is None:
        return views
    from bounded_sec.analysis import purchases  # Slow to load, and most plans do without it.

    found = purchases(net, plan)
    missed = found.missed[found.missed["would_remove"] > 0].head(MOST_LISTED)
    if len(missed):
        missed = _flat(missed[["reason", "cost", "would_remove"]], "control")
        views += [_heading("Just missed the cut"), *_largest(missed, "cost")]
    return [*views, Text(found.ranking_sentence()), Text()]


def _payers(payments: list[tuple[str, float]]) -> str:
    if len(payments) == 1:
        return payments[0][0]
    ordered = sorted(payments, key=lambda payment: -payment[1])
    return listed([f"{source} {figure(amount)}" for source, amount in ordered])


def _rules(plan: Plan, net: Network | None) -> list[RenderableType]:
    """Each cost takes a solve, so those that are not found at once are left out."""
    rules, costs = _flat(plan.rules, "rule"), dict[str, float]()
    if net is not None and len(plan.flows) <= _MOST_EDGES_TO_COST:
        from bounded_sec.analysis.explain import rule_costs
        from bounded_sec.analysis.finding import Solver, solution_of

        net, solution = solution_of(net, plan)
        solver = Solver(net, deadline=time.monotonic() + _SECONDS_TO_COST)
        with suppress(TimeoutError, SolverError):
            for found in rule_costs(net, solution, solver):
                costs |= {found.rule: found.cost} if found.certified else {}
    note = "Price: how far the objective would fall if the rule were eased by one unit."
    if costs:
        cost = rules["rule"].map(costs)
        rules["cost"] = cost.astype(object).where(cost.notna() & ~rules["rule"].duplicated(), "")
        note += "\nCost: how far it would fall without the rule."
    *shown, _ = _largest(rules, "price", adds_up=False)
    return [*shown, Text(note, "dim"), Text()]


def _periods(plan: Plan) -> list[RenderableType]:
    columns = plan.sources["spent"], plan.targets["stock"], plan.targets["expected_loss"]
    totals = pd.concat([column.groupby(level=0, sort=False).sum() for column in columns], axis=1)
    rows = ((str(period), *figures) for period, *figures in totals.itertuples())
    note = (
        "The plan counts no loss after the last period, so it spends too little in the last few.\n"
        "Plan more periods than you will act on."
    )
    views: list[RenderableType] = [table(("Period", "Spent", "Stock", "Expected loss"), rows)]
    return [*views, *([Text(note, "dim")] if totals["stock"].any() else ()), Text()]


def _heading(words: str) -> RenderableType:
    return Text(words, "bold")


def _flat(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """A table that is indexed by name, or by period and name, with those as its first columns."""
    return frame.reset_index(names=["period", name][-frame.index.nlevels :])


def parts_view(plan: Plan, parts: Mapping[str, Plan]) -> RenderableType:
    """A negotiated plan, party by party, and its verdict."""
    views: list[RenderableType] = []
    for party, part in parts.items():
        views.append(Text(f"Party {printable(party)}", "bold"))
        if len(part.sources):
            views += _largest(part.sources.reset_index(names="source"), "spent")
        if len(part.targets):
            views += _largest(part.targets[["received"]].reset_index(names="target"), "received")
    paid = plan.flows[plan.flows["amount"] > 0]
    return Group(*views, *_largest(paid, "amount"), *_conclusion(plan))


def _conclusion(plan: Plan) -> list[RenderableType]:
    totals = Table.grid(padding=(0, 2))
    for label, value in _totals(plan).items():
        totals.add_row(Text(label, "dim"), Text(printable(value), overflow="fold"))
    verdict = _verdict(plan.status == "optimal", "Certified optimal", "Not certified", plan.message)
    return [totals, *verdict]


def verification_view(check: Verification) -> RenderableType:
    """Both solves side by side, and the verdict."""
    central, distributed = check.central, check.distributed
    plans = {"central": central, "distributed": distributed}
    received = pd.DataFrame({name: _received(plan) for name, plan in plans.items()})
    ours, theirs = _totals(central), _totals(distributed)
    rows = [(label, ours[label], theirs[label]) for label in ours]
    return Group(
        *_largest(_flat(received, "received by"), "central"),
        table(["", "Central", "Distributed"], rows, labels=3),
        Text(),
        Text(f"Objective difference   {check.objective_difference:.1e}"),
        Text(f"Allocation difference  {check.allocation_difference:.1e}"),
        *_verdict(check.passed, "Verification passed", "Verification failed", check.message),
    )


def _received(plan: Plan) -> pd.Series:
    tables = (plan.controls, plan.targets) if len(plan.controls) else (plan.targets,)
    return pd.concat([table["received"] for table in tables])


def _totals(plan: Plan) -> dict[str, str]:
    return {
        "Status": str(plan.status),
        "Objective": figure(plan.objective),
        "Perceived loss": figure(plan.perceived_loss),
        "True loss": figure(plan.true_loss),
        "Lower bound": figure(plan.lower_bound),
        "Gap": f"{plan.gap:.1e}" if math.isfinite(plan.gap) else "unknown",
        "Rounds": f"{plan.rounds:,}",
        "Method": plan.method,
    }


def _verdict(good: bool, yes: str, no: str, reason: str) -> list[Text]:
    verdict = Text(yes if good else no, "bold green" if good else "bold red")
    return [Text(), Text.assemble(verdict, f": {printable(reason)}" if reason else ".")]


def _largest(frame: pd.DataFrame, by: str, adds_up: bool = True) -> list[RenderableType]:
    """The frame as it is if it is short, else its largest rows and what the others add up to."""
    headings = [column.replace("_", " ").capitalize() for column in frame.columns]
    if "period" in frame:
        frame = frame.astype({"period": str})
    labels = [kind.kind in "fi" for kind in frame.dtypes].index(True)
    if len(frame) <= MOST_ROWS:
        return [table(headings, frame.itertuples(index=False), labels), Text()]
    ordered = frame.sort_values(by, ascending=False, kind="stable")
    shown, rest = ordered.iloc[:MOST_ROWS], ordered[by].iloc[MOST_ROWS:]
    total = f" with {figure(rest.sum())} in all" if adds_up else ""
    note = f"and {len(rest):,} more{total}; --out plan.xlsx lists them"
    return [table(headings, shown.itertuples(index=False), labels), Text(note, "dim"), Text()]
