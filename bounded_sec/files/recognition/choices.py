"""Our columns as they are chosen from a register's: one as it is, or several in a formula."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bounded_sec.files.columns import AFTER, family_of
from bounded_sec.files.conversions import PERIODIC
from bounded_sec.files.grid import tidy_text
from bounded_sec.files.headings import own_name
from bounded_sec.files.recognition.fields import Field, likeliest
from bounded_sec.files.recognition.sheets import Sheet
from bounded_sec.files.vocabulary import words_of

ScaleOf = Callable[[Field], float | None]


@dataclass(frozen=True)
class Choice:
    """What one of our columns is read from. ``formula`` has a ``{}`` for each field."""

    fields: Sequence[Field]
    formula: str = "{}"
    scale: float | None = None
    is_rated: bool = False
    years: float | None = None  # that it covers, if not those of its first field

    @property
    def mapping(self) -> str:
        return self.formula.format(*(f.reference(self.formula != "{}") for f in self.fields))


class Doubt(NamedTuple):
    """Why a column could be read otherwise, and our name and the heading that would do so."""

    about: str
    reason: str
    other: tuple[str, str] | None


@dataclass
class Interpretation:
    """One sheet, read as our table ``kind``."""

    kind: str
    sheet: Sheet
    choices: dict[str, Choice] = field(default_factory=dict)
    doubts: list[Doubt] = field(default_factory=list)

    @property
    def used(self) -> list[Field]:
        return self.fields_of(*self.choices)

    @property
    def fills_merged(self) -> bool:
        """Whether a column that is read has a cell that is merged down several rows."""
        grid, body, rows = self.sheet.grid, self.sheet.body, self.sheet.rows
        return body is not grid and any(f.cells != grid.column(f.position, rows) for f in self.used)

    def fields_of(self, *names: str) -> list[Field]:
        return [f for name in names if name in self.choices for f in self.choices[name].fields]

    def has(self, *names: str) -> bool:
        return not self.choices.keys().isdisjoint(names)

    def names(self, rows: Iterable[int]) -> list[str]:
        """What these rows of the grid will be called."""
        name, grid, rows = self.choices["name"], self.sheet.body, list(rows)
        parts = [[f"row {grid.labels[row]}" for row in rows]] * name.formula.startswith("ROW")
        parts += [list(map(tidy_text, grid.column(f.position, rows))) for f in name.fields]
        return [": ".join(filter(None, texts)) for texts in zip(*parts, strict=True)]

    def years_of(self, name: str) -> float:
        """The time that a column's numbers cover, where that matters."""
        choice = self.choices[name]
        if choice.is_rated or family_of(name) not in PERIODIC or choice.formula == "1/{}":
            return 1
        before = self.choices.get(AFTER.get(name, ""))
        is_alike = before and not choice.fields[0].has("annual")
        return choice.years or (self.years_of(AFTER[name]) if is_alike else choice.fields[0].years)

    def is_rated(self, *names: str) -> bool:
        return any(self.choices[name].is_rated for name in self.choices.keys() & names)

    def take(self, name: str, choice: Choice | Field | None) -> None:
        if choice is not None:
            self.choices[name] = choice if isinstance(choice, Choice) else Choice([choice])

    def rename(self, old: str, new: str) -> None:
        """Read a column, and what is left of it after a measure, as another of ours."""
        names = {old: new, f"{old}_after": f"{new}_after"}
        self.choices = {names.get(name, name): choice for name, choice in self.choices.items()}
        self.doubts = [d._replace(about=names.get(d.about, d.about)) for d in self.doubts]

    def doubt(self, about: str, reason: str, other: Field | None = None, name: str = "") -> None:
        """``other`` could be read as the column ``name``, or else as the one in doubt."""
        line = (name or about, other.reference()) if other else None
        self.doubts.append(Doubt(about, reason, line))

    def take_chance(self, name: str, fields: list[Field], after: str = "") -> None:
        """Take a "probability" or a "frequency", which may come as a range."""
        if fields[0].is_rated:
            self.take(name + after, Choice(fields[:1], is_rated=True))
        elif name == "probability":
            self.take(name + after, mean_of(fields, Field.share_scale))
        elif len(points := _points(fields)) == 1 or _starts_at_zero(points):
            self.take(name + after, mean_of(fields, Field.rate_scale))
        else:
            for point, found in points.items():
                self.take(f"{name}_{point}{after}", sum_of(found[:1], Field.rate_scale))

    def take_loss(self, fields: list[Field], after: str = "") -> None:
        """Take a loss in money, which may come as a range, and in parts that add up."""
        points, chances = _points(fields), self.sheet.holding("secondary_chance")
        if _starts_at_zero(points):
            self.take(f"loss{after}", mean_of(fields, Field.amount_scale))
            self.doubt(f"loss{after}", "a range from 0 is no 90% interval, so its middle is read")
            return
        names = {point: f"loss_{point}".removesuffix("_") + after for point in points}
        if "likely" in points and own_name(points["likely"][0].heading, "targets") == "loss":
            names["likely"] = f"loss{after}"
        if (low := points.get("min", fields)[0]).bound == "low" and "min" in points:
            if "likely" not in points or low.has("interval") or own_name(low.heading, "targets"):
                names |= {"min": f"loss_low{after}", "max": f"loss_high{after}"}
            else:
                reason = "the ends are read as the least and the most, and not as a 90% interval"
                self.doubt(names["min"], reason, low, f"loss_low{after}")
            if "10" in words_of(low.heading).split():
                self.doubt(names["min"], "it is the 10th percentile, so the mean is understated")
        # One heading of a range may state the scale for all of them.
        stated = next(filter(None, (found[0].amount_scale() for found in points.values())), None)
        for point, found in points.items():
            self.take(names[point], sum_of(found, lambda f: f.amount_scale() or stated, chances))


