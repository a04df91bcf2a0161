"""What kind of number each column holds, where only the other columns can tell."""

from __future__ import annotations

import re
from itertools import groupby, pairwise, permutations

import numpy as np

from bounded_sec.files.recognition.fields import CHANCES, HARMS, QUANTITIES, STAGES, Field
from bounded_sec.files.recognition.sheets import Sheet
from bounded_sec.files.vocabulary import unit_in, words_of

SIZES = (*CHANCES, "attempts", "return_period", "loss", "expected_loss", "risk", "asset_value")
_AMOUNTS = ("loss", "expected_loss", "asset_value", "risk")


def settle_kinds(sheet: Sheet) -> None:
    """Change the ``quantity`` and the ``tags`` of the sheet's fields. The order matters."""
    for at in sheet.prices.columns if sheet.prices else ():
        sheet.fields[at].quantity, sheet.fields[at].tags = None, frozenset({"other"})
    _settle_unit_prices(sheet)
    _settle_aspects(sheet)
    _mark_twins(sheet)
    _settle_ranges(sheet)
    _settle_forms_of_loss(sheet)
    _settle_products(sheet)
    _settle_costs(sheet)
    _settle_histories(sheet)
    _settle_residuals(sheet)


def _settle_aspects(sheet: Sheet) -> None:
    """Scores under "C", "I" and "A", or under "Financial" and "Safety", each rate an impact."""
    words = [words_of(f.heading).rpartition(" ")[2] for f in sheet.fields]
    for at in (at for at in range(len(words)) if words[at : at + 3] == ["c", "i", "a"]):
        for f in sheet.fields[at : at + 3]:
            f.tags |= {"aspect"}
    aspects = [f for f in sheet.fields if f.has("aspect") and f.is_quantity and f.is_score(10)]
    for f in aspects if len(aspects) > 1 else ():
        if not f.has("other", "control", *CHANCES):
            f.quantity, f.tags = "loss", f.tags | {"impact"}


def _settle_forms_of_loss(sheet: Sheet) -> None:
    """Side by side, "Downtime cost", "Response cost" and "Fines" are parts of one loss.

    But a response is a measure where the sheet says what one does, and has no other price.
    """
    has_effect = any(f.quantity and f.has("after", "reduction") for f in sheet.fields)
    is_price = has_effect and len(sheet.holding("control_cost")) == 1

    def is_form(f: Field) -> bool:
        is_amount = f.quantity in ("loss", "cost", "amount", "control_cost") and not f.is_rated
        return is_amount and (
            not is_price if f.has("response") else f.has("part") and not f.has("control")
        )

    for are_forms, fields in groupby(sheet.fields, is_form):
        run = list(fields)
        if are_forms and sum(f.has("part") for f in run) > 1:
            for f in run:
                f.quantity, f.tags = "loss", f.tags - {"control"} | {"part", "loss"}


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
    after = [f for f in sheet.holding(*SIZES, "exposure_factor") if f.has("after")]
    early = [f for f in after if f.position < price and not f.is_chosen]
    is_priced = price < len(sheet.fields)
    in_place = [f for f in sheet.fields if f.is_text and f.tags >= {"control", "current"}]
    planned = [f for f in sheet.fields if f.is_text and f.has("control") and f not in in_place]
    early = [f for f in early if not any(g.position < f.position for g in planned)]
    again = {f.quantity for f in after if f not in early} & {f.quantity for f in early}
    states_effect = is_priced and (again or sheet.holding("reduction", "loss_reduction"))
    if (in_place or states_effect) and not any(f.has("current") for f in sheet.holding(*SIZES)):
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
        is_whole = not product.has("part") and (not product.bound or product.has("risk"))
        if is_whole and is_product(product, factor):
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


def _settle_histories(sheet: Sheet) -> None:
    """The losses of several years are those of all their events, unless a chance goes with them."""
    for f in sheet.holding("loss") if not sheet.holding("probability") else ():
        if f.years > 1 and not (f.is_rated or f.bound or f.has("single")):
            f.quantity = "expected_loss"


def _settle_costs(sheet: Sheet) -> None:
    """A bare "Cost" is the price of a measure if something else is the loss."""
    costs = sheet.holding("cost")
    named = min((f.position for f in sheet.fields if f.is_text and f.has("control")), default=0)
    for f in costs:
        is_price = 0 < named < f.position and bool(sheet.holding(*_AMOUNTS))
        if is_price and "before" in f.own_tags and not any(g.has("after") for g in costs):
            f.tags = f.tags - STAGES | {"once"}  # An "Initial cost".
        elif (
            f.own_tags & {"before", "after", "single", "threat", "risk"}
            or f.bound
            or ("part" in f.own_tags and not is_price)
        ):
            f.quantity = "loss"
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


def settle_by_cells_alone(sheet: Sheet) -> bool:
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
