import cvxpy as cp
import pytest

import bounded_sec as bs
from benchmarks import probes
from benchmarks.check import Check
from benchmarks.contenders import CONTENDERS, PLAIN
from benchmarks.families import tables
from benchmarks.instances import Instance
from bounded_sec.model.network import form_of
from tests.networks import case_study, one_source

RIVALS = (*PLAIN, "ipopt")


def answer_of(name, network):
    if not CONTENDERS[name].installed:
        pytest.skip(f"{CONTENDERS[name].needs} is not installed")
    return CONTENDERS[name].run(network)[1]


@pytest.mark.parametrize("name", CONTENDERS)
def test_everyone_finds_the_case_study_and_its_price(name):
    network = case_study()
    answer = answer_of(name, network)
    verdict = Check(network).verdict(answer, CONTENDERS[name].tol)
    assert answer.claimed
    assert verdict.certified
    assert verdict.objective == pytest.approx(2.39975235037, rel=1e-6)
    assert answer.multipliers == pytest.approx([0.1632554207] * 2, rel=5e-3)


@pytest.mark.parametrize("name", RIVALS)
def test_rivals_model_every_built_in_feature(name):
    targets, sources, edges = tables("mixed", 20, 4, seed=3)
    forms = [("linear", None, None), ("log", 2.0, None), ("quadratic", None, 0.05)]
    edges[["utility_form", "offset", "curvature"]] = [forms[i % 3] for i in range(len(edges))]
    edges["utility"] = 0.1
    sources.loc[len(sources)] = {"name": "idle", "budget": 1.0, "min_spend": 0.0}
    network = bs.Network.from_tables(targets, sources, edges)
    verdict = Check(network).verdict(answer_of(name, network), 1e-5)
    assert verdict.certified


@pytest.mark.parametrize("name", RIVALS)
def test_a_binding_min_spend_has_a_negative_multiplier(name):
    network = bs.Network()
    network.add_source("s", budget=5, min_spend=2)
    network.add_target("t", loss=1, curve=bs.Exponential(r=0))
    network.connect("s", "t", utility=-1)
    answer = answer_of(name, network)
    assert answer.amounts == pytest.approx([2], rel=1e-4)
    assert answer.multipliers == pytest.approx([0.135335 - 1], rel=1e-3)  # exp(-2) - 1


def test_the_plain_model_takes_custom_terms_and_ipopt_declines():
    network = one_source([1], budget=4, constraints=lambda to: [to["t0"] >= 3 * to["own"]])
    network.add_target("own", loss=50, curve=bs.CustomCurve(lambda t: cp.log1p(t)))
    network.connect_all()
    answer = answer_of("plain-clarabel-cones", network)
    assert answer.amounts == pytest.approx([3, 1], rel=1e-5)
    assert Check(network).verdict(answer, 1e-6).certified
    if CONTENDERS["ipopt"].installed:
        with pytest.raises(bs.ModelError, match="custom"):
            answer_of("ipopt", network)


def test_each_repeat_gets_a_network_with_nothing_cached():
    build = Instance("uniform", 5).builder()
    assert form_of(build()) is not form_of(build())


def test_the_node_probe_times_two_routes_to_the_same_step():
    rows = {row["contender"]: row for row in probes.node_resolve(case_study)}
    assert {"clarabel target", "clarabel source", "scs target"} <= rows.keys()
    assert max(row["error"] for row in rows.values()) < 1e-2


def test_the_warm_start_probe_moves_each_budget_by_one_percent(monkeypatch):
    calls, solve = [], bs.solve

    def spy(network, method, warm_start=None):
        plan = solve(network, method, warm_start=warm_start)
        calls.append((form_of(network).sources.upper, warm_start, plan))
        return plan

    monkeypatch.setattr(bs, "solve", spy)
    (row,) = probes.warm_start(case_study)
    (budgets, _, old), (moved, no_start, afresh), (same, start, carried) = calls
    assert abs(moved / budgets - 1) == pytest.approx([0.01, 0.01])
    assert (same == moved).all()
    assert (no_start, start) == (None, old)
    assert (row["rounds"], row["baseline"]) == (carried.rounds, afresh.rounds)
