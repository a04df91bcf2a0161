"""A target's loss, chance and attempts, from whichever columns a register gives them in.

frequency f       probability = 1 - exp(-f) and attempts = f / probability
expected_loss     attempts * probability * loss, which gives the one that is missing
min, likely, max  a PERT distribution, whose mean is (min + 4 likely + max) / 6
low, high         the 90% interval of a lognormal distribution; so are a min and max alone
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from bounded_sec.errors import list_names
from bounded_sec.form.arrays import ROUNDING, Floats, Indices, Mask
from bounded_sec.model.schema import CURVES
from bounded_sec.model.table import Breach, Table, missing, ordered
from bounded_sec.model.terms import BUILT_IN, Halving

LOSS_POINTS = ("loss_min", "loss_likely", "loss_max")
FREQUENCY_POINTS = ("frequency_min", "frequency_likely", "frequency_max")
LOSSES = ("loss", "loss_low", "loss_high", *LOSS_POINTS)
FREQUENCIES = ("frequency", *FREQUENCY_POINTS)


def lognormal_of(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation of ln(loss), from the ends of its 90% interval."""
    width = 2 * NormalDist().inv_cdf(0.95)
    return (np.log(low) + np.log(high)) / 2, np.log(high / low) / width


class Spread(NamedTuple):
    """By target, the range of an uncertain number: NaN where it has none. With a ``likely``
    value it is a PERT distribution, and otherwise a 90% interval.
    """

    low: Floats
    likely: Floats
    high: Floats

    @staticmethod
    def of(targets: Table, name: str) -> Spread:
        """The ranges of "loss" or of "frequency"."""
        low, likely, high = (targets.numbers(f"{name}_{end}") for end in ("min", "likely", "max"))
        if name == "loss":
            interval = targets.given("loss_low")
            low, high = targets.numbers("loss_low", low), targets.numbers("loss_high", high)
            likely = np.where(interval, np.nan, likely)
        return Spread(low, likely, high)

    @property
    def given(self) -> Mask:
        return ~np.isnan(self.low)

    @np.errstate(all="ignore")
    def mean(self) -> Floats:
        low, likely, high = self
        centre, deviation = lognormal_of(low, high)
        interval = np.where(high == 0, 0.0, np.exp(centre + deviation**2 / 2))
        pert = np.where(self.given, (low + 4 * likely + high) / 6, likely)
        return np.where(np.isnan(likely), interval, pert)

    @np.errstate(all="ignore")
    def draw(self, rng: np.random.Generator, rows: Indices, otherwise: Any) -> Floats:
        """One draw for each entry of ``rows``, or ``otherwise`` where that target has no range."""
        low, likely, high = (values[rows] for values in self)
        centre, deviation = lognormal_of(low, high)
        drawn = np.exp(centre + deviation * rng.standard_normal(low.shape))
        pert = (high > low) & ~np.isnan(likely)
        mode = ((likely - low) / (high - low))[pert]
        drawn[pert] = low[pert] + (high - low)[pert] * rng.beta(1 + 4 * mode, 5 - 4 * mode)
        return np.where(np.isnan(low), otherwise, np.where(high > low, drawn, low))


class Estimates(NamedTuple):
    """By target. ``exponents`` are the a, b, c, d of -ln p(t); a is inf where p is 0."""

    loss: Floats
    attempts: Floats
    exponents: tuple[Floats, Floats, Floats, Floats]

    @property
    def probability(self) -> Floats:
        """With nothing spent."""
        return np.exp(-self.exponents[0])


def halving_rows(targets: Table) -> Mask:
    """The targets that state their chance outright, with a ``halving_cost`` or with no curve."""
    derived = targets.given("expected_loss", *FREQUENCIES) & ~targets.given("r")
    stated = targets.given("probability", "halving_cost") | derived
    return targets.chooses("curve", "exponential") & stated


def has_curve(targets: Table) -> Mask:
    return ~halving_rows(targets) | targets.given("halving_cost")


def point_value(targets: Table, name: str) -> Floats:
    """The column "loss" or "frequency", with the mean of its range where it is empty."""
    if targets.cells.keys().isdisjoint((LOSSES if name == "loss" else FREQUENCIES)[1:]):
        return targets.numbers(name)
    return targets.numbers(name, Spread.of(targets, name).mean())


