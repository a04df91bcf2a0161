"""How perception and spending move with a probability, a budget or a parameter."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bounded_sec.analysis.sweeps import Sweep, checked_values
from bounded_sec.analysis.thresholds import entry_budgets, water_levels
from bounded_sec.errors import ModelError
from bounded_sec.form import formulas
from bounded_sec.model.network import Network, lowered_of
from bounded_sec.plots import style

_PARAMETERS = {
    "gamma": "Gamma (1: no misperception)",
    "tau": "Tau (weight of the sources' utilities)",
    "budget": "Total budget",
}
# What each view of a sweep is called, and the summary's columns that it draws.
_VIEWS = {
    "received": ("Received", ()),
    "loss": ("Expected loss", ("perceived_loss", "true_loss")),
    **{
        column: (column.replace("_", " ").capitalize(), (column,))
        for column in (
            *("objective", "perceived_loss", "true_loss"),
            *("funded_targets", "bought_controls", "cost_of_misperception"),
        )
    },
}


def weighting(
    gamma: float | Iterable[float] | Network = (0.3, 0.6), ax: Axes | None = None
) -> Axes:
    """Prelec's curve, equation (2), for each gamma, or for the range of a network's gammas."""
    if isinstance(gamma, Network):
        lowered = lowered_of(gamma)
        own = np.unique(lowered.form.targets.gamma[lowered.real])
        spread = np.linspace(0, len(own) - 1, min(len(own), style.MOST_LINES))
        gamma = own[spread.round().astype(int)].tolist() or gamma.gamma
    gammas = checked_values("gamma", gamma)
    ax = style.prepare(ax, "True probability", "Perceived probability")
    h = np.concatenate([[np.inf], np.geomspace(700, 1e-15, 1500), [0.0]])
    true = formulas.perceived(h, 1.0)
    entries: list[tuple[Artist, str]] = [
        (ax.plot(true, formulas.perceived(h, value), **style.line(i))[0], f"gamma = {value:.4g}")
        for i, value in enumerate(gammas)
    ]
    entries.append((ax.plot([0, 1], [0, 1], **style.REFERENCE)[0], "no misperception"))
    crossing = ax.plot(1 / np.e, 1 / np.e, "o", color="black", markersize=4)[0]
    ax.set(title="Probability weighting")
    style.legend(ax, [*entries, (crossing, "1/e, seen as it is")])
    return ax


def water_filling(net: Network, ax: Axes | None = None) -> Axes:
    """How the targets share a total budget that grows to today's, and where each one enters.

    Of many targets, those next to each other in order of entry share a band.
    """
    entry = entry_budgets(net).sort_values(kind="stable")
    levels = water_levels(net)[entry.index]
    few = len(entry) <= len(style.COLOURS)
    ax = style.prepare(ax, "Total budget", "Received, stacked")
    if few:
        bands, colours = levels.rename(columns=style.label), list(style.COLOURS)
    else:
        bands = _by_rank(levels.loc[:, levels.iloc[-1] > 0])
        colours = list(colormaps["cividis"](np.linspace(0, 1, bands.shape[1])))
    entries: list[tuple[Artist, str]] = []
    if bands.shape[1]:
        areas = ax.stackplot(bands.index, bands.to_numpy().T, colors=colours, ec="white", lw=0.5)
        entries += [*zip(areas, bands.columns, strict=True)][::-1]
    entered = entry[entry < levels.index[-1]].clip(lower=levels.index[0])
    if few:
        heights = np.interp(entered, levels.index, levels.sum(axis=1))
        marks = ax.plot(entered, heights, "o", color="black", markersize=4, clip_on=False)
        entries.append((marks[0], "a target enters"))
    ax.set(title=f"Water-filling: {(levels.iloc[-1] > 0).sum():,} of {len(entry):,} targets funded")
    ax.margins(x=0)
    style.show_amounts(ax.xaxis, ax.yaxis)
    style.legend(ax, entries, "Target" if few else "Order of entry")
    return ax


def _by_rank(levels: pd.DataFrame) -> pd.DataFrame:
    """Pool neighbouring columns into a few bands that end with about equal shares."""
    final = levels.iloc[-1].cumsum().to_numpy()
    shares = np.linspace(0, final.max(initial=0), len(style.COLOURS) + 1)[1:-1]
    cuts = np.unique(np.clip([0, *(np.searchsorted(final, shares) + 1), np.inf], 0, len(final)))
    bands = {
        f"{a + 1:,} to {b:,}" if b > a + 1 else f"{b:,}": levels.iloc[:, a:b].sum(axis=1)
        for a, b in pairwise(cuts.astype(int))
    }
    return pd.DataFrame(bands, levels.index)


def sweep(result: Sweep, ax: Axes | None = None, *, show: str = "received") -> Axes:
    """A sweep against its parameter. A value whose plan is not certified leaves a gap.

    ``show`` is "received", "loss" (perceived and true), or a column of numbers in the summary.
    """
    style.expect(result, Sweep, "result", "analysis.sweep(net, ...)")
    style.check_view(show, _VIEWS)
    heading, columns = _VIEWS[show]
    if lacking := set(columns) - set(result.summary):
        raise ModelError(f"show is {lacking.pop()!r}, but the swept network has no controls")
    received = result.received
    if received.columns.nlevels > 1 and not columns:
        heading, received = (
            f"{heading} in all periods",
            received.T.groupby(level=-1, sort=False).sum(min_count=1).T,
        )
    table = (result.summary[list(columns)] if columns else received).astype(float)
    certified = result.summary["status"].to_numpy() == "optimal"
    table = table.mul(np.where(certified, 1.0, np.nan), axis=0).sort_index()
    ax = style.prepare(ax, _PARAMETERS[result.parameter], heading)
    entries = style.lines(
        ax, table.rename(columns=lambda c: c.replace("_", " ")) if columns else table
    )
    missing = "" if certified.all() else f"\n{(~certified).sum()} not certified, and left out"
    ax.set(title=f"{heading} against {result.parameter}{missing}")
    if show in ("funded_targets", "bought_controls"):
        ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.show_amounts(ax.xaxis, ax.yaxis)
    if len(columns) != 1:
        style.legend(ax, entries, None if columns else "Target")
    return ax
