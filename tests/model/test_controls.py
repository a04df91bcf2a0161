import itertools
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bounded_sec as bs


def sawik(budget, utility=0.0):
    """The example of Sawik, "Selection of optimal countermeasure portfolio in IT security
    planning" (Decision Support Systems, 2013). The least losses are from trying all 1,024 sets.
    """
    folder = Path(__file__).parent / "sawik"
    tables = {path.stem: pd.read_csv(path) for path in folder.glob("*.csv")}
    edges = {"source": "firm", "target": tables["controls"]["name"], "utility": utility}
    return bs.Network.from_tables(**tables, sources={"name": "firm", "budget": budget}, edges=edges)


def office(budget=10.0, gamma=1.0, **keywords):
    net = bs.Network(gamma)
    net.add_source("firm", budget)
    net.add_target("email", 100, probability=0.5)
    net.add_target("files", 40, probability=0.25, attempts_per_period=2)
    net.add_control("MFA", 4, **keywords)
    net.add_control("backup", 2, **keywords)
    net.protect("MFA", "email", 0.8)
    net.protect("MFA", "files", 0.5)
    net.protect("backup", "files", 0.9, reduces="loss")
    net.connect_all()
    return net


def prelec(p, gamma):
    return math.exp(-((-math.log(p)) ** gamma)) if p else 0.0


def test_sawiks_example_with_divisible_controls(solve):
    assert solve(sawik(150).relaxed()).true_loss == pytest.approx(39.5158, abs=1e-4)


def test_the_chance_is_weighted_and_the_loss_and_attempts_are_not(solve):
    plan = solve(office(gamma=0.6, divisible=True))
    perceived = 100 * prelec(0.1, 0.6) + 2 * 40 * 0.1 * prelec(0.125, 0.6)
    assert (plan.perceived_loss, plan.true_loss) == pytest.approx((perceived, 11), rel=1e-5)
    assert plan.targets["probability"].tolist() == pytest.approx([0.1, 0.125], rel=1e-5)
    assert plan.targets["expected_loss"].tolist() == pytest.approx([10, 1], rel=1e-5)
    assert plan.controls["loss_removed"].tolist() == pytest.approx([41, 9], rel=1e-4)
    assert plan.controls["received"].tolist() == pytest.approx([4, 2], rel=1e-5)
    assert plan.flows["target"].tolist() == ["MFA", "backup"]


def test_shares_of_a_label_sum_to_one_and_follow_what_they_require(solve):
    assert solve(office(divisible=True, one_of="k").replace(loss={"email": 50})).controls[
        "share"
    ].sum() == pytest.approx(1, abs=1e-5)
    tables = office(budget=3, divisible=True).tables
    tables["controls"]["requires"] = ["backup", "MFA"]
    shares = solve(bs.Network.from_tables(**tables)).controls["share"]
    assert shares.tolist() == pytest.approx([0.5, 0.5], abs=1e-4)


def test_a_circle_of_requires_is_all_or_none():
    def bought(budget):
        net = bs.Network()
        net.add_source("firm", budget)
        net.add_target("email", 1, probability=0.5)
        for name, requires in {"a": "b", "b": "c; a", "c": "a", "d": "c"}.items():
            net.add_control(name, 1, requires=requires)
            net.protect(name, "email", 0.5)
        net.connect_all()
        return "".join(bs.solve(net).controls.query("bought").index)

    assert [bought(budget) for budget in (2, 3, 4)] == ["", "abc", "abcd"]


def test_a_target_that_nothing_protects_keeps_its_loss_and_the_plan_says_so(solve):
    net = office(divisible=True)
    net.add_target("archive", 8, probability=0.5)
    net.add_target("safe", 8, probability=0)
    plan = solve(net)
    assert plan.true_loss == pytest.approx(15, rel=1e-5)
    assert plan.targets.loc["safe"].tolist() == [0, 0, 0, 0]
    assert "protects 'archive', so" in plan.message


def test_an_edge_cannot_force_money_on_a_target_with_no_curve():
    net = office()
    net.connect("firm", "email", floor=1)
    with pytest.raises(bs.ModelError, match="edge 'firm' -> 'email': floor is 1; a target with no"):
        bs.solve(net)


def test_a_network_in_which_nothing_can_be_bought_is_refused_unless_it_is_a_what_if(solve):
    bare = office().without("MFA", "backup")
    assert solve(bare).true_loss == pytest.approx(70)
    with pytest.raises(bs.ModelError, match="nothing can be bought"):
        bs.solve(bs.Network.from_tables(**bare.tables))


def test_a_control_that_no_source_can_pay_draws_one_warning(solve, caplog):
    net = office(divisible=True)
    net.add_control("guard", 1, divisible=True)
    net.protect("guard", "email", 0.5)
    assert not solve(net).controls.loc["guard", "bought"]
    solve(net.replace(budget=5))
    assert caplog.text.count("control 'guard': no source can pay") == 1


def test_a_relaxed_control_removes_nearly_all(caplog):
    caplog.set_level("INFO")
    net = office()
    net.protect("backup", "email", 1)
    tables = net.relaxed().tables
    assert tables["controls"]["divisible"].all()
    assert tables["effects"]["reduction"].iloc[-1] == 1 - 1e-9
    assert "100%" in caplog.text
    assert net.tables["effects"]["reduction"].iloc[-1] == 1


