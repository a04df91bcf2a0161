"""Run the cases one after another, judge each answer, and hand over each row as it is made."""

from __future__ import annotations

import functools
import itertools
import time
from collections.abc import Iterable, Iterator

import pandas as pd

import bounded_sec as bs
from benchmarks import families
from benchmarks.check import Check, solve_or_stop
from benchmarks.contenders import CONTENDERS
from benchmarks.probes import UNTIMED, Fields
from benchmarks.rows import PASSED, SOLVE, Outcome, Row
from benchmarks.schedule import Case
from benchmarks.worker import Worker
from bounded_sec.jit import COMPILE_FROM_EDGES
from bounded_sec.model.network import form_of

Key = tuple[str, int, str]  # instance, targets, contender or probe

# Targets. Below this, fixed costs can make a smaller network the slower one.
_SIZE_DECIDES_FROM = 1_000


def finished(rows: pd.DataFrame) -> dict[Key, Row]:
    """The last row of each stored case that needs no more running."""
    enough = (rows["repeat"] > 0) | ~rows["outcome"].isin(PASSED) | rows["experiment"].isin(UNTIMED)
    stored = map(Row._make, rows[enough].itertuples(index=False))
    return {_key_of(row): row for row in stored}


def run(cases: Iterable[Case], done: dict[Key, Row]) -> Iterator[Row]:
    """Yield the rows of the cases that are not ``done``, and note them there."""
    waiting = [case for case in cases if _key(case) not in done]
    for instance, group in itertools.groupby(waiting, lambda case: case.instance):
        network = instance.builder()()
        check, edges = Check(network), form_of(network).n_edges
        if edges > COMPILE_FROM_EDGES // 5:
            _fill_numba_cache()
        for case in group:
            blank = _blank_row(case, edges)
            excused = _excuse(case, done)
            for row in [blank._replace(**excused)] if excused else _repeats(case, blank, check):
                done[_key(case)] = row
                yield row


def _key(case: Case) -> Key:
    return case.instance.name, case.instance.targets, case.entrant


def _key_of(row: Row) -> Key:
    return row.instance, row.targets, row.contender if row.experiment == SOLVE else row.experiment


def _blank_row(case: Case, edges: int) -> Row:
    row = Row(case.entrant, case.instance.name, case.instance.targets, edges, limit=case.limit)
    if contender := CONTENDERS.get(case.entrant):
        return row._replace(experiment=SOLVE, contender=case.entrant, tol=contender.tol)
    return row


def _excuse(case: Case, done: dict[Key, Row]) -> Fields:
    """Why a case is not worth starting, if it is not."""
    if (contender := CONTENDERS.get(case.entrant)) and not contender.installed:
        return {"outcome": Outcome.REFUSED, "status": f"{contender.needs} is not installed"}
    for (name, targets, entrant), last in done.items():
        same = (name, entrant) == (case.instance.name, case.entrant)
        smaller = _SIZE_DECIDES_FROM <= targets < case.instance.targets
        timed_out = same and smaller and last.outcome == Outcome.TIMEOUT
        # Time grows at least as fast as size, so a limit that grows more slowly is missed too.
        if timed_out and case.limit / last.limit < case.instance.targets / targets:
            return {"outcome": Outcome.SKIPPED, "status": f"out of time at {targets} targets"}
    return {}


def _repeats(case: Case, blank: Row, check: Check) -> Iterator[Row]:
    """Repeat 0 is cold. The worker waits while an answer is judged, so neither slows the other."""
    warm_seconds = 0.0
    with Worker(case.instance, case.entrant) as worker:
        for repeat in range(case.repeats + 1):
            start = time.perf_counter()
            measured = worker.measure(case.limit)
            warm_seconds += time.perf_counter() - start if repeat else 0.0
            rows = [_judged(blank._replace(repeat=repeat), fields, check) for fields in measured]
            yield from rows
            if warm_seconds >= case.patience or any(row.outcome not in PASSED for row in rows):
                return


def _judged(blank: Row, fields: Fields, check: Check) -> Row:
    answer = fields.pop("answer", None)
    if answer is None:
        return blank._replace(**fields)
    verdict = check.verdict(answer, blank.tol)
    return blank._replace(
        outcome=Outcome.CERTIFIED if verdict.certified else Outcome.UNCERTIFIED,
        status=answer.status,
        claimed=int(answer.claimed),
        rounds=answer.rounds,
        error=verdict.error,
        breach=verdict.breach,
        objective=verdict.objective,
        **fields,
    )


@functools.cache
def _fill_numba_cache() -> None:
    """Compiling happens once for an installation, so no case is charged for it."""
    for family in families.FAMILIES:
        network = bs.Network.from_tables(*families.tables(family, COMPILE_FROM_EDGES // 2, 20))
        solve_or_stop(network, method=bs.Interior(), tol=1e-2)
        solve_or_stop(network, method=bs.ADMM(nodes="compiled", max_rounds=3))
