"""Reduce checked tables to the standard form, and keep what names its rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from bounded_sec.errors import Fault, raise_faults
from bounded_sec.form.arrays import Floats, Indices, Mask, Names
from bounded_sec.form.custom import ScalarFunction, constraint_faults, function_faults
from bounded_sec.form.sides import Sources, Targets, pinned_caps
from bounded_sec.form.standard import Attacks, Controls, Form, Horizon, Rows
from bounded_sec.model import controls, rules
from bounded_sec.model.closures import Functions
from bounded_sec.model.estimates import estimates_of, has_curve
from bounded_sec.model.horizon import Periods, by_period, periods_of
from bounded_sec.model.limits import check_edge_count
from bounded_sec.model.table import Breach, Groups, Table, Tables, faults_of
from bounded_sec.model.views import place_of

# An exponent that stands for a probability of 0, as exp(-750) is 0 in floating point.
_NEVER = 750.0


@dataclass(frozen=True, eq=False)
class Lowered:
    """A form, and what it takes to read its arrays in the user's terms.

    ``loss`` and ``attempts`` are by node of ``form.targets``, and not discounted. ``strikes`` is
    ``form.attacks`` with the attackers that never come put back; the others' are ``coming``.
    """

    form: Form
    periods: Periods
    real: Indices | slice  # the nodes that are targets, not controls
    loss: Floats
    attempts: Floats
    rules: rules.RuleRows | None
    strikes: Attacks | None
    coming: Mask | None
    chances: Floats  # by attacker and period
    attackers: Names
    unprotected: Names  # the targets with a loss, no curve and no control
    unaffordable: Names


def utility_sizes(edges: Table) -> Floats:
    """The ``utility`` column: empty means a slope of 0, or a log's weight of 1."""
    return edges.numbers("utility", edges.chooses("utility_form", "log"))


def attacker_breaches(attackers: Table, tables: Tables) -> Iterator[Breach]:
    yield Groups("group", tables["targets"]).unknown(attackers, "targets")


def check_references(tables: Tables) -> None:
    """Refuse rules, effects and attackers that do not fit the other tables."""
    checks = {
        "rules": lambda: rules.breaches(tables["rules"], tables),
        "effects": lambda: controls.effect_breaches(tables),
        "attackers": lambda: attacker_breaches(tables["attackers"], tables),
    }

    raise_faults(
        fault
        for kind, breaches in checks.items()
        if tables[kind].size
        for breach in breaches()
        for fault in faults_of(kind, breach, partial(place_of, tables, kind))
    )


