"""Reference values and awkward numbers, on every general method."""

import math

import numpy as np
import pandas as pd
import pytest

import bounded_sec as bs
from tests.networks import case_study, one_source

METHODS = [None, bs.ADMM(nodes="cvxpy"), bs.ADMM(nodes="compiled"), bs.Central()]
CENTRALS = [bs.Central(solver) for solver in ("CLARABEL", "ECOS", "SCS")]
on_every_method = pytest.mark.parametrize(
    "method", METHODS, ids=["default", "cvxpy", "compiled", "central"]
)

# From the optimality conditions, to 40 digits: received, perceived loss, true loss, price.
OP_A = {
    0.3: (
        [6.216729409, 4.613067530, 2.214209596, 0.849587263, 0.106406203],
        6.09484515725,
        0.83458114193,
        0.1359548682,
    ),
    0.6: (
        [4.894699647, 4.095694367, 2.634191542, 1.553338145, 0.822076300],
        2.39975235037,
        0.47128986116,
        0.1632554207,
    ),
    1.0: (
        [3.668240928, 3.380558856, 2.792772191, 2.281946567, 1.876481459],
        0.341674631101,
        0.341674631101,
        0.06833492622,
    ),
}
# From ECOS at 1e-11: objective, perceived loss, true loss.
OP_B = {
    0.25: (2.11983266, 2.40664, 0.41786),
    0.5: (1.82596333, 2.42802, 0.37843),
    1.0: (1.19591106, 2.50888, 0.34722),
}


def optimum(net, method):
    plan = bs.solve(net, method)
    assert plan.status == "optimal", plan.message
    return plan


def received(net, method):
    return optimum(net, method).targets["received"].tolist()


@on_every_method
@pytest.mark.parametrize("gamma", OP_A)
def test_case_study(method, gamma):
    amounts, perceived, true, price = OP_A[gamma]
    plan = optimum(case_study(gamma), method)
    assert plan.targets["received"].tolist() == pytest.approx(amounts, abs=2e-5)
    assert plan.perceived_loss == pytest.approx(perceived, rel=1e-8)
    assert plan.true_loss == pytest.approx(true, rel=1e-5)
    assert plan.sources["price"].tolist() == pytest.approx([price, price], rel=1e-5)
    assert plan.lower_bound <= perceived * (1 + 1e-11)


@on_every_method
@pytest.mark.parametrize("tau", OP_B)
def test_case_study_with_utilities(method, tau):
    plan = optimum(case_study(tau=tau), method)
    assert plan.objective == pytest.approx(OP_B[tau][0], abs=1e-6)
    assert (plan.perceived_loss, plan.true_loss) == pytest.approx(OP_B[tau][1:], abs=2e-5)


@pytest.mark.parametrize("method", METHODS + CENTRALS)
@pytest.mark.parametrize(("money", "value"), [(1e6, 1e9), (1e-4, 1e-7)])
def test_units_do_not_matter(method, money, value):
    plan = optimum(case_study(money=money, value=value), method)
    assert (plan.targets["received"] / money).tolist() == pytest.approx(OP_A[0.6][0], abs=2e-5)
    with_utilities = optimum(case_study(tau=1, money=money, value=value), method)
    assert with_utilities.objective / value == pytest.approx(OP_B[1][0], abs=1e-6)


@on_every_method
def test_a_loss_of_1e_minus_17_is_still_split_right(method):
    half = math.log(10) / 2
    assert received(one_source([1, 10], 80), method) == pytest.approx([40 - half, 40 + half])


@on_every_method
@pytest.mark.parametrize("vast", [[1e18], [1e18, 1e17]])
def test_a_vast_loss_under_a_cap_hides_nothing(method, vast):
    net = one_source([*vast, 10, 1], 4 + len(vast), r=1, caps=[1] * len(vast))
    expected = [1] * len(vast) + [3.151293, 0.848707]
    assert received(net, method) == pytest.approx(expected, abs=2e-5)


@on_every_method
def test_floors_that_fill_the_budget_but_for_rounding(method):
    assert received(one_source([1, 2], 0.3, floors=[0.1, 0.2]), method) == pytest.approx([0.1, 0.2])


@on_every_method
def test_integer_columns_have_a_fractional_optimum(method):
    targets = pd.DataFrame({"name": ["a", "b"], "loss": [1, 2], "r": [1, 1]})
    net = bs.Network.from_tables(targets, pd.DataFrame({"name": ["s"], "budget": [3]}))
    expected = [1.5 - math.log(2) / 2, 1.5 + math.log(2) / 2]
    assert received(net, method) == pytest.approx(expected, rel=1e-5)


