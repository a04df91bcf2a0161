"""From the tables of a register to those of a network.

Measures in a risk's own row become controls and effects, ids become names, and what a row lacks
is taken from the defaults. Each frame's index is its row in the saved table; a control or an effect
that was made from the row ``i`` of the targets has the index ``~i``.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Collection, Iterable, Mapping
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
            self._prepare_targets()
            self._drop_repeated_controls()
            effects = [frames.pop("effects")] if "effects" in frames else []
            effects = [self._linked(part) for part in (*effects, *self._measures_in_rows())]
            self._link_others()
            if effects:
                frames["effects"] = self._reductions(pd.concat(effects))
            self._fill_halving_costs()
        for name in sorted(self._idle):
            _log.warning(
                "%s: every row has its own, so the default %s changes nothing", self._path, name
            )
        for kind, frame in frames.items():
            frames[kind] = frame[[name for name in frame if name in SCHEMA[kind]]]
        return self._faults

    def _refuse(self, kind: str, index: int, column: str, problem: str) -> None:
        kind, row = ("targets", ~index) if index < 0 else (kind, index)
        if len(self._faults) < MOST_FAULTS_A_RULE:
            self._faults.append(
                Fault(problem, self._saved[kind].place(row, column), kind, row, column)
            )

    def _tell(self, level: int, message: str, names: Iterable[object]) -> None:
        if listed := list_names(dict.fromkeys(names), 10):
            _log.log(level, "%s: %s: %s", self._saved["targets"].grid.place, message, listed)

    def _fill(self, frame: pd.DataFrame, name: str, rows: Mask, values: Any) -> None:
        if rows.any():
            frame[name] = np.where(rows, values, frame.get(name, np.nan))
            self._idle.discard(name)

    def _prepare_targets(self) -> None:
        targets, mapped = self._frames["targets"], self._saved["targets"].mapped
        gains = np.any([numbers_in(targets, n) < 0 for n in (*LOSSES, "expected_loss")], axis=0)
        # With a curve of its own a row is meant as a target, and its minus is a slip.
        gains &= ~_given(targets, *_CURVE) & ~np.any(
            [numbers_in(targets, n) > 0 for n in LOSSES], axis=0
        )
        if gains.any() and not gains.all():
            self._tell(
                logging.WARNING,
                "left out, as a negative loss is an opportunity",
                targets["name"][gains],
            )
            self._left_out |= {*_texts(targets[gains], "name"), *_texts(targets[gains], "id")} - {
                ""
            }
            targets = self._frames["targets"] = targets[~gains].copy()
        if mapped & {*FREQUENCIES} and "probability" in targets and "probability" not in mapped:
            replaced = _given(targets, *FREQUENCIES) & _given(targets, "probability")
            self._tell(
                logging.INFO, "frequency is read in place of probability", targets["name"][replaced]
            )
            targets["probability"] = targets["probability"].mask(replaced)
        stated = {"probability": ("probability", *FREQUENCIES, "r", "v"), "loss": LOSSES}
        for name in stated.keys() & self._given.defaults.keys():
            lacking = ~_given(targets, "expected_loss", *stated[name])
            self._fill(targets, name, lacking, self._given.defaults[name])

    def _lists_controls_with_effects(self) -> bool:
        places = [self._saved[k].grid.place for k in ("controls", "effects") if k in self._saved]
        return len(places) == 2 and places[0] == places[1] != str(self._path)

    def _drop_repeated_controls(self) -> None:
        """One table may list each control again for every risk that it protects."""
        if self._lists_controls_with_effects():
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
        # A risk may have a row for each of its measures.
        own = [name for name in rows if name not in MEASURE]
        self._frames["targets"] = rows[
            ~(rows.duplicated(own) & _given(rows, "control_cost", *EFFECT))
        ]
        listed = self._names_of("controls", ())
        costs, has_effect = numbers_in(rows, "control_cost"), _given(rows, *EFFECT)
        names = [
            name if not says_nothing(name) else f"measure for {risk}" if priced else ""
            for name, risk, priced in zip(
                _texts(rows, "control"), rows["name"], ~np.isnan(costs), strict=True
            )
        ]
        priced: dict[str, tuple[int, float]] = {}
        for index, name, cost in zip(rows.index.tolist(), names, costs.tolist(), strict=True):
            if cost == cost and cost != (first := priced.setdefault(name, (index, cost)))[1]:
                problem = (
                    f"{name!r} costs {show(cost)} here and {show(first[1])} in an earlier row; "
                    "rows that name one control share one cost, so give it once"
                )
                self._refuse("targets", index, "control_cost", problem)
        offered = np.array(
            [name in priced or bool(listed and _resolve(name, listed)) for name in names], bool
        )
        unpriced = ~offered & (has_effect | np.array(list(map(bool, names)), bool))
        self._tell(
            logging.WARNING,
            "the measure has no cost, and so cannot be bought, for",
            rows["name"][unpriced],
        )
        if "reduction" not in self._given.defaults:
            unknown = offered & ~has_effect
            self._tell(
                logging.WARNING,
                "the measure has no stated effect, and so changes nothing, for",
                rows["name"][unknown],
            )
        controls = pd.DataFrame(
            {
                "name": pd.Series(list(priced), dtype=object).to_numpy(),
                "cost": [cost for _, cost in priced.values()],
            },
            index=[~index for index, _ in priced.values()],
        )
        if priced:
            self._frames["controls"] = pd.concat([self._frames.get("controls"), controls])
        effects = rows[rows.columns.intersection(EFFECT)].assign(control=names, target=rows["name"])
        if "reduction" not in self._given.defaults:
            effects["reduction"] = np.where(has_effect, numbers_in(effects, "reduction"), 0.0)
        return [effects.set_axis(~rows.index)[offered]] if offered.any() else []

    def _names_of(self, kind: str, used: Collection[str]) -> dict[str, str]:
        """What each name and id stands for. An id outranks a name if only ids are ``used``."""
        frame = self._frames.get(kind, pd.DataFrame())
        names = {name: name for name in _texts(frame, "name")}
        ids: dict[str, str] = {}
        for index, key, name in zip(
            frame.index.tolist(), _texts(frame, "id"), _texts(frame, "name"), strict=True
        ):
            if key and ids.setdefault(key, name) != name and key in used and key not in names:
                self._refuse(
                    kind, index, "id", f"the id {key!r} is repeated; give each row its own"
                )
        return names | ids if ids.keys() >= set(used) > set() else ids | names

    def _linked(self, effects: pd.DataFrame) -> pd.DataFrame:
        """The effects with names for ids, and a row for each entry of a cell that lists several."""
        for column, kind in (("control", "controls"), ("target", "targets")):
            cells = _texts(effects, column)
            is_own_row = column == "target" and bool((effects.index < 0).any())
            known = {} if is_own_row else self._names_of(kind, set(cells))
            gone = dict.fromkeys(self._left_out - known.keys(), "") if known else {}
            known |= gone
            lists = {cell: _resolve(cell, known) for cell in set(cells)}
            names = [
                [cell] if lists[cell] is None else list(filter(None, lists[cell] or ()))
                for cell in cells
            ]
            effects = effects.iloc[np.repeat(np.arange(len(cells)), list(map(len, names)))]
            effects = effects.assign(
                **{column: np.array([n for found in names for n in found], dtype=object)}
            )
        return effects

    def _link_others(self) -> None:
        frames = self._frames
        if "requires" in frames.get("controls", ()):
            cells, names = _texts(frames["controls"], "requires"), self._names_of("controls", ())
            cells = ["" if says_nothing(cell) and cell not in names else cell for cell in cells]
            known = self._names_of("controls", {part for c in cells if c for part in LIST.split(c)})
            frames["controls"] = frames["controls"].assign(
                requires=["; ".join(_resolve(c, known) or [c]) for c in cells]
            )
        if "target" in frames.get("edges", ()) and any(
            "id" in frames.get(k, ()) for k in ("targets", "controls")
        ):
            ends = frames["edges"]["target"]
            known = self._names_of("controls", ()) | self._names_of("targets", ())
            frames["edges"] = frames["edges"].assign(target=[known.get(end, end) for end in ends])

    @np.errstate(all="ignore")
    def _reductions(self, effects: pd.DataFrame) -> pd.DataFrame:
        """An effect on the chance, on the loss or on both, for each row."""
        stated = {name: numbers_in(effects, name) for name in ("reduction", "loss_reduction")}
        if "reduction" in self._given.defaults:
            lacking = ~_given(effects, *EFFECT)
            stated["reduction"] = np.where(
                lacking, self._given.defaults["reduction"], stated["reduction"]
            )
            self._idle -= {"reduction"} if lacking.any() else set()
        kept = self._parts_kept(effects)
        loss = _first(stated["loss_reduction"], 1 - kept["loss"])
        # What is left of the expected loss, once the loss's own part is accounted for.
        rest = np.where(loss == 1, 1.0, kept["expected_loss"] / (1 - np.nan_to_num(loss)))
        chance = _first(
            stated["reduction"],
            1 - kept["probability"],
            1 - kept["frequency"],
            1 - rest.clip(max=1),
        )
        reduces = [_reduced(text) for text in _texts(effects, "reduces")]
        ends = effects[["control", "target"]]
        on_chance = ends.assign(reduction=chance, reduces=reduces)[
            ~np.isnan(chance) | np.isnan(loss)
        ]
        on_loss = ends.assign(reduction=loss, reduces="loss")[~np.isnan(loss)]
        if on_loss.empty:
            return on_chance if "reduces" in effects else on_chance.drop(columns="reduces")
        order = np.concatenate(
            [np.flatnonzero(~np.isnan(chance) | np.isnan(loss)), np.flatnonzero(~np.isnan(loss))]
        )
        return pd.concat([on_chance, on_loss]).iloc[np.argsort(order, kind="stable")]

    def _parts_kept(self, effects: pd.DataFrame) -> dict[str, Floats]:
        """For each quantity, what it is after the measure over what it was before."""
        targets = self._frames["targets"].drop_duplicates("name")
        rows = pd.Index(targets["name"]).get_indexer(pd.Index(effects["target"]))
        cells = {AFTER[name]: numbers_in(effects, name) for name in AFTER if name in effects}
        table, kept = Table("targets", len(effects), cells), {}
        for name, derived in before_measures(targets).items():
            before = np.append(_first(numbers_in(targets, name), derived), np.nan)[rows]
            after = (
                point_value(table, name) if name in ("loss", "frequency") else table.numbers(name)
            )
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
        protected = targets["name"].isin(
            _texts(self._frames.get("effects", pd.DataFrame()), "target")
        )
        rows = ~_given(targets, *_CURVE) & ~protected.to_numpy()
        costs = value * before_measures(targets)["expected_loss"] if is_share else value
        self._fill(targets, "halving_cost", rows & (costs > 0) & np.isfinite(costs), costs)
        self._frames["targets"] = targets


def _resolve(cell: str, known: Mapping[str, str]) -> list[str] | None:
    """The names that a cell stands for, or None unless all are known."""
    parts = [cell] if cell in known else list(filter(None, LIST.split(cell)))
    return [known[part] for part in parts] if parts and all(p in known for p in parts) else None


def _first(*choices: Floats) -> Floats:
    """For each row, the first choice that is not NaN."""
    values = choices[0]
    for other in choices[1:]:
        values = np.where(np.isnan(values), other, values)
    return values


def _reduced(text: str) -> str:
    tags = tags_of(text)
    return "chance" if tags & {"probability", "frequency"} else "loss" if "impact" in tags else text
