"""Single values from a user: names, numbers, and the ranges that numbers must lie in."""

from __future__ import annotations

import math
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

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

    def holds(self, values: Any) -> Any:
        above = values >= self.low if self.low_included else values > self.low
        return above & (values <= self.high if self.high_included else values < self.high)


FINITE = Range("a finite number")
POSITIVE = Range("a finite number above 0", 0)
NONNEGATIVE = Range("a finite number, 0 or more", 0, low_included=True)
LIMIT = Range("0 or more, or inf for no limit", 0, low_included=True, high_included=True)
FRACTION = Range("above 0 and at most 1", 0, 1, high_included=True)
NAME_RULE = "a name is text that is not blank, or a whole number"


def as_number(value: object) -> float:
    """The value as a float, or NaN if it is not a number. True and False are not."""
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.nan


def as_name(value: object) -> str | None:
    """The value as a node's name, or None if it cannot be one."""
    if isinstance(value, str):
        return str(value) if value.strip() else None
    if isinstance(value, Integral) and not isinstance(value, bool):
        return str(value)
    return str(int(value)) if isinstance(value, float) and value.is_integer() else None


def checked_number(name: str, value: object, allowed: Range) -> float:
    """A setting as a float, or a ``ModelError`` that says what it must be."""
    number = as_number(value)
    if not allowed.holds(number):
        raise ModelError(f"{name} is {show(value)}; it must be {allowed.words}")
    return number
