"""How numbers and users' text are written for people, in messages, terminals and pages."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from numbers import Real

MOST_LISTED = 5

_SCALES = ((1e12, " trillion"), (1e9, " billion"), (1e6, " million"))
_SHORT = {" trillion": "T", " billion": "B", " million": "M", ",000": "k"}
# Characters that move the cursor, set colours or reverse the direction of what follows.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: object) -> str:
    """The text on one line, with control characters spelt out as Python spells them."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], str(text))


def printable_lines(text: str) -> str:
    """As ``printable``, for a message that keeps its line breaks."""
    return "\n".join(map(printable, text.split("\n")))


def show(value: object) -> str:
    """A cell's value, as a message quotes it."""
    return (
        f"{value:.15g}" if isinstance(value, Real) and not isinstance(value, int) else repr(value)
    )


def figure(value: float) -> str:
    """A number to six digits, or to the unit where it has more."""
    if math.isnan(value):
        return "unknown"
    return f"{value:,.0f}" if 99_999 < abs(value) < 1e15 else f"{value + 0.0:,.6g}"


def about(value: float) -> str:
    """A number as a sentence would give it: 0.0683, 48,200 or 3.23 million."""
    rounded = float(f"{value:.3g}") + 0.0
    if abs(rounded) < 1e15:
        for size, word in _SCALES:
            if abs(rounded) >= size:
                return f"{rounded / size:g}{word}"
    return f"{rounded:,g}"


def percent(share: float) -> str:
    """A share that is never rounded to nothing or to everything."""
    if 0 < share < 0.001:
        return "under 0.1%"
    if 0.999 < share < 1:
        return "over 99.9%"
    return f"{share:.1%}" if 0 < share < 0.1 or 0.99 < share < 1 else f"{share:,.0%}"


def in_words(items: list[str]) -> str:
    """A few short items, as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def listed(items: list[str]) -> str:
    """The first few items, for a sentence."""
    rest = len(items) - MOST_LISTED
    return "; ".join(items[:MOST_LISTED]) + (f"; and {rest:,} more" if rest > 0 else "")


@dataclass(frozen=True)
class Money:
    """A sign such as $ goes before every number. A word such as EUR is for sentences only."""

    currency: str = ""

    @property
    def word(self) -> str:
        """The currency, if it is not a sign."""
        return self.currency if self.currency.rstrip(".")[-1:].isalpha() else ""

    @property
    def unit(self) -> str:
        """What follows "the next"."""
        return self.about(1) if self.currency else "unit"

    def about(self, value: float) -> str:
        """For a sentence: $3.23 million, or 3.23 million EUR."""
        return f"{self.rounded(value)} {self.word}".rstrip()

    def rounded(self, value: float) -> str:
        """$3.23 million, or $1.30."""
        cents = self.currency and 0.1 <= abs(value) < 100 and not f"{value:.2f}".endswith(".00")
        return self._signed(f"{value:.2f}" if cents else about(value))

    def exact(self, value: float) -> str:
        """For a table: $484,942."""
        return self._signed(f"{value:,.0f}") if 100 <= abs(value) < 1e15 else self.rounded(value)

    def change(self, value: float) -> str:
        """As ``exact``, with a plus or a minus."""
        return f"+{self.exact(value)}" if value > 0 else self.exact(value)

    def short(self, value: float) -> str:
        """For an axis: $1.5M."""
        text = about(value)
        for ending, letter in _SHORT.items():
            if text.endswith(ending):
                text = text.removesuffix(ending) + letter
        return self._signed(text)

    def _signed(self, number: str) -> str:
        minus = "\N{MINUS SIGN}" if number.startswith("-") else ""
        return minus + ("" if self.word else self.currency) + number.removeprefix("-")