def lower(tables: Tables, gamma: float, functions: Functions) -> Lowered:
    """Build the form, and check what could not be checked until every row was known.

    The ``functions`` are pinned.
    """
    check_references(tables)
    periods = periods_of(tables)
    targets, sources = by_period(tables, periods, functions.curves)
    nodes = _Nodes(tables, periods)
    edges, position = _in_target_order(tables["edges"], nodes.n_targets)
    node, payer = edges.positions("target"), edges.positions("source")
    curved = has_curve(targets)
    unprotected = _unprotected(tables, curved[: nodes.n_targets])
    if not curved.all() and "floor" in edges.cells:
        raise_faults(_idle_floors(tables, curved[: nodes.n_targets]))
    ends = periods.repeated(node, nodes.size), periods.repeated(payer, tables["sources"].size)
    edges = edges.repeated(periods.count).replace(target=ends[0], source=ends[1])

    loss, attempts, (a, *slopes) = estimates_of(targets)
    never = np.isinf(a)
    loss, attempts = nodes.spread(np.where(never, 0.0, loss), 0.0), nodes.spread(attempts, 0.0)
    curve = (
        nodes.spread(np.where(never, 1.0, targets.numbers("gamma", gamma)), 1.0),
        nodes.spread(np.where(never, _NEVER, a), 1.0),
        *(nodes.spread(column, 0.0) for column in slopes),
    )
    discounted = loss * periods.factors(nodes.size)
    effectiveness = edges.numbers("effectiveness")
    upper = nodes.spread(np.where(curved, targets.numbers("cap"), 0.0), 0.0)
    bought = _controls(tables, nodes, node, effectiveness, upper) if nodes.n_controls else None
    income = sources.numbers("budget")
    budget = (
        income.reshape(periods.count, -1).cumsum(axis=0).ravel() if periods.carry_over else income
    )
    floor, stated_cap = edges.numbers("floor"), edges.numbers("cap")
    cap = stated_cap
    for end, most in zip(ends, (upper, budget), strict=True):
        cap = pinned_caps(cap, floor, end, most)
    tau = sources.numbers("tau") * periods.factors(tables["sources"].size)
    utilities = functions.utilities
    if position is not None:
        utilities = {int(position[edge]): function for edge, function in utilities.items()}
    labels = nodes.labels()

    target_side = Targets(
        nodes.names,
        nodes.spread(targets.numbers("floor"), 0.0),
        upper,
        _in_every_period(functions.target_constraints, periods, nodes.size),
        node=ends[0],
        neighbour=ends[1],
        neighbour_names=sources.names,
        edge_floor=floor,
        edge_cap=cap,
        labels=labels,
        loss=discounted * attempts,
        curve=curve,  # type: ignore[arg-type]
        custom_curves=_in_every_period(
            {row: ScalarFunction(curve) for row, curve in functions.curves.items()},
            *(periods, nodes.size),
        ),
        effectiveness=effectiveness,
    )
    source_side = Sources(
        sources.names,
        sources.numbers("min_spend"),
        budget,
        _in_every_period(functions.source_constraints, periods, tables["sources"].size),
        node=ends[1],
        neighbour=ends[0],
        neighbour_names=nodes.names,
        edge_floor=floor,
        edge_cap=cap,
        labels=_Labels(periods, tables["sources"]) if periods.stated else None,  # type: ignore[arg-type]
        utility=_utilities(edges, tau),
        custom_utilities={
            edge: ScalarFunction(utility, tau[ends[1][edge]])
            for edge, utility in _in_every_period(utilities, periods, len(node)).items()
            if tau[ends[1][edge]] > 0
        },
    )
    ruled = rules.rule_rows(tables, payer, node) if tables["rules"].size else None
    chances = np.tile(tables["attackers"].numbers("chance"), periods.count)
    strikes, comes = _strikes(tables, nodes, discounted, chances), chances > 0
    form = Form(
        target_side,
        source_side,
        None if position is None else periods.repeated(position, len(node)),
        stated_cap,
        rules=_rows(ruled, tables["controls"], periods, len(node)),
        controls=bought,
        attacks=_of_those_who_come(strikes, comes),
        horizon=_horizon(targets, nodes, income) if periods.stated else None,
    )
    raise_faults(_custom_faults(form, periods, functions.changed))
    unaffordable = nodes.names[:0]
    if bought:
        controls.check_required(form, tables["controls"])
        always = controls.unaffordable(form).reshape(periods.count, -1).all(axis=0)
        unaffordable = tables["controls"].names[always]
    exposed = unprotected & (loss[: nodes.n_targets] > 0)
    return Lowered(
        *(form, periods, nodes.real, loss, attempts, ruled, strikes),
        coming=None if strikes is None else comes[strikes.attacker],
        chances=chances,
        attackers=tables["attackers"].names,
        unprotected=tables["targets"].names[exposed],
        unaffordable=unaffordable,
    )


def _custom_faults(form: Form, periods: Periods, changed: set[int]) -> Iterator[Fault]:
    """Faults of the custom constraints, and of curves and utilities that read changed names."""
    targets, sources = form.sides
    for side in form.sides:
        for node, custom in side.custom_constraints.items():
            if node < side.size // periods.count:
                yield from constraint_faults(custom.build, custom.names, side.label(node))
    unchecked = set(changed)
    for what, own in (("curve", targets.custom_curves), ("utility", sources.custom_utilities)):
        for row, function in own.items():
            if id(function.build) in unchecked:
                unchecked.remove(id(function.build))
                ends = (repr(side.names[side.node[row]]) for side in (sources, targets))
                place = targets.label(row) if what == "curve" else "edge " + " -> ".join(ends)
                yield from function_faults(function.build, place, what)


