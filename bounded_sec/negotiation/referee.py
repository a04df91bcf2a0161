"""Turn a round's two proposals into a certified plan, where no one holds the whole network."""

from __future__ import annotations

import numpy as np

from bounded_sec.certificate.driver import Certificate
from bounded_sec.form.arrays import Floats
from bounded_sec.negotiation.remote import RemoteParties

_SETTLING_SWEEPS = 2
_MOST_TRIMS = 30


class PartyRecovery:
    """The steps of ``fit`` and of ``Certifier``, each taken by the party that has the numbers.

    A certificate's ``objective`` is only rough, and its ``multipliers`` are by edge.
    """

    def __init__(self, assembly: RemoteParties, tol: float) -> None:
        self._targets, self._sources, self._tol = assembly.targets, assembly.sources, tol
        self._count = assembly.topology.components.count
        self._component = assembly.topology.components.of_target[assembly.topology.target_of]
        self._made = 0

    def objective(self, amounts: Floats) -> float:
        return np.nan

    def certify(self, request: Floats, offer: Floats, prices: Floats) -> Certificate:
        amounts, multipliers = self._fit(request, offer, prices)
        found = self._certifier(amounts, multipliers, offer, prices)
        # Where nothing is at stake only a price of exactly 0 is right. It is worth a try at times.
        self._made += 1
        doubtful = found.gaps[self._component] > 0.1
        if self._made % 4 or not doubtful.any():
            return found
        multipliers, prices = (np.where(doubtful, 0.0, v) for v in (multipliers, prices))
        free = self._certifier(amounts, multipliers, offer, prices)
        return free if free.gap < found.gap else found

    def _fit(self, request: Floats, offer: Floats, prices: Floats) -> tuple[Floats, Floats]:
        amounts = self._targets.gather("agree", request, offer)
        for _ in range(_SETTLING_SWEEPS):
            settled, multipliers = self._sources.gather("settle", amounts, offer, prices)
            amounts = self._targets.gather("settle", settled, whole=(self._tol / 10,))
            if np.array_equal(amounts, settled):
                return amounts, multipliers
        return self._trim(amounts), multipliers

    def _trim(self, amounts: Floats) -> Floats:
        """Lower amounts until both sides accept them. An edge that one side raises again has met a
        floor that the other does not know, and is held there. In the end upper bounds prevail.
        """
        held = np.zeros_like(amounts)
        for turn in range(_MOST_TRIMS):
            kept = (self._sources, self._targets)[turn % 2].gather("trim", amounts, held)
            if turn and np.array_equal(kept, amounts):
                return amounts
            held, amounts = np.where(kept > amounts, kept, held), kept
        for side in (self._sources, self._targets):
            amounts = np.minimum(amounts, side.gather("trim", amounts, np.zeros_like(amounts)))
        return amounts

    def _certifier(
        self, amounts: Floats, multipliers: Floats, offer: Floats, negotiated: Floats
    ) -> Certificate:
        targets, sources, component, count = (
            self._targets,
            self._sources,
            self._component,
            self._count,
        )
        quoted = sources.gather("quote", amounts, multipliers, offer, negotiated)
        answers = targets.ask("examine", amounts, quoted, component, whole=(count,))
        prices = targets.join({member: answer[0] for member, answer in answers.items()})
        terms = [answer[1] for answer in answers.values()]
        terms += sources.ask(
            "examine", amounts, prices, multipliers, component, whole=(count,)
        ).values()

        def relative_gaps(magnitude: Floats, stake: Floats) -> list[Floats]:
            asked = (
                side.ask("relative_gaps", whole=(magnitude, stake)) for side in (targets, sources)
            )
            return [gaps for answers in asked for gaps in answers.values()]

        return Certificate.of(amounts, prices, terms, relative_gaps, multipliers)
