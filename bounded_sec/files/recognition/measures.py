"""Which columns of a register price its measures and say what they do, in one table or several."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bounded_sec.files.columns import EFFECT
from bounded_sec.files.grid import tidy_text
from bounded_sec.files.headings import own_name
from bounded_sec.files.matrices import CELL, HEADING
from bounded_sec.files.numbers import stated_scale
from bounded_sec.files.recognition.choices import (
    Choice,
    Doubt,
    Interpretation,
    amount,
    is_central,
    mean_of,
    product_of,
    share,
    sum_of,
    worst_of,
    yearly_sum,
)
from bounded_sec.files.recognition.fields import CHANCES, Field, likeliest
from bounded_sec.files.recognition.risks import CHANCE_COLUMNS, kind_of_chance
from bounded_sec.files.recognition.sheets import Sheet
from bounded_sec.files.registers import LIST
from bounded_sec.files.vocabulary import meaning_of, says_nothing, tags_of, words_of, years_in
from bounded_sec.model.estimates import FREQUENCIES, LOSSES
from bounded_sec.values import as_flag

_OF_RISKS = ("risk", "threat", "asset")


def take_measures_in_rows(risks: Interpretation) -> None:
    """A priced measure in each risk's own row, if the sheet has prices."""
    costs = likeliest(
        risks.sheet.holding("control_cost"), lambda f: f.has("cost"), lambda f: f.has("control")
    )
    if not costs:
        return
    texts = [f for f in risks.sheet.fields if f.is_text and f.has("control")]
    texts = [f for f in texts if not f.has("other", "current", "reduction", "cost")]
    texts = [f for f in texts if not {*map(meaning_of, f.filled)} <= {"decisions", "no"}]
    texts = likeliest(texts, lambda f: not f.has("id"), lambda f: not f.has("description"))
    risks.take(
        "control", min(texts, key=lambda f: abs(f.position - costs[0].position), default=None)
    )
    _take_cost(risks, "control_cost", costs)
    if not (costs[0].has("control", "annual", "once") or risks.has("control")):
        reason = "it is taken for the price of the measure, but may be a loss"
        risks.doubt("control_cost", reason, costs[0], "loss")
    _take_effects(risks, risks)


def part_namesakes(risks: Interpretation) -> None:
    """Measures of one name and several prices are several measures."""
    if not (risks.has("control") and risks.has("control_cost")):
        return
    control, name = risks.choices["control"].fields[0], risks.choices["name"]
    costs = zip(*(f.texts for f in risks.fields_of("control_cost")), strict=True)
    priced = {
        (text, cost)
        for text, cost in zip(control.texts, costs, strict=True)
        if not (says_nothing(text) or all(map(says_nothing, cost)))
    }
    names = {text for text, _ in priced}
    if len(names) < len(priced) or not names.isdisjoint(name.fields[0].texts):
        risks.take("control", Choice([*name.fields, control], f"{name.formula}+{{}}"))
        reason = "one name has two prices or is also a risk's, so each row has its own measure"
        risks.doubt("control", reason, control)


def _take_cost(table: Interpretation, name: str, costs: list[Field]) -> None:
    costs = likeliest(costs, lambda f: f.has("total") or f.years > 1, lambda f: not f.bound)
    if costs[0].bound:
        table.take(name, mean_of(costs, Field.amount_scale))
        return
    once = [f for f in costs if f.has("once") and not f.has("annual")][:1]
    running = [f for f in costs if f.has("annual") and not f.has("once")][:1]
    outlays = [f for f in costs if f.has("outlay") and not f.has("within")]
    # One outlay may be given twice: by the month and by the year, or in two currencies.
    distinct = {_outlay_of(f): f for f in reversed([*once, *running, *outlays])}
    parts = sorted(distinct.values(), key=lambda f: f.position)
    # A column that is the sum of the others is no part.
    parts = parts if len(parts) > 1 and not _has_sum(parts) else costs[:1]
    bought = [f for f in parts if not f.has("annual")]
    lifetime = _lifetime(bought) if bought else None
    if lifetime:
        table.take(name, yearly_sum(parts, lifetime))
        reason = f"what is paid once is spread over the years of column {lifetime.label}"
        table.doubts.append(Doubt(name, reason, (name, yearly_sum(parts).mapping)))
    elif len(parts) > 1:
        table.take(name, yearly_sum(parts))
        if once and running:
            table.doubt(
                name, "it is the first year's: what is paid once, and each year", running[0]
            )
        else:
            table.doubt(name, "these columns are added, as the parts of one price", parts[0])
    else:
        table.take(name, sum_of(parts, Field.amount_scale))
    for f in [f for f in costs if f not in parts][:2]:
        table.doubt(name, f"column {f.label} could be the price instead", f)


