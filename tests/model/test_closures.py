"""The outside names that custom terms read."""

import copy
import enum
import functools
import math
import pickle

import cloudpickle
import cvxpy as cp
import pytest

import bounded_sec as bs

RATES = (0.5, 1, 4)
# Water-filling: 10 k exp(-k t) is the same for all three, and the t sum to 3.
LEVEL = (sum(math.log(10 * k) / k for k in RATES) - 3) / sum(1 / k for k in RATES)
RECEIVED = [(math.log(10 * k) - LEVEL) / k for k in RATES]

LOOP = """
import functools
import bounded_sec as bs
def rate(): return k
def times(one, t): return one * k * t
class Planner:
    def exponent(self, t): return k * t
net = bs.Network()
net.add_source("s", 3)
for k in (0.5, 1, 4):
    net.add_target(f"k={{k}}", 10, bs.CustomCurve({}))
net.connect_all()
del k
"""


def received(net, method=None):
    plan = bs.solve(net, method)
    assert plan.status == "optimal"
    return plan.targets["received"].tolist()


def curves_in_a_loop():
    net = bs.Network()
    net.add_source("s", 3)
    for k in RATES:
        net.add_target(f"k={k}", 10, bs.CustomCurve(lambda t: k * t))  # noqa: B023
    net.connect_all()
    return net


def two_targets(**source):
    net = bs.Network()
    net.add_source("s", 4, **source)
    net.add_target("a", 10, bs.Exponential(0))
    net.add_target("b", 10, bs.Exponential(0))
    net.connect_all()
    return net


@pytest.mark.parametrize("method", [None, "admm"])
def test_each_curve_of_a_loop_keeps_its_own_value(method):
    assert received(curves_in_a_loop(), method) == pytest.approx(RECEIVED, abs=2e-3)


@pytest.mark.parametrize(
    "function",
    [
        "lambda t: k * t",
        "lambda t: rate() * t",
        "functools.partial(times, 1)",
        "Planner().exponent",
    ],
)
def test_a_loop_over_a_global_name(function):
    script = {}
    exec(LOOP.format(function), script)
    script["k"] = 99
    assert received(script["net"]) == pytest.approx(RECEIVED, abs=1e-3)


@pytest.mark.parametrize(
    "copied", [copy.deepcopy, bs.Network.replace, lambda n: pickle.loads(cloudpickle.dumps(n))]
)
def test_copies_keep_the_values(copied):
    assert received(copied(curves_in_a_loop())) == pytest.approx(RECEIVED, abs=1e-3)


def test_the_last_term_left_of_a_loop_keeps_its_value():
    plan = bs.solve(curves_in_a_loop().without("k=1", "k=4"))
    assert plan.true_loss == pytest.approx(10 * math.exp(-1.5))


def test_constraints_and_utilities_in_a_loop():
    net = bs.Network()
    net.add_source("s", 100)
    for most in (1, 2, 3):
        net.add_target(most, 10, bs.Exponential(0), constraints=lambda of: [of["s"] <= most])  # noqa: B023
        net.connect("s", most)
    for best in (4, 5):
        net.add_target(best, 0, bs.Exponential(0))
        net.connect("s", best, utility=bs.CustomUtility(lambda x: -cp.square(x - best)))  # noqa: B023
    assert received(net) == pytest.approx([1, 2, 3, 4, 5], abs=1e-3)


def test_any_other_name_is_read_at_each_solve():
    limit, limits = 1.0, {"b": 9.0}
    net = two_targets(constraints=lambda to: [to["a"] <= limit, to["b"] <= limits["b"]])
    assert received(net) == pytest.approx([1, 3], abs=1e-5)
    limit = 1.5
    assert received(net) == pytest.approx([1.5, 2.5], abs=1e-5)
    limits["b"] = 2.0
    assert received(net) == pytest.approx([1.5, 2], abs=1e-5)


def test_a_name_changed_during_a_solve_waits_for_the_next():
    rate = 1.0
    net = bs.Network()
    net.add_source("s", 2)
    net.add_target("a", 10, bs.CustomCurve(lambda t: rate * t))
    net.connect_all()

    def change(_):
        nonlocal rate
        rate = 2.0

    assert bs.solve(net, "admm", callback=change).true_loss == pytest.approx(10 * math.exp(-2))
    assert bs.solve(net).true_loss == pytest.approx(10 * math.exp(-4))
    rate = -1.0
    with pytest.raises(bs.ModelError, match="target 'a': the custom curve falls"):
        bs.solve(net)


def test_a_function_still_assigns_to_its_outside_names():
    calls = 0

    def counted(to):
        nonlocal calls
        calls += 1
        return [to["a"] <= 1]

    bs.solve(two_targets(constraints=counted))
    assert calls > 0


def at_most(limit, to):
    return [to["a"] <= limit]


def test_a_network_with_importable_functions_can_be_pickled():
    net = pickle.loads(pickle.dumps(two_targets(constraints=functools.partial(at_most, 1))))
    assert received(net) == pytest.approx([1, 3], abs=1e-5)


class Site(enum.Enum):
    PLANT = enum.auto()
    CLINIC = enum.auto()


class Word(str, enum.Enum):  # noqa: UP042
    PLANT = "plant"
    CLINIC = "clinic"


@pytest.mark.parametrize(
    ("names", "texts"),
    [((1, 2), ["1", "2"]), (tuple(Site), ["PLANT", "CLINIC"]), (tuple(Word), ["plant", "clinic"])],
)
def test_a_name_is_found_by_the_object_that_gave_it(names, texts):
    first, second = names
    net = bs.Network()
    net.add_source(
        "s", 4, constraints=lambda to: [to[second] >= 3 * (first in to), to.get(first) >= 0]
    )
    for name in names:
        net.add_target(name, 10, bs.Exponential(0))
        net.connect("s", name)
    plan = bs.solve(net.replace(cap={first: 0.5}))
    assert plan.targets["received"].to_dict() == pytest.approx(
        dict(zip(texts, (0.5, 3.5), strict=True)), abs=1e-5
    )
    tabled = bs.Network.from_tables({"name": names, "loss": 1, "r": 0}, {"name": "s", "budget": 1})
    assert tabled.without(first).tables["targets"]["name"].tolist() == texts[1:]


@pytest.mark.parametrize(
    "hidden",
    [
        lambda x: cp.FiniteSet(x, [0, 1, 3]),
        lambda x: cp.transforms.indicator([cp.FiniteSet(x, [0, 3])]) <= 0,
    ],
)
def test_a_hidden_integer_is_refused_as_not_convex(hidden):
    with pytest.raises(bs.ModelError, match=r"source 's': custom constraint 1 .* not convex"):
        bs.solve(two_targets(constraints=lambda to: [hidden(to["a"])]))
