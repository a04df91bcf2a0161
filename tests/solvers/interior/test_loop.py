import numpy as np
import pytest

import bounded_sec as bs
from benchmarks import families
from tests.networks import random_network, random_tables


@pytest.mark.parametrize("spread", [1, 4])
def test_random_networks_are_certified(spread, both_ways):
    plans = [
        bs.solve(random_network(seed, spread=spread), "interior") for seed in range(3000, 3040)
    ]
    assert {plan.status for plan in plans} == {"optimal"}


def test_ample_budgets_are_certified():
    for seed in range(3100, 3140):
        targets, sources, edges = random_tables(seed)
        net = bs.Network.from_tables(targets, sources.assign(budget=sources["budget"] * 30), edges)
        assert bs.solve(net, "interior").status == "optimal", seed


@pytest.mark.parametrize("family", families.BASIC)
def test_each_family_equals_the_cvxpy_form(family):
    net = bs.Network.from_tables(*families.tables(family, 100, 10))
    plan, central = bs.solve(net, "interior"), bs.solve(net, "central")
    assert plan.status == central.status == "optimal"
    assert plan.gap <= 1e-9
    assert plan.objective == pytest.approx(central.objective, rel=1e-6)
    assert np.allclose(plan.targets["probability"], central.targets["probability"], rtol=1e-3)


@pytest.mark.parametrize("family", ["dollars", "chain", "mixed"])
@pytest.mark.parametrize(
    ("n_targets", "n_sources", "degree"), [(3000, 3000, 3), (200, 5000, 40), (300, 300, 300)]
)
def test_many_sources_are_certified(family, n_targets, n_sources, degree):
    net = bs.Network.from_tables(*families.tables(family, n_targets, n_sources, degree))
    assert bs.solve(net, "interior").status == "optimal"
