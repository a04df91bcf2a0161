"""The units in which a node's program, or the central problem, has numbers near 1."""

from __future__ import annotations

import numpy as np

from bounded_sec.model.arrays import Side, Sources, Targets
from bounded_sec.model.table import Floats


def proximal_scale(side: Side, centre: Floats, price: Floats, penalty: Floats) -> Floats:
    """By node, the size of the objective of (18) or (19) over the distance its answer may move."""
    room = side.edge_reach - side.edge_floor
    if isinstance(side, Targets):
        worth = np.exp(side.log_marginal(side.effective(centre))[0])[side.node] * side.effectiveness
        pull = np.fmin(worth, penalty * side.natural_amounts[side.node]) - np.minimum(price, 0)
    else:
        assert isinstance(side, Sources)
        pull = np.maximum(price + side.marginal_utility(centre), 0.0)
    need = (np.maximum(side.lower - side.committed, 0.0) / side.degree)[side.node]
    move = np.minimum(centre - side.edge_floor + need + pull / penalty, room)
    scale = side.largest(penalty * move**2, 0.0)
    idle = side.smallest(np.where(price != 0, price**2 / penalty, np.inf))
    return np.where(scale > 0, scale, np.where(np.isfinite(idle), idle, side.largest(penalty, 0.0)))


def tamed(side: Side, price: Floats, penalty: Floats, enough: Floats) -> Floats:
    """Prices with the same answer, none more than ``enough`` past holding its edge at the floor."""
    need = np.maximum(side.lower - side.committed, 0.0)[side.node]
    if isinstance(side, Targets):
        marginal = np.exp(side.log_marginal(side.least_effective)[0])
        sign, most_worth, least_worth = 1, marginal[side.node] * side.effectiveness, 0 * price
    else:
        assert isinstance(side, Sources)
        sign, most_worth = -1, side.marginal_utility(side.edge_floor)
        least_worth = side.marginal_utility(side.edge_floor + need)
    # A lower bound lifts the node's edges by no more than it takes for one to meet it alone.
    alone = np.maximum(sign * price - least_worth + penalty * need, 0.0)
    lift = side.smallest(np.where(side.edge_cap - side.edge_floor >= need, alone, np.inf))
    lift = np.where(side.custom[side.node], np.inf, np.where(need > 0, lift[side.node], 0.0))
    return np.asarray(sign * np.fmin(sign * price, most_worth + lift + enough))


def standalone_units(
    side: Side, amounts: Floats, price: Floats, reach: Floats
) -> tuple[Floats, Floats]:
    """By node, an amount and an objective, for its program without the proximal term."""
    most = side.largest(reach - side.edge_floor, 0.0)
    unit = side.total(amounts - side.edge_floor)
    level = side.total(abs(price) * amounts) / side.total(amounts)
    level = np.where(level > 0, level, side.smallest(np.where(price != 0, abs(price), np.inf)))
    level = np.where(np.isfinite(level), level, 0.0)
    if isinstance(side, Targets):
        unit = np.fmax(unit, np.fmin(side.natural_amounts, most))
        t = side.effective(amounts)
        own = side.cost_drop(t, t + np.nan_to_num(unit, posinf=0.0) * side.best_effectiveness)
    else:
        assert isinstance(side, Sources)
        own = side.total(abs(side.utility_rise(side.edge_floor, amounts)))
    unit = np.where((unit > 0) & np.isfinite(unit), unit, np.where(np.isfinite(most), most, 1.0))
    scale = np.maximum(level * unit, own)
    return unit, np.where(scale > 0, scale, 1.0)


def excess_log_loss(targets: Targets, enough: Floats) -> Floats:
    """How far each ln(loss) can be lowered with the target still held at its caps.

    ``enough`` is, by edge, a marginal value that would hold it there. A loss of 1e18 under a cap
    then no longer swamps the solver's tolerances, and the answer is the same.
    """
    top = targets.most_effective(targets.edge_reach)
    capped = np.isfinite(top) & targets.responsive & ~targets.custom
    if not capped.any():
        return np.zeros(targets.size)
    needed = targets.largest(enough, 0.0) / targets.least_advantage
    excess = targets.log_marginal(np.where(capped, top, 0.0))[0] - np.log(needed)
    return np.where(capped & (needed > 0), np.maximum(excess, 0.0), 0.0)


def least_wanted(targets: Targets, price: Floats) -> Floats:
    """The t that each built-in target would buy at its best ``price``; 0 for the others.

    A target that is far short of it has a cost many orders above the cost at its answer, and it
    is the latter that the solver's units must suit.
    """
    best = targets.smallest(price / targets.effectiveness)
    known = targets.responsive & (best > 0) & np.isfinite(best)
    known[list(targets.curves)] = False
    return np.where(known, targets.demand(np.log(np.where(known, best, 1.0))), 0.0)
