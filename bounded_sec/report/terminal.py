"""Plans and verifications as tables for a terminal."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import Group, JustifyMethod, RenderableType
from rich.table import Table
from rich.text import Text

from bounded_sec.wording import figure, printable

if TYPE_CHECKING:
    import pandas as pd

    from bounded_sec.plan import Plan
    from bounded_sec.verify import Verification

MOST_ROWS = 30


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 1) -> Table:
    """A table whose first ``labels`` columns are text. No cell is cut short or read as markup."""
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, heading in enumerate(headings):
        justify: JustifyMethod = "left" if position < labels else "right"
        drawn.add_column(Text(printable(heading)), justify=justify, overflow="fold")
    for row in rows:
        drawn.add_row(*(Text(figure(c) if isinstance(c, float) else printable(c)) for c in row))
    return drawn


def plan_view(plan: Plan) -> RenderableType:
    """The verdict, the totals, and the largest rows of each of the plan's tables."""
    targets, sources = plan.targets.reset_index(names="target"), plan.sources
    if targets["perceived_probability"].equals(targets["probability"]):
        targets = targets.drop(columns="perceived_probability")
    paid = plan.flows[plan.flows["amount"] > 0]
    return Group(
        *_largest(targets, "received"),
        *_largest(sources.reset_index(names="source"), "spent"),
        # With one source the flows repeat what the targets receive.
        *(_largest(paid, "amount", labels=2) if len(sources) > 1 else ()),
        *_conclusion(plan),
    )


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
    return Group(*views, *_largest(paid, "amount", labels=2), *_conclusion(plan))


def _conclusion(plan: Plan) -> list[RenderableType]:
    totals = Table.grid(padding=(0, 2))
    for label, value in _totals(plan).items():
        totals.add_row(Text(label, "dim"), Text(printable(value), overflow="fold"))
    verdict = _verdict(plan.status == "optimal", "Certified optimal", "Not certified", plan.message)
    return [totals, *verdict]


def verification_view(check: Verification) -> RenderableType:
    """Both solves side by side, and the verdict."""
    central, distributed = check.central, check.distributed
    received = central.targets[["received"]].set_axis(["central"], axis="columns")
    received["distributed"] = distributed.targets["received"]
    ours, theirs = _totals(central), _totals(distributed)
    rows = [(label, ours[label], theirs[label]) for label in ours]
    return Group(
        *_largest(received.reset_index(names="received by"), "central"),
        table(["", "Central", "Distributed"], rows, labels=3),
        Text(),
        Text(f"Objective difference   {check.objective_difference:.1e}"),
        Text(f"Allocation difference  {check.allocation_difference:.1e}"),
        *_verdict(check.passed, "Verification passed", "Verification failed", check.message),
    )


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


def _largest(frame: pd.DataFrame, by: str, labels: int = 1) -> list[RenderableType]:
    """The frame as it is if it is short, else its largest rows and what the others add up to."""
    headings = [column.replace("_", " ").capitalize() for column in frame.columns]
    if len(frame) <= MOST_ROWS:
        return [table(headings, frame.itertuples(index=False), labels), Text()]
    ordered = frame.sort_values(by, ascending=False, kind="stable")
    shown, rest = ordered.iloc[:MOST_ROWS], ordered[by].iloc[MOST_ROWS:]
    note = f"and {len(rest):,} more with {figure(rest.sum())} in all; --out plan.xlsx lists them"
    return [table(headings, shown.itertuples(index=False), labels), Text(note, "dim"), Text()]
