import pytest

import bounded_sec as bs
from tests.networks import case_study, one_source, random_network


def worth_of_more(net, name, step):
    """The fall of the objective for one more unit of budget, by a finite difference."""
    budget = net.to_tables()[1].set_index("name").loc[name, "budget"]
    more = net.replace(budget={name: budget + step})
    return (bs.solve(net, tol=1e-12).objective - bs.solve(more, tol=1e-12).objective) / step


@pytest.mark.parametrize("method", ["interior", "admm", "central"])
@pytest.mark.parametrize(
    "net",
    [
        case_study(tau=1),
        one_source([9, 4], 2, r=1, caps=[2]),
        one_source([9, 4], 3, r=1, caps=[2, 1]),
        one_source([9, 4], 3, r=1, floors=[1, 2]),
        case_study().replace(budget={"s1": 0}),
    ],
    ids=["utilities", "fills a cap", "fills all caps", "fills the floors", "no budget"],
)
def test_a_price_is_the_worth_of_one_more_unit(net, method):
    for name, price in bs.solve(net, method).sources["price"].items():
        assert price == pytest.approx(worth_of_more(net, name, 1e-6), rel=1e-4, abs=1e-9)


@pytest.mark.parametrize("seed", range(50, 62))
def test_prices_on_random_networks(seed):
    net = random_network(seed)
    plan = bs.solve(net)
    step = 1e-6 * plan.sources["spent"].sum()
    rounding = 1e-11 * (plan.perceived_loss + abs(plan.objective)) / step
    for name, price in plan.sources["price"].clip(lower=0).items():
        assert price == pytest.approx(worth_of_more(net, name, step), rel=1e-2, abs=rounding)


@pytest.mark.parametrize("method", ["interior", "admm", "central"])
def test_the_price_is_negative_where_min_spend_binds(method):
    net = bs.Network()
    net.add_source("s", 10, min_spend=2)
    net.add_target("t", 0, bs.Exponential(r=1))
    net.connect("s", "t", utility=-0.3)
    assert bs.solve(net, method).sources["price"].item() == pytest.approx(-0.3, rel=1e-5)


@pytest.mark.parametrize("method", ["admm", "central"])
def test_the_price_of_a_source_with_a_set_aside(method):
    def net(budget):
        return one_source([9, 1], budget, r=1, constraints=lambda to: [to["t1"] >= to["t0"]])

    fall = (bs.solve(net(2.999)).objective - bs.solve(net(3.001)).objective) / 0.002
    assert bs.solve(net(3), method).sources["price"].item() == pytest.approx(fall, rel=1e-4)
