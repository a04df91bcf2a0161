"""Our columns as they are chosen from a register's: one as it is, or several in a formula."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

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

    def fields_of(self, *names: str) -> list[Field]:
        return [f for name in names if name in self.choices for f in self.choices[name].fields]

    def has(self, *names: str) -> bool:
        return not self.choices.keys().isdisjoint(names)

    def is_rated(self, *names: str) -> bool:
        return any(self.choices[name].is_rated for name in self.choices.keys() & names)

    def take(self, name: str, choice: Choice | Field | None) -> None:
        if choice is not None:
            self.choices[name] = choice if isinstance(choice, Choice) else Choice([choice])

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


def share(f: Field) -> Choice:
    is_rated = f.is_score(5) and not f.is_share
    return Choice([f], scale=None if is_rated else f.share_scale(), is_rated=is_rated)


def _scaled(scale: float | None) -> str:
    size = abs(scale or 1)
    return "{}" if size == 1 else f"{{}}*{size:.0f}" if size > 1 else f"{{}}/{1 / size:.0f}"


def product_of(value: Field, factor: Field) -> Choice:
    return Choice([value, factor], "{}*" + _scaled(factor.share_scale()), value.amount_scale())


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
