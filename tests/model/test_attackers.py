import numpy as np
import pytest
from scipy.optimize import linprog

import bounded_sec as bs
from bounded_sec.paper.case_study import op_b

LOSSES, RATES = np.array([100, 60, 10]), np.array([0.1, 0.5, 1])


def game(attempts=0.0, r=0.0, gamma=1.0, **attacker):
    net = bs.Network(gamma)
    net.add_source("s", 20)
    for name, loss, rate in zip("abc", LOSSES, RATES, strict=True):
        curve, group = bs.Exponential(r, rate), None if name == "a" else "small"
        net.add_target(name, loss, curve, attempts_per_period=attempts, group=group)
    net.connect_all()
    net.add_attacker("crew", **attacker)
    return net


@pytest.mark.parametrize(
    ("settings", "objective", "received", "shares"),
    [
        ({}, 17.3460691, [17.518043, 2.481957, 0], [5 / 6, 1 / 6, 0]),
        ({"attempts": 0.2, "chance": 0.4}, 15.3903186, [16.229702, 3.245941, 0.524358], [1, 0, 0]),
        ({"attacks": 2}, 28.5370232, [15.163321, 4.418959, 0.41772], [1, 2 / 3, 1 / 3]),
        ({"r": 1, "gamma": 0.6}, 15.2660503, [18.625438, 1.374562, 0], None),
    ],
)
def test_games_solved_by_another_method(solve, settings, objective, received, shares):
    plan = solve(game(**settings))
    assert plan.objective == pytest.approx(objective, rel=2e-6)
    assert plan.targets["received"].tolist() == pytest.approx(received, abs=2e-2)
    assert plan.attacks["share"].sum() == pytest.approx(settings.get("attacks", 1))
    assert plan.targets["expected_loss"].sum() == pytest.approx(plan.true_loss, rel=1e-12)
    if shares:
        assert plan.attacks["share"].tolist() == pytest.approx(shares, abs=2e-3)
    else:
        assert plan.true_loss == pytest.approx(11.101316, rel=1e-4)


def test_the_expected_loss_falls_on_the_targets_by_the_attackers_shares(solve):
    expected = solve(game()).targets["expected_loss"].tolist()
    assert expected == pytest.approx(17.3460691 * np.array([5 / 6, 1 / 6, 0]), abs=2e-2)


@pytest.mark.parametrize("seed", range(3))
def test_one_strike_against_a_linear_programme(solve, seed):
    rng = np.random.default_rng(seed)
    loss, rate, budgets = 10 ** rng.uniform(3, 6, 6), rng.uniform(0.2, 2, 6), rng.uniform(1, 5, 2)
    worth = rng.uniform(0.5, 1.5, (2, 6))
    net = bs.Network.from_tables(
        {"name": range(6), "loss": loss, "r": 0.5, "rate": rate, "attempts_per_period": 0},
        {"name": ["p", "q"], "budget": budgets},
        {"source": [*"ppppppqqqqqq"], "target": [*range(6)] * 2, "effectiveness": worth.ravel()},
        attackers={"name": "crew"},
    )
    # The log of the greatest harm is at least ln(loss) - r - rate * t, at every target.
    harms = np.hstack([*(np.diag(-rate * row) for row in worth), -np.ones((6, 1))])
    spent = np.hstack([np.kron(np.eye(2), np.ones(6)), np.zeros((2, 1))])
    rows, bounds = np.vstack([harms, spent]), [*(0.5 - np.log(loss)), *budgets]
    best = linprog(np.eye(13)[-1], rows, bounds, bounds=[(0, None)] * 12 + [(None, None)])
    assert solve(net).objective == pytest.approx(np.exp(best.fun), rel=2e-6)


def test_two_attackers_and_a_bias_against_a_grid(solve):
    net = game(attempts=0.1, r=0.3, gamma=0.7, attacks=2, chance=0.5)
    net.add_attacker("local", attacks=1, chance=0.9, group="small")
    a, b = np.meshgrid(*[np.linspace(0, 20, 801)] * 2)
    t = np.stack([a, b, 20 - a - b], axis=-1)[a + b <= 20]
    harm = LOSSES * np.exp(-((0.3 + RATES * t) ** 0.7))
    total = 0.6 * harm.sum(axis=1) - 0.5 * harm.min(axis=1) + 0.9 * harm[:, 1:].max(axis=1)
    assert total.min() * (1 - 1e-3) <= solve(net).objective <= total.min() * (1 + 1e-6)


def test_more_attacks_than_targets_strike_the_whole_group(solve):
    plan = solve(game(attacks=5, group="small"))
    assert plan.attacks["target"].tolist() == ["b", "c"]
    assert plan.attacks["share"].tolist() == pytest.approx([1, 1])


def test_an_attacker_who_never_comes_changes_nothing():
    net = op_b()
    before = bs.solve(net)
    net.add_attacker("crew", attacks=2, chance=0)
    plan = bs.solve(net)
    assert plan.objective == before.objective
    assert plan.targets.equals(before.targets)
    assert plan.attacks["share"].sum() == 2


@pytest.mark.parametrize(
    ("attacker", "words"),
    [
        ({"group": "smal"}, "group 'smal' is empty .did you mean 'small'"),
        ({"group": []}, r"group is \[\]; name one"),
        ({"attacks": 0}, "attacks is 0; it must be a whole number above 0"),
        ({"attacks": 1.5}, "attacks is 1.5"),
        ({"attacks": True}, "attacks is True"),
        ({"chance": 40}, "chance is 40; it must be from 0 to 1"),
    ],
)
def test_a_bad_attacker_is_named(attacker, words):
    with pytest.raises(bs.ModelError, match=f"attacker 'crew': {words}"):
        game(**attacker)
