"""Measurements that are not races.

A probe takes an instance, and yields the fields of its rows.
"""

from __future__ import annotations

import importlib.util
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

import bounded_sec as bs
from benchmarks.contenders import SOLVERS
from benchmarks.families import WHOLE
from benchmarks.instances import ROOT, Instance
from benchmarks.rows import Outcome
from bounded_sec.form.arrays import Floats
from bounded_sec.form.sides import Side
from bounded_sec.model.network import form_of
from bounded_sec.solvers.feasibility import check_feasible

if TYPE_CHECKING:
    from bounded_sec.conic.program import Program

Fields = dict[str, Any]

TIME_LIMIT = 1.0
DRAWS = 50
_BUDGET_CHANGE = 0.01
_MOST_NODES = 40
_FIRST_SOLVE = """
import pickle, sys, time
import bounded_sec as bs
network = pickle.load(sys.stdin.buffer).builder()()
start = time.perf_counter()
plan = bs.solve(network, bs.ADMM("compiled") if sys.argv[1] == "admm" else None)
print(time.perf_counter() - start, plan.status)
"""


def _timed(work: Callable[..., Any], *arguments: Any, **settings: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work(*arguments, **settings)
    return time.perf_counter() - start, result


def _outcome(certified: bool) -> Outcome:
    return Outcome.CERTIFIED if certified else Outcome.UNCERTIFIED


def build_and_check(instance: Instance) -> Iterator[Fields]:
    """``from_tables``, and the checks with which ``solve`` begins."""
    building, network = _timed(instance.builder())
    checking, _ = _timed(lambda: check_feasible(form_of(network)))
    yield {"seconds": building + checking, "build_seconds": building}


def verification(instance: Instance) -> Iterator[Fields]:
    seconds, result = _timed(bs.verify, instance.builder()())
    yield {"seconds": seconds, "outcome": _outcome(result.passed)}


def first_solve(instance: Instance) -> Iterator[Fields]:
    """The first solve of a new process with an empty cache of machine code, and then a full one."""
    for method in ("default", "admm"):
        with tempfile.TemporaryDirectory() as cache:
            runs = [
                subprocess.run(
                    [sys.executable, "-c", _FIRST_SOLVE, method],
                    input=pickle.dumps(instance),
                    env={**os.environ, "NUMBA_CACHE_DIR": cache},
                    cwd=ROOT,
                    stdout=subprocess.PIPE,
                    check=True,
                ).stdout.split()
                for _ in range(2)
            ]
        (empty, full), statuses = zip(*runs, strict=True)
        timings = {"seconds": float(empty), "baseline": float(full)}
        yield {"contender": method, "outcome": _outcome(set(statuses) == {b"optimal"}), **timings}


def time_limit(instance: Instance) -> Iterator[Fields]:
    """When each method returns, given a limit and a tolerance that it cannot reach in that time."""
    build = instance.builder()
    methods: dict[str, Any] = {"default": None}
    if instance.name != WHOLE:
        methods |= {"admm": bs.ADMM("compiled"), "admm-clarabel": bs.ADMM("cvxpy")}
        methods |= {"central": bs.Central()}
    for name, method in methods.items():
        seconds, plan = _timed(bs.solve, build(), method, tol=1e-15, time_limit=TIME_LIMIT)
        yield {"contender": name, "seconds": seconds, "status": str(plan.status)}


def analyses(instance: Instance) -> Iterator[Fields]:
    """Seconds for each plan of an analysis, against one solve of its own."""
    tables = dict(instance.tables())
    losses = tables["targets"]["loss"]
    tables["targets"] = tables["targets"].assign(
        gamma=1.0, loss_low=losses / 2, loss_high=losses * 2
    )
    alone = np.median([_timed(bs.solve, bs.Network.from_tables(**tables))[0] for _ in range(5)])
    budgets = tables["sources"]["budget"].sum() * np.linspace(0.5, 2, DRAWS)
    for name, argument in (("stability", DRAWS), ("frontier", budgets)):
        seconds, found = _timed(
            getattr(bs.analysis, name), bs.Network.from_tables(**tables), argument
        )
        timings = {"seconds": seconds / DRAWS, "baseline": alone}
        yield {"contender": name, "outcome": _outcome(found.certified), **timings}


def warm_start(instance: Instance) -> Iterator[Fields]:
    """ADMM's rounds after each budget moves up or down: from the old plan, and from nothing."""
    network, method = instance.builder()(), bs.ADMM(nodes="compiled")
    sources = form_of(network).sources
    factors = 1 + _BUDGET_CHANGE * np.random.default_rng(0).choice([-1, 1], sources.size)
    budgets = np.maximum(sources.upper * factors, sources.lower)
    changed = network.replace(budget=dict(zip(sources.names, budgets, strict=True)))
    old, afresh = bs.solve(network, method), bs.solve(changed, method)
    carried = bs.solve(changed, method, warm_start=old)
    yield {
        "contender": "admm",
        "outcome": _outcome(all(plan.status == "optimal" for plan in (old, afresh, carried))),
        "rounds": carried.rounds,
        "baseline": afresh.rounds,
    }


def node_resolve(instance: Instance) -> Iterator[Fields]:
    """Seconds a node, by our re-solve and by ``Problem.solve``, in a late round of ADMM."""
    network = instance.builder()()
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


PROBES = {
    "build": build_and_check,
    "verify": verification,
    "first-solve": first_solve,
    "time-limit": time_limit,
    "analyses": analyses,
    "warm-start": warm_start,
    "node": node_resolve,
}
# The others are slow, or count rounds, which are the same every time.
REPEATED = ("build", "node")
