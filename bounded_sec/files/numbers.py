"""Numbers as people type them: ``$2,500,000``, ``2.500.000,00 €``, ``40k``, ``12%``."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from bounded_sec.errors import ModelError, list_names
from bounded_sec.files.columns import CHANCES, MONEY

_log = logging.getLogger(__name__)

POINT, COMMA = ".", ","
# In place of a column, for a number that may be in any unit.
ANY = ""
AMBIGUOUS = "it is ambiguous"

CURRENCY = (
    r"(?:us|[acr]|au|ca|nz|hk|mx|s)?\$|[¢-¥₠-₿฿]|zł|kč|kr\.?|fr\.|rs\.?|dollars?|euros?|pounds?"
    r"|usd|eur|gbp|chf|jpy|cny|cad|aud|nzd|inr|sek|nok|dkk|pln|czk|huf|brl|mxn|zar|krw|sgd|hkd"
    r"|aed|idr|myr|ngn"
)
_SYMBOLS = {"usd": "$", "us$": "$", "eur": "€", "gbp": "£"}
_SYMBOLS |= {"dollar": "$", "dollars": "$", "euro": "€", "euros": "€", "pound": "£", "pounds": "£"}
_POWERS = {
    **dict.fromkeys(("k", "thousand", "thousands", "tsd", "tausend", "milliers", "miles de"), 3),
    **dict.fromkeys(("lakh", "lakhs"), 5),
    **dict.fromkeys(("m", "mm", "mn", "mio", "million", "millions", "millionen", "millones"), 6),
    **dict.fromkeys(("cr", "crore", "crores"), 7),
    **dict.fromkeys(("b", "bn", "mrd", "billion", "billions", "milliarden", "milliards"), 9),
}
_SCALE = re.compile(
    # A word, unless it is part of an amount; a letter beside a currency, in brackets or at the end.
    rf"(?<![a-z\d])(?<!\d )({'|'.join(w for w in _POWERS if len(w) > 2)}|bn|mn)(?![a-z])"
    rf"|(?<![a-z\d])(?<!\d )(k|t|mm?) ?(?:{CURRENCY})(?![a-z])"
    rf"|(?<![a-z])(?:{CURRENCY})[ ,]*(k|mm?|b|cr)(?![a-z\d])"
    r"|(?:[(\[]|\bin )(k|mm?)[)\]]|(?:^| )(k|mm?)$"
    rf"|(?:(?:{CURRENCY}|\(|\bin) ?'?|(?:\(|\bin |\bx ?)1[.,']?|(?<!\d)[' ])(000)s?\b(?![.,']\d)"
)
_TYPED = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{CURRENCY})? ?(?P<late_sign>-?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*[\d.])?)(?:e(?P<exponent>[-+]?\d{1,4}))? ?"
    rf"(?:(?P<scale>{'|'.join(_POWERS)})\.?)? ?(?P<after>{CURRENCY}|%)?"
)
# What programs write, which is most cells of a large file. Three decimals could be thousands.
_PLAIN_FRACTION = re.compile(r"\d+\.(?:\d\d?|\d{4,})")
# Whole part and fraction under each decimal mark. The last form of the first is India's.
_DIGITS = {
    POINT: re.compile(r"(\d*|[1-9]\d{0,2}(?:[, ']\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.(\d*))?"),
    COMMA: re.compile(r"(\d*|[1-9]\d{0,2}(?:[. ']\d{3})+)(?:,(\d+))?"),
}
# Not NFKC, which would turn 10² into 102.
_LOOKALIKES = {
    **{full_width: full_width - 0xFEE0 for full_width in range(0xFF01, 0xFF5F)},
    **str.maketrans("\u2212\u2019\uffe5", "-'¥"),
    **dict.fromkeys((0x200B, 0x200E, 0x200F, 0xFEFF)),
}
_LONGEST = 400
_YEAR = r"(?:years?|yrs?|y|annum|jahr(?:en?)?|a|ans?|années?|años?)\.?"
_A_YEAR = rf" ?(?:x|times|mal|fois|veces)? ?(?:(?:/|per|a|pro|im|par|por|al) ?{_YEAR}|p\.? ?a\.?)"
_ONCE = "once|einmal|une fois|una vez"
_ONE_IN = re.compile(
    rf"(?:(\d+|{_ONCE})[ -]?(?:in|out of|von|sur|de cada|en)"
    rf"|(?:1|{_ONCE})? ?(?:every|per|alle|tous les|cada))[ -]?(\d[\d.,' ]*?)[ -]?(?:{_YEAR})?"
)
# Not "3/5", which is likelier to be a score.
_FRACTION = re.compile(
    rf"(?:1 ?[/:]|([1-9]\d*) ?/(?= ?(?!10\b)\d\d)) ?([1-9][\d.,' ]*?) ?(?:{_YEAR})?"
)
_OFTEN = re.compile(r"(.*?) ?(?:x|times)? ?(?:/|per |a )(day|week|month|quarter)")
_IN_A_YEAR = {"day": 365, "week": 52, "month": 12, "quarter": 4}
_BETWEEN = re.compile(r"(?<=[^\s(])(?: ?(?:[-\u2013\u2014]|\.\.) ?| (?:to|bis|à|a) )")
_PERCENT = re.compile(r"%|(?<![a-z])(?:per ?cent(?:age)?|pct|prozent|porcentaje)(?![a-z])")
_UNIT = re.compile(
    rf"[(\[]? ?(?:in )?(?:[ktm]?(?:{CURRENCY})[km]?|%|(?:1|#|events)?{_A_YEAR}) ?[)\]]?"
)
# What a shell leaves of "$600,000" or "$2.5M", having read $6 or $2 as a variable.
_BEHEADED = re.compile(r"[.,]|0[\dkmb]|0,\d{3}\b", re.IGNORECASE)


class Reading(NamedTuple):
    """What a text means with a decimal point and with a decimal comma; None if it cannot."""

    with_point: float | None
    with_comma: float | None
    unit: str = ""
    abbreviated: bool = False

    @property
    def proves(self) -> str | None:
        """The decimal mark, if the text can be read with only one."""
        return POINT if self.with_comma is None else COMMA if self.with_point is None else None

    def value(self, mark: str | None) -> float:
        """The number, where ``mark`` decides if the text does not. Raises ``ValueError``."""
        mark = self.proves or mark
        if mark is None and self.with_point != self.with_comma:
            raise ValueError(
                f"{AMBIGUOUS}: {self.with_point:.15g} with a decimal point, "
                f"{self.with_comma:.15g} with a decimal comma"
            )
        return (self.with_comma if mark == COMMA else self.with_point) or 0.0


def read_number(text: str, column: str) -> Reading:
    """Read a cell of ``column``, or raise ``ValueError`` with the reason and the fix."""
    if text.isdecimal():
        return Reading(float(text), float(text))
    if _PLAIN_FRACTION.fullmatch(text):
        return Reading(float(text), None)
    reading = (
        _read_chance(_plain(text)) if column in CHANCES or column == ANY else _read(_plain(text))
    )
    if reading is None:
        example = "2500000, $2,500,000 or 2.5M" if column in MONEY else "0.12 or 12%"
        raise ValueError(f"it must be a number, such as {example}")
    if reading.unit == "%" and column in MONEY:
        raise ValueError("it must be an amount, not a percentage")
    if reading.unit not in ("", "%") and column not in MONEY | {"utility", ANY}:
        raise ValueError("it must be a plain number, not an amount of money")
    return reading


def _plain(text: str) -> str:
    return " ".join(text.translate(_LOOKALIKES).lower().split())


def _read_chance(text: str) -> Reading | None:
    """Also ``1 in 10``, ``1/10``, ``once every 5 years``, ``2 a year`` and ``3 per month``."""
    if len(text) > _LONGEST:
        return None
    if (often := _OFTEN.fullmatch(text)) and often[1].isdecimal():
        rate = float(often[1]) * _IN_A_YEAR[often[2]]
        return Reading(rate, rate)
    if not (parts := _ONE_IN.fullmatch(text) or _FRACTION.fullmatch(text)):
        return _read(text) or _read(re.sub(f"{_A_YEAR}$", "", text))
    times = float(parts[1]) if parts[1] and parts[1].isdecimal() else 1.0
    among = _read(parts[2])
    # Nobody writes "1 in 1.000" for a number close to 1.
    count = max(among.with_point or 0, among.with_comma or 0) if among else 0
    return Reading(times / count, times / count) if count else None


def read_range(text: str, column: str = ANY) -> tuple[Reading, Reading] | None:
    """The ends of ``$50k-$200k`` or ``50 to 200k``, if the text is a range."""
    ends = _BETWEEN.split(_plain(text[:_LONGEST]))
    try:
        low, high = (read_number(end, column) for end in ends)
    except ValueError:
        return None
    shared = re.search(r"[^\d]+$", ends[1])
    if shared and (high.abbreviated or high.unit == "%") and ends[0][-1].isdecimal():
        alike = _read(ends[0] + shared[0]) or low
        low = alike if alike.value(POINT) <= high.value(POINT) else low
    return low, high


def read_any(text: str) -> Reading | None:
    """A text as a number of any kind, if it is one."""
    if text.isdecimal() and len(text) <= _LONGEST:
        return Reading(float(text), float(text))
    return _read_chance(_plain(text)) if len(text) <= _LONGEST else None


def is_number(cell: object) -> bool:
    """Whether a cell can be read as a number of any kind."""
    if isinstance(cell, str):
        return read_any(cell) is not None and not _UNIT.fullmatch(_plain(cell))
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(_plain(text[:_LONGEST]))) or stated_scale(text) > 1


def says_percent(heading: str) -> bool:
    """Whether a heading says that its numbers are percentages, as "Low (5%)" does not."""
    return bool(_PERCENT.search(re.sub(r"(?<![\d-])\d+ ?%", "", heading[:_LONGEST].lower())))


def _read(text: str) -> Reading | None:
    text = re.sub(r"t(?=eur$|€$|chf$)", "k", text)  # German: Tausend.
    if text in ("inf", "+inf", "infinity", "∞"):
        return Reading(math.inf, math.inf)
    if text.startswith("(") and text.endswith(")"):  # An accountant's minus.
        text = "-" + text[1:-1]
    if "-" in text and re.fullmatch(rf"(?:{CURRENCY}) ?-|- ?(?:{CURRENCY})", text):  # And zero.
        text = text.replace("-", "0")
    parts = _TYPED.fullmatch(text) if len(text) <= _LONGEST else None
    if not parts or (parts["sign"] and parts["late_sign"]):
        return None
    if parts["after"] == "%" and (parts["before"] or parts["scale"]):
        return None
    unit, scaled = parts["before"] or parts["after"] or "", bool(parts["scale"])
    with_point, with_comma = _value(parts, POINT), _value(parts, COMMA)
    if with_point is None and with_comma is None:
        return None
    if with_point is not None and with_comma is not None and not scaled:
        # Those who write $1,234 or 1.234 € mean thousands: money has no third decimal.
        if COMMA in parts["digits"] and unit[-1:] in ("$", "£", "¥") and parts["before"]:
            with_comma = None
        elif POINT in parts["digits"] and parts["after"] == "€":
            with_point = None
    return Reading(with_point, with_comma, unit, scaled)


def _value(parts: re.Match[str], mark: str) -> float | None:
    digits = _DIGITS[mark].fullmatch(parts["digits"])
    if not digits:
        return None
    whole = re.sub(r"\D", "", digits[1])
    if parts["exponent"] and whole != digits[1]:
        return None
    power = int(parts["exponent"] or 0) + _POWERS.get(parts["scale"], 0)
    power -= 2 if parts["after"] == "%" else 0
    # Shifting the text rounds once, so that 7% is the same float as 0.07.
    return float(f"{parts['sign']}{parts['late_sign']}0{whole}.{digits[2] or 0}e{power}")


def typed_setting(name: str, value: Any, mark: str | None = None, column: str | None = None) -> Any:
    """A setting such as ``budget="2M"`` as a number. What is not text is returned as it is.

    ``mark`` is the decimal mark that the user has named, if any. The text is read as a cell of
    ``column``, or else of the column ``name``.
    """
    if not isinstance(value, str):
        return value
    column = name if column is None else column
    if column in MONEY and _BEHEADED.match(value):
        raise ModelError(
            f"{name} is {value!r}, which seems to have lost its start. A shell takes $ and a digit "
            "for a variable: leave out the $, or use single quotes"
        )
    try:
        reading = read_number(value, column)
    except ValueError as error:
        raise ModelError(f"{name} is {value!r}; {error}") from None
    try:
        return reading.value(mark or (POINT if POINT in value else None))
    except ValueError as error:
        raise ModelError(f"{name} is {value!r}; {error}. Write the one you mean") from None


def stated_scale(text: str) -> float:
    """What a heading, a title or a unit says that amounts are multiplied by: 1000 for ``kEUR``."""
    words = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|_", " ", text[:_LONGEST]).translate(_LOOKALIKES)
    found = _SCALE.search(words.lower().strip())
    if not found:
        return 1.0
    word = next(filter(None, found.groups()))
    return float(10 ** _POWERS.get(word, 3))


def warn_of_currencies(texts: Iterable[str]) -> None:
    """Warn if these amounts or signs, between them, name more than one currency."""
    units = (unit for text in texts for unit in re.findall(CURRENCY, text.lower())[:1])
    if len(found := sorted({_SYMBOLS.get(unit, unit) for unit in units})) > 1:
        _log.warning("amounts are in %s, and none was converted", list_names(found))


def decimal_mark(choice: str | None) -> str | None:
    """The mark that the ``decimal`` setting names."""
    marks = {None: None, "point": POINT, POINT: POINT, "comma": COMMA, COMMA: COMMA}
    if choice not in list(marks):
        raise ModelError(f"decimal is {choice!r}; it must be 'point' or 'comma'")
    return marks[choice]
