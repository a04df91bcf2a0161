import math

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import bounded_sec as bs
from bounded_sec.analysis import audit
from tests.networks import case_study, one_source, random_network, random_tables

# The case study's plan at gamma 0.6, from its optimality conditions in 40-digit arithmetic.
BIASED = [4.894699647, 4.095694367, 2.634191542, 1.553338145, 0.822076300]


def two_funders(budgets=(3, 3), **edge):
    """'near' may pay a and b, and 'far' only b."""
    net = bs.Network()
    for name, budget in zip(("near", "far"), budgets, strict=True):
        net.add_source(name, budget)
    for name in "ab":
        net.add_target(name, 10, bs.Exponential(0))
        net.connect("near", name)
    net.connect("far", "b", **edge)
    return net


def test_the_case_study_against_its_reference_values():
    found = audit(case_study(), pd.Series(BIASED, [f"t{i}" for i in range(5)]))
    assert found.current_loss == pytest.approx(0.47128986116)
    assert found.biased_loss == pytest.approx(0.47128986116)
    assert found.optimal_loss == pytest.approx(0.341674631101)
    assert found.even_loss == pytest.approx(31 * math.exp(-1.5 - 14 / 5), rel=1e-5)
    # With all five funded, the least loss falls by a factor e for every 5 units.
    assert found.budget_saving == pytest.approx(5 * math.log(0.47128986116 / 0.341674631101))
    assert found.moves.index.tolist() == ["t0", "t4", "t3", "t1", "t2"]
    assert found.moves["change"].iloc[0] == pytest.approx(3.668240928 - BIASED[0])
    assert (found.certified, found.deliverable) == (True, True)
    assert "1.61 less than is spent today" in str(found)


@pytest.mark.parametrize(("money", "value"), [(1e6, 1e9), (1e-4, 1e-7)])
def test_units_do_not_matter(money, value):
    found = audit(case_study(money=money, value=value), np.array(BIASED) * money)
    assert found.current_loss / value == pytest.approx(0.47128986116)
    assert found.equivalent_budget / money == pytest.approx(12.39193, rel=1e-5)


def test_the_best_plan_has_nothing_to_move_or_save():
    net = case_study(gamma=1)
    found = audit(net, bs.solve(net))
    assert found.budget_saving == pytest.approx(0, abs=1e-5)
    assert "Nothing needs to move" in str(found)


def test_the_column_is_the_default_and_a_gap_in_it_is_announced(caplog):
    targets = pd.DataFrame({"name": ["a", "b"], "loss": [1, 10], "r": 0, "current": [2, None]})
    net = bs.Network.from_tables(targets, pd.DataFrame({"name": ["s"], "budget": [2]}))
    assert audit(net).current_loss == pytest.approx(math.exp(-2) + 10)
    assert "'b'; taken as 0" in caplog.text


def test_an_even_split_keeps_caps_floors_and_edges():
    net = one_source([1, 10, 100, 1000], 12, caps=[1], floors=[0, 5])
    even = np.exp(-np.array([1, 5, 3, 3])) @ [1, 10, 100, 1000]
    assert audit(net, [1, 5, 0, 0]).even_loss == pytest.approx(even, rel=1e-4)
    lopsided = audit(two_funders(budgets=(1, 5)), [0, 0])
    assert lopsided.even_loss == pytest.approx(10 * (math.exp(-1) + math.exp(-5)), rel=1e-4)


def test_spending_is_valued_by_the_best_choice_of_payers():
    found = audit(two_funders(effectiveness=2), {"a": 1, "b": 4})
    assert found.current_loss == pytest.approx(10 * (math.exp(-1) + math.exp(-(2 * 3 + 1))))


@pytest.mark.parametrize(
    ("net", "current", "obstacle"),
    [
        (two_funders(), [4, 0], "'a' gets 4, but 'near' can send at most 3."),
        (one_source([1, 1], 5), [3, 3], "'t0', 't1' together get 6, but 's' can send at most 5."),
        (one_source([1, 1], 5, caps=[1]), [2, 0], "'t0' gets 2, above its cap of 1."),
        (one_source([1, 1], 5, floors=[1]), [0, 2], "'t0' gets 0, below its floor of 1."),
        (
            one_source([1, 1], 5, constraints=lambda to: [to["t0"] >= to["t1"]]),
            [1, 2],
            "No way of paying it meets the custom constraints of 's'.",
        ),
    ],
)
def test_spending_that_cannot_be_delivered_is_reported(net, current, obstacle):
    found = audit(net, current)
    assert found.obstacles == (obstacle,)
    assert str(found).startswith("The network could not deliver")


def test_no_budget_matches_spending_beyond_the_caps():
    found = audit(one_source([1, 1], 5, caps=[1, 1]), [2, 2])
    assert found.equivalent_budget == math.inf
    assert "No budget would buy" in str(found)


def test_the_least_budget_is_found_where_caps_flatten_the_loss():
    found = audit(one_source([1, 1], 50, caps=[1, 1]), [1, 1])
    assert found.equivalent_budget == pytest.approx(2)


def payable(tables, received):
    """Whether a linear program finds flows within all bounds that add up to these amounts."""
    targets, sources, edges = tables
    unit = received.max()
    into = (targets["name"].to_numpy()[:, None] == edges["target"].to_numpy()) * 1.0
    out = (sources["name"].to_numpy()[:, None] == edges["source"].to_numpy()) * 1.0
    limits = np.r_[sources["budget"], -sources["min_spend"]] / unit
    bounds = edges[["floor", "cap"]].to_numpy() / unit
    flows = linprog(np.zeros(len(edges)), np.r_[out, -out], limits, into, received / unit, bounds)
    inside = (received >= targets["floor"] * (1 - 1e-9)) & (received <= targets["cap"] * (1 + 1e-9))
    return bool(flows.success and inside.all())


def test_delivery_agrees_with_a_linear_program():
    verdicts = []
    for seed in range(8):
        tables = random_tables(seed, n_targets=4, n_sources=3)
        net = random_network(seed, n_targets=4, n_sources=3)
        received = bs.solve(net).targets["received"].to_numpy()
        received = received * np.random.default_rng(seed).uniform(0.7, 1.1, 4)
        verdicts.append(payable(tables, received))
        assert audit(net, received).deliverable == verdicts[-1], seed
    assert set(verdicts) == {True, False}


def test_a_solve_that_falls_short_is_admitted():
    found = audit(case_study(), BIASED, time_limit=0)
    assert not found.certified
    assert str(found).startswith("Not certified")


@pytest.mark.parametrize(
    ("current", "complaint"),
    [
        ("current", "no target has a value in the column current"),
        ("spend", "current is 'spend'"),
        ({"t00": 1}, "no such target.*did you mean 't0'"),
        ({"t0": -1}, "'t0'.*the amount is -1"),
        ({"t0": math.nan}, "'t0'.*must be a finite number"),
        (pd.Series([1, 2], ["t0", "t0"]), "repeated"),
        ([1, 2], "each of the 5 targets"),
    ],
)
def test_bad_spending_is_refused(current, complaint):
    with pytest.raises(bs.ModelError, match=complaint):
        audit(case_study(), current)
