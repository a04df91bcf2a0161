"""The rules a row must follow, applied to whole columns at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from bounded_sec.errors import Fault
from bounded_sec.form.arrays import Mask
from bounded_sec.model.schema import CURVES, HALVING, TABLES, UTILITIES
from bounded_sec.model.table import Table
from bounded_sec.wording import show

MOST_FAULTS_A_RULE = 100

# The rows that break a rule, the column to blame, and what to say of one row.
Breach = tuple[Mask, str, Callable[[int], str]]
Place = Callable[[int], str]


def faults_of(kind: str, breach: Breach, place: Place) -> Iterator[Fault]:
    """One fault for each row that breaks a rule."""
    broken, column, problem = breach
    rows = np.flatnonzero(broken)
    for row in rows[:MOST_FAULTS_A_RULE].tolist():
        yield Fault(problem(row), place(row), kind, row, column)
    if len(rows) > MOST_FAULTS_A_RULE:
        rest = len(rows) - MOST_FAULTS_A_RULE
        yield Fault(f"{rest:,} more rows have that fault in {column}", kind, kind, None, column)


def check_rows(table: Table, place: Place, unread: list[Fault]) -> list[Fault]:
    """Every fault in the table's numbers, after those of the ``unread`` cells."""
    breaches = [*_ranges(table), *_RULES[table.kind](table)]
    faults = [f for breach in breaches for f in faults_of(table.kind, breach, place)]
    # An unreadable cell is stored as empty, and must not be reported again as missing.
    seen = {(fault.row, fault.column) for fault in unread}
    formless = {row for row, column in seen if column in ("curve", "utility_form")}
    return unread + [
        fault
        for fault in faults
        if (fault.row, fault.column) not in seen
        and not (fault.row in formless and fault.column in _PARAMETERS)
    ]


def _say(table: Table, name: str, rule: str) -> Callable[[int], str]:
    return lambda row: f"{name} is {show(table.cells[name][row])}; {rule}"


def _missing(rows: Mask, name: str, fix: str) -> Breach:
    return rows, name, lambda _: f"{name} is empty or NaN; {fix}"


def _ranges(table: Table) -> Iterator[Breach]:
    for name, column in TABLES[table.kind].items():
        if column.range and column.required:
            yield _missing(~table.given(name), name, f"give {column.range.words}")
        if column.range and name in table.cells:
            outside = table.given(name) & ~column.range.holds(table.cells[name])
            yield outside, name, _say(table, name, f"it must be {column.range.words}")


def _ordered(table: Table, low: str, high: str) -> Iterator[Breach]:
    if low in table.cells and high in table.cells:
        lows, highs = table.cells[low], table.cells[high]
        yield (
            (lows > highs) & (highs >= 0),
            low,
            lambda row: (
                f"{low} is {show(lows[row])}; it must be at most {high}, {show(highs[row])}"
            ),
        )


def _parameters(
    table: Table, selector: str, forms: Mapping[str, tuple[Mask, tuple[str, ...]]]
) -> Iterator[Breach]:
    """Each form has the columns it needs, and no value is dropped by mistake."""
    columns = TABLES[table.kind]
    in_use = {name for rows, names in forms.values() if rows.any() for name in names}
    offered = [name for name in table.cells if name in _PARAMETERS]
    for form, (rows, names) in forms.items():
        if not rows.any():
            continue
        needed = [name for name in names if columns[name].default is None]
        fix = f"{form} needs {' and '.join(needed)}"
        if form == "exponential":
            fix = "give probability and halving_cost, or r"
        for name in needed:
            yield _missing(rows & ~table.given(name), name, fix)
        for name in offered:
            if name in names:
                continue
            stray = rows & table.given(name) & (table.cells[name] != columns[name].default)
            # A value filled down a mixed table is harmless where the row names its own form.
            if name in in_use and not (names == HALVING and name in CURVES["exponential"]):
                stray &= ~table.given(selector)
            fix = f"{form} reads {' and '.join(names)} only: empty this cell or change {selector}"
            yield stray, name, _say(table, name, fix)


def halving_rows(targets: Table) -> Mask:
    """Exponential curves given as ``probability`` and ``halving_cost``."""
    stated = targets.given("probability") | targets.given("halving_cost")
    return targets.chooses("curve", "exponential") & stated


def _targets(table: Table) -> Iterator[Breach]:
    halving = halving_rows(table)
    forms = {form: (table.chooses("curve", form) & ~halving, CURVES[form]) for form in CURVES}
    yield from _parameters(table, "curve", {**forms, "a halving curve": (halving, HALVING)})
    r = table.numbers("r")
    yield (
        forms["reciprocal"][0] & (r >= 0) & (r < 1),
        "r",
        _say(table, "r", "a reciprocal curve needs r of 1 or more, or its probability exceeds 1"),
    )
    low, high = table.given("loss_low"), table.given("loss_high")
    fix = "give a number, 0 or more, or both loss_low and loss_high"
    yield _missing(~table.given("loss") & ~low & ~high, "loss", fix)
    yield _missing(high & ~low, "loss_low", "an interval needs both ends")
    yield _missing(low & ~high, "loss_high", "an interval needs both ends")
    yield from _ordered(table, "loss_low", "loss_high")
    yield from _ordered(table, "floor", "cap")


def _sources(table: Table) -> Iterator[Breach]:
    yield from _ordered(table, "min_spend", "budget")


def _edges(table: Table) -> Iterator[Breach]:
    forms = {form: (table.chooses("utility_form", form), UTILITIES[form]) for form in UTILITIES}
    yield from _parameters(table, "utility_form", forms)
    if "utility" in table.cells:
        yield (
            forms["log"][0] & (table.cells["utility"] < 0),
            "utility",
            _say(table, "utility", "a log utility needs a weight of 0 or more to be concave"),
        )
    yield from _ordered(table, "floor", "cap")


_RULES = {"targets": _targets, "sources": _sources, "edges": _edges}
_PARAMETERS = {n for names in (*CURVES.values(), HALVING, *UTILITIES.values()) for n in names}
