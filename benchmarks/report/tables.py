"""The report's sections, in Markdown."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from benchmarks.check import MENDABLE
from benchmarks.contenders import of_kind
from benchmarks.families import BASIC, FAMILIES, HORIZONS, WHOLE, WIDER
from benchmarks.instances import FILE
from benchmarks.probes import TIME_LIMIT
from benchmarks.report import figures
from benchmarks.report.results import Result, Results, contenders_in, geometric_mean
from benchmarks.rows import Outcome
from benchmarks.schedule import HEADLINE, LARGEST
from bounded_sec.wording import printable

_NOT_RUN = "not run"
Line = tuple[str, Mapping[str, str]]  # a row's label, and its cells by column
Show = Callable[[Result], str]

_HEADLINE_COLUMNS = {
    "Default method": ("default",),
    "Compiled `ADMM`": ("admm",),
    "Hand-written CVXPY, fastest of each solver and scaling": of_kind("cvxpy"),
    "IPOPT": ("ipopt",),
}


def summary(results: Results) -> str:
    return _table(("Figure", "Measured"), ((f.name, f.shown) for f in figures.figures(results)))


def headline(results: Results) -> str:
    """The table for the README."""
    ran = [
        family for family in (*BASIC, *WIDER) if results.where(instance=family, targets=HEADLINE)
    ]
    peers = results.fastest(figures.PEERS, HEADLINE)
    lines: dict[str, dict[str, str]] = {}
    for column, names in _HEADLINE_COLUMNS.items():
        if not any(results.by_family(contender=name, targets=HEADLINE) for name in names):
            continue
        best = {f: r for f, r in results.fastest(names, HEADLINE).items() if f in ran}
        basic = {family: run for family, run in best.items() if family in BASIC}
        cells = {f"Families certified at {HEADLINE:,} targets": f"{len(best)} of {len(ran)}"}
        cells["Seconds on the paper's model"] = _range(basic.values())
        ratios = [ratio for ratio in figures.speed_ups(basic, peers).values() if ratio]
        mean = f"{_digits(geometric_mean(ratios), 2)}x" if ratios else ""
        cells["Speed there over the fastest peer's, geometric mean"] = mean
        for family in (family for family in WIDER if family in ran):
            cells[f"Seconds on `{family}`"] = _range([best[family]] if family in best else [])
        runs = [r for name in names for r in results.where(contender=name, targets=LARGEST)]
        if passed := [run for run in runs if run.passed]:
            memory = f"within {math.ceil(max(run.row.peak_mb for run in passed) / 100) / 10} GB"
            count = f"{len(passed)} of {len(runs)} families run"
            cells[f"{LARGEST:,} targets"] = f"{_range(passed)} s, {memory}; {count}"
        for label, cell in cells.items():
            lines.setdefault(label, {})[column] = cell
    rows = [
        [label, *(own.get(c, _NOT_RUN) for c in _HEADLINE_COLUMNS)] for label, own in lines.items()
    ]
    return _table(["", *_HEADLINE_COLUMNS], rows)


def sections(results: Results) -> Iterator[tuple[str, str]]:
    """Each heading and its text, which is empty if nothing of the kind was run."""
    apart = {WHOLE, *HORIZONS} - {"periods"}
    races = [result for result in results.where() if result.row.instance not in apart]
    for size in sorted(results.sizes(), key=lambda size: (size != HEADLINE, -size)):
        at_size = [r for r in races if r.row.targets == size and r.row.instance in FAMILIES]
        for model, basic in (("the paper's model", True), ("the wider model", False)):
            own = [result for result in at_size if (result.row.instance in BASIC) == basic]
            yield f"Seconds at {size:,} targets, {model}", _times(own)
    yield "Seconds on files", _times([r for r in races if r.row.instance not in FAMILIES])
    yield "Whole controls: seconds, and loss above the least found", _whole(results)
    yield "Growth with the number of periods", _horizons(results)
    yield 'How often "optimal" was true', _claims(results.where())
    for heading, contender, show in (
        ("Peak memory of `default` in MB", "default", lambda r: f"{r.row.peak_mb:,.0f}"),
        ("Paying edges of `default`, or controls bought", "default", _payments),
        ("Rounds of `admm`", "admm", lambda r: f"{r.row.rounds:.0f}"),
    ):
        own = [r for r in races if r.row.contender == contender and r.row.instance in FAMILIES]
        yield heading, _by_size(own, show)
    for probe, (heading, show) in _PROBES.items():
        runs = results.where(probe)
        labels = dict.fromkeys((run.row.contender, run.row.targets) for run in runs)
        lines = [
            (
                f"`{name}`, " * bool(name) + f"{size:,} targets",
                _cells(results.where(probe, contender=name, targets=size), show),
            )
            for name, size in labels
        ]
        yield heading, _grid("", lines)


_PROBES: dict[str, tuple[str, Show]] = {
    "verify": ("Seconds of `verify`", lambda r: _digits(r.seconds)),
    "first-solve": (
        "Seconds of a process's first solve: after installing / later",
        lambda r: f"{_digits(r.seconds)} / {_digits(r.baseline)}",
    ),
    "time-limit": (
        f"Seconds taken under a `time_limit` of {TIME_LIMIT:g}",
        lambda r: f"{_digits(r.seconds)}, {text(r.row.status)}",
    ),
    "analyses": ("Milliseconds a plan: in an analysis / alone", lambda r: _milliseconds(r)),
    "warm-start": (
        "Rounds after the budgets move: warm start / afresh",
        lambda r: f"{r.row.rounds:.0f} / {r.baseline:.0f}",
    ),
    "build": (
        "Seconds to build and check (`from_tables` alone)",
        lambda r: f"{_digits(r.seconds)} ({_digits(r.build_seconds)})",
    ),
    "node": ("Milliseconds a node: re-solve / `Problem.solve`", lambda r: _milliseconds(r)),
}


def text(words: str) -> str:
    """A user's words, with nothing in them that Markdown or HTML would act on."""
    return re.sub(r"[\\`*_\[\]<>|&$~]", lambda found: "\\" + found[0], printable(words))


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if lines[2:] else ""


