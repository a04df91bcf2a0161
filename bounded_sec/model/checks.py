"""The rules a row must follow and the columns that it reads, applied to whole columns at once."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from bounded_sec.errors import Fault
from bounded_sec.form.arrays import Mask
from bounded_sec.model import estimates
from bounded_sec.model.schema import CURVES, HALVING, SCHEMA, UTILITIES
from bounded_sec.model.table import Breach, Place, Table, faults_of, missing, ordered
from bounded_sec.model.terms import BUILT_IN

# These are kept as they come, and checked once there is a horizon.
OVER_PERIODS = ("stock", "decay")
LIMITS = ("floor", "cap", "floor_share", "cap_share")


def check_rows(table: Table, place: Place, unread: list[Fault]) -> list[Fault]:
    """Every fault in the table's numbers, after those of the ``unread`` cells."""
    later = OVER_PERIODS if table.kind == "targets" else ()
    breaches = list(ranges(table, [name for name in SCHEMA[table.kind] if name not in later]))
    if table.kind in _RULES:
        breaches += _RULES[table.kind](table)
    faults = [f for b in breaches if b[0].any() for f in faults_of(table.kind, b, place)]
    # An unreadable cell is stored as empty, and must not be reported again as missing.
    seen = {(fault.row, fault.column) for fault in unread}
    formless = {row for row, column in seen if column in ("curve", "utility_form")}
    seen |= {(row, name) for row, column in seen for name in _STANDS_FOR.get(column or "", ())}
    return unread + [
        fault
        for fault in faults
        if (fault.row, fault.column) not in seen
        and not (fault.row in formless and fault.column in _PARAMETERS)
    ]


def ranges(table: Table, names: list[str] | tuple[str, ...]) -> Iterator[Breach]:
    for name in names:
        column = SCHEMA[table.kind][name]
        if column.range and column.required:
            yield missing(~table.given(name), name, f"give {column.allowed}")
        if column.range and name in table.cells:
            outside = table.given(name) & ~column.range.holds(table.cells[name])
            if column.flag:
                outside &= table.cells[name] != np.inf
            yield table.breach(outside, name, f"it must be {column.allowed}")


def _parameters(
    table: Table, selector: str, forms: Mapping[str, tuple[Mask, tuple[str, ...]]]
) -> Iterator[Breach]:
    """Each form has the columns it needs, and no value is dropped by mistake."""
    columns = SCHEMA[table.kind]
    in_use = {name for rows, names in forms.values() if rows.any() for name in names}
    offered = [name for name in table.cells if name in _PARAMETERS]
    for form, (rows, names) in forms.items():
        if not rows.any():
            continue
        needed = [name for name in names if columns[name].default is None and names != HALVING]
        fix = f"{form} needs {' and '.join(needed)}"
        if form == "exponential":
            fix = "give probability and halving_cost, or r"
        for name in needed:
            yield missing(rows & ~table.given(name), name, fix)
        for name in offered:
            if name in names:
                continue
            stray = rows & table.given(name) & (table.cells[name] != columns[name].default)
            # A value filled down a mixed table is harmless where the row names its own form.
            if name in in_use and not (names == HALVING and name in CURVES["exponential"]):
                stray &= ~table.given(selector)
            fix = f"{form} reads {' and '.join(names)} only: empty this cell or change {selector}"
            yield table.breach(stray, name, fix)


def _targets(table: Table) -> Iterator[Breach]:
    halving = estimates.halving_rows(table)
    forms = {form: (table.chooses("curve", form) & ~halving, CURVES[form]) for form in CURVES}
    yield from _parameters(table, "curve", {**forms, "a halving curve": (halving, HALVING)})
    chance = table.given("probability", "expected_loss", *estimates.FREQUENCIES)
    yield missing(halving & ~chance, "probability", "a halving curve needs it, or a frequency")
    for form, curve in BUILT_IN.items():
        for name, (least, otherwise) in curve.least.items():
            values = table.numbers(name)
            fix = f"a {form} curve needs {name} of {least:g} or more, or {otherwise}"
            yield table.breach(forms[form][0] & (values >= 0) & (values < least), name, fix)
    yield from estimates.breaches(table)
    yield from ordered(table, "floor", "cap")
    fix = "a target with no curve takes no money; give it a halving_cost, or empty this cell"
    floored = halving & ~table.given("halving_cost") & (table.numbers("floor") > 0)
    yield table.breach(floored, "floor", fix)


def _sources(table: Table) -> Iterator[Breach]:
    yield from ordered(table, "min_spend", "budget")


def _edges(table: Table) -> Iterator[Breach]:
    forms = {form: (table.chooses("utility_form", form), UTILITIES[form]) for form in UTILITIES}
    yield from _parameters(table, "utility_form", forms)
    if "utility" in table.cells:
        fix = "a log utility needs a weight of 0 or more to be concave"
        yield table.breach(forms["log"][0] & (table.cells["utility"] < 0), "utility", fix)
    yield from ordered(table, "floor", "cap")


def _rules(table: Table) -> Iterator[Breach]:
    problem = "the rule limits nothing; give floor, cap, floor_share or cap_share"
    yield ~table.given(*LIMITS), "floor", lambda _: problem
    yield from ordered(table, "floor", "cap")
    yield from ordered(table, "floor_share", "cap_share")
    shared = (table.numbers("floor_share") > 0) | (table.numbers("cap_share") < 1)
    fix = "a share is the part of the spending that goes to a group, so name one"
    yield missing(shared & ~table.given("group"), "group", fix)


_RULES = {"targets": _targets, "sources": _sources, "edges": _edges, "rules": _rules}
_PARAMETERS = {n for names in (*CURVES.values(), HALVING, *UTILITIES.values()) for n in names}
# For a cell that cannot be read, the other columns whose absence is then no news.
_STANDS_FOR = {
    **dict.fromkeys(LIMITS, ("floor",)),
    **dict.fromkeys(("probability", *estimates.FREQUENCIES), ("r", "probability")),
    **dict.fromkeys(estimates.LOSS_POINTS, ("loss",)),
    "halving_cost": ("floor",),
    "expected_loss": ("loss", "r", "probability"),
}


def reads(table: Table, name: str) -> Mask | bool:
    """Which rows read this column."""
    if table.kind == "sources":
        return True
    selector, forms = ("curve", CURVES) if table.kind == "targets" else ("utility_form", UTILITIES)
    if name in HALVING:
        return estimates.halving_rows(table)
    readers = [table.chooses(selector, form) for form, names in forms.items() if name in names]
    if not readers:
        return True
    rows = np.asarray(np.any(readers, axis=0))
    return rows & ~estimates.halving_rows(table) if table.kind == "targets" else rows


def accepts(table: Table, name: str, custom: Collection[int]) -> Mask:
    """Which rows can take a new number in this column. ``custom`` holds custom curves' rows."""
    if table.kind != "targets":
        return np.ones(table.size, bool)
    if name in ("floor", "stock"):
        return estimates.has_curve(table)
    of_chance = name in (*HALVING, *estimates.FREQUENCIES)
    rows = table.chooses("curve", "exponential") if of_chance else reads(table, name)
    if rows is True and name != "expected_loss":
        return np.ones(table.size, bool)
    built_in = np.ones(table.size, bool)
    built_in[list(custom)] = False
    return built_in & rows
