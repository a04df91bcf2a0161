"""The certificate of a form that one process holds whole.

The rows that couple nodes go into the Lagrangian, so their multipliers y only add G'y to the edges'
prices, and the attackers' shares only add to the targets' losses. What is left falls apart by node
as a bipartite form does, except for the shared terms. For those, f = W exp(-q) with q concave gives

    f(v + d) >= f(v) * k * (1 - ln k - q'(v) d)        for every k >= 0

which prices each variable that the term reads, and leaves it a gap of f * (1 - k + k ln k).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

import numpy as np

from bounded_sec.certificate.driver import Certificate, Driver, Gaps, Multipliers, Terms
from bounded_sec.certificate.duals import SourceDuals, TargetDuals
from bounded_sec.certificate.projection import project
from bounded_sec.form import formulas
from bounded_sec.form.arrays import NOTHING, ON_BOUND, ROUNDING, Floats, Mask, on_upper
from bounded_sec.form.custom import greatest_gain
from bounded_sec.form.standard import Attacks, Form
from bounded_sec.jit import sum_by

# A term at p = 1 is infinitely steep if gamma < 1. Its tangent is taken this far below.
_FIRST_FALL = 1e-12
_LEAST_OPEN = 1e-3  # of the smallest term in a component


def certifier_of(form: Form) -> Certifier:
    return Certifier(form) if form.is_bipartite else CoupledCertifier(form)


class Certifier(Driver):
    """Certifies plans for one bipartite form, and keeps custom nodes compiled between calls."""

    def __init__(self, form: Form) -> None:
        self.form, parts, reach = form, form.components, form.edge_reach
        self.targets = TargetDuals(form.targets, parts.of_target, parts.count, reach)
        self.sources = SourceDuals(form.sources, parts.of_source, parts.count, reach)
        self._gaps: list[Gaps] = []  # beyond those of the nodes
        self._least_terms = np.zeros(parts.count)

    @np.errstate(all="ignore")
    def recover(
        self,
        amounts: Floats,
        multipliers: Multipliers,
        near: float | None,
        shares: Floats = NOTHING,
    ) -> Certificate:
        """Project a solver's point onto the budgets and caps, and certify that plan.

        With no ``near``, a sum that is within its bounds is not moved onto one.
        """
        amounts, shares = self.projected(amounts, multipliers, near, shares)
        return self.certify(amounts, multipliers, shares)

    @np.errstate(all="ignore")
    def projected(
        self, amounts: Floats, multipliers: Multipliers, near: float | None, shares: Floats
    ) -> tuple[Floats, Floats]:
        priced = multipliers.budgets * (near is not None)
        amounts = project(self.form, amounts, priced, near or 0.0)
        if self.form.controls:
            shares = self.form.coupling.shares_paid(amounts, shares)
        return amounts, shares

    def evaluate(
        self, amounts: Floats, shares: Floats, multipliers: Multipliers
    ) -> tuple[Multipliers, Floats, list[Terms]]:
        budgets = multipliers.budgets
        prices = self.targets.bounded(self.sources.edge_prices(amounts, budgets, multipliers.edges))
        terms = [
            self.targets.evaluate(amounts, prices),
            self.sources.evaluate(amounts, prices, budgets),
        ]
        if self.form.custom:
            self._find_least_terms(self.form.losses(self.form.exposure(amounts)), amounts)
        return multipliers, prices, terms

    def relative_gaps(self, magnitude: Floats, open_: Floats) -> Iterable[Floats]:
        # Conic solves, and multipliers that cancel, leave rounding also where nothing is open.
        open_ = np.maximum(open_, _LEAST_OPEN * self._least_terms)
        own = [gaps.relative(magnitude, open_) for gaps in self._gaps]
        return [*(s.relative_gaps(magnitude, open_) for s in (self.targets, self.sources)), *own]

    def _find_least_terms(self, losses: Floats, amounts: Floats) -> None:
        """By component, its smallest loss or utility that is not 0."""
        (targets, sources), parts = self.form.sides, self.form.components
        least, terms = np.full(parts.count, np.inf), np.where(losses > 0, losses, np.inf)
        np.minimum.at(least, parts.of_target, terms)
        if sources.has_utilities:  # On an empty edge, what a little money would bring.
            sizes = sources.utility_sizes(np.maximum(amounts, self.form.edge_reach / 100))
            terms = targets.smallest(np.where(sizes > 0, sizes, np.inf))
            np.minimum.at(least, parts.of_target, terms)
        self._least_terms = np.nan_to_num(least, posinf=0.0)

    def zeroed(self, multipliers: Multipliers, components: Mask) -> Multipliers:
        parts, (budgets, edges, rows, attacks) = self.form.components, multipliers
        sources = components[parts.of_source]
        if edges is not None:
            edges = np.where(sources[self.form.sources.node], 0.0, edges)
        rows = np.where(components[parts.of_others[: len(rows)]], 0.0, rows)
        return Multipliers(np.where(sources, 0.0, budgets), edges, rows, attacks)


class CoupledCertifier(Certifier):
    def __init__(self, form: Form) -> None:
        super().__init__(form)
        self._coupling = coupling = form.coupling
        # Programs are compiled for the targets that can have a loss, whatever the attackers do.
        own = np.where(coupling.shared, 0.0, coupling.exposed.loss)
        self.targets.side = dataclasses.replace(form.targets, loss=own)
        self._least_loss = 1e-200 * own

    def evaluate(
        self, amounts: Floats, shares: Floats, multipliers: Multipliers
    ) -> tuple[Multipliers, Floats, list[Terms]]:
        form, coupling, budgets = self.form, self._coupling, multipliers.budgets
        z, loss, self._gaps = coupling.variables(amounts, shares), form.targets.loss, []
        exposure, excess = form.exposure(amounts, shares), 0.0
        if form.attacks:
            strikes = _mixed_strategy(form.attacks, multipliers.attacks, exposure)
            multipliers = multipliers._replace(attacks=strikes)
            loss = loss + form.attacks.expected(strikes, len(loss))
            excess = self._add_attackers(form.attacks, strikes, exposure)
            own = np.where(coupling.shared, 0.0, np.maximum(loss, self._least_loss))
            self.targets.reweigh(dataclasses.replace(form.targets, loss=own))
        asked = self.sources.edge_prices(amounts, budgets, multipliers.edges)
        y = self._dual_feasible(amounts, asked, multipliers.rows)
        reduced = coupling.matrix.T @ y
        paid = asked + reduced[coupling.amounts]
        bounded = self.targets.bounded(paid)
        prices = asked + (bounded - paid)
        terms = [
            self.targets.evaluate(amounts, bounded),
            self.sources.evaluate(amounts, prices, budgets),
        ]
        cost, open_ = self._add_shared_terms(z, np.where(coupling.shared, loss, 0.0), reduced)
        violation = self._add_rows(z, y)
        self._find_least_terms(loss * exposure, amounts)
        parts, gap = form.components, sum(gaps.gap.sum() for gaps in self._gaps)
        if form.sources.has_utilities:  # A utility is open as far as a row prices its money.
            worth = np.minimum(
                form.sources.utility_sizes(amounts), 10 * abs(paid - asked) * amounts
            )
            open_ = open_ + form.targets.total(worth * ~on_upper(amounts, form.targets.edge_cap))
        sums = (parts.total(parts.of_target, values) for values in (cost, open_))
        terms.append(Terms(float(cost.sum()) + excess, float(gap), violation, *sums))
        return multipliers._replace(rows=y), prices, terms

    def _dual_feasible(self, amounts: Floats, asked: Floats, rows: Floats) -> Floats:
        """Multipliers that price no absent bound, and no stock above what it can be bought for."""
        coupling, targets = self._coupling, self.form.targets
        y = np.nan_to_num(rows) if len(rows) else np.zeros(len(coupling.low))
        y = np.where(np.isinf(np.where(y > 0, coupling.high, coupling.low)), 0.0, y)
        if len(coupling.stocked):
            worth, y[coupling.stock_rows] = y[coupling.stock_rows].copy(), 0.0
            price = (asked + (coupling.matrix.T @ y)[coupling.amounts]) / targets.effectiveness
            least = targets.smallest(
                np.where(on_upper(amounts, self.form.edge_reach), np.inf, price)
            )
            least[on_upper(targets.total(amounts), targets.upper)] = np.inf
            least[list(targets.constraints)] = np.inf
            y[coupling.stock_rows] = np.minimum(worth, np.maximum(least[coupling.stocked], 0.0))
        return y

    def _add_attackers(self, attacks: Attacks, strikes: Floats, exposure: Floats) -> float:
        """Add how much more harm each attacker's best reply does than its shares; return all."""
        harm, best = attacks.loss * exposure[attacks.target], attacks.best_reply(exposure)
        threshold, least = np.full((2, len(attacks.count)), np.inf)
        np.minimum.at(threshold, attacks.attacker, np.where(best > 0, harm, np.inf))
        # With strikes to spare the threshold is 0, and no measure of the gap.
        np.minimum.at(least, attacks.attacker, np.where(best * harm > 0, harm, np.inf))
        gains = (best - strikes) * (harm - threshold[attacks.attacker])
        gap = sum_by(attacks.attacker, gains, len(threshold))
        size = np.nan_to_num(least, posinf=0.0) * attacks.count
        component = self.form.components.of_others[len(self._coupling.low) :]
        self._gaps.append(Gaps.of(gap, size, 0.0, component))
        return float(gap.sum())

    def _add_shared_terms(self, z: Floats, loss: Floats, reduced: Floats) -> tuple[Floats, Floats]:
        """Add the gaps of the shared terms and of all variables but the amounts.

        ``reduced`` is G'y. Returns each term, and the part of it that is open.
        """
        coupling, targets = self._coupling, self.form.targets
        if coupling.size == coupling.amounts.stop and not coupling.shared.any():
            return loss, loss
        (low, high), gamma, stocked = coupling.box, targets.gamma, coupling.stocked
        reads, component = coupling.reads, self.form.components.of_target
        t, kept = self.form.stock(z[coupling.amounts]), reads.kept @ z
        h = targets.exponent(t) + reads.chance @ z
        cost = loss * np.exp(-kept) * formulas.perceived(h, gamma)
        _, most_h, most_kept = coupling.exponents(high)
        at = np.maximum(h, np.maximum(_FIRST_FALL ** (1 / gamma), formulas.TINY) * (most_h > h))
        slope = np.where(at > 0, gamma * at ** (gamma - 1), 0.0)
        lower = np.where(at > h, loss * np.exp(-kept - at**gamma + slope * (at - h)), cost)
        gap, factor, size = cost - lower, np.ones(targets.size), np.zeros(targets.size)
        if len(stocked):
            price = reduced[coupling.stocks]
            tangent = lower[stocked], (lower * slope)[stocked]
            stock_gap, factor[stocked] = self._stock_gaps(t, price, *tangent)
            gap[stocked] += stock_gap
            size[stocked] = abs(price) * t[stocked]
        self._gaps.append(Gaps.of(gap, size, np.where(loss > 0, cost, np.inf), component))

        saved = reads.kept.T @ (factor * lower) + reads.chance.T @ (factor * lower * slope)
        rest = np.r_[coupling.shares, coupling.savings]
        net = (reduced - saved)[rest]
        gap = net * (z[rest] - np.where(net > 0, low[rest], high[rest]))
        size = np.maximum(abs(reduced), saved)[rest] * z[rest]
        own = np.where(saved[rest] > 0, saved[rest], np.inf)
        self._gaps.append(Gaps.of(gap, size, own, coupling.component[rest]))

        open_ = cost - loss * np.exp(-most_kept) * formulas.perceived(most_h, gamma)
        return cost, np.where(open_ > ON_BOUND * cost, open_, 0.0)

    def _stock_gaps(
        self, t: Floats, price: Floats, cost: Floats, per_exponent: Floats
    ) -> tuple[Floats, Floats]:
        """By stock, the gap at its price, and the k that leaves it: the best one, or else 1."""
        coupling, targets = self._coupling, self.form.targets
        stocked, (low, high) = coupling.stocked, (b[coupling.stocks] for b in coupling.box)
        marginal = per_exponent * formulas.exponent_slope(targets.curve, t)[0][stocked]
        t, net = t[stocked], price - marginal
        full = on_upper(t, high, ROUNDING / 100)  # The sum's rounding is no part of a gap.
        by_bound = net * np.where(net > 0, t - low, np.where(full, 0.0, t - high))
        factor = price / marginal
        change = factor - 1
        by_factor = np.where(factor > 0, factor * np.log1p(change) - change, 1.0)
        by_factor = np.where((factor >= 0) & (factor < 1e6), cost * by_factor, np.inf)
        for target, curve in targets.custom_curves.items():
            if (k := np.searchsorted(stocked, target)) < len(stocked) and stocked[k] == target:
                by_factor[k], by_bound[k] = np.inf, price[k] * (t[k] - low[k])
                if per_exponent[k] > 0:
                    gain = greatest_gain(curve, t[k], price[k] / per_exponent[k], low[k], high[k])
                    by_bound[k] = per_exponent[k] * gain
                elif price[k] < 0:
                    by_bound[k] = price[k] * (t[k] - high[k])
        better = by_factor < by_bound
        return np.where(better, by_factor, by_bound), np.where(better, factor, 1.0)

    def _add_rows(self, z: Floats, y: Floats) -> float:
        """Add the rows' complementary slackness, and return their worst violation."""
        coupling = self._coupling
        value, size = coupling.matrix @ z, coupling.row_sizes(z)
        slack = np.where(y > 0, coupling.high, np.where(y < 0, coupling.low, value)) - value
        component = self.form.components.of_others[: len(y)]
        self._gaps.append(Gaps.of(y * slack, abs(y) * size, np.inf, component))
        excess = np.maximum(value - coupling.high, coupling.low - value)
        shares, (low, high) = z[coupling.shares], coupling.box
        overdrawn = z[coupling.savings] < -ROUNDING * high[coupling.savings]
        outside = (shares < low[coupling.shares]) | (shares > high[coupling.shares])
        if overdrawn.any() or outside.any():
            return np.inf
        return float(np.max(np.where(excess <= 0, 0.0, excess / size), initial=0.0))


def _mixed_strategy(attacks: Attacks, shares: Floats, exposure: Floats) -> Floats:
    """The shares, moved towards the best reply until each attacker's add up to its count."""
    best = attacks.best_reply(exposure)
    if not len(shares):
        return best
    attacker, shares = attacks.attacker, np.clip(np.nan_to_num(shares), 0.0, 1.0)
    missing = attacks.count - np.bincount(attacker, shares)
    # A strike with a share of 0 or 1 keeps it, if the others have room enough.
    room = shares * (1 - shares)
    ample = np.bincount(attacker, room) > abs(missing)
    room = np.where(
        ample[attacker], room, np.where(missing[attacker] > 0, best * (1 - shares), shares)
    )
    return np.asarray(
        shares + np.nan_to_num(missing / np.bincount(attacker, room))[attacker] * room
    )
