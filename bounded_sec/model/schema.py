"""The columns of every table: one source for defaults, checks, readers and the docs."""

from __future__ import annotations

import dataclasses
import difflib
import math
from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from bounded_sec.model.terms import BUILT_IN
from bounded_sec.values import (
    COUNT,
    FINITE,
    FLAG_RULE,
    FRACTION,
    LIMIT,
    NONNEGATIVE,
    POSITIVE,
    SHARE,
    Range,
)


@dataclass(frozen=True)
class Column:
    """A column holds numbers if it has a ``range``, else one of ``choices``, a ``flag``,
    ``labels`` split by ``;``, or a name. A name that ``refers`` is that of a row in those tables.

    A ``new`` column is not in files of format 1, whose own columns may have had its heading. So a
    ``lenient`` one is checked only in the rows that need it.
    """

    name: str
    meaning: str
    range: Range | None = None
    default: float | str | None = None
    required: bool = False
    choices: tuple[str, ...] = ()
    _: KW_ONLY
    flag: bool = False
    labels: bool = False
    refers: tuple[str, ...] = ()
    money: bool = False
    new: bool = False
    lenient: bool = False

    @property
    def holds(self) -> Literal["number", "choice", "flag", "labels", "name"]:
        if self.range or self.choices:
            return "number" if self.range else "choice"
        return "flag" if self.flag else "labels" if self.labels else "name"

    @property
    def allowed(self) -> str:
        """What a cell may hold, in words."""
        if self.range:
            return f"{FLAG_RULE}, or {self.range.words}" if self.flag else self.range.words
        words = {"flag": FLAG_RULE, "labels": "labels split by ;", "name": "a name"}
        return words.get(self.holds) or "one of " + ", ".join(self.choices)


# For each form, the columns it reads. Those without a default must be given.
CURVES = {
    form: tuple(field.name for field in dataclasses.fields(curve))  # type: ignore[arg-type]
    for form, curve in BUILT_IN.items()
}
HALVING = ("probability", "halving_cost")
UTILITIES = {
    "linear": ("utility",),
    "log": ("utility", "offset"),
    "quadratic": ("utility", "curvature"),
}


def _table(*columns: Column, new: bool = False) -> dict[str, Column]:
    return {c.name: dataclasses.replace(c, new=True) if new else c for c in columns}


def _money(*arguments: Any, **keywords: Any) -> Column:
    return Column(*arguments, money=True, **keywords)


def _lenient(name: str, meaning: str, allowed: Range = NONNEGATIVE, money: bool = False) -> Column:
    return Column(name, meaning, allowed, money=money, new=True, lenient=True)