def _outlay_of(cost: Field) -> tuple[object, ...]:
    words = (word for word in words_of(cost.heading).split() if "outlay" in tags_of(word))
    return cost.has("once"), cost.has("annual"), *words


def _has_sum(costs: list[Field]) -> bool:
    values = np.nan_to_num([f.values * f.scale for f in costs])
    return len(costs) > 2 and any(np.allclose(2 * row, values.sum(axis=0)) for row in values)


def _lifetime(prices: list[Field]) -> Field | None:
    """The column that says how many years each purchase lasts."""
    fields = (f for f in prices[0].sheet.fields if f.has("lifetime") and not f.has("cost"))
    in_years = (f for f in fields if f.has("annual") or not f.has("other"))
    is_bought = np.any([f.values > 0 for f in prices], axis=0)
    return next((f for f in in_years if (f.values[is_bought] > 0).all()), None)


def _after(effects: Interpretation, risks: Interpretation, *quantities: str) -> list[Field]:
    found = effects.sheet.holding(*quantities)
    return likeliest(f for f in found if f.has("after") and f not in (*risks.used, *effects.used))


def _take_effects(effects: Interpretation, risks: Interpretation) -> None:
    """What the measures do, in the sheet of ``effects``, which may be that of the risks."""
    reductions = likeliest(
        effects.sheet.holding("reduction"), lambda f: not f.has("current"), is_central
    )
    on_loss = likeliest(effects.sheet.holding("loss_reduction"), is_central)
    has_chance = not any(f.is_chosen for f in reductions) and _take_chance_after(effects, risks)
    if has_chance and reductions:
        reason = f"column {reductions[0].label} could give the effect instead"
        effects.doubt(list(effects.choices)[-1], reason, reductions[0], "reduction")
    elif reductions:
        effects.take("reduction", share(reductions[0]))
    # A reduction of the whole risk already holds whatever a lower loss adds to it.
    is_whole = effects.has("reduction") and not reductions[0].has(*CHANCES)
    if on_loss:
        effects.take("loss_reduction", share(on_loss[0]))
    elif not is_whole:
        _take_loss_after(effects, risks)
    if not (has_chance or reductions or risks.is_rated(*LOSSES, *CHANCE_COLUMNS)):
        expected = _after(effects, risks, "expected_loss", "risk", "loss")
        for f in [f for f in expected if f.is_rated == risks.is_rated("expected_loss")][:1]:
            effects.take("expected_loss_after", amount(f))
    elif has_chance and not any(
        name.startswith("loss") for name in effects.choices.keys() & EFFECT
    ):
        # What it removes beyond the lower chance is a lower loss.
        for f in [f for f in _after(effects, risks, "expected_loss") if not f.is_rated][:1]:
            if not risks.is_rated(*risks.choices):
                effects.take("expected_loss_after", amount(f))
    if effects is risks and not risks.has(*EFFECT):
        _take_saving(risks)
        _take_multipliers(risks)


def _take_multipliers(risks: Interpretation) -> None:
    """The part of the chance, or of the loss, that a measure leaves."""
    for f in risks.sheet.holding("kept"):
        names = (
            ["loss"] if f.has("loss", "impact") else ["frequency", "probability", "expected_loss"]
        )
        for name in [name for name in names if name in risks.choices][:1]:
            before = risks.choices[name]
            if before.formula == "{}" and not before.is_rated and not risks.has(f"{name}_after"):
                risks.take(
                    f"{name}_after", replace(product_of(before.fields[0], f), scale=before.scale)
                )
                if not f.has("kept"):
                    risks.doubt(
                        f"{name}_after", f"column {f.label} is taken for the part that is left"
                    )


