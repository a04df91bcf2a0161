import math

import numpy as np
import pytest

from benchmarks.answer import Answer
from benchmarks.check import Check, worst_breach
from bounded_sec.model.network import form_of
from tests.networks import one_source

# exp(-a) + e^2 exp(-b) with a + b = 4 is least at (1, 3), where both slopes are 1/e.
LOSSES, BEST, PRICE = [1, math.e**2], np.array([1.0, 3.0]), 1 / math.e


def verdict(amounts, price=PRICE):
    answer = Answer("optimal", True, amounts, np.array([price]))
    return Check(one_source(LOSSES, budget=4)).verdict(answer, tol=1e-6)


@pytest.mark.parametrize("price", [PRICE, 0.0, 7.0, -1.0, np.nan])
def test_the_right_plan_passes_whatever_its_duals(price):
    assert verdict(BEST, price).certified


@pytest.mark.parametrize("factor", [1 + 1e-5, 1 - 1e-5])
def test_a_solver_may_miss_a_bound_by_a_little(factor):
    assert verdict(BEST * factor).certified


def test_a_wrong_plan_fails_though_called_optimal():
    assert not verdict(np.array([1.05, 2.95])).certified


def test_scaling_does_not_rescue_a_plan_that_overspends():
    found = verdict(BEST * 1.25)
    assert found.error < 1e-6  # Scaled back, it would be the optimum.
    assert found.breach == pytest.approx(0.25)
    assert not found.certified


def test_scaling_does_not_rescue_a_plan_that_leaves_money_unspent():
    assert not verdict(BEST / 2).certified


@pytest.mark.parametrize("amounts", [None, np.array([np.nan, 3.0])])
def test_no_numbers_are_no_answer(amounts):
    assert not verdict(amounts).certified


@pytest.mark.parametrize(
    ("amounts", "breach"),
    [([1.0, 3.0], 0), ([2.5, 1.0], 0.25), ([1.0, 0.5], 0.5), ([-0.2, 3.0], 0.1)],
    ids=["none", "cap", "floor", "negative"],
)
def test_every_kind_of_bound_is_watched(amounts, breach):
    form = form_of(one_source(LOSSES, budget=4, caps=[2], floors=[0, 1]))
    assert worst_breach(form, np.array(amounts)) == pytest.approx(breach)
