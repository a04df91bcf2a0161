"""Turn a round's two proposals into a certified plan, where no one holds the whole network."""

from __future__ import annotations

import numpy as np

from bounded_sec.certificate.driver import Certificate, Driver, Multipliers, Terms
from bounded_sec.form.arrays import NOTHING, Floats, Mask
from bounded_sec.negotiation.remote import RemoteParties

_SETTLING_SWEEPS = 2
_MOST_TRIMS = 30


class PartyRecovery(Driver):
    """Projection and certificate, each step taken by the party that has the numbers.

    A certificate's ``objective`` is only rough, and its budgets' multipliers are by edge.
    """

    def __init__(self, remote: RemoteParties, tol: float) -> None:
        self._targets, self._sources, self._tol = remote.targets, remote.sources, tol
        self._count = remote.topology.components.count
        self._component = remote.topology.components.of_target[remote.topology.target_of]
        self._made, self._offer = 0, NOTHING

    def objective(self, amounts: Floats) -> float:
        return np.nan

    def recover(self, request: Floats, offer: Floats, prices: Floats) -> Certificate:
        amounts, multipliers = self._project(request, offer, prices)
        self._offer, self._made = offer, self._made + 1
        return self.certify(amounts, Multipliers(multipliers, prices))

    def evaluate(
        self, amounts: Floats, shares: Floats, multipliers: Multipliers
    ) -> tuple[Multipliers, Floats, list[Terms]]:
        targets, sources, (budgets, negotiated, _, _) = self._targets, self._sources, multipliers
        assert negotiated is not None
        component, count = self._component, (self._count,)
        asked = sources.gather("edge_prices", amounts, budgets, self._offer, negotiated)
        answers = targets.ask("evaluate", amounts, asked, component, whole=count)
        prices = targets.join({member: answer[0] for member, answer in answers.items()})
        terms = [answer[1] for answer in answers.values()]
        terms += sources.ask("evaluate", amounts, prices, budgets, component, whole=count).values()
        return multipliers, prices, terms

    def relative_gaps(self, magnitude: Floats, open_: Floats) -> list[Floats]:
        sides = self._targets, self._sources
        asked = (side.ask("relative_gaps", whole=(magnitude, open_)) for side in sides)
        return [gaps for answers in asked for gaps in answers.values()]

    def zeroed(self, multipliers: Multipliers, components: Mask) -> Multipliers | None:
        if self._made % 4:  # Each try costs three messages to every party.
            return None
        assert multipliers.edges is not None
        prices = multipliers.budgets, multipliers.edges
        return Multipliers(*(np.where(components[self._component], 0.0, v) for v in prices))

    def _project(self, request: Floats, offer: Floats, prices: Floats) -> tuple[Floats, Floats]:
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
