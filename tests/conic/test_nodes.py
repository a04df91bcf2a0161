import cvxpy as cp
import numpy as np
import pytest

import bounded_sec as bs
from bounded_sec.conic.nodes import NodePrograms
from bounded_sec.conic.solvers import Resolver
from bounded_sec.model.network import form_of
from tests.networks import case_study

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
