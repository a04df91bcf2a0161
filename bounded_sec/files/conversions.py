"""What turns a register's cells into amounts and chances: scales, ratings and default values."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bounded_sec.errors import Fault, ModelError, list_names
from bounded_sec.files.columns import COLUMNS, family_of
from bounded_sec.files.grid import Percentage, tidy_text
from bounded_sec.files.headings import columns_named, no_such_column, spelling
from bounded_sec.files.numbers import ANY, typed_setting
from bounded_sec.files.saved import SavedTable
from bounded_sec.files.vocabulary import rating_parts
from bounded_sec.values import FINITE, POSITIVE, SHARE, checked_number
from bounded_sec.wording import figure, show

# Whole numbers up to these may be a rating, and a product of two.
MOST_RATING, MOST_SCORE = 10, 25
# The families of columns whose numbers grow with the time that they cover.
PERIODIC = ("probability", "frequency", "attempts_per_period", "expected_loss", "control_cost")
# The columns that may have a default, each with the rows that then take it.
DEFAULTS = {
    "probability": "risks with no chance",
    "loss": "risks with no loss",
    "reduction": "priced measures with no stated effect",
}


class HalvingCost(NamedTuple):
    """An amount, or a share of each row's expected loss."""

    value: float
    is_share: bool

    @classmethod
    def read(cls, setting: Any, mark: str | None) -> HalvingCost:
        is_share = isinstance(setting, str) and setting.strip().endswith("%")
        value = typed_setting("halving_cost", setting, mark, ANY if is_share else None)
        return cls(checked_number("halving_cost", value, POSITIVE), is_share)

    def __str__(self) -> str:
        return (
            f"{100 * self.value:.6g}% of its expected loss" if self.is_share else figure(self.value)
        )


def rating_key(cell: Any) -> str:
    return " ".join(tidy_text(cell).casefold().split()).removesuffix(".0")


class Ratings:
    """What the ratings of one column stand for. ``3 - Possible`` is also ``3`` and ``Possible``."""

    def __init__(self, column: str, values: Mapping[str, float]) -> None:
        self.column, self.values = column, dict(values)
        self._whole = {rating_key(rating): value for rating, value in values.items()}
        self._parts: dict[str, float | None] = {}
        for key, value in self._whole.items():
            for part in rating_parts(key) or ():
                self._parts[part] = value if self._parts.get(part, value) == value else None
        steps = [float(key) for key in self._whole if re.fullmatch(r"\d{1,4}(\.\d+)?", key)]
        self._steps = min(filter(None, steps), default=1), max(steps, default=0)
        self._seen: dict[str, float | None] = {}
        self.lacking = (
            f"the ratings for {column} do not have it (they have {list_names(values, 10)}); "
            "add it to them, or correct the cell"
        )

    def could_be_one(self, number: float) -> bool:
        """Whether a bare number is more like these ratings than like an amount or a chance."""
        least, most = self._steps
        return (number >= 1 if least >= 1 else number > 0) and number <= max(MOST_SCORE, 4 * most)

    def value(self, cell: Any) -> float | None:
        text = cell if isinstance(cell, str) else "" if isinstance(cell, Percentage) else str(cell)
        if text not in self._seen:
            key = rating_key(text)
            found = [self._whole.get(part) for part in (key, *(rating_parts(key) or ()))]
            self._seen[text] = next((v for v in found if v is not None), self._parts.get(key))
        return self._seen[text]


@dataclass(frozen=True)
class Conversions:
    """``scales`` is keyed by a column's name, or by ``table.name``. So is ``years``, which holds
    the time that a column's numbers cover.
    """

    scales: Mapping[str, float] = field(default_factory=dict)
    ratings: Mapping[str, Ratings] = field(default_factory=dict)
    defaults: Mapping[str, float] = field(default_factory=dict)
    halving_cost: HalvingCost | None = None
    years: Mapping[str, float] = field(default_factory=dict)

    def ratings_of(self, name: str) -> Ratings | None:
        return self.ratings.get(name) or self.ratings.get(family_of(name))

    def scale_of(self, kind: str, name: str) -> float | None:
        return next(
            (self.scales[key] for key in _scale_keys(kind, name) if key in self.scales), None
        )

    def years_of(self, kind: str, name: str) -> float:
        return next((self.years[key] for key in _scale_keys(kind, name) if key in self.years), 1)

    def yearly(self, kind: str, name: str, values: Any) -> Any:
        """A column's numbers for one year. A chance is taken to be the same in each year."""
        if (years := self.years_of(kind, name)) == 1:
            return values
        numbers = np.asarray(pd.to_numeric(values, errors="coerce"), dtype=float)
        if family_of(name) == "probability":
            found = 1 - (1 - numbers.clip(0, 1)) ** (1 / years)
            return np.where((numbers >= 0) & (numbers <= 1), found, values)
        return np.where(np.isnan(numbers), values, numbers / years)

    def describe(self, key: str) -> list[tuple[str, str]]:
        """The values under a TOML key, each as its key for ``multiplied`` and as a clause."""
        if key == "halving_cost" and self.halving_cost:
            return [
                (
                    key,
                    f"the chance of a risk with no costs is halved by spending {self.halving_cost}",
                )
            ]
        if (name := key.removeprefix("defaults.")) in self.defaults:
            return [(key, f"{DEFAULTS[name]} have a {name} of {_shown(name, self.defaults[name])}")]
        found = []
        for name, ratings in self.ratings.items() if key == "ratings" else ():
            values = [f"{r!r:.40} = {_shown(name, v)}" for r, v in ratings.values.items()]
            listed = ", ".join(values[:12]) + (f" and {len(values) - 12} more" * (len(values) > 12))
            found.append((f"ratings.{name}", f"the ratings for {name} are worth {listed}"))
        return found

    def multiplied(self, key: str, factor: float) -> Conversions:
        """With ``halving_cost``, ``defaults.NAME`` or ``ratings.NAME`` times a factor."""
        table, _, name = key.partition(".")
        if self.halving_cost and not name:
            value, is_share = self.halving_cost
            return replace(self, halving_cost=HalvingCost(value * factor, is_share))
        most = 1.0 if _range_of(name) is SHARE else math.inf
        if table == "defaults":
            return replace(
                self, defaults={**self.defaults, name: min(self.defaults[name] * factor, most)}
            )
        values = {rating: min(v * factor, most) for rating, v in self.ratings[name].values.items()}
        return replace(self, ratings={**self.ratings, name: Ratings(name, values)})


