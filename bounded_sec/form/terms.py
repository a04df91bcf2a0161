"""The loss terms of a coupled form, each as a function of a few numbers of its own:

    loss * exposure + sum over its strikes of max(0, strike's loss * exposure - threshold)

where exposure = exp(-kept - (h(t) + chance) ** gamma). A vector of those numbers holds all the t,
then all the chance, all the kept, and each strike's copy of its attacker's threshold.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bounded_sec.form.arrays import NOTHING, Floats, Indices, Mask
from bounded_sec.form.sides import Targets
from bounded_sec.form.standard import Form


@dataclass(frozen=True, eq=False)
class LossTerms:
    """The losses of ``targets`` count every strike, and ``loss`` none. Strikes are in the order of
    their targets.
    """

    targets: Targets
    loss: Floats
    reads: Mask  # three rows: whether each term's t, chance and kept can change
    strike_target: Indices
    strike_loss: Floats

    @staticmethod
    def of(form: Form) -> tuple[LossTerms, Indices]:
        """Every target's term, and the order in which it has the form's strikes."""
        coupling, attacks = form.coupling, form.attacks
        reads = np.array([matrix @ coupling.moves > 0 for matrix in coupling.reads])
        target = attacks.target if attacks else np.zeros(0, np.intp)
        order = np.argsort(target, kind="stable")
        strikes = target[order], attacks.loss[order] if attacks else NOTHING
        return LossTerms(coupling.exposed, form.targets.loss, reads, *strikes), order

    @property
    def size(self) -> int:
        return self.targets.size

    @property
    def custom(self) -> Mask:
        return np.isin(np.arange(self.size), list(self.targets.custom_curves))

    @property
    def degree(self) -> Indices:
        """How many entries of the vector each term has."""
        return 3 + np.diff(self.start)

    @cached_property
    def start(self) -> Indices:
        """Term i has the strikes from ``start[i]`` to ``start[i + 1]``."""
        return np.searchsorted(self.strike_target, np.arange(self.size + 1))

    @cached_property
    def owner(self) -> Indices:
        """By entry of the vector, its term."""
        return np.r_[np.tile(np.arange(self.size), 3), self.strike_target]

    @cached_property
    def used(self) -> Mask:
        """By entry of the vector, whether its term can change it. The others are constants."""
        used = np.r_[self.reads.ravel(), np.ones(len(self.strike_loss), bool)]
        return np.asarray(used & (self.targets.loss > 0)[self.owner])

    def take(self, chosen: Mask) -> tuple[LossTerms, Indices]:
        """The chosen terms, and where their numbers stand in the vector."""
        strikes = chosen[self.strike_target]
        target = np.cumsum(chosen)[self.strike_target[strikes]] - 1
        own = self.targets.take(chosen)[0], self.loss[chosen], self.reads[:, chosen]
        return LossTerms(*own, target, self.strike_loss[strikes]), np.flatnonzero(
            chosen[self.owner]
        )
