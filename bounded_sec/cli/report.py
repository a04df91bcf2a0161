"""``bounded-sec report``."""

from __future__ import annotations

import logging
import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import bounded_sec as bs
from bounded_sec.atomic import write_atomically
from bounded_sec.cli import console
from bounded_sec.cli.command import ExitStatus
from bounded_sec.cli.options import MethodOptions, NetworkOptions
from bounded_sec.errors import ModelError
from bounded_sec.wording import Money

if TYPE_CHECKING:
    from bounded_sec.files.networks import Loaded
    from bounded_sec.report.study import Study
    from bounded_sec.solvers.methods import Method

_LONGEST_CURRENCY = 12


@dataclass(frozen=True)
class PageOptions:
    """Where the page goes, and what it says beyond the plan."""

    out: Annotated[Path, Option(metavar="FILE", help="The page to write.")] = Path("report.html")
    title: Annotated[str, Option(metavar="TEXT", help="The heading.")] = "Security spending plan"
    currency: Annotated[
        str, Option(metavar="SIGN", help="Shown with every amount, such as '$' or EUR.")
    ] = ""
    note: Annotated[
        list[str] | None, Option(metavar="TEXT", help="An assumption to list. Repeatable.")
    ] = None
    draws: Annotated[
        int, Option(metavar="N", min=0, help="Sets of losses that test stability; 0 for none.")
    ] = 200
    seed: Annotated[int, Option(metavar="N", min=0, help="The seed of those draws.")] = 0

    def check(self) -> None:
        if self.out.suffix.lower() not in (".html", ".htm"):
            raise ModelError(
                f"{self.out}: a report is written as .html; end the name so. "
                "For a PDF, print the page from a browser"
            )
        if len(self.currency) > _LONGEST_CURRENCY:
            raise ModelError(f"--currency is {self.currency!r}; give a sign or a code, such as EUR")


def report(given: NetworkOptions, page: PageOptions, how: MethodOptions) -> ExitStatus:
    """Write one page for a decision maker.

    The plan it recommends has gamma = 1; a lower gamma adds the cost of misperception. The column
    current adds an audit of today's spending, and ranges of the losses the plan's stability.
    --method and --tol serve the recommended plan. --time-limit bounds all solves together; without
    it, an analysis that would take long is cut short, and the page says so.
    """
    from bounded_sec.analysis.variants import Totals
    from bounded_sec.report.page import render

    page.check()
    with _warnings_kept() as warnings:
        method, loaded = how.build(), given.read(page.out, currency=page.currency)
        study = _study(loaded, method, page, how)
    notes = (
        _without_folders(note, loaded.inputs)
        for note in warnings
        if not note.startswith("assumed: ")
    )
    text = render(
        study,
        title=page.title,
        origin=loaded.register,
        version=bs.__version__,
        currency=page.currency,
        notes=[*(page.note or ()), *dict.fromkeys(notes)],
    )
    write_atomically(page.out.expanduser(), text)
    budget = Money(page.currency).about(Totals(study.net).today)
    each = " a period" if study.solution.form.horizon else ""
    console.show(f"Wrote {page.out}, for a budget of {budget}{each}")
    for reason in study.left_out:
        console.tell(f"Note: {reason}")
    if doubt := _doubt(study):
        console.tell(f"Warning: {doubt}")
    return ExitStatus.of(not doubt)


def _study(loaded: Loaded, method: Method | None, page: PageOptions, how: MethodOptions) -> Study:
    from bounded_sec.report.study import make_study

    start = time.monotonic()
    with console.progress("Solving") as callback:
        unbiased = loaded.network.replace(gamma=1.0)
        plan = bs.solve(unbiased, method, tol=how.tol, time_limit=how.time_limit, callback=callback)
    deadline = start + (math.inf if how.time_limit is None else how.time_limit)
    with console.progress("Analysing") as callback:
        return make_study(
            *(loaded.network, plan, page.draws, page.seed, deadline, callback),
            assumptions=loaded.assumptions,
            currency=page.currency,
            solve_seconds=time.monotonic() - start,
        )


def _without_folders(note: str, inputs: tuple[Path, ...]) -> str:
    """The page is passed on, so it names each input without saying where that is kept."""
    names = {str(form): path.resolve().name for path in inputs for form in (path, path.resolve())}
    for path in sorted(names, key=len, reverse=True):
        note = note.replace(path, names[path]) if os.sep in path else note
    return note


def _doubt(study: Study) -> str:
    if study.plan.status != bs.Status.OPTIMAL:
        return f"the plan is not certified, and the page says so. {study.plan.message}"
    if study.unfinished:
        return f"the page lacks some analyses, because {study.unfinished}"
    return "" if study.certified else "some analyses are not certified, and the page marks them"


@contextmanager
def _warnings_kept() -> Iterator[list[str]]:
    """Collect the notes and warnings on the input: the page's reader never sees this terminal."""
    kept: list[str] = []

    class Keeper(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            kept.append(record.getMessage())

    logger, keeper = logging.getLogger("bounded_sec"), Keeper(logging.INFO)
    logger.addHandler(keeper)
    try:
        yield kept
    finally:
        logger.removeHandler(keeper)