@pytest.mark.parametrize(
    ("effect", "words"),
    [
        (("MFA", "emial", 0.5), "no target 'emial' .did you mean 'email'"),
        (("MFB", "email", 0.5), "no control 'MFB' .did you mean 'MFA'"),
        (("MFA", "email", 0.5), "repeated"),
        (("backup", "email", 80), "reduction is 80; it must be from 0 to 1"),
        (("backup", "email", -0.1), "reduction is -0.1"),
        (("backup", "email", 1), "a divisible control cannot remove 100%"),
    ],
)
def test_a_bad_effect_is_named_in_a_call_and_in_a_table(effect, words):
    net, place = office(divisible=True), f"effect {effect[0]!r} -> {effect[1]!r}"
    with pytest.raises(bs.ModelError, match=f"{place}: .*{words}"):
        net.protect(*effect)
    tables = net.tables
    tables["effects"].loc[3] = [*effect, None]
    with pytest.raises(bs.ModelError, match=f"{place}: .*{words}") as caught:
        bs.Network.from_tables(**tables)
    assert [(fault.table, fault.row) for fault in caught.value.faults] == [("effects", 3)]


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"required": True, "one_of": "k"}, "'MFA', 'backup' are required.* exclude one another"),
        ({"required": ["yes", "no"], "requires": ["backup", ""], "one_of": "k"}, "exclude"),
        ({"required": True, "cost": [4, 20]}, "control 'backup': it is required and costs 20"),
        ({"required": True, "cost": 6}, "cost 12, and the budgets that can pay come to 10"),
        ({"requires": ["bakup", None]}, "control 'MFA': it requires 'bakup'.*did you mean"),
        ({"divisible": ["maybe", None]}, "divisible is 'maybe'; it must be true or false"),
        ({"cost": [-1, 1]}, "control 'MFA': cost is -1"),
    ],
)
def test_bad_controls_are_named(columns, words):
    tables = office().tables
    tables["controls"] = tables["controls"].assign(**columns)
    with pytest.raises(bs.ModelError, match=words):
        bs.solve(bs.Network.from_tables(**tables))


def test_a_control_and_a_target_cannot_share_a_name():
    net = office()
    with pytest.raises(bs.ModelError, match="control 'email': a target and a control"):
        net.add_control("email", 1)
    with pytest.raises(bs.ModelError, match="target 'MFA': a target and a control"):
        net.add_target("MFA", 1, probability=1)


@pytest.mark.parametrize(
    ("budget", "utility", "objective", "bought"),
    [
        (150, 0, 63.8425, [2, 3, 7]),
        (300, 0, 17.0795, [2, 3, 5, 7, 10]),
        (507, 0, 7.58924, range(1, 11)),
        (507, -1, 160.545, [2]),
    ],
)
def test_sawiks_example_with_whole_controls(budget, utility, objective, bought):
    plan = bs.solve(sawik(budget, utility))
    assert (plan.status, plan.objective) == ("optimal", pytest.approx(objective, rel=1e-5))
    assert plan.controls.query("bought").index.tolist() == [f"control-{k}" for k in bought]


def catalogue(seed):
    """A small network of whole controls, its objective for any set, and which sets are allowed."""
    rng = np.random.default_rng(seed)
    gamma, money = rng.choice([1, 0.9, 0.6, 0.3]), 10.0 ** rng.integers(-6, 13)
    loss = 10.0 ** rng.uniform(-3, 3, 5) * 10.0 ** rng.integers(-6, 13)
    p, attempts = rng.choice([1, 0.9, 0.3, 1e-4], 5), rng.choice([0, 1, 1, 3.5], 5)
    cost = money * 10.0 ** rng.uniform(-2, 0, 7) * (rng.random(7) > 0.1)
    budget, attacks = cost.sum() * rng.uniform(0.1, 0.7), int(rng.integers(0, 3))
    reduction = rng.choice(
        [0, 0, 0, 0, 0, 0.1, 0.5, 0.99, 1], (2, 7, 5), p=[0.15] * 5 + [0.09, 0.09, 0.05, 0.02]
    )
    net = bs.Network(gamma)
    net.add_source("firm", budget)
    for x in range(5):
        net.add_target(f"t{x}", loss[x], probability=p[x], attempts_per_period=attempts[x])
    for k in range(7):
        net.add_control(
            k, cost[k], one_of="rivals" if k < 2 else None, requires=3 if k == 2 else None
        )
    for what, k, x in zip(*np.nonzero(reduction), strict=True):
        net.protect(k, f"t{x}", reduction[what, k, x], reduces=("chance", "loss")[what])
    if attacks:
        net.add_attacker("crew", attacks, 0.5)
    net.connect_all()

    def objective(chosen, gamma=gamma):
        chosen = np.array(chosen, bool)
        chance, kept = (1 - reduction[:, chosen]).prod(axis=1)
        harm = loss * kept * [prelec(q, gamma) for q in p * chance]
        return attempts @ harm + 0.5 * np.sort(harm)[::-1][:attacks].sum()

    def allowed(chosen):
        return cost @ chosen <= budget and not (chosen[0] and chosen[1]) and chosen[2] <= chosen[3]

    return net, objective, allowed


@pytest.mark.parametrize("seed", range(12))
def test_whole_controls_against_trying_every_set(seed):
    net, objective, allowed = catalogue(seed)
    best = min(map(objective, filter(allowed, itertools.product((0, 1), repeat=7))))
    plan = bs.solve(net)
    chosen = plan.controls["share"].to_numpy()
    assert plan.status == "optimal"
    assert set(chosen) <= {0, 1}
    assert allowed(chosen)
    assert plan.objective == pytest.approx(objective(chosen), rel=1e-9, abs=0)
    assert plan.lower_bound <= best * (1 + 1e-6)
    assert plan.objective <= best * (1 + 1e-4)
    true = objective(chosen, 1)
    dropped = [objective(chosen * (np.arange(7) != k), 1) for k in range(7)]
    assert plan.true_loss == pytest.approx(true, rel=1e-9, abs=0)
    assert (true + plan.controls["loss_removed"]).tolist() == pytest.approx(
        dropped, rel=1e-9, abs=0
    )
