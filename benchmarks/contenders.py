"""Who competes. Each imports its solver when it is first called."""

from __future__ import annotations

import importlib.util
import pkgutil
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import bounded_sec as bs
from benchmarks.problem import Answer, Problem, rescaled

SOLVERS = ("CLARABEL", "ECOS", "SCS")


@dataclass(frozen=True)
class Contender:
    """``run`` returns the seconds that count and the answer. Ours takes a network, and a peer its
    problem. ``kind`` is "ours", "cvxpy", "ipopt", "scip" or "ranking".
    """

    run: Callable[..., tuple[float, Answer]]
    kind: str
    needs: str | None = None  # a package that may be missing
    convex: bool = True  # whether it takes a convex problem
    whole: bool = False  # and whether whole controls

    @property
    def installed(self) -> bool:
        return self.needs is None or importlib.util.find_spec(self.needs) is not None


def answer_of(plan: bs.Plan) -> Answer:
    """Read from the plan's public tables, which are in the order of the network's own."""
    controls, rules, attacks = plan.controls, plan.rules, plan.attacks
    z, prices, shares = plan.flows["amount"], [plan.sources["price"]], None
    if len(controls):
        z = controls["share"]
    if len(rules):
        prices.append(-rules["price"])  # The families' rules are floors.
    if len(attacks):
        shares = attacks.set_index("target")["share"].reindex(plan.targets.index).to_numpy()
    numbers = z.to_numpy(float), np.concatenate(prices), shares
    return Answer(
        str(plan.status), plan.status == "optimal", *numbers, plan.rounds, plan.lower_bound
    )


def _ours(method: Callable[[], Any], needs: str | None = None, **settings: Any) -> Contender:
    """The clock covers all of ``solve``: checks, method, certificate and tables."""

    def run(network: bs.Network, **more: Any) -> tuple[float, Answer]:
        start = time.perf_counter()
        plan = bs.solve(network, method(), **settings, **more)
        return time.perf_counter() - start, answer_of(plan)

    return Contender(run, "ours", needs, whole=True)


def _peer(
    kind: str, function: str, rescale: bool = False, **settings: Any
) -> Callable[..., Contender]:
    """The clock covers rescaling, modelling and solving. Reading the tables is free."""

    def run(problem: Problem) -> tuple[float, Answer]:
        solve = pkgutil.resolve_name(f"benchmarks.peers.{function}")
        start = time.perf_counter()
        scaled, unit, price_unit = rescaled(problem) if rescale else (problem, 1.0, 1.0)
        answer = solve(scaled, **settings)
        if answer.z is not None:
            answer = answer._replace(z=answer.z * unit)
        if answer.multipliers is not None:
            answer = answer._replace(multipliers=answer.multipliers * price_unit)
        return time.perf_counter() - start, answer

    return partial(Contender, run, kind)


def _on_each_solver(prefix: str, method: Callable[..., Any]) -> dict[str, Contender]:
    return {
        f"{prefix}-{solver.lower()}": _ours(partial(method, solver=solver), solver.lower())
        for solver in SOLVERS
    }


def _cvxpy_models() -> dict[str, Contender]:
    models = {}
    for units in ("rescaled", "plain"):
        for solver in SOLVERS:
            for powers in ("rational",) if solver == "ECOS" else ("cones", "rational"):
                settings = {"solver": solver, "power_cones": powers == "cones"}
                peer = _peer("cvxpy", "conic:solve_cvxpy", units == "rescaled", **settings)
                name = f"{units}-{solver.lower()}-{powers}"
                models[name] = peer(solver.lower(), whole=solver == "ECOS")
    return models


CONTENDERS = {
    "default": _ours(lambda: None),
    "default-1-thread": _ours(lambda: None, threads=1),
    "interior": _ours(bs.Interior),
    "water-filling": _ours(bs.WaterFilling),
    "admm": _ours(partial(bs.ADMM, nodes="compiled")),
    "admm-paper": _ours(partial(bs.ADMM.paper, nodes="compiled")),
    **_on_each_solver("admm", partial(bs.ADMM, nodes="cvxpy")),
    "central": _ours(bs.Central),
    **_on_each_solver("central", bs.Central),
    **_cvxpy_models(),
    "ipopt": _peer("ipopt", "ipopt:solve_ipopt", rescale=True)("casadi"),
    "scip": _peer("scip", "scip:solve_scip")("pyscipopt", convex=False, whole=True),
    "ranking": _peer("ranking", "ranking:rank", greedy=False)(convex=False, whole=True),
    "ranking-greedy": _peer("ranking", "ranking:rank", greedy=True)(convex=False, whole=True),
}


def of_kind(*kinds: str) -> tuple[str, ...]:
    return tuple(name for name, contender in CONTENDERS.items() if contender.kind in kinds)
