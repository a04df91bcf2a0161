import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import bounded_sec as bs
from bounded_sec.model.network import form_of
from bounded_sec.solvers.feasibility import check_feasible
from tests.networks import one_source


@pytest.mark.parametrize("unit", [1, 1e9, 1e-9])
def test_targets_that_only_a_poor_source_serves_are_named(unit):
    net = bs.Network()
    net.add_source("rich", 1000 * unit)
    net.add_source("poor", 3 * unit)
    for name, source in (("x", "poor"), ("y", "poor"), ("z", "rich")):
        net.add_target(name, 1, bs.Exponential(1), floor=2 * unit)
        net.connect(source, name)
    with pytest.raises(
        bs.InfeasibleError, match=f"targets 'x', 'y': .* short by {unit:g}".replace("+", r"\+")
    ) as raised:
        bs.solve(net)
    assert "'z'" not in str(raised.value)


def test_a_min_spend_that_the_caps_cannot_take_is_named():
    net = one_source([1], 5, caps=[1])
    net.add_source("eager", 5, min_spend=3)
    net.connect_all()
    with pytest.raises(bs.InfeasibleError, match=r"source 'eager': min_spend is 3, .* short by 2"):
        bs.solve(net)


def test_a_tiny_shortfall_beside_a_vast_floor_is_found():
    net = one_source([1], 1e12, floors=[1e12])
    net.add_target("forgotten", 1, bs.Exponential(1), floor=1e-6)
    with pytest.raises(bs.InfeasibleError, match=r"'forgotten': .* there is no edge"):
        bs.solve(net)


def test_the_verdict_is_that_of_a_linear_programme():
    verdicts = set()
    for seed in range(80):
        rng = np.random.default_rng(seed)
        target, source = np.nonzero(rng.random((6, 4)) < 0.6)
        floor, least = rng.integers(0, 4, 6), rng.integers(0, 4, 4)
        cap, budget = floor + rng.integers(0, 4, 6), least + rng.integers(0, 6, 4)
        bounds = np.column_stack([rng.random(len(target)) < 0.1, rng.integers(1, 5, len(target))])
        sums = np.vstack([np.eye(6)[target].T, np.eye(4)[source].T])
        limits = np.concatenate([cap, budget, -floor, -least])
        feasible = linprog(0 * target, np.vstack([sums, -sums]), limits, bounds=bounds).success
        net = bs.Network.from_tables(
            pd.DataFrame({"name": range(6), "loss": 1, "r": 1, "floor": floor, "cap": cap}),
            pd.DataFrame({"name": range(4), "min_spend": least, "budget": budget}),
            pd.DataFrame(
                {"source": source, "target": target, "floor": bounds[:, 0], "cap": bounds[:, 1]}
            ),
        )
        verdicts.add(feasible)
        if feasible:
            assert bs.solve(net).status == "optimal", seed
        else:
            with pytest.raises(bs.InfeasibleError):
                check_feasible(form_of(net))
    assert verdicts == {True, False}


@pytest.mark.parametrize("method", ["interior", "central", "admm"])
@pytest.mark.parametrize("money", [1e-6, 1, 1e12])
def test_rules_in_conflict_are_named_and_no_other(money, method):
    net = bs.Network()
    net.add_source("state", 10 * money)
    for name in ("rural", "urban", "ports"):
        net.add_target(name, 5, bs.Exponential(1, 1 / money), group=name)
    net.connect_all()
    net.add_rule("farms", group="rural", floor=6 * money)
    net.add_rule("cities", group="urban", floor_share=0.5)
    net.add_rule("harbours", group="ports", cap=2 * money)
    with pytest.raises(bs.InfeasibleError) as raised:
        bs.solve(net, method)
    named = [f"rule '{name}'" in str(raised.value) for name in ("farms", "cities", "harbours")]
    assert named == [True, True, False]
