"""The report's sections, in Markdown."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from benchmarks.check import MENDABLE
from benchmarks.contenders import CONTENDERS
from benchmarks.families import FAMILIES
from benchmarks.instances import FILE
from benchmarks.report import figures
from benchmarks.report.results import Result, Results, contenders_in
from benchmarks.rows import SOLVE, Outcome
from benchmarks.schedule import HEADLINE_SIZE
from bounded_sec.wording import printable

_NOT_RUN = "not run"
Line = tuple[str, Mapping[str, str]]  # a row's label, and its cells by column


def goals(results: Results) -> str:
    marks = {True: "yes", False: "**no**", None: ""}
    rows = [(f.name, f.goal, f.shown, marks[f.met]) for f in figures.figures(results)]
    return _table(("Figure", "Goal", "Measured", "Met"), rows)


def sections(results: Results) -> Iterator[tuple[str, str]]:
    """Each heading and its text, which is empty if nothing of the kind was run."""
    yield f"Against plain CVXPY at {HEADLINE_SIZE:,} targets", _headline(results)
    for size in reversed(results.sizes()):
        at_size = [r for r in results.where(targets=size) if r.row.instance in FAMILIES]
        yield f"Seconds at {size:,} targets: warm (cold)", _times(at_size)
    files = [r for r in results.where() if r.row.instance not in FAMILIES]
    yield "Seconds on files: warm (cold)", _times(files)
    yield 'How often "optimal" was true', _claims(results.where())
    yield "Peak memory in MB, largest over the families", _memory(results)
    yield "Rounds of `admm`", _rounds(results)
    yield "Seconds to build and check (`from_tables` alone)", _building(results)
    yield "Time over that at a tenth of the size", _growth(results)
    yield "Milliseconds a node: re-solve / `Problem.solve`", _nodes(results)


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


def _cells(results: Iterable[Result], show: Callable[[Result], str]) -> dict[str, str]:
    return {r.row.instance: show(r) if r.passed else _failure(r) for r in results}


def _seconds(seconds: float) -> str:
    """To three digits, never with an exponent."""
    return f"{seconds:.{max(2 - math.floor(math.log10(seconds)), 0)}f}"


def _failure(result: Result) -> str:
    row = result.row
    if row.outcome == Outcome.REFUSED:
        return text(row.status)
    if row.outcome == Outcome.TIMEOUT:
        cause = "out of time"
    elif row.breach > MENDABLE:
        cause = f"breaks a bound by {row.breach:.0e}"
    elif row.outcome == Outcome.UNCERTIFIED and not math.isnan(row.error):
        cause = f"error {row.error:.0e}"
    else:
        cause = text(row.status or row.outcome)
    cause += ', called "optimal"' if row.claimed else ""
    return f"**{row.limit:g}**: {cause}" if row.experiment == SOLVE else cause


def _headline(results: Results) -> str:
    plain = figures.fastest_plain(results, HEADLINE_SIZE)
    if not plain:
        return ""

    def timing(result: Result) -> str:
        return f"{_seconds(result.warm)} s, median of {result.repeats}"

    families = results.by_family(targets=HEADLINE_SIZE)
    winners = {
        f: f"`{plain[f].row.contender}`" if f in plain else "none certified" for f in families
    }
    unsolved = dict.fromkeys(families, "")
    lines: list[Line] = [("Fastest plain model", winners)]
    lines.append(("Its time", unsolved | _cells(plain.values(), timing)))
    for contender in ("interior", "admm"):
        ours = results.by_family(contender=contender, targets=HEADLINE_SIZE)
        ratios = figures.speed_ups(results, contender, HEADLINE_SIZE)
        lines.append((f"`{contender}`", _cells(ours.values(), timing)))
        lines.append(("Speed-up", unsolved | {f: f"{ratio:.1f}x" for f, ratio in ratios.items()}))
    return _grid("", lines)


def _times(results: Sequence[Result]) -> str:
    def timing(result: Result) -> str:
        return f"{_seconds(result.warm)} ({_seconds(result.cold)})"

    present = contenders_in(results)
    lines = [
        (f"`{name}`", _cells((r for r in results if r.row.contender == name), timing))
        for name in present
    ]
    absent = ", ".join(f"`{name}`" for name in CONTENDERS if name not in present)
    return _grid("Contender", lines) + (f"\n\nNot run: {absent}." if present and absent else "")


def _claims(results: Sequence[Result]) -> str:
    rows = []
    for name in contenders_in(results):
        runs = [r for r in results if r.row.contender == name and r.competed]
        claims = [result.passed for result in runs if result.row.claimed]
        true = f"{sum(claims)} ({sum(claims) / len(claims):.0%})" if claims else ""
        late = sum(r.row.outcome in (Outcome.TIMEOUT, Outcome.SKIPPED) for r in runs)
        if runs:
            counts = len(runs), sum(result.passed for result in runs), late, len(claims)
            rows.append([f"`{name}`", f"{runs[0].row.tol:g}", *map(str, counts), true])
    headings = "Contender", "Judged at", "Instances", "Certified", "Out of time"
    return _table([*headings, 'Said "optimal"', "And it was"], rows)


def _memory(results: Results) -> str:
    def peaks(name: str) -> Iterator[tuple[str, str]]:
        for size in results.sizes():
            runs = results.by_family(contender=name, targets=size).values()
            if any(result.competed for result in runs):
                known = [r.row.peak_mb for r in runs if not math.isnan(r.row.peak_mb)]
                yield f"{size:,} targets", f"{max(known):,.0f}" if known else "no answer"

    names = contenders_in(results.where())
    return _grid("Contender", [(f"`{name}`", dict(peaks(name))) for name in names])


def _rounds(results: Results) -> str:
    def restart(result: Result) -> str:
        saved = figures.rounds_saved(result)
        return f"{result.row.rounds:.0f} / {result.baseline:.0f}, saving {saved:.0%}"

    lines: list[Line] = []
    for size in results.sizes():
        runs = results.by_family(contender="admm", targets=size).values()
        lines.append((f"{size:,}", _cells(runs, lambda result: f"{result.row.rounds:.0f}")))
    for size in results.sizes("warm-start"):
        runs = results.by_family("warm-start", targets=size).values()
        lines.append((f"{size:,}, budgets moved: warm start / afresh", _cells(runs, restart)))
    return _grid("Targets", lines)


def _building(results: Results) -> str:
    def timing(result: Result) -> str:
        return f"{_seconds(result.warm)} ({_seconds(result.build_seconds)})"

    sizes = sorted({result.row.targets for result in results.where("build")})
    lines = [(f"{n:,}", _cells(results.where("build", targets=n), timing)) for n in sizes]
    return _grid("Targets", lines)


def _growth(results: Results) -> str:
    lines: dict[str, dict[str, str]] = {}
    for subject, ratios in (
        ("`interior`", figures.growth(results, SOLVE, contender="interior")),
        ("Build and check", figures.growth(results, "build")),
    ):
        for (family, size), ratio in ratios.items():
            cell = f"{ratio:.1f}x" if ratio < math.inf else "failed"
            lines.setdefault(f"{subject}, {size:,} targets", {})[family] = cell
    return _grid("", lines.items())


def _nodes(results: Results) -> str:
    def costs(result: Result) -> str:
        pair = " / ".join(_seconds(1e3 * seconds) for seconds in (result.warm, result.baseline))
        return f"{pair} = {figures.resolve_cost(result):.2f}"

    kinds = sorted({result.row.contender for result in results.where("node")})
    lines = [(kind, _cells(results.where("node", contender=kind), costs)) for kind in kinds]
    return _grid("Solver and node", lines)
