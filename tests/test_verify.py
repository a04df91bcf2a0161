import dataclasses

import pytest

import bounded_sec as bs
from bounded_sec.verify import compare
from tests.networks import case_study, random_network


@pytest.mark.parametrize(
    "net", [case_study(), case_study(tau=1), *map(random_network, range(20, 24))]
)
def test_admm_over_cvxpy_nodes_agrees_with_the_central_solve(net):
    check = bs.verify(net)
    assert check.passed, check
    assert check.distributed.method == "admm (cvxpy nodes)"
    assert check.central.method.startswith("central")
    assert check.objective_difference < 2e-6
    assert check.allocation_difference < 1e-2


def test_a_negotiation_that_stops_early_fails():
    check = bs.verify(case_study(tau=1), distributed=bs.ADMM(max_rounds=2))
    assert not check
    assert "distributed plan is not certified (round_limit)" in check.message


def test_an_uncertified_central_solve_is_not_blamed_on_admm():
    net = case_study()
    check = compare(net, bs.solve(net, "admm"), bs.solve(net, "central", time_limit=0), 1e-6)
    assert not check.passed
    assert "central solve could not be certified" in check.message


def test_two_plans_that_claim_to_be_optimal_and_differ_fail():
    net = case_study()
    right = bs.solve(net)
    wrong = dataclasses.replace(right, flows=bs.solve(case_study(gamma=0.65)).flows)
    check = compare(net, wrong, right, 1e-6)
    assert not check.passed
    assert check.allocation_difference > 0.01
