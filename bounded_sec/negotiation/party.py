"""A party on its own worker: its data, and the actor that answers the coordinator.

Whatever leaves the worker is returned by ``PartyActor``.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from bounded_sec.errors import Fault, InfeasibleError, ModelError, did_you_mean, raise_faults
from bounded_sec.form.arrays import ROUNDING, Floats, Mask
from bounded_sec.form.sides import Side, Sources, Targets
from bounded_sec.form.standard import Form
from bounded_sec.model.answer import target_table, total_losses
from bounded_sec.model.network import Network, form_of, frames_of, not_for_parties, table_of
from bounded_sec.model.party import with_stand_ins
from bounded_sec.model.schema import TABLES
from bounded_sec.negotiation.privacy import ADDITIONS, Keyring, attributed, redacted
from bounded_sec.negotiation.sides import PartySources, PartyTargets
from bounded_sec.negotiation.topology import OWNERS, EdgeTerm, Listing, Manifest, edge_label
from bounded_sec.plan import Plan
from bounded_sec.solvers.admm.checkpoint import fingerprint
from bounded_sec.solvers.admm.run import node_kind
from bounded_sec.solvers.feasibility import overcommitted

Keys = Mapping[int, bytes]  # each party's public key

_COLUMNS = {
    "effectiveness": ["effectiveness"],
    "utility": ["utility", "utility_form", "offset", "curvature"],
}


class PartyFiles(Protocol):
    """A party's reader and writer, which are sent to its worker. Their errors quote no values."""

    @property
    def path(self) -> Path: ...

    def read(self) -> tuple[Network, tuple[int, ...]]:
        """The party's share of the network, and when its files were last changed."""

    def write(self, part: Plan) -> None: ...


class PartyActor:
    """``modified`` is given when the party is rebuilt, and is that of its first manifest."""

    def __init__(
        self,
        party: str,
        files: PartyFiles,
        nodes: str,
        solver: str | None,
        modified: tuple[int, ...] | None = None,
    ) -> None:
        self._party, self._files = party, files
        self._keyring: Keyring | None = None
        with attributed(party):
            share, self._modified = files.read()
            if modified not in (None, self._modified):
                raise ModelError(
                    f"{files.path}: the file changed during the negotiation; start again"
                )
            self._data = data = _own_data(party, share, files.path)
            kind = node_kind(nodes, data.targets.size + data.sources.size)
            with redacted(party, files.path):
                self.targets = PartyTargets(data.targets, kind, solver)
                self.sources = PartySources(data.sources, kind, solver)

    def __call__(self, name: str, *arguments: Any) -> Any:
        with attributed(self._party), np.errstate(all="ignore"):
            with redacted(self._party, self._files.path):
                answer = attrgetter(name)(self)(*arguments)
            return self._files.write(answer) if name == "write_part" else answer

    def manifest(self) -> Manifest:
        listings = Listing.of(self.targets.side), Listing.of(self.sources.side)
        return Manifest(*listings, self._data.claims, self._modified)

    def new_key(self) -> bytes:
        """Begin an exchange with a new key."""
        self._keyring = Keyring()
        return self._keyring.public

    def exchange(self, name: str, keys: Keys, *arguments: Any) -> Any:
        """Finish it with one of the next three methods; None if the party was rebuilt meanwhile."""
        keyring, self._keyring = self._keyring, None
        return keyring and getattr(self, name)(keyring, keys, *arguments)

    def tag_terms(
        self, keyring: Keyring, keys: Keys, terms: Mapping[int, list[EdgeTerm]]
    ) -> dict[EdgeTerm, bytes]:
        """A tag of each term as this party states it, for the other party to its edge."""
        tags: dict[EdgeTerm, bytes] = {}
        for other, shared in terms.items():
            texts = (f"{term} {self._data.stated.get(term)}" for term in shared)
            tags |= zip(shared, keyring.tags(texts, keys[other]), strict=True)
        return tags

    def masked_fingerprint(self, keyring: Keyring, keys: Keys) -> list[int]:
        """The party's fingerprint, masked: from that of one budget, the budget could be guessed."""
        digest = fingerprint(self.targets.side, self.sources.side)
        words = [float(int(digest[i : i + 8], 16)) for i in range(0, len(digest), 8)]
        return keyring.masked(words, keys.values())

    def masked_totals(
        self, keyring: Keyring, keys: Keys, received: Floats, spent: Floats
    ) -> list[int]:
        """The party's terms of the objective, the perceived loss and the true loss, masked."""
        return keyring.masked(self._totals(received, spent), keys.values())

    def write_part(self, part: Plan, received: Floats, spent: Floats) -> Plan:
        """Complete the party's part with what only the party knows. It is written, and not sent."""
        objective, perceived, true = self._totals(received, spent)
        table = target_table(self.targets.side, received)
        totals: dict[str, Any] = {
            "objective": objective,
            "perceived_loss": perceived,
            "true_loss": true,
        }
        return dataclasses.replace(part, targets=table, **totals)

    def _totals(self, received: Floats, spent: Floats) -> tuple[float, float, float]:
        targets = self.targets.side
        perceived, true = total_losses(targets, target_table(targets, received))
        return perceived - self.sources.side.total_utility(spent), perceived, true


