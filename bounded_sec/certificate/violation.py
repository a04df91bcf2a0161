"""How far a plan is from meeting a side's bounds and custom constraints."""

from __future__ import annotations

import numpy as np

from bounded_sec.model.arrays import Side
from bounded_sec.model.table import Floats

ROUNDING = 1e-12


def worst_violation(side: Side, amounts: Floats) -> float:
    """The largest shortfall relative to its bound; inf if a budget or a cap is exceeded."""
    total = side.total(amounts)
    inside = (amounts >= side.edge_floor) & (amounts <= side.edge_cap)
    if not (inside.all() and (total <= side.upper * (1 + ROUNDING)).all()):
        return np.inf
    short = total < side.lower
    worst = float(np.max(1 - total[short] / side.lower[short], initial=0.0))
    custom = (rule.violation(amounts[side.edges_of(node)]) for node, rule in side.rules.items())
    return max([worst, *custom])
