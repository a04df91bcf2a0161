"""Single values from a user: names, numbers, and the ranges that numbers must lie in."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from enum import Enum
from numbers import Integral, Real
from typing import Any

import numpy as np

from bounded_sec.errors import ModelError
from bounded_sec.wording import show


@dataclass(frozen=True)
class Range:
    """The numbers a column accepts."""

    words: str
    low: float = -math.inf
    high: float = math.inf
    low_included: bool = False
    high_included: bool = False
    whole: bool = False

    def holds(self, values: Any) -> Any:
        above = values >= self.low if self.low_included else values > self.low
        if self.whole:
            above = above & (np.floor(values) == values)
        return above & (values <= self.high if self.high_included else values < self.high)


FINITE = Range("a finite number")
POSITIVE = Range("a finite number above 0", 0)
NONNEGATIVE = Range("a finite number, 0 or more", 0, low_included=True)
LIMIT = Range("0 or more, or inf for no limit", 0, low_included=True, high_included=True)
FRACTION = Range("above 0 and at most 1", 0, 1, high_included=True)
SHARE = Range("from 0 to 1", 0, 1, low_included=True, high_included=True)
COUNT = Range("a whole number above 0", 0, whole=True)
FLAG_RULE = "true or false"
_FLAGS = dict.fromkeys(("true", "yes", "y", "x", "1"), 1.0) | dict.fromkeys(
    ("false", "no", "n", "0"), 0.0
)
NAME_RULE = "a name is text that is not blank, or a whole number"


def as_number(value: object) -> float:
    """The value as a float, or NaN if it is not a number. True and False are not."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        return math.nan
    try:
        # A short float stands for the decimal that it prints as: 0.1, not 0.10000000149.
        return float(str(value) if isinstance(value, np.float32 | np.float16) else value)
    except (OverflowError, ValueError):
        return math.nan


def as_flag(value: object) -> float:
    """1 for true, 0 for false, and NaN for what is neither."""
    number = as_number(value)
    return number if number in (0, 1) else _FLAGS.get(str(value).strip().casefold(), math.nan)


def _unwrapped(value: object) -> object:
    return value[()] if isinstance(value, np.ndarray) and value.ndim == 0 else value


def as_name(value: object) -> str | None:
    """The value as a node's name, or None if it cannot be one."""
    value = _unwrapped(value)
    if isinstance(value, Enum):
        by_value = isinstance(value, int) or isinstance(value.value, str)
        value = value.value if by_value else value.name
    if isinstance(value, str):
        return str(value) if value.strip() else None
    if isinstance(value, Integral) and not isinstance(value, bool):
        return str(value)
    is_whole = isinstance(value, float | np.floating) and value.is_integer()
    return str(int(as_number(value))) if is_whole else None


def as_labels(value: object) -> str | None:
    """One label or several as the text of a cell, split by ``;``. None if there is no label."""
    if isinstance(value := _unwrapped(value), Iterable) and not isinstance(
        value, str | bytes | Enum
    ):
        ordered = sorted if isinstance(value, set | frozenset) else list
        return "; ".join(ordered(filter(None, map(as_labels, value)))) or None
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    return as_name(value) or str(value).strip() or None


def split_labels(text: str | None) -> list[str]:
    """The labels in a cell, each once."""
    return list(dict.fromkeys(filter(None, map(str.strip, (text or "").split(";")))))


def checked_number(name: str, value: object, allowed: Range) -> float:
    """A setting as a float, or a ``ModelError`` that says what it must be."""
    number = as_number(value)
    if not allowed.holds(number):
        raise ModelError(f"{name} is {show(value)}; it must be {allowed.words}")
    return number
