import itertools

import numpy as np
import pytest

import bounded_sec as bs
from benchmarks.families import WHOLE, named_tables
from bounded_sec.conic import highs
from bounded_sec.model.network import form_of
from bounded_sec.solve import solve_form
from bounded_sec.solvers.mixed_integer.master import Master
from tests.networks import coupled_network


def best_of_every_set(net):
    form, best = form_of(net), np.inf
    controls = form.controls
    free = controls.whole & (controls.least < controls.most)
    for values in itertools.product((0.0, 1.0), repeat=free.sum()):
        shares = np.zeros(len(free))
        shares[free] = values
        held = form.with_shares(free, shares)
        try:
            answer, status = solve_form(held, priced=False)
        except bs.InfeasibleError:
            continue
        assert status == "optimal"
        best = min(best, held.objective(answer.amounts, answer.shares))
    return best


def shop(costs, budget, losses, gamma=1.0):
    """Each control halves the chance of one target's loss."""
    net = bs.Network(gamma)
    net.add_source("firm", budget)
    for k, (cost, loss) in enumerate(zip(costs, losses, strict=True)):
        net.add_target(f"t{k}", loss, probability=0.5)
        net.add_control(f"c{k}", cost)
        net.protect(f"c{k}", f"t{k}", 0.5)
    net.connect_all()
    return net


def bought(net):
    plan = bs.solve(net)
    assert plan.status == "optimal"
    return plan.controls["bought"].tolist()


@pytest.mark.parametrize("money", [1e-6, 1, 1e12])
@pytest.mark.parametrize(("short", "best"), [(0, [1, 1, 0]), (1e-10, [1, 0, 1]), (1e-7, [1, 0, 1])])
def test_a_set_that_is_a_hair_over_the_budget_is_not_bought(short, best, money):
    assert bought(shop(money * np.array([6, 4, 3]), money * (10 - short), [9, 5, 1])) == best


@pytest.mark.parametrize("gamma", [1, 0.4])
def test_costs_and_losses_1e12_apart_hide_nothing(gamma):
    net = shop([1e12, 300, 200, 200], 1e12 + 400, [1e15, 700, 400, 400], gamma)
    assert bought(net) == [1, 0, 1, 1]
    assert bought(shop([1, 3, 2, 2], 5, [1e12, 7, 4, 4], gamma)) == [1, 0, 1, 1]
    assert bought(shop([9, 3, 2, 2], 4, [1e12, 7, 4, 4], gamma)) == [0, 0, 1, 1]


@pytest.mark.parametrize("seed", [0, 25, 32, 37, 85])
def test_beside_curves_rules_attackers_and_periods_against_every_set(seed):
    net = coupled_network(seed, whole=True, n_targets=4, n_sources=2)
    plan, best = bs.solve(net), best_of_every_set(net)
    assert (plan.status, plan.objective) == ("optimal", pytest.approx(best, rel=1e-6, abs=0))
    assert plan.lower_bound <= best + 1e-7 * abs(best)


@pytest.mark.parametrize("seed", [37, 193, 202, 474])
def test_controls_that_leave_nothing_or_next_to_nothing_to_remove(seed):
    assert bs.solve(coupled_network(seed, whole=True)).status == "optimal"


def test_numbers_beyond_highs_leave_a_plan_and_a_reason(monkeypatch):
    def beyond(self):
        highs.LinearProgram(*np.ones((3, 1))).add_rows(np.array([[1e30]]), 0, 1)

    monkeypatch.setattr(Master, "_build", beyond)
    plan = bs.solve(shop([3, 2, 2], 4, [7, 4, 4]))
    assert plan.status == "inaccurate"
    assert "beyond the range of HiGHS" in plan.message
    assert plan.lower_bound <= 5.5 <= plan.objective


@pytest.fixture(scope="module")
def catalogue():
    net = bs.Network.from_tables(**named_tables(WHOLE, 200))
    return net, bs.solve(net)


def is_a_true_best_so_far(plan, net, best):
    costs, budget = net.tables["controls"]["cost"], net.tables["sources"]["budget"].item()
    assert set(plan.controls["share"]) <= {0, 1}
    assert costs.to_numpy() @ plan.controls["share"].to_numpy() <= budget
    return plan.lower_bound <= best.objective and best.lower_bound <= plan.objective


@pytest.mark.parametrize("seconds", [0, 0.1])
def test_a_time_limit_leaves_a_set_and_a_true_bound(seconds, catalogue):
    plan = bs.solve(catalogue[0], time_limit=seconds)
    assert plan.status in ("time_limit", "optimal")[: 1 + bool(seconds)]
    assert is_a_true_best_so_far(plan, *catalogue)


def test_the_relaxation_gives_a_bound_and_a_set_before_highs_does(catalogue, monkeypatch):
    monkeypatch.setattr(highs.LinearProgram, "solve", lambda *_: False)
    plan, relaxed = bs.solve(catalogue[0]), bs.solve(catalogue[0].relaxed(), "central")
    assert plan.status == "inaccurate"
    assert plan.lower_bound == pytest.approx(relaxed.objective, rel=1e-6)
    assert is_a_true_best_so_far(plan, *catalogue)


@pytest.mark.parametrize("wait", [0, 60], ids=["HiGHS is still busy", "HiGHS has stopped"])
def test_a_search_shows_progress_and_ctrl_c_leaves_its_best_set(wait, catalogue, monkeypatch):
    def press(row):
        if row.gap < 1 and not pressed:
            pressed.append(row)
            raise KeyboardInterrupt

    monkeypatch.setattr(highs, "_REPORT_SECONDS", 1e-4)
    monkeypatch.setattr(highs, "_STOP_SECONDS", wait)
    pressed = []
    plan = bs.solve(catalogue[0], callback=press)
    assert plan.objective <= pressed[0].objective * (1 + 1e-6)
    assert plan.status == "interrupted"
    assert plan.controls["bought"].any()
    assert is_a_true_best_so_far(plan, *catalogue)


def test_prices_heed_an_attacker_whose_targets_tie():
    """With the control bought, the harm is 10 exp(-what is left / 2)."""
    net = bs.Network()
    net.add_source("s", 5)
    for name in "ab":
        net.add_target(name, 100, bs.Exponential(0), attempts_per_period=0)
    net.add_control("c", 1)
    for name in "ab":
        net.protect("c", name, 0.9)
    net.connect_all()
    net.add_attacker("crew")
    net.add_rule("all", cap=4.5)
    plan = bs.solve(net)
    assert plan.objective == pytest.approx(10 * np.exp(-3.5 / 2), rel=1e-6)
    assert plan.rules.loc["all", "price"] == pytest.approx(plan.objective / 2, rel=1e-5)
    assert sorted(plan.attacks["share"]) == [0, 1]


def test_a_rule_that_only_part_of_an_unaffordable_control_could_meet_is_named():
    net = bs.Network()
    net.add_source("s", 2)
    net.add_target("a", 10, bs.Exponential(0), cap=1)
    net.add_control("c", 3)
    net.protect("c", "a", 0.5)
    net.connect_all()
    net.add_rule("spend", floor=1.5)
    with pytest.raises(bs.InfeasibleError, match=r"'spend'.*whole controls.* 0\.5 away"):
        bs.solve(net)
