"""The parties on their workers, once they have read their files and agree on the edges."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from typing import Any

from bounded_sec.errors import Fault, ModelError, list_names, raise_faults
from bounded_sec.form.arrays import Floats
from bounded_sec.negotiation.delegate import Delegate
from bounded_sec.negotiation.masks import unmasked
from bounded_sec.negotiation.roster import MOST_FAULTS, OWNERS, Roster, Term, edge_label
from bounded_sec.plan import Plan
from bounded_sec.solvers.admm.cluster.crew import Crew, wait_for_workers
from bounded_sec.solvers.admm.cluster.link import ClusterLost, Link, linked
from bounded_sec.solvers.admm.cluster.patience import Patience
from bounded_sec.solvers.admm.cluster.spread import spread_sides
from bounded_sec.solvers.methods import ADMM

_log = logging.getLogger(__name__)


class Assembly:
    """Member i of the crew is party i."""

    def __init__(self, crew: Crew, parties: list[str]) -> None:
        self._crew, self._members = crew, range(len(parties))
        manifests = self._ask_all(lambda _: ("manifest",))
        for member, manifest in manifests.items():
            crew.recipes[member] = partial(crew.recipes[member], stamp=manifest.stamp)  # type: ignore[call-arg]
        self.roster = Roster(dict(zip(parties, manifests.values(), strict=True)))
        claims = [term for manifest in manifests.values() for term in manifest.claims]
        raise_faults(islice(self._disputes(claims), MOST_FAULTS))
        self.targets, self.sources = spread_sides(crew, self.roster.places)

    def fingerprint(self) -> str:
        sums = unmasked(self._exchange("identify", lambda _: ()).values())
        return hashlib.sha256(ascii([self.roster.parties, sums]).encode()).hexdigest()

    def totals(self, amounts: Floats) -> list[float]:
        """The objective, the perceived loss and the true loss."""
        return unmasked(self._exchange("add_up", partial(self._own, amounts)).values())

    def deliver(self, parts: Mapping[str, Plan], amounts: Floats) -> None:
        self._ask_all(lambda m: ("deliver", parts[self.roster.parties[m]], *self._own(amounts, m)))

    def _own(self, amounts: Floats, member: int) -> tuple[Floats, ...]:
        return tuple(amounts[edges] for edges in self.roster.places[member])

    def _disputes(self, claims: list[Term]) -> Iterator[Fault]:
        """The terms that the other end of an edge states otherwise than the end that gives them."""
        shared: list[dict[int, list[Term]]] = [{} for _ in self._members]
        ends = {term: self.roster.members_of(term) for term in claims}
        for term, (owner, other) in ends.items():
            shared[owner].setdefault(other, []).append(term)
            shared[other].setdefault(owner, []).append(term)
        tags = self._exchange("attest", lambda member: (shared[member],))
        for term, (owner, other) in ends.items():
            if tags[owner][term] != tags[other][term]:
                giver, claimant = (self.roster.parties[member] for member in (owner, other))
                yield Fault(
                    f"the parties {giver!r} and {claimant!r} disagree about its {term.what}, which "
                    f"is the {OWNERS[term.what]}'s to give; state the same in both files, or only "
                    f"in that of {giver!r}",
                    edge_label(term.source, term.target),
                )

    def _exchange(self, name: str, arguments: Callable[[int], tuple[Any, ...]]) -> dict[int, Any]:
        for _ in range(3):
            keys = self._ask_all(lambda _: ("greet",))
            answers = self._crew.ask(
                {member: ("exchange", name, keys, *arguments(member)) for member in self._members}
            )
            if None not in answers.values():
                return answers
        raise ClusterLost("The parties' workers were lost again and again")

    def _ask_all(self, request: Callable[[int], tuple[Any, ...]]) -> dict[int, Any]:
        return self._crew.ask({member: request(member) for member in self._members})


@contextmanager
def assembled(
    files: Mapping[str, str], outs: Mapping[str, str], method: ADMM, patience: Patience
) -> Iterator[Assembly]:
    """Have each party's worker read its file."""
    parties = list(files)
    recipes = [
        partial(Delegate, party, file, outs.get(party), method.nodes, method.solver)
        for party, file in files.items()
    ]
    with (
        linked(method, parties) as link,
        closing(Crew(link, patience, recipes, _homes(link, patience, parties))) as crew,
    ):
        assembly = Assembly(crew, parties)
        patience.n_edges = assembly.roster.n_edges
        yield assembly


def _homes(link: Link, patience: Patience, parties: list[str]) -> list[str]:
    """The name of each party's worker: its own, unless no worker is named after a party."""
    names = [worker.name for worker in wait_for_workers(link, patience)]
    if not set(names).isdisjoint(parties):
        return parties
    if len(names) < len(parties):
        raise ModelError(
            f"each party needs a worker, but the cluster has only {list_names(names)}; start one "
            f"for each of {list_names(parties)} with `dask worker ADDRESS --name PARTY`"
        )
    homes = names[: len(parties)]
    _log.warning("no worker is named after a party, so they run on %s in turn", list_names(homes))
    return homes
