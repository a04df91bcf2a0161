"""Every analysis of whole controls, against trying every set."""

import itertools
import math

import numpy as np
import pytest

import bounded_sec as bs
from bounded_sec import analysis

LOSSES = {"mail": 100.0, "files": 60.0}
# Cost, and the reduction of each chance.
CATALOGUE = {
    "filter": (2, {"mail": 0.5}),
    "tokens": (5, {"mail": 0.6, "files": 0.5}),
    "vault": (4, {"files": 0.8}),
    "guards": (30, {"mail": 0.9}),
}


def catalogue(budget=6, funders=("s",), money=1.0, ranges=None, **terms):
    net = bs.Network()
    for name in funders:
        net.add_source(name, budget * money / len(funders))
    for name, loss in LOSSES.items():
        net.add_target(name, loss * money, probability=1.0, **(ranges or {}).get(name, {}))
    for name, (cost, effects) in CATALOGUE.items():
        net.add_control(name, cost * money, **terms.get(name, {}))
        for target, reduction in effects.items():
            net.protect(name, target, reduction)
    net.connect_all()
    return net


def loss_of(bought):
    return sum(
        loss * math.prod(1 - CATALOGUE[name][1].get(target, 0) for name in bought)
        for target, loss in LOSSES.items()
    )


SETS = [
    (sum(CATALOGUE[name][0] for name in bought), loss_of(bought))
    for size in range(len(CATALOGUE) + 1)
    for bought in itertools.combinations(CATALOGUE, size)
]


def least_loss(budget):
    return min(loss for cost, loss in SETS if cost <= budget * (1 + 1e-9))


@pytest.mark.parametrize(("funders", "money"), [(("s",), 1.0), (("a", "b", "c"), 1e5)])
def test_the_frontier_steps_where_purchases_do(funders, money):
    found = analysis.frontier(catalogue(6, funders, money))
    budget, loss = (found.points[name] / money for name in ("budget", "true_loss"))
    assert loss.tolist() == pytest.approx([least_loss(total) for total in budget])
    assert budget[loss.diff().fillna(-1) < -1e-9].tolist() == pytest.approx([0, 2, 5, 6, 7, 9, 11])
    assert found.break_even / money == pytest.approx(min(SETS, key=sum)[0])
    assert (found.stepped, found.complete, found.certified) == (True, True, True)
    assert set(found.points["bought"].iloc[3]) == {"filter", "vault"}


@pytest.mark.parametrize("goal", [200, 110, 109, 8, 7.9])
def test_the_budget_for_a_loss_is_the_cheapest_set(goal):
    cheapest = min((cost for cost, loss in SETS if loss <= goal + 1e-9), default=math.inf)
    assert analysis.budget_for(catalogue(), goal) == pytest.approx(cheapest)


def test_a_required_control_starts_the_frontier():
    net = catalogue(vault={"required": True})
    assert analysis.frontier(net, [6]).least_budget == 4
    with pytest.raises(bs.InfeasibleError, match="a budget of 3"):
        analysis.frontier(net, [3])


def test_a_curve_beside_controls_fills_the_steps():
    net = catalogue()
    net.add_target("plant", 20, bs.Exponential(0))
    net.connect("s", "plant")
    best = [
        min(loss + 20 * math.exp(cost - total) for cost, loss in SETS if cost <= total)
        for total in (1, 8)
    ]
    assert analysis.frontier(net, [1, 8]).points["true_loss"].tolist() == pytest.approx(best)
    assert analysis.budget_for(net, best[1]) == pytest.approx(8, rel=1e-5)
    assert analysis.budget_for(net, 100) == pytest.approx(5), "a step passes this loss"


def test_the_ranking_buys_the_best_return_first_and_then_what_fits():
    net = catalogue(5)
    found = analysis.purchases(net, bs.solve(net))
    assert found.ranking[found.ranking > 0].index.tolist() == ["filter"]
    assert (found.ranking_loss, found.true_loss) == pytest.approx((110, 70))
    assert found.missed["would_remove"].to_dict() == pytest.approx(
        {"filter": 20, "vault": 24, "guards": 36}
    )
    assert "more than all that its sources have" in found.missed["reason"]["guards"]
    assert "would leave 40 (57%) more true loss" in str(found)


@pytest.mark.parametrize(
    ("terms", "budget", "ranked"),
    [
        ({"filter": {"one_of": "x"}, "tokens": {"one_of": "x"}}, 7, [1, 0, 1, 0]),
        ({"filter": {"requires": "vault"}}, 7, [1, 0, 1, 0]),
        ({"vault": {"required": True}}, 9, [1, 0, 1, 0]),
        ({"tokens": {"divisible": True}}, 4, [1, 0.4, 0, 0]),
    ],
)
def test_the_ranking_keeps_the_catalogues_terms(terms, budget, ranked):
    net = catalogue(budget, **terms)
    assert analysis.purchases(net, bs.solve(net)).ranking.tolist() == pytest.approx(ranked)


