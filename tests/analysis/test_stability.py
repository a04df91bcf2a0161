import math

import pandas as pd
import pytest
from scipy.stats import norm

import bounded_sec as bs
from bounded_sec.analysis import stability
from tests.networks import case_study

SPREAD = math.log(16) / (2 * norm.ppf(0.95))  # of ln(loss), for an interval from 25 to 400
DRAWS = 400


def uncertain(budget, other, gamma=1.0, utility=0.0):
    """'a' loses 100 e^(SPREAD z) for a standard normal z, and 'b' a known amount."""
    net = bs.Network(gamma)
    net.add_source("s", budget)
    net.add_target("a", curve=bs.Exponential(0), loss_low=25, loss_high=400)
    net.add_target("b", other, bs.Exponential(0))
    net.connect_all(utility=utility)
    return net


def test_the_range_and_the_regret_against_the_closed_form():
    # Both are always funded: 'a' gets 5 + SPREAD z / 2, and 200 e^(SPREAD z / 2 - 5) is left.
    found = stability(uncertain(10, 100, gamma=0.5), DRAWS, seed=1, method="water-filling")
    a, mean = found.targets.loc["a"], 200 * math.exp(-5)
    assert a["recommended"] == pytest.approx(5 + SPREAD**2 / 4)
    expected = [5 - math.log(2), 5, 5 + math.log(2)]
    assert a[["low", "median", "high"]].tolist() == pytest.approx(expected, abs=0.12)
    regret = mean * (math.exp(SPREAD**2 / 4) - math.exp(SPREAD**2 / 8))
    assert abs(found.expected_regret - regret) < 3 * found.regret_error < regret / 2
    assert found.expected_loss == pytest.approx(mean * math.exp(SPREAD**2 / 4), rel=0.08)
    assert (found.certified, found.draws) == (True, DRAWS)


def test_the_chance_of_being_funded_against_the_closed_form():
    # One is funded unless the other's loss is more than e^0.5 times its own.
    found = stability(uncertain(0.5, 200), DRAWS, seed=2, method="water-filling")
    expected = norm.cdf([(0.5 - math.log(2)) / SPREAD, (0.5 + math.log(2)) / SPREAD])
    assert found.targets["chance_funded"].tolist() == pytest.approx(expected, abs=0.06)


def test_a_utility_that_every_plan_earns_adds_no_regret():
    plain, pleased = (stability(uncertain(10, 100, utility=u), 5) for u in (0.0, 3.0))
    assert pleased.expected_regret == pytest.approx(plain.expected_regret, rel=1e-4)


def test_the_seed_decides_the_draws():
    first, again, other = (stability(uncertain(10, 100), 4, seed) for seed in (7, 7, 8))
    pd.testing.assert_frame_equal(first.targets, again.targets)
    assert first.expected_regret == again.expected_regret != other.expected_regret


@pytest.mark.parametrize(
    ("net", "settings", "complaint"),
    [
        (case_study(), {}, "no target has loss_low and loss_high"),
        (uncertain(1, 1), {"draws": 0}, "draws is 0"),
        (uncertain(1, 1), {"draws": 2.5}, "draws is 2.5"),
        (uncertain(1, 1), {"seed": -1}, "seed is -1"),
        ("assets.csv", {}, "expected a Network"),
    ],
)
def test_bad_input_is_refused(net, settings, complaint):
    with pytest.raises(bs.ModelError, match=complaint):
        stability(net, **settings)
