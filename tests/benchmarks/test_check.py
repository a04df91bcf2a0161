import math

import numpy as np
import pytest

import bounded_sec as bs
from benchmarks.check import Check, lower_bound, worst_breach
from benchmarks.contenders import answer_of
from benchmarks.families import BASIC, WHOLE, WIDER, named_tables
from benchmarks.problem import Answer, problem_of
from tests.networks import one_source

# exp(-a) + e^2 exp(-b) with a + b = 4 is least at (1, 3), where both slopes are 1/e.
LOSSES, BEST, PRICE = [1, math.e**2], np.array([1.0, 3.0]), 1 / math.e


def problem(**bounds):
    tables = one_source(LOSSES, budget=4, **bounds).to_tables()
    return problem_of(dict(zip(("targets", "sources", "edges"), tables, strict=True)))


def verdict(amounts, price=PRICE):
    check = Check(problem(), lambda: Answer("optimal", True, BEST, np.array([PRICE])))
    return check.verdict(Answer("optimal", True, amounts, np.array([price])))


@pytest.mark.parametrize("price", [PRICE, 0.0, 7.0, -1.0, np.nan])
def test_the_right_plan_passes_whatever_its_duals(price):
    assert verdict(BEST, price).certified


@pytest.mark.parametrize("factor", [1 + 1e-5, 1 - 1e-5])
def test_a_solver_may_miss_a_bound_by_a_little(factor):
    assert verdict(BEST * factor).certified


def test_a_wrong_plan_fails_though_called_optimal():
    assert not verdict(np.array([1.05, 2.95])).certified


def test_mending_does_not_rescue_a_plan_that_overspends():
    found = verdict(BEST * 1.25)
    assert found.breach == pytest.approx(0.25)
    assert not found.certified


def test_mending_does_not_rescue_a_plan_that_leaves_money_unspent():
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
    assert worst_breach(problem(caps=[2], floors=[0, 1]), np.array(amounts)) == pytest.approx(
        breach
    )


@pytest.mark.parametrize("family", [*BASIC, *WIDER])
def test_the_bound_is_tight_at_the_optimum_and_no_hint_makes_it_false(family):
    tables, rng = named_tables(family, 40), np.random.default_rng(0)
    own, plan = problem_of(tables), bs.solve(bs.Network.from_tables(**tables))
    best = answer_of(plan)
    assert lower_bound(own, best)[0] == pytest.approx(plan.objective, rel=1e-7)
    for spread in (1e-4, 1e-2, 1, 10):
        parts = {name: getattr(best, name) for name in ("z", "multipliers", "attack_shares")}
        noisy = {n: v * rng.normal(1, spread, len(v)) for n, v in parts.items() if v is not None}
        assert lower_bound(own, best._replace(**noisy))[0] <= plan.objective * (1 + 1e-12)
    assert not Check(own).verdict(best._replace(z=best.z * 0.98)).certified


def test_whole_controls_must_be_whole_affordable_and_not_beaten():
    own = problem_of(named_tables(WHOLE, 100))
    check, first = Check(own), np.eye(30)[own.effects.indices[0]]

    def passes(z):
        return check.verdict(Answer("optimal", True, z, bound=np.inf)).certified

    assert not passes(np.ones(30))
    assert not passes(0.7 * first)
    assert passes(first)
    assert not passes(np.zeros(30))