@np.errstate(all="ignore")
def estimates_of(targets: Table) -> Estimates:
    halving, loss = halving_rows(targets), point_value(targets, "loss")
    probability, attempts = _chances(targets, loss)
    exponents = tuple(np.zeros(targets.size) for _ in "abcd")

    def put(rows: Mask, curve: Any) -> None:
        for column, values in zip(exponents, curve.coefficients(), strict=True):
            np.copyto(column, values + 0.0, where=rows)  # Adding 0 turns -0 into 0.

    for form, names in CURVES.items():
        if (rows := targets.chooses("curve", form) & ~halving).any():
            put(rows, BUILT_IN[form](*map(targets.numbers, names)))
    if halving.any():
        put(halving, Halving(probability, targets.numbers("halving_cost", np.inf)))  # type: ignore[arg-type]
    if "expected_loss" in targets.cells:
        expected = targets.cells["expected_loss"]
        each = np.where(expected == 0, 0.0, expected / (attempts * np.exp(-exponents[0])))
        loss = np.where(np.isnan(loss), each, loss)
    return Estimates(loss, attempts, exponents)  # type: ignore[arg-type]


@np.errstate(all="ignore")
def _chances(targets: Table, loss: Floats) -> tuple[Floats, Floats]:
    """The probability and the attempts of the ``halving_rows``, and the attempts of the others."""
    probability, attempts = targets.numbers("probability"), targets.numbers("attempts_per_period")
    if targets.cells.keys().isdisjoint(("expected_loss", *FREQUENCIES)):
        return probability, attempts
    frequency, expected = point_value(targets, "frequency"), targets.numbers("expected_loss")
    hits = np.where(np.isnan(frequency), expected / loss, frequency)
    hits = np.where((expected == 0) & (loss == 0), 0.0, hits)
    derived = halving_rows(targets) & np.isnan(probability)
    # An expected loss of at most the loss is one attempt with that chance.
    poisson = ((frequency > 0) | (hits > 1)) & derived & ~targets.given("attempts_per_period")
    attempts = np.where(poisson, hits / -np.expm1(-hits), attempts)
    each = np.where(np.isnan(hits), 1.0, np.where(hits == 0, 0.0, hits / attempts))
    return np.where(
        derived, np.where(each < 1 + ROUNDING, each.clip(max=1), each), probability
    ), attempts


def breaches(targets: Table) -> Iterator[Breach]:
    """The rows whose loss or chance is missing or impossible."""
    low, high = targets.given("loss_low"), targets.given("loss_high")
    fix = "give a number, 0 or more, or both loss_low and loss_high"
    yield missing(~targets.given("expected_loss", *LOSSES), "loss", fix)
    yield missing(high & ~low, "loss_low", "an interval needs both ends")
    yield missing(low & ~high, "loss_high", "an interval needs both ends")
    yield from ordered(targets, "loss_low", "loss_high")
    for least, likely, most in (LOSS_POINTS, FREQUENCY_POINTS):
        if least in targets.cells or most in targets.cells:
            low, high = targets.given(least), targets.given(most)
            yield missing(high & ~low, least, "a range needs both ends")
            yield missing(low & ~high, most, "a range needs both ends")
            for pair in ((least, likely), (likely, most), (least, most)):
                yield from ordered(targets, *pair)
            from_zero = (targets.numbers(least) == 0) & (targets.numbers(most) > 0)
            fix = f"a 90% interval starts above 0: raise it, or give {likely} too"
            yield targets.breach(from_zero & ~targets.given(likely), least, fix)
    if not targets.cells.keys().isdisjoint(("expected_loss", *FREQUENCIES)):
        loss, attempts, exponents = estimates_of(targets)
        too_many = (exponents[0] < 0) & halving_rows(targets) & ~targets.given("probability")
        fix = "that is fewer than the successful attacks; raise it or empty it"
        stated = targets.given("attempts_per_period")
        yield targets.breach(too_many & stated, "attempts_per_period", fix)
        impossible = ~(np.isfinite(loss) & np.isfinite(attempts)) & (
            targets.numbers("expected_loss") > 0
        )
        fix = "with a loss, a chance or attempts of 0 it must be 0"
        yield targets.breach(impossible, "expected_loss", fix)


