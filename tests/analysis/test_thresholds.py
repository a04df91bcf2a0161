from itertools import combinations

import numpy as np
import pytest

import bounded_sec as bs
from bounded_sec.analysis import entry_budgets, threshold, threshold_sensitivity
from bounded_sec.analysis.thresholds import water_levels
from tests import pooled
from tests.networks import case_study, one_source, random_tables


def received(net, method="interior"):
    plan = bs.solve(net, method)
    assert plan.status == "optimal"
    return plan.targets["received"]


@pytest.mark.parametrize("money", [1, 1e6])
def test_the_case_study(money):
    net = case_study(0.6, money=money, value=money**1.5)
    assert threshold(net, "t0", "t2") / money == pytest.approx(1.386689452, abs=1e-9)
    assert threshold_sensitivity(net, "t0", "t2") / money == pytest.approx(-1.563995, abs=1e-6)
    for gamma, expected in pooled.ENTRY_BUDGETS.items():
        budgets = entry_budgets(net.replace(gamma=gamma)) / money
        assert budgets.to_dict() == pytest.approx(
            {f"t{i}": b for i, b in enumerate(expected)}, rel=1e-9
        )


@pytest.mark.parametrize("seed", range(12))
def test_proposition_1_a_greater_loss_receives_no_less(seed):
    assert received(pooled.ordered_network(seed)).is_monotonic_decreasing


@pytest.mark.parametrize("seed", range(8))
def test_proposition_2_funding_starts_at_the_sum_of_the_thresholds(seed):
    net = pooled.ordered_network(seed)
    budgets = entry_budgets(net)
    assert budgets["t0"] == 0
    for rank, (j, budget) in enumerate(budgets.iloc[1:].items(), 1):
        assert budget == pytest.approx(sum(threshold(net, i, j) for i in budgets.index[:rank]))
        assert received(net.replace(budget=0.99 * budget))[j] == 0
        assert received(net.replace(budget=1.01 * budget))[j] > 0


@pytest.mark.parametrize("seed", range(12))
def test_proposition_3_thresholds_fall_with_gamma(seed):
    net, step = pooled.ordered_network(seed), 1e-6
    less, more = (net.replace(gamma=net.gamma + change) for change in (-step, step))
    for pair in combinations(entry_budgets(net).index, 2):
        slope = (threshold(more, *pair) - threshold(less, *pair)) / (2 * step)
        assert slope < 0
        assert threshold_sensitivity(net, *pair) == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize(("gamma", "amount"), [(0.3, 0.172), (0.6, 0.297), (1, 0.875)])
def test_proposition_3_reverses_where_attacks_are_likely(gamma, amount):
    net = one_source([12, 5], 1, gamma=gamma, r=0.1)
    assert threshold(net, "t0", "t1") == pytest.approx(amount, abs=5e-4)
    assert threshold_sensitivity(net, "t0", "t1") > 0


def test_unlike_curves_enter_by_marginal_value_and_not_by_loss():
    net = bs.Network()
    net.add_source("s", 1)
    net.add_target("large", 8, bs.Reciprocal(r=4))  # worth 8 / (t + 4)^2
    net.add_target("small", 2, bs.Exponential(r=0))  # worth 2 exp(-t)
    net.connect_all()
    assert entry_budgets(net).to_dict() == pytest.approx({"large": np.log(4), "small": 0})
    with pytest.raises(bs.ModelError, match="Assumption 2, but 'small' is funded before 'large'"):
        threshold(net, "large", "small")


@pytest.mark.parametrize(
    ("net", "expected"),
    [
        (one_source([3, 3, 1], 1), [0, 0, 2 * np.log(3)]),
        (one_source([9, 3, 1], 1, caps=[0.5]), [0, 0.5, 0.5 + np.log(3)]),
        (one_source([1, 9, 3], 5, floors=[2]), [0, 2, 2 + np.log(3)]),
        (one_source([9, 0, 3], 1, caps=[0]), [np.inf, np.inf, 0]),
        (one_source([9, 1], 1, gamma=0.5), [0, 0]),
    ],
    ids=["a tie", "a cap", "a floor", "never", "infinite slopes"],
)
def test_entry_budgets_beyond_the_paper(net, expected):
    assert list(entry_budgets(net)) == pytest.approx(expected)


def test_many_entry_budgets_have_their_closed_form():
    logs = -np.sort(np.random.default_rng(1).normal(0, 2, 600))
    expected = np.cumsum(logs) - np.arange(1, len(logs) + 1) * logs
    assert entry_budgets(one_source(np.exp(logs), 1)).to_numpy() == pytest.approx(
        expected, rel=1e-9
    )


@pytest.mark.parametrize("seed", range(6))
def test_many_entry_budgets_agree_with_solving(seed):
    targets, sources, _ = random_tables(seed, n_targets=400, n_sources=1)
    targets["loss"] = np.random.default_rng(seed).lognormal(0, 2, len(targets))
    targets["floor"] *= targets.index % 9 == 0
    targets["cap"] = targets["cap"].where((targets.index % 3 == 0) & (targets["cap"] > 1e-200))
    net = bs.Network.from_tables(targets, sources.assign(min_spend=0))
    budgets = entry_budgets(net)
    later = budgets[budgets.between(targets["floor"].sum() * 1.001, np.inf, "neither")]
    for name, budget in later.sample(4, random_state=seed).items():
        assert received(net.replace(budget=budget * (1 - 1e-7)), "water-filling")[name] == 0
        assert received(net.replace(budget=budget * (1 + 1e-7)), "water-filling")[name] > 0


def test_water_levels_pass_through_each_entry_and_end_at_the_optimum():
    levels = water_levels(case_study(0.6))
    assert list(levels.iloc[-1]) == pytest.approx(pooled.RECEIVED[0.6], abs=1e-9)
    assert list(levels.sum(axis=1)) == pytest.approx(list(levels.index))
    last_dry = [levels.index[levels[name] == 0].max() for name in levels]
    assert last_dry == pytest.approx(pooled.ENTRY_BUDGETS[0.6])


def test_equal_targets_have_no_threshold():
    net = one_source([2, 2], 1, gamma=0.5, r=2)
    assert (threshold(net, "t0", "t1"), threshold_sensitivity(net, "t1", "t0")) == (0, 0)


@pytest.mark.parametrize(
    ("ask", "net", "cause"),
    [
        (threshold, case_study(tau=1), "without utilities"),
        (threshold, one_source([1], 1), "no target 't1'"),
        (threshold, one_source([1, 0], 1), "target 't1': .* a loss above 0"),
        (threshold_sensitivity, case_study().replace(gamma={"t0": 0.5}), "one gamma for both"),
        (threshold_sensitivity, one_source([2, 1], 1), r"p\(0\) below 1"),
    ],
)
def test_the_broken_assumption_is_named(ask, net, cause):
    with pytest.raises(bs.ModelError, match=cause):
        ask(net, "t0", "t1")


def test_a_missing_edge_matters_only_to_those_it_touches():
    net = one_source([np.e, 1], 1)
    net.add_target("island", 1, bs.Exponential(1))
    assert threshold(net, "t0", "t1") == pytest.approx(1)
    with pytest.raises(bs.ModelError, match=r"Proposition 2 needs a complete network.*sweep"):
        entry_budgets(net)
