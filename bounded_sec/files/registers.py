"""From the tables of a register to those of a network.

Measures in a risk's own row become controls and effects, ids become names, and what a row lacks
is taken from the defaults. Each frame's index is its row in the saved table; a control or an effect
that was made from the row ``i`` of the targets has the index ``~i``.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Collection, Iterable, Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.errors import Fault, list_names
from bounded_sec.files.columns import AFTER, EFFECT, MEASURE
from bounded_sec.files.conversions import Conversions
from bounded_sec.files.saved import SavedTable
from bounded_sec.files.vocabulary import says_nothing, tags_of
from bounded_sec.form.arrays import ROUNDING, Floats, Mask
from bounded_sec.model.estimates import FREQUENCIES, LOSSES, estimates_of, point_value
from bounded_sec.model.schema import CURVES, SCHEMA, plain_heading
from bounded_sec.model.table import MOST_FAULTS_A_RULE, Table
from bounded_sec.wording import show

_log = logging.getLogger(__name__)

_CURVE = ("halving_cost", "r", "v")
# Two reductions this close may be the same one, from rounded cells.
_ROUNDED = 0.02
LIST = re.compile(r"\s*[;,|\n]\s*")


def numbers_in(frame: pd.DataFrame, name: str) -> Floats:
    """A column's numbers, with NaN for text and where there is no such column."""
    if name not in frame:
        return np.full(len(frame), np.nan)
    return np.asarray(pd.to_numeric(frame[name], errors="coerce"), dtype=float)


def _given(frame: pd.DataFrame, *names: str) -> Mask:
    return np.asarray(frame[[name for name in names if name in frame]].notna().any(axis=1), bool)


def _texts(frame: pd.DataFrame, name: str) -> list[str]:
    return frame[name].fillna("").tolist() if name in frame else [""] * len(frame)


@np.errstate(all="ignore")
def before_measures(targets: pd.DataFrame) -> dict[str, Floats]:
    """Each row's loss, probability, frequency and expected loss with nothing spent."""
    names = [name for name, column in SCHEMA["targets"].items() if column.range and name in targets]
    cells = {name: numbers_in(targets, name) for name in names}
    if "curve" in targets:
        forms = {form: float(position) for position, form in enumerate(CURVES)}
        cells["curve"] = np.array(
            [forms.get(plain_heading(c), np.nan) for c in _texts(targets, "curve")]
        )
    estimates = estimates_of(Table("targets", len(targets), cells))
    frequency = estimates.attempts * estimates.probability
    return {
        "loss": estimates.loss,
        "probability": estimates.probability,
        "frequency": frequency,
        "expected_loss": frequency * estimates.loss,
    }


