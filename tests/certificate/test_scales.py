"""No term hides another, however vast it is at the plan or at a bound."""

import dataclasses
import textwrap

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import bounded_sec as bs
from bounded_sec.certificate.certifier import certifier_of
from bounded_sec.certificate.driver import Multipliers
from bounded_sec.model.network import form_of
from bounded_sec.negotiation import remote
from tests.certificate import grid_search
from tests.parties import in_process, write_parties

CUSTOM = {"default": None, "central": "central"}
CUSTOM |= {nodes: bs.ADMM(nodes, 300) for nodes in ("cvxpy", "compiled")}
BUILT_IN = CUSTOM | {"interior": "interior"}


def costly_when_small(cost=20, floor=1e-9):
    net = bs.Network()
    net.add_source("s", 10)
    net.add_target("a", 1000, bs.Exponential(0, 0.3))
    net.add_target("b", 1, bs.Exponential(0))
    net.connect("s", "a")
    net.connect("s", "b", floor=floor, utility=bs.CustomUtility(lambda x: -cost * cp.inv_pos(x)))
    return net


def with_a_pet(utility):
    net = bs.Network()
    net.add_source("s", 5)
    for name, loss, cap in ("pet", 0, 1), ("a", 10, np.inf), ("b", 1, np.inf):
        net.add_target(name, loss, bs.Exponential(1), cap=cap)
        net.connect("s", name, utility=utility if name == "pet" else 0.0)
    return net


def logarithms(weight=2):
    net = bs.Network()
    net.add_source("s", 6)
    for name, utility in ("a", cp.log), ("b", lambda x: weight * cp.log(x)):
        net.add_target(name, 0, bs.Exponential(1))
        net.connect("s", name, utility=bs.CustomUtility(utility))
    return net


def received(plan):
    assert plan.status == "optimal", plan.message
    return plan.targets["received"].tolist()


@pytest.mark.parametrize("method", CUSTOM)
@pytest.mark.parametrize(("cost", "floor"), [(20, 1e-9), (300, 1e-12), (0.01, 0)])
def test_a_cost_that_is_vast_at_its_floor(cost, floor, method):
    best = minimize_scalar(
        lambda b: 1000 * np.exp(-0.3 * (10 - b)) + np.exp(-b) + cost / b, bounds=(0, 10)
    )
    plan = bs.solve(costly_when_small(cost, floor), CUSTOM[method])
    assert received(plan) == pytest.approx([10 - best.x, best.x], abs=2e-3)
    assert plan.objective == pytest.approx(best.fun, rel=1e-6)
    assert best.fun * (1 - 1e-6) <= plan.lower_bound <= best.fun * (1 + 1e-12)


@pytest.mark.parametrize("method", BUILT_IN)
@pytest.mark.parametrize("utility", [1e6, 1e12, 1e18, bs.LogUtility(1e12, 1)], ids=str)
def test_a_vast_utility_under_a_cap(utility, method):
    plan = bs.solve(with_a_pet(utility), BUILT_IN[method])
    assert received(plan) == pytest.approx([1, 2 + np.log(10) / 2, 2 - np.log(10) / 2], abs=2e-3)


@pytest.mark.parametrize("method", CUSTOM)
def test_a_vast_custom_utility_under_a_cap(method):
    plan = bs.solve(with_a_pet(bs.CustomUtility(lambda x: 1e12 * cp.sqrt(x))), CUSTOM[method])
    assert received(plan) == pytest.approx([1, 2 + np.log(10) / 2, 2 - np.log(10) / 2], abs=2e-3)


@pytest.mark.parametrize("method", CUSTOM)
@pytest.mark.parametrize("weight", [2, 1e-3])
def test_utilities_that_are_infinite_at_their_floors(weight, method):
    plan, best = (
        bs.solve(logarithms(weight), CUSTOM[method]),
        np.array([6, 6 * weight]) / (1 + weight),
    )
    assert received(plan) == pytest.approx(best, rel=5e-3)
    assert plan.objective == pytest.approx(-np.log(best) @ [1, weight], rel=1e-6)


@pytest.mark.parametrize("method", BUILT_IN)
@pytest.mark.parametrize("seed", range(2))
def test_a_survey_whose_losses_span_twenty_orders(seed, method):
    """Neyman's allocation with bounds: sizes in proportion to N * S, clipped."""
    rng = np.random.default_rng(seed)
    count = 500 if method != "cvxpy" else 30
    sizes, spread = rng.integers(3, 3001, count), 10 ** rng.uniform(0, 8, count)
    floor, cap, weight = sizes / 2 - 1, sizes - 1.0, sizes * spread
    targets = {"name": range(count), "loss": weight**2, "floor": floor, "cap": cap}
    targets |= {"curve": ["reciprocal"] * count, "r": np.ones(count)}
    sources = {"name": ["s"], "budget": [budget := 1.001 * floor.sum()]}
    low, high = 1e-20, 1e20
    for _ in range(80):
        best = np.clip((middle := np.sqrt(low * high)) * weight - 1, floor, cap)
        low, high = (low, middle) if best.sum() > budget else (middle, high)
    plan = bs.solve(bs.Network.from_tables(targets, sources), BUILT_IN[method])
    assert received(plan) == pytest.approx(best, rel=5e-3)
    assert plan.objective == pytest.approx((weight**2 / (1 + best)).sum(), rel=1e-6)


