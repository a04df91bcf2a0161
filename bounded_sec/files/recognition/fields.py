"""What the heading and the cells of one column of a register show."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bounded_sec.files.conversions import MOST_RATING
from bounded_sec.files.grid import Abbreviated, Percentage, letters, tidy_text
from bounded_sec.files.headings import spelling
from bounded_sec.files.numbers import (
    COMMA,
    POINT,
    Reading,
    read_any,
    read_range,
    says_percent,
    stated_scale,
)
from bounded_sec.files.recognition.ratings import is_code, is_rating, stated_value
from bounded_sec.files.vocabulary import read_heading, says_nothing, tags_of, unit_in, years_in
from bounded_sec.form.arrays import Floats
from bounded_sec.values import as_number

if TYPE_CHECKING:
    from bounded_sec.files.recognition.sheets import Sheet

CHANCES = ("probability", "frequency")
HARMS = ("loss", "impact", "exposure")
STAGES = frozenset({"before", "current", "after"})
NAMING = frozenset({"id", "name", "description", "risk", "threat", "asset", "control"})
# Each of these tags says by itself what a column measures.
_DECISIVE = ("halving", "exposure_factor", "asset_value", "return_period", "attempts")
QUANTITIES = frozenset(
    {*CHANCES, *HARMS, *_DECISIVE, "vulnerability", "expected", "cost", "reduction"}
)
BOUNDS = ("min", "max", "low", "high", "mean", "likely")


class Field:
    """One column of a register. ``group`` is the heading above its own, as "Before" may be.

    ``quantity`` starts as what the column alone shows, and its neighbours may change it.
    """

    def __init__(self, sheet: Sheet, position: int, heading: str, group: str) -> None:
        self.sheet, self.position, self.heading, self._group = sheet, position, heading, group
        self.own_tags, self.other_words = read_heading(heading)
        above = tags_of(group) if read_heading(group)[1] <= 2 else frozenset()
        self.tags = self.own_tags | above & {"control", "part", "secondary"}
        if not self.own_tags & STAGES:
            self.tags |= above & STAGES
        if not self.own_tags & (QUANTITIES | NAMING):
            self.tags |= above - NAMING - STAGES
        self.label = letters(position) + (f" {heading[:60]!r}" if heading else "")
        self.is_chosen = False
        self.count: Field | None = None  # of the things that this column is the price of one of

    def choose_as(self, name: str) -> None:
        """Follow the user, who has said that this is our column ``name``."""
        self.tags = self.own_tags = tags_of(name) | self.tags & {"currency"}
        self.other_words, self.is_chosen = 0, True

    def has(self, *tags: str) -> bool:
        return not self.tags.isdisjoint(tags)

    def reference(self, joined: bool = False) -> str:
        """How a mapping names this column: by its heading if that is its alone, else by letter."""
        header = list(map(tidy_text, self.sheet.header.cells))
        text, spelt = (
            "".join(header[self.position : self.position + 1]),
            list(map(spelling, header)),
        )
        is_plain = len(text) <= 200 and not (joined and any(sign in text for sign in "+*/,"))
        if is_plain and spelling(text) and spelt.count(spelling(text)) == 1:
            return " ".join(text.split())
        letter = letters(self.position)
        return f"${letter}" if letter.casefold() in spelt else letter

    @cached_property
    def cells(self) -> list[Any]:
        return self.sheet.body.column(self.position, self.sheet.rows)

    @cached_property
    def texts(self) -> list[str]:
        return list(map(tidy_text, self.cells))

    @cached_property
    def sample(self) -> list[Any]:
        cells = self.sheet.body.column(self.position, self.sheet.sample)
        return [None if says_nothing(cell) else cell for cell in cells]

    @cached_property
    def filled(self) -> list[Any]:
        return [cell for cell in self.sample if cell is not None]

    @cached_property
    def _codes(self) -> set[str]:
        """Cells such as "B", "L3" or "4/5", if the heading and most cells show them as ratings."""
        codes = [cell for cell in self.filled if isinstance(cell, str) and is_code(cell)]
        are_chances = all(read_any(code) for code in codes)
        fits = self.has(*CHANCES, *HARMS) and not self.has("id", "other") and not are_chances
        return set(codes) if fits and 2 * len(codes) > len(self.filled) else set()

    @cached_property
    def readings(self) -> dict[str, Reading]:
        """The sample's texts that are numbers, and the upper end of those that are ranges."""
        texts = {cell for cell in self.filled if isinstance(cell, str)} - self._codes
        found = {text: read_any(text) or (read_range(text) or [None])[-1] for text in texts}
        return {text: number for text, number in found.items() if number}

    @cached_property
    def values(self) -> Floats:
        """The sample as numbers, with NaN for other cells."""
        return np.array(list(map(self._value, self.sample)))

    def _value(self, cell: Any) -> float:
        if not isinstance(cell, str):
            return as_number(cell)
        # With no evidence, three digits after a mark are likelier to be thousands.
        guess = COMMA if POINT in cell and self.sheet.grid.format != "," else POINT
        number = self.readings.get(cell)
        return number.value(self.sheet.mark or guess) if number else math.nan

    @cached_property
    def numbers(self) -> Floats:
        return self.values[np.isfinite(self.values)]

    @property
    def top(self) -> float:
        return float(np.abs(self.numbers).max(initial=0))

    @property
    def is_whole(self) -> bool:
        return bool((self.numbers == np.round(self.numbers)).all())

    @cached_property
    def ratings(self) -> list[str]:
        """The sample's cells that are words for a size, or bands such as "<1%"."""
        texts = [c for c in self.filled if isinstance(c, str) and c not in self.readings]
        known = set(filter(is_rating, set(texts))) | self._codes
        return [text for text in texts if text in known]

    @property
    def is_quantity(self) -> bool:
        share = 0.3 if self.has(*CHANCES, "loss", "cost") and len(self.numbers) > 1 else 0.6
        return len(self.numbers) + len(self.ratings) >= share * len(self.filled) > 0

    @property
    def is_text(self) -> bool:
        return not self.is_quantity and any(isinstance(cell, str) for cell in self.filled)

    @cached_property
    def is_worded(self) -> bool:
        """Whether most cells are ratings that state no number of their own."""
        words = sum(stated_value(text) is None for text in self.ratings)
        return 2 * words > len(self.filled) or bool(self._codes)

    @cached_property
    def _units(self) -> set[str]:
        numbers = [*self.readings.values(), *filter(None, map(stated_value, set(self.ratings)))]
        units = {"k" if number.abbreviated else number.unit for number in numbers} - {""}
        return units | {"%" for cell in self.filled if isinstance(cell, Percentage)}

    @property
    def shows_percent(self) -> bool:
        return "%" in self._units

    @property
    def shows_money(self) -> bool:
        stated = self.has("currency") or stated_scale(self.heading) > 1 or bool(self._units)
        return stated and not (self.is_worded or self.shows_percent)

    @property
    def is_money(self) -> bool:
        return self.shows_money or (self.top > 100 and not self.shows_percent)

    @property
    def is_fraction(self) -> bool:
        return not self.shows_money and (self.shows_percent or 0 < self.top <= 1)

    @property
    def is_share(self) -> bool:
        return self.is_fraction or (says_percent(self.heading) and 0 < self.top <= 100)

    def is_score(self, most: float) -> bool:
        """Whether the cells are words, whole steps up to ``most``, or means of steps up to 5."""
        if self.is_worded or self.shows_money or self.shows_percent or not len(self.numbers):
            return self.is_worded
        least, most = (0, most) if self.is_whole else (1, 5)
        return bool(least <= self.numbers.min() and self.top <= most)

    @property
    def is_rated(self) -> bool:
        """Whether a column that should hold chances or amounts holds ratings."""
        if self.is_worded or says_percent(self.heading):
            return self.is_worded
        if self.quantity in (*CHANCES, "attempts"):
            return self._is_rated_chance
        names_money = self.has("loss", "cost", "exposure", "expected", "asset_value")
        if self.scale > 1 or (names_money and not self.has("score")):
            return self.is_score(5) and self.is_whole and len(self.numbers) > 2
        return not self.shows_money and self.top <= (1000 if self.has("score") else 100)

    @property
    def _is_rated_chance(self) -> bool:
        if self.quantity == "probability" or self.has("score"):
            return self.is_score(MOST_RATING) and (self.top > 1 or self.numbers.min() == 1)
        # A bare "Frequency" from 1 to 5 is a rating beside other ratings, and else a count.
        counts = self.has("annual", "attempts", "counted") or self.bound
        harms = [f for f in self.sheet.fields if f.quantity in ("loss", "cost")]
        return not counts and self.is_score(5) and all(f.is_rated for f in harms)

    @property
    def bound(self) -> str:
        """Which point of an estimate the column is, or "" for the whole of it."""
        return "" if self.is_worded else next((bound for bound in BOUNDS if self.has(bound)), "")

    @cached_property
    def scale(self) -> float:
        """What the heading, the cells' format or a title says that amounts are multiplied by."""
        formats = [cell.scale for cell in self.filled if isinstance(cell, Abbreviated)]
        stated = (stated_scale(self.heading), stated_scale(self._group), *formats, self.sheet.scale)
        return next((scale for scale in stated if scale > 1), 1.0)

    @cached_property
    def years(self) -> float:
        """The time that the numbers cover."""
        is_counted = self.count and years_in(f"per {unit_in(self.heading)}")
        return 1 if is_counted else years_in(self.heading) or years_in(self._group) or 1

    def amount_scale(self) -> float | None:
        scale = self.scale
        # Some registers write every loss with a minus.
        if len(self.numbers) > 1 and (self.numbers < 0).sum() > 2 * (self.numbers > 0).sum():
            scale = -scale
        return None if scale == 1 else scale

    def share_scale(self) -> float | None:
        """0.01 for bare percentages, and 1 for fractions under a heading that says percent."""
        pairs = zip(self.values, self.sample, strict=True)
        bare = [v for v, c in pairs if v > 0 and _is_bare(c)]
        if not bare or (self.shows_percent and max(bare) <= 1):
            return None
        if says_percent(self.heading):
            return 0.01 if max(bare) > 1 else 1
        return 0.01 if np.median(bare) > 1 and max(bare) > 5 else None

    def rate_scale(self) -> float | None:
        return self.share_scale() if says_percent(self.heading) else None

    @cached_property
    def quantity(self) -> str | None:
        if not self.is_quantity or (self.has("id") and not self.has(*QUANTITIES, "events")):
            return None
        if self.has("routine") and self.is_worded and not self.has("before", "after"):
            return None
        is_rate = self.has("frequency") or (self.has("events") and self.has("annual"))
        # "Likelihood category" and "One-time cost" hold what their other word denies.
        is_plain = is_rate or self.is_worded or self.has("once", "single")
        if self.has("saving") and self.is_money and not self.has("after", "cost"):
            return "saving"
        if self.has("other") and not (is_plain or (self.has("probability") and self.is_share)):
            return None
        is_left = self.tags >= {"after", "risk"} and says_percent(self.heading)
        if (
            self.has("kept") or (is_left and not self.has(*CHANCES, "reduction"))
        ) and self.is_share:
            return "kept"
        if tag := next(filter(self.has, _DECISIVE), None):
            return tag
        if self.has("reduction") or (
            self.has("control") and self.is_share and not self.has(*QUANTITIES)
        ):
            on_loss = self.has(*HARMS) and not self.has(*CHANCES, "expected")
            return "saving" if self.is_money else "loss_reduction" if on_loss else "reduction"
        if self.has("secondary") and self.is_fraction:
            return "secondary_chance"
        if is_rate and not self.shows_money:
            return "frequency"
        if self.has("vulnerability") and not self.is_money:
            return "vulnerability" if self.is_share else None
        if self.has("probability") and not self.is_money:
            return "probability"
        if (
            self.has(*HARMS)
            and (self.shows_percent or says_percent(self.heading))
            and self.is_share
        ):
            return "exposure_factor"
        is_amount = self.has("loss", "impact", "cost", "expected") and not self.shows_percent
        return self._kind_of_amount() if is_amount or not self.is_fraction else None

    def _kind_of_amount(self) -> str | None:
        is_harm = self.has(*HARMS)
        if self.has("control") and not (is_harm or self.own_tags & {"before", "after", "threat"}):
            is_price = self.has("cost") or (self.is_money and not self.has("risk"))
            is_offered = "current" not in self.own_tags and not self.is_score(5)
            return "control_cost" if is_price and is_offered else None
        is_yearly = self.has("annual") and self.years <= 1 and (is_harm or self.has("risk"))
        if (self.has("expected") or is_yearly) and not self.has("single"):
            return "expected_loss"
        if is_harm or self.has("cost"):
            return "loss" if is_harm else "cost"
        if self.has("risk", "score"):
            return "risk"
        return "amount" if self.is_money else "frequency" if self.has("events") else None

    def lies_below(self, other: Field) -> bool:
        return bool(np.mean(self.values * self.scale > other.values * other.scale) < 0.1)


def _is_bare(cell: Any) -> bool:
    """Whether a number comes with no word or sign, as "12%" and "2 a year" do not."""
    return not (isinstance(cell, Percentage) or re.search(r"%|[^\W\d]{2}", str(cell)))


def likeliest(fields: Iterable[Field], *tests: Callable[[Field], object]) -> list[Field]:
    """Those that the user chose, and then that pass each test where any do, the plainest first."""
    kept = list(fields)
    for test in (lambda f: f.is_chosen, *tests):
        kept = [f for f in kept if test(f)] or kept
    return sorted(
        kept, key=lambda f: (f.has("other"), not f.has("total"), f.has("part"), f.other_words)
    )