@on_every_method
def test_one_edge_and_nodes_with_none(method):
    net = one_source([5], 2, r=1)
    net.add_source("idle", 7)
    net.add_target("alone", 3, bs.Exponential(r=2))
    plan = optimum(net, method)
    assert plan.objective == pytest.approx(5 * math.exp(-3) + 3 * math.exp(-2))
    assert plan.sources.loc["idle"].tolist() == [0, 0]


@on_every_method
def test_no_edge_at_all(method):
    net = bs.Network()
    net.add_source("s", 1)
    net.add_target("t", 3, bs.Exponential(r=2))
    assert optimum(net, method).objective == pytest.approx(3 * math.exp(-2))


@on_every_method
def test_a_budget_of_0_is_priced_at_its_first_unit(method):
    plan = optimum(one_source([5, 2], 0, r=1), method)
    assert plan.flows["amount"].tolist() == [0, 0]
    assert plan.sources["price"].item() == pytest.approx(5 / math.e)


@on_every_method
@pytest.mark.parametrize(("gamma", "r"), [(0.4, 0.0), (0.9996, 1.5)])
def test_marginal_values_are_equal_at_extreme_curves(method, gamma, r):
    h = r + np.array(received(one_source([9, 4], 3, gamma=gamma, r=r), method))
    marginal = np.array([9, 4]) * gamma * h ** (gamma - 1) * np.exp(-(h**gamma))
    assert marginal[0] == pytest.approx(marginal[1], rel=1e-5)
    assert h.sum() == pytest.approx(3 + 2 * r)


@on_every_method
@pytest.mark.parametrize("value", [1, 1e12])
def test_a_second_copy_changes_nothing_whatever_its_size(method, value):
    copy = case_study(value=value).to_tables()
    for table in copy:
        for column in {"name", "source", "target"} & set(table):
            table[column] += " again"
    both = map(pd.concat, zip(case_study().to_tables(), copy, strict=True))
    plan = optimum(bs.Network.from_tables(*both), method)
    assert plan.perceived_loss == pytest.approx((1 + value) * OP_A[0.6][1], rel=1e-8)
    assert plan.targets["received"].tolist() == pytest.approx(2 * OP_A[0.6][0], abs=1e-3)


@on_every_method
def test_an_unfunded_target_shows_exactly_0(method):
    assert received(one_source([100, 1], 1, r=1), method)[1] == 0


@on_every_method
def test_spare_money_is_not_spent_where_it_saves_nothing(method):
    assert received(one_source([10, 0], 5, caps=[1]), method) == pytest.approx([1, 0], abs=1e-9)


@pytest.mark.parametrize("method", [bs.Interior(), bs.ADMM(nodes="compiled")])
@pytest.mark.parametrize("cap", [1e-20, 1e-100, 1e-140, 1e-160, 1e-300])
def test_a_cap_of_next_to_nothing(method, cap):
    net = one_source([7, 10, 1], 4, r=1, caps=[cap])
    assert received(net, method) == pytest.approx([0, 3.151293, 0.848707], abs=2e-5)


def test_a_rule_that_an_empty_budget_cannot_meet_is_infeasible():
    net = one_source([5, 2], 0, constraints=lambda amounts: [amounts["t0"] >= 1])
    with pytest.raises(bs.InfeasibleError, match="'s'"):
        bs.solve(net)


def test_ecos_takes_a_gamma_of_many_digits_for_each_target():
    net = bs.Network()
    net.add_source("s", 20)
    for i, gamma in enumerate(np.random.default_rng(0).uniform(0.3, 1, 12)):
        net.add_target(f"t{i}", 5 + i, bs.Exponential(1.5), gamma=gamma)
    net.connect_all()
    exact = received(net, bs.WaterFilling())
    assert received(net, bs.Central("ECOS")) == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("method", METHODS[:3])
def test_a_vast_loss_under_a_cap_takes_the_more_effective_source(method):
    net = one_source([10, 1], 4, r=1)
    net.add_target("vast", 1e18, bs.Exponential(1), cap=1)
    net.add_source("strong", 2)
    net.connect("s", "vast", effectiveness=0.5)
    net.connect("strong", "vast")
    # A gap of 1e-6 fixes the amounts to its root.
    assert received(net, method) == pytest.approx([3.151293, 0.848707, 1], abs=1e-3)
