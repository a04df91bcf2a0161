"""What a register's own legend says that its ratings are worth."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, takewhile
from typing import Any, NamedTuple

from bounded_sec.files.conversions import Ratings
from bounded_sec.files.grid import is_blank, tidy_text
from bounded_sec.files.numbers import Reading, read_any, says_percent, stated_scale
from bounded_sec.files.recognition.fields import CHANCES, HARMS
from bounded_sec.files.recognition.ratings import (
    is_ordered,
    is_scale,
    likelier,
    place_of,
    stated_value,
)
from bounded_sec.files.recognition.sheets import Sheet
from bounded_sec.files.vocabulary import rate_of, tags_of, years_in
from bounded_sec.values import as_number

_MOST_ROWS, _MOST_COLUMNS = 200, 30
# The worth of a rating stands within so many columns of it.
_REACH = 6

Block = Sequence[Sequence[Any]]


class Legend(NamedTuple):
    """The worth of each rating. It is not ``exact`` if some are the middles or ends of bands."""

    sheet: Sheet
    family: str
    ratings: Ratings
    exact: bool


def legends_in(sheets: Iterable[Sheet], risks: Sheet) -> Iterator[Legend]:
    """Those of other sheets, and those above, below or beside the table of risks."""
    for sheet in sheets:
        blocks: list[Block] = [sheet.grid.rows]
        if sheet is risks:
            rows, width = sheet.grid.rows, len(sheet.fields)
            beside = [row[width:] for row in rows[:_MOST_ROWS]]
            blocks = [rows[: max(sheet.header.row, 0)], rows[sheet.rows.stop :], beside]
        for block in blocks:
            rows = [[*row, *[None] * _MOST_COLUMNS][:_MOST_COLUMNS] for row in block[:_MOST_ROWS]]
            columns = list(zip(*rows, strict=True))
            yield from _legends(sheet, columns)
            yield from _legends(sheet, rows)


def _legends(sheet: Sheet, columns: Block) -> Iterator[Legend]:
    """Each run of ratings in order, with the amounts or chances that stand beside it."""
    for at, column in enumerate(columns):
        texts = list(map(tidy_text, column))
        for _, run in groupby(range(len(texts)), lambda i: place_of(texts[i]) is None):  # noqa: B023
            top, *rest = run
            span = slice(top, top + 1 + len(rest))
            if not top or not is_scale(texts[span]) or "id" in tags_of(texts[top - 1]) - {"legend"}:
                continue
            beside = list(
                takewhile(lambda c: not all(map(is_blank, c[span])), columns[at + 1 :][:_REACH])  # noqa: B023
            )
            if any(_names_things(other[top - 1]) for other in [column, *beside]):
                continue
            title = _title(columns[max(at - 2, 0) : at + 1], top)
            found = [_worth(c[span], tidy_text(c[top - 1]), title) for c in beside]
            for family in ("probability", "frequency", "loss"):
                ends = [(values, exact) for kind, values, exact in found if kind == family][:2]
                # Two columns are the ends of a band, if each band starts where the last one stops.
                if len(ends) == 2 and not _adjoin(ends[0][0], ends[1][0]):
                    del ends[1]
                values = [sum(pair) / len(pair) for pair in zip(*(e[0] for e in ends), strict=True)]
                if values and is_ordered(values):
                    ratings = Ratings(family, dict(zip(texts[span], values, strict=True)))
                    yield Legend(sheet, family, ratings, len(ends) == 1 and ends[0][1])


def _title(columns: Block, row: int) -> str:
    """What these columns say just above a row."""
    return " ".join(tidy_text(cell) for column in columns for cell in column[max(row - 2, 0) : row])


def _names_things(heading: object) -> bool:
    """A numbered list of risks or of controls is no legend, nor is a summary by rating."""
    tags = tags_of(heading)
    is_summary = "total" in tags or ("events" in tags and tags.isdisjoint({"annual", "frequency"}))
    is_list = tags & {"risk", "threat", "control", "asset"} and tags.isdisjoint({"score", *HARMS})
    return is_summary or bool(is_list)


def _adjoin(lows: list[float], highs: list[float]) -> bool:
    pairs = zip(sorted(lows)[1:], sorted(highs), strict=False)
    return all(math.isclose(low, high, rel_tol=0.25) for low, high in pairs)


def _worth(cells: Sequence[Any], heading: str, title: str) -> tuple[str | None, list[float], bool]:
    """The family of a column's values, those values, and whether each is one number."""
    texts = list(map(tidy_text, cells))
    numbers = [number for number in map(_number_in, cells) if number]
    tags = tags_of(heading) & {*CHANCES, "cost", *HARMS} or tags_of(title)
    if len(numbers) < len(cells) or "other" in tags_of(heading):
        return None, [], False
    values = [likelier(n) * (1 if n.abbreviated else stated_scale(heading)) for n in numbers]
    units, exact = {n.unit for n in numbers}, all(read_any(t) or rate_of(t) for t in texts)
    if says_percent(heading) and max(values) > 1:
        values, units = [value / 100 for value in values], {"%"}
    if units - {"", "%"} or (tags & {"cost", *HARMS} and max(values) > 100):
        family = "loss"
    elif tags.isdisjoint(CHANCES) or (is_scale(texts) and min(values) >= 1):
        family = None
    elif "%" not in units and ("frequency" in tags or any(map(years_in, texts))):
        family = "frequency"
    else:
        family = "probability" if max(values) <= 1 else None
    return family if min(values) >= 0 else None, values, exact


def _number_in(cell: Any) -> Reading | None:
    """A cell's number, the middle of its band, or the longest such in its words."""
    text = tidy_text(cell)
    if plain := rate_of(text) or (None if isinstance(cell, str | bool) else as_number(cell)):
        return Reading(plain, plain) if math.isfinite(plain) else None
    if number := read_any(text) or stated_value(text):
        return number
    words = [word.strip("(),;") for word in text.split()[:30]]
    spans = (words[at : at + size] for size in range(5, 0, -1) for at in range(len(words)))
    found = (stated_value(" ".join(span).removesuffix(".")) for span in spans)
    return next((number for number in found if number and number.unit), None)
