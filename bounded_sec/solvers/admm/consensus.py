"""General-form consensus ADMM, for a form whose nodes are coupled (Boyd et al., section 7.2).

    minimise  count @ thresholds + sum_n f_n(v_n)     such that  v = M z

    v = argmin f(v) + y @ v + penalty |v - M z|^2 / 2        each node alone
    z = argmin count @ thresholds - y @ M z + penalty |v - M z|^2 / 2        the consensus
    y = y + penalty (v - M z)

The nodes are the sources, with their edges; the loss terms, with their rows of A and a copy of each
attacker's threshold; the targets that have custom constraints, with their edges; and each row of G
and each other variable, which is only clipped to its bounds. The consensus is a sparse least
squares problem, so a price crosses the whole network in one round.

A penalty is a term's own curvature, or else its multiplier over its slack, as in an interior
method: stiff where a bound binds, and soft where none does.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from bounded_sec.certificate.certifier import Certifier
from bounded_sec.certificate.driver import Certificate, Multipliers
from bounded_sec.errors import SolverError
from bounded_sec.form.arrays import NOTHING, Floats, Indices
from bounded_sec.form.coupling import consecutive, entries, rows_of
from bounded_sec.form.standard import Form
from bounded_sec.form.terms import LossTerms
from bounded_sec.solvers.admm.iteration import Anderson, Iteration
from bounded_sec.solvers.admm.nodes import Steps
from bounded_sec.solvers.admm.penalty import LAST_ADAPTIVE_ROUND
from bounded_sec.solvers.admm.recovery import multipliers_of
from bounded_sec.solvers.estimate import estimate, sweeps_for, uncoupled
from bounded_sec.solvers.least_squares import LeastSquares
from bounded_sec.solvers.warm_start import WarmStart

_RELAXATION = 1.25
# Relative to a copy's level over its size: a penalty's least share where its bound is slack, the
# most that a term's curvature counts, and the factor on an equality.
_SOFTEST, _MOST_CURVATURE, _EQUALITY = 0.03, 10.0, 100.0


class ConsensusIteration(Iteration):
    """The vectors run over all the copies v: first one of each variable, then the other rows of M.

    ``nodes`` has the "source", the "term" and, if any has custom constraints, the "target" nodes.
    """

    def __init__(self, form: Form, nodes: Mapping[str, Steps]) -> None:
        super().__init__(form.n_edges)
        self._form, self._nodes, coupling = form, nodes, form.coupling
        self._terms, self._strike_order = LossTerms.of(form)
        attacks, (matrix, low, high) = form.attacks, coupling.with_sums
        self._cost = np.r_[np.zeros(coupling.size), attacks.count if attacks else NOTHING]
        self._bounded = np.flatnonzero(
            (np.isfinite(low) | np.isfinite(high)) & (abs(matrix) @ coupling.moves > 0)
        )
        width, used = len(self._cost), self._terms.used
        thresholds = coupling.size + (
            attacks.attacker[self._strike_order] if attacks else self._bounded[:0]
        )
        constrained = np.flatnonzero(np.isin(form.targets.node, list(form.targets.constraints)))

        def copies(columns: Indices) -> sparse.csr_array:
            return entries(1.0, np.arange(len(columns)), columns, (len(columns), width))

        own = sparse.vstack([matrix[self._bounded], *coupling.reads], format="csr")
        own.resize(own.shape[0], width)
        rows = sparse.vstack([own, copies(thresholds), copies(constrained)], format="csr")
        kept = np.r_[np.ones(len(self._bounded), bool), used, np.ones(len(constrained), bool)]
        self._matrix = rows = rows[np.flatnonzero(kept)].sorted_indices()
        self._own, self._rows, self._losses, self._constrained = consecutive(
            width, len(self._bounded), int(used.sum()), len(constrained)
        )
        self._edges, self._others = slice(form.n_edges), slice(width, None)
        self._clipped = slice(form.n_edges, self._rows.stop)
        (floor, reach), (least, most), more = coupling.box, coupling.bounds, width - coupling.size
        self._fixed = np.r_[reach <= floor, np.zeros(more, bool)]
        self._floor = np.r_[floor, np.zeros(more)]
        self._low = np.r_[least, np.zeros(more), low[self._bounded]]
        self._high = np.r_[most, np.full(more, np.inf), high[self._bounded]]
        self._constants = np.r_[own[len(self._bounded) :, : len(floor)] @ floor, 0.0 * thresholds]
        block = np.r_[coupling.block, np.full(more, -1)]
        self._system, self._magnitudes = LeastSquares(rows, block), abs(rows)
        # A term shares the worth of a control with all the others that read it.
        row, shares = rows_of(rows) + width, rows.astype(bool).astype(float)
        of_terms = (row >= self._losses.start) & (row < self._losses.stop)
        shares.data[of_terms] /= np.bincount(rows.indices[of_terms])[rows.indices[of_terms]]
        self._shares_of_worth = shares
        attackers = form.components.of_others[len(coupling.low) :]
        self._component = np.r_[coupling.component, attackers]
        self._anderson = Anderson(self._constrained.stop, most=np.inf)

    @np.errstate(all="ignore")
    def begin(self, start: WarmStart | None) -> None:
        form, coupling, alike = self._form, self._form.coupling, uncoupled(self._form)
        (targets, sources), (extra, price) = form.sides, estimate(alike, sweeps_for(form))
        amounts = targets.edge_floor + extra
        wish = np.fmin(alike.targets.natural_amounts / 10, targets.largest(form.edge_reach, 0.0))
        room = form.edge_reach - targets.edge_floor
        size = coupling.units(np.minimum(np.fmax(targets.total(extra), wish)[targets.node], room))
        if start is not None:
            amounts = np.where(np.isnan(start.amounts), targets.edge_floor, start.amounts)
            amounts = amounts.clip(targets.edge_floor, form.edge_reach)
        z = coupling.variables(amounts, coupling.shares_paid(amounts, NOTHING).clip(0, 1))
        thresholds = NOTHING
        if attacks := form.attacks:
            exposure = coupling.exposure(z)
            harm = attacks.best_reply(exposure) * attacks.loss * exposure[attacks.target]
            thresholds = np.bincount(attacks.attacker, harm) / attacks.count
        self._z, size = np.r_[z, thresholds], np.r_[size, thresholds]
        self._size = np.where(size > 0, size, 1.0)
        level = price[sources.node] + abs(sources.marginal_utility(amounts))
        worth = targets.largest(level * size[self._edges], 0.0)
        worth = np.r_[np.r_[worth, np.zeros(sources.size)][coupling.owner], thresholds]
        worth[self._edges] = level * size[self._edges]
        self._level = np.where(worth > 0, worth, self._typical(worth)) / self._size
        self._y = np.zeros(self._constrained.stop)
        self._marked, self._correction = np.zeros((2, len(self._y))), np.ones(len(self._y))
        size, level = self._scales()
        self._set(level / size)
        self.amounts = amounts

    def state(self) -> dict[str, Floats]:
        own = {"variables": self._z, "multipliers": self._y, "penalties": self._penalty}
        own |= {"sizes": self._size, "levels": self._level}
        return super().state() | own | {"marked": self._marked, "correction": self._correction}

    def restore(self, state: Mapping[str, Floats]) -> None:
        super().restore(state)
        self._z, self._y = state["variables"], state["multipliers"]
        self._size, self._level = state["sizes"], state["levels"]
        self._marked, self._correction = state["marked"], state["correction"]
        self._set(state["penalties"])

    @np.errstate(all="ignore")
    def step(self) -> None:
        if self.proposals is not None and _refresh_is_due(self.round):
            self._refresh(*self.proposals)
        y, penalty, own, others = self._y, self._penalty, self._own, self._others
        copied = np.r_[self._z, self._matrix @ self._z]
        v = self._propose(copied, y, penalty)
        # The nodes' own multipliers are exactly 0 on a row that is slack.
        gradient = penalty * (copied - y / penalty - v)
        aim = self._anderson.move(_RELAXATION * (v - copied), penalty) + y / penalty
        rhs = np.where(self._fixed, 0.0, penalty[own] * aim[own] - self._cost)
        step, multipliers = self._system.solve(rhs, aim[others])
        step[self._fixed] = 0.0
        self._y = np.r_[np.where(self._fixed, 0.0, penalty[own] * (aim[own] - step)), -multipliers]
        self._z = self._z + step
        weight = self._weight
        self.primal_residual = float(weight @ (abs(v - copied) / self._row_size) / weight.sum())
        self.dual_residual = float(weight @ (abs(gradient + y) / self._row_level) / weight.sum())
        self.proposals = v, gradient
        self.amounts, self.shares = v[self._edges], v[self._form.coupling.shares]
        self.prices, self.penalty = gradient[self._edges], penalty[self._edges]
        self.round += 1

    def multipliers(self, v: Floats, gradient: Floats) -> Multipliers:
        """Those of a round. A budget's is shared between its source and its row."""
        form, offer, prices = self._form, v[self._edges], gradient[self._edges]
        y, strikes = np.zeros(len(form.coupling.with_sums[1])), np.zeros(len(self._strike_order))
        y[self._bounded] = gradient[self._rows]
        strikes[self._strike_order] = -self._of_terms(gradient)[3 * self._terms.size :]
        found = Multipliers.of(form, y, None, strikes)
        budgets = found.budgets + multipliers_of(form.sources, offer, prices)
        return found._replace(budgets=budgets, edges=prices + found.budgets[form.sources.node])

    def _of_terms(self, values: Floats, otherwise: Floats | float = 0.0) -> Floats:
        """As the vector of the loss terms, which has a place for constants too."""
        whole = np.full(len(self._terms.used), otherwise)
        whole[self._terms.used] = values[self._losses]
        return whole

    def _propose(self, centre: Floats, y: Floats, penalty: Floats) -> Floats:
        v, edges, clipped, own = centre - y / penalty, self._edges, self._clipped, self._constrained
        v[clipped] = v[clipped].clip(self._low[clipped], self._high[clipped])
        if edges.stop:
            v[edges] = self._nodes["source"].propose(centre[edges], -y[edges], penalty[edges])
        given = (
            self._of_terms(centre, self._constants),
            self._of_terms(y),
            self._of_terms(penalty, 1.0),
        )
        v[self._losses] = self._nodes["term"].propose(*given)[self._terms.used]
        if own.stop > own.start:
            v[own] = self._nodes["target"].propose(centre[own], y[own], penalty[own])
        return v

    def _set(self, penalty: Floats) -> None:
        self._penalty = penalty = penalty.clip(1e-250, 1e250)
        self._row_size, self._row_level = self._scales()
        self._weight = self._row_size * self._row_level
        self._weight[self._own] *= ~self._fixed
        diagonal = np.where(self._fixed, 1e280, penalty[self._own])
        if not self._system.factor(diagonal, 1 / penalty[self._others]):
            raise SolverError("the consensus step lost all its digits; try Interior() or Central()")
        self._anderson.forget()

    def _typical(self, worth: Floats) -> Floats:
        """By variable, the geometric mean over its component."""
        parts, label, known = self._form.components, self._component, (worth > 0) & ~self._fixed
        logs = parts.total(label, np.log(np.where(known, worth, 1.0)))
        return np.asarray(np.exp(np.nan_to_num(logs / parts.total(label, known)))[label])

    def _scales(self) -> tuple[Floats, Floats]:
        """By copy, its size and the level of its price. Their product is a loss."""
        moving = np.where(self._fixed, 0.0, self._size)
        size, worth = self._magnitudes @ moving, self._shares_of_worth @ (moving * self._level)
        size = np.where(size > 0, size, 1.0)
        worth = np.where(worth > 0, worth, 1e-30 * (self._size @ self._level))
        return np.r_[self._size, size], np.r_[self._level, worth / size]

    def _measure(self, v: Floats, gradient: Floats, gain: Floats) -> None:
        """Let each variable's size and level follow the last round."""
        targets, edges, held = self._form.targets, self._edges, v[self._own] - self._floor
        room = self._form.edge_reach - targets.edge_floor
        held[edges] = np.minimum(targets.total(held[edges])[targets.node], room)
        self._size = np.maximum(0.95 * self._size, held)
        paid = self._magnitudes.T @ abs(gradient[self._others]) + abs(gradient[self._own])
        paid = (paid + abs(gain) + self._cost) / 2
        paid = np.maximum(paid, 1e-3 * self._typical(paid * self._size) / self._size)
        self._level = np.clip(paid, self._level / 10, self._level * 100)

    def _refresh(self, v: Floats, gradient: Floats) -> None:
        sources, edges, bounded = self._form.sources, self._edges, slice(self._rows.stop)
        gain, bend = np.zeros((2, self._own.stop))
        if sources.has_utilities:
            gain[edges] = sources.marginal_utility(v[edges])
            bend[edges] = sources.utility_bend(v[edges])
        self._measure(v, gradient, gain)
        size, level = self._scales()
        soft = float(np.clip(max(self.primal_residual, self.dual_residual) ** 0.5, _SOFTEST, 1.0))
        dual, budgets = abs(gradient[bounded]), multipliers_of(sources, v[edges], gradient[edges])
        dual[edges] = abs(gradient[edges] + gain[edges] - budgets[sources.node])
        slack = np.minimum(v[bounded] - self._low, self._high - v[bounded]).clip(0, size[bounded])
        plain = level / size
        wanted, losses = plain.copy(), self._losses
        wanted[bounded] = (dual + soft * level[bounded]) / (slack + soft * size[bounded])
        wanted[bounded] *= np.where(self._low == self._high, _EQUALITY, 1.0)
        # What binds within a source's custom constraints is not seen from here.
        hidden = np.flatnonzero(np.isin(sources.node, list(sources.constraints)))
        wanted[hidden] = plain[hidden]
        wanted[self._own] += bend
        curvature = np.minimum(self._curvature(v, gradient), _MOST_CURVATURE * plain[losses])
        wanted[losses] = 0.3 * soft * plain[losses] + curvature
        change = np.clip(wanted * self._rebalanced(v, gradient) / self._penalty, 1e-4, 1e4) ** 0.7
        if (moved := abs(np.log(change)) > 0.4).any():
            self._set(np.where(moved, change, 1.0) * self._penalty)

    def _rebalanced(self, v: Floats, gradient: Floats) -> Floats:
        """By copy, a factor that makes its value and its multiplier travel about equally far."""
        moved = (v - self._marked[0]) ** 2 * self._penalty
        repriced = (gradient - self._marked[1]) ** 2 / self._penalty
        self._marked, own = np.array([v, gradient]), self._correction
        if self.round > 10:  # The first rounds only find the prices' size.
            noise = 0.1 * np.mean(moved + repriced) + 1e-20 * self._weight
            drifts = [repriced > 10 * moved + noise, moved > 10 * repriced + noise]
            self._correction = np.select(drifts, [own * 3, own / 3], own**0.8).clip(1e-4, 1e4)
        return self._correction

    def _curvature(self, v: Floats, gradient: Floats) -> Floats:
        """That of each term in each of its numbers; for a tied strike, share over threshold."""
        terms, count = self._terms, 3 * self._terms.size
        point, pull = self._of_terms(v, self._constants), abs(self._of_terms(gradient))
        t, chance, kept = point[:count].reshape(3, -1)
        slopes = self._form.coupling.slopes_at(t, terms.targets.exponent(t) + chance, kept)
        decay = slopes.per_exponent + slopes.exponent_bend
        decays = np.r_[slopes.per_t * decay + slopes.t_bend, decay, np.ones(terms.size)]
        shares, thresholds = pull[count:], abs(point[count:])
        tied = np.where(shares * (1 - shares) > 1e-9, np.maximum(shares, 0.1) / thresholds, 0.0)
        return np.asarray(np.nan_to_num(np.r_[pull[:count] * decays, tied], posinf=0.0)[terms.used])


def _refresh_is_due(round_: int) -> bool:
    period = 2 if round_ <= 6 else 5 if round_ <= 60 else 10 if round_ <= 200 else 30
    return round_ <= LAST_ADAPTIVE_ROUND and round_ % period == 0


class ConsensusRecovery:
    def __init__(self, iteration: ConsensusIteration, certifier: Certifier, tol: float) -> None:
        self._iteration, self._certifier, self._tol = iteration, certifier, tol

    def objective(self, amounts: Floats) -> float:
        return self._certifier.form.objective(amounts, self._iteration.shares)

    def recover(self, *proposals: Floats) -> Certificate:
        coupling, (v, gradient) = self._certifier.form.coupling, proposals
        multipliers = self._iteration.multipliers(v, gradient)
        return self._certifier.recover(
            v[coupling.amounts], multipliers, self._tol / 10, v[coupling.shares]
        )
