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


class Response(NamedTuple):
    """By target, the steps of its plain sum, its marginal value and its net worth."""

    received: Floats
    marginal: Floats
    net_worth: Floats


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
        self._means = np.zeros((3, targets.size))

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
        self._mean, self._weaker = lead - offset, self._targets.best_effectiveness - lead + offset
        damping = 1 / (1 + curvature * variance)
        self._curvature, self._drift = curvature * damping, drift * damping
        resistance = self._curvature * self._mean**2 + row
        self._softness = 1 / (1 / total + resistance)
        self._per_total = np.where(total > 0, 1 / total, 0.0)
        along = np.sqrt(resistance * self._softness * self._per_total).take(target)
        columns = [np.multiply(along, edges.ease, out=along)]
        if len(edges.delta):
            tilt = np.where(resistance > 0, self._curvature * self._mean / resistance, 0.0)
            along *= 1 + tilt[target] * edges.delta
            across = np.where(variance > 0, np.sqrt(tilt * row / self._mean), 0.0)
            columns += [across[target] * edges.ease * edges.delta] if across.any() else []
        return self._sources.total(edges.ease), columns

    def respond(self, force: Floats, row_force: Floats, price: Floats, step: Floats) -> Response:
        """Fill in the edges' ``step``, given the step of each source's ``price``."""
        edges = self._edges
        for_size(_differences, len(step))(edges, force, price, step, *self._means)
        lead_force, excess, covariance = self._means
        excess, drift = excess * self._per_total, self._drift - self._curvature * covariance
        received = (lead_force + excess + self._mean * drift + row_force) * self._softness
        marginal = drift - self._curvature * self._mean * received
        common = received * self._per_total - excess
        for_size(_spread, len(step))(edges, common, marginal, step)
        return Response(received, marginal, common - lead_force + self._weaker * marginal)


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
def _differences(
    edges: _Edges,
    force: Floats,
    price: Floats,
    difference: Floats,
    lead_force: Floats,
    excess: Floats,
    covariance: Floats,
) -> None:
    """Each edge's net force less its lead's, and their sums weighted by d and by d delta."""
    start, source, _, ease, delta, leads = edges
    for i in range(len(leads)):
        lead_force[i] = own = force[leads[i]] - price[source[leads[i]]]
        plain = tilted = 0.0
        for e in range(start[i], start[i + 1]):
            difference[e] = apart = force[e] - price[source[e]] - own
            plain += ease[e] * apart
            if len(delta):
                tilted += ease[e] * apart * delta[e]
        excess[i], covariance[i] = plain, tilted


@kernel
def _spread(edges: _Edges, common: Floats, marginal: Floats, step: Floats) -> None:
    start, _, _, ease, delta, _ = edges
    for i in range(len(common)):
        shared = common[i]
        for e in range(start[i], start[i + 1]):
            step[e] = ease[e] * (step[e] + shared + (delta[e] * marginal[i] if len(delta) else 0.0))
