"""The figures that the product sets out to reach, each computed from the results."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from benchmarks.contenders import PLAIN
from benchmarks.families import FAMILIES
from benchmarks.report.results import Result, Results, geometric_mean
from benchmarks.rows import SOLVE
from benchmarks.schedule import HEADLINE_SIZE, LARGEST_SIZE


class Figure(NamedTuple):
    """``value`` and ``met`` are None where the rows do not tell."""

    name: str
    goal: str
    value: float | None
    met: bool | None
    shown: str


class Goal(NamedTuple):
    bound: float
    upper: bool
    style: str  # of a value

    def certifier(
        self, name: str, value: float | None, note: str = "", sound: bool = True
    ) -> Figure:
        """A figure is met only if it is also ``sound``: the runs behind it were certified."""
        goal = f"at {'most' if self.upper else 'least'} {self.style.format(self.bound)}"
        if value is None:
            return Figure(name, goal, None, None if sound else False, note or "not measured")
        met = sound and (value <= self.bound if self.upper else value >= self.bound)
        return Figure(name, goal, value, met, self.style.format(value) + (note and f" ({note})"))

    def judge_worst(
        self, name: str, results: Mapping[str, Result], measure: Callable[[Result], float]
    ) -> Figure:
        """The worst of the families."""
        values = {family: measure(result) for family, result in results.items() if result.passed}
        failed = [family for family in results if family not in values]
        worst = (max if self.upper else min)(values, key=values.__getitem__, default="")
        notes = [worst, f"failed on {', '.join(failed)}" if failed else "", _coverage(results)]
        return self.certifier(name, values.get(worst), "; ".join(filter(None, notes)), not failed)


_GROWTH = Goal(15, True, "{:.1f}x")


def figures(results: Results) -> Iterator[Figure]:
    at_headline, at_largest = f"{HEADLINE_SIZE:,} targets", f"{LARGEST_SIZE:,} targets"
    for contender, bound in (("interior", 40), ("admm", 8)):
        name = f"`{contender}` against the fastest plain CVXPY, geometric mean, {at_headline}"
        yield _speed_up(results, contender, Goal(bound, False, "{:.1f}x"), name)
    yield Goal(400, True, "{:.0f}").judge_worst(
        f"Rounds of `admm`, worst family, {at_headline}",
        results.by_family(contender="admm", targets=HEADLINE_SIZE),
        lambda result: result.row.rounds,
    )
    for contender in ("interior", "admm"):
        yield _share_certified(results, contender)
    for contender in ("interior", "admm"):
        yield Goal(3, True, "{:.2f} GB").judge_worst(
            f"Peak memory of `{contender}`, {at_largest}",
            results.by_family(contender=contender, targets=LARGEST_SIZE),
            lambda result: result.row.peak_mb / 1e3,
        )
    yield _worst_growth("`interior`", growth(results, SOLVE, contender="interior"))
    yield _worst_growth("`from_tables` and the checks", growth(results, "build"))
    yield Goal(0.5, False, "{:.0%}").judge_worst(
        f"Rounds saved by a warm start, worst family, {at_headline}",
        results.by_family("warm-start", targets=HEADLINE_SIZE),
        rounds_saved,
    )
    for kind in ("target", "source"):
        yield Goal(0.25, True, "{:.2f}").judge_worst(
            f"A {kind}'s re-solve over `Problem.solve`, Clarabel, worst family",
            results.by_family("node", contender=f"clarabel {kind}"),
            resolve_cost,
        )


def fastest_plain(results: Results, size: int) -> dict[str, Result]:
    """For each family that plain CVXPY solves, its best showing on any solver and encoding."""
    solved = [r for r in results.where(targets=size) if r.row.contender in PLAIN and r.passed]
    slowest_first = sorted(solved, key=lambda result: -result.warm)
    best = {result.row.instance: result for result in slowest_first}
    return {family: best[family] for family in FAMILIES if family in best}


def speed_ups(results: Results, contender: str, size: int) -> dict[str, float]:
    ours, plain = results.by_family(contender=contender, targets=size), fastest_plain(results, size)
    return {family: plain[family].warm / ours[family].warm for family in plain if family in ours}


def growth(results: Results, experiment: str, **fields: object) -> dict[tuple[str, int], float]:
    """By family and size, the warm time over that at a tenth of the size; inf after a failure."""
    ratios = {}
    for family, size in itertools.product(FAMILIES, results.sizes(experiment)):
        small, large = (
            results.by_family(experiment, targets=targets, **fields).get(family)
            for targets in (size / 10, size)
        )
        if small and large:
            passed = small.passed and large.passed
            ratios[family, size] = large.warm / small.warm if passed else float("inf")
    return ratios


def rounds_saved(result: Result) -> float:
    return 1 - result.row.rounds / result.baseline


def resolve_cost(result: Result) -> float:
    return result.warm / result.baseline


def _speed_up(results: Results, contender: str, goal: Goal, name: str) -> Figure:
    ratios = speed_ups(results, contender, HEADLINE_SIZE)
    if not ratios:
        return goal.certifier(name, None)
    ours = results.by_family(contender=contender, targets=HEADLINE_SIZE)
    sound = all(ours[family].passed for family in ratios)
    return goal.certifier(name, geometric_mean([*ratios.values()]), ", ".join(ratios), sound)


def _share_certified(results: Results, contender: str) -> Figure:
    """Both its own status and the umpire must say so."""
    cases = [result for result in results.where(contender=contender) if result.competed]
    good = sum(result.passed and result.row.claimed for result in cases)
    goal, name = Goal(1, False, "{:.0%}"), f"Instances that `{contender}` certifies"
    if not cases:
        return goal.certifier(name, None)
    largest = max(result.row.targets for result in cases)
    return goal.certifier(
        name, good / len(cases), f"{good} of {len(cases)}, up to {largest:,} targets"
    )


def _worst_growth(subject: str, ratios: Mapping[tuple[str, int], float]) -> Figure:
    name = f"Time of {subject} for ten times the size, worst step"
    if not ratios:
        return _GROWTH.certifier(name, None)
    family, size = max(ratios, key=ratios.__getitem__)
    if ratios[family, size] == float("inf"):
        return _GROWTH.certifier(
            name, None, f"failed on {family}, to {size:,} targets", sound=False
        )
    note = f"{family}, to {size:,} targets; measured up to {max(size for _, size in ratios):,}"
    return _GROWTH.certifier(name, ratios[family, size], note)


def _coverage(results: Mapping[str, Result]) -> str:
    partial = 0 < len(results) < len(FAMILIES)
    return f"only {len(results)} of {len(FAMILIES)} families run" if partial else ""
