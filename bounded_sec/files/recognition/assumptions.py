"""Values for what a register does not put in numbers: from its legend, or else to start from."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from bounded_sec.errors import list_names
from bounded_sec.files.columns import EFFECT, family_of
from bounded_sec.files.conversions import rating_key
from bounded_sec.files.grid import tidy_text
from bounded_sec.files.numbers import POINT, is_number, read_any, read_number, read_range
from bounded_sec.files.recognition.choices import Choice
from bounded_sec.files.recognition.draft import Draft
from bounded_sec.files.recognition.fields import Field
from bounded_sec.files.recognition.legends import legends_in
from bounded_sec.files.recognition.ratings import (
    RATED,
    is_code,
    is_rating,
    place_of,
    rank_of,
    starting_values,
)
from bounded_sec.files.recognition.sheets import Sheet
from bounded_sec.files.vocabulary import meaning_of, says_nothing, years_in
from bounded_sec.model.schema import plain_heading

_MOST_RATINGS = 1000


def follow_legends(draft: Draft, sheets: Sequence[Sheet]) -> list[Sheet]:
    """Value the ratings of each column that a legend covers, and return the legends' sheets."""
    risks, used = draft.tables[0], []
    rated = [name for name in ("probability", "frequency", "loss") if risks.is_rated(name)]
    legends = (
        list(legends_in(sheets, risks.sheet)) if rated and "ratings" not in draft.others else []
    )
    for name in rated:
        texts = [text for text in _ratings_in(draft, name) if _is_known(text)]
        for sheet, family, ratings, exact in legends:
            values = {text: v for text in texts if (v := ratings.value(text)) is not None}
            if (family == "loss") == (name == "loss") and texts and len(values) == len(set(texts)):
                for table in draft.tables:
                    table.rename(name, family)
                worth = {text: float(f"{value:.12g}") for text, value in values.items()}
                draft.ratings[family] = dict(sorted(worth.items(), key=lambda pair: pair[1]))
                draft.stated |= {family} if exact else set()
                how = "" if exact else ", each band at its middle or at its one bound"
                draft.remarks.append(f"{family}: the ratings are valued as in {sheet.title!r}{how}")
                used.append(sheet)
                break
    return used


def _choices(draft: Draft, family: str) -> list[tuple[str, Choice]]:
    return [(n, c) for t in draft.tables for n, c in t.choices.items() if family_of(n) == family]


def _is_known(text: str) -> bool:
    return is_rating(text) or is_number(text) or is_code(text)


def _start_ratings(draft: Draft, family: str, unit: float) -> None:
    cells = {rating_key(text): text for text in _ratings_in(draft, family)}
    if not cells:
        return
    texts, choice = [*cells.values()][:_MOST_RATINGS], _choices(draft, family)[0][1]
    rises, ranks = None, sorted(filter(rank_of, texts), key=lambda text: rank_of(text) or 0)
    # Among L, M and H, an E is "extreme".
    if 2 * len(ranks) > len(texts):
        rises = _letters_rise(choice.fields[0])
        draft.warnings.append(
            f"{family}: {ranks[0]!r} is taken for the {'lowest' if rises else 'highest'} of its "
            "ratings; if they run the other way, swap their values"
        )
    draft.ratings[family] = starting_values(family, texts, unit, rises)
    if unknown := [text for text in texts if not _is_known(text)]:
        prices = _odd_prices(choice, unknown) if family == "control_cost" else {}
        draft.ratings[family] |= prices
        how = (
            "priced at the number in it, or else as the dearest" if prices else "put in the middle"
        )
        if unknown := [text for text in unknown if prices.get(text) != 0]:
            draft.remarks.append(f"{family}: not understood, and {how}: {list_names(unknown)}")


