"""Measurements that are not races: building, a warm start, and the re-solve of a node.

A probe takes a function that builds the network, and yields the fields of its rows.
"""

from __future__ import annotations

import importlib.util
import time
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

import bounded_sec as bs
from benchmarks.rows import Outcome
from bounded_sec.form.arrays import Floats
from bounded_sec.form.sides import Side
from bounded_sec.model.network import form_of
from bounded_sec.solvers.feasibility import check_feasible
from bounded_sec.solvers.methods import SOLVERS

if TYPE_CHECKING:
    from bounded_sec.conic.program import Program

Build = Callable[[], bs.Network]
Fields = dict[str, Any]

_BUDGET_CHANGE = 0.01
_MOST_NODES = 40


def build_and_check(build: Build) -> Iterator[Fields]:
    """``from_tables``, and the checks with which ``solve`` begins."""
    start = time.perf_counter()
    network = build()
    built = time.perf_counter()
    check_feasible(form_of(network))
    yield {"seconds": time.perf_counter() - start, "build_seconds": built - start}


def warm_start(build: Build) -> Iterator[Fields]:
    """ADMM's rounds after each budget moves up or down: from the old plan, and from nothing."""
    network, method = build(), bs.ADMM(nodes="compiled")
    sources = form_of(network).sources
    factors = 1 + _BUDGET_CHANGE * np.random.default_rng(0).choice([-1, 1], sources.size)
    budgets = np.maximum(sources.upper * factors, sources.lower)
    changed = network.replace(budget=dict(zip(sources.names, budgets, strict=True)))
    old, afresh = bs.solve(network, method), bs.solve(changed, method)
    carried = bs.solve(changed, method, warm_start=old)
    certified = all(plan.status == "optimal" for plan in (old, afresh, carried))
    yield {
        "contender": "admm",
        "outcome": Outcome.CERTIFIED if certified else Outcome.UNCERTIFIED,
        "rounds": carried.rounds,
        "baseline": afresh.rounds,
    }


def node_resolve(build: Build) -> Iterator[Fields]:
    """Seconds a node, by our re-solve and by ``Problem.solve``, in a late round of ADMM."""
    network = build()
    form, plan = form_of(network), bs.solve(network)
    assert plan._edge_prices is not None
    amounts = form.in_form_order(plan.flows["amount"].to_numpy())
    prices = form.in_form_order(plan._edge_prices)
    centre = amounts * np.random.default_rng(0).uniform(0.9, 1.1, len(amounts))
    penalty = np.full(len(amounts), (abs(prices).mean() or 1.0) / (amounts.mean() or 1.0))
    for side in form.sides:
        part, edges = side.take(np.arange(side.size) < _MOST_NODES)
        for solver in (name for name in SOLVERS if importlib.util.find_spec(name.lower())):
            if timed := _both_routes(part, solver, centre[edges], prices[edges], penalty[edges]):
                yield {"contender": f"{solver.lower()} {side.kind}", **timed}


def _both_routes(side: Side, solver: str, *given: Floats) -> Fields:
    """``error`` is how far apart the two routes' steps are, for the median node."""
    from bounded_sec.conic.nodes import NodePrograms

    programs = NodePrograms(side, solver=solver)
    numbers = programs.step_numbers(*given)
    ours, plain, differences = [], [], []
    for group in programs.groups:
        values = numbers.of(group)
        # Both routes compile on their first call.
        group.program.solve({name: rows[:1] for name, rows in values.items()})
        _plain_solve(group.program, values, 0, solver)
        start = time.perf_counter()
        answers = group.program.solve(values)
        ours.append(time.perf_counter() - start)
        for row, answer in enumerate(answers):
            seconds, step = _plain_solve(group.program, values, row, solver)
            plain.append(seconds)
            differences.append(abs(step - answer.values).max() if answer else np.inf)
    if not plain:
        return {}
    error = float(np.median(differences))
    return {"seconds": sum(ours) / len(plain), "baseline": sum(plain) / len(plain), "error": error}


def _plain_solve(
    program: Program, values: dict[str, Floats], row: int, solver: str
) -> tuple[float, Any]:
    """The seconds and the step. Setting the parameters is left off the clock."""
    import cvxpy as cp

    problem, step, _ = program.loaded(values, row)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        try:
            problem.solve(solver=solver)
        except cp.SolverError:
            step.value = None
        return time.perf_counter() - start, np.inf if step.value is None else step.value


PROBES = {"build": build_and_check, "warm-start": warm_start, "node": node_resolve}
# A count of rounds is the same every time.
UNTIMED = ("warm-start",)
