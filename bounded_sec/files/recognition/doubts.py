"""What a reading may have missed: other columns, other units, and rows that should not count."""

from __future__ import annotations

from bounded_sec.errors import list_names
from bounded_sec.files.recognition.choices import Interpretation
from bounded_sec.files.recognition.draft import Draft
from bounded_sec.files.recognition.fields import CHANCES, HARMS, Field
from bounded_sec.files.recognition.kinds import SIZES
from bounded_sec.files.recognition.risks import kind_of_chance
from bounded_sec.files.vocabulary import meaning_of, unit_in, words_of, years_in


def raise_doubts(draft: Draft) -> None:
    _doubt_rivals(draft.tables[0])
    for table in draft.tables:
        _doubt_units(table)
        _warn_of_currencies(draft, table)
        _warn_of_closed_rows(draft, table)
        _warn_of_periods(draft, table)
    _warn_of_unread_columns(draft)


def _doubt_rivals(risks: Interpretation) -> None:
    """Name the columns that could have been chosen, and were not."""
    for name in (name for name in (*CHANCES, "loss", "expected_loss") if risks.has(name)):
        rivals = risks.sheet.holding(*CHANCES) if name in CHANCES else risks.sheet.holding(name)
        for f in [f for f in rivals if f not in risks.used][:3]:
            other = kind_of_chance([f]) if name in CHANCES else name
            risks.doubt(name, f"column {f.label} could be read instead", f, other)
    for f in risks.sheet.holding("expected_loss"):
        if f.has("current") and f not in risks.used and not f.is_rated and risks.has("loss"):
            risks.doubt("loss", f"column {f.label} may be what today's controls leave of it")


def _doubt_units(table: Interpretation) -> None:
    for name, choice in table.choices.items():
        f = choice.fields[0]
        if choice.is_rated or not f.is_quantity:
            continue
        if (
            f.has("cost", *HARMS)
            and (unit := unit_in(f.heading))
            and not f.count
            and table.years_of(name) == 1
        ):
            table.doubt(name, f"it is per {unit}, and is read as the whole; multiply it by a count")
        elif name in CHANCES and f.has("other") and table.years_of(name) == 1:
            table.doubt(name, "it is read as a year's; state another span under [years]")
        elif name == "loss" and f.bound not in ("", "mean") and len(choice.fields) == 1:
            table.doubt(name, "it is one point of a range, and is read as the mean")
        elif name == "loss" and f.years != 1:
            table.doubt(name, "its heading names a period, but it is read as the loss of one event")


def _warn_of_currencies(draft: Draft, table: Interpretation) -> None:
    for f in table.sheet.fields:
        if f.has("currency_name") and len(found := set(map(words_of, f.filled))) > 1:
            names = list_names(sorted(map(str.upper, found)))
            draft.warnings.append(f"column {f.label} has {names}, and no amount was converted")


def _warn_of_periods(draft: Draft, table: Interpretation) -> None:
    """A span in a title or in each row does not say which columns it is for."""
    sheet = table.sheet
    titles = [cell for row in sheet.grid.rows[: max(sheet.header.row, 0)] for cell in row]
    spans = [repr(t[:80]) for t in titles if isinstance(t, str) and (years_in(t) or 1) > 1]
    for f in (f for f in sheet.fields if f.has("period") and f not in table.used):
        if (f.has("annual") and f.top > 1) or any(
            (years_in(f"per {cell}") or years_in(str(cell)) or 1) != 1 for cell in f.filled
        ):
            spans.append(f"column {f.label}")
    if spans and all(table.years_of(name) == 1 for name in table.choices):
        draft.warnings.append(
            f"{spans[0]} names a span of time, but all numbers are read as a year's. State "
            "another for a column under [years], or convert its cells"
        )


def _warn_of_closed_rows(draft: Draft, table: Interpretation) -> None:
    """A closed entry may be a risk that is over, or one whose review is. Only the user knows."""
    for f in table.sheet.fields if table.has("name") else ():
        is_of_measure = f.has("control") or table.kind == "controls"
        if not f.has("status") or (is_of_measure and not table.has("control_cost", "cost")):
            continue
        rows = [i for i, text in enumerate(f.texts) if meaning_of(text) == "closed"]
        names = [
            n for n in table.names(table.sheet.rows[i] for i in rows) if n not in draft.leave_out
        ]
        if names:
            what = "measures can be bought" if is_of_measure else "risks count"
            draft.warnings.append(
                f"column {f.label} says {f.texts[rows[0]]!r} or the like, yet these {what} like "
                f"the others: {list_names(names)}. To drop a row, list it in leave_out"
            )
            draft.could_leave_out += names


def _warn_of_unread_columns(draft: Draft) -> None:
    """A starting value must not stand in, unremarked, for a column that was not understood."""
    spare = [f for t in draft.tables for f in t.sheet.fields if f.filled and f not in t.used]
    for key in draft.assumed:
        if labels := [f.label for f in spare if _may_state(f, key)]:
            draft.warnings.append(
                f"{key} is assumed, though the register may state it, in a way that was not "
                f"understood, in column {', '.join(labels[:4])}"
            )


def _may_state(f: Field, key: str) -> bool:
    is_price = f.has("cost") or (f.shows_money and f.is_quantity and not f.has("other"))
    return {
        "defaults.probability": f.has(*CHANCES),
        "defaults.loss": f.has(*HARMS),
        "defaults.reduction": f.has("reduction", "after") and f.is_quantity,
        "halving_cost": is_price and not f.has(*HARMS) and f.quantity not in SIZES,
    }.get(key, False)