def leave_unread(targets: Table, unreadable: Mapping[str, Mask]) -> tuple[Table, list[str]]:
    """Empty the new cells of the rows that are complete without them, and say which.

    Their ``unreadable`` marks are cleared in place.
    """
    notes = []

    def drop(names: tuple[str, ...], rows: Mask, why: str) -> None:
        nonlocal targets
        said = {name: rows & (targets.given(name) | unreadable.get(name, False)) for name in names}
        if present := [name for name in names if said[name].any()]:
            who = list_names(targets.names[np.any(list(said.values()), axis=0)], 3)
            notes.append(f"{', '.join(present)}: not read for {who}, {why}")
            targets = targets.put(rows, **dict.fromkeys(present, np.nan))
        for name in unreadable.keys() & names:
            unreadable[name][rows] = False

    def frames(name: str) -> Mask:
        """The rows whose three-point range holds their own value."""
        low, likely, high = (targets.numbers(f"{name}_{end}") for end in ("min", "likely", "max"))
        value = targets.numbers(name)
        sound = np.where(np.isnan(likely), low > 0, (low >= 0) & (low <= likely) & (likely <= high))
        return np.asarray(sound & (low <= value) & (value <= high) & (high < np.inf))

    if targets.cells.keys().isdisjoint(("expected_loss", *FREQUENCIES, *LOSS_POINTS)):
        return targets, notes
    interval = targets.given("loss_low") & targets.given("loss_high")
    why = "as the loss is the mean of loss_low to loss_high; the most likely value is not the mean"
    drop(LOSS_POINTS, interval & ~targets.given("loss"), why)
    why = "whose loss is given; to use them in its place, leave out loss"
    drop(LOSS_POINTS, targets.given("loss") & (interval | ~frames("loss")), why)
    chance = targets.given("probability", "r") | ~targets.chooses("curve", "exponential")
    why = (
        "whose chance is given. If it counts successful attacks, leave out probability; if it "
        "counts attempts, map it to attempts_per_period"
    )
    drop(FREQUENCIES, chance, why)
    why = "whose frequency is given; to use them in its place, leave out frequency"
    drop(FREQUENCY_POINTS, targets.given("frequency") & ~frames("frequency"), why)
    why = "whose loss and chance are given; to use it, leave out one of them"
    drop(("expected_loss",), targets.given(*LOSSES) & (chance | targets.given(*FREQUENCIES)), why)
    return targets, notes


def interval_notes(targets: Table) -> Iterator[tuple[bool, str]]:
    """What a reader of ranges should know, each with whether it is a warning."""
    for name, columns in (("loss", LOSSES), ("frequency", FREQUENCIES)):
        if targets.cells.keys().isdisjoint(columns[1:]):
            continue
        spread = Spread.of(targets, name)
        interval = spread.given & np.isnan(spread.likely) & ~targets.given(name)
        if (rows := interval & targets.given(f"{name}_min")).any():
            who = list_names(targets.names[rows], 3)
            yield False, f"{name}_min and {name}_max are read as a 90% interval for {who}"
        if (rows := interval & (spread.mean() > spread.high * (1 + ROUNDING))).any():
            yield (
                True,
                f"the mean {name} of {list_names(targets.names[rows], 3)} is above the upper end "
                f"of its interval, such as {'loss_high' if name == 'loss' else 'frequency_max'}: "
                "so wide a 90% interval has a lognormal tail that outweighs the rest. Narrow "
                f"it, or give {name} itself",
            )


def restated(targets: Table, column: str, rows: Mask, values: Any) -> Table:
    """The table with new numbers in a column, and the rest of each row meaning what it meant."""
    if targets.kind != "targets":
        return targets.put(rows, **{column: values})
    new_chance = column in ("probability", *FREQUENCIES)
    if new_chance or column == "halving_cost":
        by_rate = rows & targets.chooses("curve", "exponential") & ~halving_rows(targets)
        halving = {
            "probability": np.exp(-targets.numbers("r")),
            "halving_cost": np.log(2) / targets.numbers("rate"),
        }
        targets = targets.put(by_rate, r=np.nan, rate=np.nan, **halving)
    if new_chance or column in ("attempts_per_period", *LOSSES):
        targets = written_out(targets, rows & targets.given("expected_loss"))
    if column in ("probability", "attempts_per_period"):
        targets = written_out(targets, rows & targets.given(*FREQUENCIES), frequency=True)
    if column in FREQUENCIES:
        targets = targets.put(rows, probability=np.nan)
    if column == "expected_loss":
        chance = ~halving_rows(targets) | targets.given("probability", *FREQUENCIES)
        targets = targets.put(rows & chance, **dict.fromkeys(LOSSES, np.nan))
    return targets.put(rows, **{column: values})


def written_out(targets: Table, rows: Mask, frequency: bool = False) -> Table:
    """These rows with their loss and chance in place of an expected loss, or of a ``frequency``."""
    if not rows.any():
        return targets
    loss = estimates_of(targets).loss
    probability, attempts = _chances(targets, point_value(targets, "loss"))
    derived = rows & halving_rows(targets) & (frequency | ~targets.given(*FREQUENCIES))
    targets = targets.put(rows & ~targets.given(*LOSSES), loss=loss)
    targets = targets.put(derived, probability=probability, **dict.fromkeys(FREQUENCIES, np.nan))
    targets = targets.put(derived & (attempts != 1), attempts_per_period=attempts)
    return targets.put(rows, expected_loss=np.nan)


def drawn(targets: Table, rng: np.random.Generator) -> Table:
    """A copy in which each loss and frequency that has a range is one draw from it."""
    rows = np.arange(targets.size)
    for name, spread in [(name, Spread.of(targets, name)) for name in ("loss", "frequency")]:
        if spread.given.any():
            targets = restated(targets, name, spread.given, spread.draw(rng, rows, np.nan))
    return targets
