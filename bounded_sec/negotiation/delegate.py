"""A party as the coordinator meets it. Whatever leaves the party's worker is returned here."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from bounded_sec.errors import ModelError
from bounded_sec.files.paths import as_path, check_output, make_folder
from bounded_sec.files.plans import save_plan
from bounded_sec.form.arrays import Floats
from bounded_sec.model.answer import target_table, total_losses
from bounded_sec.negotiation.discretion import speaking_for
from bounded_sec.negotiation.holding import read_holding
from bounded_sec.negotiation.masks import Keyring
from bounded_sec.negotiation.roster import Listing, Manifest, Term
from bounded_sec.negotiation.seats import SourceSeat, TargetSeat
from bounded_sec.plan import Plan
from bounded_sec.solvers.admm.checkpoint import fingerprint
from bounded_sec.solvers.admm.run import node_kind

Keys = Mapping[int, bytes]  # each party's public key


class Delegate:
    """``out`` is the file for the party's part of the plan. ``stamp`` is given when the party is
    rebuilt, and is that of its first manifest.
    """

    def __init__(
        self,
        party: str,
        file: str,
        out: str | None,
        nodes: str,
        solver: str | None,
        stamp: tuple[int, ...] | None = None,
    ) -> None:
        self._party, self._out = party, None if out is None else as_path(out)
        self._keyring: Keyring | None = None
        with speaking_for(party):
            self._holding = holding = read_holding(party, as_path(file))
            self._stamp = tuple(
                path.stat().st_mtime_ns for path in holding.inputs if path.is_file()
            )
            if stamp not in (None, self._stamp):
                raise ModelError(f"{file}: the file changed during the negotiation; start again")
            if self._out is not None:
                _prepare(self._out, holding.inputs)
            kind = node_kind(nodes, holding.targets.size + holding.sources.size)
            self.targets = TargetSeat(holding.targets, kind, solver)
            self.sources = SourceSeat(holding.sources, kind, solver)

    def __call__(self, name: str, *arguments: Any) -> Any:
        with speaking_for(self._party), np.errstate(all="ignore"):
            return attrgetter(name)(self)(*arguments)

    def manifest(self) -> Manifest:
        listings = Listing.of(self.targets.side), Listing.of(self.sources.side)
        return Manifest(*listings, self._holding.claims, self._stamp)

    def greet(self) -> bytes:
        """Begin an exchange with a new key."""
        self._keyring = Keyring()
        return self._keyring.public

    def exchange(self, name: str, keys: Keys, *arguments: Any) -> Any:
        """Finish it with one of the next three methods; None if the party was rebuilt meanwhile."""
        keyring, self._keyring = self._keyring, None
        return keyring and getattr(self, name)(keyring, keys, *arguments)

    def attest(
        self, keyring: Keyring, keys: Keys, terms: Mapping[int, list[Term]]
    ) -> dict[Term, bytes]:
        """A tag of each term as this party states it, for the other party to its edge."""
        tags: dict[Term, bytes] = {}
        for other, shared in terms.items():
            texts = (f"{term} {self._holding.stated.get(term)}" for term in shared)
            tags |= zip(shared, keyring.tags(texts, keys[other]), strict=True)
        return tags

    def identify(self, keyring: Keyring, keys: Keys) -> list[int]:
        """The party's fingerprint, masked: from that of one budget, the budget could be guessed."""
        digest = fingerprint(self.targets.side, self.sources.side)
        words = [float(int(digest[i : i + 8], 16)) for i in range(0, len(digest), 8)]
        return keyring.masked(words, keys.values())

    def add_up(self, keyring: Keyring, keys: Keys, received: Floats, spent: Floats) -> list[int]:
        """The party's terms of the objective, the perceived loss and the true loss, masked."""
        return keyring.masked(self._totals(received, spent), keys.values())

    def deliver(self, part: Plan, received: Floats, spent: Floats) -> None:
        """Complete the party's part with what only the party knows, and write it."""
        assert self._out is not None
        objective, perceived, true = self._totals(received, spent)
        table = target_table(self.targets.side, received)
        totals: dict[str, Any] = {
            "objective": objective,
            "perceived_loss": perceived,
            "true_loss": true,
        }
        save_plan(dataclasses.replace(part, targets=table, **totals), self._out)

    def _totals(self, received: Floats, spent: Floats) -> tuple[float, float, float]:
        targets = self.targets.side
        perceived, true = total_losses(targets, target_table(targets, received))
        return perceived - self.sources.side.total_utility(spent), perceived, true


def _prepare(out: Path, inputs: tuple[Path, ...]) -> None:
    make_folder(out.parent)
    check_output(out, inputs)
