"""One round of ADMM on a bipartite form (Boyd et al., Distributed Optimization and Statistical
Learning via the Alternating Direction Method of Multipliers, sections 3 and 7).

    request = argmin  loss(x) + price @ x + penalty |x - consensus|^2 / 2        (18), by target
    offer   = argmin -utility(x) - price @ x + penalty |x - consensus|^2 / 2     (19), by source

The paper's iteration takes their mean as the next consensus, (20), and moves the price by their
difference, (21). The default one alternates, with over-relaxation and Anderson acceleration.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bounded_sec.form.arrays import Floats, Indices
from bounded_sec.jit import COMPILE_FROM_EDGES, for_size, kernel
from bounded_sec.solvers.admm.nodes import Nodes
from bounded_sec.solvers.admm.penalty import Penalties, balance_is_due, refresh_is_due
from bounded_sec.solvers.warm_start import WarmStart

_RELAXATION, _RELAXATION_ALONE = 1.8, 1.9  # with Anderson acceleration, and without
# Large penalties serve to find the prices. A warm start has them, and needs the amounts to move.
_COLD_FACTOR, _WARM_FACTOR = 2.5, 0.6


class Iteration:
    """The state of a negotiation, by edge. Arrays are replaced, never changed in place."""

    def __init__(self, n_edges: int) -> None:
        self.round = 0
        self.amounts = self.prices = np.zeros(n_edges)
        self.penalty = np.ones(n_edges)
        # The last round's two proposals, and the prices at which the sources' is their best.
        self.proposals: tuple[Floats, ...] | None = None
        self.primal_residual = self.dual_residual = np.inf

    def step(self) -> None:
        raise NotImplementedError

    def begin(self, start: WarmStart | None) -> None:
        if start is not None:
            self.amounts, self.prices = map(np.nan_to_num, start[:2])

    def state(self) -> dict[str, Floats]:
        """What a checkpoint holds. The keys are part of its format, so they never change."""
        return {"amounts": self.amounts, "prices": self.prices, "penalty": self.penalty}

    def restore(self, state: Mapping[str, Floats]) -> None:
        """After ``begin``, take up a state with all the keys and shapes of ``state()``."""
        self.amounts, self.prices, self.penalty = (
            state["amounts"],
            state["prices"],
            state["penalty"],
        )

    def penalty_scales(self) -> Floats | None:
        """By edge, what the run has learnt of its penalties that a warm start could use."""
        return None

    def _finish(
        self, proposals: tuple[Floats, Floats, Floats], amounts: Floats, prices: Floats
    ) -> None:
        """End a round. Residuals are relative, in the norm that the penalties define."""
        request, offer, _ = proposals
        vectors = request, offer, amounts, self.amounts
        if len(amounts) < COMPILE_FROM_EDGES:
            squares = [v.sum() for v in _squares(self.penalty, *vectors)]
        else:
            squares = list(for_size(_sum_squares, len(amounts))(self.penalty, *vectors))
        asked, offered, apart, moved = (float(square) ** 0.5 for square in squares)
        size = max(asked, offered, 1e-300)
        self.primal_residual, self.dual_residual = apart / size, moved / size
        self.proposals, self.amounts, self.prices = proposals, amounts, prices
        self.round += 1


@kernel
def _squares(penalty: Any, request: Any, offer: Any, amount: Any, last: Any) -> Any:
    apart, moved = request - offer, amount - last
    return (
        request * penalty * request,
        offer * penalty * offer,
        apart * penalty * apart,
        moved * penalty * moved,
    )


@kernel
def _sum_squares(
    penalty: Floats, request: Floats, offer: Floats, amounts: Floats, last: Floats
) -> tuple[float, float, float, float]:
    asked = offered = apart = moved = 0.0
    for e in range(len(penalty)):
        own = _squares(penalty[e], request[e], offer[e], amounts[e], last[e])
        asked, offered, apart, moved = (
            asked + own[0],
            offered + own[1],
            apart + own[2],
            moved + own[3],
        )
    return asked, offered, apart, moved


class PaperIteration(Iteration):
    """Algorithm 1: both sides answer the last average, with one fixed penalty."""

    def __init__(self, targets: Nodes, sources: Nodes, n_edges: int, eta: float) -> None:
        super().__init__(n_edges)
        self.targets, self.sources = targets, sources
        self.penalty = np.full(n_edges, float(eta))

    def step(self) -> None:
        pi, alpha, eta = self.amounts, self.prices, self.penalty
        request = self.targets.propose(pi, alpha, eta)  # (18)
        offer = self.sources.propose(pi, alpha, eta)  # (19)
        self._finish(
            (request, offer, alpha + eta * (pi - offer)),
            (request + offer) / 2,  # (20)
            alpha + eta / 2 * (request - offer),  # (21)
        )


class AdaptiveIteration(Iteration):
    """Sources answer the targets' over-relaxed, extrapolated proposal, with adaptive penalties."""

    def __init__(self, targets: Nodes, sources: Nodes, ends: tuple[Indices, Indices]) -> None:
        super().__init__(len(ends[0]))
        self.targets, self.sources = targets, sources
        self._penalties = Penalties(targets, sources, ends)
        self._anderson = Anderson(len(self.amounts))
        self.opening = self.marked_amounts = self.marked_prices = self.amounts
        self.factor, self.correction = _COLD_FACTOR, self.penalty

    def begin(self, start: WarmStart | None) -> None:
        self.amounts = self.opening = self.sources.opening(self.targets.opening(self.amounts))
        penalty = self._penalties.curvature(self.opening, self.opening, None)
        if start is not None:
            super().begin(start)
            self._recall(start.penalty_scales)
            warm = self.factor * self.correction * self._curvature(self.amounts)
            penalty = np.where(_usable(warm), warm, penalty)
        known = _usable(penalty)
        self.penalty = np.where(known, penalty, _typical(penalty[known]))
        self.marked_amounts, self.marked_prices = self.amounts, self.prices

    def state(self) -> dict[str, Floats]:
        return super().state() | {
            "opening": self.opening,
            "factor": np.array(self.factor),
            "correction": self.correction,
            "marked_amounts": self.marked_amounts,
            "marked_prices": self.marked_prices,
        }

    def restore(self, state: Mapping[str, Floats]) -> None:
        super().restore(state)
        self.opening = state["opening"]
        self.factor, self.correction = float(state["factor"]), state["correction"]
        self.marked_amounts, self.marked_prices = state["marked_amounts"], state["marked_prices"]

    def penalty_scales(self) -> Floats:
        # Damped, as part of each correction suited only the last few rounds.
        return np.asarray((self.factor * self.correction) ** 0.7)

    def _recall(self, scales: Floats | None) -> None:
        self.factor = _WARM_FACTOR
        if scales is not None and (known := (scales > 1e-9) & (scales < 1e9)).any():
            typical = _typical(scales[known])
            self.factor *= typical
            self.correction = np.where(known, scales / typical, 1.0)

    def step(self) -> None:
        if self.proposals is not None and refresh_is_due(self.round):
            self._refresh((self.proposals[0] + self.amounts) / 2)
        amounts, prices, penalty = self.amounts, self.prices, self.penalty
        request = self.targets.propose(amounts, prices, penalty)
        relaxation = _RELAXATION if len(amounts) <= _MOST_EDGES else _RELAXATION_ALONE
        centre = amounts + self._anderson.move(relaxation * (request - amounts), penalty)
        offer = self.sources.propose(centre, prices, penalty)
        prices = prices + penalty * (centre - offer)
        self._finish((request, offer, prices), offer, prices)

    def _curvature(self, amounts: Floats) -> Floats:
        going = self._penalties.going_prices(self.amounts, self.prices)
        return self._penalties.curvature(amounts, self.opening, going)

    @np.errstate(all="ignore")
    def _refresh(self, midway: Floats) -> None:
        if balance_is_due(self.round):
            changes = self.amounts - self.marked_amounts, self.prices - self.marked_prices
            self.marked_amounts, self.marked_prices = self.amounts, self.prices
            if self.round > 5:  # The first rounds only find the prices' size.
                common, self.correction = self._penalties.rebalance(
                    self.correction, self.penalty, midway, changes
                )
                self.factor = float(np.clip(self.factor * common, 1e-3, 1e3))
        wanted = self.factor * self.correction * self._curvature(midway)
        moved = _usable(wanted) & ((wanted > 1.5 * self.penalty) | (1.5 * wanted < self.penalty))
        if moved.any():
            self.penalty = np.where(moved, np.maximum(wanted, self.penalty * 1e-4), self.penalty)
            self._anderson.forget()


