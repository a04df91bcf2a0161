"""Starting values for ratings: round numbers in the right order, for the user to replace."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from bounded_sec.files.numbers import COMMA, POINT, Reading, read_any, read_range
from bounded_sec.files.vocabulary import hedges, level_of, rate_of, rating_parts

_LEVELS = (0, 1, 2, 3, 4, 5, 5.1, 6)
# What those levels are worth. Amounts are multiples of the power of ten nearest the budget.
_WORTH = {
    "probability": (0.002, 0.02, 0.1, 0.25, 0.5, 0.8, 0.8, 0.99),
    "frequency": (0.002, 0.02, 0.1, 0.3, 1, 3, 3, 10),
    "reduction": (0.01, 0.1, 0.25, 0.5, 0.7, 0.85, 0.85, 0.95),
    "loss": (0.03, 0.1, 0.3, 1, 3, 10, 10, 100),
    "expected_loss": (0.003, 0.01, 0.03, 0.1, 0.3, 1, 1, 10),
    "control_cost": (0.01, 0.03, 0.1, 0.2, 0.5, 1, 1, 3),
}
RATED = tuple(_WORTH)
_AMOUNTS = ("loss", "expected_loss", "control_cost")
_BOUND = re.compile(
    rf"^(?:[<>≤≥~≈]=?|{'|'.join(map(re.escape, sorted(hedges(), reverse=True)))}) ?|\+$",
    re.IGNORECASE,
)
_CODE = re.compile(r"[A-Z]-?(\d)|(10|\d) ?/ ?(?:[3-6]|10)")
# Letters and numerals that rank ratings, one way or the other.
_RANKS = {
    rank: at
    for ranks in ("ABCDEF", ("I", "II", "III", "IV", "V"))
    for at, rank in enumerate(ranks, 1)
}
_ASIDE = re.compile(r"(.*?) ?(?:[(\[]|: | [-\u2013] )(.*?)[)\]]?")


@lru_cache(10_000)
def stated_value(text: str) -> Reading | None:
    """The amount or chance that a band states: that of "<1%", or the middle of "Low (5-15%)"."""
    aside = _ASIDE.fullmatch(text[:100].strip())
    for part in (text[:100], *(aside.groups() if aside else ())):
        bare = _BOUND.sub("", part.strip()).replace(" and ", " to ")
        ends = read_range(bare) or [read_any(bare)] * 2
        low, high = ends[0], ends[1]
        if low and high:
            top = likelier(high)
            # A small whole number is the rating's step, and no amount.
            if high.unit or high.abbreviated or top > 100 or 0 < top < 1:
                middle = (likelier(low) + top) / 2
                return Reading(middle, middle, high.unit, high.abbreviated)
    return None


def likelier(number: Reading) -> float:
    """With no evidence, three digits after a mark are thousands, unless an M or a % follows."""
    if number.abbreviated or number.unit == "%":
        return number.value(POINT)
    return max(number.value(POINT), number.value(COMMA), key=abs)


def _step_and_level(rating: str) -> tuple[float | None, float | None]:
    """The number that a rating has, and the place of its word on a scale from 1 to 5."""
    if code := _CODE.fullmatch(rating):
        return float(code[1] or code[2]), None
    if (number := read_any(rating)) and not number.unit and number.value(POINT) < 1e6:
        return number.value(POINT), None
    aside = _ASIDE.fullmatch(rating[:100].strip())
    step, word = rating_parts(rating) or (None, rating)
    words = (word, *(aside.groups() if aside else ()))
    return (float(step) if step else None), next(filter(None, map(level_of, words)), None)


def is_rating(text: str) -> bool:
    step, level = _step_and_level(text)
    is_step = step is not None and step <= 10 and text[0].isdecimal() and len(text) < 40
    return bool(is_step or level or rate_of(text) or stated_value(text))


def is_code(text: str) -> bool:
    """Whether a text is a rating under a heading that calls for one: "B", "IV", "L3" or "4/5"."""
    return text.strip() in _RANKS or bool(_CODE.fullmatch(text.strip()))


def rank_of(text: str) -> int | None:
    """1 for "A" and for "I"."""
    return _RANKS.get(text)


def place_of(text: str) -> float | None:
    """A number that puts the ratings of one scale in order."""
    step, level = _step_and_level(text)
    return (rank_of(text) or level) if step is None else step if step <= 10 else None


def is_scale(texts: Sequence[str]) -> bool:
    """Whether these are three ratings or more, in rising or in falling order."""
    places = np.array(list(map(place_of, texts)), dtype=float)
    return len(texts) > 2 and is_ordered(places)


def is_ordered(values: Iterable[float]) -> bool:
    steps = np.diff(list(values))
    return bool((steps > 0).all() or (steps < 0).all())


def money_unit(budget: float | None) -> float:
    return float(10 ** round(math.log10(budget))) if budget else 1e5


def starting_values(
    family: str, ratings: Iterable[str], unit: float, letters_rise: bool | None = None
) -> dict[str, float]:
    """A value for each rating of a column, the least first. An unknown word gets the middle."""
    read = {rating: _step_and_level(rating) for rating in ratings}
    if letters_rise is not None:
        read |= {r: (None, n if letters_rise else 6 - n) for r in read if (n := rank_of(r))}
    top = max((step for step, _ in read.values() if step is not None), default=0)
    # Where 1 is "Critical", the numbers are ranks and the words decide.
    both = sorted((s, level) for s, level in read.values() if s is not None and level is not None)
    by_words = len(both) > 1 and both[0][1] > both[-1][1]
    levels = {}
    for rating, (step, level) in read.items():
        if step is not None and not (by_words and level):
            level = _level_of_step(step, top, family)
        levels[rating] = 3.0 if level is None else level
    worth, least = {}, 0.0
    for level in sorted(set(levels.values())):
        value = math.exp(np.interp(level, _LEVELS, np.log(_WORTH[family])))
        value = float(f"{value * (unit if family in _AMOUNTS else 1):.2g}")
        if value <= least:  # Two steps keep their order, however close they are.
            is_share = family in ("probability", "reduction")
            value = least + (1 - least) / 4 if is_share else least * (2 if level >= 5 else 1.02)
        worth[level] = least = float(f"{value:.6g}")
    values = {
        rating: _own_value(family, rating) or worth[level] for rating, level in levels.items()
    }
    return dict(sorted(values.items(), key=lambda pair: pair[1]))


def _level_of_step(step: float, top: float, family: str) -> float:
    if 0 < top < 1 or 0 < step < top == 1:
        return 5 * step
    if top <= 5:
        return max(step, 0)
    if family == "expected_loss" and top <= 25:  # The product of two ratings.
        return math.sqrt(max(step, 0))
    return step / (2 if top <= 10 else top / 5 if top > 100 else 20 if top > 25 else 5)


def _own_value(family: str, rating: str) -> float | None:
    if (rate := rate_of(rating)) and family in ("probability", "frequency"):
        return rate if family == "frequency" else float(f"{-math.expm1(-rate):.2g}")
    if not _CODE.fullmatch(rating) and (stated := stated_value(rating)):
        value = stated.value(POINT)
        fits = (
            stated.unit != "%" and value > 1
            if family in _AMOUNTS
            else value <= 1 or family == "frequency"
        )
        return float(f"{value:.6g}") if fits and 0 < value < math.inf else None
    return None
