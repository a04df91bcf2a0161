"""Periods: their labels, and the numbers that differ among them."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.errors import Fault, ModelError, did_you_mean, list_names, raise_faults
from bounded_sec.form.arrays import Floats, Indices, Names
from bounded_sec.model.checks import OVER_PERIODS, accepts, check_rows, ranges
from bounded_sec.model.estimates import has_curve, restated
from bounded_sec.model.limits import check_edge_count
from bounded_sec.model.schema import NUMERIC, SCHEMA
from bounded_sec.model.table import Breach, Table, Tables, faults_of, unreadable_key
from bounded_sec.values import as_labels, as_name, split_labels
from bounded_sec.wording import show

_PERIODS_RULE = "give a whole number above 0, or labels such as [2027, 2028]"


@dataclass(frozen=True, eq=False)
class Periods:
    """A network with no horizon has one period, which is not ``stated``."""

    labels: tuple[Any, ...] = (1,)
    stated: bool = False
    decay: float = 0.0
    discount: float = 0.0
    carry_over: bool = False

    @property
    def count(self) -> int:
        return len(self.labels)

    def factors(self, size: int) -> Floats:
        """The discount factor of each row, where a period has ``size`` rows."""
        return np.repeat((1 + self.discount) ** -np.arange(self.count, dtype=float), size)

    def repeated(self, positions: Indices, size: int) -> Indices:
        """These positions among one period's ``size`` rows, in every period."""
        if self.count == 1:
            return positions
        return (positions + size * np.arange(self.count)[:, None]).ravel()

    def labelled(self, labels: Any) -> Names:
        """What messages call these things, in every period."""
        labels = np.array(labels, dtype=object)
        return np.concatenate([labels + self.suffix(period) for period in range(self.count)])

    def suffix(self, period: int) -> str:
        return f" in period {self.labels[period]}" if self.stated else ""

    def column(self, size: int) -> pd.Index:
        return pd.Index(self.labels).repeat(size)

    def index(self, names: pd.Index) -> pd.Index:
        """The index of a plan's table."""
        if not self.stated:
            return names.rename("name")
        codes = list(np.divmod(np.arange(self.count * len(names)), max(len(names), 1)))
        levels = [pd.Index(self.labels), names]
        return pd.MultiIndex(levels, codes, names=["period", "name"], verify_integrity=False)


def periods_cell(periods: object) -> str:
    """The first argument of ``over``, as the cell of a table. A lone label ends with ``;``."""
    if not pd.api.types.is_list_like(periods, allow_sets=False):
        if (text := as_name(periods)) is None:
            raise ModelError(f"periods is {show(periods)}; {_PERIODS_RULE}")
        return text
    if isinstance(periods, range):
        check_edge_count(len(periods), f"a horizon of {len(periods):,} periods")
    labels = [as_labels(label) or "" for label in periods]  # type: ignore[attr-defined]
    if not labels or any(not label or ";" in label for label in labels):
        raise ModelError(f"periods is {periods!r}; {_PERIODS_RULE}, none blank or holding ';'")
    return "; ".join(labels) + ";" * (len(labels) == 1)


def periods_of(tables: Tables) -> Periods:
    """The horizon, once it is known to be sound and to fit in memory."""
    horizon = tables["horizon"]
    if not horizon.size:
        if tables["schedule"].size:
            raise ModelError(Fault("it needs a horizon; give the periods", "schedule", "schedule"))
        return Periods()
    if horizon.size > 1:
        raise ModelError(horizon.fault(1, "periods", "a horizon has one row; split labels by ;"))
    text = horizon.texts("periods")[0] or ""
    labels = split_labels(text)
    is_count = ";" not in text
    if not labels or (is_count and not (_is_whole(text.strip()) and int(text) > 0)):
        raise ModelError(horizon.fault(0, "periods", f"periods is {text[:40]!r}; {_PERIODS_RULE}"))
    if len(labels) < sum(bool(part.strip()) for part in text.split(";")):
        problem = f"periods is {text!r}; give each period its own label"
        raise ModelError(horizon.fault(0, "periods", problem))
    count = int(text) if is_count else len(labels)
    strikes = tables["attackers"].size * tables["targets"].size
    rows = max(1, strikes, *(table.size for table in tables.values() if table.kind != "schedule"))
    check_edge_count(count * rows, f"a horizon of {count:,} periods", "Plan fewer periods")
    numbered = all(map(_is_whole, labels))
    return Periods(
        tuple(range(1, count + 1) if is_count else map(int if numbered else str, labels)),
        True,
        float(horizon.numbers("decay")[0]),
        float(horizon.numbers("discount")[0]),
        bool(horizon.flags("carry_over")[0]),
    )


