import math

import pytest

import bounded_sec as bs
from bounded_sec.analysis import explain
from tests.networks import case_study, one_source, random_network


def explained(net, target):
    return explain(net, bs.solve(net), target)


def test_a_target_that_gets_nothing_enters_at_the_price():
    why = explained(one_source([100, 1], 2), "t1")
    assert (why.received, why.marginal_value) == (0, pytest.approx(1))
    assert why.entry_loss == pytest.approx(100 * math.exp(-2))
    assert why.binding == ("the budget of 's' (2)",)
    assert "'t1' gets nothing" in str(why)
    assert "would save 1 of expected loss here, but is worth 13.5 elsewhere" in why.reason


def test_a_funded_target_enters_at_the_price_without_it():
    why = explained(one_source([100, 50], 2), "t1")
    assert why.paid_by.to_dict() == {"s": pytest.approx(1 - math.log(2) / 2)}
    assert why.entry_loss == pytest.approx(100 * math.exp(-2))
    assert "as much good elsewhere" in why.reason


def test_the_case_study_enters_its_last_target_at_the_reference_budget():
    why = explained(case_study().replace(budget=8.143102553), "t4")
    assert why.entry_loss == pytest.approx(2, rel=1e-6)


def test_a_floor_is_the_baseline():
    why = explained(one_source([100, 1], 3, floors=[0, 1]), "t1")
    assert (why.baseline, why.binding[0]) == (pytest.approx(1), "its floor of 1")
    assert why.entry_loss == pytest.approx(100 * math.exp(-2) * math.e)
    assert "only what the network's rules require" in why.reason


def test_a_cap_binds():
    why = explained(one_source([100, 1], 3, caps=[1]), "t0")
    assert (why.binding[0], "at its cap" in why.reason) == ("its cap of 1", True)


def test_a_rival_at_its_cap_sets_the_entry_though_the_price_is_lower():
    # One more unit of budget would go to t1 and save 1, but a unit taken from t0 costs more.
    why = explained(one_source([100, 1], 2, caps=[2]), "t1")
    assert why.entry_loss == pytest.approx(100 * math.exp(-2), rel=1e-3)


@pytest.mark.parametrize(
    ("cap", "utility", "entry"),
    [
        (2, 0.1, (100 * math.exp(-2) - 0.1) * math.e),
        (math.inf, bs.QuadraticUtility(100 * math.exp(-2) + 1, 1), 0),
    ],
)
def test_money_sent_for_a_utility_is_the_baseline(cap, utility, entry):
    net = one_source([100], 3, caps=[cap])
    net.add_target("favourite", 1, bs.Exponential(0))
    net.connect("s", "favourite", utility=utility)
    why = explained(net, "favourite")
    assert (why.baseline, why.entry_loss) == pytest.approx((1, entry), rel=1e-3, abs=0)


def test_a_custom_rule_is_found_by_solving_again():
    net = one_source([100, 1, 1], 4, constraints=lambda to: [to["t2"] >= to["t0"]])
    why = explained(net, "t1")
    # A unit for t1 takes half a unit from each of the others.
    assert why.entry_loss == pytest.approx(101 * math.exp(-2) / 2, rel=1e-2)
    assert "custom constraints of source 's'" in why.binding[-1]


def test_a_target_out_of_reach_is_never_funded():
    net = one_source([1], 2)
    net.add_target("island", 99, bs.Exponential(0))
    why = explained(net, "island")
    assert (why.entry_loss, why.reason) == (math.inf, "No source is connected to it.")
    assert explained(one_source([1], 0), "t0").entry_loss == math.inf


def test_a_certain_attack_is_funded_at_any_loss_when_the_odds_are_weighted():
    assert explained(one_source([100, 1], 2, gamma=0.5), "t1").entry_loss == 0


@pytest.mark.parametrize("seed", [2, 3, 7, 9, 50])
def test_the_entry_loss_is_where_solving_again_starts_to_fund(seed):
    net = random_network(seed)
    plan, checked = bs.solve(net), 0
    for name in plan.targets.index[:4]:
        why = explain(net, plan, name)
        if 0 < why.entry_loss < math.inf:
            below, above = (
                bs.solve(net.replace(loss={name: why.entry_loss * factor})).targets["received"][
                    name
                ]
                for factor in (0.98, 1.02)
            )
            assert below == pytest.approx(why.baseline, rel=1e-5, abs=1e-4 * above)
            assert above > why.baseline * (1 + 1e-6)
            checked += 1
    assert checked


def test_the_recommended_plan_of_a_biased_network_is_explained_at_gamma_one():
    net = case_study(gamma=0.6)
    why = explain(net, bs.solve(net.replace(gamma=1)), "t0")
    assert why.marginal_value == pytest.approx(0.06833492622)


def test_an_uncertified_plan_is_admitted():
    net = case_study()
    assert not explain(net, bs.solve(net, time_limit=0), "t0").certified


def test_a_wrong_name_or_plan_is_refused():
    net = case_study()
    with pytest.raises(bs.ModelError, match="did you mean 't0'"):
        explained(net, "T0")
    with pytest.raises(bs.ModelError, match="another network"):
        explain(net.replace(loss={"t0": 99}), bs.solve(net), "t0")
    with pytest.raises(bs.ModelError, match="give the Plan"):
        explain(net, "t0", "t0")
