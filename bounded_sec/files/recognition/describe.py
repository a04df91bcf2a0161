"""From a register to a TOML file that solves as it stands, with an account of each guess."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bounded_sec.atomic import write_atomically
from bounded_sec.errors import Fault, ModelError, list_names
from bounded_sec.files.columns import COLUMNS, MEASURE, family_of
from bounded_sec.files.conversions import Conversions, HalvingCost, read_scales, unused_keys
from bounded_sec.files.grid import letters, tidy_text
from bounded_sec.files.headings import Headings
from bounded_sec.files.layouts import has_columns_of
from bounded_sec.files.networks import Changes, expected_loss, network_of, read_network, unlogged
from bounded_sec.files.numbers import (
    AMBIGUOUS,
    COMMA,
    decimal_mark,
    typed_setting,
)
from bounded_sec.files.paths import as_path, check_new, suffix_of
from bounded_sec.files.recognition import assumptions, measures, risks
from bounded_sec.files.recognition.choices import Choice
from bounded_sec.files.recognition.doubts import raise_doubts
from bounded_sec.files.recognition.draft import Draft
from bounded_sec.files.recognition.fields import Field
from bounded_sec.files.recognition.ratings import RATED, money_unit
from bounded_sec.files.recognition.sheets import Sheet, sheets_in
from bounded_sec.files.saved import numbered
from bounded_sec.files.tables import Scan, Tables, scan_tables
from bounded_sec.files.vocabulary import meaning_of
from bounded_sec.model.schema import plain_heading
from bounded_sec.values import NONNEGATIVE, checked_number
from bounded_sec.wording import figure

# Each trial is told of a hundred faults of a kind.
_MOST_TRIALS = 6
# The columns whose scales and ratings are worked out, also where the user says which they are.
_RECOGNISED = ("name", "control", "halving_cost", *RATED)


@dataclass(frozen=True)
class Account:
    """What was taken for what. Under its title each table has, for each column that is read, our
    name, the user's column, and the first row's cell as it is typed and as it was read.
    """

    tables: dict[str, list[tuple[str, str, str, str]]]
    remarks: list[str]


def describe_register(
    path: Path,
    register: Path,
    *,
    budget: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    scale: Mapping[str, str] | None = None,
    halving_cost: str | None = None,
) -> Account:
    """Write the TOML file ``path`` for a register, once it is known that ``load`` reads it."""
    path, mark = as_path(path), decimal_mark(decimal)
    if suffix_of(path) != ".toml":
        raise ModelError(f"{path}: a register is described in a .toml file; end the name so")
    check_new(path)
    total = typed_setting("budget", budget, mark)
    if total is not None:
        checked_number("budget", total, NONNEGATIVE)
    if halving_cost is not None:
        HalvingCost.read(halving_cost, mark)
    draft = _recognise(path, as_path(register), columns or {}, sheet, encoding)
    given = {
        "budget": total,
        "decimal": decimal,
        "encoding": encoding,
        "halving_cost": halving_cost,
    }
    draft.settings |= {key: (value, "") for key, value in given.items() if value is not None}
    _follow_scales(draft, Conversions(read_scales(scale, mark)))
    assumptions.assume_what_lacks(draft, money_unit(total))
    _leave_out_other_rows(draft)
    with unlogged():
        tables = _mend(draft)
    raise_doubts(draft)
    # Once more, aloud, for the notes and warnings that every run will give.
    read_network(path, Changes(budget), document=draft.document())
    write_atomically(path, draft.text().encode(errors="backslashreplace"))
    return _account(draft, tables)


def _recognise(
    path: Path, register: Path, columns: Mapping[str, str], name: str | None, encoding: str | None
) -> Draft:
    sheets, chosen = sheets_in(register, name, encoding)
    others = _own_tables([sheet for sheet in sheets if sheet is not chosen])
    sheets = [sheet for sheet in sheets if sheet not in others.values()]
    eligible = [chosen] if chosen else sheets
    followed = {sheet: _follow_user(sheet, columns) for sheet in eligible}
    candidates = sorted(map(risks.risks_in, eligible), key=risks.merit_of, reverse=True)
    if not any(sheet.sample for sheet in eligible):
        raise ModelError(f"{register}: there are no rows of risks under a header; add some")
    if not candidates[0].choices:
        seen = list_names(f.heading for c in candidates[:1] for f in c.sheet.fields if f.heading)
        raise ModelError(
            f"{register}: no column of a loss, a chance or a rating was recognised"
            f"{f' among {seen}' if seen else ''}; a register has a row for each risk. Say which "
            'they are, as in --column loss="Your heading" --column probability=C'
        )
    best, *rivals = candidates
    measures.take_measures_in_rows(best)
    risks.take_names(best)
    measures.part_namesakes(best)
    taken = {key for key, f in followed[best.sheet].items() if f in best.used}
    draft = Draft(path, [best], others, {k: v for k, v in columns.items() if k not in taken})
    if not best.has("control_cost"):
        _add_controls(draft, [sheet for sheet in sheets if sheet is not best.sheet])
    read = [table.sheet.source or table.sheet for table in draft.tables]
    read += assumptions.follow_legends(draft, sheets)
    unread = [sheet for sheet in sheets if sheet not in read]
    alike = [r.sheet for r in rivals if risks.merit_of(r)[:2] >= (risks.merit_of(best)[0], True)]
    if titles := list_names(sheet.title for sheet in alike if sheet in unread):
        option = "--from" if register.is_dir() else "--sheet"
        draft.warnings.append(
            f"only the risks of {best.sheet.title!r} are read, and there seem to be more in "
            f"{titles}. Put them in one table, or choose with {option} when you run new"
        )
    if (width := len(best.sheet.fields)) < best.sheet.grid.width:
        draft.remarks.append(f"the table of risks is taken to end before column {letters(width)}")
    if unread:
        draft.remarks.append(f"tables not read: {list_names(sheet.title for sheet in unread)}")
    return draft


def _own_tables(sheets: list[Sheet]) -> dict[str, Sheet]:
    """The tables that have our names and headings, and that a register has no other words for."""
    kinds = COLUMNS.keys() - {"targets", "controls", "effects"}
    found = {
        kind: sheet
        for sheet in sheets
        if (kind := plain_heading(sheet.title)) in kinds
        and has_columns_of(sheet.grid, kind, Headings())
    }
    return {kind: s for kind, s in found.items() if kind != "schedule" or "horizon" in found}


def _follow_user(sheet: Sheet, columns: Mapping[str, str]) -> dict[str, Any]:
    """Mark the columns that the user has mapped, and return them by key."""
    match, fields = Headings(columns).match(sheet.header.cells, "targets", sheet.grid.width), {}
    for key in columns:
        name = plain_heading(key)
        if name in match.mapped - match.joins.keys() and family_of(name) in _RECOGNISED:
            for f in sheet.fields[match.positions[name][0] :][:1]:
                f.choose_as(name)
                fields[key] = f
    return fields


def _follow_scales(draft: Draft, given: Conversions) -> None:
    """A column that the user gives a scale holds numbers, however like ratings they look."""
    columns = [(table, name) for table in draft.tables for name in table.choices]
    if unused := unused_keys(given.scales, ((table.kind, name) for table, name in columns)):
        raise ModelError(f"there is a scale for {unused[0]}, but no such column was found; map one")
    for table, name in columns:
        if scale := given.scale_of(table.kind, name):
            table.take(name, replace(table.choices[name], scale=scale, is_rated=False))


def _add_controls(draft: Draft, sheets: list[Sheet]) -> None:
    across = map(measures.controls_across, [draft.tables[0].sheet, *sheets])
    priced = list(filter(None, [*across, *map(measures.controls_in, sheets)]))
    for controls in priced:
        if linked := measures.linked_tables(draft.tables[0], controls, sheets):
            draft.tables += linked
            return
    for controls in priced[:1]:
        title = controls.sheet.title
        draft.warnings.append(f"{title!r} has prices, but no column says which risks they are for")


def _leave_out_other_rows(draft: Draft) -> None:
    """Those that are incomplete, that are opportunities, or that lie below the table."""
    table = draft.tables[0]
    sheet, name = table.sheet, table.choices["name"]
    # A row with only its number in the list is an empty line, which is never read.
    data = [f for f in table.used if f not in (*name.fields[:-1], *table.fields_of("id"))]
    own, control = table.fields_of(*table.choices.keys() - {*MEASURE}), table.fields_of("control")
    kinds = [(f, gains) for f in sheet.fields if f not in table.used and (gains := _gains(f))]
    reasons, read = {}, []
    for i, is_complete in enumerate(risks.complete_rows(table)):
        is_further = i and any(f.texts[i] for f in control) and not any(f.texts[i] for f in own)
        read += [sheet.rows[i]] * bool(is_complete or is_further)
        if not (is_complete or is_further) and any(f.texts[i] for f in data):
            reasons[sheet.rows[i]] = "it lacks a loss or a chance"
        elif is_complete and any(f.texts[i] in gains for f, gains in kinds):
            reasons[sheet.rows[i]] = "it is an opportunity"
    more = range(sheet.header.row + 2, sheet.rows.start)
    reasons |= dict.fromkeys(more, "it is a part of the header")
    reasons |= {sheet.prices.row: "it holds the prices"} if sheet.prices else {}
    below = range(sheet.rows.stop, len(sheet.grid.rows))
    reasons |= dict.fromkeys(below, "it is in a legend or another table, below the risks")
    kept = set(table.names(row for row in read if row not in reasons))
    for (row, reason), text in zip(reasons.items(), table.names(reasons), strict=True):
        draft.leave_out[numbered(sheet.grid, row, text) if text in kept else text] = reason


def _gains(f: Field) -> set[str]:
    """What a column of types calls an opportunity. Beside T for a threat, that is O."""
    types = set(map(tidy_text, f.filled))
    if types in ({"T", "O"}, {"R", "O"}):
        return {"O"}
    return {text for text in types if len(types) < 6 and meaning_of(text) == "opportunity"}


def _mend(draft: Draft) -> Tables:
    """Load the draft, and settle what that refuses: the decimal mark, and single rows."""
    for trials_left in reversed(range(_MOST_TRIALS)):
        scan = scan_tables(draft.path, draft.document())
        try:
            tables = scan.read()
            network = network_of(tables, Changes(None if "sources" in draft.others else 1))
            break
        except ModelError as error:
            if trials_left and (
                _settle_mark(draft, error.faults) or _leave_out(draft, scan, error.faults)
            ):
                continue
            taken = (f"{n} = {c.mapping!r}" for r in draft.tables for n, c in r.choices.items())
            raise ModelError(
                f"{error}\nThe columns were taken as {', '.join(taken)}. If one is wrong, say "
                'which it is, as in --column loss="Your heading"'
            ) from error
    if "budget" not in draft.settings and "sources" not in draft.others:
        tenth = float(f"{expected_loss(network) / 10:.1g}")
        draft.assume("budget", tenth, "a tenth of the expected loss, as no --budget was given")
    return tables


def _settle_mark(draft: Draft, faults: tuple[Fault, ...]) -> bool:
    """Where nothing shows the decimal mark, three digits after one are taken for thousands."""
    cells = [fault.problem.partition(f"; {AMBIGUOUS}:") for fault in faults]
    cell = next((before for before, found, _ in cells if found), None)
    if cell is None or "decimal" in draft.settings:
        return False
    taken, other = ("point", "comma") if COMMA in cell else ("comma", "point")
    draft.settings["decimal"] = taken, ""
    draft.remarks.append(f'{cell}, which is taken for thousands; else write decimal = "{other}"')
    return True


def _leave_out(draft: Draft, scan: Scan, faults: tuple[Fault, ...]) -> bool:
    """Leave out the rows with faults, unless so many have one that a column must be mistaken."""
    lost: dict[str, str] = {}
    for kind in scan.saved.keys() & {"targets", "controls"}:
        rows = {f.row: f.problem for f in reversed(faults) if f.table == kind and f.row is not None}
        if 2 * len(rows) > len(scan.saved[kind]):
            return False
        saved = scan.saved[kind]
        names = list(map(tidy_text, saved.cells("name"))) if rows else []
        # A total with no name must not take a risk's further measures with it.
        keeps_unnamed = any(not name and row not in rows for row, name in enumerate(names))
        for row in sorted(rows):
            unnamed = numbered(saved.grid, saved.rows[row], "") if keeps_unnamed else ""
            lost[names[row] or unnamed] = rows[row]
    draft.leave_out |= lost
    return bool(lost)


def _account(draft: Draft, tables: Tables) -> Account:
    shown, remarks = {}, list(draft.remarks)
    used = [f for table in draft.tables for f in table.used]
    for table in draft.tables:
        saved, fields = tables.scan.saved[table.kind], table.sheet.fields
        rows = []
        for name in filter(saved.columns.__contains__, COLUMNS[table.kind]):
            choice = table.choices.get(name) or Choice(fields[saved.columns[name] :][:1])
            first = tables.first_rows.get(table.kind, {})
            cells = (saved.grid.column(f.position, saved.rows[:1]) for f in choice.fields)
            typed = " | ".join(tidy_text(cell) for column in cells for cell in column)
            column = choice.formula.replace("+", " + ").format(*(f.label for f in choice.fields))
            rows.append(
                (name, column, typed, _as_read(name, first) + " (a rating)" * choice.is_rated)
            )
            used += choice.fields
        shown[f"{saved.grid.place}: {len(saved):,} rows, read as {table.kind}"] = rows
        remarks += [f"{doubt.about}: {doubt.reason}" for doubt in table.doubts]
        priced = table.sheet.prices.columns if table.sheet.prices else ()
        spare = [
            f.label
            for f in fields
            if (f.filled or f.heading) and f not in used and f.position not in priced
        ]
        if spare and not table.sheet.matrix:
            remarks.append(f"columns left out of {table.kind}: {', '.join(spare)}")
    for key, scale in tables.scan.conversions.scales.items():
        remarks += [f"the numbers of {key} are multiplied by {figure(scale)}"] * (scale != 1)
    if any(table.fills_merged for table in draft.tables):
        remarks.append("a cell that is merged down several rows counts in each of them")
    for name, reason in list(draft.leave_out.items())[:10]:
        remarks.append(
            f"{f'the row {name[:60]!r}' if name else 'a row with no name'} is left out: {reason}"
        )
    if draft.assumed:
        remarks.append(f"assumed, with starting values to replace: {', '.join(draft.assumed)}")
    return Account(shown, remarks)


def _as_read(name: str, first: Mapping[str, Any]) -> str:
    value = first.get(name)
    if not isinstance(value, float):
        return "" if value is None else str(value)
    ends = [first.get(f"{name}_{end}", math.nan) for end in ("low", "high", "min", "max")]
    numbers = ends if math.isnan(value) else [value]
    return " to ".join(figure(number) for number in numbers if not math.isnan(number))
