"""The parties as the coordinator addresses them, and what it can find out by asking."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from bounded_sec.errors import Fault, InfeasibleError, ModelError, list_names, raise_faults
from bounded_sec.form.arrays import Floats, Indices
from bounded_sec.negotiation.party import PartyActor, PartyFiles
from bounded_sec.negotiation.privacy import unmasked
from bounded_sec.negotiation.topology import (
    MOST_FAULTS,
    OWNERS,
    EdgeTerm,
    NodeIndex,
    Topology,
    edge_label,
)
from bounded_sec.plan import Plan
from bounded_sec.solvers.admm.cluster.connection import ClusterLost, Connection, connected
from bounded_sec.solvers.admm.cluster.pool import Timeout, WorkerPool, wait_for_workers
from bounded_sec.solvers.admm.cluster.spread import SpreadNodes
from bounded_sec.solvers.admm.iteration import Iteration
from bounded_sec.solvers.methods import ADMM

_log = logging.getLogger(__name__)

# A distance below this share of the amounts may be a solver's error.
_NOTICEABLE = 1e-7


class RemoteParties:
    """Member i of the pool is party i."""

    def __init__(self, pool: WorkerPool, parties: list[str]) -> None:
        self._pool, self._members = pool, range(len(parties))
        manifests = self._ask_all(lambda _: ("manifest",))
        for member, manifest in manifests.items():
            pool.recipes[member] = partial(pool.recipes[member], modified=manifest.modified)  # type: ignore[call-arg]
        self.topology = Topology(dict(zip(parties, manifests.values(), strict=True)))
        claims = [term for manifest in manifests.values() for term in manifest.claims]
        raise_faults(islice(self._mismatches(claims), MOST_FAULTS))
        self.targets, self.sources = (
            SpreadNodes(pool, name, {m: own[k] for m, own in enumerate(self.topology.places)})
            for k, name in enumerate(("targets", "sources"))
        )

    def fingerprint(self) -> str:
        sums = unmasked(self._exchange("masked_fingerprint", lambda _: ()).values())
        return hashlib.sha256(ascii([self.topology.parties, sums]).encode()).hexdigest()

    def totals(self, amounts: Floats) -> list[float]:
        """The objective, the perceived loss and the true loss."""
        return unmasked(self._exchange("masked_totals", partial(self._own, amounts)).values())

    def write_part(self, parts: Mapping[str, Plan], amounts: Floats) -> None:
        self._ask_all(
            lambda m: ("write_part", parts[self.topology.parties[m]], *self._own(amounts, m))
        )

    def _own(self, amounts: Floats, member: int) -> tuple[Floats, ...]:
        return tuple(amounts[edges] for edges in self.topology.places[member])

    def _mismatches(self, claims: list[EdgeTerm]) -> Iterator[Fault]:
        """The terms that the other end of an edge states otherwise than the end that gives them."""
        shared: list[dict[int, list[EdgeTerm]]] = [{} for _ in self._members]
        ends = {term: self.topology.members_of(term) for term in claims}
        for term, (owner, other) in ends.items():
            shared[owner].setdefault(other, []).append(term)
            shared[other].setdefault(owner, []).append(term)
        tags = self._exchange("tag_terms", lambda member: (shared[member],))
        for term, (owner, other) in ends.items():
            if tags[owner][term] != tags[other][term]:
                giver, claimant = (self.topology.parties[member] for member in (owner, other))
                yield Fault(
                    f"the parties {giver!r} and {claimant!r} disagree about its {term.what}, which "
                    f"is the {OWNERS[term.what]}'s to give; state the same in both files, or only "
                    f"in that of {giver!r}",
                    edge_label(term.source, term.target),
                )

    def _exchange(self, name: str, arguments: Callable[[int], tuple[Any, ...]]) -> dict[int, Any]:
        for _ in range(3):
            keys = self._ask_all(lambda _: ("new_key",))
            answers = self._pool.ask(
                {member: ("exchange", name, keys, *arguments(member)) for member in self._members}
            )
            if None not in answers.values():
                return answers
        raise ClusterLost("The parties' workers were lost again and again")

    def _ask_all(self, request: Callable[[int], tuple[Any, ...]]) -> dict[int, Any]:
        return self._pool.ask({member: request(member) for member in self._members})


@contextmanager
def remote_parties(
    files: Mapping[str, PartyFiles], method: ADMM, timeout: Timeout
) -> Iterator[RemoteParties]:
    """Have each party's worker read its file."""
    parties = list(files)
    recipes = [
        partial(PartyActor, party, file, method.nodes, method.solver)
        for party, file in files.items()
    ]
    with (
        connected(method, parties) as connection,
        closing(
            WorkerPool(connection, timeout, recipes, _worker_names(connection, timeout, parties))
        ) as pool,
    ):
        remote = RemoteParties(pool, parties)
        timeout.n_edges = remote.topology.n_edges
        yield remote