def amount(f: Field) -> Choice:
    return Choice([f], scale=None if f.is_rated else f.amount_scale(), is_rated=f.is_rated)


def worst_of(ratings: Sequence[Field]) -> Choice:
    """The first of several rated impacts, or the largest where each rates one kind of harm."""
    whole = [f for f in ratings if not f.has("aspect")]
    aspects = sorted((f for f in ratings if f.has("aspect")), key=lambda f: f.position)
    if len(aspects) < 2 or any(f.has("total", "max") or not f.other_words for f in whole):
        return amount((whole if len(aspects) > 1 else ratings)[0])
    return Choice(aspects, f"max({', '.join(['{}'] * len(aspects))})", is_rated=True)


def share(f: Field) -> Choice:
    is_rated = f.is_score(5) and not f.is_share
    return Choice([f], scale=None if is_rated else f.share_scale(), is_rated=is_rated)


def _scaled(scale: float | None) -> str:
    size = abs(scale or 1)
    return "{}" if size == 1 else f"{{}}*{size:.12g}" if size > 1 else f"{{}}/{1 / size:.12g}"


def product_of(value: Field, factor: Field) -> Choice:
    return Choice([value, factor], "{}*" + _scaled(factor.share_scale()), value.amount_scale())


def yearly_sum(costs: Sequence[Field], lifetime: Field | None = None) -> Choice:
    """What the parts of a price come to in a year. What is paid once is spread over a lifetime."""
    whole = sum_of(costs, Field.amount_scale)
    terms, fields = [], []
    for f, term in zip(costs, whole.formula.split("+"), strict=True):
        spread = [lifetime] if lifetime and not f.has("annual") else []
        terms.append(term + _scaled(1 / f.years).removeprefix("{}") + "/{}" * len(spread))
        fields += [f, *filter(None, [f.count]), *spread]
    return Choice(fields, "+".join(terms), whole.scale, years=1)


def sum_of(fields: Sequence[Field], scale_of: ScaleOf, chances: Sequence[Field] = ()) -> Choice:
    """The sum of amounts, in which a secondary loss comes with one of the ``chances``."""
    scales = set(map(scale_of, fields))
    terms, parts = [], []
    for f in fields:
        terms.append("{}" if len(scales) == 1 else _scaled(scale_of(f)))
        parts.append(f)
        if f.count:
            parts.append(f.count)
            terms[-1] += "*{}"
        if chances and f.has("secondary"):
            parts.append(likeliest(chances, is_central)[0])
            terms[-1] += "*" + _scaled(parts[-1].share_scale())
    return Choice(parts, "+".join(terms), scales.pop() if len(scales) == 1 else None)


def mean_of(fields: list[Field], scale_of: ScaleOf) -> Choice:
    """One number for a column that takes no range: the PERT mean, or the middle of two ends."""
    points = [found[0] for found in _points(fields).values()]
    formula = ("{}", "{}/2+{}/2", "{}/6+4*{}/6+{}/6")[len(points) - 1]
    return Choice(points, formula, scale_of(points[-1]))


def is_central(f: Field) -> bool:
    return f.bound in ("", "mean", "likely")


def _ends(fields: Sequence[Field]) -> tuple[Field | None, Field | None]:
    low = next((f for f in fields if f.bound in ("min", "low")), None)
    return low, next((f for f in fields if f.bound in ("max", "high")), None)


def is_middle(f: Field, fields: Sequence[Field]) -> bool:
    """Whether a column lies between the two ends of a range."""
    low, high = _ends(fields)
    return bool(low and high and low.lies_below(f) and f.lies_below(high))


def _points(fields: list[Field]) -> dict[str, list[Field]]:
    """The columns that add up to each point: "min", perhaps "likely", and "max"; or only ""."""

    def at(*bounds: str) -> list[Field]:
        found = next(filter(None, ([f for f in fields if f.bound == b] for b in bounds)), [])
        parts = [f for f in found if f.has("part")]
        return sorted(parts, key=lambda f: f.position) if found and found[0] in parts else found[:1]

    if not all(_ends(fields)) or (at("mean") and not at("likely")):
        return {"": at("", "mean", "likely", "max", "high", "min", "low")}
    likely = at("likely") or [f for f in at("") if is_middle(f, fields)]
    points = {"min": at("min", "low"), "likely": likely, "max": at("max", "high")}
    return {point: found for point, found in points.items() if found}


def _starts_at_zero(points: dict[str, list[Field]]) -> bool:
    return len(points) == 2 and points["min"][0].numbers.min(initial=1) == 0
