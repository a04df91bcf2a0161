import signal
from concurrent.futures import ThreadPoolExecutor

import clarabel
import cvxpy as cp
import numpy as np
import pytest

import bounded_sec as bs
from bounded_sec.conic import solvers
from bounded_sec.conic.nodes import NodePrograms
from bounded_sec.conic.solvers import Resolver
from bounded_sec.model.network import form_of
from tests.networks import case_study, one_source

SOLVERS = ["CLARABEL", "ECOS", "SCS"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("side", ["targets", "sources"])
def test_the_quick_re_solve_equals_problem_solve(side, solver):
    nodes = NodePrograms(getattr(form_of(case_study(tau=1)), side), solver=solver)
    rng = np.random.default_rng(0)
    for _ in range(3):
        numbers = nodes.step_numbers(*rng.uniform(0.05, 1, (3, 10)))
        for group in nodes.groups:
            values = numbers.of(group)
            for row, answer in enumerate(group.program.solve(values)):
                problem, step, _ = group.program.loaded(values, row)
                assert problem.is_dpp()
                problem.solve(solver=solver, **({"eps": 1e-9} if solver == "SCS" else {}))
                assert answer.values == pytest.approx(step.value, abs=2e-4)
            assert group.program.retries == 0


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_run_compiles_each_shape_once_while_its_penalties_adapt(solver, monkeypatch):
    monkeypatch.setattr(solvers._Checked, "passed", True)
    compiled, compile_once = [], cp.Problem.get_problem_data

    def counted(problem, name, *arguments, **options):
        compiled.append(name)
        return compile_once(problem, name, *arguments, **options)

    monkeypatch.setattr(cp.Problem, "get_problem_data", counted)
    plan = bs.solve(case_study(tau=1), bs.ADMM(nodes="cvxpy", solver=solver))
    assert plan.status == "optimal"
    assert plan.rounds > 10
    assert compiled.count(solver) == 2


def test_a_node_that_fails_is_retried_on_another_solver(monkeypatch):
    monkeypatch.setattr(Resolver, "_by_clarabel", lambda *_: None)
    plan = bs.solve(case_study(), bs.ADMM(nodes="cvxpy"))
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(2.39975235037, rel=1e-6)


def test_a_node_that_fails_on_every_solver_is_named(monkeypatch):
    for solver in SOLVERS:
        monkeypatch.setattr(Resolver, f"_by_{solver.lower()}", lambda *_: None)
    with pytest.raises(bs.SolverError, match="subproblem of target 't0' failed"):
        bs.solve(case_study(), bs.ADMM(nodes="cvxpy"))


@pytest.mark.parametrize("method", [bs.Central(), bs.ADMM(nodes="cvxpy")], ids=["central", "admm"])
@pytest.mark.parametrize("error", [ValueError, BaseException])
def test_whatever_a_solver_raises_the_next_is_tried(error, method, monkeypatch):
    def broken(*_):
        raise error("at set-up")

    monkeypatch.setattr(clarabel, "DefaultSolver", broken)
    plan = bs.solve(case_study(), method)
    assert (plan.status, plan.objective) == ("optimal", pytest.approx(2.39975235037, rel=1e-6))


def test_ctrl_c_is_heard_after_ecos_ran_in_threads():
    method = bs.ADMM("cvxpy", 15, solver="ECOS")
    with ThreadPoolExecutor(4) as pool:
        plans = list(pool.map(lambda _: bs.solve(case_study(), method), range(4)))
    assert len({plan.objective for plan in plans}) == 1
    before = signal.getsignal(signal.SIGINT)
    if before is not signal.default_int_handler:
        pytest.skip("this process ignores Ctrl-C")
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def test_ctrl_c_is_heard_after_a_solver_left_its_own_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with solvers._calling("ECOS"):
            solvers._set_handler(signal.SIGINT, int(signal.SIG_IGN))
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, before)


def test_public_calls_serve_if_cvxpys_private_parts_change(monkeypatch):
    monkeypatch.setattr(solvers, "_Pattern", lambda *_, **__: cp.no_such_part)
    plan = bs.solve(one_source([9, 4], 3, r=1), bs.ADMM(nodes="cvxpy"))
    assert (plan.status, plan.objective) == ("optimal", pytest.approx(12 * np.exp(-2.5), rel=1e-6))