def _is_whole(text: str) -> bool:
    """Whether the text is a whole number as Python writes it, so that 01 stays a label."""
    return re.fullmatch("0|-?[1-9][0-9]{0,17}", text) is not None


def by_period(tables: Tables, periods: Periods, custom: Collection[int]) -> tuple[Table, Table]:
    """The targets and the sources of every period, as the schedule has them.

    ``custom`` holds the targets with a custom curve.
    """
    if not periods.stated:
        return tables["targets"], tables["sources"]
    targets = tables["targets"]
    raise_faults(
        f for b in _stock_breaches(targets) for f in faults_of("targets", b, targets.place)
    )
    nodes = {kind: tables[kind].repeated(periods.count) for kind in ("targets", "sources")}
    if "stock" in targets.cells:
        later = np.arange(nodes["targets"].size) >= targets.size
        nodes["targets"] = nodes["targets"].put(later, stock=np.nan)
    if tables["schedule"].size:
        nodes = _scheduled(tables, nodes, periods, custom)
    return nodes["targets"], nodes["sources"]


def _stock_breaches(targets: Table) -> Iterator[Breach]:
    yield from ranges(targets, OVER_PERIODS)
    for name in OVER_PERIODS:
        texts, rule = targets.texts(unreadable_key(name)), SCHEMA["targets"][name].allowed

        def problem(row: int, name: str = name, texts: Names = texts, rule: str = rule) -> str:
            return f"{name} is {texts[row]!r}; over periods it must be {rule}"

        yield targets.given(unreadable_key(name)), name, problem
    fix = "a target with no curve has no stock; give it a halving_cost, or empty this cell"
    yield targets.breach((targets.numbers("stock") > 0) & ~has_curve(targets), "stock", fix)


def _scheduled(
    tables: Tables, nodes: dict[str, Table], periods: Periods, custom: Collection[int]
) -> dict[str, Table]:
    schedule = tables["schedule"]
    period = pd.Index(list(map(str, periods.labels)), dtype=object).get_indexer(
        schedule.texts("period")
    )
    found = {k: pd.Index(tables[k].names, dtype=object).get_indexer(schedule.names) for k in nodes}
    raise_faults(
        fault
        for breach in _schedule_breaches(tables, periods, period, found, custom)
        for fault in faults_of("schedule", breach, schedule.place)
    )
    changed, faults = {}, []
    for kind, table in nodes.items():
        own = np.flatnonzero(found[kind] >= 0)
        entry = np.full(table.size, -1)
        entry[period[own] * tables[kind].size + found[kind][own]] = own
        for name in (name for name in NUMERIC if NUMERIC[name] == kind and name in schedule.cells):
            values = np.where(entry >= 0, schedule.cells[name][entry], np.nan)
            table = restated(table, name, ~np.isnan(values), values)
        changed[kind] = table
        for fault in check_rows(table, table.place, []):
            row = None if fault.row is None else int(entry[fault.row])
            place = "schedule" if row is None else f"{schedule.place(row)}, {fault.place}"
            faults.append(replace(fault, place=place, table="schedule", row=row))
    raise_faults(faults)
    return changed


def _schedule_breaches(
    tables: Tables,
    periods: Periods,
    period: Indices,
    found: dict[str, Indices],
    custom: Collection[int],
) -> Iterator[Breach]:
    schedule = tables["schedule"]
    names, labels = schedule.names, schedule.texts("period")
    known = list_names(periods.labels, 8)
    yield period < 0, "period", lambda i: f"there is no period {labels[i]!r}; they are {known}"
    is_target, is_source = found["targets"] >= 0, found["sources"] >= 0

    def unknown(row: int) -> str:
        hint = did_you_mean(names[row], [*tables["targets"].names, *tables["sources"].names])
        return f"there is no target or source {names[row]!r}{hint}"

    yield ~is_target & ~is_source, "name", unknown
    ambiguous = "is ambiguous, as both a target and a source have that name; rename one"
    yield is_target & is_source, "name", lambda row: f"{names[row]!r} {ambiguous}"
    repeated = pd.DataFrame({"period": labels, "name": names}).duplicated().to_numpy()
    yield repeated, "name", lambda _: "the row is repeated; keep one for each period and name"
    for name in (name for name in NUMERIC if name in schedule.cells):
        kind = NUMERIC[name]
        readers = accepts(tables[kind], name, custom)
        if name == "halving_cost":
            readers &= has_curve(tables[kind])
        stray = (is_target | is_source) & ~np.append(readers, False)[found[kind]]
        fix = f"that {kind[:-1]} does not read it, or the name is not a {kind[:-1]}'s; empty it"
        yield schedule.breach(stray & schedule.given(name), name, fix)