class _Nodes:
    """The nodes that receive money: in each period the targets, and then the controls."""

    def __init__(self, tables: Tables, periods: Periods) -> None:
        self.periods, self._tables = periods, (tables["targets"], tables["controls"])
        self.n_targets, self.n_controls = (table.size for table in self._tables)
        self.size = self.n_targets + self.n_controls
        self.names = np.tile(np.concatenate([t.names for t in self._tables]), periods.count)
        self.real: Indices | slice = slice(None)
        if self.n_controls:
            self.real = periods.repeated(np.arange(self.n_targets), self.size)

    def spread(self, by_target: Floats, for_controls: float) -> Floats:
        if not self.n_controls:
            return by_target
        values = np.full(len(self.names), for_controls)
        values[self.real] = by_target
        return values

    def labels(self) -> Any:
        return (
            _Labels(self.periods, *self._tables) if self.n_controls or self.periods.stated else None
        )


class _Labels:
    """What messages call the rows of these tables in each period, written only when asked for."""

    def __init__(self, periods: Periods, *tables: Table) -> None:
        self._periods, self._names = periods, [(t.kind[:-1], t.names) for t in tables]

    def __getitem__(self, nodes: Any) -> Any:
        if np.ndim(nodes):
            return np.array([self[node] for node in nodes.tolist()], dtype=object)
        period, row = divmod(int(nodes), sum(len(names) for _, names in self._names))
        for kind, names in self._names:
            if row < len(names):
                return f"{kind} {names[row]!r}{self._periods.suffix(period)}"
            row -= len(names)
        raise IndexError(nodes)


def _in_target_order(edges: Table, n_targets: int) -> tuple[Table, Indices | None]:
    """The edges, ending at nodes and sorted by them, and where each stands if any was moved."""
    node = edges.positions("target")
    if node.min(initial=0) < 0:
        node = np.where(node < 0, n_targets + ~node, node)
        edges = edges.replace(target=node)
    if not (node[1:] < node[:-1]).any():
        return edges, None
    order = np.argsort(node, kind="stable")
    position = np.empty_like(order)
    position[order] = np.arange(edges.size)
    return edges.take(order), position


def _unprotected(tables: Tables, curved: Mask) -> Mask:
    unprotected = ~curved
    unprotected[tables["effects"].positions("target")] = False
    return unprotected


def _idle_floors(tables: Tables, curved: Mask) -> Iterator[Fault]:
    edges = tables["edges"]
    takes_money = np.append(curved, np.ones(tables["controls"].size, bool))  # Control k is at ~k.
    rows = (edges.numbers("floor") > 0) & ~takes_money[edges.positions("target")]
    fix = "a target with no curve takes no money; give it a halving_cost, or empty this cell"
    return faults_of("edges", edges.breach(rows, "floor", fix), partial(place_of, tables, "edges"))


def _in_every_period(functions: dict[int, Any], periods: Periods, size: int) -> dict[int, Any]:
    return {row + n * size: f for row, f in functions.items() for n in range(periods.count)}


def _diagonal(matrix: Any, periods: Periods) -> Any:
    """One period's matrix, for all periods."""
    if periods.count == 1:
        return matrix
    columns = periods.repeated(matrix.indices.astype(np.intp), matrix.shape[1])
    starts = np.append(
        periods.repeated(matrix.indptr[:-1].astype(np.intp), matrix.nnz), len(columns)
    )
    shape = tuple(periods.count * size for size in matrix.shape)
    return sparse.csr_array((np.tile(matrix.data, periods.count), columns, starts), shape)


