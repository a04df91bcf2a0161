import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import bounded_sec as bs
from benchmarks import families
from bounded_sec.solvers import decomposition
from bounded_sec.solvers.transport import Transport
from tests.networks import random_tables

LABEL = "water-filling (by decomposition)"


def with_money_all_alike(seed, **sizes):
    targets, sources, edges = random_tables(seed, **sizes)
    edges = edges[["source", "target", "floor"]]
    edges = edges.assign(effectiveness=1 + edges["target"].str[1:].astype(int) % 3)
    return bs.Network.from_tables(targets, sources.assign(min_spend=0.0), edges)


@pytest.mark.parametrize("spread", [1, 4])
def test_small_networks_get_the_interior_methods_plan(spread, both_ways, monkeypatch):
    monkeypatch.setattr(decomposition, "COMPILE_FROM_EDGES", 1)
    decomposed = 0
    for seed in range(30):
        net = with_money_all_alike(seed, spread=spread)
        plan, other = bs.solve(net), bs.solve(net, "interior")
        assert plan.status == other.status == "optimal"
        assert plan.objective == pytest.approx(other.objective, rel=3e-9), seed
        decomposed += plan.method == LABEL
    assert decomposed >= 27


@pytest.mark.parametrize("family", ["uniform", "dollars", "chain"])
def test_a_large_network_gets_the_cvxpy_forms_plan_with_few_payments(family):
    net = bs.Network.from_tables(*families.tables(family, 800, 40))
    plan, central = bs.solve(net), bs.solve(net, "central")
    assert (plan.status, plan.method, central.status) == ("optimal", LABEL, "optimal")
    assert plan.objective == pytest.approx(central.objective, rel=1e-6)
    assert plan.sources["price"].to_numpy() == pytest.approx(central.sources["price"], rel=1e-2)
    assert (plan.flows["amount"] > 0).sum() <= 800 + 40


def test_such_a_plan_shortens_a_later_admm_run():
    net = bs.Network.from_tables(*families.tables("uniform", 800, 40))
    plan = bs.solve(net)
    later = net.replace(budget=1.01 * plan.sources["spent"].sum())
    warm, cold = bs.solve(later, "admm", warm_start=plan), bs.solve(later, "admm")
    assert warm.status == "optimal"
    assert warm.rounds <= cold.rounds


@pytest.mark.parametrize("seed", range(12))
def test_the_flow_is_as_large_as_a_linear_programme_finds(seed, both_ways):
    rng = np.random.default_rng(seed)
    linked = rng.random((30, 8)) < 0.15
    linked[np.arange(30), rng.integers(8, size=30)] = True
    target, source = np.nonzero(linked)
    demand, budget = rng.lognormal(0, 1, 30), rng.lognormal(1.5, 1, 8)
    transport = Transport(target, source, 30, 8)
    excess, behind = transport.solve(demand, budget, np.ones(30, bool))

    edges = np.arange(len(target))
    sums = sparse.coo_array((np.ones(2 * len(edges)), (np.r_[target, 30 + source], [*edges] * 2)))
    sums.resize((38, len(edges)))
    most = -linprog(-np.ones(len(edges)), sums, np.r_[demand, budget]).fun
    assert np.bincount(target, transport.flow) == pytest.approx(demand)
    assert demand.sum() - excess.sum() == pytest.approx(most)
    if most < demand.sum() - 1e-9:
        trapped = ~(linked & ~behind).any(axis=1)
        assert demand[trapped].sum() - budget[behind].sum() == pytest.approx(excess.sum())
