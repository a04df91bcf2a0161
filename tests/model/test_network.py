import math
import pickle

import numpy as np
import pandas as pd
import pytest

import bounded_sec as bs
from tests.networks import case_study, random_network

CURVE = bs.Exponential(r=1)


@pytest.mark.parametrize(
    ("curve", "probability"),
    [
        (bs.Exponential(r=0.5, rate=2), math.exp(-6.5)),
        (bs.Exponential.from_halving(probability=0.2, halving_cost=1.5), 0.05),
        (bs.Reciprocal(r=2, rate=4), 1 / 14),
        (bs.GordonLoebI(v=0.6, alpha=2, beta=1.5), 0.6 / 7**1.5),
        (bs.GordonLoebII(v=0.6, alpha=2), 0.6**7),
    ],
)
def test_each_curve_has_its_stated_probability(curve, probability):
    net = bs.Network(gamma=0.9)
    net.add_source("s", 2)
    net.add_target("t", 10, curve, gamma=0.5)
    net.connect("s", "t", effectiveness=1.5)
    row = bs.solve(net).targets.loc["t"]
    assert row["probability"] == pytest.approx(probability)
    assert row["perceived_probability"] == pytest.approx(
        math.exp(-math.sqrt(-math.log(probability)))
    )


@pytest.mark.parametrize(
    ("utility", "amount", "gain"),
    [
        (0.5, 4, 2),
        (-0.5, 0, 0),
        (bs.LogUtility(weight=3, offset=2), 4, 3 * math.log(6)),
        (bs.QuadraticUtility(slope=3, curvature=2), 1.5, 2.25),
    ],
)
def test_each_utility_has_its_stated_value(utility, amount, gain):
    net = bs.Network()
    net.add_source("s", 4, tau=2)
    net.add_target("t", 0, CURVE)
    net.connect("s", "t", utility=utility)
    plan = bs.solve(net)
    assert (plan.flows["amount"].item(), plan.objective) == pytest.approx((amount, -2 * gain))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda net: bs.Network(gamma=0), "gamma is 0"),
        (lambda net: net.add_target("x", 1, CURVE, gamma=1.2), "target 'x': gamma is 1.2"),
        (lambda net: net.add_target("x", 1, bs.Reciprocal(r=0.5)), "target 'x': r is 0.5"),
        (lambda net: net.add_target("x", math.nan, CURVE), "target 'x': loss is nan"),
        (lambda net: net.add_target("x", "many", CURVE), "loss is 'many'"),
        (lambda net: net.add_target("x", 1, CURVE, floor=2, cap=1), "floor"),
        (lambda net: net.add_target("x", 1, "exponential"), "give one such as Exponential"),
        (lambda net: net.add_target("t0", 1, CURVE), "the name is repeated"),
        (lambda net: net.add_source("x", -1), "source 'x': budget is -1"),
        (lambda net: net.add_source("x", math.inf), "budget is inf"),
        (lambda net: net.add_source("", 1), "name is"),
        (lambda net: net.connect("s0", "t0"), "the edge is repeated"),
        (lambda net: net.connect("s0", "t00"), "did you mean 't0'"),
        (lambda net: net.connect_all(effectiveness=0), "effectiveness is 0"),
        (lambda net: net.replace(budget={"s00": 1}), "did you mean 's0'"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(change, words):
    net = case_study()
    with pytest.raises(bs.ModelError, match=f"(?i){words}"):
        change(net)
    for table, untouched in zip(net.to_tables(), case_study().to_tables(), strict=True):
        pd.testing.assert_frame_equal(table, untouched)


def test_every_fault_of_the_tables_is_listed():
    targets = pd.DataFrame({"name": ["a", "a", "c"], "loss": [1, 1, -2], "r": 1})
    sources = pd.DataFrame({"name": ["fund"], "budget": [np.nan]})
    edges = pd.DataFrame({"source": ["fund", "fund", "fnud"], "target": "c"})
    with pytest.raises(bs.ModelError) as raised:
        bs.Network.from_tables(targets, sources, edges)
    for words in (
        "name is repeated",
        "loss is -2",
        "budget",
        "did you mean 'fund'",
        "edge is repeated",
    ):
        assert words in str(raised.value)


def test_a_misspelt_column_is_not_ignored():
    targets, sources, edges = case_study().to_tables()
    with pytest.raises(bs.ModelError, match="floor"):
        bs.Network.from_tables(targets.rename(columns={"floor": "flor"}), sources, edges)


@pytest.mark.parametrize("seed", range(5))
def test_tables_and_pickles_keep_the_whole_network(seed):
    net = random_network(seed)
    for again in (bs.Network.from_tables(*net.to_tables()), pickle.loads(pickle.dumps(net))):
        for table, original in zip(again.to_tables(), net.to_tables(), strict=True):
            pd.testing.assert_frame_equal(table, original)


def test_a_network_does_not_follow_later_changes_to_its_tables():
    targets, sources, edges = case_study().to_tables()
    net = bs.Network.from_tables(targets, sources, edges)
    targets.loc[0, "loss"] = 99
    assert net.to_tables()[0].loc[0, "loss"] == 12


def test_a_solved_network_can_grow():
    net = case_study()
    bs.solve(net)
    net.add_source("late", 3)
    net.connect_all()
    assert bs.solve(net).targets["received"].sum() == pytest.approx(17)


def test_replace_shares_a_total_budget_and_leaves_the_original():
    net = case_study()
    assert net.replace(budget=28).to_tables()[1]["budget"].tolist() == [20, 8]
    assert net.to_tables()[1]["budget"].tolist() == [10, 4]


def test_a_complete_network_too_large_for_memory_is_refused():
    names = pd.DataFrame({"name": np.arange(100_000).astype(str)})
    with pytest.raises(bs.ModelError, match="10,000,000,000 edges"):
        bs.Network.from_tables(names.assign(loss=1, r=1), names.assign(budget=1))
