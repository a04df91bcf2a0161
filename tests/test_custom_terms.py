"""Custom terms, against the built-in term or the bound that says the same."""

from pathlib import Path

import cvxpy as cp
import pytest

import bounded_sec as bs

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
