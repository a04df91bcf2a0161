import math

import pandas as pd
import pytest

import bounded_sec as bs


def town_and_village(budget=4.0):
    net = bs.Network()
    net.add_source("state", budget)
    net.add_target("town", 100, bs.Exponential(0), group="health")
    net.add_target("village", 1, bs.Exponential(0), group=["rural", "health"])
    net.connect_all()
    return net


@pytest.mark.parametrize(
    "limit",
    [
        {"group": "rural", "floor": 1},
        {"group": "rural", "floor": 1, "cap": 1},
        {"group": "rural", "floor_share": 0.25, "source": "state"},
        {"group": "rural", "floor_share": 0.25, "cap_share": 0.25},
        {"group": "rural", "floor_share": 0.25, "cap_share": 0.9, "cap": 3},
    ],
)
def test_a_binding_rule_has_the_price_of_the_money_it_moves(solve, limit):
    net = town_and_village()
    net.add_rule("set-aside", **limit)
    net.add_rule(group="health; rural", cap=50)
    plan = solve(net)
    assert plan.targets["received"].tolist() == pytest.approx([3, 1], abs=1e-3)
    assert plan.rules["amount"].to_dict() == pytest.approx({"set-aside": 1, "rule 2": 4}, abs=1e-3)
    moved = 100 * math.exp(-3) - math.exp(-1)
    assert plan.rules["price"].tolist() == pytest.approx([moved, 0], abs=5e-3)


def test_a_share_is_of_what_the_source_really_spends(solve):
    net = town_and_village(budget=100).replace(cap={"village": 1})
    net.add_source("city", 0.5)
    net.connect("city", "town")
    net.add_rule(source="state", group="rural", floor_share=0.5)
    assert solve(net).sources["spent"].tolist() == pytest.approx([2, 0.5], abs=1e-3)


def test_a_rule_with_no_group_counts_controls_too(solve):
    net = town_and_village(budget=100).without("village")
    net.add_control("lock", 1, divisible=True)
    net.protect("lock", "town", 0.9)
    net.connect_all()
    net.add_rule("all", cap=3)
    assert solve(net).true_loss == pytest.approx(100 * 0.1 * math.exp(-2), rel=1e-5)


def test_a_rule_that_cannot_be_met_is_named():
    net = town_and_village()
    net.add_rule("too much", group="rural", floor=5)
    with pytest.raises(bs.InfeasibleError, match="rule 'too much'"):
        bs.solve(net)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ({"group": "rurl", "cap": 1}, "group 'rurl' is empty .did you mean 'rural'"),
        ({"source": "stat", "cap": 1}, "no source 'stat' .did you mean 'state'"),
        ({"group": "rural"}, "limits nothing"),
        ({"floor": 2, "cap": 1}, "floor is 2; it must be at most cap"),
        ({"group": "rural", "floor_share": 25}, "floor_share is 25; it must be from 0 to 1"),
        ({"group": "rural", "floor_share": 0.6, "cap_share": 0.5}, "at most cap_share"),
        ({"cap_share": 0.5}, "group is empty"),
    ],
)
def test_a_bad_rule_is_named_in_a_call_and_in_a_table(rule, words):
    net = town_and_village()
    with pytest.raises(bs.ModelError, match=f"rule 'r': .*{words}"):
        net.add_rule("r", **rule)
    assert "rules" not in net.tables
    with pytest.raises(bs.ModelError, match=f"rule 'r': .*{words}") as caught:
        bs.Network.from_tables(**net.tables, rules=pd.DataFrame([{"name": "r", **rule}]))
    assert [(fault.table, fault.row) for fault in caught.value.faults] == [("rules", 0)]


def test_a_rule_added_before_the_targets_is_checked_by_the_solve():
    net = bs.Network()
    net.add_source("state", 1)
    net.add_rule("early", group="rural", floor=1)
    net.add_target("town", 1, bs.Exponential(0))
    with pytest.raises(bs.ModelError, match="rule 'early': group 'rural' is empty"):
        bs.solve(net)
