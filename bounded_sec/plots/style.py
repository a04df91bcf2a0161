"""What all plots share: colours, number formats, and names that stay text."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import EngFormatter

from bounded_sec.errors import ModelError, did_you_mean
from bounded_sec.plan import Plan, Status
from bounded_sec.wording import printable

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7", "#F0E442")
GREY = "#BBBBBB"
# Text settings under which matplotlib reads no markup.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
REFERENCE: dict[str, Any] = {"color": "black", "linestyle": (0, (2, 2)), "linewidth": 1.0}

_DASHES = ("-", "--", "-.", ":", (0, (7, 1.5)), (0, (4, 1, 1, 1, 1, 1)))
MOST_LINES = len(_DASHES)
_LONGEST_NAME = 30

Kind = TypeVar("Kind")


def prepare(ax: Axes | None, x: str, y: str, height: float = 4.2) -> Axes:
    """Label the given axes, or new ones. A plot calls this once its input has been checked."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(7.2, height), layout="constrained")
    expect(ax, Axes, "ax", "plt.subplots()[1]").set(xlabel=x, ylabel=y, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def expect(value: Any, kind: type[Kind], name: str, maker: str) -> Kind:
    if not isinstance(value, kind):
        raise ModelError(f"{name} is a {type(value).__name__}; give the result of {maker}")
    return value


def check_view(show: object, views: Collection[str]) -> None:
    if not isinstance(show, str) or show not in views:
        hint = did_you_mean(show, views)
        raise ModelError(f"show is {show!r}{hint}; it must be one of {', '.join(views)}")


def line(position: int) -> dict[str, Any]:
    """A colour and a dash pattern, so that lines can be told apart in grey too."""
    turn, place = divmod(position, MOST_LINES)
    return {"color": COLOURS[place], "linestyle": _DASHES[(place + turn) % MOST_LINES], "lw": 1.8}


def label(name: object) -> str:
    """A name on one line, shortened in the middle, as long names often differ at their ends."""
    text, half = printable(name), _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[:half]}…{text[1 - half :]}"


def legend(ax: Axes, entries: Sequence[tuple[Artist, str]], title: str | None = None) -> None:
    """A legend beside the axes, where it hides no data."""
    if not entries:
        return
    # The labels go in afterwards: matplotlib would drop one that starts with an underscore.
    handles = [handle for handle, _ in entries]
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left"}
    box = ax.legend(handles, [""] * len(entries), title=title, frameon=False, **place)
    for text, (_, words) in zip(box.get_texts(), entries, strict=True):
        text.set(text=words, fontsize="small", **LITERAL)


def amount(value: float, digits: int = 3) -> str:
    """A short number: 0.0683, 48.2k or 3.23M."""
    rounded = float(f"{value:.{digits}g}") + 0.0
    if 1e4 <= abs(rounded) < 1e15:
        return EngFormatter(sep="", usetex=False, useMathText=False)(rounded).replace("G", "B")
    return f"{rounded:,g}"


def show_amounts(*axes: Axis) -> None:
    for axis in axes:
        axis.set_major_formatter(lambda value, _: amount(value, 6))


def leading(sizes: pd.Series, most: int) -> pd.Index:
    """All the names if there are at most ``most``; else the largest, leaving room for the rest."""
    if len(sizes) <= most:
        return sizes.index
    return sizes.index[np.argsort(-sizes.to_numpy(), kind="stable")[: most - 1]]


def lines(ax: Axes, table: pd.DataFrame) -> list[tuple[Artist, str]]:
    """A line for each of the largest columns, and the range and median of the others."""
    named = leading(table.mean().fillna(0), MOST_LINES)
    dots: dict[str, Any] = {"marker": "o", "markersize": 3 if len(table) <= 30 else 1}
    entries: list[tuple[Artist, str]] = [
        (ax.plot(table.index, table[name], **dots, **line(i))[0], label(name))
        for i, name in enumerate(named)
    ]
    others = table.drop(columns=named).dropna(how="all")
    if others.size:
        low, middle, high = np.quantile(others, [0, 0.5, 1], axis=1)
        band = ax.fill_between(others.index, low, high, color=GREY, alpha=0.5, linewidth=0)
        median = ax.plot(others.index, middle, color="#555555", linewidth=1)[0]
        entries += [(band, f"range of {others.shape[1]:,} others"), (median, "their median")]
    return entries


def title(ax: Axes, plan: Plan, words: str, note: str = "") -> None:
    """The title of a plan's picture, which says if the plan is not certified."""
    caveat = "" if plan.status is Status.OPTIMAL else f" (not certified: {plan.status})"
    ax.set_title(f"{words}{caveat}\n{note}".strip(), **LITERAL)
