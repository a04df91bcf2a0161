"""Which columns of a sheet name its risks, and give their chances and losses."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np

from bounded_sec.files.columns import MEASURE
from bounded_sec.files.conversions import MOST_SCORE
from bounded_sec.files.headings import Headings, own_name
from bounded_sec.files.numbers import says_percent
from bounded_sec.files.recognition.choices import (
    Choice,
    Interpretation,
    amount,
    is_central,
    is_middle,
    mean_of,
    product_of,
    worst_of,
)
from bounded_sec.files.recognition.fields import (
    CHANCES,
    QUANTITIES,
    Field,
    likeliest,
)
from bounded_sec.files.recognition.kinds import (
    SIZES,
    is_product,
    settle_by_cells_alone,
    settle_kinds,
)
from bounded_sec.files.recognition.sheets import Sheet
from bounded_sec.files.saved import SavedTable
from bounded_sec.files.vocabulary import rate_of, says_nothing, tags_of
from bounded_sec.model.estimates import FREQUENCIES, LOSSES

CHANCE_COLUMNS = ("probability", *FREQUENCIES)
_CURVE = ("curve", "r", "rate", "v", "alpha", "beta")
_NAMES = ("name", "risk", "threat", "asset", "description")


def risks_in(sheet: Sheet) -> Interpretation:
    """The sheet as a table of risks, yet to be named. It has no choices if it sizes none."""
    risks = Interpretation("targets", sheet)
    if own := _own_table(sheet):
        risks.choices = {name: Choice([f]) for name, f in own.items()}
        return risks
    settle_kinds(sheet)
    if not sheet.holding(*SIZES) and settle_by_cells_alone(sheet):
        risks.doubt("name", "no heading is known, so the columns are told by their cells alone")
    _take_chance(risks)
    _take_loss(risks)
    if risks.choices:
        _take_own_columns(risks)
    return risks


def _own_table(sheet: Sheet) -> dict[str, Field]:
    """The columns of a table that is one of ours, with curves, and needs nothing converted."""
    saved = SavedTable("targets", sheet.grid, Headings())
    if not saved.is_first_format or sheet.scale > 1 or any(f.is_chosen for f in sheet.fields):
        return {}
    own = {name: sheet.fields[at] for name, at in saved.columns.items() if at < len(sheet.fields)}
    sizes = [own[name] for name in own.keys() & {"loss", "probability"}]
    needs_scale = "probability" in own and (
        own["probability"].share_scale() or own["probability"].top > 1
    )
    if needs_scale or any(f.ratings for f in sizes):
        return {}
    return {name: f for name, f in own.items() if name not in ("name", "id")}


def merit_of(risks: Interpretation) -> tuple[int, bool, bool, int]:
    """How well a sheet would serve as the table of risks."""
    sheet = risks.sheet
    sizes = risks.has(*CHANCE_COLUMNS, "r", "v") + risks.has(*LOSSES)
    sizes = 2 if risks.has("expected_loss") else sizes
    is_named = any(f.is_text and f.has(*_NAMES) for f in sheet.fields)
    is_stated = not risks.is_rated(*risks.choices)
    is_live = not sheet.is_hidden and tags_of(sheet.title).isdisjoint({"past", "legend"})
    return sizes and 2 * sizes + is_named, is_live, is_stated, len(sheet.sample)


def _today(fields: Iterable[Field]) -> list[Field]:
    """Of the columns for one quantity, those that state it with nothing more spent."""
    return likeliest(
        fields, lambda f: not f.is_rated, lambda f: not f.has("after"), lambda f: f.has("current")
    )


def _take_chance(risks: Interpretation) -> None:
    sheet = risks.sheet
    chances = _today(likeliest(sheet.holding(*CHANCES), lambda f: f.has(*CHANCES, "annual")))
    attempts = [f for f in _today(sheet.holding("attempts")) if not f.is_rated]
    success = _today(sheet.holding("vulnerability"))
    if attempts and not any(f.quantity == "frequency" for f in chances):
        if success := success or [f for f in chances if f.is_share]:
            risks.take("attempts_per_period", mean_of(attempts, Field.rate_scale))
            risks.take("probability", mean_of(success, Field.share_scale))
            return
        chances = attempts
    periods = _today(sheet.holding("return_period"))
    if periods and (not chances or chances[0].is_rated):
        risks.take("frequency", Choice(periods[:1], "1/{}"))
    elif chances := chances or success or sheet.holding("attempts"):
        chances = [f for f in chances if f.quantity == chances[0].quantity]
        name = kind_of_chance(chances)
        risks.take_chance(name, chances)
        _doubt_chance(risks, name, chances[0])


def kind_of_chance(fields: Sequence[Field]) -> str:
    """Whether columns hold a "probability" or a "frequency"."""
    first, top = fields[0], max(f.top for f in fields)
    if first.is_rated:
        is_rate = 2 * sum(bool(rate_of(text)) for text in first.ratings) > len(first.filled)
    else:
        # Most of a column of rates may well be below 1. One of percentages has steps of 1 or more.
        passes_one = 1 < top < 100 and not first.is_share and not first.share_scale()
        passes_one &= not _has_stray_percentages(first)
        # What has a chance each month may happen several times a year.
        is_rate = first.quantity in ("frequency", "attempts") or passes_one or first.years < 1
    return "frequency" if is_rate else "probability"


def _has_stray_percentages(f: Field) -> bool:
    """Whether the few numbers above 1 among fractions look like 15 for 15%."""
    above = f.numbers[f.numbers > 1]
    return bool(0 < 4 * len(above) <= len(f.numbers) and (above >= 5).all())


def _doubt_chance(risks: Interpretation, name: str, f: Field) -> None:
    scale = risks.choices[name].scale if name in risks.choices else None
    if f.is_rated and not f.is_worded and f.has("frequency"):
        reason = "its numbers are taken for ratings, but may count events a year"
        risks.doubt(name, reason, f, "frequency")
    elif f.is_rated and not f.is_worded and f.top > 5:
        risks.doubt(name, "its numbers are taken for ratings; percentages need a scale of 0.01")
    elif name == "frequency" and f.is_score(5) and f.is_whole and not f.has("annual", "counted"):
        risks.doubt(name, "it is taken for events a year; if it holds ratings, give their values")
    elif name == "frequency" and f.quantity == "probability" and f.top > 1 and f.years >= 1:
        risks.doubt(name, "it passes 1, and so is taken for events a year", f, "probability")
    elif name == "probability" and not scale and _has_stray_percentages(f):
        risks.doubt(name, "its numbers above 1 are taken for slips", f, "frequency")
    elif scale == 0.01 and not says_percent(f.heading):
        reason = "its numbers are taken for percentages, but may be scores or events a year"
        risks.doubt(name, reason, f, "frequency")
    elif scale == 1:
        risks.doubt(name, "it is taken for fractions; if 0.5 means 0.5%, make its scale 0.01")


def _take_loss(risks: Interpretation) -> None:
    """Money before ratings, and the loss of one event before an expected loss."""
    sheet, has_chance = risks.sheet, risks.has(*CHANCE_COLUMNS)

    def money(*quantities: str) -> list[Field]:
        # Amounts for a few of the risks are worth less than ratings for all.
        least = max((len(f.filled) for f in sheet.holding("loss") if f.is_rated), default=0) / 2
        found = sheet.holding(*quantities)
        return _today(f for f in found if f.is_chosen or not (f.is_rated or len(f.filled) < least))

    losses, expected, rated = (
        money("loss"),
        money("expected_loss"),
        _today(f for f in sheet.holding("loss") if f.is_rated),
    )
    rated = rated or [f for f in sheet.holding("asset_value") if f.is_rated]
    # With no chance, a score such as value x threat x vulnerability says more than its factor.
    has_score = any(f.has("risk") for f in sheet.holding("risk"))
    values, factors = money("asset_value"), _today(sheet.holding("exposure_factor"))
    if factors and not losses and (wholes := values or money("amount")):
        risks.take("loss", product_of(wholes[0], factors[0]))
        return
    if not (losses or expected or has_chance):
        expected = money("risk")
    if not (losses or expected):
        unnamed = [f for f in money("amount") if not (rated or f.has("control"))]
        losses = money("risk") or values or unnamed
        for f in (f for f in losses[:1] if not f.has("risk")):
            risks.doubt("loss", f"no heading names a loss, so column {f.label} stands for it")
    if losses and not losses[0].is_rated:
        losses = likeliest(losses, lambda f: f.has("loss", "impact") or f.bound)
        # "Expected" between "Min" and "Max" is the middle of that range.
        middles = [f for f in expected if is_middle(f, losses) and not f.has("annual")]
        middles = [f for f in middles if not any(is_product(f, loss) for loss in losses)]
        risks.take_loss(losses + middles)
        expected = [f for f in expected if f not in risks.used]
        if has_chance and not risks.is_rated(*CHANCE_COLUMNS):
            expected = [f for f in expected if f.is_chosen]
    elif rated and not expected and (has_chance or rated[0].is_chosen or not has_score):
        risks.take("loss", worst_of(rated))
    elif not expected and (risks.is_rated(*CHANCE_COLUMNS) or not has_chance):
        scores = _today(sheet.holding("risk", "expected_loss"))
        expected = likeliest(scores, lambda f: f.has("risk"))
    if expected:
        _take_expected_loss(risks, likeliest(expected, is_central)[0])


def _take_expected_loss(risks: Interpretation, f: Field) -> None:
    risks.choices = {name: c for name, c in risks.choices.items() if not c.is_rated}
    if risks.has(*CHANCE_COLUMNS) and not f.tags >= {"annual", "expected"}:
        risks.doubt("expected_loss", "it may be the loss of one event instead", f, "loss")
    risks.take("expected_loss", amount(f))


def _take_own_columns(risks: Interpretation) -> None:
    """Our own headings mean what they do elsewhere, unless the cells deny it."""
    free = [f for f in reversed(risks.sheet.fields) if f.filled and f not in risks.used]
    own = {own_name(f.heading, "targets") or "": f for f in free if f.quantity != "expected_loss"}
    in_money = not risks.is_rated(*risks.choices)
    if in_money and any(own[name].is_quantity for name in own.keys() & {"r", "v"}):
        for name in (*_CURVE, "attempts_per_period"):
            risks.take(name, own.get(name))
    for f in risks.sheet.holding("halving")[:1]:
        risks.take("halving_cost", Choice([f], scale=f.amount_scale()))
    for name, f in own.items():
        is_amount = f.is_quantity and not f.shows_percent and in_money
        is_amount &= risks.has(*_CURVE) or not f.is_score(MOST_SCORE)
        if name in ("floor", "cap", "current", "stock") and is_amount:
            risks.take(name, Choice([f], scale=f.amount_scale()))
        elif name == "group" or (name in ("gamma", "decay") and f.is_fraction):
            risks.take(name, f)


def complete_rows(risks: Interpretation) -> list[bool]:
    """For each row, whether it has every size that the table gives."""
    complete = np.ones(len(risks.sheet.rows), bool)
    for names in (LOSSES, (*CHANCE_COLUMNS, "r", "v")):
        if fields := risks.fields_of(*names, "expected_loss"):
            complete &= ~np.all([list(map(says_nothing, f.cells)) for f in fields], axis=0)
    return list(map(bool, complete))


def take_names(risks: Interpretation) -> None:
    """The likeliest column of words, joined to another if two risks would share a name."""
    free = [f for f in risks.sheet.fields if f.filled and f not in risks.used]
    ids = likeliest((f for f in free if f.has("id") and not f.has("control")), _is_own_id)[:1]
    texts = [f for f in free if f.is_text and not f.has("id")]
    plain = [f for f in texts if not f.has("other", "control", *QUANTITIES - {"vulnerability"})]
    named = [f for f in free if f.is_chosen and f.has("name")]
    named = named or [f for f in free if own_name(f.heading, "targets") == "name"]
    named = named or sorted((f for f in plain if f.has(*_NAMES)), key=_rank_as_name)
    first = (named or plain or ids or texts or free or risks.used)[0]
    others = likeliest(
        (f for f in plain if f is not first), lambda f: f.has(*_NAMES, "vulnerability")
    )
    others = [f for f in others if f.has(*_NAMES, "vulnerability") or not ids]
    others = sorted(others, key=lambda f: (not f.has("asset", "threat"), f.has("description")))
    pairs = [sorted([first, f], key=lambda f: f.position) for f in others[:3]]
    complete = complete_rows(risks)
    count = sum(complete)
    if risks.has("control"):  # A risk may have a row for each measure, and be the same in all else.
        alike = [*ids, *named, first, *risks.fields_of(*risks.choices.keys() - {*MEASURE})]
        count = len(set(compress(zip(*(f.texts for f in alike), strict=True), complete)))
    name = Choice([first], "ROW+{}")
    for fields in ([first], *pairs, *([f, first] for f in ids if f is not first)):
        if _tell_apart(fields, complete, count):
            name = Choice(fields, "+".join(["{}"] * len(fields)))
            break
    risks.choices = {"name": name, **risks.choices}
    for f in [f for f in named if f not in name.fields][:1]:
        risks.doubt("name", f"column {f.label} could be the name instead", f)


def _is_own_id(f: Field) -> bool:
    return f.has("risk") or f.tags <= {"id"}


def _rank_as_name(f: Field) -> tuple[bool, int, int]:
    if f.has("description"):
        rank = 3 if f.has("risk", "threat") or f.tags <= {"description"} else 5
    elif f.has("risk") or not f.has("asset", "threat"):
        rank = 0
    else:
        rank = 1 if f.has("threat") else 4
    return 2 * len(f.filled) < len(f.sample), rank + 4 * (f.other_words > 0), f.other_words


def _tell_apart(fields: Sequence[Field], complete: list[bool], count: int) -> bool:
    """Whether these columns give the complete rows ``count`` names, which no other row has."""
    names = list(zip(*(f.texts for f in fields), strict=True))
    kept = list(compress(names, complete))
    rest = {name for name, whole in zip(names, complete, strict=True) if not whole and any(name)}
    # The last row may be a total with no name.
    return all(map(any, kept[:-1])) and len(set(kept)) == count and rest.isdisjoint(kept)
