import numpy as np
import pytest

import bounded_sec as bs
from bounded_sec.certificate.certifier import Certifier
from bounded_sec.certificate.driver import Multipliers
from bounded_sec.certificate.projection import project
from bounded_sec.model.network import form_of
from tests.networks import case_study, one_source, random_network


def certifier(net, amounts, multipliers):
    form = form_of(net)
    amounts, multipliers = np.array(amounts, float), np.array(multipliers, float)
    offered = multipliers[form.sources.node]
    return Certifier(form).certify(form.in_form_order(amounts), Multipliers(multipliers, offered))


def answer(net):
    plan = bs.solve(net)
    return plan.flows["amount"].to_numpy().copy(), plan.sources["price"].to_numpy()


def test_a_right_plan_is_accepted_and_each_spoiled_one_refused(both_ways):
    net = one_source([9, 4], 3, r=1)
    half = np.log(9 / 4) / 2
    right, price = np.array([1.5 + half, 1.5 - half]), [6 * np.exp(-2.5)]
    assert certifier(net, right, price).error < 1e-14
    assert certifier(net, right + np.array([0.01, -0.01]), price).gap > 1e-5
    assert certifier(net, right * 0.999, price).gap > 1e-4
    assert certifier(net, right * (1 + 1e-9), price).violation == np.inf
    assert certifier(net, [np.nan, 1], price).error == np.inf
    assert certifier(net, right, [np.nan]).gap > 0.1


def test_a_missed_floor_or_custom_constraint_is_refused():
    amounts, prices = answer(one_source([9, 4], 3, r=1))
    for net in (
        one_source([9, 4], 3, r=1, floors=[0, 1.2]),
        one_source([9, 4], 3, r=1, constraints=lambda to: [to["t1"] >= 1.2]),
    ):
        assert certifier(net, amounts, prices).violation > 0.01


def test_a_loss_that_no_plan_can_change_hides_nothing():
    net = one_source([1e18, 10, 1], 5, r=1, caps=[1])
    assert certifier(net, [1, 3, 1], answer(net)[1]).gap > 1e-3


def test_the_gap_does_not_depend_on_units():
    amounts, prices = answer(case_study(gamma=0.7, tau=1))
    gaps = [
        certifier(
            case_study(tau=1, money=money, value=value), amounts * money, prices * value / money
        ).gap
        for money, value in [(1, 1), (2**20, 1e9), (2**-12, 1e-7)]
    ]
    assert gaps[0] > 1e-3
    assert gaps == pytest.approx([gaps[0]] * 3, rel=1e-9)


@pytest.mark.parametrize("seed", range(30, 45))
def test_no_amounts_or_prices_make_the_lower_bound_false(seed, both_ways):
    net, rng = random_network(seed), np.random.default_rng(seed)
    form, plan = form_of(net), bs.solve(net, "central")
    best, prices = plan.flows["amount"].to_numpy(), plan.sources["price"].to_numpy()
    rounding = 1e-7 * (plan.perceived_loss + abs(plan.objective))
    for noise in (1e-6, 1e-3, 0.1, 2):
        amounts = form.in_form_order(best * rng.lognormal(0, noise, len(best)))
        amounts = project(form, amounts, np.zeros_like(prices), near=0.0)
        found = Certifier(form).certify(
            amounts, Multipliers(prices * rng.lognormal(0, noise, len(prices)))
        )
        assert found.violation < np.inf
        assert found.lower_bound <= plan.objective + rounding
