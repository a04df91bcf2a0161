"""The main figures, each computed from the results."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from benchmarks.contenders import of_kind
from benchmarks.families import BASIC, CUSTOM, WHOLE, WIDER
from benchmarks.probes import TIME_LIMIT
from benchmarks.report.results import Result, Results, geometric_mean
from benchmarks.rows import Outcome
from benchmarks.schedule import HEADLINE, LARGE, LARGEST, SMALL

PEERS = of_kind("cvxpy", "ipopt")
PLAIN = tuple(name for name in PEERS if name.startswith("plain"))
# By instance, with None where a run of ours failed.
Values = Mapping[str, float | None]


class Figure(NamedTuple):
    name: str
    value: float | None
    shown: str


def figures(results: Results) -> Iterator[Figure]:
    """Those that the rows tell anything of."""
    return (figure for figure in _figures(results) if figure.shown)


def _figures(results: Results) -> Iterator[Figure]:
    def ours(contender: str, size: int, families: Sequence[str] = BASIC) -> dict[str, Result]:
        found = results.by_family(contender=contender, targets=size)
        return {family: found[family] for family in families if family in found}

    peers = results.fastest(PEERS, HEADLINE)
    for contender in ("default", "admm"):
        name = f"Speed of `{contender}` over the fastest peer's, {HEADLINE:,} targets"
        yield _mean(f"{name}, the paper's model", speed_ups(ours(contender, HEADLINE), peers))
    for family in WIDER:
        name = f"Speed of `default` over the fastest peer's, {HEADLINE:,} targets, `{family}`"
        yield _mean(name, speed_ups(ours("default", HEADLINE, [family]), peers))
    yield _against_scip(results)
    plain = results.fastest(PLAIN, SMALL)
    name = f"Time of `central` over plain CVXPY's, {SMALL:,} targets"
    yield _mean(name, _inverse(speed_ups(ours("central", SMALL), plain)))
    name = f"Time of `default` with affine custom constraints over CVXPY's, {SMALL:,} targets"
    by_hand = results.fastest(of_kind("cvxpy"), SMALL)
    yield _mean(name, _inverse(speed_ups(ours("default", SMALL, [CUSTOM]), by_hand)))
    largest = ours("default", LARGEST)
    name = f"Time of `default` for {LARGEST:,} targets over that for {LARGE:,}"
    yield _worst(name, _inverse(speed_ups(largest, ours("default", LARGE))), "{:.1f}x")
    name = f"Speed of `default` over that on one thread, {LARGEST:,} targets"
    yield _mean(name, speed_ups(largest, ours("default-1-thread", LARGEST)))
    for name, runs in {
        f"`default`, {LARGEST:,} targets": largest,
        f"`admm`, {LARGEST:,} targets": ours("admm", LARGEST),
        f"divisible controls, {LARGE:,} targets": ours("default", LARGE, ["controls_divisible"]),
    }.items():
        peaks = _values(runs.values(), lambda result: result.row.peak_mb / 1e3)
        yield _worst(f"Peak memory of {name}", peaks, "{:.2f} GB")
    yield from _of_probes(results)


def _of_probes(results: Results) -> Iterator[Figure]:
    def seconds(result: Result) -> float:
        return result.seconds

    runs = results.where("verify", targets=HEADLINE)
    yield _worst(f"`verify`, {HEADLINE:,} targets", _values(runs, seconds), "{:.1f} s")
    for contender in ("default", "admm"):
        runs = results.where("first-solve", contender=contender)
        yield _worst(
            f"First solve by `{contender}` after installing", _values(runs, seconds), "{:.1f} s"
        )
    late = {
        f"{r.row.contender} on {r.row.instance}": r.seconds if r.passed else None
        for r in results.where("time-limit")
    }
    yield _worst(f"Time taken under a `time_limit` of {TIME_LIMIT:g} s", late, "{:.1f} s")


def speed_ups(runs: Mapping[str, Result], others: Mapping[str, Result]) -> Values:
    """The other's time over ours, wherever the other was certified."""
    both = (run for family, run in runs.items() if family in others and others[family].passed)
    return _values(both, lambda run: others[run.row.instance].seconds / run.seconds)


def _against_scip(results: Results) -> Figure:
    """Where SCIP ran out of time its limit stands in, so the figure is a lower bound."""
    ratios: dict[str, float | None] = {}
    late = False
    for scip in results.where(instance=WHOLE, contender="scip"):
        timed_out = scip.row.outcome == Outcome.TIMEOUT
        for run in results.where(instance=WHOLE, contender="default", targets=scip.row.targets):
            if scip.passed or timed_out:
                ratio = scip.seconds / run.seconds if run.passed else None
                ratios[f"{run.row.targets:,} targets"], late = ratio, late or timed_out
    name = "Speed of `default` over SCIP's, whole controls"
    return _mean(name, ratios, "at least " * late + "{:.1f}x")


def _values(runs: Iterable[Result], measure: Callable[[Result], float]) -> Values:
    return {run.row.instance: measure(run) if run.passed else None for run in runs}


def _inverse(ratios: Values) -> Values:
    return {name: ratio and 1 / ratio for name, ratio in ratios.items()}


def _mean(name: str, values: Values, style: str = "{:.1f}x") -> Figure:
    known = {key: value for key, value in values.items() if value is not None}
    mean = geometric_mean(list(known.values())) if known else None
    note = f"geometric mean of {', '.join(known)}" if len(known) > 1 else ", ".join(known)
    return _figure(name, mean, style, note, values)


def _worst(name: str, values: Values, style: str) -> Figure:
    known = {key: value for key, value in values.items() if value is not None}
    worst = max(known, key=known.__getitem__, default="")
    note = worst + f", the worst of {len(known)}" * (len(known) > 1)
    return _figure(name, known.get(worst), style, note, values)


def _figure(name: str, value: float | None, style: str, note: str, values: Values) -> Figure:
    parts = [] if value is None else [f"{style.format(value)} ({note})"]
    if failed := [key for key, own in values.items() if own is None]:
        parts.append(f"**failed** on {', '.join(failed)}")
    return Figure(name, value, "; ".join(parts))
