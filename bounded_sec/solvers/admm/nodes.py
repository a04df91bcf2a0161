"""The kinds of node. To the loop they are all the same: edge vectors in, edge vectors out."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np

from bounded_sec.form.arrays import Floats, Indices, Mask
from bounded_sec.form.sides import Side, Sources, Targets
from bounded_sec.form.standard import Form
from bounded_sec.form.terms import LossTerms
from bounded_sec.jit import for_size
from bounded_sec.solvers.admm import kernels
from bounded_sec.solvers.estimate import opening_offers, opening_requests
from bounded_sec.threads import each, parts

_TARGETS_A_STEP = 4_000  # a millisecond of work, which is worth a thread


class Steps(Protocol):
    def propose(self, centre: Floats, price: Floats, penalty: Floats) -> Floats:
        """Equation (18) for targets or (19) for sources, with a penalty for each edge."""


class Nodes(Steps, Protocol):
    """One side of the negotiation, wherever it runs."""

    def opening(self, wishes: Floats) -> Floats:
        """Amounts of the right size: targets' requests, or sources' offers in answer to them."""

    def gauge(self, amounts: Floats) -> Floats:
        """Two rows: the size of a price at these amounts, and how fast it changes with them."""


def build_nodes(side: Side, kind: str, solver: str | None) -> Nodes:
    """A side in this process. ``kind`` is "cvxpy", or "compiled" for all but custom nodes."""
    return _LocalNodes(side, kind, solver)


def node_groups(form: Form) -> dict[str, Side | LossTerms]:
    """A bipartite form's two sides. A coupled one has loss terms, and its targets keep only their
    custom constraints.
    """
    targets, sources = form.sides
    if form.is_bipartite:
        return {"target": targets, "source": sources}
    groups: dict[str, Side | LossTerms] = {"term": LossTerms.of(form)[0], "source": sources}
    if targets.constraints:
        constrained = np.isin(np.arange(targets.size), list(targets.constraints))
        plain = replace(targets, loss=0 * targets.loss, custom_curves={})
        groups["target"] = plain.take(constrained)[0]
    return groups


def build(nodes: Side | LossTerms, kind: str, solver: str | None) -> Steps:
    """As ``build_nodes``, for any group."""
    if isinstance(nodes, LossTerms):
        return _Mixed(nodes, nodes.custom | (kind == "cvxpy"), solver)
    return build_nodes(nodes, kind, solver)


class _Mixed:
    """Some nodes as CVXPY programs, and the others as kernels."""

    def __init__(self, nodes: Side | LossTerms, by_cvxpy: Mask, solver: str | None) -> None:
        self._parts: list[tuple[Steps, Indices | slice]] = []
        for chosen, conic in ((by_cvxpy, True), (~by_cvxpy, False)):
            if chosen.any():
                part, edges = (nodes, slice(None)) if chosen.all() else nodes.take(chosen)
                self._parts.append((_steps(part, conic, solver), edges))

    def propose(self, centre: Floats, price: Floats, penalty: Floats) -> Floats:
        if len(self._parts) == 1:
            return self._parts[0][0].propose(centre, price, penalty)
        amounts = np.empty(len(centre))
        for steps, edges in self._parts:
            amounts[edges] = steps.propose(centre[edges], price[edges], penalty[edges])
        return amounts


class _LocalNodes(_Mixed):
    def __init__(self, side: Side, kind: str, solver: str | None) -> None:
        super().__init__(side, side.custom | (kind == "cvxpy"), solver)
        self._side = side

    def opening(self, wishes: Floats) -> Floats:
        side = self._side
        if isinstance(side, Targets):
            return opening_requests(side)
        assert isinstance(side, Sources)
        return side.edge_floor + opening_offers(side, wishes)

    @np.errstate(all="ignore")
    def gauge(self, amounts: Floats) -> Floats:
        """For targets the marginal value and its decay; for sources utility' and its fall."""
        side = self._side
        if isinstance(side, Targets):
            log_marginal, decay = side.log_marginal(side.effective(amounts))
            own = (
                np.exp(np.minimum(log_marginal, 600)),
                np.where(np.isfinite(log_marginal), decay, 0),
            )
            return np.array([(values * side.best_effectiveness)[side.node] for values in own])
        assert isinstance(side, Sources)
        if not side.has_utilities:
            return np.zeros((2, len(amounts)))
        return np.array([abs(side.marginal_utility(amounts)), side.utility_bend(amounts)])


