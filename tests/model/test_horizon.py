import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import bounded_sec as bs
from bounded_sec.model.answer import answer_of, warm_start_of
from bounded_sec.model.network import form_of
from bounded_sec.paper.case_study import op_b


def plant(budget=1.0, utility=0.0, curve=bs.Exponential(0), **target):  # noqa: B008
    net = bs.Network()
    net.add_source("firm", budget)
    net.add_target("plant", 16, curve, **target)
    net.connect_all(utility=utility)
    return net


def everything():
    net = bs.Network(0.7)
    net.add_source("state", 6)
    net.add_source("city", 2, tau=0.5)
    net.add_target("plant", 50, bs.Exponential(1, 0.3), group="rural", stock=1, decay=0.5)
    net.add_target("email", 80, probability=0.5, attempts_per_period=2)
    net.add_target("clinic", 20, bs.Exponential(0.5))
    net.add_control("MFA", 4, divisible=True)
    net.add_control("backup", 2, divisible=True, requires="MFA")
    net.protect("MFA", "email", 0.8)
    net.protect("backup", "plant", 0.5, reduces="loss")
    net.connect("city", "backup", effectiveness=2, utility=0.2)
    net.connect_all()
    net.add_rule("rural", source="state", group="rural", floor_share=0.4)
    net.add_attacker("crew", 2, 0.4)
    schedule = {
        "period": 2028,
        "name": ["state", "clinic"],
        "budget": [1, None],
        "loss": [None, 90],
    }
    return net.over([2027, 2028, 2029], 0.2, 0.1, carry_over=True, schedule=schedule)


def weighted(exponent):
    return cp.power(exponent, 0.7, approx=False)


def everything_by_hand():
    state, city = cp.Variable((3, 4), nonneg=True), cp.Variable((3, 4), nonneg=True)
    stocks, total = np.array([2.0, 0.0]), 0
    rows = [cp.cumsum(cp.sum(state, 1)) <= [6, 7, 13], cp.cumsum(cp.sum(city, 1)) <= [2, 4, 6]]
    for n, clinic in enumerate((20, 90, 20)):
        t = state[n] + cp.multiply(city[n], [1, 1, 1, 2])
        stocks, mfa, backup = cp.multiply(stocks, [0.5, 0.8]) + t[:2], t[2] / 4, t[3] / 2
        rows += [mfa <= 1, backup <= mfa, state[n, 0] >= 0.4 * cp.sum(state[n])]
        harm = cp.hstack(
            [
                50 * cp.exp(math.log(0.5) * backup - weighted(1 + 0.3 * stocks[0])),
                80 * cp.exp(-weighted(math.log(2) + math.log(5) * mfa)),
                clinic * cp.exp(-weighted(0.5 + stocks[1])),
            ]
        )
        total += (harm @ [1, 2, 1] + 0.4 * cp.sum_largest(harm, 2) - 0.1 * city[n, 3]) / 1.1**n
    return cp.Problem(cp.Minimize(total), rows).solve("CLARABEL")


def test_everything_together_against_a_hand_written_model(solve):
    plan = solve(everything())
    assert plan.objective == pytest.approx(everything_by_hand(), rel=2e-6)
    assert plan.flows.columns.tolist() == ["period", "source", "target", "amount"]
    assert plan.flows.iloc[8, :3].tolist() == [2028, "city", "backup"]
    assert plan.attacks.groupby("period")["share"].sum().tolist() == pytest.approx([2, 2, 2])
    for table in (plan.targets, plan.sources, plan.rules, plan.controls):
        assert table.index.names == ["period", "name"]
    by_period = plan.targets["expected_loss"].groupby("period").sum()
    assert by_period @ [1, 1 / 1.1, 1 / 1.21] == pytest.approx(plan.true_loss)


def test_a_plan_goes_back_to_the_forms_order_by_name():
    net = everything()
    plan, tables = bs.solve(net), net.tables
    shuffled = bs.Network.from_tables(**{k: t[::-1] for k, t in tables.items()}, gamma=net.gamma)
    answer = answer_of(shuffled, plan)
    assert form_of(shuffled).objective(answer.amounts, answer.shares) == pytest.approx(
        plan.objective
    )
    assert (
        answer.attack_shares.tolist()
        == plan.attacks["share"].to_numpy().reshape(3, 3)[:, ::-1].ravel().tolist()
    )


def test_a_plan_of_one_period_warms_every_period():
    plan = bs.solve(plant(budget=3))
    assert warm_start_of(plant().over(2), plan).amounts == pytest.approx([3, 3])


def test_the_steady_stock_is_where_the_marginal_saving_meets_its_upkeep(solve):
    net = plant(100, -1, bs.GordonLoebI(v=0.5, alpha=0.5)).over(30, decay=0.2, discount=0.05)
    steady = 2 * (math.sqrt(4 / (1 - 0.8 / 1.05)) - 1)
    stock = solve(net).targets["stock"]
    assert stock.iloc[:20].tolist() == pytest.approx([steady] * 20, rel=5e-3)
    assert stock.loc[30, "plant"] < 0.8 * steady


