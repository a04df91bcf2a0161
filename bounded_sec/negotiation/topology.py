"""Who holds which node, and the edges that the parties agree on."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from bounded_sec.errors import Fault, did_you_mean, list_names, raise_faults
from bounded_sec.form.arrays import Components, Indices
from bounded_sec.form.sides import Side

# Which end of an edge gives each of its terms. Either end may put bounds on it.
OWNERS = {"effectiveness": "target", "utility": "source"}
MOST_FAULTS = 50


class EdgeTerm(NamedTuple):
    source: str
    target: str
    what: str  # a key of OWNERS


class Listing(NamedTuple):
    """All that is public of one side of a party: names, and the two ends of each edge."""

    names: list[str]
    node: Indices
    neighbour_names: list[str]
    neighbour: Indices

    @staticmethod
    def of(side: Side) -> Listing:
        return Listing(
            side.names.tolist(), side.node, side.neighbour_names.tolist(), side.neighbour
        )


class Manifest(NamedTuple):
    """What a party says of itself."""

    targets: Listing
    sources: Listing
    claims: list[EdgeTerm]  # the terms it states that are the other end's to give
    modified: tuple[int, ...]  # when its files were last changed


class NodeIndex:
    """All the parties' nodes of one kind, party by party, and the edges that they list."""

    def __init__(self, kind: str, parties: list[str], listings: list[Listing]) -> None:
        self.kind, self._listings = kind, listings
        self.names = pd.Index([name for own in listings for name in own.names], name="name")
        sizes = [len(own.names) for own in listings]
        self.member = np.repeat(np.arange(len(parties)), sizes)
        self.party = np.array(parties, dtype=object)[self.member]
        firsts = np.cumsum([0, *sizes[:-1]])
        self.node = np.concatenate([own.node + n for own, n in zip(listings, firsts, strict=True)])

    def other_ends(self, other: NodeIndex) -> Indices:
        """For each edge listed here, where its other end stands in ``other``, or -1."""
        ends = [other.names.get_indexer(o.neighbour_names)[o.neighbour] for o in self._listings]
        return np.concatenate(ends)

    def repeats(self) -> Iterator[Fault]:
        for name in self.names[self.names.duplicated()].unique()[:MOST_FAULTS]:
            holders = list_names(self.party[self.names == name])
            problem = f"the parties {holders} each hold it; keep it in one file, or rename one"
            yield Fault(problem, f"{self.kind} {name!r}")

    def unknown_ends(self, other: NodeIndex) -> Iterator[Fault]:
        """The edges to names that no party holds."""
        for listing, first in zip(self._listings, self._firsts(), strict=True):
            unknown = other.names.get_indexer(listing.neighbour_names) < 0
            for edge in np.flatnonzero(unknown[listing.neighbour]):
                node, name = (
                    first + listing.node[edge],
                    listing.neighbour_names[listing.neighbour[edge]],
                )
                ends = {self.kind: self.names[node], other.kind: name}
                yield Fault(
                    f"party {self.party[node]!r} lists it, but no party holds a {other.kind} "
                    f"{name!r}{did_you_mean(name, other.names[:5_000])}; correct the name, or add "
                    "the party that holds it",
                    edge_label(ends["source"], ends["target"]),
                )

    def _firsts(self) -> Indices:
        return np.searchsorted(self.member, np.arange(len(self._listings)))


class Topology:
    """The merged network without its numbers. Edge vectors are in the targets' order."""

    def __init__(self, manifests: Mapping[str, Manifest]) -> None:
        self.parties = list(manifests)
        self.targets = targets = NodeIndex(
            "target", self.parties, [m.targets for m in manifests.values()]
        )
        self.sources = sources = NodeIndex(
            "source", self.parties, [m.sources for m in manifests.values()]
        )
        raise_faults([*targets.repeats(), *sources.repeats()])
        self.target_of, self.source_of = targets.node, targets.other_ends(sources)
        asked = self._keys(self.target_of, self.source_of)
        offered = self._keys(sources.other_ends(targets), sources.node)
        raise_faults(islice(self._disagreements(asked, offered), MOST_FAULTS))
        position = pd.Index(asked).get_indexer(offered)
        # For each party, where the edges of its targets and of its sources stand.
        self.places = [
            (
                np.flatnonzero(targets.member[targets.node] == member),
                position[sources.member[sources.node] == member],
            )
            for member in range(len(self.parties))
        ]
        self.components = Components.of(
            self.target_of, self.source_of, len(targets.names), len(sources.names)
        )

    @property
    def n_edges(self) -> int:
        return len(self.target_of)

    def members_of(self, term: EdgeTerm) -> tuple[int, int]:
        """The party that gives the term, and the one at the other end of its edge."""
        source = int(self.sources.member[self.sources.names.get_loc(term.source)])
        target = int(self.targets.member[self.targets.names.get_loc(term.target)])
        return (source, target) if OWNERS[term.what] == "source" else (target, source)

    def _keys(self, target: Indices, source: Indices) -> Indices:
        return np.where((target < 0) | (source < 0), -1, target * len(self.sources.names) + source)

    def _disagreements(self, asked: Indices, offered: Indices) -> Iterator[Fault]:
        targets, sources = self.targets, self.sources
        yield from targets.unknown_ends(sources)
        yield from sources.unknown_ends(targets)
        for listed, others, step in ((asked, offered, 1), (offered, asked, -1)):
            for key in listed[(listed >= 0) & ~np.isin(listed, others)]:
                target, source = divmod(key, len(sources.names))
                lister, other = (targets.party[target], sources.party[source])[::step]
                yield Fault(
                    f"party {lister!r} lists it and party {other!r} does not; list it in both "
                    "files or in neither",
                    edge_label(sources.names[source], targets.names[target]),
                )


def edge_label(source: str, target: str) -> str:
    return f"edge {source!r} -> {target!r}"
