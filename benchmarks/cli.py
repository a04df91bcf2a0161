"""``python -m benchmarks``: run and report, or either step alone."""

from __future__ import annotations

import argparse
import math
import os
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from benchmarks import instances, machine, rows, runner, schedule
from benchmarks.contenders import CONTENDERS
from benchmarks.families import BASIC, FAMILIES
from benchmarks.instances import ROOT, Instance
from benchmarks.probes import PROBES
from benchmarks.report import page, tables
from bounded_sec.errors import ModelError, did_you_mean
from bounded_sec.model.limits import check_edge_count
from bounded_sec.wording import printable, printable_lines

_OUT = ROOT / "benchmarks" / "out"
_DOCS_PAGE = ROOT / "docs" / "benchmarks.md"
_PROBLEMS = "problems"
# With none of these, a run is the whole suite, and fit for the docs.
_SELECTIONS = ("instances", "sizes", "contenders", "probes")


def main(arguments: Sequence[str] | None = None) -> int:
    given = _parser().parse_args(arguments)
    try:
        if given.step == "report":
            return _report(given.rows or _newest_rows(), given.page or _DOCS_PAGE)
        stored = given.rows or _OUT / f"{time.strftime('%Y%m%d-%H%M%S')}.csv"
        selected = any(getattr(given, name) for name in _SELECTIONS)
        destination = given.page or (stored.with_suffix(".md") if selected else _DOCS_PAGE)
        page.around_markers(destination)  # Refuse a bad page before the run, and not after.
        if not _run(_cases(given), stored, given.minutes):
            return 130
        return 0 if given.step == "run" else _report(stored, destination)
    except ModelError as error:
        _tell(printable_lines(f"Error: {error}"))
        return 2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description="Time the solvers; see docs/benchmarks.md."
    )
    add = parser.add_argument
    add("step", nargs="?", choices=("run", "report"), help="only this step; it comes first")
    add("--minutes", type=_positive(float), default=20, help="the most that the run may take")
    add("--tier", choices=schedule.TIERS, help="up to 10,000 targets, or large for every size")
    networks = f"{', '.join(FAMILIES)}, {_PROBLEMS}, or the path of a network file"
    add("--instances", nargs="+", metavar="NAME", help=networks)
    add("--sizes", nargs="+", type=_positive(int), metavar="N", help="the families' targets")
    entrants = f"all, {', '.join(CONTENDERS)}"
    add("--contenders", nargs="+", choices=("all", *CONTENDERS), metavar="NAME", help=entrants)
    add("--probes", nargs="+", choices=PROBES, metavar="NAME", help=", ".join(PROBES))
    add("--budget", help="a total such as 2M, for the files named in --instances")
    add("--time-limit", type=_positive(float), metavar="SECONDS", help="for each solve")
    add("--repeats", type=_positive(int), metavar="N", help="exactly this many solves")
    add("--rows", type=Path, metavar="CSV", help="the store; cases already in it are not run again")
    add("--page", type=Path, metavar="MD", help="where the report goes")
    return parser


def _positive(kind: Callable[[str], float]) -> Callable[[str], float]:
    def number(typed: str) -> float:
        value = kind(typed.replace(",", "") if kind is int else typed)
        if not 0 < value < math.inf:
            raise argparse.ArgumentTypeError(f"{typed} is not a finite number above 0")
        return value

    return number


def _cases(given: argparse.Namespace) -> list[schedule.Case]:
    contenders = CONTENDERS if "all" in (given.contenders or ()) else given.contenders or ()
    entrants = list(dict.fromkeys([*contenders, *(given.probes or ())])) or None
    if any(getattr(given, name) for name in _SELECTIONS):
        cases = list(schedule.selected(_instances(given), entrants))
    else:
        largest = max(schedule.TIERS[given.tier or "large"])
        suite = schedule.suite(instances.problems(_tell))
        cases = [case for case in suite if case.instance.targets <= largest]
    return [case.changed(given.time_limit, given.repeats) for case in cases]


def _instances(given: argparse.Namespace) -> list[Instance]:
    """The families from small to large, then the files."""
    names = dict.fromkeys(given.instances or (BASIC if given.sizes else (*BASIC, _PROBLEMS)))
    sizes = sorted(set(given.sizes or schedule.TIERS[given.tier or "default"]))
    check_edge_count(5 * sizes[-1], f"a size of {sizes[-1]:,} targets")
    files = list(instances.problems(_tell)) if _PROBLEMS in names else []
    for name in (name for name in names if name not in (*FAMILIES, _PROBLEMS)):
        if not os.path.exists(name):
            hint = did_you_mean(name, (*FAMILIES, _PROBLEMS))
            raise ModelError(f"{name!r} is neither a family nor a file{hint}; see --help")
        files.append(instances.of_file(Path(name), given.budget))
    if len({file.name for file in files}) < len(files):
        raise ModelError("two files have the same name, so their rows would mix; rename one")
    return [Instance(name, size) for size in sizes for name in FAMILIES if name in names] + files


def _run(cases: Sequence[schedule.Case], stored: Path, minutes: float) -> bool:
    """Whether the run came to its end, or to that of its time."""
    run = runner.Run(runner.finished(rows.resume(stored)) if stored.exists() else {}, 60 * minutes)
    rows.append(stored, rows.Row(rows.SETUP, status=machine.describe()))
    _tell(f"{len(cases)} cases; the rows go to {_shown(stored)}")
    go_on = f"To go on, run the same command with --rows {_shown(stored)}"
    try:
        for row in run.rows(cases):
            rows.append(stored, row)
            if row.repeat == 1 or row.outcome not in rows.PASSED:
                _tell(_progress(row))
    except KeyboardInterrupt:
        _tell(f"Interrupted. {go_on}")
        return False
    if left := len(run.waiting(cases)):
        _tell(f"The time ran out before the last {left} cases. {go_on}")
    return True


def _progress(row: rows.Row) -> str:
    who = row.contender if row.experiment == rows.SOLVE else f"{row.experiment} {row.contender}"
    seconds = "" if math.isnan(row.seconds) else f", {row.seconds:.3g} s"
    return printable(f"{row.instance:>18} {row.targets:>9,}  {who:<28}{row.outcome}{seconds}")


def _report(stored: Path, destination: Path) -> int:
    results = page.write(stored, destination)
    print(tables.summary(results), tables.headline(results), sep="\n\n")
    _tell(f"Wrote {_shown(destination)}")
    return 0


def _newest_rows() -> Path:
    if newest := max(_OUT.glob("*.csv"), key=os.path.getmtime, default=None):
        return newest
    raise ModelError("there are no stored rows; run the benchmark, or name a file with --rows")


def _shown(path: Path) -> str:
    here = Path.cwd()
    return printable(path.relative_to(here) if path.is_relative_to(here) else path)


def _tell(message: str) -> None:
    print(message, file=sys.stderr)