@pytest.mark.parametrize(
    ("sizes", "utilities", "best"),
    [
        ([10, 1000, 0, 0.3, 1, 0], "0, bs.CustomUtility(lambda x: -20 * cp.inv_pos(x))", 87.572932),
        ([6, 0, 1, 1, 0, 1], "map(bs.CustomUtility, [cp.log, lambda x: 2 * cp.log(x)])", -3.465736),
    ],
    ids=["vast at a floor", "infinite at a floor"],
)
def test_parties_agree_on_such_terms(sizes, utilities, best, tmp_path, monkeypatch):
    budget, *curves = sizes
    funder = f"""
        network.add_source("s", {budget})
        for name, utility in zip("ab", ({utilities})):
            network.connect("s", name, utility=utility)
    """
    owner = f"""
        network.add_target("a", {curves[0]}, bs.Exponential({curves[1]}, {curves[2]}))
        network.add_target("b", {curves[3]}, bs.Exponential({curves[4]}))
        network.connect("s", "a")
        network.connect("s", "b")
    """
    files = {"funder": tmp_path / "funder.py", "owner": tmp_path / "owner.py"}
    for path, text in zip(files.values(), (funder, owner), strict=True):
        header = "import cvxpy as cp, bounded_sec as bs\nnetwork = bs.Party()"
        path.write_text(header + textwrap.dedent(text))
    monkeypatch.setattr(remote, "connected", in_process)
    outcome = bs.negotiate(files, bs.ADMM("compiled", 300))
    assert outcome.status == "optimal"
    assert outcome.objective == pytest.approx(best, rel=2e-6)


def test_a_vast_utility_hides_nothing_from_parties(tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "connected", in_process)
    files = write_parties(tmp_path, with_a_pet(1e12).to_tables(), 3)
    outcome = bs.negotiate(files, bs.ADMM("compiled"))
    assert outcome.status == "optimal"
    amounts = outcome.targets["received"][["pet", "a", "b"]].tolist()
    assert amounts == pytest.approx([1, 3.151293, 0.848707], abs=2e-3)


@pytest.mark.parametrize("rule", [False, True], ids=["a curved constraint", "a rule"])
@pytest.mark.parametrize("start", [0, 0.3])
def test_a_vast_loss_under_a_cap_hides_no_utility(rule, start):
    net = bs.Network()
    net.add_source("s", 5, constraints=None if rule else lambda to: [to["b"] ** 2 <= 1])
    net.add_target("a", 1e12, bs.Exponential(1), cap=1)
    net.add_target("b", 0, bs.Exponential(1), group="b")
    net.connect("s", "a")
    net.connect("s", "b", utility=1.0)
    if rule:
        net.add_rule(group="b", cap=1)
    found = certifier_of(form_of(net)).certify(np.array([1.0, start]), Multipliers(np.zeros(1)))
    assert found.gap > 0.1
    assert received(bs.solve(net)) == pytest.approx([1, 1], abs=1e-5)


def test_a_steep_utility_claims_money_that_no_loss_would():
    net = bs.Network()
    net.add_source("s", 3)
    for name, loss, utility in ("a", 0, bs.LogUtility(10, 1e-9)), ("b", 4, 0.0):
        net.add_target(name, loss, bs.Exponential(0))
        net.connect("s", name, utility=utility)
    best = minimize_scalar(lambda a: 4 * np.exp(a - 3) - 10 * np.log(1e-9 + a), bounds=(0, 3))
    assert received(bs.solve(net, "central")) == pytest.approx([best.x, 3 - best.x], abs=5e-3)


@pytest.mark.parametrize("seed", [*range(10), *range(12, 25), 81, 85, 14685])
def test_random_terms_against_a_search(seed):
    assert grid_search.judge(seed) == "certified"


@pytest.mark.parametrize("seed", [11, 25, 39, 55, 87])
def test_terms_too_far_apart_for_a_few_rounds_draw_no_false_claim(seed):
    assert "certified" in grid_search.judge(seed, bs.ADMM("compiled", 20))


@pytest.mark.parametrize(
    "seed", [4104, 4106, 4189, 7232], ids=["a pole", "another", "ln(x) at 1", "a cap"]
)
def test_a_curved_constraint_beside_a_vast_utility_draws_no_false_claim(seed):
    assert "certified" in grid_search.judge(seed, bs.Central("CLARABEL"))


def test_the_search_finds_a_false_claim():
    case = grid_search.Case(85)
    poor = bs.solve(case.net, time_limit=0)
    assert grid_search.verdict(case, poor) == "not certified"
    claimed = dataclasses.replace(poor, status="optimal")
    assert grid_search.verdict(case, claimed) == "FALSE OPTIMAL"
    bounded = dataclasses.replace(poor, lower_bound=poor.objective)
    assert grid_search.verdict(case, bounded) == "FALSE BOUND"
