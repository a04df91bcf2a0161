import numpy as np
import pytest

import bounded_sec as bs
from benchmarks import families
from bounded_sec.model.network import form_of
from bounded_sec.solvers.admm.recovery import Polish


def optimum_of(family):
    net = bs.Network.from_tables(*families.tables(family, 200, 12))
    form, plan = form_of(net), bs.solve(net, "interior")
    amounts = form.in_form_order(plan.flows["amount"].to_numpy())
    return form, amounts, plan.sources["price"].to_numpy()


def shaken(values):
    return values * np.random.default_rng(0).uniform(0.999, 1.001, len(values))


@pytest.mark.parametrize("family", ["uniform", "utilities", "dollars", "chain"])
def test_the_optimal_amounts_give_back_their_prices(family):
    form, amounts, prices = optimum_of(family)
    found = Polish(form).multipliers(amounts, shaken(prices), near=1e-9)
    assert found == pytest.approx(prices, rel=1e-6)


def test_caps_and_budgets_that_bind_are_met_at_once():
    form, amounts, prices = optimum_of("utilities")
    targets, sources = form.sides
    full = targets.total(amounts) >= targets.upper * (1 - 1e-9)
    assert full.any()
    mended = Polish(form).amounts(shaken(amounts), amounts, prices)
    assert targets.total(mended)[full] == pytest.approx(targets.upper[full], rel=1e-7)
    assert sources.total(mended) == pytest.approx(sources.upper, rel=1e-7)
    assert mended == pytest.approx(amounts, rel=5e-3, abs=0)


def fail(*_, **__):
    raise np.linalg.LinAlgError


@pytest.mark.parametrize("spoilt", [fail, lambda _, amounts, multipliers, near: 2 * multipliers])
def test_a_polish_that_fails_costs_only_rounds(monkeypatch, spoilt):
    net = bs.Network.from_tables(*families.tables("chain", 200, 12))
    polished = bs.solve(net, bs.ADMM(nodes="compiled"))
    monkeypatch.setattr(Polish, "multipliers", spoilt)
    plain = bs.solve(net, bs.ADMM(nodes="compiled"))
    assert polished.status == plain.status == "optimal"
    assert polished.rounds < plain.rounds
