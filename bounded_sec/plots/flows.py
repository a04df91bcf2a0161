"""Where a plan's money goes. A control is drawn as a target is, and periods are added up."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from bounded_sec.form.arrays import Floats, Indices
from bounded_sec.plan import Plan
from bounded_sec.plots import style
from bounded_sec.report.tables import by_name

_MOST_BARS = 20
_MOST_NODES = 13
_MOST_SOURCES = len(style.COLOURS) + 1
_GAP = 0.075  # between two nodes of the network, as a share of all the money


class _Groups(NamedTuple):
    """The largest nodes of a side one by one, and any others as one last group."""

    labels: list[str]
    of_edge: Indices
    pooled: bool

    @staticmethod
    def of(sizes: pd.Series, ends: pd.Series, most: int) -> _Groups:
        named = style.leading(sizes, most)
        labels, others = [style.label(name) for name in named], len(sizes) - len(named)
        labels += [f"{others:,} other {ends.name}s"] if others else []
        group = named.get_indexer(ends)
        return _Groups(labels, np.where(group < 0, len(named), group), others > 0)

    def colours(self) -> list[str]:
        named = len(self.labels) - self.pooled
        return [*style.COLOURS[:named], style.GREY][: len(self.labels)]


def allocation(plan: Plan, ax: Axes | None = None) -> Axes:
    """What each target receives, coloured by source. Of many targets, the 20 that get most."""
    flows = _flows_of(plan)
    targets = _Groups.of(_received(plan), flows["target"], _MOST_BARS + 1)
    shown = len(targets.labels) - targets.pooled
    # Colours go to the sources that matter to the targets in view.
    in_view = flows[targets.of_edge < shown].groupby("source")["amount"].sum()
    spent = in_view.reindex(plan.sources.index.unique(-1), fill_value=0.0)
    sources = _Groups.of(spent, flows["source"], _MOST_SOURCES)
    sent = _sent(flows, sources, targets)
    ax = style.prepare(ax, "Received", "Target", height=max(3.0, 1.4 + 0.23 * shown))
    rows, ends = np.arange(shown), np.zeros(shown)
    entries: list[tuple[Artist, str]] = []
    for name, colour, amounts in zip(sources.labels, sources.colours(), sent, strict=True):
        bars = ax.barh(rows, amounts[:shown], left=ends, color=colour, edgecolor="white", lw=0.5)
        entries += [(bar, name) for bar in bars[:1]]
        ends = ends + amounts[:shown]
    for row, end in enumerate(ends):
        ax.text(end, row, f" {style.amount(end)}", va="center", fontsize="small")
    ax.set_yticks(rows, targets.labels[:shown], **style.LITERAL)
    ax.set(xlim=(0, 1.15 * ends.max(initial=0) or 1), ylim=(shown - 0.4, -0.6))
    style.show_amounts(ax.xaxis)
    style.legend(ax, entries, "Source")
    rest = style.amount(sent[:, shown:].sum())
    style.title(
        ax,
        plan,
        f"Allocation{_span(plan)}",
        f"{targets.labels[-1]} share {rest}" if targets.pooled else "",
    )
    return ax


def network(plan: Plan, ax: Axes | None = None) -> Axes:
    """Sources and targets, joined by bands as wide as the flows. Small nodes are pooled."""
    flows = _flows_of(plan)
    sources = _Groups.of(by_name(plan.sources["spent"]), flows["source"], _MOST_SOURCES)
    targets = _Groups.of(_received(plan), flows["target"], _MOST_NODES)
    sent = _sent(flows, sources, targets)
    ax = style.prepare(ax, "Width of a band: the amount sent", "", height=5.0)
    share = sent / (sent.sum() or 1)
    left = _column(ax, 0, sources.labels, sent.sum(axis=1), share.sum(axis=1))
    right = _column(ax, 1, targets.labels, sent.sum(axis=0), share.sum(axis=0))
    starts = left[:, None] + share.cumsum(axis=1) - share
    ends = right + share.cumsum(axis=0) - share
    x = np.linspace(0, 1, 50)
    edges = np.unique(np.array([sources.of_edge, targets.of_edge]), axis=1)
    for source, target in edges.T:
        edge, colour = (source, target), sources.colours()[source]
        top = starts[edge] + (ends[edge] - starts[edge]) * x**2 * (3 - 2 * x)
        if share[edge] > 0:
            ax.fill_between(x, top, top + share[edge], color=colour, alpha=0.7, linewidth=0.3)
        else:
            ax.plot(x, top, color=colour, linestyle=":", linewidth=0.8)
    ax.set_xticks([0, 1], ["Sources", "Targets"])
    ax.set(xlim=(-0.03, 1.03), yticks=[], frame_on=False)
    ax.yaxis.set_inverted(True)
    ax.tick_params(length=0)
    style.title(
        ax, plan, f"Flows{_span(plan)}", "" if share[*edges].all() else "Dotted edges carry nothing"
    )
    return ax


def _column(ax: Axes, x: int, labels: list[str], amounts: Floats, heights: Floats) -> Floats:
    """Draw one side's nodes, centred on 0, and return where each starts."""
    tops = np.cumsum(heights + _GAP) - heights - (heights.sum() + _GAP * (len(labels) + 1)) / 2
    bars = ax.bar(x, heights, 0.02, tops, color="#333333", edgecolor="#333333", zorder=3)
    for bar in bars:
        bar.sticky_edges.y.clear()
    place = {"ha": "left" if x else "right", "va": "center", "fontsize": "small", **style.LITERAL}
    for name, amount, middle in zip(labels, amounts, tops + heights / 2, strict=True):
        ax.text(x + (0.025 if x else -0.025), middle, f"{name}: {style.amount(amount)}", **place)
    return np.asarray(tops)


def _flows_of(plan: Plan) -> pd.DataFrame:
    return style.expect(plan, Plan, "plan", "solve(net)").flows


def _received(plan: Plan) -> pd.Series:
    """By target and control. Beside controls, a target that no edge reaches is left out."""
    received = by_name(plan.targets["received"])
    if plan.controls.empty:
        return received
    reached = received[received.index.isin(plan.flows["target"])]
    return pd.concat([reached, by_name(plan.controls["received"])])


def _span(plan: Plan) -> str:
    return " in all periods" if "period" in plan.flows else ""


def _sent(flows: pd.DataFrame, sources: _Groups, targets: _Groups) -> Floats:
    """Groups of sources by groups of targets."""
    sent = np.zeros((len(sources.labels), len(targets.labels)))
    np.add.at(sent, (sources.of_edge, targets.of_edge), flows["amount"].to_numpy())
    return sent
