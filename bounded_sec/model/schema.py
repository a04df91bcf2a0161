"""The columns of the three tables: one source for defaults, checks, readers and the docs."""

from __future__ import annotations

import difflib
import math
from dataclasses import dataclass

from bounded_sec.values import FINITE, FRACTION, LIMIT, NONNEGATIVE, POSITIVE, Range


@dataclass(frozen=True)
class Column:
    """A column holds numbers if it has a ``range``, else one of ``choices``, else a name."""

    name: str
    meaning: str
    range: Range | None = None
    default: float | str | None = None
    required: bool = False
    choices: tuple[str, ...] = ()


# For each form, the columns it reads. Those without a default must be given.
CURVES = {
    "exponential": ("r", "rate"),
    "reciprocal": ("r", "rate"),
    "gordon_loeb_1": ("v", "alpha", "beta"),
    "gordon_loeb_2": ("v", "alpha"),
}
HALVING = ("probability", "halving_cost")
UTILITIES = {
    "linear": ("utility",),
    "log": ("utility", "offset"),
    "quadratic": ("utility", "curvature"),
}


def _table(*columns: Column) -> dict[str, Column]:
    return {column.name: column for column in columns}


TABLES = {
    "targets": _table(
        Column("name", "The asset's name", required=True),
        Column("loss", "What a successful attack costs", NONNEGATIVE),
        Column("curve", "How spending lowers the odds", None, "exponential", False, (*CURVES,)),
        Column("r", "Protection in place; 1 or more for a reciprocal curve", NONNEGATIVE),
        Column("rate", "Protection that one unit of money buys", POSITIVE, 1.0),
        Column("v", "Gordon-Loeb vulnerability", FRACTION),
        Column("alpha", "Gordon-Loeb productivity of money", POSITIVE),
        Column("beta", "Gordon-Loeb class I exponent", POSITIVE, 1.0),
        Column("probability", "The chance of a successful attack with nothing spent", FRACTION),
        Column("halving_cost", "The spending that halves that chance", POSITIVE),
        Column("gamma", "Probability weighting, 1 for none; the network's if empty", FRACTION),
        Column("floor", "The least it must receive", NONNEGATIVE, 0.0),
        Column("cap", "The most it may receive", LIMIT, math.inf),
        Column("current", "What it receives today", NONNEGATIVE),
        Column("loss_low", "Lower end of a 90% interval for the loss", POSITIVE),
        Column("loss_high", "Upper end of that interval", POSITIVE),
    ),
    "sources": _table(
        Column("name", "The funder's name", required=True),
        Column("budget", "The most it may spend", NONNEGATIVE, required=True),
        Column("min_spend", "The least it must spend", NONNEGATIVE, 0.0),
        Column("tau", "The weight of its utilities in the objective", NONNEGATIVE, 1.0),
    ),
    "edges": _table(
        Column("source", "Who pays", required=True),
        Column("target", "Who receives", required=True),
        Column("effectiveness", "What one unit counts for at the target", POSITIVE, 1.0),
        Column("utility", "Slope or weight of the utility; a log's default is 1", FINITE, 0.0),
        Column("utility_form", "The utility's shape", None, "linear", False, (*UTILITIES,)),
        Column("offset", "Added to the amount inside a log utility", POSITIVE, 1.0),
        Column("curvature", "Curvature of a quadratic utility", NONNEGATIVE),
        Column("floor", "The least the edge must carry", NONNEGATIVE, 0.0),
        Column("cap", "The most the edge may carry", LIMIT, math.inf),
    ),
}


def plain_heading(heading: object) -> str:
    """Spell a heading as the schema does: ``' Halving-Cost'`` becomes ``'halving_cost'``."""
    return "_".join(str(heading).casefold().replace("-", " ").replace("_", " ").split())


def near_miss(heading: object, table: str) -> str | None:
    """Return the column that an unknown heading was probably meant to be."""
    word = plain_heading(heading)
    swapped = {word[:i] + word[i + 1] + word[i] + word[i + 2 :] for i in range(len(word) - 1)}
    # The cutoff takes 'flor' and 'budjet', and leaves 'date' and 'currency' alone.
    close = difflib.get_close_matches(word, TABLES[table], n=1, cutoff=0.81)
    return next(iter(close or sorted(swapped & TABLES[table].keys())), None)
