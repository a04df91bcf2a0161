"""Seeded networks with rules, divisible controls, attackers and periods, across the methods."""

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


def priced_and_worth(seed, method=None):
    """The price of a budget of 0, and how much the objective falls for a small first amount."""
    tables = coupled_tables(seed, **SMALL)
    sources = tables["sources"]
    step = 1e-6 * sources["budget"].sum()
    tables["targets"]["floor"] = tables["edges"]["floor"] = sources["min_spend"] = 0.0
    sources.loc[0, "budget"] = 0.0
    net = bs.Network.from_tables(**tables)
    plan = bs.solve(net, method)
    before, after = (bs.solve(net.replace(budget={"s0": b}), tol=1e-12) for b in (0, step))
    prices = plan.sources["price"].iloc[:: len(sources)]
    return prices.sum(), (before.objective - after.objective) / step, 1e-11 * size(plan) / step
