"""Changed copies of a network's tables: other numbers, fewer rows, tighter limits."""

from __future__ import annotations

import logging
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.errors import (
    Fault,
    InfeasibleError,
    ModelError,
    did_you_mean,
    list_names,
    raise_faults,
)
from bounded_sec.form.arrays import ROUNDING, Floats, Mask
from bounded_sec.model import controls, rules
from bounded_sec.model.checks import accepts, check_rows
from bounded_sec.model.closures import KINDS, Functions
from bounded_sec.model.estimates import has_curve, restated
from bounded_sec.model.lowering import check_references
from bounded_sec.model.schema import NUMERIC, SCHEMA
from bounded_sec.model.table import MOST_FAULTS_A_RULE, Table, Tables
from bounded_sec.values import NONNEGATIVE, as_name, checked_number
from bounded_sec.wording import figure

_log = logging.getLogger(__name__)

# The table of each column that ``replace`` takes.
REPLACEABLE = NUMERIC | {"cost": "controls", "attacks": "attackers", "chance": "attackers"}
_NAMED = ("targets", "sources", "controls", "rules", "attackers")
# A share of change this large was more likely meant as so many per cent.
_LIKELY_PER_CENT = 5


def replaced(
    tables: Tables, columns: Mapping[str, Any], custom: Collection[int]
) -> dict[str, Table]:
    """The tables with other numbers. ``custom`` holds the targets with a custom curve."""
    changed = dict(tables)
    for name in sorted(columns, key=list(REPLACEABLE).index):
        kind, values = REPLACEABLE[name], columns[name]
        table = changed[kind]
        readers = accepts(table, name, custom)
        if hasattr(values, "items"):
            numbers = _by_name(table, name, values, readers)
        else:
            numbers = _for_all(table, name, values, readers)
            changed["schedule"] = _rescheduled(changed["schedule"], table, name, numbers)
        changed[kind] = restated(table, name, ~np.isnan(numbers), numbers)
    kinds = dict.fromkeys(REPLACEABLE[name] for name in columns)
    raise_faults(f for kind in kinds for f in check_rows(changed[kind], changed[kind].place, []))
    return changed


def warn_of_unconnected_curves(before: Tables, after: Tables) -> None:
    """``connect_all`` passed by the targets that had no curve, so one given later buys nothing."""
    targets, ends = after["targets"], after["edges"].positions("target")
    idle = has_curve(targets) & ~has_curve(before["targets"])
    idle[ends[ends >= 0]] = False
    if idle.any():
        names = list_names(targets.names[idle], 3)
        _log.warning("%s: a curve now, but no edge to bring money; connect the copy", names)


def _for_all(table: Table, name: str, value: object, readers: Mask) -> Floats:
    number = checked_number(name, value, SCHEMA[table.kind][name].range or NONNEGATIVE)
    if not readers.any() and (table.size or name not in NUMERIC):
        raise ModelError(f"no {table.kind[:-1]} reads {name}, so it would change nothing")
    if not readers.all():
        _log.info("%s does not apply to %s", name, list_names(table.names[~readers], 3))
    if name != "budget" or table.size == 1:
        return np.where(readers, number, np.nan)
    budgets = table.numbers(name)
    if budgets.sum() == 0:
        raise ModelError("all budgets are 0, so a total has no shares; give each by name")
    return np.asarray(budgets * (number / budgets.sum()))


def _rescheduled(schedule: Table, table: Table, name: str, numbers: Floats) -> Table:
    """One number holds in every period, but budgets keep their proportions through time too."""
    if not (rows := schedule.given(name)).any():
        return schedule
    if name != "budget":
        return schedule.put(rows, **{name: np.nan})
    before = table.numbers(name).sum()
    return schedule.put(
        rows & (before > 0), budget=schedule.numbers(name) * numbers.sum() / (before or 1)
    )


def _by_name(table: Table, column: str, values: Any, readers: Mask) -> Floats:
    rows = {name: row for row, name in enumerate(table.names)}
    numbers, faults, kind = np.full(table.size, np.nan), [], table.kind[:-1]
    allowed = SCHEMA[table.kind][column].range or NONNEGATIVE
    for name, value in values.items():
        row = rows.get(as_name(name), -1)
        if row < 0:
            faults.append(
                Fault(f"there is no {kind} {name!r}{did_you_mean(name, rows)}; add it first")
            )
        elif not np.isnan(numbers[row]):
            faults.append(table.fault(row, column, f"{column} is given twice; keep one"))
        elif not readers[row]:
            problem = f"its curve, or its lack of one, leaves no use for {column}"
            faults.append(table.fault(row, column, problem))
        else:
            numbers[row] = checked_number(f"{kind} {name!r}: {column}", value, allowed)
    raise_faults(faults)
    return numbers


