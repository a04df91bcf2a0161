"""Problems whose answers were published elsewhere, on every method."""

import math

import pytest

import bounded_sec as bs

METHODS = {
    "default": None,
    "admm-cvxpy": bs.ADMM(nodes="cvxpy"),
    "admm-compiled": bs.ADMM(nodes="compiled"),
    **{f"central-{solver}": bs.Central(solver) for solver in ("CLARABEL", "ECOS", "SCS")},
}


@pytest.fixture(params=METHODS)
def solve(request):
    def solve(net):
        plan = bs.solve(net, METHODS[request.param])
        assert plan.status == "optimal"
        return plan

    return solve


def received(plan):
    return plan.targets["received"].tolist()


def search(efforts, values, sweep_rates):
    net = bs.Network()
    for searcher, effort in enumerate(efforts):
        net.add_source(f"searcher {searcher}", effort)
    for area, value in enumerate(values):
        net.add_target(f"area {area}", value, bs.Exponential(r=0))
    for searcher, rates in enumerate(sweep_rates):
        for area, rate in enumerate(rates):
            if rate:
                net.connect(f"searcher {searcher}", f"area {area}", effectiveness=rate)
    return net


def test_gordon_and_loeb_closed_forms(solve):
    loss, v, alpha = 16, 0.5, 0.5
    net = bs.Network()
    net.add_source("firm", 1000)
    net.add_target("I", loss, bs.GordonLoebI(v, alpha))
    net.add_target("II", loss, bs.GordonLoebII(v, alpha))
    net.connect_all(utility=-1)
    first = (math.sqrt(v * alpha * loss) - 1) / alpha
    second = math.log(1 / (-alpha * v * loss * math.log(v))) / (alpha * math.log(v))
    assert received(solve(net)) == pytest.approx([first, second], abs=5e-6)


def test_water_filling_of_boyd_and_vandenberghe_example_5_2(solve):
    net = bs.Network()
    net.add_source("power", 1, min_spend=1)
    for noise in (0.8, 1.0, 1.2):
        net.add_target(f"channel {noise}", 0, bs.Exponential(r=1))
        net.connect("power", f"channel {noise}", utility=bs.LogUtility(offset=noise))
    plan = solve(net)
    assert received(plan) == pytest.approx([0.533, 0.333, 0.133], abs=5e-4)
    assert plan.objective == pytest.approx(-0.863, abs=5e-4)


def test_sample_allocation_from_the_r_package_stratallo(solve):
    net = bs.Network()
    net.add_source("sample", 1276)
    strata = [(144e3, 98, 298), (316e3, 88, 398), (380e3, 498, 798), (32e3, 48, 88)]
    for i, (spread, least, most) in enumerate(strata):
        net.add_target(f"H{i}", spread**2, bs.Reciprocal(r=2), floor=least, cap=most)
    net.connect_all()
    plan = solve(net)
    assert received(plan) == pytest.approx([226.9496, 398, 602.1727, 48.8777], rel=2e-6)
    assert plan.objective == pytest.approx(599341357, rel=1e-6)


@pytest.mark.parametrize(
    ("net", "stored"),
    [
        (search([0.2], [2, 4, 2], [[9, 3, 6]]), [0.073224, 0.0845173, 0.0422587]),
        (search([0.5], [1, 4, 20, 0], [[8, 4, 0, 10]]), [0.108904, 0.391096, 0, 0]),
        (search([16.1, 13.9], [0.5, 0.5], [[0.1, 0.02], [0.05, 0.005]]), [24.20365, 5.79635]),
    ],
)
def test_stored_answers_of_the_soral_search_library(solve, net, stored):
    assert received(solve(net)) == pytest.approx(stored, rel=1e-5)


def test_dantzigs_transportation_problem_from_the_gams_library(solve):
    net = bs.Network()
    demands = {"new-york": 325, "chicago": 300, "topeka": 275}
    for market, demand in demands.items():
        net.add_target(market, 0, bs.Exponential(r=1), floor=demand)
    plants = {"seattle": (350, (0.225, 0.153, 0.162)), "san-diego": (600, (0.225, 0.162, 0.126))}
    for plant, (supply, costs) in plants.items():
        net.add_source(plant, supply)
        for market, cost in zip(demands, costs, strict=True):
            net.connect(plant, market, utility=-cost)
    assert solve(net).objective == pytest.approx(153.675, rel=1e-6)
