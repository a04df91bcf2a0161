"""Seeded networks with rules, divisible controls, attackers and periods, across the methods."""

import math

import pytest

import bounded_sec as bs
from tests.networks import coupled_network, coupled_tables

SMALL = {"n_targets": 5, "n_sources": 2}


def size(plan):
    return plan.perceived_loss + abs(plan.objective)


@pytest.mark.parametrize("seed", range(16))
def test_three_methods_agree_and_no_bound_is_above_anothers_plan(seed):
    net, methods = coupled_network(seed, **SMALL), ["central", bs.ADMM("compiled")]
    try:
        first = bs.solve(net, "interior")
    except bs.InfeasibleError:
        with pytest.raises(bs.InfeasibleError):
            bs.solve(net, "central")
        return
    assert first.status == "optimal"
    for plan in (bs.solve(net, method) for method in methods):
        assert plan.status == "optimal"
        assert plan.objective == pytest.approx(first.objective, rel=0, abs=1e-5 * size(first))
        assert plan.lower_bound <= first.objective + 1e-8 * size(first)


@pytest.mark.parametrize("method", ["interior", "central", "admm"])
@pytest.mark.parametrize("seed", [0, 37, 42, 99])
def test_a_budget_of_0_is_priced_at_its_first_unit(seed, method):
    tables = coupled_tables(seed, **SMALL)
    sources = tables["sources"]
    step = 1e-6 * sources["budget"].sum()
    tables["targets"]["floor"] = tables["edges"]["floor"] = sources["min_spend"] = 0.0
    sources.loc[0, "budget"] = 0.0
    net = bs.Network.from_tables(**tables)
    plan = bs.solve(net, bs.ADMM("compiled") if method == "admm" else method)
    before, after = (bs.solve(net.replace(budget={"s0": b}), tol=1e-12) for b in (0, step))
    prices = plan.sources["price"].iloc[:: len(sources)]
    assert prices.sum() == pytest.approx(
        (before.objective - after.objective) / step, rel=0.02, abs=0
    )


@pytest.mark.parametrize("cost", [1e-6, 1, 1e9])
def test_a_first_unit_against_a_certain_loss_is_priceless_to_a_biased_planner(cost):
    net = bs.Network(gamma=0.5)
    net.add_source("firm", 0)
    net.add_target("email", 100, probability=1)
    net.add_control("MFA", cost, divisible=True)
    net.protect("MFA", "email", 0.5)
    net.connect_all()
    assert bs.solve(net).sources["price"].item() == math.inf
    unbiased = bs.solve(net.replace(gamma=1))
    assert unbiased.sources["price"].item() == pytest.approx(100 * math.log(2) / cost, rel=1e-6)
