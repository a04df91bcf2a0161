import dataclasses
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import bounded_sec as bs
from benchmarks import families
from bounded_sec.solvers import cholesky
from bounded_sec.solvers.interior import kkt
from tests.networks import case_study, one_source, random_network

METHODS = ["interior", "admm", "central", "admm-paper"]


def keeps_budgets_and_caps(net, plan):
    targets, sources, edges = net.to_tables()
    limits = [
        (plan.targets["received"], targets["cap"]),
        (plan.sources["spent"], sources["budget"]),
        (plan.flows["amount"], edges["cap"]),
    ]
    return all((used.to_numpy() <= most.to_numpy() * (1 + 1e-12)).all() for used, most in limits)


@pytest.mark.parametrize("seed", range(12))
def test_three_methods_agree_on_random_networks(seed):
    net = random_network(seed)
    plans = [bs.solve(net, method) for method in ("interior", bs.ADMM("compiled"), "central")]
    assert [plan.status for plan in plans] == ["optimal"] * 3
    size = plans[0].perceived_loss + abs(plans[0].objective - plans[0].perceived_loss)
    for plan in plans:
        assert keeps_budgets_and_caps(net, plan)
        assert plan.objective == pytest.approx(plans[0].objective, abs=3e-6 * size)
        assert plan.lower_bound <= plans[0].objective + 1e-11 * size


def test_the_plan_is_computed_from_its_amounts_and_the_network_is_untouched():
    net = case_study(tau=0.5)
    before = net.to_tables()
    plan = bs.solve(net)
    for old, new in zip(before, net.to_tables(), strict=True):
        pd.testing.assert_frame_equal(old, new)
    targets, _, edges = before
    assert plan.flows[["source", "target"]].equals(edges[["source", "target"]])
    h = 1.5 + plan.flows.groupby("target")["amount"].sum().to_numpy()
    assert plan.targets["probability"].to_numpy() == pytest.approx(np.exp(-h))
    assert plan.true_loss == pytest.approx(targets["loss"] @ np.exp(-h))
    assert plan.perceived_loss == pytest.approx(targets["loss"] @ np.exp(-(h**0.6)))
    utility = 0.5 * edges["utility"] @ plan.flows["amount"]
    assert plan.objective == pytest.approx(plan.perceived_loss - utility)
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.gap = 0


def test_names_stay_text_in_the_notebook_view():
    net = bs.Network()
    net.add_source("<script>", 1)
    net.add_target("<b>", 1, bs.Exponential(1))
    net.connect_all()
    plan = bs.solve(net)
    assert "<script>" in repr(plan)
    assert "&lt;script&gt;" in plan._repr_html_()
    assert "<b>" not in plan._repr_html_()


@pytest.mark.parametrize("method", METHODS)
def test_a_time_limit_leaves_a_plan_within_all_budgets_and_caps(method):
    net = case_study(tau=1)
    plan = bs.solve(net, method, time_limit=0)
    assert plan.status == "time_limit"
    assert keeps_budgets_and_caps(net, plan)
    assert plan.lower_bound <= 1.19591106 <= plan.objective


@pytest.mark.parametrize("method", ["interior", "admm", "admm-paper"])
def test_ctrl_c_returns_the_best_plan_so_far(method):
    def press(row):
        if row.round == 2:
            raise KeyboardInterrupt

    net = case_study(tau=1)
    plan = bs.solve(net, method, callback=press)
    assert (plan.status, plan.rounds) == ("interrupted", 2)
    assert keeps_budgets_and_caps(net, plan)


def test_the_round_limit_is_reported_with_what_to_do():
    plan = bs.solve(case_study(tau=1), bs.ADMM(max_rounds=3))
    assert (plan.status, plan.rounds) == ("round_limit", 3)
    assert "max_rounds" in plan.message


@pytest.mark.parametrize("method", ["interior", "admm", "central"])
def test_the_callback_gets_each_row_of_the_history(method):
    rows = []
    plan = bs.solve(case_study(), method, callback=rows.append)
    pd.testing.assert_frame_equal(pd.DataFrame(rows), plan.history)


@pytest.mark.parametrize("method", ["interior", bs.ADMM("compiled", max_rounds=300), "central"])
def test_an_unreachable_tol_is_never_called_optimal(method):
    net = bs.Network.from_tables(*families.tables("utilities", 20, 4))
    plan = bs.solve(net, method, tol=1e-30)
    assert plan.status != "optimal"
    assert plan.gap < 1e-6


def test_solve_moves_on_when_interior_cannot_and_says_so(monkeypatch):
    def refuse(*_):
        raise cholesky.TooDense

    monkeypatch.setattr(kkt.SchurComplement, "factor", refuse)
    plan = bs.solve(case_study())
    assert plan.status == "optimal"
    assert plan.method.startswith("central")
    assert plan.method.endswith("also tried interior")
    assert "use ADMM()" in bs.solve(case_study(), "interior").message


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: bs.solve(case_study(), "interor"), "did you mean 'interior'"),
        (lambda: bs.solve(case_study(), bs.ADMM), r"call it: ADMM\(\)"),
        (lambda: bs.solve(case_study(), tol=0), "tol is 0"),
        (lambda: bs.solve(case_study(), time_limit=-1), "time_limit is -1"),
        (lambda: bs.solve(case_study(), warm_start={}), "must be a Plan"),
        (lambda: bs.solve(case_study(), callback=3), "must be a function"),
        (lambda: bs.solve("network.toml"), r"load\(\)"),
        (lambda: bs.solve(bs.Network()), "empty"),
        (lambda: bs.ADMM(nodes="fast"), "must be one of auto, cvxpy, compiled"),
        (lambda: bs.ADMM(max_rounds=0), "max_rounds is 0"),
        (lambda: bs.ADMM.paper(eta=0), "eta is 0"),
        (lambda: bs.Central("GUROBI"), "must be one of CLARABEL"),
        (
            lambda: bs.solve(
                one_source([1], 1, constraints=lambda to: [to["t0"] ** 2 <= 1]), "interior"
            ),
            r"'s' have other custom terms; use ADMM\(\) or Central\(\)",
        ),
    ],
)
def test_bad_settings_are_named(call, words):
    with pytest.raises(bs.ModelError, match=words):
        call()


def test_a_small_solve_loads_no_heavy_library():
    code = """
import sys, bounded_sec as bs
from tests.networks import case_study
for method in (None, bs.ADMM(nodes="compiled")):
    assert bs.solve(case_study(), method).status == "optimal"
print(sorted({"cvxpy", "numba", "matplotlib", "distributed"} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[]"


def test_the_default_is_admm_where_the_schur_complement_is_dear():
    def first_method(family):
        targets, sources, edges = families.tables(family, 8_000, 4_000, degree=4)
        plan = bs.solve(bs.Network.from_tables(targets, sources, edges.assign(cap=3.0)), tol=1e-2)
        assert plan.status == "optimal"
        return plan.method.split()[0]

    assert first_method("uniform") == "admm"
    assert first_method("chain") == "interior"


def test_central_takes_newton_steps_from_the_estimate_where_its_solver_stalls(monkeypatch):
    from bounded_sec.solvers import central

    solve_once, answers = central.solve_once, iter([False])
    monkeypatch.setattr(central, "solve_once", lambda *a: next(answers, True) and solve_once(*a))
    net = bs.Network.from_tables(*families.tables("dollars", 500, 20))
    plan = bs.solve(net, "central")
    assert (plan.status, plan.method) == ("optimal", "central (CLARABEL, Newton steps)")
    assert plan.objective == pytest.approx(bs.solve(net).objective, rel=1e-6)