def _take_saving(risks: Interpretation) -> None:
    """The money that a measure saves, as a share of the expected loss."""
    names = (
        ["expected_loss"] if risks.has("expected_loss") else ["loss", "frequency", "probability"]
    )
    factors = [risks.choices[name] for name in names if name in risks.choices]
    is_plain = all(choice.formula == "{}" and not choice.is_rated for choice in factors)
    if is_plain and len(factors) == min(len(names), 2):
        for f in likeliest(risks.sheet.holding("saving"))[:1]:
            scale = f.scale / math.prod(choice.scale or 1 for choice in factors)
            scale *= math.prod(map(risks.years_of, risks.choices.keys() & names)) / f.years
            fields = [f, *(choice.fields[0] for choice in factors)]
            formula = "/".join(["{}"] * len(fields))
            risks.take("reduction", Choice(fields, formula, None if scale == 1 else scale))


def _take_chance_after(effects: Interpretation, risks: Interpretation) -> bool:
    before = risks.fields_of(*CHANCE_COLUMNS)
    if not before:
        return False
    name = "frequency" if risks.has(*FREQUENCIES) else "probability"
    alike = _after(effects, risks, str(before[0].quantity))
    # A score beside a percentage is not what is left of it.
    alike = [f for f in alike if f.is_rated == before[0].is_rated] or [
        f for f in alike if not (f.is_rated and f.top > 1 and before[0].is_fraction)
    ]
    if (
        alike
        and name in risks.choices
        and risks.choices[name].formula == "{}"
        and not alike[0].bound
    ):
        # It is in the same terms as the column before it, however small its numbers have become.
        was = risks.choices[name]
        scale = None if alike[0].shows_percent else was.scale
        effects.take(f"{name}_after", replace(was, fields=alike[:1], scale=scale))
        return True
    others = [f for f in alike or _after(effects, risks, *CHANCES) if not f.is_rated]
    if others and not risks.is_rated(name):
        others = [f for f in others if f.quantity == others[0].quantity]
        effects.take_chance(name if alike else kind_of_chance(others), others, "_after")
        return True
    return False


def _take_loss_after(effects: Interpretation, risks: Interpretation) -> None:
    before = risks.fields_of(*LOSSES)
    # "Residual risk" is a loss only where "Initial risk" was one.
    is_loose = any(not f.has("loss", "impact", "cost") and not f.bound for f in before)
    losses = _after(effects, risks, "loss", *["risk"] * is_loose) if before else []
    losses = [f for f in losses if is_loose or f.has("loss", "impact", "cost") or f.bound]
    if risks.is_rated("loss"):
        if scores := [f for f in losses if f.is_score(100)]:
            effects.take("loss_after", replace(worst_of(scores), scale=None, is_rated=True))
    elif losses := [f for f in losses if not f.is_rated]:
        effects.take_loss(losses, "_after")
    elif values := risks.sheet.holding("asset_value") if effects is risks else []:
        for f in _after(effects, risks, "exposure_factor")[:1]:
            effects.take("loss_after", product_of(values[0], f))


def controls_in(sheet: Sheet) -> Interpretation | None:
    """The sheet as a list of priced controls, if it is one."""
    costs = [
        f
        for f in sheet.fields
        if f.is_quantity and not f.is_score(5) and not f.has("other", "loss", "impact")
    ]
    costs = [f for f in costs if f.has("cost")] or sheet.holding("control_cost")
    texts = [f for f in sheet.fields if f.is_text or f.has("id")]
    names = likeliest(
        (f for f in texts if f.filled and not f.has("other", "one_of", "requires", *_OF_RISKS)),
        lambda f: not f.has("id"),
        lambda f: f.has("name", "control", "description"),
        lambda f: not f.has("description"),
    )
    if not (costs and names):
        return None
    controls = Interpretation("controls", sheet)
    controls.take("name", names[0])
    _take_cost(controls, "cost", costs)
    for f in [f for f in sheet.fields if f.filled and f not in controls.used]:
        name = next(
            filter(f.has, ("one_of", "requires", "required")), own_name(f.heading, "controls")
        )
        is_flag = all(as_flag(cell) in (0, 1) for cell in f.filled)
        fits = {"required": is_flag, "divisible": is_flag, "current": is_flag or f.is_money}
        if (
            name
            and not controls.has(name)
            and fits.get(name, name in ("one_of", "requires", "group"))
        ):
            controls.take(name, f)
    return controls


def controls_across(sheet: Sheet) -> Interpretation | None:
    """The controls that each have a column, and a price in one row."""
    if not sheet.prices:
        return None
    row, columns, label = sheet.prices
    controls = Interpretation("controls", sheet.listing(columns, row))
    names, costs = controls.sheet.fields[columns[0] :][:2]
    scale = max(stated_scale(label), sheet.scale)
    controls.take("name", names)
    controls.take(
        "cost", Choice([costs], scale=scale if scale > 1 else None, years=years_in(label))
    )
    return controls