def _worker_names(connection: Connection, timeout: Timeout, parties: list[str]) -> list[str]:
    """The name of each party's worker: its own, unless no worker is named after a party."""
    names = [worker.name for worker in wait_for_workers(connection, timeout)]
    if not set(names).isdisjoint(parties):
        return parties
    if len(names) < len(parties):
        raise ModelError(
            f"each party needs a worker, but the cluster has only {list_names(names)}; start one "
            f"for each of {list_names(parties)} with "
            "`dask worker ADDRESS --host OWN_IP --dashboard-address 127.0.0.1:0 --name PARTY`"
        )
    names = names[: len(parties)]
    _log.warning("no worker is named after a party, so they run on %s in turn", list_names(names))
    return names


def check_infeasibility(remote: RemoteParties, iteration: Iteration) -> None:
    """Raise ``InfeasibleError`` if the last round's proposals prove that there is no plan.

    Where there is none, requests and offers settle a fixed distance apart, and prices run off along
    a direction d. If even the least d @ request that the targets could accept is above the most
    d @ offer that the sources could make, d is an infeasibility certificate (Farkas). Each party
    says only how far it could still move along d.
    """
    assert iteration.proposals is not None
    request, offer, _ = iteration.proposals
    for direction in _directions(iteration.penalty * (request - offer)):
        apart = float(direction @ (request - offer))
        noise = _NOTICEABLE * float(abs(direction) @ (request + offer))
        for side, proposal, sign in ((remote.targets, request, 1), (remote.sources, offer, -1)):
            if apart > noise:
                apart -= sum(side.ask("leeway", proposal, sign * direction).values())
        if apart > noise:
            raise InfeasibleError(_fault(remote, direction, apart))


def _directions(drift: Floats) -> Iterator[Floats]:
    """Sets of edges, which are what plain bounds starve; then the drift itself, for custom ones."""
    if not 0 < (largest := abs(drift).max()) < np.inf:
        return
    drift = drift / largest
    for sign in (1.0, -1.0):
        cuts = {(cut := sign * drift > level).sum(): cut for level in (0.5, 0.05, 1e-3)}
        yield from (sign * cut for size, cut in cuts.items() if size)
    yield np.where(abs(drift) > 1e-3, drift, 0.0)


def _fault(remote: RemoteParties, direction: Floats, apart: float) -> Fault:
    topology, edges = remote.topology, np.flatnonzero(direction)
    targets = _named(topology.targets, topology.target_of[edges])
    sources = _named(topology.sources, topology.source_of[edges])
    if (direction[edges] == 1).all():
        cause = f"{targets} must receive at least {apart:.3g} more than {sources} can send"
    elif (direction[edges] == -1).all():
        cause = f"{sources} must spend at least {apart:.3g} more than {targets} can take"
    else:
        cause = f"the bounds and constraints of {targets} cannot be met with those of {sources}"
    return Fault(f"the negotiation is infeasible: {cause}; relax the bounds of one side")


def _named(index: NodeIndex, nodes: Indices) -> str:
    nodes = np.unique(nodes)
    parties = list(dict.fromkeys(index.party[nodes]))
    holders = f"{'party' if len(parties) == 1 else 'parties'} {list_names(parties)}"
    return f"{index.kind}{'s' * (len(nodes) > 1)} {list_names(index.names[nodes])} ({holders})"