def _grid(corner: str, lines: Iterable[Line]) -> str:
    """A table with a column for each key that any line has. Lines with no cell are left out."""
    lines = [(label, cells) for label, cells in lines if cells]
    columns = list(dict.fromkeys(column for _, cells in lines for column in cells))
    rows = [[label, *(cells.get(key, _NOT_RUN) for key in columns)] for label, cells in lines]
    return _table([corner, *(text(column.removeprefix(FILE)) for column in columns)], rows)


def _cells(results: Iterable[Result], show: Show) -> dict[str, str]:
    return {r.row.instance: _cell(r, show) for r in results}


def _cell(result: Result, show: Show) -> str:
    return show(result) if result.passed else _failure(result)


def _digits(number: float, count: int = 3) -> str:
    """To at least this many digits, never with an exponent."""
    return f"{number:.{max(count - 1 - math.floor(math.log10(number)), 0)}f}"


def _range(runs: Iterable[Result]) -> str:
    if not (seconds := [run.seconds for run in runs]):
        return "not certified"
    return " to ".join(dict.fromkeys(_digits(end(seconds), 2) for end in (min, max)))


def _milliseconds(result: Result) -> str:
    return " / ".join(_digits(1e3 * seconds) for seconds in (result.seconds, result.baseline))


def _payments(result: Result) -> str:
    return f"{result.row.payments:,.0f} of {result.row.edges:,}"


def _failure(result: Result) -> str:
    row = result.row
    if row.outcome == Outcome.REFUSED:
        return text(row.status)
    if row.outcome == Outcome.OUTRUN:
        return f"over {_digits(row.limit, 2)}"
    if row.outcome == Outcome.TIMEOUT:
        cause = f"out of time at {row.limit:g}"
    elif row.breach > MENDABLE:
        cause = f"breaks a bound by {row.breach:.0e}"
    elif row.outcome == Outcome.UNCERTIFIED and not math.isnan(row.error):
        cause = f"error {row.error:.0e}"
    else:
        cause = text(row.status or row.outcome)
    return f"**{cause}**" + ', called "optimal"' * row.claimed


def _times(results: Sequence[Result]) -> str:
    def line(name: str) -> Line:
        own = (result for result in results if result.row.contender == name)
        return f"`{name}`", _cells(own, lambda result: _digits(result.seconds))

    return _grid("Contender", map(line, contenders_in(results)))


def _by_size(results: Sequence[Result], show: Show) -> str:
    ordered = sorted(results, key=lambda r: (FAMILIES.index(r.row.instance), r.row.targets))
    lines: dict[str, dict[str, str]] = {}
    for result in ordered:
        label, size = f"`{result.row.instance}`", f"{result.row.targets:,} targets"
        lines.setdefault(label, {})[size] = _cell(result, show)
    sizes = [f"{size:,} targets" for size in sorted({result.row.targets for result in results})]
    rows = [[label, *(own.get(size, _NOT_RUN) for size in sizes)] for label, own in lines.items()]
    return _table(["Family", *sizes], rows)


def _whole(results: Results) -> str:
    runs = results.where(instance=WHOLE)

    def show(run: Result) -> str:
        least = min(r.row.objective for r in runs if r.passed and r.row.targets == run.row.targets)
        return f"{_digits(run.seconds)}, {run.row.objective / least - 1:.2%}"

    def line(name: str) -> Line:
        own = (run for run in runs if run.row.contender == name)
        return f"`{name}`", {f"{run.row.targets:,} targets": _cell(run, show) for run in own}

    return _grid("Contender", map(line, contenders_in(runs)))


def _horizons(results: Results) -> str:
    def show(run: Result) -> str:
        return f"{_digits(run.seconds)} s, {run.row.peak_mb:,.0f} MB"

    def line(name: str) -> Line:
        runs = results.by_family(contender=name, targets=HEADLINE)
        own = sorted((count, runs[family]) for family, count in HORIZONS.items() if family in runs)
        return f"`{name}`", {str(count): _cell(run, show) for count, run in own if len(own) > 1}

    return _grid(f"Periods, for {HEADLINE // 5:,} targets", map(line, ("default", "admm")))


def _claims(results: Sequence[Result]) -> str:
    rows = []
    for name in contenders_in(results):
        runs = [r for r in results if r.row.contender == name and r.competed]
        claims = [result.passed for result in runs if result.row.claimed]
        stopped = (Outcome.TIMEOUT, Outcome.SKIPPED, Outcome.OUTRUN)
        late = sum(result.row.outcome in stopped for result in runs)
        if runs and name not in of_kind("ranking"):
            counts = (
                len(runs),
                sum(result.passed for result in runs),
                late,
                len(claims),
                sum(claims),
            )
            rows.append([f"`{name}`", *map(str, counts)])
    headings = "Contender", "Instances", "Certified", "Stopped", 'Said "optimal"', "And it was"
    return _table(headings, rows)