SCHEMA = {
    "targets": _table(
        Column("name", "The asset's name", required=True),
        _money("loss", "What a successful attack costs", NONNEGATIVE),
        Column("curve", "How spending lowers the odds", None, "exponential", False, (*CURVES,)),
        Column("r", "Protection in place; 1 or more for a reciprocal curve", NONNEGATIVE),
        Column("rate", "Protection that one unit of money buys", POSITIVE, 1.0),
        Column("v", "Gordon-Loeb vulnerability", FRACTION),
        Column("alpha", "Gordon-Loeb productivity of money", POSITIVE),
        Column("beta", "Gordon-Loeb class I exponent", POSITIVE, 1.0),
        Column("probability", "The chance of a successful attack with nothing spent", SHARE),
        _money("halving_cost", "The spending that halves that chance", POSITIVE),
        Column("gamma", "Probability weighting, 1 for none; the network's if empty", FRACTION),
        _money("floor", "The least it must receive", NONNEGATIVE, 0.0),
        _money("cap", "The most it may receive", LIMIT, math.inf),
        _money("current", "What it receives today", NONNEGATIVE),
        _money("loss_low", "Lower end of a 90% interval for the loss", POSITIVE),
        _money("loss_high", "Upper end of that interval", POSITIVE),
        Column("attempts_per_period", "Attacks tried in a period", NONNEGATIVE, 1.0, new=True),
        Column("group", "Its groups, for rules and attackers", labels=True, new=True),
        _lenient("stock", "Over periods, the protection that it starts with", money=True),
        _lenient("decay", "The part of its stock lost each period; the horizon's if empty", SHARE),
        _lenient("frequency", "Successful attacks a period, in place of probability"),
        _lenient("expected_loss", "The loss a period, in place of loss or its chance", money=True),
        _lenient("loss_min", "The least loss, of a three-point estimate", money=True),
        _lenient("loss_likely", "The most likely loss", money=True),
        _lenient("loss_max", "The greatest loss", money=True),
        _lenient("frequency_min", "The least frequency, of a three-point estimate"),
        _lenient("frequency_likely", "The most likely frequency"),
        _lenient("frequency_max", "The greatest frequency"),
    ),
    "sources": _table(
        Column("name", "The funder's name", required=True),
        _money("budget", "The most it may spend", NONNEGATIVE, required=True),
        _money("min_spend", "The least it must spend", NONNEGATIVE, 0.0),
        Column("tau", "The weight of its utilities in the objective", NONNEGATIVE, 1.0),
    ),
    "edges": _table(
        Column("source", "Who pays", required=True, refers=("sources",)),
        Column("target", "Who receives", required=True, refers=("targets", "controls")),
        Column("effectiveness", "What one unit counts for at the target", POSITIVE, 1.0),
        Column("utility", "Slope or weight of the utility; a log's default is 1", FINITE, 0.0),
        Column("utility_form", "The utility's shape", None, "linear", False, (*UTILITIES,)),
        _money("offset", "Added to the amount inside a log utility", POSITIVE, 1.0),
        Column("curvature", "Curvature of a quadratic utility", NONNEGATIVE),
        _money("floor", "The least the edge must carry", NONNEGATIVE, 0.0),
        _money("cap", "The most the edge may carry", LIMIT, math.inf),
    ),
    "rules": _table(
        Column("name", "The rule's name; its number if empty"),
        Column("source", "Whose money it limits; all sources together if empty"),
        Column("group", "Who receives that money; everyone if empty", labels=True),
        _money("floor", "The least amount", NONNEGATIVE, 0.0),
        _money("cap", "The greatest amount", LIMIT, math.inf),
        Column("floor_share", "The least share of what the source, or all, spend", SHARE, 0.0),
        Column("cap_share", "The greatest share", SHARE, 1.0),
        new=True,
    ),
    "controls": _table(
        Column("name", "The control's name, unlike any target's", required=True),
        _money("cost", "Its price, for each period", NONNEGATIVE, required=True),
        Column("divisible", "Whether a part of it can be bought", default=False, flag=True),
        Column("one_of", "Of the controls with this label, at most one is bought", labels=True),
        Column("requires", "Controls that must be bought with it", labels=True),
        Column("required", "Whether it must be bought", default=False, flag=True),
        _money("current", "Whether it is owned today, or what it receives", NONNEGATIVE, flag=True),
        Column("group", "Its groups, for rules", labels=True),
        new=True,
    ),
    "effects": _table(
        Column("control", "What protects", required=True, refers=("controls",)),
        Column("target", "What is protected", required=True, refers=("targets",)),
        Column("reduction", "The part that the whole control removes", SHARE, required=True),
        Column("reduces", "What it is a part of", None, "chance", False, ("chance", "loss")),
        new=True,
    ),
    "attackers": _table(
        Column("name", "The attacker's name", required=True),
        Column("attacks", "How many targets it strikes in a period", COUNT, 1.0),
        Column("chance", "The chance that it comes in a period", SHARE, 1.0),
        Column("group", "The targets that it chooses among; all if empty", labels=True),
        new=True,
    ),
    "horizon": _table(
        Column("periods", "How many periods, or their labels", required=True, labels=True),
        Column("decay", "The part of each stock lost each period", SHARE, 0.0),
        Column("discount", "The discount rate a period", NONNEGATIVE, 0.0),
        Column("carry_over", "Whether unspent money stays available", default=False, flag=True),
        new=True,
    ),
}
# Each numeric column of targets and sources, and which of the two has it.
NUMERIC = {
    c.name: kind for kind in ("targets", "sources") for c in SCHEMA[kind].values() if c.range
}
SCHEMA["schedule"] = _table(
    Column("period", "The period in which the numbers differ", required=True),
    Column("name", "The target or source whose numbers differ", required=True),
    *(
        dataclasses.replace(SCHEMA[kind][name], default=None, required=False, lenient=False)
        for name, kind in NUMERIC.items()
    ),
    new=True,
)
# The tables and columns of format 1.
TABLES = {
    kind: {name: column for name, column in SCHEMA[kind].items() if not column.new}
    for kind in ("targets", "sources", "edges")
}


def plain_heading(heading: object) -> str:
    """Spell a heading as the schema does: ``' Halving-Cost'`` becomes ``'halving_cost'``."""
    return "_".join(str(heading).casefold().replace("-", " ").replace("_", " ").split())


def near_miss(heading: object, table: str) -> str | None:
    """The column that an unknown heading was so probably meant to be that it is refused."""
    return _nearest(heading, TABLES.get(table) or SCHEMA[table])


def near_new_column(heading: object, table: str) -> str | None:
    """The new column that an unknown heading may have meant. It only draws a note."""
    return _nearest(heading, [name for name, column in SCHEMA[table].items() if column.new])


def _nearest(heading: object, names: Collection[str]) -> str | None:
    word = plain_heading(heading)
    swapped = {word[:i] + word[i + 1] + word[i] + word[i + 2 :] for i in range(len(word) - 1)}
    # The cutoff takes 'flor' and 'budjet', and leaves 'date' and 'currency' alone.
    close = difflib.get_close_matches(word, names, n=1, cutoff=0.81)
    return next(iter(close or sorted(swapped.intersection(names))), None)
