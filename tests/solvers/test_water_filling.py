import numpy as np
import pytest

import bounded_sec as bs
from tests import pooled
from tests.networks import case_study, one_source


def fill(net):
    plan = bs.solve(net, bs.WaterFilling())
    assert (plan.status, plan.method) == ("optimal", "water-filling")
    return plan


def received(net):
    return fill(net).targets["received"].to_numpy()


def sent(plan):
    """As it was poured, before the payments were made few."""
    flows = (
        plan.flows
        if plan._spread_amounts is None
        else plan.flows.assign(amount=plan._spread_amounts)
    )
    return flows.pivot(index="source", columns="target", values="amount").to_numpy()


@pytest.mark.parametrize("gamma", pooled.RECEIVED)
@pytest.mark.parametrize(("money", "value"), [(1, 1), (1e6, 1e9), (1e-4, 1e-7)])
def test_the_case_study_in_any_units(gamma, money, value):
    plan = fill(case_study(gamma, money=money, value=value))
    assert list(plan.targets["received"] / money) == pytest.approx(pooled.RECEIVED[gamma], abs=1e-9)
    assert plan.perceived_loss / value == pytest.approx(pooled.PERCEIVED_LOSS[gamma], rel=1e-10)
    assert plan.true_loss / value == pytest.approx(pooled.TRUE_LOSS[gamma], rel=1e-10)
    assert list(plan.sources["price"] * money / value) == pytest.approx([pooled.PRICE[gamma]] * 2)


def test_each_source_pours_as_if_it_were_the_last():
    # At gamma 1 the funded targets differ by the logs of their losses, and then rise together.
    logs = np.log([12, 9, 5, 3, 2])
    assert sent(fill(case_study(1.0))) == pytest.approx(
        np.array([2 + logs - logs.mean(), [0.8] * 5])
    )


def test_a_small_first_source_serves_the_first_target_alone():
    net = case_study(0.6).replace(budget={"s0": 0.3, "s1": 13.7})
    assert list(sent(fill(net))[0]) == [pytest.approx(0.3), 0, 0, 0, 0]


@pytest.mark.parametrize(
    ("net", "expected"),
    [
        (one_source([1, 10], 80), [40 - np.log(10) / 2, 40 + np.log(10) / 2]),
        (one_source([1, 10], 4000), [2000 - np.log(10) / 2, 2000 + np.log(10) / 2]),
        (one_source([1e18, 10, 1], 5, r=1, caps=[1]), [1, 3.1512925465, 0.8487074535]),
        (one_source([4, 4, 4], 6, gamma=0.4), [2, 2, 2]),
        (one_source([4, 4, 4], 6, gamma=0.5, r=1, caps=[1]), [1, 2.5, 2.5]),
        (one_source([1, 100, 100], 3, floors=[2]), [2, 0.5, 0.5]),
        (one_source([1, 2], 0.3, floors=[0.1, 0.2]), [0.1, 0.2]),
        (one_source([1, 2], 9, caps=[1, 2]), [1, 2]),
        (one_source([0, 2], 9, caps=[5, 2]), [0, 2]),
        (one_source([1, 2], 0), [0, 0]),
        (one_source([1, np.e], 1), [0, 1]),
        (one_source([1, 1], 1e3, caps=[1e2, 1e-12]), [1e2, 1e-12]),
    ],
)
def test_closed_forms(net, expected):
    assert list(received(net)) == pytest.approx(expected, rel=1e-9, abs=0)


def test_reciprocal_curves_share_by_the_root_of_the_loss():
    net = bs.Network()
    net.add_source("s", 10)
    for name, loss in (("a", 9), ("b", 4), ("c", 1e-3)):
        net.add_target(name, loss, bs.Reciprocal(r=2))
    net.connect_all()
    assert list(received(net)) == pytest.approx([14 * 3 / 5 - 2, 14 * 2 / 5 - 2, 0], abs=1e-12)


@pytest.mark.parametrize("seed", range(25))
def test_it_agrees_with_the_interior_method(seed):
    net = pooled.pooled_network(seed)
    check = bs.verify(net, bs.WaterFilling(), bs.Interior())
    assert check.passed, check.message
    assert check.objective_difference < 1e-8


@pytest.mark.parametrize("seed", range(4))
def test_it_agrees_with_the_central_solve(seed):
    check = bs.verify(pooled.ordered_network(seed), bs.WaterFilling())
    assert check.passed, check.message


def test_targets_many_orders_of_magnitude_apart():
    for seed in range(170, 230):
        assert fill(pooled.pooled_network(seed, spread=6)).gap <= 1e-9


def test_more_targets_than_one_block():
    losses = np.random.default_rng(0).uniform(1, 2, 9_000)
    logs = np.log(losses)
    assert received(one_source(losses, 9_000)) == pytest.approx(1 + logs - logs.mean(), rel=1e-10)


def test_a_time_limit_keeps_the_budgets():
    plan = bs.solve(case_study(), "water-filling", time_limit=0)
    assert plan.status == "time_limit"
    assert (plan.sources["spent"] <= [10 + 1e-12, 4 + 1e-12]).all()


@pytest.mark.parametrize(
    ("target", "edge", "assumption"),
    [
        ({}, None, "complete network, but source 's' has no edge to target 'new'"),
        ({}, {"utility": 0.1}, "without utilities, but edge 's' -> 'new'"),
        ({}, {"utility": bs.LogUtility()}, "without utilities"),
        ({}, {"effectiveness": 2}, "effectiveness of 1"),
        ({}, {"cap": 1}, "edges without bounds"),
        ({"curve": bs.CustomCurve(lambda t: t + 1)}, {}, "custom curve at 'new'"),
        ({"constraints": lambda of: [of["s"] <= 1]}, {}, "custom constraints"),
    ],
)
def test_a_broken_assumption_is_named_with_a_method_that_does_without(target, edge, assumption):
    net = one_source([1, 2], 3)
    net.add_target("new", 1, **{"curve": bs.Exponential(1), **target})
    if edge is not None:
        net.connect("s", "new", **edge)
    with pytest.raises(bs.ModelError, match=f"{assumption}.*ADMM"):
        bs.solve(net, "water-filling")
