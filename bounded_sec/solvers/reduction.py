"""Simpler forms with the same plan, for a method to solve. Plans are certified as stated.

A strike that is sure to come is a plain loss, and its attacker's threshold would have no interior.
A loss that caps hold, and that dwarfs all that is open, would cost a solver every digit of the
prices; a smaller one is held there too.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bounded_sec.certificate.driver import Multipliers
from bounded_sec.form.arrays import NOTHING, ON_BOUND, Floats, Mask
from bounded_sec.form.standard import Attacks, Form

# A held loss is lowered to so many times all that is open, if that is a hundredth of it or less.
_ENOUGH, _WORTH_LOWERING = 1e4, 1e-2


class Reduction(NamedTuple):
    form: Form
    shares: Floats  # by strike of the stated form; NaN for those that this one still has
    offset: float = 0.0  # what was taken off the objective

    @staticmethod
    def of(form: Form) -> Reduction:
        """With no attacker that has no choice to make."""
        if (attacks := form.attacks) is None:
            return Reduction(form, NOTHING)
        whole = Reduction(form, np.full(len(attacks.loss), np.nan))
        return whole._with_sure(np.zeros(len(attacks.loss), bool))

    def restored(self, multipliers: Multipliers) -> Multipliers:
        shares = self.shares.copy()
        shares[np.isnan(shares)] = multipliers.attacks
        return multipliers._replace(attacks=shares)

    @np.errstate(all="ignore")
    def lowered(self, amounts: Floats, shares: Floats) -> Reduction | None:
        """With the vast losses lowered that this plan cuts as far as they go; None if none are."""
        form, coupling, simpler = self.form, self.form.coupling, self
        exposure = form.exposure(amounts, shares)
        held = exposure <= coupling.exposure(coupling.box[1]) * (1 + ON_BOUND)
        if attacks := form.attacks:
            struck, stuck = attacks.best_reply(exposure) == 1, held[attacks.target]
            # With no strike left, an attacker would no longer keep its other targets below these.
            goes_on = np.bincount(attacks.attacker, struck & ~stuck) > 0
            goes_on |= np.bincount(attacks.attacker, ~stuck) == 0
            simpler = self._with_sure(struck & stuck & goes_on[attacks.attacker])
        parts, targets = form.components, simpler.form.targets
        terms = np.where(held, 0.0, form.losses(exposure))
        terms += targets.total(form.sources.utility_sizes(amounts))
        open_, later = np.zeros(len(terms)), np.zeros(parts.count)
        for own in coupling.by_period(np.arange(len(terms)))[::-1]:
            later += parts.total(parts.of_target[own], terms[own])  # Money helps no earlier period.
            open_[own] = later[parts.of_target[own]]
        kept = np.fmin(_ENOUGH * open_ / (targets.loss * exposure), 1.0)
        kept = np.where(held & (open_ > 0), kept, 1.0)
        if not (kept < _WORTH_LOWERING).any():
            return None
        offset = self.offset + float((1 - kept) * targets.loss @ exposure)
        targets = replace(targets, loss=targets.loss * kept)
        return Reduction(replace(simpler.form, targets=targets), simpler.shares, offset)

    def _with_sure(self, sure: Mask) -> Reduction:
        """With these strikes as plain losses, and any that an attacker then has no choice of."""
        form, attacks = self.form, self.form.attacks
        assert attacks is not None
        attacker, exposure = attacks.attacker, form.coupling.exposure(form.coupling.box[0])
        harmful = (attacks.loss * exposure[attacks.target] > 0) & ~sure
        count = attacks.count - np.bincount(attacker, sure).astype(np.intp)
        takes_all = np.bincount(attacker, harmful) <= count
        sure, chooses = sure | (harmful & takes_all[attacker]), ~takes_all & (count > 0)
        if (kept := chooses[attacker] & ~sure).all():
            return self
        shares = self.shares.copy()
        shares[np.isnan(shares)] = np.where(kept, np.nan, sure)
        # Strikes that never come count too, which keeps the layout and holds their targets.
        loss = form.targets.loss + attacks.expected((~kept).astype(float), form.targets.size)
        least = form.coupling.exposure(form.coupling.box[1])[attacks.target] * attacks.loss
        offset = self.offset - float(least @ (~kept & ~sure))
        number = (np.cumsum(chooses) - 1)[attacker[kept]]
        left = Attacks(count[chooses], number, attacks.target[kept], attacks.loss[kept])
        targets = replace(form.targets, loss=loss)
        form = replace(form, targets=targets, attacks=left if kept.any() else None)
        return Reduction(form, shares, offset)
