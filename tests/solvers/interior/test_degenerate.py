"""Coupled networks in which most prices vanish, or an attacker has no choice to make."""

import math

import numpy as np
import pytest

import bounded_sec as bs
from benchmarks import families


@pytest.mark.parametrize("family", ["dollars", "mixed"])
def test_a_game_that_one_target_decides_takes_few_iterations(family):
    targets, sources, edges = families.tables(family, 300, 10, 3)
    net = bs.Network.from_tables(targets.assign(attempts_per_period=0.0), sources, edges)
    net.add_attacker("crew")
    plan = bs.solve(net, "interior")
    assert plan.status == "optimal"
    assert plan.rounds < 30
    assert plan.objective == pytest.approx(bs.solve(net, "central").objective, rel=2e-6)


@pytest.mark.parametrize("method", ["interior", "central"])
def test_an_attacker_with_strikes_to_spare_is_a_plain_loss(method):
    net = bs.Network()
    net.add_source("s", 3)
    for name, loss in ("a", 8), ("b", 2), ("c", 0), ("d", 0):
        net.add_target(name, loss, bs.Exponential(0), attempts_per_period=0.5)
    net.connect_all()
    net.add_attacker("crew", attacks=3, chance=0.25)
    plan = bs.solve(net, method)
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(0.75 * 2 * math.sqrt(8 * 2) * math.exp(-1.5), rel=1e-6)
    assert plan.attacks["share"].sum() == pytest.approx(3)


@pytest.mark.parametrize("attacks", [0, 3])
def test_a_loss_all_but_removed_beside_one_that_a_cap_holds(attacks):
    net = bs.Network()
    net.add_source("own", 6.45)
    net.add_source("shared", 8.47)
    net.add_target("open", 21.3, bs.GordonLoebII(0.2, 1.69))
    net.add_target("held", 19.53, bs.Exponential(0.37, 1.1), cap=2.77)
    for source, target in ("own", "open"), ("shared", "open"), ("shared", "held"):
        net.connect(source, target)
    if attacks:
        net.add_attacker("crew", attacks=attacks, chance=0.11)
    plan = bs.solve(net.over(2, decay=0.3, discount=0.1), "interior")
    stocks = np.array([1, 1.7]) * 2.77
    held = 19.53 * np.exp(-0.37 - 1.1 * stocks) @ [1, 1 / 1.1] * (1.11 if attacks else 1)
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(held, rel=1e-12)
    assert plan.history["objective"].iloc[-1] == pytest.approx(held, rel=1e-6)
    assert plan.targets["received"].tolist() == pytest.approx([14.92 - 2.77, 2.77] * 2)


def test_a_rule_that_holds_back_two_vast_losses_shares_its_money_between_them():
    net = bs.Network()
    net.add_source("rich", 50)
    net.add_target("a", 1e9, bs.Exponential(0), group="vast")
    net.add_target("b", 1e9 / math.e, bs.Exponential(0), group="vast")
    net.add_target("c", 10, bs.Exponential(0, 0.1))
    net.connect_all()
    net.add_rule(group="vast", cap=3)
    plan = bs.solve(net, "interior")
    assert plan.status == "optimal"
    assert plan.targets["received"].tolist() == pytest.approx([2, 1, 47], rel=1e-6)


def test_savings_that_never_run_out_have_a_price_of_exactly_0():
    net = bs.Network()
    net.add_source("s", 12)
    net.add_source("u", 4)
    net.add_target("a", 30, bs.Exponential(0.5, 0.4), group="g")
    net.add_target("b", 12, bs.Reciprocal(2), group="g")
    net.connect_all()
    net.add_rule(group="g", cap=4.5)
    assert not bs.solve(net.over(2, decay=0.2, carry_over=True)).sources["price"].any()
