"""Refuse a network whose lower bounds no plan can meet, and name the nodes.

In a bipartite network both sides' lower bounds can be met together if each side's can be met
alone (Mendelsohn and Dulmage), so two maximum flows decide. A minimum cut names the nodes.

Rows that couple nodes go to an elastic linear program, which misses them by as little as it can.
Its multipliers are a certificate of infeasibility (Farkas), checked here, and name the rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from bounded_sec.certificate.projection import worst_violation
from bounded_sec.errors import Fault, InfeasibleError, list_names
from bounded_sec.form.affine import CUSTOM_ROW
from bounded_sec.form.arrays import ROUNDING, Floats, Indices, Mask
from bounded_sec.form.coupling import scaled, widest
from bounded_sec.form.sides import Side
from bounded_sec.form.standard import Form

_WORDS = {"target": ("floor", "cap"), "source": ("min_spend", "budget")}
_MOST_NAMED = 50


def check_feasible(form: Form, rows: bool = True) -> None:
    """Raise ``InfeasibleError`` unless some plan meets every bound and custom constraint, and with
    ``rows`` each row that couples nodes.
    """
    targets, sources = form.sides
    faults = [*overcommitted(targets), *overcommitted(sources)]
    faults = faults or [*_shortfalls(targets, sources), *_shortfalls(sources, targets)]
    if not faults and rows:
        faults = conflicts(form)
    if not faults and (targets.custom_constraints or sources.custom_constraints):
        faults = _custom_faults(form)
    if faults:
        raise InfeasibleError(*faults)


class ScaledRows:
    """G and the bounds for a linear program: z = floor + ``unit`` * x, 0 <= x <= ``upper``.

    ``rows`` are those of ``Coupling.with_sums`` that have a bound, each divided by its ``size``.
    """

    @np.errstate(all="ignore")
    def __init__(self, form: Form) -> None:
        coupling, targets = form.coupling, form.targets
        (floor, reach), (matrix, low, high) = coupling.box, coupling.with_sums
        typical = np.fmax(coupling.exposed.natural_amounts, targets.lower - targets.committed)
        typical = np.where(typical > 0, 10 * typical, np.inf)[targets.node]
        self.unit = coupling.units(np.minimum(form.edge_reach - targets.edge_floor, typical))
        self.unit[coupling.shares] = (reach > floor)[coupling.shares]
        self.upper = np.nan_to_num((reach - floor) / self.unit, posinf=0.0)
        self.rows = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        matrix, low, high = matrix[self.rows], low[self.rows], high[self.rows]
        start, self.magnitude = matrix @ floor, abs(matrix) @ abs(floor)
        matrix = scaled(matrix, None, self.unit)
        low, high = (
            np.where(abs(b - start) < ROUNDING * self.magnitude, 0, b - start) for b in (low, high)
        )
        # A row that the floors miss is measured by that miss, however much room its edges have.
        miss, width = np.maximum(low, -high), widest(matrix)
        size = np.where(miss > 0, np.clip(miss, 1e-6 * width, None), width)
        self.size = size = np.where(size > 0, size, 1.0)
        self.matrix, self.low, self.high = scaled(matrix, 1 / size), low / size, high / size


def conflicts(form: Form, whole: bool = False) -> list[Fault]:
    """The rows that no plan can meet. With ``whole``, where it is known that no set of whole
    controls can.
    """
    if form.is_bipartite or not (whole or _needs_more_than_floors(form)):
        return []
    from bounded_sec.conic.highs import LinearProgram

    rows, coupling = ScaledRows(form), form.coupling
    first, count = form.targets.size + form.sources.size, len(rows.rows)
    # A rule gives way before a floor does, and that before a control's price or a budget.
    own = rows.rows - first
    below = np.select([own < 0, own < coupling.rules.stop], [10.0, 1.0], 1e3)
    above = np.where(own < 0, 1e4, below)
    cost, upper = np.r_[0 * rows.upper, below, above], np.r_[rows.upper, np.full(2 * count, np.inf)]
    program, elastic = LinearProgram(cost, 0 * cost, upper), sparse.eye_array(count)
    program.add_rows(sparse.hstack([rows.matrix, elastic, -elastic]), rows.low, rows.high)
    if whole and form.controls:
        program.make_whole(coupling.shares.start + np.flatnonzero(form.controls.whole))
    if not program.solve():
        return []
    short, over = program.point[coupling.size :].reshape(2, -1)
    y = np.zeros(count) if whole else program.multipliers
    if not (whole or _proves_infeasible(rows, y)):
        return []
    miss = np.maximum(short, over)
    missed = np.flatnonzero(miss >= min(1e-9, miss.max()))[:_MOST_NAMED]
    others = np.setdiff1d(np.flatnonzero(abs(y) > 1e-9), missed)
    component = np.r_[(parts := form.components).of_target, parts.of_source, parts.of_others]
    faults = []
    for row in missed:
        near = others[component[rows.rows[others]] == component[rows.rows[row]]]
        names = [
            name for k in near[:_MOST_NAMED] if (name := _row_name(form, rows.rows[k], y[k] > 0))
        ]
        beside = f"together with {', '.join(names[:8])}{' and others' * (len(names) > 8)}"
        beside = beside if names else "within the budgets, floors and caps of the network"
        place = _row_name(form, rows.rows[row], over[row] > short[row])
        subject = "its custom constraints" if place.startswith(CUSTOM_ROW) else "it"
        faults.append(
            Fault(
                f"{subject} cannot be met {'by any set of whole controls ' * whole}{beside}: the "
                f"nearest plan is {miss[row] * rows.size[row]:.6g} away; ease one of them",
                place.removeprefix(CUSTOM_ROW),
            )
        )
    return faults


def _needs_more_than_floors(form: Form) -> bool:
    (matrix, low, high), coupling = form.coupling.with_sums, form.coupling
    z = coupling.variables(form.targets.edge_floor, coupling.box[0][coupling.shares])
    value, rounding = matrix @ z, ROUNDING * (abs(matrix) @ abs(z))
    missed = (value < low - rounding) | (value > high + rounding)
    limited = form.rules or coupling.income is not None or form.controls
    return bool(limited and (missed.any() or (z[coupling.savings] < 0).any()))


def _proves_infeasible(rows: ScaledRows, y: Floats) -> bool:
    """Whether the sum of y * (row - bound) is above 0 at every point within the bounds."""
    bound = np.nan_to_num(np.where(y > 0, rows.high, rows.low), posinf=0.0, neginf=0.0)
    y = np.where(np.isinf(np.where(y > 0, rows.high, rows.low)), 0.0, y)
    reduced = rows.matrix.T @ y
    reduced[abs(reduced) < 1e-11 * (abs(rows.matrix).T @ abs(y))] = 0.0
    least = np.minimum(reduced, 0.0) @ rows.upper - y @ bound
    return bool(least > ROUNDING * (abs(y) @ (abs(bound) + rows.magnitude / rows.size)))


def _row_name(form: Form, row: int, upper: bool) -> str:
    """A row of ``Coupling.with_sums`` in a user's words; nothing for one that defines a stock."""
    coupling = form.coupling
    for side in form.sides:
        if row < side.size:
            return f"the {_WORDS[side.kind][int(upper)]} of {side.label(row)}"
        row -= side.size
    if form.rules and row < coupling.rules.stop:
        return str(form.rules.labels[row])
    if form.controls and row < coupling.payments.stop:
        control = row - coupling.payments.start
        label = form.targets.label(int(form.controls.node[control]))
        return f"the cost of {'required ' * bool(form.controls.least[control])}{label}"
    carried = row - coupling.carried.start
    return f"the budget of {form.sources.label(carried)}" if carried >= 0 else ""


