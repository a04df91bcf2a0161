"""Eliminate the targets from a Newton step, each in closed form.

With ease d on its edges, W = sum(d), effectiveness e = mean + delta (the mean weighted by d),
curvature h and a row stiffness G, a target answers the forces q on its edges with

    sum(dx) = (mean(q) + mean * dm0 + row force) / (1 / W + h' * mean^2 + G)
    dx      = d * (q - mean(q) + delta * dm + sum(dx) / W),        h' = h / (1 + h * sum(d delta^2))

where dm is the step of its marginal value. Means are taken in differences from the edge of
greatest ease. The textbook Sherman-Morrison form cancels catastrophically near the optimum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bounded_sec.jit import for_size, kernel
from bounded_sec.model.arrays import Model
from bounded_sec.model.table import Floats

# Unsigned, so that machine code need not allow for counting from the end.
Positions = NDArray[np.uint32]


class _Edges(NamedTuple):
    start: Positions
    source: Positions
    effectiveness: Floats
    ease: Floats
    delta: Floats  # empty if no target's edges differ in effectiveness
    lead: Positions  # by target, its edge of greatest ease


class _Blocks(NamedTuple):
    """By target, what its response needs."""

    mean: Floats
    weaker: Floats  # its best effectiveness less the mean
    curvature: Floats  # h'
    drift: Floats
    softness: Floats  # the inverse of the divisor of sum(dx)
    per_total: Floats  # 1 / W


class Response(NamedTuple):
    """Steps: by target of its sum, marginal value and net worth; by source of its sum."""

    received: Floats
    marginal: Floats
    net_worth: Floats
    spent: Floats


class Elimination:
    def __init__(self, model: Model) -> None:
        targets, count = model.targets, model.n_edges
        self._targets, self._sources = model.sides
        # A target with no edge gets the lead of another, and an ease of 0.
        self._edges = _Edges(
            *(targets.start.astype(np.uint32), model.sources.node.astype(np.uint32)),
            *(targets.effectiveness, np.zeros(count), np.zeros(count * targets.uneven.any())),
            np.zeros(targets.size, np.uint32),
        )
        self._moments = np.zeros((3, targets.size))

    def prepare(
        self, stiffness: Floats, row: Floats, curvature: Floats, drift: Floats
    ) -> tuple[Floats, list[Floats]]:
        """Leave the sources' system as diag(ease) - the sum of u u' over targets and columns u.

        ``stiffness`` is by edge. By target, ``row`` is the stiffness of its sum, and its marginal
        value moves by ``drift - curvature * dt``.
        """
        edges, target = self._edges, self._targets.node
        np.divide(1.0, stiffness, out=edges.ease)
        for_size(_moments, len(target))(edges, *self._moments)
        total, offset, variance = self._moments
        lead = edges.effectiveness[edges.lead]
        mean, weaker = lead - offset, self._targets.best_effectiveness - lead + offset
        if len(edges.delta):
            damping = 1 / (1 + curvature * variance)
            curvature, drift = curvature * damping, drift * damping
        resistance = curvature * mean**2 + row
        softness, per_total = 1 / (1 / total + resistance), np.where(total > 0, 1 / total, 0.0)
        self._blocks = _Blocks(mean, weaker, curvature, drift, softness, per_total)
        along = np.sqrt(resistance * softness * per_total).take(target)
        columns = [np.multiply(along, edges.ease, out=along)]
        if len(edges.delta):
            tilt = np.where(resistance > 0, curvature * mean / resistance, 0.0)
            along *= 1 + tilt[target] * edges.delta
            across = np.where(variance > 0, np.sqrt(tilt * row / mean), 0.0)
            columns += [across[target] * edges.ease * edges.delta] if across.any() else []
        return self._sources.total(edges.ease), columns

    def respond(self, force: Floats, row_force: Floats, price: Floats, step: Floats) -> Response:
        """Fill in the edges' ``step``, given the step of each source's ``price``."""
        received, marginal, net_worth = np.empty((3, self._targets.size))
        response = Response(received, marginal, net_worth, np.zeros(len(price)))
        for_size(_respond, len(step))(
            self._edges, self._blocks, (force, row_force, price), step, response
        )
        return response


@kernel
def _moments(edges: _Edges, total: Floats, offset: Floats, variance: Floats) -> None:
    """Each target's lead, W, the lead's effectiveness above the mean, and sum(d delta^2)."""
    start, _, effectiveness, ease, delta, leads = edges
    for i in range(len(total)):
        lead, greatest, whole = leads[i], 0.0, 0.0
        for e in range(start[i], start[i + 1]):
            lead = np.uint32(e) if ease[e] > greatest else lead
            greatest, whole = max(greatest, ease[e]), whole + ease[e]
        leads[i], total[i] = lead, whole
        if len(delta) and whole > 0:
            above = squares = 0.0
            for e in range(start[i], start[i + 1]):
                above += ease[e] * (effectiveness[lead] - effectiveness[e])
            above /= whole
            for e in range(start[i], start[i + 1]):
                delta[e] = effectiveness[e] - effectiveness[lead] + above
                squares += ease[e] * delta[e] ** 2
            offset[i], variance[i] = above, squares


@kernel
def _respond(
    edges: _Edges,
    blocks: _Blocks,
    given: tuple[Floats, Floats, Floats],
    step: Floats,
    response: Response,
) -> None:
    start, source, _, ease, delta, leads = edges
    force, row_force, price = given
    for i in range(len(leads)):
        lead_force = force[leads[i]] - price[source[leads[i]]]
        excess = covariance = 0.0
        for e in range(start[i], start[i + 1]):
            step[e] = apart = force[e] - price[source[e]] - lead_force
            excess += ease[e] * apart
            if len(delta):
                covariance += ease[e] * apart * delta[e]
        mean, curvature = blocks.mean[i], blocks.curvature[i]
        excess, drift = excess * blocks.per_total[i], blocks.drift[i] - curvature * covariance
        received = (lead_force + excess + mean * drift + row_force[i]) * blocks.softness[i]
        marginal = drift - curvature * mean * received
        common = received * blocks.per_total[i] - excess
        for e in range(start[i], start[i + 1]):
            moved = ease[e] * (step[e] + common + (delta[e] * marginal if len(delta) else 0.0))
            step[e] = moved
            response.spent[source[e]] += moved
        response.received[i], response.marginal[i] = received, marginal
        response.net_worth[i] = common - lead_force + blocks.weaker[i] * marginal
