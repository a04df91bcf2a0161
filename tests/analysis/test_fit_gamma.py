import math

import numpy as np
import pytest

import bounded_sec as bs
from bounded_sec.analysis import fit_gamma
from tests.networks import case_study, one_source, random_network

# The case study's plans, from its optimality conditions in 40-digit arithmetic.
PLANS = {
    0.3: [6.216729409, 4.613067530, 2.214209596, 0.849587263, 0.106406203],
    0.6: [4.894699647, 4.095694367, 2.634191542, 1.553338145, 0.822076300],
    1.0: [3.668240928, 3.380558856, 2.792772191, 2.281946567, 1.876481459],
}


@pytest.mark.parametrize("gamma", PLANS)
def test_the_reference_plans_give_back_their_gamma(gamma):
    fit = fit_gamma(case_study(gamma=0.9), PLANS[gamma])
    assert fit.gamma == pytest.approx(gamma, abs=1e-4)
    assert fit.mismatch == pytest.approx(0, abs=1e-5)
    assert (fit.conclusive, fit.certified, fit.biased) == (True, True, gamma < 1)
    assert f"gamma = {gamma:.2f}" in str(fit)


@pytest.mark.parametrize(("seed", "gamma"), [(2, 0.137), (3, 0.472), (5, 0.968)])
def test_it_recovers_the_gamma_of_a_plan_on_any_network(seed, gamma):
    net = random_network(seed)
    plan = bs.solve(net.replace(gamma=gamma))
    assert fit_gamma(net, plan.targets["received"]).gamma == pytest.approx(gamma, abs=1e-3)


def test_spending_from_another_budget_is_compared_at_its_own_total():
    fit = fit_gamma(case_study().replace(budget=30), PLANS[0.6])
    assert fit.gamma == pytest.approx(0.6, abs=1e-4)


def test_noise_widens_the_range_around_the_truth():
    noisy = PLANS[0.6] + np.array([0.1, -0.15, 0.05, 0.1, -0.1])
    fit = fit_gamma(case_study(), noisy)
    assert fit.low < 0.58 < 0.62 < fit.high
    assert fit.mismatch == pytest.approx(0.25 / 14, rel=0.2)


def test_two_gammas_that_fit_alike_are_both_in_the_range():
    # Money costs 0.04 a unit, so the one target gets t where g t^(g-1) exp(-t^g) = 0.04.
    net = bs.Network()
    net.add_source("s", 100)
    net.add_target("a", 1, bs.Exponential(0))
    net.connect("s", "a", utility=-0.04)
    gammas = np.linspace(0.01, 1, 10_000)
    roots = gammas[gammas * 3.6 ** (gammas - 1) * np.exp(-(3.6**gammas)) > 0.04][[0, -1]]
    fit = fit_gamma(net, [3.6])
    assert [fit.low, fit.high] == pytest.approx(roots, abs=5e-3)


@pytest.mark.parametrize(
    ("net", "current", "reason"),
    [
        (one_source([5, 5], 4, r=1), [2, 2], "the same at every gamma"),
        (one_source([5], 4, r=1), [4], "the same at every gamma"),
        (one_source([5, 9], 9, r=1, caps=[1, 2]), [1, 2], "the same at every gamma"),
        (case_study(), [0] * 5, "nothing is spent"),
    ],
)
def test_data_that_hold_no_evidence_give_no_number(net, current, reason):
    fit = fit_gamma(net, current)
    assert (math.isnan(fit.gamma), fit.conclusive, fit.biased) == (True, False, False)
    assert str(fit).startswith("The data cannot tell")
    assert reason in str(fit)


def test_spending_that_no_gamma_explains_is_called_so():
    fit = fit_gamma(case_study(), PLANS[0.3][::-1])
    assert (fit.conclusive, "no gamma explains" in str(fit)) == (False, True)
