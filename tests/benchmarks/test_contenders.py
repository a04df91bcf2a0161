import itertools

import numpy as np
import pandas as pd
import pytest

import bounded_sec as bs
from benchmarks import probes
from benchmarks.check import Check
from benchmarks.contenders import CONTENDERS, of_kind
from benchmarks.families import CUSTOM, WHOLE, WIDER, named_tables, tables
from benchmarks.instances import ROOT, Instance, of_file
from benchmarks.problem import problem_of
from bounded_sec.model.network import form_of
from tests.networks import case_study

PEERS = of_kind("cvxpy", "ipopt")
CASE_STUDY = of_file(ROOT / "problems" / "case_study.toml")


def named(three_tables):
    return dict(zip(("targets", "sources", "edges"), three_tables, strict=True))


def judged(name, given):
    """An answer, and the verdict on it by its own multipliers alone."""
    contender, problem = CONTENDERS[name], problem_of(given)
    if not contender.installed:
        pytest.skip(f"{contender.needs} is not installed")
    _, answer = contender.run(
        bs.Network.from_tables(**given) if contender.kind == "ours" else problem
    )
    return answer, Check(problem).verdict(answer)


@pytest.mark.parametrize("name", [name for name, c in CONTENDERS.items() if c.convex])
def test_everyone_finds_the_case_study_and_its_price(name):
    answer, verdict = judged(name, named(case_study().to_tables()))
    assert answer.claimed
    assert verdict.certified
    assert verdict.objective == pytest.approx(2.39975235037, rel=1e-6)
    assert answer.multipliers == pytest.approx([0.1632554207] * 2, rel=5e-3)


@pytest.mark.parametrize("name", PEERS)
def test_peers_model_every_built_in_feature(name):
    targets, sources, edges = tables("mixed", 20, 4, seed=3)
    forms = [("linear", None, None), ("log", 2.0, None), ("quadratic", None, 0.05)]
    edges[["utility_form", "offset", "curvature"]] = [forms[i % 3] for i in range(len(edges))]
    edges["utility"] = 0.1
    sources.loc[len(sources)] = {"name": "idle", "budget": 1.0, "min_spend": 0.0}
    given = named((targets, sources, edges))
    ours, theirs = judged("interior", given)[1], judged(name, given)[1]
    assert ours.certified
    assert (theirs.objective, theirs.breach) == pytest.approx((ours.objective, 0), 1e-5, 1e-4)


@pytest.mark.parametrize("name", PEERS)
def test_a_binding_min_spend_has_a_negative_multiplier(name):
    network = bs.Network()
    network.add_source("s", budget=5, min_spend=2)
    network.add_target("t", loss=1, curve=bs.Exponential(r=0))
    network.connect("s", "t", utility=-1)
    answer, _ = judged(name, named(network.to_tables()))
    assert answer.z == pytest.approx([2], rel=1e-4)
    assert answer.multipliers == pytest.approx([0.135335 - 1], rel=1e-3)  # exp(-2) - 1


# From hand-written models of the families, which share no code with the suite or the product.
@pytest.mark.parametrize(
    ("family", "size", "optimum"),
    [
        ("set_asides", 1_000, 1.57432803e9),
        ("controls_divisible", 1_000, 135_597_246),
        ("attacker", 1_000, 307_658_825),
        ("periods", 100, 52_715_328.7),
        (WHOLE, 100, 13_236_585.94),
    ],
)
def test_the_default_method_reaches_each_known_optimum(family, size, optimum):
    answer, verdict = judged("default", named_tables(family, size))
    assert (answer.status, verdict.certified) == ("optimal", True)
    assert verdict.objective == pytest.approx(optimum, rel=1e-4 if family == WHOLE else 1e-7)


@pytest.mark.parametrize("name", ["rescaled-clarabel-cones", "ipopt"])
@pytest.mark.parametrize("family", WIDER)
def test_peers_model_the_wider_families(family, name):
    given = named_tables(family, 30)
    verdict = judged(name, given)[1]
    assert verdict.certified
    plan = bs.solve(bs.Network.from_tables(**given))
    assert verdict.objective == pytest.approx(plan.objective, rel=1e-6)


def test_the_custom_constraints_are_the_set_asides():
    given = named_tables(CUSTOM, 20)
    check = Check(problem_of(given), lambda: judged("default", given)[0])
    _, answer = CONTENDERS["default"].run(Instance(CUSTOM, 20).builder()())
    assert check.verdict(answer).certified


@pytest.mark.parametrize("name", ["scip", "rescaled-ecos-rational"])
def test_peers_find_the_best_set_of_whole_controls(name):
    given = named_tables(WHOLE, 14)
    problem = problem_of(given)
    sets = map(np.array, itertools.product((0.0, 1.0), repeat=len(problem.cap)))
    best = min(problem.objective(z)[0] for z in sets if problem.rows @ z <= problem.high)
    verdict = judged(name, given)[1]
    assert (verdict.certified, verdict.objective) == (True, pytest.approx(best, rel=1e-4))


@pytest.mark.parametrize(
    ("name", "bought"), [("ranking", [1, 1, 0]), ("ranking-greedy", [1, 0, 1])]
)
def test_only_the_greedy_ranking_sees_that_two_controls_overlap(name, bought):
    columns = {
        "targets": {"name": ["a", "b"], "loss": [10, 5], "probability": 1.0},
        "sources": {"name": ["s"], "budget": [2]},
        "controls": {"name": [*"xyz"], "cost": 1, "divisible": False},
        "effects": {"control": [*"xyz"], "target": [*"aab"], "reduction": [0.9, 0.8, 0.5]},
    }
    answer, verdict = judged(name, {name: pd.DataFrame(own) for name, own in columns.items()})
    assert (list(answer.z), verdict.certified) == (bought, False)


def test_each_repeat_gets_a_network_with_nothing_cached():
    build = Instance("uniform", 5).builder()
    assert form_of(build()) is not form_of(build())


def test_the_node_probe_times_two_routes_to_the_same_step():
    rows = {row["contender"]: row for row in probes.node_resolve(CASE_STUDY)}
    assert {"clarabel target", "clarabel source", "scs target"} <= rows.keys()
    assert max(row["error"] for row in rows.values()) < 1e-2


def test_the_warm_start_probe_moves_each_budget_by_one_percent(monkeypatch):
    calls, solve = [], bs.solve

    def spy(network, method, warm_start=None):
        plan = solve(network, method, warm_start=warm_start)
        calls.append((form_of(network).sources.upper, warm_start, plan))
        return plan

    monkeypatch.setattr(bs, "solve", spy)
    (row,) = probes.warm_start(CASE_STUDY)
    (budgets, _, old), (moved, no_start, afresh), (same, start, carried) = calls
    assert abs(moved / budgets - 1) == pytest.approx([0.01, 0.01])
    assert (same == moved).all()
    assert (no_start, start) == (None, old)
    assert (row["rounds"], row["baseline"]) == (carried.rounds, afresh.rounds)


@pytest.mark.parametrize("probe", ["verify", "analyses"])
def test_probes_time_certified_work(probe, monkeypatch):
    monkeypatch.setattr(probes, "DRAWS", 3)
    rows = list(probes.PROBES[probe](Instance("dollars", 3)))
    assert {row["outcome"] for row in rows} == {"certified"}
