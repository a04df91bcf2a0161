"""What a plan achieves: against bad luck, against an attacker, and through time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from bounded_sec.analysis.attackers import strikes_of
from bounded_sec.analysis.exceedance import Exceedance
from bounded_sec.analysis.exceedance import exceedance as simulate
from bounded_sec.analysis.finding import period_position, solution_of
from bounded_sec.errors import ModelError
from bounded_sec.model.network import Network, lowered_of
from bounded_sec.plan import Plan
from bounded_sec.plots import style

_MOST_BARS = 15
_BEFORE, _AFTER = "with nothing spent", "with the plan"
# What each view of the periods is called, and its column of the plan's targets.
_VIEWS = {
    "spending": ("Spending", "received"),
    "stock": ("Stock of protection", "stock"),
    "probability": ("Chance that an attack succeeds", "probability"),
    "expected_loss": ("Expected loss", "expected_loss"),
}


def exceedance(
    result: Exceedance | Network, plan: Plan | None = None, ax: Axes | None = None, **settings: Any
) -> Axes:
    """The chance that a period's losses pass each amount, with nothing spent and with the plan.

    Give the result of ``analysis.exceedance``, or its network, plan and settings.
    """
    if isinstance(result, Network):
        result, plan = simulate(result, plan, **settings), None  # type: ignore[arg-type]
    elif settings:
        raise ModelError(f"{', '.join(settings)}: give that to analysis.exceedance instead")
    style.expect(result, Exceedance, "result", "analysis.exceedance(net, plan)")
    when = "a period" if result.period is None else f"period {style.label(result.period)}"
    # Beside a result, the second argument can only be the axes, as it is for the other plots.
    ax = style.prepare(plan if ax is None else ax, "Losses", "Chance of passing them")  # type: ignore[arg-type]
    points = result.points
    entries: list[tuple[Artist, str]] = [
        (ax.plot(points["loss"], points[column], **style.line(look))[0], name)
        for column, name, look in (("before", _BEFORE, 1), ("after", _AFTER, 0))
    ]
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    style.show_amounts(ax.xaxis)
    style.legend(ax, entries)
    caveat = "" if result.certified else " (the plan is not certified)"
    ax.set_title(f"Loss exceedance in {when}{caveat}", **style.LITERAL)
    return ax


def attacks(net: Network, plan: Plan, ax: Axes | None = None, *, period: Any = None) -> Axes:
    """Whom the attackers would strike with nothing spent, and under the plan.

    They answer the true odds. ``period`` is a label, by default the first.
    """
    net, solution = solution_of(net, plan)
    strikes, lowered = strikes_of(net, solution), lowered_of(net)
    label, notes = lowered.periods.labels[period_position(lowered, period)], []
    if lowered.periods.stated:
        strikes = strikes[strikes["period"] == label]
        notes.append(f"Period {style.label(label)}")
    if len(strikes) > _MOST_BARS:
        notes.append(f"{_MOST_BARS} of {len(strikes):,}, by harm with nothing spent")
        strikes = strikes.nlargest(_MOST_BARS, "harm_before")
    names = strikes["target"].map(style.label)
    if len(lowered.attackers) > 1:
        names = strikes["attacker"].map(style.label) + ": " + names
    rows = np.arange(len(strikes))
    ax = style.prepare(
        ax, "Chance of a strike, if the attacker comes", "Target", max(3.0, 1.4 + 0.35 * len(rows))
    )
    before = ax.barh(rows - 0.2, strikes["before"], 0.4, color=style.COLOURS[1], hatch="//", ec="w")
    after = ax.barh(rows + 0.2, strikes["after"], 0.4, color=style.COLOURS[0], ec="w")
    ax.set_yticks(rows, names, **style.LITERAL)
    ax.set(xlim=(0, 1), ylim=(len(rows) - 0.4, -0.6))
    ax.xaxis.set_major_formatter(PercentFormatter(1.0))
    style.legend(ax, [(before[0], _BEFORE), (after[0], _AFTER)])
    style.title(ax, plan, "Whom an attacker would strike", "; ".join(notes))
    return ax


def periods(plan: Plan, ax: Axes | None = None, *, show: str = "spending") -> Axes:
    """A plan through time. Of many targets and controls, the largest.

    ``show`` is "spending", "stock", "probability" or "expected_loss". None is discounted.
    """
    style.expect(plan, Plan, "plan", "solve(net.over(...))")
    style.check_view(show, _VIEWS)
    if "period" not in plan.flows:
        raise ModelError("the plan has no periods; solve a network such as net.over(5)")
    heading, column = _VIEWS[show]
    table = _by_period(plan.targets[column])
    if show == "spending" and len(plan.controls):
        table = table.join(_by_period(plan.controls[column]))
    table = table.loc[:, table.any()]
    labels, table = table.index, table.reset_index(drop=True)
    ax = style.prepare(ax, "Period", heading)
    if show == "probability":
        entries = style.lines(ax, table)
        ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    else:
        entries = _stacked(ax, table)
        style.show_amounts(ax.yaxis)
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    # A tick's text is read as mathematics unless its dollar signs are escaped.
    names = dict(enumerate(style.label(label).replace("$", r"\$") for label in labels))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda place, _: names.get(place, "")))
    style.legend(ax, entries)
    note = "The horizon's end lowers the last periods' spending"
    style.title(ax, plan, f"{heading} by period", note if plan.targets["stock"].any() else "")
    return ax


def _by_period(values: pd.Series) -> pd.DataFrame:
    """Periods by names, both in the plan's order."""
    labels, names = values.index.unique(0), values.index.unique(1)
    return pd.DataFrame(values.to_numpy().reshape(len(labels), len(names)), labels, names)


def _stacked(ax: Axes, table: pd.DataFrame) -> list[tuple[Artist, str]]:
    named = style.leading(table.sum(), len(style.COLOURS))
    looks = zip(named, style.COLOURS, strict=False)
    bands = [(style.label(name), table[name], colour) for name, colour in looks]
    if others := table.shape[1] - len(named):
        bands.append((f"{others:,} others", table.drop(columns=named).sum(axis=1), style.GREY))
    entries: list[tuple[Artist, str]] = []
    bottom = np.zeros(len(table))
    for name, heights, colour in bands:
        bars = ax.bar(table.index, heights, bottom=bottom, color=colour, ec="white", lw=0.5)
        entries.insert(0, (bars[0], name))
        bottom = bottom + heights.to_numpy()
    return entries