def _letters_rise(f: Field) -> bool:
    """A is the highest, as in AS/NZS 4360 and MIL-STD-882, unless the risks' levels deny it."""
    ranks = np.array([rank_of(tidy_text(cell)) for cell in f.sample], dtype=float)
    for level in f.sheet.holding("risk")[:1]:
        words = np.array([place_of(tidy_text(cell)) for cell in level.sample], dtype=float)
        sizes = words if level.is_worded else level.values
        both = np.isfinite(ranks + sizes)
        return both.sum() > 2 and bool(np.cov(ranks[both], sizes[both])[0, 1] > 0)
    return False


def assume_what_lacks(draft: Draft, unit: float) -> None:
    for family in RATED if "ratings" not in draft.others else ():
        if family not in draft.ratings:
            _start_ratings(draft, family, unit)
    draft.assumed += ["ratings"] if draft.ratings.keys() - draft.stated else []
    names = {name for table in draft.tables for name in table.choices}
    names |= {plain_heading(key) for key, heading in draft.given.items() if heading}
    families = set(map(family_of, names - {*EFFECT}))
    if families.isdisjoint({"probability", "frequency", "expected_loss", "r", "v"}):
        draft.assume("defaults.probability", "10%", "the register gives no chances")
    if families.isdisjoint({"loss", "expected_loss"}):
        draft.assume("defaults.loss", unit, "the register gives no losses")
    if "control_cost" in families and names.isdisjoint({*EFFECT, "control_reduction"}):
        draft.assume("defaults.reduction", "50%", "the register does not say what a measure does")
    if {*families, *draft.settings}.isdisjoint({"control_cost", "halving_cost", "r", "v"}):
        draft.assume("halving_cost", "25%", "what halves a risk, as a share of its expected loss")


def _odd_prices(choice: Choice, texts: list[str]) -> dict[str, float]:
    """Starting values for cells such as "5000/month" or "ask Bob" in a column of prices."""
    if choice.is_rated:
        return {}
    scale, prices = choice.scale or 1, {}
    for text in texts[:_MOST_RATINGS]:
        numbers = filter(None, map(read_any, re.split(r"[\s/+()]+", text[:200])))
        values = [
            n.value(choice.fields[0].sheet.mark or POINT) * (1 if n.abbreviated else scale)
            for n in numbers
            if n.unit != "%"
        ]
        price = max([0.0, *values]) / (years_in(text) or 1) or scale * choice.fields[0].top
        if 0 < price < math.inf:
            prices[text] = 0 if meaning_of(text) == "free" else float(f"{price:.12g}")
    return prices


def _ratings_in(draft: Draft, family: str) -> Iterator[str]:
    """The cells of a family of columns that are scores, or that stand in place of a number."""
    for name, choice in _choices(draft, family):
        if choice.is_rated:
            yield from (text for f in choice.fields for text in _scores(f))
        elif choice.formula == "{}":
            cells = dict.fromkeys(choice.fields[0].cells)
            for text in (tidy_text(cell) for cell in cells if isinstance(cell, str)):
                # A measure with an odd price is still a measure, but an odd loss is a slip.
                is_meant = is_rating(text) or (family == "control_cost" and not says_nothing(text))
                if is_meant and text != choice.fields[0].heading and not _is_readable(text, name):
                    yield text


def _scores(f: Field) -> Iterator[str]:
    usual = set(map(tidy_text, f.filled))
    for row, text in enumerate(dict.fromkeys(f.texts)):
        # "Choose from 1 to 5", under the header, is no rating, and its row no risk.
        is_advice = row == 0 and len(text.split()) > 3
        if text.isdecimal():
            is_score = text in usual or (len(text) < 4 and int(text) <= max(f.top, 5))
        else:
            is_score = is_rating(text) or (text in usual and (_is_known(text) or not is_advice))
        if is_score and text != f.heading:
            yield text


def _is_readable(text: str, name: str) -> bool:
    try:
        return bool(read_number(text, name))
    except ValueError:
        takes_ranges = name.removesuffix("_after") in ("loss", "frequency")
        ends = read_range(text, name) if takes_ranges else None
        return bool(ends and ends[0].value(POINT) > 0)
