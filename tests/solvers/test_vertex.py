"""Where flows tie, a plan has few payments."""

import numpy as np
import pytest

import bounded_sec as bs
from benchmarks import families
from bounded_sec.solvers import vertex
from tests.networks import case_study


def payments(plan):
    assert plan.status == "optimal"
    return (plan.flows["amount"] > 0).sum()


def complete(targets=30, sources=6):
    rng, net = np.random.default_rng(0), bs.Network()
    for k, loss in enumerate(rng.uniform(5, 10, targets)):
        net.add_target(f"t{k}", loss, bs.Exponential(0), group="odd" if k % 2 else "even")
    for k in range(sources):
        net.add_source(f"s{k}", 10)
    net.connect_all()
    return net


@pytest.mark.parametrize("method", ["interior", "central", "admm", "water-filling"])
def test_the_case_study_has_six_payments(method):
    plan = bs.solve(case_study(), method)
    assert payments(plan) <= 6
    assert plan.objective == pytest.approx(2.39975235037, rel=1e-6)


def test_the_papers_method_keeps_its_own_flows():
    assert payments(bs.solve(case_study(), bs.ADMM.paper(0.05, nodes="compiled"))) > 6


def test_fewer_payments_keep_every_total(both_ways):
    net = complete()
    plan, logs = bs.solve(net), np.log(net.tables["targets"]["loss"].to_numpy(float))
    assert payments(plan) < 30 + 6
    assert plan.targets["received"].tolist() == pytest.approx(2 + logs - logs.mean(), rel=1e-6)
    assert plan.sources["spent"].tolist() == pytest.approx([10] * 6, rel=1e-12)


def test_a_binding_rule_is_kept_and_adds_one_payment():
    net = complete()
    net.add_rule("odd", group="odd", floor_share=0.7)
    plan = bs.solve(net)
    assert payments(plan) <= 30 + 6
    assert plan.targets["received"].iloc[1::2].sum() == pytest.approx(42, rel=1e-8)


def test_a_warm_start_needs_fewer_rounds_than_a_cold_one():
    net, method = complete(60), bs.ADMM("compiled")
    more = net.replace(budget=60.6)
    warm = bs.solve(more, method, warm_start=bs.solve(net, method))
    assert payments(warm) < 60 + 6
    assert warm.rounds < bs.solve(more, method).rounds


def test_rules_on_the_targets_sums_add_no_payment_and_need_no_linear_program(monkeypatch):
    monkeypatch.setattr(vertex, "_by_simplex", None)
    targets, sources, edges = families.tables("uniform", 200, 10)
    net = bs.Network.from_tables(targets.assign(group=["a", "b"] * 100), sources, edges)
    net.add_rule("limit", group="a", cap=sources["budget"].sum() / 4)
    plan = bs.solve(net)
    assert plan.status == "optimal"
    assert plan.rules.loc["limit", "price"] > 0
    assert (plan.flows["amount"] > 0).sum() < 200 + 10
