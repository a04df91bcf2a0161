"""Nodes that are spread over a pool of workers, and how a network is shared out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bounded_sec.form.arrays import Floats, Indices, Mask
from bounded_sec.form.sides import Side
from bounded_sec.form.terms import LossTerms
from bounded_sec.solvers.admm.cluster.connection import connected
from bounded_sec.solvers.admm.cluster.pool import Timeout, WorkerPool, wait_for_workers
from bounded_sec.solvers.admm.nodes import build
from bounded_sec.solvers.methods import ADMM
from bounded_sec.solvers.progress import Progress

# Microseconds a step, for a node and for each of its edges. Only the proportions matter.
_COMPILED, _CVXPY, _CUSTOM = (0.1, 0.05), (100.0, 10.0), (500.0, 20.0)
_LOTS_A_WORKER = 64


class SpreadNodes:
    """``Nodes`` on workers. ``edges`` says, by member of the pool, where its edges stand."""

    def __init__(self, pool: WorkerPool, name: str, edges: Mapping[int, Indices]) -> None:
        self._pool, self._name = pool, name
        self._edges = {member: own for member, own in edges.items() if len(own)}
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
        return self._pool.ask(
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


class Part(NamedTuple):
    """Nodes for one worker: a picklable recipe for them, and their positions in the vectors."""

    build: Callable[[], Any]
    positions: Indices


class _Hosted:
    """The nodes that one worker keeps, by the name of their group."""

    def __init__(self, recipes: Mapping[str, Callable[[], Any]]) -> None:
        self._groups = {group: build() for group, build in recipes.items()}

    def __call__(self, name: str, *arguments: Any) -> Any:
        group, _, method = name.partition(".")
        return getattr(self._groups[group], method)(*arguments)


@contextmanager
def spread(
    share_out: Callable[[int], Sequence[Mapping[str, Part]]],
    length: int,
    method: ADMM,
    progress: Progress,
) -> Iterator[dict[str, SpreadNodes]]:
    """Groups of nodes of any kind, by name, on the workers of the method's cluster.

    Given the number of workers, ``share_out`` returns for each its part of some of the groups.
    The parts of a group hold each position of its vectors, of about this ``length``, once.
    """
    timeout = Timeout(method.worker_timeout, lambda: progress.seconds_left)
    timeout.n_edges = length
    with connected(method, [str(number) for number in range(method.workers or 0)]) as connection:
        shares = share_out(len(wait_for_workers(connection, timeout)))
        recipes = [partial(_Hosted, {g: part.build for g, part in s.items()}) for s in shares]
        with closing(WorkerPool(connection, timeout, recipes)) as pool:
            yield {
                g: SpreadNodes(pool, g, {m: s[g].positions for m, s in enumerate(shares) if g in s})
                for g in dict.fromkeys(group for share in shares for group in share)
            }


@contextmanager
def spread_nodes(
    groups: Mapping[str, Side | LossTerms], length: int, kind: str, method: ADMM, progress: Progress
) -> Iterator[dict[str, SpreadNodes]]:
    """The groups of nodes, shared among the workers by what their steps cost."""

    def part(name: str, chosen: Mask) -> Part:
        nodes, edges = groups[name].take(chosen)
        return Part(partial(build, nodes, kind, method.solver), edges)

    def share_out(count: int) -> list[dict[str, Part]]:
        owners = {name: split(node_costs(nodes, kind), count) for name, nodes in groups.items()}
        return [
            {name: part(name, owner == worker) for name, owner in owners.items()}
            for worker in np.unique(np.concatenate(list(owners.values())))
        ]

    with spread(share_out, length, method, progress) as nodes:
        yield nodes


def node_costs(side: Side | LossTerms, kind: str) -> Floats:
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
