import math

import numpy as np
import pytest
from scipy.optimize import linprog

import bounded_sec as bs
from bounded_sec.analysis import frontier
from tests.networks import case_study, one_source, random_network


def least_loss(budget):
    """Of losses 100 and 10: the first is funded alone up to ln 10, and then they share."""
    shared = 2 * math.sqrt(1000) * np.exp(-budget / 2)
    return np.where(budget < math.log(10), 100 * np.exp(-budget) + 10, shared)


def test_two_targets_against_the_closed_form_whatever_their_gamma():
    found = frontier(one_source([100, 10], 4, gamma=0.5))
    budget = found.points["budget"].to_numpy()
    slope = (least_loss(budget) - least_loss(budget + 1e-7)) / 1e-7
    assert found.points["true_loss"].to_numpy() == pytest.approx(least_loss(budget))
    assert found.points["marginal_saving"].to_numpy() == pytest.approx(slope, rel=1e-4)
    assert found.break_even == pytest.approx(math.log(1000))
    assert {0, 4, found.break_even} <= set(budget)
    assert found.certified
    assert "Beyond a budget of 6.91" in str(found)


@pytest.mark.parametrize(
    ("net", "break_even"),
    [
        (one_source([100, 10], 0), math.log(1000)),
        (one_source([100, 10], 1e-3), math.log(1000)),
        (one_source([100, 10], 200), math.log(1000)),
        (one_source([0.5, 0.2], 4), 0),
        (one_source([0.5, 0.2], 4, floors=[1, 2]), 3),
        (one_source([100, 10], 4, caps=[1, 1]), 2),
    ],
)
def test_the_break_even_is_found_wherever_it_lies(net, break_even):
    assert frontier(net, [4]).break_even == pytest.approx(break_even, rel=1e-6)


def test_utilities_are_set_aside():
    assert frontier(case_study(tau=1), [14]).points["true_loss"][0] == pytest.approx(0.341674631101)


def test_the_least_budget_allows_for_who_can_pay_the_floors():
    net = one_source([100], 3)
    net.add_source("small", 1)
    net.add_target("needy", 1, bs.Exponential(0), floor=0.5)
    net.connect("small", "needy")
    assert frontier(net, [4]).least_budget == pytest.approx(2, rel=1e-5)
    with pytest.raises(bs.InfeasibleError, match=r"a budget of 1.5 cannot meet the floors"):
        frontier(net, [1.5, 4])


def test_the_least_budget_allows_for_a_custom_rule():
    net = one_source([100, 1], 5, constraints=lambda to: [to["t1"] >= 3])
    found = frontier(net, [5])
    assert found.least_budget == pytest.approx(3, rel=1e-5)
    assert found.break_even == pytest.approx(3 + math.log(100), rel=1e-3)
    assert found.certified


def test_the_least_budget_agrees_with_a_linear_program():
    net = random_network(33)
    targets, sources, edges = net.to_tables()
    into = np.equal.outer(targets["name"].to_numpy(), edges["target"].to_numpy()) * 1.0
    out = np.equal.outer(sources["name"].to_numpy(), edges["source"].to_numpy()) * 1.0
    shares = sources[["budget"]].to_numpy() / sources["budget"].sum()
    # The unknowns are the flows and then the total.
    rows = np.block([[-into, np.zeros((len(into), 1))], [out, -shares]])
    limits = np.r_[-targets["floor"], np.zeros(len(out))]
    bounds = [*edges[["floor", "cap"]].to_numpy(), (0, None)]
    least = linprog(np.eye(len(edges) + 1)[-1], rows, limits, bounds=bounds).fun
    assert frontier(net, [2 * least]).least_budget == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("seed", [2, 3, 7])
def test_each_saving_lies_between_the_slopes_on_either_side(seed):
    points = frontier(random_network(seed)).points
    step, saving = np.diff(points["budget"]), points["marginal_saving"].to_numpy()
    slope, rounding = -np.diff(points["true_loss"]) / step, 1e-7 * points["true_loss"][0] / step
    assert (saving[1:] - rounding <= slope).all()
    assert (slope <= saving[:-1] + rounding).all()


@pytest.mark.parametrize("budgets", [[], "2M", [-1], [math.nan]])
def test_bad_budgets_are_refused(budgets):
    with pytest.raises(bs.ModelError, match="budget"):
        frontier(case_study(), budgets)