def test_a_control_is_explained_by_the_best_plan_that_decides_otherwise():
    net = catalogue(6, tokens={"one_of": "x"}, filter={"one_of": "x"})
    plan = bs.solve(net)
    missed, bought, dear = (analysis.explain(net, plan, n) for n in ("tokens", "vault", "guards"))
    assert (missed.bought, missed.reason) == (False, "It is an alternative to 'filter'.")
    assert missed.regret == pytest.approx(loss_of(["tokens"]) - loss_of(["filter", "vault"]))
    assert missed.moves.to_dict() == pytest.approx({"tokens": 5, "vault": -4, "filter": -2})
    assert (bought.loss_removed, bought.paid_by["s"]) == pytest.approx((48, 4))
    assert "No plan with it keeps the budgets" in str(dear)
    assert "no curve" in str(analysis.explain(net, plan, "mail"))


def test_the_audit_compares_what_is_owned():
    net = catalogue(6, tokens={"current": True})
    for found in analysis.audit(net), analysis.audit(net, {"tokens": True, "vault": 0}):
        assert (found.current_loss, found.optimal_loss, found.spent) == pytest.approx((70, 62, 5))
        assert (found.equivalent_budget, found.deliverable) == (5, True)
        assert found.moves["change"]["vault"] == pytest.approx(4)
        assert math.isnan(found.even_loss)


def test_the_audit_names_what_could_not_be_owned():
    net = catalogue(9, filter={"one_of": "x"}, tokens={"one_of": "x"}, vault={"required": True})
    assert analysis.audit(net, {"filter": 2}).obstacles == ("'vault' is required, but not owned.",)
    both = analysis.audit(net.replace(budget=11), {"filter": 2, "tokens": 5, "vault": 4})
    assert both.obstacles == ("No way of paying it meets one_of 'x'.",)


def test_the_chance_of_being_bought_follows_the_pert_draws():
    # At a budget of 4, the vault wins if 0.8 times the files' loss is above 50: the range's middle.
    pert = {"files": {"loss_min": 25, "loss_likely": 62.5, "loss_max": 100}}
    found = analysis.stability(catalogue(4, ranges=pert), draws=60)
    chance = found.controls["chance_bought"]
    assert chance.to_numpy() == pytest.approx([0.5, 0, 0.5, 0], abs=0.15)
    assert chance["filter"] + chance["vault"] == pytest.approx(1)


def test_a_sweep_shows_what_each_control_gets():
    found = analysis.sweep(catalogue(), budget=[2, 6])
    assert np.allclose(found.received[["filter", "vault"]], [[2, 0], [2, 4]])
    assert found.summary["bought_controls"].tolist() == [1, 2]


def test_what_cannot_take_controls_says_so():
    with pytest.raises(bs.ModelError, match="does not take whole controls"):
        analysis.fit_gamma(catalogue(), {"vault": 4})
    with pytest.raises(bs.ModelError, match="with controls"):
        analysis.entry_budgets(catalogue())


def test_a_rule_that_bars_a_better_set_has_a_cost_but_no_price():
    net = catalogue(6, vault={"group": "dear"})
    net.add_rule("thrift", group="dear", cap=3)
    why = analysis.explain(net, bs.solve(net), "thrift")
    assert (why.price, why.binding) == (0, True)
    assert why.cost == pytest.approx(loss_of(["tokens"]) - loss_of(["filter", "vault"]))


@pytest.mark.parametrize(
    ("divisible", "cost", "reduction"), [(False, 4, 0.5), (True, 4, 0.5), (True, 8, 0.75)]
)
def test_the_audit_prices_a_control_by_who_can_pay_for_it(divisible, cost, reduction):
    # The cheap payer has only 1, worth 2. With 2 from the other that is 4, which halves the loss.
    net = bs.Network()
    net.add_source("cheap", 1)
    net.add_source("dear", 2)
    net.add_target("mail", 100, probability=1.0)
    net.add_control("filter", cost, divisible=divisible)
    net.protect("filter", "mail", reduction)
    net.connect("cheap", "filter", effectiveness=2)
    net.connect("dear", "filter")
    for current in bs.solve(net), {"filter": 3}:
        found = analysis.audit(net, current)
        assert (found.current_loss, found.spent) == pytest.approx((50, 3), rel=1e-5)
        assert (found.obstacles, found.certified) == ((), True)
        assert "Nothing needs to move" in str(found)
