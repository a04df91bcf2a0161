"""Who runs on what, and for how long. The most important cases come first."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from benchmarks.contenders import CONTENDERS, of_kind
from benchmarks.families import BASIC, CUSTOM, HORIZONS, WHOLE, WIDER
from benchmarks.instances import Instance
from benchmarks.probes import PROBES, REPEATED

SMALL, HEADLINE, LARGE, LARGEST = 1_000, 10_000, 100_000, 1_000_000
TIERS = {"default": (100, SMALL, HEADLINE), "large": (100, SMALL, HEADLINE, LARGE, LARGEST)}
WHOLE_SIZES = (100, 300, 1_000)
_MOST_REPEATS = 15

_OURS = ("default", "admm")
# Exact power cones were the faster encoding wherever a solver has them.
_CVXPY = tuple(n for n in of_kind("cvxpy") if n.endswith(("cones", "ecos-rational")))
_WHOLE = ("default", "ranking", "ranking-greedy", "scip")


class Case(NamedTuple):
    """A contender or a probe on an instance, run up to ``repeats`` times, until the runs have
    taken ``patience`` seconds. ``limit`` is for each.
    """

    instance: Instance
    entrant: str
    limit: float
    patience: float
    repeats: int

    def changed(self, limit: float | None, repeats: int | None) -> Case:
        """With the user's own limit and number of repeats, if any."""
        case = self._replace(limit=float(limit or self.limit))
        return case._replace(repeats=repeats, patience=math.inf) if repeats else case


def suite(files: Iterable[Instance]) -> list[Case]:
    def each(families: Iterable[str], size: int, *entrants: str) -> Iterator[Case]:
        return selected((Instance(family, size) for family in families), entrants)

    cases = [
        *each((*BASIC, *WIDER), HEADLINE, *_OURS, "ipopt", *_CVXPY[:1]),
        *each(BASIC, HEADLINE, "plain-clarabel-cones"),
        *each(["controls_divisible"], HEADLINE, *_CVXPY),
        *(case for size in WHOLE_SIZES for case in each([WHOLE], size, *_WHOLE)),
        *each(BASIC, SMALL, "default", "central", "plain-clarabel-cones", "plain-ecos-rational"),
        *each([CUSTOM], SMALL, "default", *_CVXPY),
        *each(["uniform"], HEADLINE, "verify", "first-solve"),
        *each((*BASIC, *WIDER), LARGE, "default"),
        *each(BASIC[:1], LARGEST, "default", "default-1-thread"),
        *each(BASIC[1:], LARGEST, "default"),
        *each(HORIZONS, HEADLINE, *_OURS),
        *each((*BASIC, *WIDER), HEADLINE, *_CVXPY),
        *each(["utilities", "set_asides"], HEADLINE, "time-limit"),
        *each([WHOLE], WHOLE_SIZES[-1], "time-limit"),
        *each(["dollars"], SMALL, "analyses"),
        *each(BASIC, HEADLINE, "warm-start"),
        *each(WIDER, SMALL, *_OURS),
        *each(BASIC[1:], LARGEST, "default-1-thread"),
        *(case for size in WHOLE_SIZES for case in each([WHOLE], size, "rescaled-ecos-rational")),
        *each(BASIC[1:], HEADLINE, "verify"),
        *each(BASIC, SMALL, "admm", "ipopt", "rescaled-clarabel-cones", "plain-scs-cones"),
        *each(BASIC, 100, *_OURS, "central", "admm-clarabel", "ipopt", *_CVXPY[:1]),
        *selected(files, (*_OURS, "water-filling", "admm-paper", "central", "ipopt", *_CVXPY[:1])),
        *each(["dollars"], 100, "node"),
        *(case for size in (HEADLINE, LARGE, LARGEST) for case in each(["dollars"], size, "build")),
        *each((*BASIC, *WIDER), LARGE, "admm"),
        *each(BASIC, LARGEST, "admm"),
    ]
    return list(dict.fromkeys(cases))


def selected(instances: Iterable[Instance], entrants: Sequence[str] | None) -> Iterator[Case]:
    """Without ``entrants``, ours and the peers."""
    for instance in instances:
        usual = _WHOLE if instance.name == WHOLE else (*_OURS, "ipopt", *_CVXPY)
        for entrant in entrants or usual:
            repeats = 1 if entrant in PROBES and entrant not in REPEATED else _MOST_REPEATS
            yield Case(instance, entrant, *_seconds(instance, entrant), repeats)


def _seconds(instance: Instance, entrant: str) -> tuple[float, float]:
    """The limit, and the patience."""
    kind, size = CONTENDERS[entrant].kind if entrant in CONTENDERS else "ours", instance.targets
    patience = 0.3 if size <= SMALL else 1.5 if size <= HEADLINE else 3.0
    if size > HEADLINE:
        return 120.0 if size <= LARGE else 300.0, patience
    if kind == "cvxpy":
        return 12.0 if size > SMALL else 6.0, patience
    return 90.0 if instance.name == WHOLE or entrant in PROBES else 30.0, patience
