"""Each compiled step against the CVXPY node, for every built-in curve, utility and bound."""

import numpy as np
import pytest

import bounded_sec as bs
from bounded_sec.certificate.projection import settle, worst_violation
from bounded_sec.form import formulas
from bounded_sec.model.network import form_of
from bounded_sec.solvers.admm.consensus import ConsensusIteration
from bounded_sec.solvers.admm.iteration import AdaptiveIteration
from bounded_sec.solvers.admm.nodes import build, build_nodes, node_groups
from tests.networks import coupled_network, random_network


def advantage(side, one, other, centre, price, penalty):
    """By node, how much lower the objective of (18) or (19) is at one answer than at the other."""
    closer = side.total(penalty / 2 * (other - one) * (other + one - 2 * centre))
    if side.kind == "source":
        return closer + side.total(
            price * (one - other) + formulas.utility_rise(side.utility, other, one)
        )
    saved = side.cost(side.effective(other)) - side.cost(side.effective(one))
    return closer + side.total(price * (other - one)) + saved


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("degree", [1, 2, 100])
@pytest.mark.parametrize("kind", ["targets", "sources"])
def test_a_kernel_gives_the_cvxpy_nodes_answer(kind, degree, seed, both_ways):
    counts = (6, degree) if kind == "targets" else (degree, 6)
    net = random_network(seed + degree, n_targets=counts[0], n_sources=counts[1], degree=counts[1])
    form, rng = form_of(net), np.random.default_rng(seed)
    side = getattr(form, kind)
    assert (side.degree == degree).all()
    # A run's first rounds give prices and penalties of a realistic size, to be shaken.
    sides = [build_nodes(each, "compiled", None) for each in form.sides]
    rule = AdaptiveIteration(*sides, (form.targets.node, form.sources.node))
    rule.begin(None)
    compiled, conic = sides[kind == "sources"], build_nodes(side, "cvxpy", None)
    for _ in range(3):
        rule.step()
        shake = rng.lognormal(0, 0.5, (3, form.n_edges))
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


def steps_of_both_kinds(side, *given):
    return [build_nodes(side, kind, None).propose(*given) for kind in ("compiled", "cvxpy")]


@pytest.mark.parametrize("least", [0, 3])
@pytest.mark.parametrize("kind", ["targets", "sources"])
def test_a_prohibitive_price_on_one_edge_does_not_blur_the_others(kind, least):
    net = bs.Network()
    for k in range(3):
        net.add_source(f"s{k}", 9, min_spend=least)
        net.add_target(f"t{k}", 5, bs.Exponential(1), floor=least)
    net.connect_all()
    price = np.where(np.eye(3), 1e19, 0.2).ravel() * (1 if kind == "targets" else -1)
    fast, slow = steps_of_both_kinds(getattr(form_of(net), kind), np.ones(9), price, np.ones(9))
    assert not slow[::4].any()
    assert slow == pytest.approx(fast, abs=1e-5)


def test_a_vast_loss_under_a_cap_takes_the_most_effective_money():
    net = bs.Network()
    net.add_target("t", 1e28, bs.Exponential(1), cap=2)
    for name, effectiveness in zip("abc", (0.3, 1.0, 0.9), strict=True):
        net.add_source(name, 9)
        net.connect(name, "t", effectiveness=effectiveness, cap=1.5)
    for amounts in steps_of_both_kinds(form_of(net).targets, *np.ones((3, 3))):
        assert amounts == pytest.approx([0, 1.5, 0.5], abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("only", ["controls", "attackers", "controls attackers horizon"])
def test_the_loss_kernel_gives_the_cvxpy_terms_answer(only, seed, both_ways):
    form = form_of(coupled_network(seed, only=only.split(), n_targets=4, n_sources=2))
    groups = node_groups(form)
    nodes = {name: build(group, "compiled", None) for name, group in groups.items()}
    asked, propose = [], nodes["term"].propose
    nodes["term"].propose = lambda *given: asked.append(np.array(given)) or propose(*given)
    iteration = ConsensusIteration(form, nodes)
    iteration.begin(None)
    for _ in range(3):
        iteration.step()
    conic = build(groups["term"], "cvxpy", None)
    for centre, price, penalty in asked:
        fast, slow = (step(centre, price, penalty) for step in (propose, conic.propose))
        size = penalty @ (abs(slow) + abs(price) / penalty) ** 2
        assert penalty @ (fast - slow) ** 2 <= 1e-6 * size
