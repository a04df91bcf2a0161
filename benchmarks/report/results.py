"""Reduce the repeats of each case to one result."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.contenders import CONTENDERS
from benchmarks.families import FAMILIES
from benchmarks.rows import PASSED, SETUP, SOLVE, Outcome, Row, timings


class Result(NamedTuple):
    """A case. Its times are medians or, if it failed, the limit."""

    row: Row  # the repeat that failed, or else the first
    seconds: float
    repeats: int
    baseline: float
    build_seconds: float

    @property
    def passed(self) -> bool:
        return self.row.outcome in PASSED

    @property
    def competed(self) -> bool:
        return self.row.outcome != Outcome.REFUSED


class Results:
    """Every finished case of a file of rows."""

    def __init__(self, rows: pd.DataFrame) -> None:
        setup = rows["experiment"] == SETUP
        self.setups = list(dict.fromkeys(rows.loc[setup, "status"]))
        groups = timings(rows).groupby(
            ["experiment", "instance", "targets", "contender"], sort=False
        )
        self.measured = [_result(repeats) for _, repeats in groups]

    def where(self, experiment: str = SOLVE, **fields: object) -> list[Result]:
        """The results whose rows have these values."""
        wanted = {"experiment": experiment, **fields}.items()
        return [r for r in self.measured if all(getattr(r.row, k) == value for k, value in wanted)]

    def by_family(self, experiment: str = SOLVE, **fields: object) -> dict[str, Result]:
        found = {result.row.instance: result for result in self.where(experiment, **fields)}
        return {family: found[family] for family in FAMILIES if family in found}

    def fastest(self, names: Iterable[str], size: int) -> dict[str, Result]:
        """By family, the best certified showing of any of these contenders."""
        runs = (r for name in names for r in self.where(contender=name, targets=size) if r.passed)
        best = {r.row.instance: r for r in sorted(runs, key=lambda result: -result.seconds)}
        return {family: best[family] for family in FAMILIES if family in best}

    def sizes(self, experiment: str = SOLVE) -> list[int]:
        """Of the families, in targets."""
        return sorted({r.row.targets for r in self.where(experiment) if r.row.instance in FAMILIES})


def contenders_in(results: Iterable[Result]) -> list[str]:
    """In the usual order; any that the suite no longer has come last."""
    present = dict.fromkeys(result.row.contender for result in results)
    return [name for name in dict.fromkeys([*CONTENDERS, *present]) if name in present]


def geometric_mean(values: Sequence[float]) -> float:
    return math.exp(sum(map(math.log, values)) / len(values))


def _result(repeats: pd.DataFrame) -> Result:
    failed = repeats[~repeats["outcome"].isin(PASSED)]
    row = Row._make(next((failed if len(failed) else repeats).itertuples(index=False)))
    if len(failed):
        return Result(row, row.limit, 0, row.baseline, math.nan)
    medians = (np.median(repeats[name]) for name in ("seconds", "baseline", "build_seconds"))
    seconds, baseline, build = map(float, medians)
    return Result(row, seconds, len(repeats), baseline, build)
