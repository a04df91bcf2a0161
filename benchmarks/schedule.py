"""Who runs on what, and for how long. The choices keep the default tier to about 15 minutes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from benchmarks.contenders import CONTENDERS, PLAIN
from benchmarks.instances import Instance
from benchmarks.probes import PROBES, UNTIMED

HEADLINE_SIZE = 10_000
LARGEST_SIZE = 1_000_000
TIERS = {
    "default": (100, 1_000, HEADLINE_SIZE),
    "large": (100, 1_000, HEADLINE_SIZE, 100_000, LARGEST_SIZE),
}
_MOST_REPEATS = 15
_PROBE_LIMIT = 120.0


class Case(NamedTuple):
    """A contender or a probe on an instance.

    A cold run is followed by up to ``repeats`` warm ones, until they have taken ``patience``.
    """

    instance: Instance
    entrant: str
    limit: float
    repeats: int
    patience: float


class _Stage(NamedTuple):
    most_targets: float
    limit: float
    patience: float
    entrants: tuple[str, ...]


_FAST = ("interior", "admm", "build")
_RIVALS = (*PLAIN, "ipopt")
_CENTRAL = ("central-clarabel", "central-ecos", "central-scs")
_STAGES = (
    _Stage(50, 5, 0.3, tuple(CONTENDERS)),
    _Stage(300, 10, 0.5, (*_FAST, *_RIVALS, *_CENTRAL, "admm-clarabel", "node")),
    _Stage(3_000, 6, 0.5, (*_FAST, *_RIVALS, "central", "admm-paper")),
    _Stage(
        30_000, 12, 7, (*_FAST, *(r for r in _RIVALS if r != "plain-scs-rational"), "warm-start")
    ),
    _Stage(300_000, 120, 20, (*_FAST, "plain-clarabel-cones", "ipopt")),
    _Stage(float("inf"), 600, 40, _FAST),
)


def cases(
    instances: Iterable[Instance],
    entrants: Sequence[str] | None = None,
    limit: float | None = None,
    repeats: int | None = None,
) -> Iterator[Case]:
    """What is None is chosen by each instance's size. Files are probed only on request."""
    for instance in instances:
        stage = next(stage for stage in _STAGES if instance.targets <= stage.most_targets)
        usual = [name for name in stage.entrants if not (instance.path and name in PROBES)]
        patience = stage.patience if repeats is None else float("inf")
        for entrant in usual if entrants is None else entrants:
            count = 0 if entrant in UNTIMED else repeats or _MOST_REPEATS
            seconds = limit or (_PROBE_LIMIT if entrant in PROBES else stage.limit)
            yield Case(instance, entrant, float(seconds), count, patience)
