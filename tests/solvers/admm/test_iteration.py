import numpy as np
import pytest
from scipy.optimize import minimize

import bounded_sec as bs
from benchmarks import families
from bounded_sec.model.network import form_of
from bounded_sec.solvers.admm.iteration import PaperIteration
from bounded_sec.solvers.admm.nodes import build_nodes
from tests.networks import LOSSES, SLOPES, case_study, random_network

COMPILED = bs.ADMM(nodes="compiled")


def argmin(objective, size, most):
    within = {"type": "ineq", "fun": lambda x: most - x.sum()}
    start, bounds = np.full(size, 0.5), [(0, None)] * size
    return minimize(objective, start, bounds=bounds, constraints=within, tol=1e-14, jac="3-point").x


def round_by_the_equations(pi, alpha, eta, tau):
    """(18) to (21) on the case study; the arrays have a row a target and a column a source."""

    def target(i):
        def objective(x):
            cost = LOSSES[i] * np.exp(-((x.sum() + 1.5) ** 0.6))
            return cost + alpha[i] @ x + eta / 2 * np.sum((x - pi[i]) ** 2)

        return argmin(objective, 2, 6)

    def source(j):
        gain = tau * np.array(SLOPES[j]) + alpha[:, j]
        return argmin(lambda x: eta / 2 * np.sum((pi[:, j] - x) ** 2) - gain @ x, 5, (10, 4)[j])

    request, offer = np.array([*map(target, range(5))]), np.array([*map(source, range(2))]).T
    return (request + offer) / 2, alpha + eta / 2 * (request - offer)


@pytest.mark.parametrize("kind", ["cvxpy", "compiled"])
@pytest.mark.parametrize("eta", [0.05, 1.0])
def test_the_papers_rule_is_algorithm_1(kind, eta):
    net = case_study(tau=0.5)
    rule = PaperIteration(*(build_nodes(side, kind, None) for side in form_of(net).sides), 10, eta)
    history = bs.solve(net, bs.ADMM.paper(eta, nodes=kind, max_rounds=5)).history
    pi, alpha = np.zeros((2, 5, 2))
    for recorded in history["objective"]:
        rule.step()
        pi, alpha = round_by_the_equations(pi, alpha, eta, 0.5)
        assert rule.amounts == pytest.approx(pi.ravel(), abs=2e-5)
        assert rule.prices == pytest.approx(alpha.ravel(), abs=2e-5)
        loss = np.array(LOSSES) @ np.exp(-((pi.sum(axis=1) + 1.5) ** 0.6))
        assert recorded == pytest.approx(loss - 0.5 * np.sum(np.transpose(SLOPES) * pi), rel=1e-5)


@pytest.mark.parametrize("family", families.BASIC)
def test_the_defaults_certify_every_family_in_200_rounds(family):
    net = bs.Network.from_tables(*families.tables(family, 10_000, 200))
    plan, exact = bs.solve(net, COMPILED), bs.solve(net, "interior")
    assert plan.status == exact.status == "optimal"
    assert plan.rounds <= 200
    assert plan.objective == pytest.approx(exact.objective, rel=1e-5)


@pytest.mark.parametrize("spread", [1, 4])
def test_the_defaults_certify_random_networks(spread):
    plans = [bs.solve(random_network(seed, spread=spread), COMPILED) for seed in range(2000, 2030)]
    assert {plan.status for plan in plans} == {"optimal"}


def test_the_rounds_are_the_same_in_any_units():
    units = [(1, 1), (2.0**20, 2.0**30), (2.0**-12, 2.0**-24)]
    plans = [bs.solve(case_study(0.6, 1, *unit), COMPILED) for unit in units]
    residuals = [plan.history["primal_residual"][:15].tolist() for plan in plans]
    assert residuals[1:] == [pytest.approx(residuals[0], rel=1e-5)] * 2


def test_a_warm_start_is_matched_by_name_on_a_changed_network():
    targets, sources, edges = families.tables("chain", 1_000, 50)
    old = bs.solve(bs.Network.from_tables(targets, sources, edges), COMPILED)
    kept = edges[edges["target"] != "t0"].sample(frac=1, random_state=0)
    net = bs.Network.from_tables(targets[:0:-1], sources[::-1], kept)
    net.add_target("new", 5, bs.Exponential(1.5), gamma=0.6)
    net.connect("s0", "new")
    cold, warm = bs.solve(net, COMPILED), bs.solve(net, COMPILED, warm_start=old)
    assert warm.status == "optimal"
    assert warm.objective == pytest.approx(cold.objective, rel=1e-6)
    assert warm.rounds < cold.rounds


@pytest.mark.parametrize("method", [COMPILED, bs.ADMM.paper(nodes="compiled")])
def test_a_warm_start_from_the_optimum_stays_there(method):
    net = case_study(tau=1)
    assert bs.solve(net, method, warm_start=bs.solve(net)).rounds == 1


def test_a_saved_plan_carries_the_penalties_too(tmp_path):
    net = bs.Network.from_tables(*families.tables("utilities", 1_000, 50))
    old = bs.solve(net, COMPILED)
    bs.save(old, tmp_path / "plan.json")
    later = net.replace(budget=1.01 * old.sources["spent"].sum())
    starts = None, old, bs.load_plan(tmp_path / "plan.json")
    cold, warm, reloaded = (bs.solve(later, COMPILED, warm_start=start) for start in starts)
    assert warm.status == "optimal"
    assert warm.rounds < cold.rounds
    assert reloaded.history.equals(warm.history)
