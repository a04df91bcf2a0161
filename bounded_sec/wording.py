"""How numbers and users' text are written for people, in messages, terminals and pages."""

from __future__ import annotations

import math
import re
from numbers import Real

_SCALES = ((1e12, " trillion"), (1e9, " billion"), (1e6, " million"))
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
