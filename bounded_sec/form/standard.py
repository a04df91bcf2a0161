"""A whole network in standard form.

    minimise  sum_i f_i(A_i z) + sum_e g_e(z_e) + the attackers' largest few f_i
    such that low <= G z <= high,  floor <= z <= cap

The form keeps its structure in view. Two sides, targets and sources, share a list of edges; their
sums are the first rows of G. With nothing else the form is *bipartite*: it is the paper's OP-B, and
falls apart by node. Rules, controls, attackers and a horizon couple the nodes, and ``Coupling``
spells out the z, A and G that they make.

Over several periods every node, edge and control is there once a period, period by period.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bounded_sec.form import formulas
from bounded_sec.form.arrays import NOTHING, Components, Floats, Indices, Mask, Names
from bounded_sec.form.sides import Sources, Targets

if TYPE_CHECKING:
    from bounded_sec.form.coupling import Coupling


@dataclass(frozen=True, eq=False)
class Rows:
    """low <= matrix @ [amounts, shares] <= high. ``labels`` name the rows in messages."""

    matrix: Any  # scipy's csr_array
    low: Floats
    high: Floats
    labels: Names


@dataclass(frozen=True, eq=False)
class Controls:
    """By control. Each is paid through a ``node`` among the targets, which has no loss, so that
    the node's effective spending is cost * share.

    ``chance`` and ``kept`` are sparse, targets by controls, and hold -ln(1 - reduction) of the
    chance and of the loss; it is inf where a whole control removes everything.
    """

    node: Indices
    cost: Floats
    least: Floats  # bounds on the share, within 0 and 1
    most: Floats
    whole: Mask
    chance: Any
    kept: Any


@dataclass(frozen=True, eq=False)
class Attacks:
    """Each attacker adds the ``count`` largest of loss * exposure over its own strikes.

    A strike is an attacker and a target that it may choose. Strikes are in attacker order.
    """

    count: Indices  # by attacker, from 1 to the number of its strikes
    attacker: Indices  # by strike
    target: Indices
    loss: Floats  # the target's, times the attacker's chance and the period's discount factor

    def best_reply(self, exposure: Floats) -> Floats:
        """By strike, 1 for those that do most harm and 0 for the others."""
        order = np.lexsort((-self.loss * exposure[self.target], self.attacker))
        rank = np.arange(len(order)) - np.searchsorted(self.attacker, self.attacker)
        chosen = np.empty(len(order))
        chosen[order] = rank < self.count[self.attacker]
        return chosen

    def expected(self, shares: Floats, n_targets: int) -> Floats:
        """By target, the loss that these shares of the strikes add to its own."""
        return np.bincount(self.target, shares * self.loss, n_targets).astype(float)


@dataclass(frozen=True, eq=False)
class Horizon:
    """A target's stock is ``opening`` + ``retention`` * its last stock + its effective spending.

    With ``income``, each source's budget of each period, what is not spent carries over, and the
    sources' ``upper`` is the sum of their incomes so far.
    """

    periods: int
    retention: Floats  # by target; 0 in the first period
    opening: Floats  # by target
    income: Floats | None = None


class Answer(NamedTuple):
    """A plan in the form's own order. A price is what the objective would fall by, were that
    budget or that row's bound eased by one unit.
    """

    amounts: Floats
    source_prices: Floats
    shares: Floats = NOTHING  # by control
    rule_prices: Floats = NOTHING  # by row of ``rules``, 0 or more
    attack_shares: Floats = NOTHING  # by strike


@dataclass(frozen=True, eq=False)
class Form:
    """Every edge vector is in target order.

    A target's ``loss`` counts its attempts and its period's discount factor, so its term is
    loss * exposure, where exposure = kept * w(p).
    """

    targets: Targets
    sources: Sources
    position: Indices | None  # where each of the user's edges stands here, if they were moved
    stated_cap: Floats  # edge caps before those of nodes with no room were lowered to the floor
    rules: Rows | None = field(default=None, kw_only=True)
    controls: Controls | None = field(default=None, kw_only=True)
    attacks: Attacks | None = field(default=None, kw_only=True)
    horizon: Horizon | None = field(default=None, kw_only=True)

    @property
    def n_edges(self) -> int:
        return len(self.targets.node)

    @property
    def sides(self) -> tuple[Targets, Sources]:
        return self.targets, self.sources

    @property
    def additions(self) -> list[str]:
        """What the network has beyond OP-B, in the words of a message."""
        ruled = self.rules and any(label.startswith("rule") for label in self.rules.labels)
        parts = {"rules": ruled, "controls": self.controls, "attackers": self.attacks}
        return [name for name, part in {**parts, "periods": self.horizon}.items() if part]

    @property
    def is_bipartite(self) -> bool:
        return not (self.rules or self.controls or self.attacks or self.horizon)

    @property
    def is_convex(self) -> bool:
        controls = self.controls
        return not (controls and (controls.whole & (controls.least < controls.most)).any())

    @property
    def is_fixed(self) -> bool:
        """Whether the bounds leave nothing to choose."""
        controls = self.controls
        free = controls and ((controls.cost == 0) & (controls.least < controls.most)).any()
        return not (free or (self.edge_reach > self.targets.edge_floor).any())

    @cached_property
    def custom(self) -> bool:
        return bool(self.targets.custom.any() or self.sources.custom.any())

    @cached_property
    def coupling(self) -> Coupling:
        from bounded_sec.form.coupling import Coupling

        return Coupling(self)

    @cached_property
    def components(self) -> Components:
        if not self.is_bipartite:
            return self.coupling.components
        return Components.of(
            self.targets.node, self.sources.node, self.targets.size, self.sources.size
        )

    @cached_property
    def edge_reach(self) -> Floats:
        """The most each edge could carry if it had its two ends to itself."""
        return np.minimum(self.targets.edge_reach, self.sources.edge_reach)

    def with_shares(self, fixed: Mask, shares: Floats) -> Form:
        """The same form with these controls held at these shares. One at 0 takes no money."""
        if (controls := self.controls) is None or not fixed.any():
            return self
        least, most = (np.where(fixed, shares, b) for b in (controls.least, controls.most))
        closed = np.zeros(self.targets.size, bool)
        closed[controls.node] = most == 0
        edges, floor = closed[self.targets.node], self.targets.edge_floor
        cap, stated = (np.where(edges, floor, c) for c in (self.targets.edge_cap, self.stated_cap))
        return replace(
            self,
            targets=replace(self.targets, edge_cap=cap),
            sources=replace(self.sources, edge_cap=cap),
            stated_cap=stated,
            controls=replace(controls, least=least, most=most),
        )

    def stock(self, amounts: Floats) -> Floats:
        """The t that each target's curve reads."""
        return self.accumulated(self.targets.effective(amounts))

    def accumulated(self, effective: Floats, opening: bool = True) -> Floats:
        """The stocks that this effective spending builds, with the opening ones or without."""
        if self.horizon is None:
            return effective
        periods = self.horizon.periods
        stock = (effective + opening * self.horizon.opening).reshape(periods, -1)
        for period, retention in enumerate(self.horizon.retention.reshape(periods, -1)[1:], 1):
            stock[period] += retention * stock[period - 1]
        return stock.ravel()

    def exponents(self, amounts: Floats, shares: Floats = NOTHING) -> tuple[Floats, Floats]:
        """By target, -ln of the chance of a loss, and -ln of the part of it that is kept."""
        h = self.targets.exponent(self.stock(amounts))
        if self.controls is None:
            return h, np.zeros(len(h))
        # Only what is bought enters the sums, as inf * 0 must be 0.
        bought = np.flatnonzero(shares)
        chance, kept = (
            effects @ shares
            if len(bought) and np.isfinite(effects.data).all()
            else effects[:, bought] @ shares[bought]
            for effects in (self.controls.chance, self.controls.kept)
        )
        return h + chance, kept

    def exposure(self, amounts: Floats, shares: Floats = NOTHING) -> Floats:
        """By target, kept * w(p)."""
        h, kept = self.exponents(amounts, shares)
        return np.asarray(np.exp(-kept) * formulas.perceived(h, self.targets.gamma))

    def losses(self, exposure: Floats) -> Floats:
        """Each target's term, with the attackers' best reply to this exposure."""
        loss = self.targets.loss
        if self.attacks is not None:
            loss = loss + self.attacks.expected(self.attacks.best_reply(exposure), len(loss))
        return np.asarray(loss * exposure)

    def objective(self, amounts: Floats, shares: Floats = NOTHING) -> float:
        if self.controls or self.attacks:
            cost = self.losses(self.exposure(amounts, shares)).sum()
        else:
            cost = self.targets.cost(self.stock(amounts)).sum()
        gain = self.sources.total_utility(amounts) if self.sources.has_utilities else 0.0
        return float(cost - gain)

    def in_user_order(self, values: Any) -> Any:
        return values if self.position is None else values[self.position]

    def in_form_order(self, values: Floats) -> Floats:
        if self.position is None:
            return values
        moved = np.empty_like(values)
        moved[self.position] = values
        return moved