def _shown(name: str, value: float) -> str:
    return f"{100 * value:.6g}%" if _range_of(name) is SHARE else figure(value)


def unused_keys(keys: Iterable[str], columns: Iterable[tuple[str, str]]) -> list[str]:
    """The keys of scales, or of years, that hold for none of these tables' columns."""
    used = {key for kind, name in columns for key in _scale_keys(kind, name)}
    return [key for key in keys if key not in used]


def _scale_keys(kind: str, name: str) -> list[str]:
    """The keys that may hold a column's scale, the nearest first."""
    family = family_of(name)
    names = [name, family, *(["loss"] if family == "expected_loss" else [])]
    return [key for name in names for key in (f"{kind}.{name}", name)] if kind != "ratings" else []


def _range_of(name: str) -> Any:
    return next((COLUMNS[kind][name].range for kind, name in columns_named(name)), None)


def read_scales(setting: Any, mark: str | None, prefix: str = "") -> dict[str, float]:
    if not isinstance(setting, Mapping | None):
        raise ModelError(f'scale is {setting!r}; give a mapping such as {{"loss": 1000}}')
    scales: dict[str, float] = {}
    for name, value in (setting or {}).items():
        key = f"{prefix}{name}"
        if isinstance(value, Mapping) and not prefix:
            scales |= read_scales(value, mark, f"{key}.")
            continue
        if not (meant := columns_named(key)):
            raise ModelError(f"scale: {no_such_column(key)}; use our name for it, as in loss=1000")
        kind, column = meant[0]
        if not COLUMNS[kind][column].range:
            raise ModelError(f"scale: {key} holds no numbers; drop it")
        # Some registers write every loss with a minus.
        allowed = FINITE if "loss" in family_of(column) and value not in (0, "0") else POSITIVE
        what = f"the scale of {key}"
        number = checked_number(what, typed_setting(what, value, mark, ANY), allowed)
        scales[f"{kind}.{column}" if "." in key else column] = number
    return scales


def read_years(setting: Any, mark: str | None) -> dict[str, float]:
    if not isinstance(setting, Mapping | None):
        raise ModelError(f"years is {setting!r}; give a table, with keys such as probability = 5")
    years = {}
    for key, value in (setting or {}).items():
        if not columns_named(key) or family_of(key.rpartition(".")[2]) not in PERIODIC:
            raise ModelError(f"years has {key!r}; it may hold {', '.join(PERIODIC)}")
        what = f"the years of {key}"
        years[key] = checked_number(what, typed_setting(what, value, mark, ANY), POSITIVE)
    return years


def read_defaults(setting: Any, mark: str | None) -> dict[str, float]:
    if not isinstance(setting, Mapping | None) or not DEFAULTS.keys() >= set(setting or ()):
        raise ModelError(f"defaults is {setting!r}; it may hold {', '.join(DEFAULTS)}")
    return {
        name: checked_number(name, typed_setting(name, value, mark), _range_of(name))
        for name, value in (setting or {}).items()
    }


def read_ratings(
    table: SavedTable, frame: pd.DataFrame, others: Iterable[SavedTable], faults: list[Fault]
) -> dict[str, Ratings]:
    """The table of ratings by our name for each column, which it may give by its heading."""
    numeric = [
        (t, name, at)
        for t in others
        for name, at in t.columns.items()
        if COLUMNS[t.kind][name].range
    ]
    by_heading = {spelling(t.heading(at)): name for t, name, at in reversed(numeric)}
    values: dict[str, dict[str, float]] = {}
    seen: dict[tuple[str, str], float] = {}

    def problems(column: str, rating: str, value: float) -> Iterator[tuple[str, str]]:
        name = spelling(column) if _range_of(spelling(column)) else by_heading.get(spelling(column))
        if name is None:
            yield "column", f"{no_such_column(column)} of numbers; use our name, such as loss"
        elif not rating:
            yield "rating", "rating is empty; give it as the register has it"
        elif not _range_of(name).holds(value):
            yield "value", f"value is {show(value)}; for {name} it must be {_range_of(name).words}"
        elif seen.setdefault((name, rating_key(rating)), value) != value:
            yield "rating", f"{rating!r} has two values for {name}; keep one"
        else:
            values.setdefault(name, {})[rating] = value

    for row, cells in enumerate(zip(frame["column"], frame["rating"], frame["value"], strict=True)):
        if not any(fault.row == row for fault in faults[-200:]):
            for column, problem in problems(*cells):
                faults.append(Fault(problem, table.place(row, column), "ratings", row, column))
    return {name: Ratings(name, ratings) for name, ratings in values.items()}
