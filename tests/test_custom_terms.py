"""Custom terms, against the built-in term or the bound that says the same."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import bounded_sec as bs
from bounded_sec.form import rescaling as balance
from tests.networks import one_source

METHODS = [bs.ADMM(nodes="cvxpy"), bs.ADMM(nodes="compiled"), bs.Central()]
UNITS = [(1, 1), (1e6, 1e9), (1e-4, 1e-7)]


def network(money, value, curve=None, utility=0.0, floor=0.0, cap=float("inf"), **rules):
    usual = bs.Exponential(1.5, 1 / money)
    net = bs.Network(gamma=0.6)
    net.add_source("a", 10 * money, min_spend=10 * money, constraints=rules.get("source"))
    net.add_source("b", 4 * money)
    net.add_target("x", 12 * value, curve or usual, cap=cap, constraints=rules.get("target"))
    net.add_target("y", 9 * value, usual)
    net.add_target("z", 2 * value, usual)
    net.connect("a", "z", utility=utility, floor=floor)
    net.connect_all()
    return net


def twins(money, value):
    """Pairs of settings: custom, and built-in."""
    return {
        "curve": (
            {"curve": bs.CustomCurve(lambda t: cp.log(3 + t / money))},
            {"curve": bs.Reciprocal(3, 1 / money)},
        ),
        "kink": (
            {"curve": bs.CustomCurve(lambda t: 1.5 + cp.minimum(t / money, 2))},
            {"cap": 2 * money},
        ),
        "utility": (
            {"utility": bs.CustomUtility(lambda x: value * cp.log(1 + x / money))},
            {"utility": bs.LogUtility(value, money)},
        ),
        "set-aside": (
            {"source": lambda to: [to["z"] >= 0.5 * sum(to.values())]},
            {"floor": 5 * money},
        ),
        "target rule": (
            {"target": lambda paid: [cp.abs(paid["a"] + paid["b"]) <= 3 * money]},
            {"cap": 3 * money},
        ),
    }


@pytest.mark.parametrize("method", METHODS, ids=["cvxpy", "compiled", "central"])
@pytest.mark.parametrize(("money", "value"), UNITS)
@pytest.mark.parametrize("term", twins(1, 1))
def test_a_custom_term_gives_the_plan_of_its_built_in_twin(term, money, value, method):
    custom, built_in = twins(money, value)[term]
    plan = bs.solve(network(money, value, **custom), method)
    expected = bs.solve(network(money, value, **built_in), "interior")
    assert plan.status == expected.status == "optimal"
    assert plan.perceived_loss == pytest.approx(expected.perceived_loss, rel=1e-5)
    amounts = plan.targets["received"].tolist()
    assert amounts == pytest.approx(expected.targets["received"].tolist(), rel=1e-4)


def test_the_worked_network_keeps_its_set_aside():
    check = bs.verify(bs.load(Path(__file__).parents[1] / "problems" / "set_aside.py"))
    assert check.passed
    assert check.distributed.targets.loc["rural clinic", "received"] == pytest.approx(8 / 4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"curve": bs.CustomCurve(cp.square)}, "target 'x': the custom curve .* is not concave"),
        ({"curve": bs.CustomCurve(lambda t: 1 - t)}, "target 'x': the custom curve falls"),
        ({"curve": bs.CustomCurve(cp.log)}, "is -inf at t = 0"),
        ({"curve": bs.CustomCurve(lambda t: 1 / 0)}, "raised ZeroDivisionError"),
        ({"utility": bs.CustomUtility(cp.exp)}, "edge 'a' -> 'z': the custom utility"),
        ({"source": lambda to: [cp.square(to["z"]) >= 1]}, "source 'a': .* is not convex"),
        ({"source": lambda to: [to["Z "] >= 1]}, "did you mean 'z'"),
        ({"target": lambda to: [to["a"] >= cp.Variable()]}, "variables or parameters of its own"),
    ],
)
def test_a_faulty_term_is_named_with_its_node(settings, words):
    with pytest.raises(bs.ModelError, match=words):
        bs.solve(network(1, 1, **settings))


@pytest.mark.parametrize(("money", "value"), UNITS)
def test_constraints_that_no_plan_meets_are_named(money, value):
    with pytest.raises(bs.InfeasibleError, match="target 'x': its custom constraints cannot"):
        bs.solve(network(money, value, target=lambda paid: [paid["b"] >= 5 * money]))


def pair(unit, budget=2, utility=0.0, rule=None, curve=None):
    """Two equal targets, so that symmetry gives the optimum."""
    net = bs.Network()
    net.add_source("s", budget * unit, constraints=rule and (lambda to: [rule(*to.values(), unit)]))
    for name in "ab":
        net.add_target(name, 10 * unit, curve or bs.Exponential(1, 1 / unit))
    net.connect_all(utility=utility)
    return net


# Each allows half a unit to both targets, and no more.
CURVED_RULES = {
    "squares": lambda a, b, u: a**2 + b**2 <= u * u / 2,
    "cubes": lambda a, b, u: a**3 + b**3 <= u**3 / 4,
    "form": lambda a, b, u: cp.quad_form(cp.hstack([a, b]), np.eye(2) + 1) <= 1.5 * u * u,
    "ratio": lambda a, b, u: cp.quad_over_lin(a + b, 2 * u - a - b) <= u,
    "needs the sign": lambda a, b, u: cp.square(cp.maximum(a, b)) <= u * u / 4,
    "huber": lambda a, b, u: cp.huber(a + b, u / 2) <= 0.75 * u * u,
    "cone": lambda a, b, u: cp.SOC(cp.Constant(u / 2**0.5), cp.hstack([a, b])),
    "log": lambda a, b, u: cp.log1p(2 * u - a - b) >= np.log1p(u),
    "determinant": lambda a, b, u: cp.log_det(cp.diag(u - cp.hstack([a, b]))) >= 2 * np.log(u / 2),
    "inverse": lambda a, b, u: cp.tr_inv(cp.diag(u - cp.hstack([a, b]))) <= 4 / u,
    "eigenvalue": lambda a, b, u: cp.lambda_max(cp.diag(cp.hstack([a, b]))) <= u / 2,
    "entropy": lambda a, b, u: cp.entr(a + b) + (a + b) * np.log(u) >= 0,
}


@pytest.mark.parametrize("method", ["admm", "central"])
@pytest.mark.parametrize("unit", [1e-2, 1e3, 1e9])
@pytest.mark.parametrize("rule", CURVED_RULES)
def test_a_curved_constraint_may_be_written_in_any_units(rule, unit, method):
    plan = bs.solve(pair(unit, rule=CURVED_RULES[rule]), method)
    best = 20 * unit * np.exp(-1.5)
    assert plan.status == "optimal"
    assert plan.lower_bound <= best * (1 + 1e-9)
    assert plan.objective == pytest.approx(best, rel=3e-6)


@pytest.mark.parametrize("method", ["admm", "central"])
def test_custom_terms_may_leave_nearly_all_of_a_budget_unspent(method):
    plan = bs.solve(pair(1e6, budget=2_000, rule=CURVED_RULES["squares"]), method)
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(2e7 * np.exp(-1.5), rel=3e-6)
    square = bs.CustomUtility(lambda x: -cp.square(x) / 1e9)
    plan = bs.solve(pair(1e9, budget=1e4, utility=square), method)
    expected = bs.solve(pair(1e9, budget=1e4, utility=bs.QuadraticUtility(0, 2e-9)), "interior")
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(expected.objective, rel=3e-6)


def test_a_solvers_own_bound_is_not_taken_on_trust(monkeypatch):
    # Without rescaling, Clarabel calls these squares solved while its bound is too high.
    unit = 1e4
    monkeypatch.setattr(balance, "balanced", lambda expression, *_: expression)
    net = pair(unit, rule=CURVED_RULES["squares"])
    for method in (bs.ADMM(max_rounds=25), bs.Central("CLARABEL")):
        assert bs.solve(net, method).lower_bound <= 20 * unit * np.exp(-1.5) * (1 + 1e-9)


AFFINE = {
    "scalars": lambda to: [to["t1"] - 2 * to["t0"] >= 0],
    "a share": lambda to: [to["t0"] <= sum(to.values()) / 3],
    "an equality": lambda to: [to["t0"] + 1 == 2],
    "a stack": lambda to: [cp.sum(cp.hstack([to["t0"], to["t0"], -to["t1"]])) <= 0],
    "vectors": lambda to: [cp.hstack([to["t0"], to["t1"]]) <= [1, 5]],
    "a matrix": lambda to: [np.array([[2, -1], [0, 1]]) @ cp.hstack([*to.values()]) <= [0, 9]],
}


@pytest.mark.parametrize("form", AFFINE)
def test_an_affine_constraint_goes_to_the_interior_method(form):
    plan = bs.solve(one_source([9, 1], 3, constraints=AFFINE[form]))
    assert (plan.status, plan.method) == ("optimal", "interior")
    assert plan.targets["received"].tolist() == pytest.approx([1, 2], rel=1e-7)
    assert plan.rules.empty


def test_a_curved_constraint_is_not_taken_for_a_row():
    net = one_source([9, 1], 3, constraints=lambda to: [to["t0"] ** 2 <= 1])
    assert bs.solve(net).targets["received"].tolist() == pytest.approx([1, 2], rel=1e-5)
    with pytest.raises(bs.ModelError, match="affine constraints only"):
        bs.solve(net, "interior")
