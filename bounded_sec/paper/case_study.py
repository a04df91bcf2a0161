"""The networks of Section VI, and the values that the paper leaves open."""

from __future__ import annotations

import math

from bounded_sec.model.network import Network
from bounded_sec.model.terms import Exponential

_LOSSES = (12, 9, 5, 3, 2)
_BUDGETS = (10, 4)

# Our choices; docs/paper.md gives the reasons.
GAMMAS = tuple(step / 20 for step in range(2, 21))
TAUS = tuple(step / 10 for step in range(11))
ETA = 0.05
_GAMMA, _R, _CAP, _TAU = 0.6, 1.5, 6, 0.25
_SLOPES = ((0.02, 0.06, 0.10, 0.14, 0.18), (0.05, 0.04, 0.08, 0.16, 0.20))


def op_a() -> Network:
    """Two sources that may each fund any of five targets."""
    net = _nodes(cap=math.inf)
    net.connect_all()
    return net


def op_b() -> Network:
    """The same with caps on the targets, and linear utilities."""
    net = _nodes(cap=_CAP)
    for y, slopes in enumerate(_SLOPES, 1):
        for x, slope in enumerate(slopes, 1):
            net.connect(f"source-{y}", f"target-{x}", utility=slope)
    return net.replace(tau=_TAU)


def _nodes(cap: float) -> Network:
    net = Network(gamma=_GAMMA)
    for y, budget in enumerate(_BUDGETS, 1):
        net.add_source(f"source-{y}", budget)
    for x, loss in enumerate(_LOSSES, 1):
        net.add_target(f"target-{x}", loss, Exponential(_R), cap=cap)
    return net