def _steps(side: Side | LossTerms, conic: bool, solver: str | None) -> Steps:
    if conic:
        from bounded_sec.conic.losses import LossPrograms
        from bounded_sec.conic.nodes import NodePrograms

        if isinstance(side, LossTerms):
            return LossPrograms(side, solver)
        return NodePrograms(side, solver=solver)
    if isinstance(side, LossTerms):
        return _CompiledLosses(side)
    if isinstance(side, Targets):
        return _CompiledTargets(side)
    assert isinstance(side, Sources)
    return _CompiledSources(side)


def _work(side: Side, order: Indices | slice, logs: tuple[Floats, Floats] | None) -> kernels.Work:
    weight, offset = (np.zeros(0),) * 2 if logs is None else (column[order] for column in logs)
    base, per_penalty, amounts = np.zeros((3, len(side.node)))
    return kernels.Work(
        *(side.start, side.edge_floor[order], side.edge_cap[order], weight, offset),
        *(base, per_penalty, amounts),
        *(side.lower, side.upper, np.zeros(side.size)),
    )


class _CompiledTargets:
    def __init__(self, targets: Targets) -> None:
        self._work = _work(targets, slice(None), None)
        self._runs = [(run.start, run.stop) for run in parts(targets.size, _TARGETS_A_STEP)]
        self._curves = kernels.Curves(
            *(targets.log_weight, targets.curve, targets.effectiveness, targets.best_effectiveness),
            *(targets.uneven, targets.least_advantage, np.zeros(targets.size, bool)),
        )
        numbers = np.zeros((8, targets.size))
        self._search = kernels.Search(
            np.arange(targets.size), np.zeros(targets.size, bool), *numbers
        )
        self._search.marginal[:] = targets.responsive

    def propose(self, centre: Floats, price: Floats, penalty: Floats) -> Floats:
        work = self._work._replace(amounts=np.empty(len(centre)))
        steps, given = for_size(kernels.target_steps, len(centre)), (centre, price, penalty)
        each(lambda run: steps(work, self._curves, self._search, given, run), self._runs)
        return work.amounts


class _CompiledLosses:
    def __init__(self, terms: LossTerms) -> None:
        strikes = terms.start, terms.strike_loss
        self._terms = kernels.Losses(
            terms.loss, terms.targets.curve, terms.used, *strikes, np.zeros(terms.size)
        )

    def propose(self, centre: Floats, price: Floats, penalty: Floats) -> Floats:
        wish, point = centre - price / penalty, centre.copy()
        for_size(kernels.loss_steps, len(centre))(self._terms, wish, penalty, point)
        return point


class _CompiledSources:
    def __init__(self, sources: Sources) -> None:
        slope, curvature, weight, offset = sources.utility
        self._order = order = sources.order
        self._work = _work(sources, order, (weight, offset) if weight.any() else None)
        self._utility = slope[order], curvature[order]
        size = max(5 * _TARGETS_A_STEP * sources.size // max(len(order), 1), 1)
        self._runs = [(run.start, run.stop) for run in parts(sources.size, size)]

    def propose(self, centre: Floats, price: Floats, penalty: Floats) -> Floats:
        amounts, given = np.empty(len(centre)), (centre, price, penalty)
        steps = for_size(kernels.source_steps, len(centre))
        each(
            lambda run: steps(self._work, self._order, self._utility, given, amounts, run),
            self._runs,
        )
        return amounts