def test_one_period_gives_the_plan_of_no_horizon(solve):
    plain, plan = bs.solve(op_b()), solve(op_b().over(1, decay=0.3, discount=0.2, carry_over=True))
    assert plan.objective == pytest.approx(plain.objective, rel=1e-6)
    assert plan.targets.loc[1, "received"].tolist() == pytest.approx(
        plain.targets["received"].tolist(), abs=1e-2
    )


def test_a_stock_counts_in_full_at_first_and_rows_are_not_discounted(solve):
    plan = solve(plant(stock=2, decay=0.5).over(["now", "then"], decay=0.9, discount=1))
    first, second = 16 * math.exp(-3), 16 * math.exp(-2.5)
    assert plan.targets["stock"].tolist() == pytest.approx([3, 2.5], rel=1e-5)
    assert plan.targets["expected_loss"].tolist() == pytest.approx([first, second], rel=1e-5)
    assert plan.true_loss == pytest.approx(first + second / 2, rel=1e-5)
    prices = [first + second / 4, second / 2]
    assert plan.sources["price"].tolist() == pytest.approx(prices, rel=1e-3)


@pytest.mark.parametrize(("carry_over", "spent"), [(False, [1, 1]), (True, [0, 2])])
def test_unspent_money_waits_for_the_period_that_needs_it(solve, carry_over, spent):
    schedule = pd.DataFrame({"period": [2], "name": ["plant"], "loss": [1000]})
    plan = solve(plant().over(2, decay=1, carry_over=carry_over, schedule=schedule))
    assert plan.sources["spent"].tolist() == pytest.approx(spent, abs=1e-3)


@pytest.mark.parametrize("labels", [[2027], [2027, 2030], ["Q1", "Q2"], ["01", "02"], [-1, 0]])
def test_labels_come_back_from_the_tables(labels):
    net = bs.Network.from_tables(**plant().over(labels).tables)
    assert bs.solve(net).flows["period"].tolist() == labels


def test_a_schedule_finds_a_period_by_the_date_that_labels_it():
    quarters = pd.period_range("2027", periods=2, freq="Q")
    net = plant().over(quarters, schedule={"period": quarters[1:], "name": "firm", "budget": 3})
    spent = bs.solve(net).sources["spent"].droplevel("name").to_dict()
    assert spent == pytest.approx({"2027Q1": 1, "2027Q2": 3})


def entry(**cells):
    return {"periods": 2, "schedule": [{"period": 2, "name": "plant", "loss": 1, **cells}]}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        *(
            ({"periods": bad}, "periods is")
            for bad in (0, -1, 2.5, True, None, [], "soon", ["a;b"])
        ),
        ({"periods": [1, 1]}, "its own label"),
        ({"periods": 10**12}, "a horizon of 1,000,000,000,000 periods would make"),
        ({"periods": range(10**12)}, "a horizon of 1,000,000,000,000 periods would make"),
        ({"periods": 2, "decay": 20}, "decay is 20; it must be from 0 to 1"),
        ({"periods": 2, "discount": -0.1}, "discount is -0.1"),
        (entry(period=3), "schedule, row 1: there is no period '3'; they are 1, 2"),
        (entry(name="plnt"), "no target or source 'plnt' .did you mean 'plant'"),
        (entry(budget=3), "budget is 3; .*not a source's"),
        (entry(floor=3, cap=2), "schedule, row 1, target 'plant': floor is 3"),
        (entry(cost=3), "'cost' cannot differ by period"),
        (entry(los=3), "did you mean 'loss'"),
        ({"periods": 2, "schedule": entry()["schedule"] * 2}, "row 2: the row is repeated"),
    ],
)
def test_a_bad_horizon_is_named(settings, words):
    with pytest.raises(bs.ModelError, match=words):
        plant().over(**settings)


def test_a_schedule_refuses_a_name_that_a_source_and_a_target_share():
    net = plant()
    net.add_source("plant", 1)
    with pytest.raises(bs.ModelError, match="'plant' is ambiguous"):
        net.over(**entry())


def test_a_stock_is_checked_only_over_periods():
    targets = {"name": ["a", "b"], "loss": 1, "r": 1, "stock": ["ACME", 2], "decay": [0.1, 30]}
    net = bs.Network.from_tables(targets, {"name": "s", "budget": 2})
    assert bs.solve(net).true_loss == pytest.approx(2 * math.exp(-2))
    assert net.tables["targets"]["stock"].tolist() == ["ACME", 2]
    with pytest.raises(bs.ModelError, match=r"(?s)'b': decay is 30.*'a': stock is 'ACME'"):
        net.over(2)
