"""Which columns of a sheet name its risks, and give their chances and losses."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from itertools import compress, pairwise, permutations

import numpy as np

from bounded_sec.files.columns import MEASURE
from bounded_sec.files.conversions import MOST_SCORE
from bounded_sec.files.headings import Headings, own_name
from bounded_sec.files.numbers import says_percent
from bounded_sec.files.recognition.choices import (
    Choice,
    Doubt,
    Interpretation,
    amount,
    is_central,
    is_middle,
    mean_of,
    product_of,
)
from bounded_sec.files.recognition.fields import (
    CHANCES,
    HARMS,
    QUANTITIES,
    STAGES,
    Field,
    likeliest,
)
from bounded_sec.files.recognition.sheets import Sheet
from bounded_sec.files.saved import SavedTable
from bounded_sec.files.vocabulary import rate_of, says_nothing, unit_in, words_of, years_in
from bounded_sec.model.estimates import FREQUENCIES, LOSSES

CHANCE_COLUMNS = ("probability", *FREQUENCIES)
_CURVE = ("curve", "r", "rate", "v", "alpha", "beta")
_SIZES = (*CHANCES, "attempts", "return_period", "loss", "expected_loss", "risk", "asset_value")
_AMOUNTS = ("loss", "expected_loss", "asset_value", "risk")
_NAMES = ("name", "risk", "threat", "asset", "description")


def risks_in(sheet: Sheet) -> Interpretation:
    """The sheet as a table of risks, yet to be named. It has no choices if it sizes none."""
    risks = Interpretation("targets", sheet)
    if own := _own_table(sheet):
        risks.choices = {name: Choice([f]) for name, f in own.items()}
        return risks
    _settle_unit_prices(sheet)
    _mark_twins(sheet)
    _settle_ranges(sheet)
    _settle_products(sheet)
    _settle_costs(sheet)
    _settle_residuals(sheet)
    if not sheet.holding(*_SIZES) and _settle_by_cells_alone(sheet):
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
    return sizes and 2 * sizes + is_named, not sheet.is_hidden, is_stated, len(sheet.sample)


def _settle_unit_prices(sheet: Sheet) -> None:
    """A cost per user, or a loss per hour, is multiplied by the column that counts those."""
    numeric = [f for f in sheet.fields if f.is_quantity and not f.is_worded]
    for f in (f for f in numeric if f.has("cost", *HARMS) and unit_in(f.heading)):
        plural = re.compile(rf"\b{unit_in(f.heading)}(?:s|es|n|en)?\b")
        counts = [
            g for g in numeric if not g.has("cost", "loss") and plural.search(words_of(g.heading))
        ]
        for g in counts[:1]:
            f.count, f.tags, g.quantity = g, f.tags - {"other"} | {"currency"}, None


def _settle_residuals(sheet: Sheet) -> None:
    """A residual assessment that comes before any priced measure may be what the controls in place
    leave. It is, if the sheet names those, or says in another way what the measure does.
    """
    price = min((f.position for f in sheet.holding("control_cost")), default=len(sheet.fields))
    after = [f for f in sheet.holding(*_SIZES, "exposure_factor") if f.has("after")]
    early = [f for f in after if f.position < price and not f.is_chosen]
    is_priced = price < len(sheet.fields)
    in_place = [f for f in sheet.fields if f.is_text and f.tags >= {"control", "current"}]
    planned = [f for f in sheet.fields if f.is_text and f.has("control") and f not in in_place]
    early = [f for f in early if not any(g.position < f.position for g in planned)]
    again = {f.quantity for f in after if f not in early} & {f.quantity for f in early}
    states_effect = is_priced and (again or sheet.holding("reduction", "loss_reduction"))
    if (in_place or states_effect) and not any(f.has("current") for f in sheet.holding(*_SIZES)):
        for f in early:
            f.tags = f.tags - STAGES | {"current"}


def _mark_twins(sheet: Sheet) -> None:
    """Of two columns with one heading, one holds what is left after a measure: the lower, or else
    the one that a heading above them names so, or else the second.
    """
    first: dict[object, Field] = {}
    for f in (f for f in sheet.fields if f.quantity and f.heading and not f.own_tags & STAGES):
        twin = first.setdefault((re.sub(r" \d$", "", words_of(f.heading)), f.tags - STAGES), f)
        if (f.values > twin.values).any() and not (f.values < twin.values).any():
            f.tags, twin.tags = f.tags - STAGES, twin.tags - STAGES | {"after"}
        elif twin is not f and not f.has(*STAGES) and not twin.has("after"):
            f.tags |= {"after"}


def _settle_ranges(sheet: Sheet) -> None:
    """A bare "Min" or "High (95%)" is of the loss, unless it follows a chance or looks like one."""
    headings = [words_of(f.heading).rpartition(" ") for f in sheet.fields]
    for f, (stem, _, last) in zip(sheet.fields, headings, strict=True):
        # The L and H of "LM L", "LM ML" and "LM H".
        if last in ("l", "h") and (stem, " ", "ml") in headings:
            f.tags, f.other_words = f.tags | {"min" if last == "l" else "max"}, f.other_words - 1
    for left, f in zip([None, *sheet.fields], sheet.fields, strict=False):
        if (
            f.is_quantity
            and f.bound
            and not f.has(*QUANTITIES, "other", "risk", "score", "secondary")
        ):
            beside = left.quantity if left and left.bound else None
            f.quantity = "loss" if f.is_money or f.scale > 1 else beside
            f.quantity = f.quantity or ("probability" if f.is_fraction else "loss")


def _settle_products(sheet: Sheet) -> None:
    """An amount that is another times a chance is an expected loss, whatever its heading."""
    amounts = [f for f in sheet.holding("loss", "risk", "amount", "cost") if not f.is_rated]
    for product, factor in permutations(amounts[:12], 2):
        if (not product.bound or product.has("risk")) and is_product(product, factor):
            product.quantity, factor.quantity = "expected_loss", "loss"


@np.errstate(all="ignore")
def is_product(product: Field, factor: Field) -> bool:
    for chance in product.sheet.holding(*CHANCES)[:6]:
        for scale in {1, chance.share_scale() or 1}:
            expected = factor.values * factor.scale * chance.values * scale
            rows = np.isfinite(expected) & (expected != 0) & (chance.values != 1)
            close = np.isclose(product.values[rows] * product.scale, expected[rows], rtol=0.02)
            if rows.any() and close.mean() >= 0.7:
                return True
    return False


def _settle_costs(sheet: Sheet) -> None:
    """A bare "Cost" is the price of a measure if something else is the loss."""
    costs = sheet.holding("cost")
    for f in costs:
        if f.own_tags & {"before", "after", "single", "threat", "risk", "part"} or f.bound:
            f.quantity = "loss"
    named = min((f.position for f in sheet.fields if f.is_text and f.has("control")), default=0)
    if not sheet.holding(*_AMOUNTS) and any(f.position > named for f in sheet.holding("cost")):
        for f in (f for f in sheet.holding("cost") if f.position < named):
            f.quantity = "loss"
    losses = sheet.holding(*_AMOUNTS)
    for left, f in pairwise(sheet.fields):
        # An amount with no known heading, next to the name of a measure.
        if f.quantity == "amount" and losses and left.is_text and left.has("control"):
            f.quantity = "cost"
    for f in sheet.holding("cost"):
        follows_measure = any(g.is_text and g.has("control") for g in sheet.fields[: f.position])
        is_price = f.has("annual", "once") or follows_measure or not all(g.is_rated for g in losses)
        f.quantity = (
            "loss" if not (losses and is_price) else None if f.is_score(5) else "control_cost"
        )


def _settle_by_cells_alone(sheet: Sheet) -> bool:
    """With no heading to go by, a register shows itself by a chance beside an amount."""
    free = []
    for f in sheet.fields:
        counts_rows = len(f.numbers) > 1 and (np.diff(f.numbers) == 1).all()
        if f.is_quantity and not (counts_rows or f.has("other", "id", "control")):
            free.append(f)
    scores = [f for f in free if f.is_score(5) and not f.is_fraction]
    rates = [f for f in free if not f.is_money and 0 < f.numbers.min(initial=1) < 1]
    chances = [f for f in free if f.is_fraction] or rates or scores
    amounts = [f for f in free if f.is_money] or [f for f in scores if f not in chances[:1]]
    for f in sheet.fields:
        f.quantity = None
    if amounts and amounts[0].shows_money and not (chances or sheet.header.cells):
        amounts[0].quantity = "expected_loss"
        return True
    if not (chances and amounts):
        return False
    chances[0].quantity, amounts[0].quantity = "probability", "loss"
    run = [f for i, f in enumerate(amounts[:3]) if f.position == amounts[0].position + i]
    run.sort(key=lambda f: float(f.numbers.sum()))
    if len(run) > 1 and run[0].is_money and all(map(Field.lies_below, run, run[1:])):
        for f, bound in zip(run, ("min", "likely", "max")[:: 4 - len(run)], strict=True):
            f.quantity, f.tags = "loss", f.tags | {bound}
    return True


def _today(fields: Iterable[Field]) -> list[Field]:
    """Of the columns for one quantity, those that state it with nothing more spent."""
    return likeliest(
        fields, lambda f: not f.is_rated, lambda f: not f.has("after"), lambda f: f.has("current")
    )


def _take_chance(risks: Interpretation) -> None:
    sheet = risks.sheet
    chances = _today(
        likeliest(sheet.holding(*CHANCES), lambda f: f.has(*CHANCES, "annual", "monthly"))
    )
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
        is_rate = first.quantity in ("frequency", "attempts") or passes_one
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
    elif name == "frequency" and f.quantity == "probability" and not f.is_worded:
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
        return _today(f for f in sheet.holding(*quantities) if f.is_chosen or not f.is_rated)

    losses, expected, rated = money("loss"), money("expected_loss"), _today(sheet.holding("loss"))
    rated = rated or [f for f in sheet.holding("asset_value") if f.is_rated]
    values, factors = money("asset_value"), _today(sheet.holding("exposure_factor"))
    if values and factors and not losses:
        risks.take("loss", product_of(values[0], factors[0]))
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
    elif rated and not expected:
        risks.take("loss", amount(rated[0]))
    elif not expected and (risks.is_rated(*CHANCE_COLUMNS) or not has_chance):
        scores = _today(sheet.holding("risk", "expected_loss"))
        expected = likeliest(scores, lambda f: f.has("risk"))
    if expected:
        _take_expected_loss(risks, likeliest(expected, is_central)[0])


def _take_expected_loss(risks: Interpretation, f: Field) -> None:
    risks.choices = {name: c for name, c in risks.choices.items() if not c.is_rated}
    if risks.has(*CHANCE_COLUMNS) and not f.has("annual"):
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


def doubt_units(table: Interpretation) -> None:
    """Name the columns that are read as they stand, though a heading says several years or one of
    many things.
    """
    for name, choice in table.choices.items():
        f = choice.fields[0]
        if choice.is_rated or not f.is_quantity or f.quantity == "return_period":
            continue
        if (years := years_in(f.heading)) > 1 and not name.startswith("loss"):
            reason = (
                f"its heading says {years} years, and it is read as one period's; this divides it"
            )
            table.doubts.append(Doubt(name, reason, (name, f"{f.reference(True)}/{years}")))
        elif f.has("cost", *HARMS) and unit_in(f.heading) and not f.count:
            unit = unit_in(f.heading)
            table.doubt(name, f"it is per {unit}, and is read as the whole; multiply it by a count")


def doubt_rivals(risks: Interpretation) -> None:
    """Name the columns that could have been chosen, and were not."""
    for name in risks.choices.keys() & {*CHANCES, "loss", "expected_loss"}:
        rivals = risks.sheet.holding(*CHANCES) if name in CHANCES else risks.sheet.holding(name)
        for f in [f for f in rivals if f not in risks.used][:3]:
            other = kind_of_chance([f]) if name in CHANCES else name
            risks.doubt(name, f"column {f.label} could be read instead", f, other)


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