def linked_tables(
    risks: Interpretation, controls: Interpretation, sheets: Sequence[Sheet]
) -> list[Interpretation]:
    """The controls, and the table of their effects unless that is the risks' own; or nothing.

    The effects are in whichever sheet names both a control and a risk in each row.
    """
    name = controls.choices["name"].fields[0]
    matrices = _matrices_in([*sheets, risks.sheet], risks, controls)
    sheets = sorted([*sheets, risks.sheet], key=lambda s: s in (controls.sheet, risks.sheet))
    for sheet in [*matrices, *sheets]:
        links = [(name, name)] if sheet is controls.sheet else _links(sheet, controls, ["control"])
        for control, key in links[:1]:
            effects = risks if sheet is risks.sheet else Interpretation("effects", sheet)
            if effects is not risks:
                targets = [
                    link for link in _links(sheet, risks, _OF_RISKS) if link[0] is not control
                ]
                if not targets:
                    continue
                effects.take("target", targets[0][0])
                _take_id(risks, targets[0][1])
            effects.take("control", control)
            # The column requires may quote ids even where the effects do not.
            _take_id(controls, key if key is not name else next(_keys(controls)))
            _take_effects(effects, risks)
            if effects is not risks:
                _take_plain_effects(effects)
            if not effects.has(*EFFECT):
                for f in likeliest(controls.sheet.holding("reduction"), is_central)[:1]:
                    controls.take("control_reduction", share(f))
            return [controls] if effects is risks else [controls, effects]
    return []


def _take_plain_effects(effects: Interpretation) -> None:
    """In a table of nothing else, any share is a reduction. A matrix's cells outrank the others."""
    free = [f for f in effects.sheet.fields if f not in effects.used]
    effects.take("reduces", next((f for f in free if f.is_text and f.has("reduces")), None))
    cells = [f for f in free if f.heading == CELL and f.is_quantity and set(f.numbers) != {1}]
    shares = [f for f in free if f.is_share and f.heading != CELL and not f.has(*CHANCES)]
    for f in (cells or ([] if effects.has(*EFFECT) else shares))[:1]:
        effects.take("reduction", share(f))


def _matrices_in(sheets: Sequence[Sheet], *tables: Interpretation) -> Iterator[Sheet]:
    """The sheets with a column for each risk or for each control, as lists of their cells."""
    known = [set(key.texts) - {""} for table in tables for key in _keys(table)]
    for sheet in sheets:
        headings = list(map(tidy_text, sheet.header.cells))
        runs = ([at for at, text in enumerate(headings) if text in keys] for keys in known)
        if len(run := max(runs, key=len)) > 1:
            yield sheet.listing(range(run[0], run[-1] + 1))


def _take_id(table: Interpretation, key: Field) -> None:
    if table.choices["name"] != Choice([key]):
        table.take("id", key)


def _keys(table: Interpretation) -> Iterator[Field]:
    """The columns by which other tables may quote these rows, ids first."""
    foreign = ("control",) if table.kind == "targets" else (*_OF_RISKS, "requires")
    fields = table.sheet.fields
    yield from (f for f in fields if f.has("id") and f.filled and not f.has(*foreign))
    yield from table.fields_of("name")
    yield from (f for f in fields[:1] if f.is_text and not f.has(*foreign))


def _links(sheet: Sheet, to: Interpretation, tags: Sequence[str]) -> list[tuple[Field, Field]]:
    """The columns of a sheet that quote a key of another table, each with that key, best first."""
    merits = {}
    for key in _keys(to):
        known = set(key.texts)
        # Small numbers are ids in every table, so there the heading must agree.
        for f in (
            f
            for f in sheet.fields
            if f.filled and (f.has(*tags) or not f.is_quantity or f.heading == HEADING)
        ):
            texts = list(map(tidy_text, f.filled))
            found = np.mean([t in known or known.issuperset(LIST.split(t)) for t in texts])
            if found > 0.7 and 2 * len(known) > len(key.filled) * (to.kind == "targets"):
                merits[f, key] = f.has(*tags), found
    return sorted(merits, key=merits.__getitem__, reverse=True)
