"""The analyses of rules, attackers and periods, against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest

import bounded_sec as bs
from bounded_sec import analysis
from bounded_sec.analysis.stability import _sampler
from bounded_sec.model.network import form_of
from tests.model.test_estimates import drawn_network
from tests.networks import coupled_tables, one_source


def set_aside(**limit):
    net = bs.Network()
    net.add_source("s", 4)
    net.add_target("city", 100, bs.Exponential(0))
    net.add_target("village", 1, bs.Exponential(0), group="rural")
    net.connect_all()
    net.add_rule("rural", group="rural", **limit)
    return net


def attacked(r=0.0, gamma=1.0):
    net = bs.Network(gamma)
    net.add_source("s", 20)
    for name, loss, rate in ("a", 100, 0.1), ("b", 60, 0.5), ("c", 10, 1):
        net.add_target(name, loss, bs.Exponential(r, rate), attempts_per_period=0)
    net.connect_all()
    net.add_attacker("crew")
    return net


@pytest.mark.parametrize("limit", [{"floor": 1}, {"floor_share": 0.25, "cap": 3}])
def test_a_rule_costs_the_loss_that_it_adds(limit):
    net = set_aside(**limit)
    plan = bs.solve(net)
    why = analysis.explain(net, plan, "rural")
    assert why.cost == pytest.approx(100 * math.exp(-3) + math.exp(-1) - 100 * math.exp(-4) - 1)
    assert (why.amount, why.price) == pytest.approx((1, 100 * math.exp(-3) - math.exp(-1)))
    assert why.moves.to_dict() == pytest.approx({"city": 1, "village": -1})
    village = analysis.explain(net, plan, "village")
    assert "rule 'rural'" in village.binding
    assert "only what the network's rules require" in village.reason
    assert "as much good elsewhere" in analysis.explain(net, plan, "city").reason
    assert village.entry_loss == pytest.approx(100 * math.exp(-2), rel=1e-3)


def test_a_slack_rule_costs_nothing():
    net = set_aside(cap=1)
    assert "It costs nothing" in str(analysis.explain(net, bs.solve(net), "rural"))


def test_the_frontier_and_the_audit_keep_a_rule():
    net = set_aside(floor=1)
    found = analysis.frontier(net, [2])
    assert found.least_budget == pytest.approx(1, rel=1e-5)
    assert found.points["true_loss"][0] == pytest.approx(101 / math.e)
    assert analysis.audit(net, [4, 0]).obstacles == ("No way of paying it meets rule 'rural'.",)


def test_the_attacker_turns_and_punishes_a_plan_that_ignores_it():
    net = attacked()
    found = analysis.attack_response(net, bs.solve(net))
    # Against attacks that fall evenly, marginal values are equal and 'a' stays the best strike.
    ignoring = 100 * math.exp(-(20 - 2 * math.log(3)) / 13)
    assert (found.true_loss, found.ignoring_loss) == pytest.approx((17.3460691, ignoring))
    strikes = found.strikes.set_index("target")[["before", "after"]]
    assert strikes.to_numpy() == pytest.approx(np.array([[1, 5 / 6], [0, 1 / 6]]), abs=1e-5)


def test_a_biased_planner_loses_to_an_attacker_who_is_not():
    cost = analysis.sweep(attacked(r=1), gamma=[0.6]).summary["cost_of_misperception"]
    assert cost.iloc[0] == pytest.approx(11.101316 - 6.3812622, rel=1e-6)


def test_a_target_is_funded_once_the_attacker_would_turn_to_it():
    net = attacked()
    why = analysis.explain(net, bs.solve(net), "c")
    assert why.entry_loss == pytest.approx(17.3460691, rel=1e-3)
    assert analysis.audit(net, [10, 10, 0]).current_loss == pytest.approx(100 / math.e)


def test_over_periods_a_budget_is_for_each_and_costs_its_discounted_sum():
    net = one_source([100], 1).over(2, decay=1, discount=1)
    found = analysis.frontier(net, [2])
    assert found.points["true_loss"][0] == pytest.approx(150 * math.exp(-2))
    assert found.break_even == pytest.approx(math.log(100))
    assert analysis.budget_for(net, 15) == pytest.approx(math.log(10))


def test_a_schedule_keeps_its_proportions_and_money_carries_over():
    schedule = pd.DataFrame({"period": [2], "name": ["s"], "budget": [0]})
    net = one_source([100], 1).over(2, decay=1, carry_over=True, schedule=schedule)
    assert analysis.frontier(net, [4]).points["true_loss"][0] == pytest.approx(200 * math.exp(-2))


def test_spending_builds_a_stock_in_the_audit_and_in_a_units_worth():
    net = one_source([100], 1).over([2027, 2028], decay=0.5)
    first, second = 100 * math.exp(-1), 100 * math.exp(-1.5)
    found = analysis.audit(net, {"t0": 1})
    assert (found.current_loss, found.spent) == pytest.approx((first + second, 1))
    late = analysis.audit(net, {(2027, "t0"): 0, (2028, "t0"): 1})
    assert late.current_loss == pytest.approx(100 + first)
    plan = bs.solve(net)
    worth = [analysis.explain(net, plan, "t0", period=p).marginal_value for p in (None, 2028)]
    assert worth == pytest.approx([first + second / 2, second])
    with pytest.raises(bs.ModelError, match="one of 2027, 2028"):
        analysis.explain(net, plan, "t0", period=1)


@pytest.mark.parametrize(
    ("net", "goal", "budget"),
    [
        (one_source([100, 10], 1), 2 * math.sqrt(1000) * math.exp(-3), 6),
        (one_source([100, 10], 1), 110, 0),
        (one_source([100, 10], 1), 0, math.inf),
        (one_source([100, 10], 1, caps=[1]), 30, math.inf),
        (attacked(), 17.3460691, 20),
    ],
)
def test_the_budget_for_a_loss(net, goal, budget):
    assert analysis.budget_for(net, goal) == pytest.approx(budget, rel=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_a_drawn_form_is_the_form_of_the_drawn_network(seed):
    tables = coupled_tables(seed, only={"attackers", "horizon", "controls"})
    loss = tables["targets"].pop("loss") + 1
    tables["targets"] = tables["targets"].assign(loss_min=0, loss_likely=loss, loss_max=3 * loss)
    net = bs.Network.from_tables(**tables)
    fast = _sampler(net, np.random.default_rng(0))()
    slow = form_of(drawn_network(net))
    assert fast.targets.loss == pytest.approx(slow.targets.loss)
    assert fast.attacks.loss == pytest.approx(slow.attacks.loss)
    assert not np.allclose(fast.attacks.loss, form_of(net).attacks.loss)


@pytest.mark.parametrize("ask", [analysis.threshold, analysis.threshold_sensitivity])
def test_the_thresholds_refuse_each_addition_by_name(ask):
    years = one_source([10, 5], 3).over(2)
    for addition, net in {
        "rules": set_aside(floor=1),
        "attackers": attacked(),
        "periods": years,
    }.items():
        with pytest.raises(bs.ModelError, match=f"does not take a network with {addition}"):
            ask(net, *net.tables["targets"]["name"][:2])


def test_attempts_count_and_a_target_with_no_curve_keeps_its_loss():
    net = one_source([10, 10], 3).replace(attempts_per_period={"t0": 3})
    net.add_target("bare", 5, probability=0.3)
    assert analysis.entry_budgets(net).tolist() == pytest.approx([0, math.log(3), math.inf])
    assert analysis.budget_for(net, 1.5) == math.inf
    found = analysis.audit(net, [1, 1, 1])
    assert found.current_loss == pytest.approx(40 / math.e + 1.5)
    assert found.obstacles == ("'bare' gets 1, but only controls can protect it.",)


def test_the_entry_loss_is_found_where_a_rule_makes_the_first_money_free():
    # The rules put 3.3 into the group, and 'near' can take only 1. So 'far' gets 2.3 at no loss,
    # and more once its marginal value there passes that of 'near' at 1.
    net = bs.Network()
    net.add_source("s", 10)
    net.add_target("far", 12, bs.Exponential(0), group="A")
    net.add_target("near", 3, bs.Exponential(0), group="A", cap=1)
    net.add_target("other", 200, bs.Exponential(0), group="B")
    net.connect_all()
    net.add_rule(group="A", cap=3.3)
    net.add_rule(group="B", cap_share=0.27)
    found = analysis.explain(net, bs.solve(net), "far")
    assert (found.baseline, found.entry_loss) == pytest.approx((2.3, 3 * math.exp(1.3)), rel=1e-3)
    assert found.certified