def without(
    tables: Tables, functions: Functions, names: Sequence[object]
) -> tuple[dict[str, Table], Functions]:
    """The tables with these rows gone, and what refers to them."""
    kept = {kind: np.ones(table.size, bool) for kind, table in tables.items()}
    for kind, row in _find_all(tables, names):
        kept[kind][row] = False
    edges, effects, schedule = tables["edges"], tables["effects"], tables["schedule"]
    receivers = np.concatenate([kept["targets"], kept["controls"][::-1]])  # Control k is at ~k.
    kept["edges"] = (
        kept["sources"][edges.positions("source")] & receivers[edges.positions("target")]
    )
    for end in ("control", "target"):
        kept["effects"] &= kept[f"{end}s"][effects.positions(end)]
    gone = {kind: tables[kind].names[~kept[kind]] for kind in ("targets", "sources")}
    kept["rules"] &= ~pd.Index(tables["rules"].texts("source"), dtype=object).isin(gone["sources"])
    kept["schedule"] = ~pd.Index(schedule.names, dtype=object).isin(
        [*gone["targets"], *gone["sources"]]
    )
    moved = {kind: np.cumsum(rows) - 1 for kind, rows in kept.items()}
    moved_receivers = np.concatenate([moved["targets"], ~moved["controls"][::-1]])
    changed = dict(tables)
    changed["edges"] = edges.replace(
        source=moved["sources"][edges.positions("source")],
        target=moved_receivers[edges.positions("target")],
    )
    changed["effects"] = effects.replace(
        **{end: moved[f"{end}s"][effects.positions(end)] for end in ("control", "target")}
    )
    if not kept["rules"].all():  # Those known by their numbers keep them.
        changed["rules"] = tables["rules"].replace(name=rules.names_of(tables["rules"]))
    changed = {kind: table.take(np.flatnonzero(kept[kind])) for kind, table in changed.items()}
    try:
        check_references(changed)
        controls.requirements(changed["controls"])
    except ModelError as error:
        fix = f"it depends on {list_names(names)}, so leave it out too"
        raise ModelError(
            *(Fault(f"{fault.problem.split(';')[0]}; {fix}", fault.place) for fault in error.faults)
        ) from None
    functions = functions.copy()
    for part, kind in zip(KINDS, ("targets", "edges", "targets", "sources"), strict=True):
        terms = getattr(functions, part).items()
        setattr(functions, part, {int(moved[kind][i]): term for i, term in terms if kept[kind][i]})
    return changed, functions


def _find_all(tables: Tables, names: Sequence[object]) -> list[tuple[str, int]]:
    rows: dict[str | None, list[tuple[str, int]]] = {}
    for kind in _NAMED:
        own = rules.names_of(tables[kind]) if kind == "rules" else tables[kind].names
        for row, text in enumerate(own):
            rows.setdefault(text, []).append((kind, row))
    faults = []
    for name in names:
        found = rows.get(as_name(name), [])
        if not found:
            hint = did_you_mean(name, map(str, rows))
            faults.append(
                Fault(f"there is no target, source, control, rule or attacker {name!r}{hint}")
            )
        elif len(found) > 1:
            kinds = " and ".join(f"a {kind[:-1]}" for kind, _ in found).replace("a at", "an at")
            faults.append(Fault(f"{name!r} is ambiguous, as {kinds} have that name; rename one"))
    raise_faults(faults)
    return [rows[as_name(name)][0] for name in names]


def within(tables: Tables, share: float) -> dict[str, Table]:
    """The tables with each target held within this share of its ``current``."""
    targets, schedule = tables["targets"], tables["schedule"]
    held = has_curve(targets)
    if not (held & targets.given("current")).any():
        raise ModelError("no target with a curve has a `current`, so there is no change to limit")
    if share >= _LIKELY_PER_CENT:
        _log.warning(
            "the change is limited to %g%%; for %g%%, write %g", 100 * share, share, share / 100
        )
    if (free := held & ~targets.given("current")).any():
        _log.warning("%s: no current, so no limit on change", list_names(targets.names[free], 3))
    changed = {**tables, "targets": _held(targets, targets, held, share)}
    row = pd.Index(targets.names, dtype=object).get_indexer(schedule.names)
    if (own := (row >= 0) & held[row] & schedule.given("floor", "cap", "current")).any():
        changed["schedule"] = _held(schedule, targets.take(row), own, share)
    return changed


def _held(table: Table, usual: Table, rows: Mask, share: float) -> Table:
    floor, cap, current = (table.numbers(n, usual.numbers(n)) for n in ("floor", "cap", "current"))
    rows = rows & ~np.isnan(current)
    least, most = np.fmax(floor, current * (1 - share)), np.fmin(cap, current * (1 + share))
    if len(stuck := np.flatnonzero(rows & (least > most * (1 + ROUNDING)))):
        raise InfeasibleError(
            *(
                table.fault(
                    row,
                    "current",
                    f"no amount within {100 * share:g}% of its current {figure(current[row])} lies "
                    f"between its floor {figure(floor[row])} and its cap {figure(cap[row])}; allow "
                    "more change",
                )
                for row in stuck[:MOST_FAULTS_A_RULE]
            )
        )
    return table.put(rows, floor=np.minimum(least, most), cap=most)


def relaxed(tables: Tables) -> dict[str, Table]:
    """The tables with every control divisible."""
    table, effects = tables["controls"], tables["effects"]
    if (total := effects.numbers("reduction") == 1).any():
        names = list_names(dict.fromkeys(table.names[effects.positions("control")[total]]), 3)
        _log.info("a reduction of 100%% is taken as 1 - 1e-9 where divisible: %s", names)
    owned = ~table.flags("divisible") & (table.numbers("current") > 0)
    return {
        **tables,
        "controls": table.put(np.ones(table.size, bool), divisible=1.0).put(owned, current=np.inf),
        "effects": effects.put(total, reduction=controls.NEARLY_ALL),
    }
