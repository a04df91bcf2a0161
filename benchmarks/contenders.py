"""Who competes. Each imports its solver when first called, so a cold run pays for that."""

from __future__ import annotations

import importlib.util
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import bounded_sec as bs
from benchmarks.answer import Answer
from bounded_sec.form.standard import Form
from bounded_sec.model.network import form_of
from bounded_sec.solvers.methods import SOLVERS, Method

TOL = 1e-6
EXACT_TOL = 1e-9


@dataclass(frozen=True)
class Contender:
    """``run`` solves a network, and returns the seconds that count and the answer."""

    run: Callable[[bs.Network], tuple[float, Answer]]
    tol: float = TOL
    needs: str | None = None  # a package that may be missing

    @property
    def installed(self) -> bool:
        return self.needs is None or importlib.util.find_spec(self.needs) is not None


def _ours(method: Callable[[], Method], tol: float = TOL, needs: str | None = None) -> Contender:
    """The clock covers all of ``solve``: checks, method, certificate and tables."""

    def run(network: bs.Network) -> tuple[float, Answer]:
        start = time.perf_counter()
        plan = bs.solve(network, method(), tol=tol)
        return time.perf_counter() - start, Answer.of_plan(plan, form_of(network))

    return Contender(run, tol, needs)


def _theirs(solve: Callable[[Form], Answer], needs: str) -> Contender:
    """The clock covers modelling and solving. Reading the network and judging are free."""

    def run(network: bs.Network) -> tuple[float, Answer]:
        form = form_of(network)
        start = time.perf_counter()
        answer = solve(form)
        return time.perf_counter() - start, answer

    return Contender(run, TOL, needs)


def _plain(solver: str, power_cones: bool) -> Contender:
    def solve(form: Form) -> Answer:
        from benchmarks.plain import solve_plain

        return solve_plain(form, solver, power_cones)

    return _theirs(solve, solver.lower())


def _ipopt(form: Form) -> Answer:
    from benchmarks.ipopt import solve_ipopt

    return solve_ipopt(form)


def _on_each_solver(prefix: str, method: Callable[..., Method]) -> dict[str, Contender]:
    return {
        f"{prefix}-{solver.lower()}": _ours(partial(method, solver=solver), needs=solver.lower())
        for solver in SOLVERS
    }


CONTENDERS = {
    "interior": _ours(bs.Interior, EXACT_TOL),
    "water-filling": _ours(bs.WaterFilling, EXACT_TOL),
    "admm": _ours(partial(bs.ADMM, nodes="compiled")),
    "admm-paper": _ours(partial(bs.ADMM.paper, nodes="compiled")),
    **_on_each_solver("admm", partial(bs.ADMM, nodes="cvxpy")),
    "central": _ours(bs.Central),
    **_on_each_solver("central", bs.Central),
    "plain-clarabel-cones": _plain("CLARABEL", power_cones=True),
    "plain-clarabel-rational": _plain("CLARABEL", power_cones=False),
    "plain-ecos-rational": _plain("ECOS", power_cones=False),  # ECOS has no power cone.
    "plain-scs-cones": _plain("SCS", power_cones=True),
    "plain-scs-rational": _plain("SCS", power_cones=False),
    "ipopt": _theirs(_ipopt, "casadi"),
}
PLAIN = tuple(name for name in CONTENDERS if name.startswith("plain-"))
