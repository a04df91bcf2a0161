"""Reduce checked tables to the arrays that solvers read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.errors import raise_faults
from bounded_sec.form.arrays import Floats
from bounded_sec.form.custom import ScalarFunction, constraint_faults
from bounded_sec.form.sides import Sources, Targets
from bounded_sec.form.standard import Form
from bounded_sec.model.checks import halving_rows
from bounded_sec.model.table import Table


@dataclass
class Functions:
    """The parts of a network that are code, by row number."""

    curves: dict[int, Any] = field(default_factory=dict)
    utilities: dict[int, Any] = field(default_factory=dict)
    target_constraints: dict[int, Any] = field(default_factory=dict)
    source_constraints: dict[int, Any] = field(default_factory=dict)


def lognormal_of(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation of ln(loss), from the ends of its 90% interval."""
    width = 2 * NormalDist().inv_cdf(0.95)
    return (np.log(low) + np.log(high)) / 2, np.log(high / low) / width


def losses(targets: Table) -> Floats:
    """The ``loss`` column, with the interval's mean where it is empty."""
    if "loss_low" not in targets.cells:
        return targets.numbers("loss")
    centre, spread = lognormal_of(targets.numbers("loss_low"), targets.numbers("loss_high"))
    return targets.numbers("loss", np.exp(centre + spread**2 / 2))


def utility_sizes(edges: Table) -> Floats:
    """The ``utility`` column: empty means a slope of 0, or a log's weight of 1."""
    return edges.numbers("utility", edges.chooses("utility_form", "log"))


def names_of(table: Table) -> pd.Index:
    return pd.Index(table.cells.get("name", np.array([], dtype=object)), name="name")


def lower(tables: Mapping[str, Table], gamma: float, functions: Functions) -> Form:
    """Build the model, and check the custom constraints now that every edge is known."""
    targets, sources, edges = tables["targets"], tables["sources"], tables["edges"]
    position, utilities = None, functions.utilities
    if (np.diff(edges.positions("target")) < 0).any():
        order = np.argsort(edges.positions("target"), kind="stable")
        position = np.empty_like(order)
        position[order] = np.arange(edges.size)
        edges = Table("edges", edges.size, {k: v[order] for k, v in edges.cells.items()})
        utilities = {int(position[edge]): function for edge, function in utilities.items()}

    target, source = edges.positions("target"), edges.positions("source")
    target_names, source_names = (
        table.cells.get("name", np.array([], dtype=object)) for table in (targets, sources)
    )
    target_cap, budget = targets.numbers("cap"), sources.numbers("budget")
    floor, stated_cap = edges.numbers("floor"), edges.numbers("cap")
    cap = stated_cap
    # A node with no room pins its edges. Saying so spares every method an infinite price.
    for node, upper in ((target, target_cap), (source, budget)):
        full = upper <= (np.bincount(node, floor, len(upper)) if floor.any() else 0)
        cap = np.where(full[node], floor, cap) if full.any() else cap
    tau = sources.numbers("tau")

    form = Form(
        Targets(
            target_names,
            targets.numbers("floor"),
            target_cap,
            dict(functions.target_constraints),
            node=target,
            neighbour=source,
            neighbour_names=source_names,
            edge_floor=floor,
            edge_cap=cap,
            loss=losses(targets),
            curve=(targets.numbers("gamma", gamma), *_exponents(targets)),
            custom_curves={row: ScalarFunction(curve) for row, curve in functions.curves.items()},
            effectiveness=edges.numbers("effectiveness"),
        ),
        Sources(
            source_names,
            sources.numbers("min_spend"),
            budget,
            dict(functions.source_constraints),
            node=source,
            neighbour=target,
            neighbour_names=target_names,
            edge_floor=floor,
            edge_cap=cap,
            utility=_utilities(edges, tau),
            custom_utilities={
                edge: ScalarFunction(utility, tau[source[edge]])
                for edge, utility in utilities.items()
                if tau[source[edge]] > 0
            },
        ),
        position,
        stated_cap,
    )
    raise_faults(
        fault
        for side in form.sides
        for node, custom in side.custom_constraints.items()
        for fault in constraint_faults(custom.build, custom.names, side.label(node))
    )
    return form


def _exponents(targets: Table) -> tuple[Floats, Floats, Floats, Floats]:
    """The a, b, c, d of each curve's h(t) = a + b t + c ln(1 + d t)."""
    a, b = targets.numbers("r"), targets.numbers("rate")
    c, d = np.zeros(targets.size), np.zeros(targets.size)

    def put(rows: Any, names: tuple[str, ...], convert: Any) -> None:
        if rows.any():
            a[rows], b[rows], c[rows], d[rows] = convert(*(targets.numbers(n)[rows] for n in names))

    put(
        halving_rows(targets),
        ("probability", "halving_cost"),
        lambda probability, cost: (-np.log(probability), np.log(2) / cost, 0, 0),
    )
    put(
        targets.chooses("curve", "reciprocal"),
        ("r", "rate"),
        lambda r, rate: (np.log(r), 0, 1, rate / r),
    )
    put(
        targets.chooses("curve", "gordon_loeb_1"),
        ("v", "alpha", "beta"),
        lambda v, alpha, beta: (-np.log(v), 0, beta, alpha),
    )
    put(
        targets.chooses("curve", "gordon_loeb_2"),
        ("v", "alpha"),
        lambda v, alpha: (-np.log(v), -np.log(v) * alpha, 0, 0),
    )
    return a + 0.0, b + 0.0, c, d  # Adding 0 turns -0 into 0.


def _utilities(edges: Table, tau: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    zeros, offset = np.zeros(edges.size), edges.numbers("offset")
    if not {"utility", "utility_form"} & edges.cells.keys():
        return zeros, zeros, zeros, offset
    edge_tau = tau[edges.positions("source")]
    size = edge_tau * utility_sizes(edges)
    if "utility_form" not in edges.cells:
        return size, zeros, zeros, offset
    log, quadratic = (edges.chooses("utility_form", form) for form in ("log", "quadratic"))
    curvature = np.where(quadratic, edge_tau * edges.numbers("curvature"), 0.0)
    return np.where(log, 0.0, size), curvature, np.where(log, size, 0.0), offset