def _controls(
    tables: Tables, nodes: _Nodes, node: Indices, effectiveness: Floats, upper: Floats
) -> Controls:
    """The controls. The most that their nodes can receive is written into ``upper``."""
    table, periods = tables["controls"], nodes.periods
    cost, paying = table.numbers("cost"), np.flatnonzero(node >= nodes.n_targets)
    weakest = np.full(table.size, np.inf)
    np.minimum.at(weakest, node[paying] - nodes.n_targets, effectiveness[paying])
    payable = (cost == 0) | np.isfinite(weakest)
    own = periods.repeated(nodes.n_targets + np.arange(table.size), nodes.size)
    upper[own] = np.tile(cost / weakest, periods.count)
    columns = cost, 1.0 * controls.needed(table), 1.0 * payable, ~table.flags("divisible")
    effects = (
        _diagonal(controls.exponents(tables["effects"], what, (nodes.size, table.size)), periods)
        for what in ("chance", "loss")
    )
    return Controls(own, *(np.tile(column, periods.count) for column in columns), *effects)


def _rows(ruled: rules.RuleRows | None, table: Table, periods: Periods, width: int) -> Rows | None:
    tied = controls.ties(table) if table.size else None
    n_amounts, n_shares = periods.count * width, periods.count * table.size
    matrices, low, high, labels = [], [], [], []
    for part, first in ((ruled, 0), (tied, n_amounts)):
        if part is None or not part.labels:
            continue
        own = _diagonal(part.matrix, periods)
        entries = own.data, own.indices + first, own.indptr
        matrices.append(sparse.csr_array(entries, (own.shape[0], n_amounts + n_shares)))
        low.append(np.tile(part.low, periods.count))
        high.append(np.tile(part.high, periods.count))
        labels.append(periods.labelled(part.labels))
    if not matrices:
        return None
    matrix = sparse.vstack(matrices, format="csr") if len(matrices) > 1 else matrices[0]
    return Rows(matrix, np.concatenate(low), np.concatenate(high), np.concatenate(labels))


def _strikes(tables: Tables, nodes: _Nodes, loss: Floats, chance: Floats) -> Attacks | None:
    attackers, periods = tables["attackers"], nodes.periods
    if not attackers.size or not nodes.n_targets:
        return None
    groups = Groups("group", tables["targets"])
    cells = attackers.texts("group")
    sizes = np.array([nodes.n_targets if c is None else len(groups.members(c)) for c in cells])
    cause = f"{attackers.size:,} attackers, each choosing among its targets,"
    check_edge_count(int(sizes.sum()) * periods.count, cause, "Give the attackers groups")
    target = periods.repeated(np.concatenate([groups.members(c) for c in cells]), nodes.size)
    attacker = np.repeat(np.arange(len(chance)), np.tile(sizes, periods.count))
    count = np.tile(np.minimum(attackers.numbers("attacks"), sizes).astype(np.intp), periods.count)
    return Attacks(count, attacker, target, loss[target] * chance[attacker])


def _of_those_who_come(strikes: Attacks | None, comes: Mask) -> Attacks | None:
    if strikes is None or comes.all():
        return strikes
    if not comes.any():
        return None
    kept = comes[strikes.attacker]
    attacker = (np.cumsum(comes) - 1)[strikes.attacker[kept]]
    return Attacks(strikes.count[comes], attacker, strikes.target[kept], strikes.loss[kept])


def _horizon(targets: Table, nodes: _Nodes, income: Floats) -> Horizon:
    periods = nodes.periods
    retention = nodes.spread(1 - targets.numbers("decay", periods.decay), 0.0)
    retention[: nodes.size] = 0.0
    opening = nodes.spread(targets.numbers("stock", 0.0), 0.0)
    return Horizon(periods.count, retention, opening, income if periods.carry_over else None)


def _utilities(edges: Table, tau: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    zeros = np.zeros(edges.size)
    is_given = {"offset", "utility_form"} & edges.cells.keys()
    offset = edges.numbers("offset") if is_given else np.broadcast_to(1.0, edges.size)
    if not {"utility", "utility_form"} & edges.cells.keys():
        return zeros, zeros, zeros, offset
    edge_tau = tau[edges.positions("source")]
    size = edge_tau * utility_sizes(edges)
    if "utility_form" not in edges.cells:
        return size, zeros, zeros, offset
    log, quadratic = (edges.chooses("utility_form", form) for form in ("log", "quadratic"))
    curvature = np.where(quadratic, edge_tau * edges.numbers("curvature"), 0.0)
    return np.where(log, 0.0, size), curvature, np.where(log, size, 0.0), offset