def unaffordable(form: Form) -> Indices | None:
    """A minimal set of controls whose least shares the budgets cannot pay; None if all can be."""
    if (controls := form.controls) is None:
        return None
    lower, nodes = form.targets.lower.copy(), controls.node
    lower[nodes] = controls.cost * controls.least / form.targets.best_effectiveness[nodes]
    for group, _, wanted, most in starved(replace(form.targets, lower=lower), form.sources):
        own = np.flatnonzero(np.isin(nodes, group))
        own = own[np.argsort(lower[nodes[own]])]
        return own[np.cumsum(lower[nodes[own]]) >= wanted * (1 - ROUNDING) - most]
    return None


def overcommitted(side: Side) -> Iterator[Fault]:
    """The nodes whose edges' floors alone exceed their upper bound."""
    word = _WORDS[side.kind][1]
    for node in np.flatnonzero(side.committed > side.upper * (1 + ROUNDING))[:_MOST_NAMED]:
        floors, upper = side.committed[node], side.upper[node]
        yield Fault(
            f"the floors of its edges add up to {floors:.12g}, which is {floors - upper:.6g} more "
            f"than its {word} of {upper:.12g}; lower them or raise the {word}",
            side.label(node),
        )


def _custom_faults(form: Form) -> list[Fault]:
    if all(worst_violation(side, side.edge_floor) == 0 for side in form.sides):
        return []
    from bounded_sec.conic.network import unmet_constraints

    return unmet_constraints(form)


def _shortfalls(needy: Side, giving: Side) -> Iterator[Fault]:
    return (_shortfall(needy, *found) for found in starved(needy, giving))


def starved(needy: Side, giving: Side) -> Iterator[tuple[Indices, Any, float, float]]:
    """Each group of nodes left short, its neighbours' names, its need and the most it can get."""
    need = np.maximum(needy.lower * (1 - ROUNDING / 2) - needy.committed, 0.0)
    if not need.any():
        return
    edges = np.flatnonzero((need > 0)[needy.node])
    flow = _Flow(
        need,
        np.maximum(giving.upper - giving.committed, 0.0),
        (needy.node[edges], giving.node[edges]),
        np.minimum((needy.edge_cap - needy.edge_floor)[edges], need[needy.node[edges]]),
    )
    for group in flow.starved_groups():
        givers, offered = flow.offered_to(group)
        wanted = needy.lower[group].sum()
        most = offered + needy.committed[group].sum()
        if wanted - most > ROUNDING * wanted:
            yield group, giving.names[givers], wanted, most


