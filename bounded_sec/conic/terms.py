"""Losses and utilities as CVXPY expressions, centred and scaled so that units never matter.

Each term comes in two halves: numbers, and an expression built from them. The central problem
builds from the numbers themselves, and a node's program from parameters that stand for them.
Every expression is DPP: no parameter multiplies another.
"""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np

from bounded_sec.form.arrays import Floats, Indices
from bounded_sec.form.custom import Reaches, ScalarFunction
from bounded_sec.form.sides import Side, Sources, Targets

Term = tuple[Any, list[Any]]  # an expression and the constraints that define it


@np.errstate(all="ignore")
def loss_numbers(
    targets: Targets,
    centre: Floats,
    unit: Floats,
    reference: Floats,
    log_scale: Floats,
    controlled: tuple[Floats | float, Floats | float] = (0.0, 0.0),
) -> dict[str, Floats]:
    """By target, for t = centre + unit * step and cost divided by exp(log_scale).

    The exponent is measured against its value at t = ``reference``, which must be above 0 and
    should be near the answer. ``controlled`` are the controls' two exponents there.
    """
    (_, _, b, c, d), (chance, kept) = targets.curve, controlled
    h = np.maximum(targets.exponent(reference) + chance, 1e-200)
    log_loss, height = np.log(targets.loss) - log_scale, h**targets.gamma
    greatest = log_loss - targets.exponent(targets.least_effective) ** targets.gamma
    # A cost that stays far from 1 over the whole range goes into a weight outside the cone.
    log_weight = np.clip(0.0, log_loss - kept - height, greatest)
    logarithmic = c > 0
    return {
        "start": np.where(
            logarithmic,
            (1 + d * centre) / (1 + d * reference),
            (targets.exponent(centre) + chance) / h,
        ),
        "slope": unit * np.where(logarithmic, d / (1 + d * reference), b / h),
        "gain": c / h,
        "height": height,
        "offset": log_loss - kept - log_weight,
        "weight": np.exp(np.minimum(log_weight, 50.0)),
        "t_centre": centre,
        "t_unit": unit,
        "h_unit": h,
        "chance": chance + 0 * h,
    }


def loss_term(
    numbers: Mapping[str, Any],
    step: Any,
    kind: str | Reaches,
    gamma: Floats,
    digits: int | None,
    controlled: tuple[Any, Any] | None = None,
) -> Term:
    """The perceived losses, equation (3), of targets of one ``kind``: "linear", "log" or a curve.
    They are a vector, each in units of its ``weight``.

    With ``digits``, that many binary digits of gamma become second-order cones; else it is exact,
    in a power cone. ``controlled`` is how far the controls' exponents are from their reference:
    that of the chance in units of ``h_unit``, and that of the loss.
    """
    size, constraints = len(gamma), []
    if not isinstance(kind, str):
        ratio = cp.Variable(size)
        t = numbers["t_centre"] + cp.multiply(numbers["t_unit"], step)
        reached = cp.multiply(numbers["h_unit"], ratio)
        constraints += kind(reached - numbers["chance"] if controlled else reached, t[0])
    else:
        ratio = numbers["start"] + cp.multiply(numbers["slope"], step)
    if kind == "log":
        log = cp.Variable(size)
        constraints.append(cp.ExpCone(log, np.ones(size), ratio))
        ratio = 1 + cp.multiply(numbers["gain"], log)
    power, cost = cp.Variable(size), cp.Variable(size)
    exponent = numbers["offset"] - cp.multiply(numbers["height"], power)
    if controlled:
        ratio, exponent = ratio + controlled[0], exponent - controlled[1]
    constraints += _below_power(power, ratio, gamma, digits)
    return cost, [*constraints, cp.ExpCone(exponent, np.ones(size), cost)]


def _below_power(power: Any, base: Any, gamma: Floats, digits: int | None) -> list[Any]:
    """power <= base ** gamma. ``cp.power`` would take one gamma only, and round it to 1/1024."""
    plain, bent = np.flatnonzero(gamma == 1), np.flatnonzero(gamma < 1)
    constraints = [power[plain] == base[plain]] if len(plain) else []
    if len(bent) and digits is None:
        constraints.append(cp.PowCone3D(base[bent], np.ones(len(bent)), power[bent], gamma[bent]))
    elif len(bent) and digits:
        constraints += _square_root_tower(power[bent], base[bent], gamma[bent], digits)
    return constraints


def _square_root_tower(power: Any, base: Any, gamma: Floats, most: int) -> list[Any]:
    """x^g = sqrt((x if g >= 1/2 else 1) * x^(2g mod 1)): one second-order cone a binary digit."""
    distinct, which = np.unique(gamma, return_inverse=True)
    chains = [_binary_digits(value, most) for value in distinct]
    lengths = np.array([len(digits) for digits, _ in chains])[which]
    first, count = np.cumsum(lengths) - lengths, int(lengths.sum())
    digits = np.concatenate([chains[k][0] for k in which])
    repeats_from = np.array([again for _, again in chains])[which]
    roots = cp.Variable(count)
    known = cp.hstack([roots, base, np.ones(1)])
    one = count + len(gamma)
    left = np.where(digits, count + np.repeat(np.arange(len(gamma)), lengths), one)
    right = np.arange(1, count + 1)
    right[first + lengths - 1] = np.where(repeats_from < 0, one, first + repeats_from)
    sides = cp.vstack([2 * roots, known[left] - known[right]])
    return [power == roots[first], cp.SOC(known[left] + known[right], sides, axis=0)]