class PartyData(NamedTuple):
    """A party's own nodes. ``stated`` spells out the terms it gives for edges to other parties,
    and ``claims`` lists those of them that are the other end's to give.
    """

    targets: Targets
    sources: Sources
    stated: dict[EdgeTerm, str]
    claims: list[EdgeTerm]


def _own_data(party: str, share: Network, path: Path) -> PartyData:
    """The errors that this raises hold names and places, never values."""
    refuse_additions(path, (kind for kind in ADDITIONS if table_of(share, kind).size))
    with redacted(party, path):
        network, own_targets, own_sources = with_stand_ins(share)
        form = form_of(network)
    refuse_additions(path, form.additions)  # Such as the controls in a register's own rows.
    raise_faults(_foreign_edges(form, own_targets, own_sources, path))
    if not (own_targets.any() or own_sources.any()):
        raise ModelError(f"{path}: there are no sources and no targets; add the party's own")
    targets, sources = form.targets.take(own_targets)[0], form.sources.take(own_sources)[0]
    with redacted(party, path):
        if faults := [*_impossible(targets), *_impossible(sources)]:
            raise InfeasibleError(*faults)
    crossing = own_targets[form.targets.node] != own_sources[form.sources.node]
    stated = dict(_stated_terms(network, form.in_user_order(crossing)))
    own = {"target": set(targets.names), "source": set(sources.names)}
    claims = [t for t in stated if getattr(t, OWNERS[t.what]) not in own[OWNERS[t.what]]]
    return PartyData(targets, sources, stated, claims)


def refuse_additions(path: Path, names: Iterable[str]) -> None:
    """Raise if any of these tables, or a form's additions, goes beyond the paper's model."""
    found = dict.fromkeys(ADDITIONS.get(name, name) for name in names if name not in TABLES)
    raise_faults(Fault(not_for_parties(addition), str(path)) for addition in found)


def _foreign_edges(form: Form, own_targets: Mask, own_sources: Mask, path: Path) -> Iterator[Fault]:
    targets, sources = form.sides
    for edge in np.flatnonzero(~own_targets[targets.node] & ~own_sources[sources.node])[:20]:
        source, target = sources.names[sources.node[edge]], targets.names[targets.node[edge]]
        hint = did_you_mean(source, sources.names[own_sources])
        hint = hint or did_you_mean(target, targets.names[own_targets])
        yield Fault(
            f"neither end is the party's own{hint}; list only its own edges",
            f"{path}, {edge_label(source, target)}",
        )


def _stated_terms(network: Network, crossing: Mask) -> Iterator[tuple[EdgeTerm, str]]:
    edges, form = frames_of(network)[2], form_of(network)
    custom = np.zeros(form.n_edges, bool)
    custom[list(form.sources.custom_utilities)] = True
    edges.loc[form.in_user_order(custom), "utility_form"] = "custom"
    for what, columns in _COLUMNS.items():
        defaults = [TABLES["edges"][name].default for name in columns]
        given = ((edges[columns] != defaults) & edges[columns].notna()).any(axis=1)
        rows = edges.loc[given & crossing, ["source", "target", *columns]]
        for source, target, *cells in rows.itertuples(index=False):
            text = " ".join(c if isinstance(c, str) else f"{c:.12g}" for c in cells)
            yield EdgeTerm(source, target, what), text


def _impossible(side: Side) -> Iterator[Fault]:
    """The nodes that no other party could satisfy."""
    yield from overcommitted(side)
    most = side.total(side.edge_cap)
    for node in np.flatnonzero(side.lower * (1 - ROUNDING) > most).tolist():
        yield Fault(
            f"its lower bound is {side.lower[node]:.12g}, but its edges can carry at most "
            f"{most[node]:.12g}; lower it, raise their caps or add edges",
            side.label(node),
        )
    for node in side.custom_constraints:
        if not _can_meet_constraints(side, node):
            problem = "no amounts within its own bounds meet its custom constraints; relax them"
            yield Fault(problem, side.label(node))


def _can_meet_constraints(side: Side, node: int) -> bool:
    import cvxpy as cp

    from bounded_sec.conic.solvers import solve_once

    edges, own = side.edges_of(node), side.custom_constraints[node]
    floor, reach = side.edge_floor[edges], side.edge_reach[edges]
    if not len(edges) or (own.violation(floor) == 0 and side.lower[node] <= floor.sum()):
        return True
    natural = side.natural_amounts[node] if isinstance(side, Targets) else 0.0
    unit = np.fmax(natural, max(side.lower[node], *reach[np.isfinite(reach)], 0.0)) or 1.0
    share = cp.Variable(len(edges))
    bounds = [share >= floor / unit, cp.sum(share) >= side.lower[node] / unit]
    bounds += [share[i] <= reach[i] / unit for i in np.flatnonzero(np.isfinite(reach))]
    if np.isfinite(side.upper[node]):
        bounds.append(cp.sum(share) <= side.upper[node] / unit)
    custom = own.scaled(unit * share, np.full(len(edges), unit))
    return solve_once(cp.Problem(cp.Minimize(0), bounds + custom), "CLARABEL", cautious=True)