def _shortfall(needy: Side, group: Indices, givers: Any, wanted: float, most: float) -> Fault:
    word = _WORDS[needy.kind][0]
    verb, limit = ("send", "budgets") if needy.kind == "target" else ("take", "caps")
    if len(givers):
        cause = f"{list_names(givers)} can {verb} at most {most:.12g}"
        fix = f"lower the {word}, raise {limit} or add edges"
    else:
        cause, fix = "there is no edge", f"add one or remove the {word}"
    several = len(group) > 1
    return Fault(
        f"{word} is {wanted:.12g}{' in all' * several}, but {cause}: short by "
        f"{wanted - most:.6g}; {fix}",
        f"{needy.kind}{'s' * several} {list_names(needy.names[group], _MOST_NAMED)}",
    )


class _Flow:
    """A maximum flow in floating point, by ever finer passes of scipy's whole-number one."""

    def __init__(self, need: Floats, room: Floats, ends: tuple[Indices, Indices], cap: Floats):
        self._need, self._room, self._cap = need, room, cap
        self._needy, self._giver = ends
        self._start, self._end = len(need) + len(room), len(need) + len(room) + 1
        self._flow = self._share_out()

    def starved_groups(self) -> list[Indices]:
        """The needy nodes behind a minimum cut, in groups that compete for the same givers."""
        unmet = self._spare()[0]
        if not unmet.any():
            return []
        from scipy.sparse.csgraph import breadth_first_order, connected_components

        bound = unmet.sum()
        while unmet.any() and bound > 1e-14 * self._need[unmet > 0].min():
            bound = self._augment(bound)
            unmet = self._spare()[0]
            bound = min(bound, unmet.sum())
        # What the last pass was too coarse to use must not lead the search across the cut.
        residual = self._residual(lambda spare: spare > bound)
        reached = np.sort(breadth_first_order(residual, self._start, return_predecessors=False))
        reached = reached[reached < self._start]
        _, labels = connected_components(residual[reached][:, reached], directed=False)
        needy = reached < len(self._need)
        groups = np.unique(labels[needy & np.isin(reached, np.flatnonzero(unmet))])
        return [reached[needy & (labels == label)] for label in groups[:_MOST_NAMED]]

    def offered_to(self, group: Indices) -> tuple[Mask, float]:
        """Who could give to the group, and the most that they could."""
        into = np.isin(self._needy, group)
        caps = np.bincount(self._giver, self._cap * into, len(self._room))
        givers = np.bincount(self._giver, into, len(self._room)) > 0
        return givers, float(np.minimum(caps, self._room).sum())

    def _totals(self, flow: Floats) -> tuple[Floats, Floats]:
        got = np.bincount(self._needy, flow, len(self._need))
        return got.astype(float), np.bincount(self._giver, flow, len(self._room)).astype(float)

    @np.errstate(all="ignore")
    def _share_out(self) -> Floats:
        """Proportional sharing, which settles most networks with no search."""
        flow = np.minimum(self._cap, self._room[self._giver])
        for _ in range(8):
            scale = np.nan_to_num(self._need / self._totals(flow)[0], posinf=0.0)
            flow = np.minimum(flow * scale[self._needy], self._cap)
            cut = np.fmin(self._room / self._totals(flow)[1], 1.0)
            flow *= cut[self._giver]
            if (cut == 1).all():
                break
        return flow

    def _spare(self) -> list[Floats]:
        """What is left of the needs, the rooms, the edges, and the edges backwards."""
        got, given = self._totals(self._flow)
        left = self._need - got, self._room - given, self._cap - self._flow, self._flow
        smaller = np.minimum(self._cap, self._room[self._giver])
        sizes = self._need, self._room, self._cap, smaller
        return [np.where(x < 1e-14 * size, 0.0, x) for x, size in zip(left, sizes, strict=True)]

    def _residual(self, capacity: Any) -> Any:
        needy, givers = np.arange(len(self._need)), len(self._need) + np.arange(len(self._room))
        giver = givers[self._giver]
        tails = np.concatenate([np.full_like(needy, self._start), givers, self._needy, giver])
        heads = np.concatenate([needy, np.full_like(givers, self._end), giver, self._needy])
        values = capacity(np.concatenate(self._spare())).astype(np.int32)
        ends = tails[values > 0].astype(np.int32), heads[values > 0].astype(np.int32)
        return sparse.csr_array((values[values > 0], ends), (self._end + 1,) * 2)

    def _augment(self, bound: float) -> float:
        """Add nearly all the flow that can be added, at most ``bound``; bound what is left."""
        from scipy.sparse.csgraph import maximum_flow

        unit = bound / 2**29
        residual = self._residual(lambda spare: np.minimum(spare, bound) / unit)
        added = maximum_flow(residual, self._start, self._end).flow
        if len(self._flow):
            self._flow += unit * np.ravel(added[self._needy, len(self._need) + self._giver])
        return float(unit * (self._start + len(self._flow)))