class Register:
    """The frames that were read from ``saved``, which ``restate`` changes in place."""

    def __init__(
        self,
        path: Path,
        saved: Mapping[str, SavedTable],
        frames: dict[str, pd.DataFrame],
        given: Conversions,
    ) -> None:
        self._path, self._saved, self._frames, self._given = path, saved, frames, given
        self._left_out = {name for table in saved.values() for name in table.left_out if name}
        self._idle = {*given.defaults, *(["halving_cost"] if given.halving_cost else [])}
        self._faults: list[Fault] = []

    def restate(self) -> list[Fault]:
        """Leave only the model's tables and columns in the frames, and return what is wrong."""
        frames = self._frames
        if "name" in frames.get("targets", ()):
            self._continue_risks()
            self._drop_opportunities()
            self._settle_estimates()
            self._drop_repeated_controls()
            effects = [frames.pop("effects")] if "effects" in frames else []
            effects = [self._linked(part, "target", "targets") for part in effects]
            effects += self._measures_in_rows()
            effects = [self._linked(part, "control", "controls") for part in effects]
            if effects:
                frames["effects"] = self._reductions(pd.concat(effects))
            self._link_requirements()
            self._link_edges()
            self._fill_halving_costs()
        for name in sorted(self._idle):
            _log.warning("%s: no row needs the %s that is given for all", self._path, name)
        for kind, frame in frames.items():
            frames[kind] = frame[[name for name in frame if name in SCHEMA[kind]]]
        return self._faults

    def _refuse(self, kind: str, index: int, column: str, problem: str) -> None:
        kind, row = ("targets", ~index) if index < 0 else (kind, index)
        if len(self._faults) < MOST_FAULTS_A_RULE:
            place = self._saved[kind].place(row, column)
            self._faults.append(Fault(problem, place, kind, row, column))

    def _tell(self, message: str, names: Iterable[object], level: int = logging.WARNING) -> None:
        if listed := list_names(dict.fromkeys(names), 10):
            _log.log(level, "%s: %s: %s", self._saved["targets"].grid.place, message, listed)

    def _fill(self, frame: pd.DataFrame, name: str, rows: Mask, values: Any) -> None:
        if rows.any():
            frame[name] = np.where(rows, values, frame.get(name, np.nan))
            self._idle.discard(name)

    def _continue_risks(self) -> None:
        """A row that holds only a named measure is one more for the risk above it."""
        rows = self._frames["targets"]
        own = [name for name in rows if name not in MEASURE]
        is_bare = (rows[own].isna() | (rows[own] == "")).all(axis=1).to_numpy()
        further = is_bare & self._saved["targets"].further_measures()
        if further.any():
            above = np.maximum.accumulate(np.where(further, 0, np.arange(len(rows))))
            self._frames["targets"] = rows.assign(**{n: rows[n].to_numpy()[above] for n in own})

    def _drop_opportunities(self) -> None:
        targets = self._frames["targets"]
        losses = np.array([numbers_in(targets, name) for name in (*LOSSES, "expected_loss")])
        # With a curve of its own a row is meant as a target, and its minus is a slip.
        gains = (losses < 0).any(axis=0) & ~(losses > 0).any(axis=0) & ~_given(targets, *_CURVE)
        if gains.any() and not gains.all():
            self._tell("left out, as a negative loss is an opportunity", targets["name"][gains])
            for key in ("name", "id"):
                self._left_out.update(filter(None, _texts(targets[gains], key)))
            self._frames["targets"] = targets[~gains].copy()

    def _settle_estimates(self) -> None:
        targets, mapped = self._frames["targets"], self._saved["targets"].mapped
        if mapped & {*FREQUENCIES} and "probability" in targets and "probability" not in mapped:
            both = _given(targets, *FREQUENCIES) & _given(targets, "probability")
            self._tell("frequency replaces probability for", targets["name"][both], logging.INFO)
            targets["probability"] = targets["probability"].mask(both)
        stated = {"probability": ("probability", *FREQUENCIES, "r", "v"), "loss": LOSSES}
        for name in stated.keys() & self._given.defaults.keys():
            lacking = ~_given(targets, "expected_loss", *stated[name])
            self._fill(targets, name, lacking, self._given.defaults[name])

    def _drop_repeated_controls(self) -> None:
        """One table may list each control again for every risk that it protects."""
        places = [self._saved[k].grid.place for k in ("controls", "effects") if k in self._saved]
        if len(places) == 2 and places[0] == places[1] != str(self._path):
            controls, effects = self._frames["controls"], self._frames["effects"]
            priced = controls["name"][controls["cost"].notna()]
            again = controls["cost"].isna() & controls["name"].isin(priced)
            self._frames["controls"] = controls[~again & ~controls.duplicated(["name", "cost"])]
            self._frames["effects"] = effects[~effects["target"].map(says_nothing).astype(bool)]

    def _measures_in_rows(self) -> list[pd.DataFrame]:
        """Add the controls that the targets' rows price, and return those rows as effects."""
        rows = self._frames["targets"]
        if rows.columns.intersection(MEASURE).empty:
            return []
        risks, costs = rows["name"], numbers_in(rows, "control_cost")
        names = [
            (f"measure for {risk}" if cost == cost else "") if says_nothing(name) else name
            for name, risk, cost in zip(_texts(rows, "control"), risks, costs, strict=True)
        ]
        has_effect = _given(rows, *EFFECT)
        has_measure = has_effect | np.array(list(map(bool, names)), bool)
        again = rows.duplicated([name for name in rows if name not in MEASURE]) & has_measure
        self._tell(
            "rows that differ only in their measure are one risk", risks[again], logging.INFO
        )
        self._frames["targets"] = rows[~again]

        self._add_controls(rows.index.tolist(), names, costs.tolist())
        known = self._names_of("controls", ())
        offered = np.array([bool(name and _resolve(name, known)) for name in names], bool)
        unpriced = risks[has_measure & ~offered]
        self._tell("the measure has no cost, and so cannot be bought, for", unpriced)
        effects = rows[rows.columns.intersection(EFFECT)].assign(control=names, target=risks)
        has_own = "control_reduction" in self._frames.get("controls", ())
        if not (has_own or "reduction" in self._given.defaults):
            idle = risks[offered & ~has_effect]
            self._tell("the measure has no stated effect, and so changes nothing, for", idle)
            effects["reduction"] = np.where(has_effect, numbers_in(effects, "reduction"), 0.0)
        return [effects.set_axis(~rows.index)[offered]] if offered.any() else []

    def _add_controls(self, rows: list[int], names: list[str], costs: list[float]) -> None:
        first: dict[str, tuple[int, float]] = {}
        for row, name, cost in zip(rows, names, costs, strict=True):
            if cost == cost and cost != first.setdefault(name, (row, cost))[1]:
                problem = (
                    f"{name!r} costs {show(cost)} here and {show(first[name][1])} in an earlier "
                    "row; rows that name one control share one cost, so give it once"
                )
                self._refuse("targets", row, "control_cost", problem)
        if first:
            index, prices = zip(*first.values(), strict=True)
            added = pd.DataFrame({"name": list(first), "cost": prices}, ~np.array(index))
            self._frames["controls"] = pd.concat([self._frames.get("controls"), added])

    def _names_of(self, kind: str, used: Collection[str]) -> dict[str, str]:
        """What each name and id stands for. An id outranks a name if only ids are ``used``."""
        frame = self._frames.get(kind, pd.DataFrame())
        names = {name: name for name in _texts(frame, "name")}
        ids: dict[str, str] = {}
        for i, key, name in zip(
            frame.index, _texts(frame, "id"), _texts(frame, "name"), strict=True
        ):
            if key and ids.setdefault(key, name) != name and key in used and key not in names:
                self._refuse(kind, i, "id", f"the id {key!r} is repeated; give each row its own")
        return names | ids if used and ids.keys() >= set(used) else ids | names

    def _linked(self, effects: pd.DataFrame, column: str, kind: str) -> pd.DataFrame:
        """The effects with names for ids, and a row for each entry of a cell that lists several.

        Those of a row that was left out go with it.
        """
        cells = _texts(effects, column)
        known = dict.fromkeys(self._left_out, "") | self._names_of(kind, set(cells))
        names = {}
        for cell in set(cells):
            found = _resolve(cell, known)
            names[cell] = [cell] if found is None else list(filter(None, found))
        rows = np.repeat(np.arange(len(cells)), [len(names[cell]) for cell in cells])
        linked = np.array([name for cell in cells for name in names[cell]], dtype=object)
        return effects.iloc[rows].assign(**{column: linked})

    def _link_requirements(self) -> None:
        if "requires" in self._frames.get("controls", ()):
            controls, names = self._frames["controls"], self._names_of("controls", ())
            cells = [
                "" if says_nothing(c) and c not in names else c
                for c in _texts(controls, "requires")
            ]
            known = self._names_of("controls", {part for c in cells if c for part in LIST.split(c)})
            linked = ["; ".join(_resolve(cell, known) or [cell]) for cell in cells]
            self._frames["controls"] = controls.assign(requires=linked)

    def _link_edges(self) -> None:
        has_ids = any("id" in self._frames.get(kind, ()) for kind in ("targets", "controls"))
        if has_ids and "target" in self._frames.get("edges", ()):
            edges = self._frames["edges"]
            known = self._names_of("controls", ()) | self._names_of("targets", ())
            self._frames["edges"] = edges.assign(target=[known.get(t, t) for t in edges["target"]])

    @np.errstate(all="ignore")
    def _reductions(self, effects: pd.DataFrame) -> pd.DataFrame:
        """An effect on the chance, on the loss or on both, for each row."""
        if "control_reduction" in (controls := self._frames.get("controls", pd.DataFrame())):
            own = dict(zip(controls["name"], controls["control_reduction"], strict=True))
            self._fill(effects, "reduction", ~_given(effects, *EFFECT), effects["control"].map(own))
        if "reduction" in self._given.defaults:
            lacking = ~_given(effects, *EFFECT)
            self._fill(effects, "reduction", lacking, self._given.defaults["reduction"])
        kept = self._parts_kept(effects)
        loss = self._agreed(effects, numbers_in(effects, "loss_reduction"), 1 - kept["loss"])
        # An expected loss that falls further than the chance does shows a lower loss.
        beyond = 1 - kept["expected_loss"] / _first(kept["probability"], kept["frequency"])
        loss = _first(loss, np.where(beyond > _ROUNDED, beyond, np.nan))
        # What is left of the expected loss, once the loss's own part is accounted for.
        rest = np.where(loss == 1, np.nan, kept["expected_loss"] / (1 - np.nan_to_num(loss)))
        on_chance = (1 - kept["probability"], 1 - kept["frequency"], 1 - rest.clip(max=1))
        chance = self._agreed(effects, numbers_in(effects, "reduction"), *on_chance)
        ends = effects[["control", "target"]].assign(order=np.arange(len(effects)))
        reduces = list(map(_reduced, _texts(effects, "reduces")))
        # A row with no reduction at all stays, for the model to refuse.
        both = pd.concat(
            [
                ends.assign(reduction=chance, reduces=reduces)[~np.isnan(chance) | np.isnan(loss)],
                ends.assign(reduction=loss, reduces="loss")[~np.isnan(loss)],
            ]
        )
        return both.sort_values("order", kind="stable")

    def _agreed(self, effects: pd.DataFrame, *ways: Floats) -> Floats:
        """For each row the first reduction that is stated, with a warning if another differs."""
        first = _first(*ways)
        differs = np.any([np.abs(other - first) > _ROUNDED for other in ways], axis=0)
        message = "the columns disagree on what the measure removes, and the first is read, for"
        self._tell(message, effects["target"][differs])
        return first

    def _parts_kept(self, effects: pd.DataFrame) -> dict[str, Floats]:
        """For each quantity, what it is after the measure over what it was before."""
        targets = self._frames["targets"].drop_duplicates("name")
        rows = pd.Index(targets["name"]).get_indexer(pd.Index(effects["target"]))
        cells = {AFTER[name]: numbers_in(effects, name) for name in AFTER if name in effects}
        table, kept = Table("targets", len(effects), cells), {}
        for name, derived in before_measures(targets).items():
            # An unknown target is at -1, and the model names it.
            before = np.append(_first(numbers_in(targets, name), derived), np.nan)[rows]
            has_range = name in ("loss", "frequency")
            after = point_value(table, name) if has_range else table.numbers(name)
            worse = (after > before * (1 + ROUNDING)) | (after < 0)
            column = next((c for c in AFTER if c.startswith(name) and c in effects), name)
            for row in np.flatnonzero(worse)[:MOST_FAULTS_A_RULE].tolist():
                problem = (
                    f"{name} is {show(after[row])} after the measure and {show(before[row])} "
                    "before it; a measure can only lower it, to 0 at the least"
                )
                self._refuse("effects", int(effects.index[row]), column, problem)
            same = worse | np.isnan(before) | (after >= before)
            kept[name] = np.where(np.isnan(after), np.nan, np.where(same, 1.0, after / before))
        return kept

    def _fill_halving_costs(self) -> None:
        if self._given.halving_cost is None:
            return
        targets, (value, is_share) = self._frames["targets"].copy(), self._given.halving_cost
        protected = _texts(self._frames.get("effects", pd.DataFrame()), "target")
        rows = ~_given(targets, *_CURVE) & ~targets["name"].isin(protected).to_numpy()
        costs = value * before_measures(targets)["expected_loss"] if is_share else value
        self._fill(targets, "halving_cost", rows & (costs > 0) & np.isfinite(costs), costs)
        self._frames["targets"] = targets


def _resolve(cell: str, known: Mapping[str, str]) -> list[str] | None:
    """The names that a cell stands for, or None unless all are known."""
    parts = [cell] if cell in known else list(filter(None, LIST.split(cell)))
    return [known[part] for part in parts] if parts and all(p in known for p in parts) else None


def _first(*choices: Floats) -> Floats:
    """For each row, the first choice that is not NaN."""
    return reduce(lambda values, other: np.where(np.isnan(values), other, values), choices)


def _reduced(text: str) -> str:
    tags = tags_of(text)
    return "chance" if tags & {"probability", "frequency"} else "loss" if "impact" in tags else text
