"""A side whose nodes are spread over a crew, and how a network is shared out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from bounded_sec.form.arrays import Floats, Indices
from bounded_sec.form.sides import Side
from bounded_sec.form.standard import Form
from bounded_sec.solvers.admm.cluster.crew import Crew, wait_for_workers
from bounded_sec.solvers.admm.cluster.link import linked
from bounded_sec.solvers.admm.cluster.patience import Patience
from bounded_sec.solvers.admm.nodes import build_nodes
from bounded_sec.solvers.methods import ADMM
from bounded_sec.solvers.progress import Progress

# Microseconds a step, for a node and for each of its edges. Only the proportions matter.
_COMPILED, _CVXPY, _CUSTOM = (0.1, 0.05), (100.0, 10.0), (500.0, 20.0)
_LOTS_A_WORKER = 64


class SpreadSide:
    """``Nodes`` on workers. ``edges`` says, by member of the crew, where its edges stand."""

    def __init__(self, crew: Crew, name: str, edges: Mapping[int, Indices]) -> None:
        self._crew, self._name, self._edges = crew, name, edges
        self._n_edges = sum(map(len, edges.values()))

    def propose(self, centre: Floats, price: Floats, penalty: Floats) -> Floats:
        return self.gather("propose", centre, price, penalty)

    def opening(self, wishes: Floats) -> Floats:
        return self.gather("opening", wishes)

    def gauge(self, amounts: Floats) -> Floats:
        return self.gather("gauge", amounts)

    def ask(self, method: str, *vectors: Floats, whole: tuple[Any, ...] = ()) -> dict[int, Any]:
        """Call each member with its own part of the edge vectors, and then ``whole`` as it is."""
        name = f"{self._name}.{method}"
        return self._crew.ask(
            {m: (name, *(v[edges] for v in vectors), *whole) for m, edges in self._edges.items()}
        )

    def gather(self, method: str, *vectors: Floats, whole: tuple[Any, ...] = ()) -> Floats:
        """As ``ask``, for answers that are edge vectors, or rows of them."""
        return self.join(self.ask(method, *vectors, whole=whole))

    def join(self, answers: Mapping[int, Floats]) -> Floats:
        rows = next((answer.shape[:-1] for answer in answers.values()), ())
        joined = np.empty((*rows, self._n_edges))
        for member, answer in answers.items():
            joined[..., self._edges[member]] = answer
        return joined


class _Share:
    """What one worker keeps of a network."""

    def __init__(self, targets: Side, sources: Side, kind: str, solver: str | None) -> None:
        self.targets = build_nodes(targets, kind, solver)
        self.sources = build_nodes(sources, kind, solver)

    def __call__(self, name: str, *arguments: Any) -> Any:
        return attrgetter(name)(self)(*arguments)


@contextmanager
def spread_nodes(
    form: Form, kind: str, method: ADMM, progress: Progress
) -> Iterator[tuple[SpreadSide, SpreadSide]]:
    """The two sides, shared among the workers of the method's cluster."""
    patience = Patience(method.worker_timeout, lambda: progress.seconds_left)
    patience.n_edges = form.n_edges
    with linked(method, [str(number) for number in range(method.workers or 0)]) as link:
        count = len(wait_for_workers(link, patience))
        owners = [split(node_costs(side, kind), count) for side in form.sides]
        recipes, places = [], []
        for owner in np.unique(np.concatenate(owners)):
            (targets, of_targets), (sources, of_sources) = (
                side.take(of_side == owner)
                for side, of_side in zip(form.sides, owners, strict=True)
            )
            recipes.append(partial(_Share, targets, sources, kind, method.solver))
            places.append((of_targets, of_sources))
        with closing(Crew(link, patience, recipes)) as crew:
            yield spread_sides(crew, places)


def spread_sides(
    crew: Crew, places: list[tuple[Indices, Indices]]
) -> tuple[SpreadSide, SpreadSide]:
    """The targets and the sources, given where each member's edges of each stand."""
    targets, sources = (
        SpreadSide(crew, name, {m: own[k] for m, own in enumerate(places) if len(own[k])})
        for k, name in enumerate(("targets", "sources"))
    )
    return targets, sources


def node_costs(side: Side, kind: str) -> Floats:
    """What each node's step takes, relative to the others."""
    rates = np.where(side.custom[:, None], _CUSTOM, _CVXPY if kind == "cvxpy" else _COMPILED)
    return np.where(side.degree > 0, rates[:, 0] + rates[:, 1] * side.degree, 0.0)


def split(costs: Floats, count: int) -> Indices:
    """Each node's worker. Neighbours form small lots, and the dearest lots are placed first."""
    before = np.cumsum(costs) - costs
    lot = (before * (count * _LOTS_A_WORKER / costs.sum())).astype(np.intp)
    lot_costs = np.bincount(lot, costs)
    owner, load = np.zeros(len(lot_costs), np.intp), np.zeros(count)
    for next_lot in np.argsort(-lot_costs, kind="stable"):
        owner[next_lot] = load.argmin()
        load[owner[next_lot]] += lot_costs[next_lot]
    return np.asarray(owner[lot])
