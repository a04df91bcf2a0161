"""Each compiled step against the CVXPY node, for every built-in curve, utility and bound."""

import numpy as np
import pytest

from bounded_sec.certificate.fit import settle
from bounded_sec.certificate.violation import worst_violation
from bounded_sec.model.network import model_of
from bounded_sec.solvers.admm.nodes import build_nodes
from bounded_sec.solvers.admm.rules import AdaptiveRule
from tests.networks import random_network


def advantage(side, one, other, centre, price, penalty):
    """By node, how much lower the objective of (18) or (19) is at one answer than at the other."""
    closer = side.total(penalty / 2 * (other - one) * (other + one - 2 * centre))
    if side.kind == "source":
        return closer + side.total(price * (one - other) + side.utility_rise(other, one))
    saved = side.cost(side.effective(other)) - side.cost(side.effective(one))
    return closer + side.total(price * (other - one)) + saved


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("degree", [1, 2, 100])
@pytest.mark.parametrize("kind", ["targets", "sources"])
def test_a_kernel_gives_the_cvxpy_nodes_answer(kind, degree, seed, both_ways):
    counts = (6, degree) if kind == "targets" else (degree, 6)
    net = random_network(seed + degree, n_targets=counts[0], n_sources=counts[1], degree=counts[1])
    model, rng = model_of(net), np.random.default_rng(seed)
    side = getattr(model, kind)
    assert (side.degree == degree).all()
    # A run's first rounds give prices and penalties of a realistic size, to be shaken.
    sides = [build_nodes(each, "compiled", None) for each in model.sides]
    rule = AdaptiveRule(*sides, (model.targets.node, model.sources.node))
    rule.begin(None)
    compiled, conic = sides[kind == "sources"], build_nodes(side, "cvxpy", None)
    for _ in range(3):
        rule.step()
        shake = rng.lognormal(0, 0.5, (3, model.n_edges))
        centre, price, penalty = shake * (rule.amounts, rule.prices, rule.penalty)
        fast, slow = (nodes.propose(centre, price, penalty) for nodes in (compiled, conic))
        apart = side.total(penalty * (fast - slow) ** 2) ** 0.5
        size = side.total(penalty * (slow + rule.opening + abs(price) / penalty) ** 2) ** 0.5
        # A conic solver promises the objective to 1e-6, so the amounts to its root. The kernel
        # must agree that far, be feasible, and be no worse.
        assert (apart <= 1e-3 * size).all()
        assert worst_violation(side, fast) < 1e-12
        feasible = settle(side, slow)
        assert (advantage(side, fast, feasible, centre, price, penalty) >= -1e-8 * size**2).all()
