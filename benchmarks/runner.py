"""Run the cases one after another, judge each answer, and hand over each row as it is made."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

import bounded_sec as bs
from benchmarks.check import Check
from benchmarks.contenders import CONTENDERS, answer_of, of_kind
from benchmarks.families import WHOLE
from benchmarks.instances import Instance
from benchmarks.probes import Fields
from benchmarks.problem import Answer, problem_of
from benchmarks.rows import PASSED, SOLVE, Outcome, Row, timings
from benchmarks.schedule import Case
from benchmarks.worker import Worker

Key = tuple[str, int, str]  # instance, targets, contender or probe

# Targets. Below this, fixed costs can make a smaller network the slower one.
_SIZE_DECIDES_FROM = 1_000
_REFERENCE_SECONDS = 60
# Kept back from the run's time: for the last case's preparation and check, and for the report.
_SHARE_KEPT_BACK = 0.025


def finished(rows: pd.DataFrame) -> dict[Key, Row]:
    """The last row of each stored case."""
    stored = map(Row._make, timings(rows).itertuples(index=False))
    return {
        (r.instance, r.targets, r.contender if r.experiment == SOLVE else r.experiment): r
        for r in stored
    }


class Run:
    """Adds to the cases that are ``done``, for at most this many seconds."""

    def __init__(self, done: dict[Key, Row], seconds: float = math.inf) -> None:
        self._done = done
        self._deadline = time.monotonic() + seconds * (1 - _SHARE_KEPT_BACK)

    def waiting(self, cases: Iterable[Case]) -> list[Case]:
        return [case for case in cases if _key(case) not in self._done]

    def rows(self, cases: Iterable[Case]) -> Iterator[Row]:
        for case in self.waiting(cases):
            if time.monotonic() >= self._deadline:
                return
            blank = Row(case.entrant, case.instance.name, case.instance.targets, limit=case.limit)
            if case.entrant in CONTENDERS:
                blank = blank._replace(experiment=SOLVE, contender=case.entrant)
            excuse = self._excuse(case)
            for row in [blank._replace(**excuse)] if excuse else self._repeats(case, blank):
                self._done[_key(case)] = row
                yield row

    def _excuse(self, case: Case) -> Fields:
        """Why a case is not worth starting, if it is not."""
        instance = case.instance
        if contender := CONTENDERS.get(case.entrant):
            if not contender.installed:
                return {"outcome": Outcome.REFUSED, "status": f"{contender.needs} is not installed"}
            if not (contender.whole if instance.name == WHOLE else contender.convex):
                return {"outcome": Outcome.REFUSED, "status": "does not apply"}
        for (name, targets, entrant), last in self._done.items():
            same = (name, entrant) == (instance.name, case.entrant)
            smaller = _SIZE_DECIDES_FROM <= targets < instance.targets
            timed_out = same and smaller and last.outcome == Outcome.TIMEOUT
            # Time grows at least as fast as size, so a limit that grows more slowly is missed too.
            if timed_out and case.limit / last.limit < instance.targets / targets:
                return {"outcome": Outcome.SKIPPED, "status": f"out of time at {targets} targets"}
        return {}

    def _time_to_beat(self, case: Case) -> float:
        """Only the fastest CVXPY model counts, so a slow one need not finish."""
        family = of_kind("cvxpy") if case.entrant in of_kind("cvxpy") else ()
        rivals = (self._done.get((*_key(case)[:2], name)) for name in family)
        fastest = min((r.seconds for r in rivals if r and r.outcome in PASSED), default=math.inf)
        return 1.1 * fastest + 0.2

    def _repeats(self, case: Case, blank: Row) -> Iterator[Row]:
        """The worker waits while an answer is judged, so neither slows the other."""
        spent, to_beat = 0.0, self._time_to_beat(case)
        with Worker(case.instance, case.entrant) as worker:
            for repeat in range(1, case.repeats + 1):
                left = max(self._deadline - time.monotonic(), 0.0)
                limit = min(case.limit, to_beat if repeat == 1 else math.inf)
                measured = worker.measure(min(limit, left))
                if measured and measured[0].get("outcome") == Outcome.TIMEOUT:
                    if left < limit:
                        return
                    if limit < case.limit:
                        measured = [{"outcome": Outcome.OUTRUN, "limit": limit}]
                rows = [_judged(blank._replace(repeat=repeat), f, case.instance) for f in measured]
                yield from rows
                spent += np.nansum([(row.seconds, row.build_seconds) for row in rows])
                if spent >= case.patience or any(row.outcome not in PASSED for row in rows):
                    return


def _key(case: Case) -> Key:
    return case.instance.name, case.instance.targets, case.entrant


def _judged(blank: Row, fields: Fields, instance: Instance) -> Row:
    answer = fields.pop("answer", None)
    if answer is None:
        return blank._replace(**fields)
    check = _check_of(instance)
    verdict = check.verdict(answer)
    outcome = Outcome.CERTIFIED if verdict.certified else Outcome.UNCERTIFIED
    if blank.contender in of_kind("ranking") and verdict.breach == 0:
        outcome = Outcome.MEASURED
    if answer.z is not None:
        fields |= {"edges": len(answer.z), "payments": np.count_nonzero(answer.z > 0)}
    return blank._replace(
        tol=check.tol,
        outcome=outcome,
        status=answer.status,
        claimed=int(answer.claimed),
        rounds=answer.rounds,
        error=verdict.error,
        breach=verdict.breach,
        objective=verdict.objective,
        **fields,
    )


@functools.lru_cache(maxsize=2)
def _check_of(instance: Instance) -> Check:
    def reference() -> Answer:
        network = bs.Network.from_tables(**instance.tables())
        plan = bs.solve(network, time_limit=_REFERENCE_SECONDS)
        if plan.status == "interrupted":  # `solve` takes Ctrl-C for itself; it must end the run.
            raise KeyboardInterrupt
        return answer_of(plan)

    return Check(problem_of(instance.tables()), reference)