def _binary_digits(gamma: float, most: int) -> tuple[list[bool], int]:
    """The digits, and the one from which they repeat: -1 if they end or were cut off."""
    rest = Fraction(gamma).limit_denominator(10**9)
    seen: list[Fraction] = []
    digits: list[bool] = []
    while (rest or not digits) and rest not in seen and len(digits) < most:
        seen.append(rest)
        digits.append(rest >= 0.5)
        rest = 2 * rest - digits[-1]
    return digits, seen.index(rest) if rest and rest in seen else -1


def utility_numbers(
    sources: Sources, centre: Floats, unit: Floats, scale: Floats
) -> dict[str, Floats]:
    """By edge, for amount = centre + unit * step and utility divided by ``scale``."""
    slope, curvature, weight, offset = sources.utility
    at_centre = np.zeros(len(centre))
    for edge, utility in sources.custom_utilities.items():
        at_centre[edge] = utility(centre[edge])
    return {
        "gain": (slope - curvature * centre) * unit / scale,
        "bend": curvature * unit**2 / scale / 2,
        "log_slope": unit / (offset + centre),
        "log_weight": weight / scale,
        "at_centre": at_centre,
        "scale": scale,
    }


def utility_term(
    numbers: Mapping[str, Any],
    step: Any,
    amounts: Any,
    shape: tuple[bool, Indices, Mapping[int, Reaches]],
) -> Term:
    """Minus the utility gained from the centre.

    ``shape``: whether any edge is quadratic, which are logarithmic, and the custom ones.
    """
    quadratic, logs, custom = shape
    objective, constraints = -numbers["gain"] @ step, []
    if quadratic:
        objective += numbers["bend"] @ cp.square(step)
    if len(logs):
        log = cp.Variable(len(logs))
        inside = 1 + cp.multiply(numbers["log_slope"][logs], step[logs])
        constraints.append(cp.ExpCone(log, np.ones(len(logs)), inside))
        objective -= numbers["log_weight"][logs] @ log
    for edge, reaches in custom.items():
        gained = cp.Variable()
        reached = numbers["at_centre"][edge] + numbers["scale"][edge] * gained
        constraints += reaches(reached, amounts[edge])
        objective -= gained
    return objective, constraints


def off_the_poles(sources: Sources, centre: Floats, price: Floats, penalty: Floats) -> Floats:
    """The centre, raised wherever a custom utility is far steeper there than the prices and the
    penalty that hold it back. At its floor it may even be infinite, as ln(x) is.
    """
    centre = centre.copy()
    for edge, utility in sources.custom_utilities.items():
        floor, reach = sources.edge_floor[edge], sources.edge_reach[edge]

        def steep(x: float, edge: int = edge, utility: ScalarFunction = utility) -> bool:
            held_by = abs(price[edge]) + penalty[edge] * x
            return not np.isfinite(utility(x)) or utility.slopes(x)[0] > 1e3 * held_by

        if np.isfinite(reach) and steep(centre[edge]):
            points = floor + (reach - floor) * 10.0 ** np.arange(-15, 0, 0.5)
            points = points[points > centre[edge]]
            centre[edge] = next((x for x in points if not steep(x)), max([centre[edge], *points]))
    return centre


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
        # A utility that the price all but cancels would make the objective's unit far too large.
        net = price + side.marginal_utility(amounts)
        level = np.nan_to_num(side.total(abs(net) * amounts) / side.total(amounts))
        bent = side.built_in_rise(side.edge_floor, amounts) - side.utility[0] * (
            amounts - side.edge_floor
        )
        custom = list(side.custom_utilities)
        bent[custom] = side.utility_sizes(amounts)[custom]
        own = side.total(np.nan_to_num(abs(bent), posinf=0.0))
    unit = np.where((unit > 0) & np.isfinite(unit), unit, np.where(np.isfinite(most), most, 1.0))
    scale = np.maximum(level * unit, own)
    return unit, np.where(scale > 0, scale, 1.0)


def least_wanted(targets: Targets, price: Floats) -> Floats:
    """The t that each built-in target would buy at its best ``price``; 0 for the others.

    A target that is far short of it has a cost many orders above the cost at its answer, and it
    is the latter that the solver's units must suit.
    """
    best = targets.smallest(price / targets.effectiveness)
    known = targets.responsive & (best > 0) & np.isfinite(best)
    known[list(targets.custom_curves)] = False
    return np.where(known, targets.demand(np.log(np.where(known, best, 1.0))), 0.0)
