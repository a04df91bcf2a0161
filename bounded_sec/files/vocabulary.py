"""What the words of a register mean. The words themselves are in ``vocabulary.toml``."""

from __future__ import annotations

import re
import tomllib
import unicodedata
from functools import cache, lru_cache
from pathlib import Path

from bounded_sec.files.numbers import CURRENCY

_LONGEST = 200
_TICKS = "✓✔✅☑●"
_DIGIT = re.compile(r"\d")
_WORD_START = re.compile(
    r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)|(?<=\d)(?=[A-Za-z])|(?<=[A-Z])(?=[A-Z][a-z]{2})"
)
_NUMBERED = re.compile(
    r"(\d{1,2})[\s\-\u2013:.=()]+([^\W\d].*?)\)?|([^\W\d].*?)[\s\-\u2013:=(]+(\d{1,2})\)?"
)


def words_of(text: object) -> str:
    """``'CoûtAnnuel (k€)'`` as ``'cout annuel k'``."""
    parts = unicodedata.normalize("NFKD", str(text)[:_LONGEST].replace("œ", "oe"))
    bare = "".join(character for character in parts if not unicodedata.combining(character))
    return " ".join(re.findall(r"[^\W_]+", _WORD_START.sub(" ", bare).casefold()))


@cache
def _section(name: str) -> dict[str, list[str]]:
    content = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))[name]
    return {key: [" ".join(e.split()) for e in text.split(",")] for key, text in content.items()}


@cache
def _patterns() -> dict[str, re.Pattern[str]]:
    def pattern(entry: str) -> str:
        return entry.replace("*", r"\w*") + ("(?:s|es|n|en)?" if len(entry) > 3 else "")

    longest_first = {t: sorted(e, key=len, reverse=True) for t, e in _section("tags").items()}
    return {
        t: re.compile(rf"\b(?:{'|'.join(map(pattern, e))})\b") for t, e in longest_first.items()
    }


@lru_cache(10_000)
def read_heading(heading: str) -> tuple[frozenset[str], int]:
    """A heading's tags, and how many of its words have none."""
    words = words_of(heading.replace("%", " pct "))
    years = years_in(heading)
    # A loss per day is a price, to be multiplied by the days that it lasts.
    if years and (years >= 1 / 12 or not _patterns()["loss"].search(words)):
        words = _period().sub("annual", _spelt_out(heading.replace("%", " pct ")))
    found = {tag: list(pattern.finditer(words)) for tag, pattern in _patterns().items()}
    tags = {tag for tag, matches in found.items() if matches}
    known = {word for matches in found.values() for match in matches for word in match[0].split()}
    rest = [
        word
        for word in words.split()
        if word not in known and not word.isdecimal() and word != "pct"
    ]
    if re.search(rf"(?<![a-z])[ktm]?(?:{CURRENCY})(?![a-z])", f"{words} {heading[:_LONGEST]}"):
        tags.add("currency")
    if tags <= {"before", "current", "after", "score", "interval"} and len(rest) == 1:
        tags |= {tag for tag, entries in _section("letters").items() if rest[0] in entries}
    if heading.strip() == "#":
        tags.add("id")
    return frozenset(tags), len(rest)


def _spelt_out(heading: str) -> str:
    """Its words, with those for "/" and for the point of "1.5", and "2025/26" as one year."""
    text = re.sub(r"(?<=\b20\d\d)[/-]\d\d\b", "", heading[:_LONGEST]).replace("/", " per ")
    return words_of(re.sub(r"(?<=\d)[.,](?=\d\d?(?!\d))", " point ", text))


@cache
def _period() -> re.Pattern[str]:
    """A length of time in a heading: "5 years", "per month" or "weekly"."""
    periods = _meanings("periods")
    unit = "|".join(sorted(periods, key=len, reverse=True))
    keys = "per", "last", "average", "lasting"
    per, last, average, lasting = ("|".join(_section("units")[key]) for key in keys)
    rate = "|".join(_meanings("rates"))
    spans = "".join(f"(?<!{words} )" for words in (*_section("units")["no_span"], "point"))
    routine = "".join(rf"(?!(?<={word} )\w+$)" for word in _section("units")["routine"])
    return re.compile(
        rf"\b(?:{spans}(?:(?:{last}) )?(?P<count>\d\d? point \d\d?|[1-9]\d{{0,2}}) "
        rf"(?P<several>{unit})(?! (?:{average})\b| (?:{lasting})$)"
        rf"|(?:{per}) (?P<one>{unit})|{routine}(?P<rate>{rate})(?:e[nrs]?)?)\b"
    )


def years_in(heading: str) -> float | None:
    """5 for "Probability over 5 years", and 1/12 for "Monthly cost".

    A heading such as "Likelihood (5 = monthly)" explains its values, and names no span.
    """
    if "=" in heading or not (found := _period().search(_spelt_out(heading))):
        return None
    if found["rate"]:
        return 1 / float(_meanings("rates")[found["rate"]])
    count = float((found["count"] or "1").replace(" point ", ".")) or 1
    return count / float(_meanings("periods")[found["several"] or found["one"]])


def unit_in(heading: str) -> str:
    """The thing that a heading prices, as "Cost per user" does; "" for a period or an event."""
    found = re.search(rf"\b(?:{'|'.join(_section('units')['per'])}) (\w+)", words_of(heading))
    if not found or (years_in(found[0]) or 0) >= 1 / 12:
        return ""
    return "" if tags_of(found[0]) - {"other", "asset", "currency", "annual"} else found[1]


def tags_of(heading: object) -> frozenset[str]:
    return read_heading(str(heading))[0]


@cache
def _meanings(section: str) -> dict[str, str]:
    return {entry: key for key, entries in _section(section).items() for entry in entries}


def level_of(rating: str) -> float | None:
    """A word's place on a scale from 1 to 5."""
    level = _meanings("levels").get(words_of(rating))
    return None if level is None else float(level)


def rate_of(text: str) -> float | None:
    """The events a year that a word such as "monthly" stands for."""
    rate = _meanings("rates").get(words_of(text))
    return None if rate is None else float(rate)


def says_nothing(cell: object) -> bool:
    """Whether a cell is empty, or holds a dash, "n/a" or the like."""
    if not isinstance(cell, str):
        return cell is None
    return len(cell) < 20 and not _DIGIT.search(cell) and _is_placeholder(cell)


@lru_cache(10_000)
def _is_placeholder(text: str) -> bool:
    is_mark = not words_of(text) and set(text).isdisjoint(_TICKS)
    return is_mark or meaning_of(text) == "nothing"


@lru_cache(10_000)
def meaning_of(cell: object) -> str | None:
    """The key of the section ``cells`` that lists this text."""
    return _meanings("cells").get(words_of(cell))


def hedges() -> list[str]:
    """The words that may stand before a number, as "about" and "less than" do."""
    return _section("units")["hedges"]


def rating_parts(rating: str) -> tuple[str, str] | None:
    """The number and the word of ``3 - Possible`` or of ``Possible (3)``."""
    parts = _NUMBERED.fullmatch(rating.strip()[:_LONGEST])
    return (parts[1] or parts[4], parts[2] or parts[3]) if parts else None