def _typical(values: Floats) -> float:
    return float(np.exp(np.log(values).mean())) if len(values) else 1.0


def _usable(penalty: Floats) -> np.ndarray:
    return (penalty > 1e-280) & (penalty < 1e280)


_MEMORY = 5
# Beyond this many edges, one extrapolation for all saves about as much time as it takes.
_MOST_EDGES = 20_000


class Anderson:
    """Turns each plain move into the one that the last few suggest would leave least residual.

    If an extrapolated move leaves a larger residual than there was before it, it is taken back.
    """

    def __init__(self, size: int, most: float = _MOST_EDGES) -> None:
        self._used = size <= most
        self._residual_changes, self._point_changes = np.empty((2, _MEMORY, size * self._used))
        self._gram = np.zeros((_MEMORY, _MEMORY))
        self.forget()

    def forget(self) -> None:
        self._count = 0
        self._root: Floats | None = None
        self._last: tuple[Floats, float, Floats | None] | None = None

    def move(self, plain: Floats, weights: Floats) -> Floats:
        if not self._used:
            return plain
        if self._root is None:
            self._root = np.sqrt(weights)
        residual = plain * self._root
        length = float(np.einsum("i,i", residual, residual))
        last, self._last = self._last, (residual, length, None)
        if last is None:
            return plain
        last_residual, last_length, leap = last
        if leap is not None and length > last_length:
            self._count, self._last = 0, (last_residual, last_length, None)
            return -leap
        slot, used = self._count % _MEMORY, min(self._count + 1, _MEMORY)
        self._count += 1
        np.subtract(residual, last_residual, out=self._residual_changes[slot])
        self._point_changes[slot] = plain if leap is None else plain + leap
        changes = self._residual_changes[:used]
        self._gram[slot, :used] = self._gram[:used, slot] = _products(changes, changes[slot])
        gram = self._gram[:used, :used]
        ridge = 1e-8 * (np.trace(gram) + length) + 1e-300
        mix = np.linalg.solve(gram + ridge * np.eye(used), _products(changes, residual))
        leap = _products(self._point_changes[:used].T, -mix)
        self._last = residual, length, leap
        return np.asarray(plain + leap)


def _products(rows: Floats, vector: Floats) -> Floats:
    # Not `@`: BLAS would wake its threads, which on a busy machine costs more than a round.
    return np.asarray(np.einsum("ij,j", rows, vector))
